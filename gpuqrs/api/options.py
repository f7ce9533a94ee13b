"""The keywords of the jobs, which are those of pipeline files, and turning them into checked settings."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gpuqrs.config.cluster import Cluster, Spec
from gpuqrs.config.recording import Recording
from gpuqrs.config.specs import Named
from gpuqrs.errors import InputError
from gpuqrs.optimize.problems import Problem

Place = str | os.PathLike[str]
Names = str | Sequence[str]
Numbers = float | Iterable[float]
Source = Place | Recording | tuple[ArrayLike, float] | tuple[ArrayLike, float, ArrayLike | None]
Sources = Source | Iterable[Source] | Mapping[str, Source]
Detector = str | Callable[..., Any]
S = TypeVar("S", bound=Spec)


class Running(TypedDict, total=False):
    device: Literal["auto", "cpu", "cuda"]
    workers: int | None
    scheduler: str | None
    slurm: Mapping[str, Any] | None
    tls: Mapping[str, Place] | None
    cluster: Mapping[str, Any]  # the same keys as one table, as in a pipeline file
    client: Any
    progress: bool


class Reading(Running, total=False):
    fs: float | None
    annotator: str | None
    mirror: str | None
    prune: bool


class Selecting(Reading, total=False):
    store: Place | None
    leads: Names
    records: Names


class Scoring(Selecting, total=False):
    protocol: str
    window: float | None
    species: str


class Detecting(Scoring, total=False):
    detectors: Detector | Sequence[Detector] | Mapping[str, Detector]
    set: Mapping[str, Any]
    denoisers: Names
    filters: Place | Sequence[Place]
    params: Place | Sequence[Place]
    timeout: float
    depends: Place | Sequence[Place]
    force: bool


class Evaluating(Detecting, total=False):
    beats: bool


class Stressing(Detecting, total=False):
    noise: Place | Sequence[Place]
    noise_fs: float | None
    snr: Numbers
    schedule: Literal["continuous", "nst"]
    seed: int


class Denoising(Selecting, total=False):
    denoisers: Names
    nu: Numbers
    noise: Names
    seconds: float
    seed: int


class Tuning(Scoring, total=False):
    detector: Detector | Mapping[str, Detector]
    timeout: float
    bounds: Mapping[str, tuple[float, float]]
    set: Mapping[str, Any]
    optimizer: str
    population: int
    evaluations: int
    runs: int
    holdout: float
    folds: int | None
    patients: Place | None
    seed: int


class Designing(Running, total=False):
    optimizers: Names
    orders: int | Iterable[int]
    p: Numbers
    runs: int
    population: int
    evaluations: int
    set: Mapping[str, Numbers]
    seed: int


class Studying(Scoring, total=False):
    problems: Any
    optimizers: Any
    dimensions: int | Iterable[int]
    runs: int
    population: int
    evaluations: int | None
    set: Mapping[str, Any]
    bounds: tuple[float, float] | None
    ranges: Mapping[str, tuple[float, float]]
    origin_bias: bool
    imports: Place | Sequence[Place]
    sources: Sources
    seed: int


def _plain(value: Any) -> Any:
    """Paths, arrays and ranges as the text, numbers and lists that a pipeline file would hold."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return list(map(_plain, value)) if isinstance(value, Iterable) and not isinstance(value, str) else value


def _is_recording(source: Any) -> bool:
    if isinstance(source, Mapping):
        return {"signal", "fs"} <= source.keys()
    return isinstance(source, tuple) and len(source) in (2, 3) and isinstance(source[1], int | float | np.number)


def _source(source: Any, name: str = "") -> str | Recording:
    """A key names a path's database, or a recording itself."""
    if isinstance(source, str | os.PathLike):
        return f"{name}={os.fspath(source)}" if name else os.fspath(source)
    if _is_recording(source):
        try:
            source = Recording(**source) if isinstance(source, Mapping) else Recording(*source)
        except TypeError as error:
            raise InputError(
                f"a recording takes signal, fs, beats, name, database, leads and labels: {error}"
            ) from None
    if not isinstance(source, Recording):
        raise InputError(
            f"a source must be a path, a Recording or a tuple (signal, fs, beats), got {type(source).__name__}"
        )
    return Recording(**{**vars(source), "name": name or source.name})


def _sources(sources: Any) -> list[str | Recording]:
    if isinstance(sources, str | np.ndarray) or _is_recording(sources) or not isinstance(sources, Iterable):
        return [_source(sources)]
    if isinstance(sources, Mapping):
        return [_source(source, str(name)) for name, source in sources.items()]
    return [_source(source) for source in sources]


def _one_named(detector: Any, name: str = "") -> str | Named:
    if isinstance(detector, str | os.PathLike):
        return Named(name, os.fspath(detector)) if name else os.fspath(detector)
    if not callable(detector):
        raise InputError(
            f"a detector, optimizer or problem must be a name, a function or a class, got {type(detector).__name__}"
        )
    function = getattr(detector, "func", detector)  # of a functools.partial
    name = name or (detector.name if isinstance(detector, Problem) else "")
    return Named(name or getattr(function, "__name__", type(function).__name__).strip("<>"), detector)


def _named(detectors: Any) -> list[str | Named]:
    if isinstance(detectors, Mapping):
        return [_one_named(detector, str(name)) for name, detector in detectors.items()]
    if isinstance(detectors, str) or callable(detectors) or not isinstance(detectors, Iterable):
        return [_one_named(detectors)]
    return [named for detector in detectors for named in _named(detector)]


def _one_detector(detector: Any) -> str | Named:
    found = _named(detector)
    if len(found) != 1:
        raise InputError(f"tuning takes one detector, got {len(found)}")
    return found[0]


def cluster_keys(options: Mapping[str, Any]) -> dict[str, Any]:
    given = {key: options[key] for key in Cluster.model_fields if options.get(key) is not None}
    return _plain({**options.get("cluster", {}), **given})


def settings(kind: type[S], options: Mapping[str, Any], **named: Any) -> S:
    """A job's own settings, from all its keywords."""
    special = {"sources": _sources, "detectors": _named, "detector": _one_detector}
    special |= dict.fromkeys(("optimizers", "problems"), _named)
    own = {key: value for key, value in {**options, **named}.items() if key not in Running.__annotations__}
    return kind.of({key: special.get(key, _plain)(value) for key, value in own.items() if value is not None})
