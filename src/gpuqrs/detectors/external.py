"""Anyone's detector: a plain `f(signal, fs)` function, or a folder of annotation files."""

import contextlib
import fnmatch
import hashlib
import importlib.metadata
import importlib.util
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuqrs._paths import from_text, walk
from gpuqrs.detectors import peers, sandbox
from gpuqrs.errors import InputError

ENTRY_POINT_GROUP = "gpuqrs.detectors"
DEFAULT_TIMEOUT = 300.0


@dataclass(frozen=True)
class Function:
    """`version` is the peer's release or a digest of the function's module, so that an edit is noticed."""

    target: str
    version: str
    timeout: float = DEFAULT_TIMEOUT

    def identity(self) -> str:
        return f"{self.target.rpartition('/')[2]} {self.version}"

    def detect(self, signal: np.ndarray, fs: float) -> np.ndarray:
        found = sandbox.call(self.target, self.version, signal, int(fs) if fs == int(fs) else fs, self.timeout)
        if found.ndim != 1 or (found != np.rint(found)).any():
            raise InputError("the detector must return a 1-D sequence of whole sample indices")
        if found.size and not 0 <= found.min() <= found.max() < signal.size:
            raise InputError(f"the detector returned an index outside the signal's {signal.size} samples")
        return np.sort(found.astype(np.int64))


@dataclass(frozen=True)
class AnnotationFolder:
    """Holds RECORD.EXT or DATABASE/RECORD.EXT. With no `extension`, each record must have just one file."""

    path: Path
    extension: str
    version: str

    def identity(self) -> str:
        return f"{self.extension} {self.version}"

    def file_of(self, database: str, record: str) -> Path:
        for stem in (Path(from_text(f"{self.path}/{name}")) for name in (f"{database}/{record}", record)):
            if self.extension:
                files = [stem.with_name(f"{stem.name}.{self.extension}")]
            else:
                files = [file for file in stem.parent.glob("*.*") if file.stem == stem.name]
            files = [file for file in files if file.is_file()]
            if len(files) > 1:
                raise InputError(f"{stem}: has several files; name the one to score as {self.path}/*.EXT")
            if files:
                return files[0]
        raise InputError(f"{self.path}: has no annotation file for record {record}")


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


def _folder_digest(folder: Path, extension: str) -> str:
    files = {
        Path(visit.prefix, name): visit.path / name
        for visit in walk(folder)
        for name in fnmatch.filter(visit.files, f"*.{extension or '*'}")
    }
    digest = hashlib.sha256()
    for name, file in sorted(files.items()):
        with contextlib.suppress(OSError):  # that record will fail alone
            digest.update(os.fsencode(name.as_posix()) + file.read_bytes() if file.is_file() else b"")
    return digest.hexdigest()[:16]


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
        return AnnotationFolder(Path(folder).resolve(), extension, _folder_digest(Path(folder), extension))
    target = name if ":" in name else entry_points().get(name)
    return _function(target, timeout) if target else None
