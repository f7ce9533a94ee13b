"""Find the external detector that a name stands for: a function, a program or a folder of annotation files.

A peer is a detector from another package, such as sleepecg, that gpuqrs knows by name. A target is the text that
locates a function: `module:name` or `file.py:name`.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import importlib.util
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import DEFAULT_TIMEOUT_S
from gpuqrs.plugins import peers, program, sandbox, serialization
from gpuqrs.plugins.annotations import AnnotationFolder, folder_digest
from gpuqrs.plugins.declaring import Declaration, Parameters
from gpuqrs.plugins.loading import Description, DetectorRequest, LoadedFunction, LoadSpec
from gpuqrs.plugins.outputs import DetectorOutput, validate_output
from gpuqrs.plugins.processes import check_working_folder
from gpuqrs.plugins.program import ProgramDetector

ENTRY_POINT_GROUP = "gpuqrs.detectors"
# The peers' fingerprints contain this module name, which must stay the same wherever the module really is.
_PEERS_MODULE_IN_FINGERPRINTS = "gpuqrs.detectors.peers"
_DEFAULT_DESCRIPTION = Description(Declaration(), Parameters({}))


_loaded_by_target: dict[str, tuple[str, LoadedFunction]] = {}  # the ID of the run that loaded it, and the function
_folder_lock = threading.RLock()  # a process has one working folder for all of its threads


@contextlib.contextmanager
def _in_working_folder(load_spec: LoadSpec) -> Iterator[None]:
    """Run the block in a function's working folder, in one thread at a time."""
    check_working_folder(load_spec.folder)
    with _folder_lock, contextlib.chdir(load_spec.folder):
        yield


def load_in_process(load_spec: LoadSpec) -> LoadedFunction:
    """Load a function into this process, or return the one already loaded for the same `run_id`.

    The user's modules that the previous run imported are imported again, so that edits to them take effect.
    """
    with _in_working_folder(load_spec):
        run_id, loaded = _loaded_by_target.get(load_spec.target, ("", None))
        if loaded is None or run_id != load_spec.run_id:
            for name in loaded.tracker.user_modules() if loaded else ():
                del sys.modules[name]
            loaded = LoadedFunction(load_spec)
            _loaded_by_target[load_spec.target] = load_spec.run_id, loaded
        return loaded


@dataclass(frozen=True)
class FunctionDetector:
    """Represent an external detector that is a Python function.

    `version` is the peer's release or a digest of the function's code, so that an edit is noticed. `timeout` is the
    seconds allowed for one call, and `keywords` are the parameters that the user has set. `job_id` tells
    one job's use of the detector from another's.
    """

    load_spec: LoadSpec = field(repr=False)
    version: str
    timeout: float = DEFAULT_TIMEOUT_S
    description: Description = _DEFAULT_DESCRIPTION
    keywords: dict[str, Any] = field(default_factory=dict)
    job_id: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False, compare=False)

    @property
    def folder(self) -> str:
        """Return the working folder in which the function runs, or empty text if any will do."""
        return self.load_spec.folder

    @classmethod
    def from_callable(cls, function: Callable[..., Any], name: str, timeout: float) -> "FunctionDetector":
        """Wrap a function object, serialised so that other processes can run it.

        It starts a child process, to check that the function can be loaded there and to read its parameters.
        """
        payload, digest = serialization.serialize_function(function, name)
        load_spec = LoadSpec(
            name, uuid.uuid4().hex, payload, tuple(str(Path(folder).absolute()) for folder in sys.path)
        )
        return cls(load_spec, digest, timeout, sandbox.describe(load_spec))

    def identity(self) -> str:
        """Return the text that stands for the function, its version and its parameters in a fingerprint."""
        name = self.load_spec.target.rpartition("/")[2].replace(peers.__name__, _PEERS_MODULE_IN_FINGERPRINTS)
        keywords = f" {sorted(self.keywords.items())}" if self.keywords else ""
        return f"{name} {self.version}{keywords}"

    def with_keywords(self, keywords: dict[str, Any]) -> Self:
        """Return a copy whose parameters are replaced by `keywords`."""
        return dataclasses.replace(self, keywords=keywords)

    def call(self, request: DetectorRequest) -> DetectorOutput:
        """Run the detector on a signal or a batch: in a child process, or in this one if it takes device arrays."""
        if self.description.declaration.on_device:  # a child would need its own GPU context and a copy of the data
            with _in_working_folder(self.load_spec):
                return load_in_process(self.load_spec).call(request)
        return sandbox.call(self.load_spec, request, self.timeout)


