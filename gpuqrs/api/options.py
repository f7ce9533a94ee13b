"""Turn the keywords of a Python call into a checked spec.

A keyword takes what the pipeline key of the same name takes, and also paths, arrays, functions and signals in memory.
The option's declared type decides which of the conversions here applies.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gpuqrs._util.files import PathOrUrl
from gpuqrs.config.cluster import Cluster, PythonOnly
from gpuqrs.config.options import Option, Spec
from gpuqrs.config.recording import Recording
from gpuqrs.config.specs import Named
from gpuqrs.errors import InputError
from gpuqrs.optimize.problems import Problem

Source = PathOrUrl | Recording | tuple[ArrayLike, float] | tuple[ArrayLike, float, ArrayLike | None]
Sources = Source | Iterable[Source] | Mapping[str, Source]
SpecT = TypeVar("SpecT", bound=Spec)

# The keywords that every job takes beside those of its spec.
COMMON_OPTIONS = [*Cluster.options(), *PythonOnly.options()]
COMMON_KEYWORDS = [option.name for option in COMMON_OPTIONS]


def _to_builtin(value: Any) -> Any:
    """Convert paths, arrays and ranges, at any depth, to the text, numbers and lists of a pipeline file."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _to_builtin(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_to_builtin(item) for item in value]
    return value


def _is_recording(source: Any) -> bool:
    """Tell whether a dict or tuple holds the fields of one `Recording`, and not several sources."""
    if isinstance(source, Mapping):
        return {"signal", "fs"} <= source.keys()
    return isinstance(source, tuple) and len(source) in (2, 3) and isinstance(source[1], int | float | np.number)


def _to_source(source: Any, name: str = "") -> str | Recording:
    """Convert one source to text or a `Recording`.

    `name` becomes the database's name if the source is a path, and the record's name if it is in memory.
    """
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


def _to_sources(sources: Any) -> list[str | Recording]:
    """Convert one source, an iterable of sources, or a dict from names to sources, to a list."""
    if isinstance(sources, str | np.ndarray) or _is_recording(sources) or not isinstance(sources, Iterable):
        return [_to_source(sources)]
    if isinstance(sources, Mapping):
        return [_to_source(source, str(name)) for name, source in sources.items()]
    return [_to_source(source) for source in sources]


def _to_named(value: Any, name: str = "") -> str | Named:
    """Convert one detector, optimiser or problem to text or a `Named`.

    Without `name`, text stays text, and a function, class or `Problem` goes by its own name.
    """
    if isinstance(value, str | os.PathLike):
        return Named(name, os.fspath(value)) if name else os.fspath(value)
    if not callable(value):
        raise InputError(
            f"a detector, optimizer or problem must be a name, a function or a class, got {type(value).__name__}"
        )
    function = getattr(value, "func", value)  # a functools.partial has no name of its own
    name = name or (value.name if isinstance(value, Problem) else "")
    return Named(name or getattr(function, "__name__", type(function).__name__).strip("<>"), value)


def _to_named_list(values: Any) -> list[str | Named]:
    """Convert one detector, optimiser or problem, an iterable of them, or a dict from names to them, to a list."""
    if isinstance(values, Mapping):
        return [_to_named(value, str(name)) for name, value in values.items()]
    if isinstance(values, str) or callable(values) or not isinstance(values, Iterable):
        return [_to_named(values)]
    return [named for value in values for named in _to_named_list(value)]


def _convert(option: Option, value: Any) -> Any:
    """Convert a keyword's value to a form that the option's declared type accepts."""
    if Recording in option.types:
        return _to_sources(value)
    if Named not in option.types:
        return _to_builtin(value)
    named = _to_named_list(value)
    if option.is_list:
        return named
    if len(named) != 1:
        raise InputError(f"this job takes one {option.name}, got {len(named)}")
    return named[0]


def cluster_keys(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords that say where a job runs. Separate keywords win over those in the `cluster` table."""
    separate = {name: keywords[name] for name in Cluster.model_fields if keywords.get(name) is not None}
    return _to_builtin({**keywords.get("cluster", {}), **separate})


def make_spec(spec_class: type[SpecT], keywords: Mapping[str, Any]) -> SpecT:
    """Check a job's keywords, apart from the common ones, and return them as its spec."""
    values = {name: value for name, value in keywords.items() if name not in COMMON_KEYWORDS}
    for option in spec_class.options():
        if values.get(option.name) is not None:
            values[option.name] = _convert(option, values[option.name])
    return spec_class.of(values)
