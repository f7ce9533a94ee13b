"""Anyone's detector: a plain `f(signal, fs)` function, or a folder of annotation files."""

import hashlib
import importlib.metadata
import importlib.util
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.plugins import peers, sandbox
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

    def identity(self) -> str:
        name = self.target.rpartition("/")[2].replace(peers.__name__, _PEERS_IN_RESULTS)
        return f"{name} {self.version}"

    def detect(self, signal: np.ndarray, fs: float) -> np.ndarray:
        found = sandbox.call(self.target, self.version, signal, int(fs) if fs == int(fs) else fs, self.timeout)
        if found.ndim != 1 or (found != np.rint(found)).any():
            raise InputError("the detector must return a 1-D sequence of whole sample indices")
        if found.size and not 0 <= found.min() <= found.max() < signal.size:
            raise InputError(f"the detector returned an index outside the signal's {signal.size} samples")
        return np.sort(found.astype(np.int64))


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
    sandbox.check(target)
    return Function(target, _source_digest(str(beside) + ":" if beside.is_file() else target), timeout)


def find_external(name: str, timeout: float = DEFAULT_TIMEOUT) -> Function | AnnotationFolder | None:
    """The detector that a peer's name, an entry point, an import path or a folder stands for."""
    if name in peers.PACKAGES:
        try:
            version = importlib.metadata.version(peers.PACKAGES[name])
        except importlib.metadata.PackageNotFoundError:
            raise InputError(f"{name} is not installed; it comes with the extra gpuqrs[peers]") from None
        return Function(f"{peers.__name__}:{name}", version, timeout)
    folder, _, extension = name.partition("/*.")
    if folder and Path(folder).is_dir():
        return AnnotationFolder(Path(folder).resolve(), extension, folder_digest(Path(folder), extension))
    target = name if ":" in name else entry_points().get(name)
    return _function(target, timeout) if target else None
