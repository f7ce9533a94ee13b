"""What a detector is: a frozen set of parameters, a scan of the samples, and decisions on its candidates."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpuqrs.backends.base import Array, Points
from gpuqrs.engine.lists import Beats, Candidates, Kept, collect, with_times
from gpuqrs.engine.lobes import steadied
from gpuqrs.engine.stages import Rows
from gpuqrs.errors import InputError, check_choice, check_range
from gpuqrs.species import HUMAN, PACES


class Spec(NamedTuple):
    """What `gpuqrs list` says of a parameter, and what `gpuqrs tune` may do with it."""

    help: str
    allowed: tuple[Any, ...]
    decides: bool
    tune: tuple[float, float] | None


def parameter(
    default: Any,
    help: str,
    allowed: tuple[Any, ...] = (),
    *,
    decides: bool = False,
    tune: tuple[float, float] | None = None,
) -> Any:
    """Declare a parameter.

    `allowed` is a closed range, or the choices for a string. `decides` promises that only decisions read it,
    so variants that differ in such parameters share one scan. `tune` is the default range to search.
    """
    return field(default=default, metadata={"spec": Spec(help, allowed, decides, tune)})


class Found(NamedTuple):
    """A scan's result: where the candidates are, and columns with a row for each."""

    points: Points
    columns: dict[str, Array]


class Grounds(NamedTuple):
    """What a decision rests on, for `gpuqrs plot`: each candidate's value, and the threshold that it faced."""

    title: str
    values: np.ndarray
    thresholds: np.ndarray | float


@dataclass(frozen=True)
class Detector:
    """Base of the built-in detectors. Parameters are in seconds and hertz."""

    revision: ClassVar[int] = 2  # raise it when the same parameters start to give other beats

    species: str = parameter(HUMAN, "whose heart it is; the times and frequencies here are a human's", tuple(PACES))

    def __post_init__(self) -> None:
        for name, spec in self.specs().items():
            value = getattr(self, name)
            if spec.allowed and isinstance(value, str):
                check_choice(name, value, spec.allowed)
            elif spec.allowed:
                check_range(name, value, *spec.allowed)

    @classmethod
    @functools.cache
    def specs(cls) -> dict[str, Spec]:
        return {item.name: item.metadata["spec"] for item in dataclasses.fields(cls)}

    @classmethod
    @functools.cache
    def kinds(cls) -> dict[str, Any]:
        return {item.name: item.type for item in dataclasses.fields(cls)}

    @classmethod
    @functools.cache
    def _scanning_values(cls) -> Callable[[object], Any]:
        return operator.attrgetter(*(name for name, spec in cls.specs().items() if not spec.decides))

    def replace(self, **values: Any) -> Self:
        """A copy with other parameters, given as values or as the text of the command line."""
        kinds = self.kinds()
        parsed = {k: _parse(k, v, kinds[check_choice("parameter", k, kinds)]) for k, v in values.items()}
        return dataclasses.replace(self, **parsed)

    def scan_key(self) -> tuple[Any, ...]:
        """Equal for detectors whose scans are equal."""
        return type(self), self._scanning_values()(self)

    def identity(self) -> str:
        """Changes whenever the beats may, so that old results are never mixed with new."""
        return f"{self!r} revision {self.revision}"

    @property
    def reach(self) -> float:
        """How many seconds of signal on either side can affect a candidate."""
        return 5.0

    @property
    def pace(self) -> float:
        """The detector is told a sampling rate that is this many times too low, which scales all its times."""
        return PACES[self.species]

    def scan(self, rows: Rows, details: bool) -> Found:
        """All per-sample work. With `details`, also what labels and wave points need."""
        raise NotImplementedError

    def prepare(self, candidates: Candidates) -> Candidates:
        """Whatever all the variants that share a scan would otherwise each work out."""
        return with_times(candidates)

    def fuse(self, candidates: Candidates, leads: np.ndarray) -> Candidates:
        """One signal for each record, where record k is signals leads[k]:leads[k + 1]."""
        raise NotImplementedError

    def choose(self, candidates: Candidates, variants: Sequence[Self]) -> Array:
        """Flags of (variants, candidates) that are beats, in a number of launches that does not grow with them."""
        raise NotImplementedError

    def keep(self, candidates: Candidates, variants: Sequence[Self]) -> Kept:
        return steadied(candidates, collect(candidates, self.choose(candidates, variants)))

    def decide(self, candidates: Candidates, variants: Sequence[Self], details: bool) -> Beats:
        """The beats of variants that share this one's scan."""
        kept = self.keep(candidates, variants)
        return Beats(kept.offsets, kept.sample)

    def grounds(self, candidates: Candidates) -> Grounds:
        """Of candidates on the host."""
        raise NotImplementedError


_TRUTHS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}


def _parse(name: str, value: Any, kind: Any) -> Any:
    try:
        if kind is bool:
            return _TRUTHS[str(value).lower()]
        if kind is int and float(value) != int(float(value)):
            raise ValueError
        if kind in (int, float):
            return kind(float(value))
        if kind is str:
            return str(value)
        return tuple(map(float, value.split() if isinstance(value, str) else value))
    except (KeyError, OverflowError, TypeError, ValueError):
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}.get(kind, "a list of numbers")
        raise InputError(f"{name} must be {wanted}, got {value!r}") from None
