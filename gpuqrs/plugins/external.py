"""Anyone's detector: a function, a program, or a folder of annotation files."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import importlib.util
import sys
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.plugins import peers, program, sandbox, shipping
from gpuqrs.plugins.annotations import AnnotationFolder, folder_digest
from gpuqrs.plugins.answers import Answer, checked
from gpuqrs.plugins.declaring import Declaration, Parameters
from gpuqrs.plugins.loading import Description, Loaded, Loading, Request
from gpuqrs.plugins.program import Program

ENTRY_POINT_GROUP = "gpuqrs.detectors"
DEFAULT_TIMEOUT = 300.0
_PEERS_IN_RESULTS = "gpuqrs.detectors.peers"  # part of their fingerprints, wherever the module lives
_PLAIN = Description(Declaration(), Parameters({}))


_in_this_process: dict[str, tuple[str, Loaded]] = {}  # by target: the run that loaded it, and the function
_loading_here = threading.Lock()


def load_here(loading: Loading) -> Loaded:
    """Once for each run. The user's modules that the last run imported are imported anew."""
    with _loading_here:
        run, loaded = _in_this_process.get(loading.target, ("", None))
        if loaded is None or run != loading.run:
            for name in loaded.watcher.own_modules() if loaded else ():
                del sys.modules[name]
            loaded = Loaded(loading)
            _in_this_process[loading.target] = loading.run, loaded
        return loaded


@dataclass(frozen=True)
class Function:
    """`version` is the peer's release or a digest of the function's module, so that an edit is noticed."""

    loading: Loading = field(repr=False)
    version: str
    timeout: float = DEFAULT_TIMEOUT
    description: Description = _PLAIN
    keywords: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, function: Callable[..., Any], name: str, timeout: float) -> "Function":
        payload, digest = shipping.ship(function, name)
        loading = Loading(name, uuid.uuid4().hex, payload, tuple(str(Path(place).absolute()) for place in sys.path))
        return cls(loading, digest, timeout, sandbox.describe(loading))

    def identity(self) -> str:
        name = self.loading.target.rpartition("/")[2].replace(peers.__name__, _PEERS_IN_RESULTS)
        return f"{name} {self.version}" + f" {sorted(self.keywords.items())}" * bool(self.keywords)

    def with_keywords(self, keywords: dict[str, Any]) -> Self:
        return dataclasses.replace(self, keywords=keywords)

    def call(self, request: Request) -> Answer:
        if self.description.declaration.on_device:  # another process would need a context and a copy of its own
            return load_here(self.loading).call(request)
        return sandbox.call(self.loading, request, self.timeout)


Callee = Function | Program


def detect_with_peer(name: str, signal: np.ndarray, fs: float) -> np.ndarray:
    """In this process, for a caller who has just one signal and wants a peer's errors as they are."""
    _peer_version(name)
    return checked(getattr(peers, name)(signal, int(fs) if fs == int(fs) else fs), signal.size).sample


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
        return ""  # built in, or not importable from here, which `sandbox.describe` has ruled out


def absolute(target: str) -> str:
    """A function in a file beside us gets that file's whole path, since workers may have another working folder."""
    place, _, name = target.rpartition(":")
    beside = Path(place if place.endswith(".py") else f"{place}.py")
    return f"{beside.resolve()}:{name}" if beside.is_file() else target


def _function(target: str, timeout: float) -> Function:
    loading = Loading(absolute(target), uuid.uuid4().hex)
    beside = Path(target.rpartition(":")[0].replace(".", "/") + ".py")
    description = sandbox.describe(loading)
    return Function(loading, _source_digest(f"{beside}:" if beside.is_file() else loading.target), timeout, description)


def find_external(name: str, timeout: float = DEFAULT_TIMEOUT) -> Callee | AnnotationFolder | None:
    """The detector that a peer's name, a command, an entry point, an import path or a folder stands for."""
    if name in peers.PACKAGES:
        return Function(Loading(f"{peers.__name__}:{name}"), _peer_version(name), timeout)
    if name.startswith(program.PREFIX):
        return Program.of(name, timeout)
    folder, _, extension = name.partition("/*.")
    if folder and Path(folder).is_dir():
        return AnnotationFolder(Path(folder).resolve(), extension, folder_digest(Path(folder), extension))
    target = name if ":" in name else entry_points().get(name)
    return _function(target, timeout) if target else None