ExternalDetector = FunctionDetector | ProgramDetector


def detect_with_peer(name: str, signal: np.ndarray, fs: float) -> np.ndarray:
    """Run a peer on one signal in this process, and return the sample indices of its beats.

    The peer's exceptions reach the caller unchanged.
    """
    _peer_version(name)
    return validate_output(getattr(peers, name)(signal, int(fs) if fs == int(fs) else fs), signal.size).sample


@functools.cache
def _peer_version(name: str) -> str:
    """Return the installed version of a peer's package, or raise `InputError` if it is not installed."""
    try:
        return importlib.metadata.version(peers.PACKAGES[name])
    except importlib.metadata.PackageNotFoundError:
        raise InputError(f"{name} is not installed; it comes with the extra gpuqrs[peers]") from None


def entry_points() -> dict[str, str]:
    """Return the target of each detector that an installed package registers, by the detector's name."""
    return {
        entry_point.name: entry_point.value for entry_point in importlib.metadata.entry_points(group=ENTRY_POINT_GROUP)
    }


def _source_digest(target: str) -> str:
    """Return a digest of the source file of a target's module, or empty text if the file cannot be read."""
    module_or_file = target.rpartition(":")[0]
    try:
        origin = (
            module_or_file
            if module_or_file.endswith(".py")
            else getattr(importlib.util.find_spec(module_or_file), "origin", None)
        )
        return hashlib.sha256(Path(origin or "").read_bytes()).hexdigest()[:16]
    except (ImportError, OSError, ValueError):
        return ""  # built in, or not importable from here, which `sandbox.describe` has ruled out


def resolve_target(target: str) -> str:
    """Return a target with its file's absolute path, if it names a local file or a module in the working folder.

    Any other target is returned unchanged.
    """
    module_or_file, _, name = target.rpartition(":")
    local_file = Path(module_or_file if module_or_file.endswith(".py") else f"{module_or_file}.py")
    return f"{local_file.resolve()}:{name}" if local_file.is_file() else target


def _function_from_target(target: str, timeout: float) -> FunctionDetector:
    """Check in a child process that a target can be loaded, and return it as a detector."""
    load_spec = LoadSpec(resolve_target(target), uuid.uuid4().hex)
    local_file = Path(target.rpartition(":")[0].replace(".", "/") + ".py")
    description = sandbox.describe(load_spec)
    version = _source_digest(f"{local_file}:" if local_file.is_file() else load_spec.target)
    return FunctionDetector(load_spec, version, timeout, description)


def find_external(name: str, timeout: float = DEFAULT_TIMEOUT_S) -> ExternalDetector | AnnotationFolder | None:
    """Return the detector for a peer's name, a command, a folder, a target or an entry point, or else None.

    A command starts with `exec:`, and a folder may be given as FOLDER/*.EXT. Raise `InputError` if the name is
    recognised but cannot be used, as with a peer that is not installed or a target that fails to load.
    """
    if name in peers.PACKAGES:
        return FunctionDetector(LoadSpec(f"{peers.__name__}:{name}", folder=""), _peer_version(name), timeout)
    if name.startswith(program.COMMAND_PREFIX):
        return ProgramDetector.from_command(name, timeout)
    folder, _, extension = name.partition("/*.")
    if folder and Path(folder).is_dir():
        return AnnotationFolder(Path(folder).resolve(), extension, folder_digest(Path(folder), extension))
    target = name if ":" in name else entry_points().get(name)
    return _function_from_target(target, timeout) if target else None
