"""Describe a detector's numeric parameters as a bounded space for an optimiser to search."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpuqrs.config.variants import Method, check_required_parameters, parameter_values, with_parameters
from gpuqrs.engine.detector import Detector
from gpuqrs.errors import InputError, check_choice
from gpuqrs.plugins.annotations import AnnotationFolder

# Points are rounded before they are scored, so that the written parameters are the scored ones.
_SIGNIFICANT_DIGITS = 4
_MAX_DECIMALS = 22  # the largest power of ten that a float64 holds exactly
Bounds = dict[str, tuple[float, float]]  # the (low, high) range of each searched parameter
Point = tuple[float, ...]  # a value for each searched parameter, in the order of the bounds


def _numeric_parameters(method: Method) -> dict[str, tuple[Any, tuple[float, ...]]]:
    """Return the type and the allowed range of each parameter that can be searched, by name."""
    if isinstance(method, Detector):
        types = method.parameter_types()
        return {
            name: (kind, method.parameter_specs()[name].allowed) for name, kind in types.items() if kind in (int, float)
        }
    types = {name: float if value is None else type(value) for name, value in parameter_values(method).items()}
    return {name: (kind, (-math.inf, math.inf)) for name, kind in types.items() if kind in (int, float)}


def _round_each(values: np.ndarray, decimals: np.ndarray) -> np.ndarray:
    """Round like `np.round`, but with a separate number of decimals for each value."""
    multiplier, divisor = 10.0 ** np.maximum(decimals, 0), 10.0 ** np.maximum(-decimals, 0)
    return np.rint(values * multiplier / divisor) * divisor / multiplier


@dataclass(frozen=True)
class SearchSpace:
    """Describe the ranges over which some of a detector's parameters are searched.

    `name` is the detector's. `initial_method` is that detector with its starting values, which the parameters
    outside `bounds` keep. `integer_names` are the searched parameters that take whole numbers.
    """

    name: str
    initial_method: Method
    bounds: Bounds
    integer_names: frozenset[str]

    @classmethod
    def for_method(cls, name: str, method: Method, fixed: Mapping[str, Any], bounds: Bounds) -> Self:
        """Build and check the search space of a detector, after setting the parameters in `fixed`.

        With empty `bounds`, search the other parameters that a built-in detector declares a tuning range for.
        """
        if isinstance(method, AnnotationFolder):
            raise InputError(f"{name} holds finished annotations, so it has no parameters")
        initial = with_parameters(method, fixed)
        numeric, specs = (
            _numeric_parameters(initial),
            initial.parameter_specs() if isinstance(initial, Detector) else {},
        )
        bounds = bounds or {key: spec.tune for key, spec in specs.items() if spec.tune and key not in fixed}
        for key, (low, high) in bounds.items():
            minimum, maximum = numeric[check_choice("numeric parameter", key, numeric)][1]
            if not minimum <= low < high <= maximum:
                raise InputError(
                    f"the range of {key} must rise and lie within {minimum:g} to {maximum:g}, got {low:g}:{high:g}"
                )
        if not bounds:
            raise InputError("no parameter is left to tune; name some with --range KEY=LOW:HIGH")
        check_required_parameters(name, initial)
        return cls(name, initial, bounds, frozenset(key for key in bounds if numeric[key][0] is int))

    @functools.cached_property
    def is_decision_only(self) -> bool:
        """Return whether the searched parameters affect only decisions, so that every point shares one scan."""
        return isinstance(self.initial_method, Detector) and all(
            self.initial_method.parameter_specs()[name].decision_only for name in self.bounds
        )

    def round_positions(self, positions: np.ndarray) -> list[Point]:
        """Round each row of an optimiser's positions to a point, with whole numbers or four significant digits."""
        exponents = np.floor(np.log10(np.abs(positions), where=positions != 0, out=np.zeros_like(positions)))
        decimals = np.clip(_SIGNIFICANT_DIGITS - 1 - exponents, -_MAX_DECIMALS, _MAX_DECIMALS)
        columns = [
            np.rint(values).astype(int) if name in self.integer_names else _round_each(values, column_decimals)
            for name, values, column_decimals in zip(self.bounds, positions.T, decimals.T, strict=True)
        ]
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def values_at(self, point: Point | None) -> dict[str, Any]:
        """Return the searched parameters' values at a point, by name; None stands for the starting values."""
        if point is None:
            return {name: parameter_values(self.initial_method)[name] for name in self.bounds}
        return dict(zip(self.bounds, point, strict=True))

    def method_at(self, point: Point | None) -> Method | None:
        """Return the detector at a point, or None if its values are not valid, as with an odd filter order."""
        try:
            return with_parameters(self.initial_method, self.values_at(point))
        except InputError:
            return None
