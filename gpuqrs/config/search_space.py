"""A detector's parameters as a box to search."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpuqrs.config.variants import Method, check_is_set, values_of, with_values
from gpuqrs.engine.detector import Detector
from gpuqrs.errors import InputError, check_choice
from gpuqrs.plugins.annotations import AnnotationFolder

_DIGITS = 4  # points are rounded before they are scored, so that the written parameters are the scored ones
_MOST_DECIMALS = 22  # up to which a power of ten is exact
Bounds = dict[str, tuple[float, float]]
Point = tuple[float, ...]


def _numeric(method: Method) -> dict[str, tuple[type, tuple[float, ...]]]:
    """Each parameter that can be searched, with its kind and the range that it allows."""
    if isinstance(method, Detector):
        kinds = method.kinds()
        return {name: (kind, method.specs()[name].allowed) for name, kind in kinds.items() if kind in (int, float)}  # type: ignore[misc]
    kinds = {name: float if value is None else type(value) for name, value in values_of(method).items()}
    return {name: (kind, (-math.inf, math.inf)) for name, kind in kinds.items() if kind in (int, float)}  # type: ignore[misc]


def _rounded_to(values: np.ndarray, decimals: np.ndarray) -> np.ndarray:
    """`np.round`, with its own decimals for each value."""
    up, down = 10.0 ** np.maximum(decimals, 0), 10.0 ** np.maximum(-decimals, 0)
    return np.rint(values * up / down) * down / up


@dataclass(frozen=True)
class Space:
    name: str
    start: Method
    bounds: Bounds
    whole: frozenset[str]

    @classmethod
    def of(cls, name: str, method: Method, fixed: Mapping[str, Any], bounds: Bounds) -> Self:
        """Without `bounds`, the parameters that a built-in detector marks for tuning."""
        if isinstance(method, AnnotationFolder):
            raise InputError(f"{name} holds finished annotations, so it has no parameters")
        start = with_values(method, fixed)
        numeric, specs = _numeric(start), start.specs() if isinstance(start, Detector) else {}
        bounds = bounds or {key: spec.tune for key, spec in specs.items() if spec.tune and key not in fixed}
        for key, (low, high) in bounds.items():
            least, most = numeric[check_choice("numeric parameter", key, numeric)][1]
            if not least <= low < high <= most:
                raise InputError(
                    f"the range of {key} must rise and lie within {least:g} to {most:g}, got {low:g}:{high:g}"
                )
        if not bounds:
            raise InputError("no parameter is left to tune; name some with --range KEY=LOW:HIGH")
        check_is_set(name, start)
        return cls(name, start, bounds, frozenset(key for key in bounds if numeric[key][0] is int))

    @functools.cached_property
    def only_decides(self) -> bool:
        """Whether every point has the starting detector's scan."""
        return isinstance(self.start, Detector) and all(self.start.specs()[name].decides for name in self.bounds)

    def rounded(self, positions: np.ndarray) -> list[Point]:
        """One for each row."""
        magnitude = np.floor(np.log10(np.abs(positions), where=positions != 0, out=np.zeros_like(positions)))
        decimals = np.clip(_DIGITS - 1 - magnitude, -_MOST_DECIMALS, _MOST_DECIMALS)
        columns = [
            np.rint(values).astype(int) if name in self.whole else _rounded_to(values, own)
            for name, values, own in zip(self.bounds, positions.T, decimals.T, strict=True)
        ]
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def values(self, point: Point | None) -> dict[str, Any]:
        """None stands for the starting values."""
        if point is None:
            return {name: values_of(self.start)[name] for name in self.bounds}
        return dict(zip(self.bounds, point, strict=True))

    def method(self, point: Point | None) -> Method | None:
        """None for a point that is no valid detector, such as an odd filter order."""
        try:
            return with_values(self.start, self.values(point))
        except InputError:
            return None
