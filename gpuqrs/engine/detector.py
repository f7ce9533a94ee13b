"""Define the base class of the built-in detectors, and how they declare their parameters.

A detector is a frozen set of parameters with two steps. `scan` does all the work on samples, and gives a few
candidates a second. `choose` decides which of them are beats. Detectors of one class with different parameters are
*variants*, and those that differ only in what `choose` reads share one scan.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpuqrs.backends.base import Array, Points
from gpuqrs.engine.candidates import Beats, Candidates, SelectedBeats, collect_beats, with_times
from gpuqrs.engine.lobes import move_to_consistent_lobes
from gpuqrs.engine.stages import RowBatch
from gpuqrs.errors import InputError, check_choice, check_range
from gpuqrs.species import HUMAN, SPEED_FACTORS


class ParameterSpec(NamedTuple):
    """Describe a detector's parameter for validation, `gpuqrs list` and `gpuqrs tune`; see `parameter`."""

    help: str
    allowed: tuple[Any, ...]
    decision_only: bool
    tune: tuple[float, float] | None


def parameter(
    default: Any,
    help: str,
    allowed: tuple[Any, ...] = (),
    *,
    decision_only: bool = False,
    tune: tuple[float, float] | None = None,
) -> Any:
    """Declare a detector's parameter, as a dataclass field.

    `allowed` is a closed range, or the choices for a string. `decision_only` promises that the scan does not read it,
    so variants that differ in such parameters share one scan. `tune` is the default range for `gpuqrs tune` to search.
    """
    return field(default=default, metadata={"spec": ParameterSpec(help, allowed, decision_only, tune)})


class ScanResult(NamedTuple):
    """Hold the result of scanning one batch: the candidates' positions, and columns with a row for each candidate."""

    points: Points
    columns: dict[str, Array]


class DecisionScores(NamedTuple):
    """Hold each candidate's score and the threshold that it was compared with, for `gpuqrs plot`."""

    title: str
    values: np.ndarray
    thresholds: np.ndarray | float


@dataclass(frozen=True)
class Detector:
    """Define the interface of the built-in detectors, whose parameters are in seconds and hertz.

    A subclass implements `scan`, `choose` and `decision_scores`. `gpuqrs list` shows its docstring's first line.
    """

    revision: ClassVar[int] = 2  # raise it when the same parameters start to give other beats
    gives_labels: ClassVar[bool] = False  # whether `decide` can give each beat a class

    species: str = parameter(
        HUMAN, "whose heart it is; the times and frequencies here are a human's", tuple(SPEED_FACTORS)
    )

    def __post_init__(self) -> None:
        for name, spec in self.parameter_specs().items():
            value = getattr(self, name)
            if spec.allowed and isinstance(value, str):
                check_choice(name, value, spec.allowed)
            elif spec.allowed:
                check_range(name, value, *spec.allowed)

    @classmethod
    @functools.cache
    def parameter_specs(cls) -> dict[str, ParameterSpec]:
        """Return the declaration of each parameter, by name."""
        return {item.name: item.metadata["spec"] for item in dataclasses.fields(cls)}

    @classmethod
    @functools.cache
    def parameter_types(cls) -> dict[str, Any]:
        """Return the annotated type of each parameter, by name."""
        return {item.name: item.type for item in dataclasses.fields(cls)}

    @classmethod
    @functools.cache
    def _scan_parameter_getter(cls) -> Callable[[object], Any]:
        """Return a function that reads, from a detector, the values of the parameters that affect its scan."""
        return operator.attrgetter(*(name for name, spec in cls.parameter_specs().items() if not spec.decision_only))

    def replace(self, **values: Any) -> Self:
        """Return a validated copy with some parameters changed, given as values or as text from the command line."""
        types = self.parameter_types()
        parsed = {
            name: _parse_value(name, value, types[check_choice("parameter", name, types)])
            for name, value in values.items()
        }
        return dataclasses.replace(self, **parsed)

    def scan_key(self) -> tuple[Any, ...]:
        """Return a key that is equal for detectors that can share one scan."""
        return type(self), self._scan_parameter_getter()(self)

    def identity(self) -> str:
        """Return text that changes whenever the beats may, so that old results are never mixed with new."""
        return f"{self!r} revision {self.revision}"

    @property
    def reach_s(self) -> float:
        """Return how many seconds of signal on either side can affect a candidate, which sets the rows' halo."""
        return 5.0

    @property
    def speed_factor(self) -> float:
        """Return how many times faster the species' heart is than a human's.

        The detector is given a sampling rate that is this many times too low, which scales all its time constants.
        """
        return SPEED_FACTORS[self.species]

    def scan(self, rows: RowBatch, details: bool) -> ScanResult:
        """Find and measure the candidates in a batch of rows, doing all the work that needs samples.

        With `details`, also measure what the beats' labels and Q and S points need.
        """
        raise NotImplementedError

    def prepare(self, candidates: Candidates) -> Candidates:
        """Add to the joined candidates the columns that every variant sharing the scan would otherwise compute.

        Unless a subclass overrides this, that is only `time`, in seconds.
        """
        return with_times(candidates)

    def fuse(self, candidates: Candidates, lead_offsets: np.ndarray) -> Candidates:
        """Merge the candidates of each record's leads, so that each record becomes one signal.

        Record k consists of the signals lead_offsets[k]:lead_offsets[k + 1]. Only a detector that can fuse leads
        implements this.
        """
        raise NotImplementedError

    def choose(self, candidates: Candidates, variants: Sequence[Self]) -> Array:
        """Return a boolean table of (variants, candidates) that is true where a variant takes a candidate as a beat.

        The number of kernel launches must not grow with the number of variants.
        """
        raise NotImplementedError

    def select_beats(self, candidates: Candidates, variants: Sequence[Self]) -> SelectedBeats:
        """Return the beats that each variant chooses, as lists, with each beat placed on a consistent lobe."""
        return move_to_consistent_lobes(candidates, collect_beats(candidates, self.choose(candidates, variants)))

    def decide(self, candidates: Candidates, variants: Sequence[Self], details: bool, labels: bool = True) -> Beats:
        """Return the final beats of variants that share this detector's scan.

        With `details`, a subclass adds what else it can tell, such as confidences. That includes beat classes and
        flagged stretches unless `labels` is false.
        """
        beats = self.select_beats(candidates, variants)
        return Beats(beats.offsets, beats.sample)

    def decision_scores(self, candidates: Candidates) -> DecisionScores:
        """Return each candidate's score and the threshold, for plotting; the candidates must be on the host."""
        raise NotImplementedError


_BOOLEAN_WORDS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}
_TYPE_DESCRIPTIONS = {bool: "true or false", int: "a whole number", float: "a number"}


def _parse_value(name: str, value: Any, value_type: Any) -> Any:
    """Convert a value, or its text, to a parameter's type: bool, int, float, str, or else a tuple of floats."""
    try:
        if value_type is bool:
            return _BOOLEAN_WORDS[str(value).lower()]
        if value_type is int and float(value) != int(float(value)):
            raise ValueError
        if value_type in (int, float):
            return value_type(float(value))
        if value_type is str:
            return str(value)
        return tuple(map(float, value.split() if isinstance(value, str) else value))
    except (KeyError, OverflowError, TypeError, ValueError):
        expected = _TYPE_DESCRIPTIONS.get(value_type, "a list of numbers")
        raise InputError(f"{name} must be {expected}, got {value!r}") from None
