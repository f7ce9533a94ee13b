"""Anyone's detector: a plain `f(signal, fs)` function, or a folder of annotation files."""

import functools
import hashlib
import importlib.metadata
import importlib.util
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.plugins import peers, sandbox, shipping
from gpuqrs.plugins.annotations import AnnotationFolder, folder_digest

ENTRY_POINT_GROUP = "gpuqrs.detectors"
DEFAULT_TIMEOUT = 300.0
_PEERS_IN_RESULTS = "gpuqrs.detectors.peers"  # part of their fingerprints, wherever the module lives


@dataclass(frozen=True)
class Function:
    """`version` is the peer's release or a digest of the function's module, so that an edit is noticed."""

    target: str
    version: str
    timeout: float = DEFAULT_TIMEOUT
    payload: bytes = field(default=b"", repr=False)  # the function itself, if it cannot be imported by `target`
    paths: tuple[str, ...] = ()  # where the modules that it refers to were found

    @classmethod
    def of(cls, function: Callable[..., Any], name: str, timeout: float) -> "Function":
        payload, digest = shipping.ship(function, name)
        paths = tuple(str(Path(place).absolute()) for place in sys.path)
        sandbox.check(sandbox.Loading(name, digest, payload, paths))
        return cls(name, digest, timeout, payload, paths)

    def identity(self) -> str:
        name = self.target.rpartition("/")[2].replace(peers.__name__, _PEERS_IN_RESULTS)
        return f"{name} {self.version}"

    def detect(self, signal: np.ndarray, fs: float) -> np.ndarray:
        loading = sandbox.Loading(self.target, self.version, self.payload, self.paths)
        return _as_beats(sandbox.call(loading, signal, _as_given(fs), self.timeout), signal.size)


def _as_given(fs: float) -> float:
    """A whole rate is an int, which functions can slice with."""
    return int(fs) if fs == int(fs) else fs


def _as_beats(found: np.ndarray, length: int) -> np.ndarray:
    if found.ndim != 1 or (found != np.rint(found)).any():
        raise InputError("the detector must return a 1-D sequence of whole sample indices")
    if found.size and not 0 <= found.min() <= found.max() < length:
        raise InputError(f"the detector returned an index outside the signal's {length} samples")
    return np.sort(found.astype(np.int64))


def detect_with_peer(name: str, signal: np.ndarray, fs: float) -> np.ndarray:
    """In this process, for a caller who has just one signal and wants a peer's errors as they are."""
    _peer_version(name)
    return _as_beats(np.asarray(getattr(peers, name)(signal, _as_given(fs)), np.float64), signal.size)


@functools.cache
def _peer_version(name: str) -> str:
    try:
        return importlib.metadata.version(peers.PACKAGES[name])
    except importlib.metadata.PackageNotFoundError:
        raise InputError(f"{name} is not installed; it comes with the extra gpuqrs[peers]") from None


def entry_points() -> dict[str, str]:
    return {point.name: point.value for point in importlib.metadata.entry_points(group=ENTRY_POINT_GROUP)}


def _source_digest(target: str) -> str:
    place = target.rpartition(":")[0]
    try:
        origin = place if place.endswith(".py") else getattr(importlib.util.find_spec(place), "origin", None)
        return hashlib.sha256(Path(origin or "").read_bytes()).hexdigest()[:16]
    except (ImportError, OSError, ValueError):
        return ""  # built in, or not importable from here, which `sandbox.check` has ruled out


def _function(target: str, timeout: float) -> Function:
    place, _, name = target.rpartition(":")
    beside = Path(place if place.endswith(".py") else place.replace(".", "/") + ".py")
    if beside.is_file():  # workers may have another working folder
        target = f"{beside.resolve()}:{name}" if place.endswith(".py") or "." not in place else target
    sandbox.check(sandbox.Loading(target))
    return Function(target, _source_digest(str(beside) + ":" if beside.is_file() else target), timeout)


def find_external(name: str, timeout: float = DEFAULT_TIMEOUT) -> Function | AnnotationFolder | None:
    """The detector that a peer's name, an entry point, an import path or a folder stands for."""
    if name in peers.PACKAGES:
        return Function(f"{peers.__name__}:{name}", _peer_version(name), timeout)
    folder, _, extension = name.partition("/*.")
    if folder and Path(folder).is_dir():
        return AnnotationFolder(Path(folder).resolve(), extension, folder_digest(Path(folder), extension))
    target = name if ":" in name else entry_points().get(name)
    return _function(target, timeout) if target else None
