"""What can be asked of the jobs. Commands and pipeline files both fill these in."""

import fnmatch
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field, PlainSerializer, PlainValidator

from gpuqrs import limits
from gpuqrs.config.cluster import Several, Spec
from gpuqrs.config.recording import Recording
from gpuqrs.detectors.registry import DEFAULT
from gpuqrs.plugins.external import DEFAULT_TIMEOUT
from gpuqrs.readers.catalogue import SUBSETS
from gpuqrs.scoring.protocols import Protocol, protocol_of
from gpuqrs.species import HUMAN

_NAMED = re.compile(r"([\w.+\- ]+)=(.+)", re.DOTALL)
Seed = Annotated[int, Field(ge=0, lt=2**63)]


@dataclass(frozen=True)
class Named:
    """A detector, optimiser or problem, as its usual name or as the thing itself, and what results are to call it."""

    name: str
    thing: str | Callable[..., Any]

    def __repr__(self) -> str:
        return f"{self.name}={self.thing if isinstance(self.thing, str) else '<function>'}"


def as_named(detector: str | Named) -> Named:
    """`NAME=` in front says what results are to call it."""
    if isinstance(detector, Named):
        return detector
    named = None if os.path.exists(detector.partition("/*.")[0]) else _NAMED.fullmatch(detector)  # noqa: PTH110
    return Named(named[1].strip(), named[2].strip()) if named else Named(detector, detector)


def _text_or(kind: type) -> PlainValidator:
    def check(value: Any) -> Any:
        if not isinstance(value, str | kind):
            raise ValueError("Input should be a valid string")
        return value

    return PlainValidator(check)


# The manifest gets a description of what came from Python, and not the thing itself.
_DESCRIBED = PlainSerializer(lambda value: value if isinstance(value, str) else repr(value))


Nameable = Annotated[str | Named, _text_or(Named), _DESCRIBED]


class Reading(Spec):
    """Where records come from. A step without `sources` takes the pipeline's."""

    sources: Several[Annotated[str | Recording, _text_or(Recording), _DESCRIBED]] = []
    fs: float | None = Field(default=None, gt=0)
    annotator: str | None = None
    mirror: str | None = None
    store: str | None = None
    prune: bool = False

    def recordings(self) -> list[Recording]:
        return [source for source in self.sources if isinstance(source, Recording)]


class Selecting(Reading):
    leads: Several[str] = Field(default=["first"], min_length=1)
    records: Several[str] = []

    def matches(self, record: str, database: str) -> bool:
        """Whether `records` has this one, as RECORD or DATABASE/RECORD, with or without wildcards, or in a subset."""
        if any(record in SUBSETS.get(wanted.removeprefix(f"{database}/"), ()) for wanted in self.records):
            return True
        pairs = (
            (wanted, name) for wanted in self.records for name in [record, *[f"{database}/{record}"] * ("/" in wanted)]
        )
        return any(name == wanted or fnmatch.fnmatchcase(name, wanted) for wanted, name in pairs)


class Scoring(Selecting):
    protocol: Literal["whole", "ec57", "cpsc2019", "labelled"] = "whole"
    window: float | None = None
    species: str = HUMAN

    def rules(self) -> Protocol:
        return protocol_of(self.protocol, self.window, self.species)

    def scoring_settings(self) -> dict[str, Any]:
        """What all the scores in one folder have in common."""
        return {"protocol": self.protocol, "species": self.species, "window": self.rules().window}


class Detecting(Scoring):
    detectors: Several[Nameable] = []
    set: dict[str, Several[Any]] = {}
    denoisers: Several[str] = []
    filters: Several[str] = []
    params: Several[str] = []
    timeout: float = Field(default=DEFAULT_TIMEOUT, gt=0)
    depends: Several[str] = []
    force: bool = False

    def names(self) -> list[str | Named]:
        return self.detectors or (["riesz"] if self.filters else [] if self.params else [DEFAULT])


class Evaluate(Detecting):
    beats: bool = True  # without them, only the scores come back from the device


class Stress(Detecting):
    noise: Several[str] = Field(default=["motion", "muscle", "baseline", "mains"], min_length=1)
    noise_fs: float | None = Field(default=None, gt=0)
    snr: Several[Annotated[float, Field(ge=-100, le=200)]] = Field(default=[24, 18, 12, 6, 0, -6], min_length=1)
    schedule: Literal["continuous", "nst"] = "continuous"
    seed: Seed = 0


class Denoise(Selecting):
    """The study of Wang et al. (2015). `seconds` = 0 takes whole records."""

    denoisers: Several[str] = Field(default=["fzp", "fzp-paper", "rl", "gl", "bzp", "azp"], min_length=1)
    nu: Several[float] = [-k / 10 for k in range(1, 11)]
    noise: Several[str] = Field(default=["mains", "muscle", "white"], min_length=1)
    seconds: float = Field(default=10, ge=0)
    seed: Seed = 0


class Design(Spec):
    optimizers: Several[Nameable] = Field(default=["mrfo", "abc", "fpa"], min_length=1)
    orders: Several[int] = Field(default=[22], min_length=1)
    p: Several[float] = Field(default=[0.5], min_length=1)
    runs: int = Field(default=50, ge=1, le=limits.DESIGN_RUNS)
    population: int = Field(default=50, ge=2, le=limits.DESIGN_POPULATION)
    evaluations: int = Field(default=220_000, ge=2, le=limits.DESIGN_EVALUATIONS)
    set: dict[str, Several[Any]] = {}
    seed: Seed = 0


class Study(Scoring):
    """The sources, and how they are scored, matter only to a detector's error."""

    problems: Several[Nameable] = []
    optimizers: Several[Nameable] = Field(default=["mrfo", "de", "pso"], min_length=1)
    dimensions: Several[int] = Field(default=[10], min_length=1)
    runs: int = Field(default=50, ge=1, le=limits.DESIGN_RUNS)
    population: int = Field(default=50, ge=2, le=limits.DESIGN_POPULATION)
    evaluations: int | None = Field(default=None, ge=2, le=limits.DESIGN_EVALUATIONS)
    set: dict[str, Several[Any]] = {}
    bounds: tuple[float, float] | None = None
    ranges: dict[str, tuple[float, float]] = {}
    origin_bias: bool = False
    imports: Several[str] = []
    seed: Seed = 0


class Tune(Scoring):
    detector: Nameable = DEFAULT
    timeout: float = Field(default=DEFAULT_TIMEOUT, gt=0)
    bounds: dict[str, tuple[float, float]] = {}
    set: dict[str, Any] = {}
    optimizer: str = "mrfo"
    population: int = Field(default=20, ge=2, le=limits.TUNE_POPULATION)
    evaluations: int = Field(default=400, ge=2, le=limits.TUNE_EVALUATIONS)
    runs: int = Field(default=1, ge=1, le=limits.TUNE_RUNS)
    folds: int | None = Field(default=None, ge=2, le=limits.TUNE_FOLDS)
    patients: str | None = None
    holdout: float = Field(default=0.3, gt=0, lt=1)
    seed: Seed = 0
