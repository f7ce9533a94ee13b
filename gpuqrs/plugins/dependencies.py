"""Track which of the user's modules and files a detector uses, so that a change to one makes it run again.

Python's audit hook reports the files that Python opens. It does not see those that compiled libraries such as ONNX
Runtime open. So while a detector loads, and in its first call, every string that the user's code holds or passes on is
also tried as a path.
"""

import builtins
import contextlib
import functools
import importlib.util
import os
import site
import sys
import sysconfig
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import xxhash

from gpuqrs._util.paths import walk_folders

ABSENT_DIGEST = "absent"  # the digest of a file that cannot be read
_LIBRARY_FOLDERS = (
    *map(sysconfig.get_path, ("stdlib", "platstdlib", "purelib", "platlib")),
    site.getusersitepackages(),
)
_SYSTEM_FOLDERS = (
    "/proc",
    "/sys",
    "/dev",
    "/etc",
    "/run",
    "/usr/share",
    "/usr/lib",
    "/lib",
    str(Path(__file__).parents[1]),
)
_NON_USER_PREFIXES = tuple(f"{folder}{os.sep}" for folder in (*_LIBRARY_FOLDERS, *_SYSTEM_FOLDERS))
_IGNORED_PATH_PARTS = (
    "__pycache__",
    ".dist-info",
    ".egg-info",
    f"{Path(_LIBRARY_FOLDERS[0]).name.replace('.', '')}.zip",
)
_WRITE_FLAGS = os.O_WRONLY | os.O_RDWR
_MAX_PATH_LENGTH = 4096
_thread_state = threading.local()  # its `tracker` is the one that is active in this thread, if any


def content_digest(path: str) -> str:
    """Return a digest of a file's content or of all the files in a folder, or `ABSENT_DIGEST` if reading fails."""
    digest, root = xxhash.xxh3_64(), Path(path)
    try:
        relative_paths = (
            Path(visit.prefix, name)
            for visit in walk_folders(root)
            for name in visit.files
            if "__pycache__" not in visit.prefix
        )
        for name in sorted(relative_paths) if root.is_dir() else [Path()]:
            digest.update(os.fsencode(name))
            with (root / name).open("rb") as file:
                while block := file.read(1 << 20):
                    digest.update(block)
    except OSError:
        return ABSENT_DIGEST
    return digest.hexdigest()


def _module_file(module: str) -> str | None:
    """Return the file of an imported module, without making a lazy module load."""
    return getattr(sys.modules[module], "__dict__", {}).get("__file__")


def _audit_hook(event: str, arguments: tuple[Any, ...]) -> None:
    """Tell this thread's active tracker of each file opened, shared library loaded and program started."""
    if event in ("open", "ctypes.dlopen", "subprocess.Popen") and (tracker := getattr(_thread_state, "tracker", None)):
        if event == "open":
            tracker.note_open(arguments[0], writes=bool(arguments[2] & _WRITE_FLAGS))
        else:
            tracker.note_possible_paths([arguments[0], *(arguments[1] if event == "subprocess.Popen" else ())])


_install_hook = functools.cache(lambda: sys.addaudithook(_audit_hook))


def disable_tracing_of_library_imports() -> None:
    """Replace `__import__` so that libraries are imported untraced, since tracing makes that over twice as slow.

    This affects the whole process, so it is only for a child that gpuqrs has started.
    """
    original_import = builtins.__import__

    def import_untraced(name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        """Import a module, with tracing suspended if it is a library's."""
        tracer, tracker = sys.gettrace(), getattr(_thread_state, "tracker", None)
        if tracer and tracker and not level and tracker.is_library(name.partition(".")[0]):
            sys.settrace(None)
        try:
            return original_import(name, globals, locals, fromlist, level)
        finally:
            if tracer:
                sys.settrace(tracer)

    builtins.__import__ = import_untraced


class DependencyTracker:
    """Record the user's files that a detector reads, with a digest of each in `digests`.

    `package_folder` is the detector's own package or file, which counts as the user's even if it is installed.
    """

    def __init__(self, package_folder: str = "") -> None:
        self.package_folder = package_folder
        self.digests: dict[str, str] = {}
        self._read: dict[str, bool] = {}  # whether each file existed when it was first opened
        self._written: set[str] = set()
        self._initial_modules = set(sys.modules)
        self._module_count = 0
        self._is_user_file = functools.cache(self._is_user_file_uncached)

    def _is_user_file_uncached(self, path: str) -> bool:
        """Return whether a path is the user's, and not a file of Python, a library, the system or gpuqrs."""
        is_in_package = bool(self.package_folder and path.startswith(self.package_folder))
        is_in_user_folder = not path.startswith(_NON_USER_PREFIXES) or is_in_package
        return is_in_user_folder and not path.startswith("<") and not any(part in path for part in _IGNORED_PATH_PARTS)

    def is_library(self, module: str) -> bool:
        """Return whether a top-level module comes from a file that is not the user's."""
        file = (
            _module_file(module) if module in sys.modules else getattr(importlib.util.find_spec(module), "origin", None)
        )
        return bool(file) and not self._is_user_file(str(file))

    def note_open(self, file: Any, writes: bool) -> None:
        """Note that a file was opened for writing, or that one of the user's files was opened for reading."""
        path = os.path.abspath(os.fsdecode(file)) if isinstance(file, str | bytes | os.PathLike) else "<descriptor>"  # noqa: PTH100
        if writes:
            self._written.add(path)
        elif self._is_user_file(path) and not path.endswith(">"):
            self._read.setdefault(path, os.path.lexists(path))

    def note_possible_paths(self, values: Iterable[Any], source_file: str = "") -> None:
        """Note as read each value that names an existing file, in the working folder or beside `source_file`."""
        for value in values:
            if isinstance(value, str | Path) and 0 < len(str(value)) < _MAX_PATH_LENGTH:
                candidates = {os.fspath(value), os.path.join(os.path.dirname(source_file), value)}  # noqa: PTH118, PTH120
                for path in filter(os.path.isfile, candidates):
                    self.note_open(path, writes=False)

    def _trace(self, frame: FrameType, *_: Any) -> None:
        """Look for paths when a function is entered, as the callback of `sys.settrace`.

        For the user's functions it tries the constants, arguments and globals. For any other function that the user's
        code calls, it tries the arguments.
        """
        file, caller = frame.f_code.co_filename, frame.f_back
        if self._is_user_file(file):
            self.note_possible_paths(
                [*frame.f_code.co_consts, *frame.f_locals.values(), *frame.f_globals.values()], file
            )
        elif caller and not file.startswith("<frozen") and self._is_user_file(caller.f_code.co_filename):
            self.note_possible_paths(list(frame.f_locals.values()))

    @contextlib.contextmanager
    def tracking(self, trace_calls: bool) -> Iterator[None]:
        """Track the files that this thread opens inside the `with` block, and then update `digests`.

        With `trace_calls`, strings in the user's code are also tried as paths, which is slow.
        """
        _install_hook()
        _thread_state.tracker, tracer = self, sys.gettrace()
        if trace_calls:
            sys.settrace(self._trace)
        try:
            yield
        finally:
            sys.settrace(tracer)
            _thread_state.tracker = None
        self._update_digests()

    def user_modules(self) -> list[str]:
        """Return the names of the user's modules that were imported since this tracker was created."""
        return [name for name in sys.modules.keys() - self._initial_modules if _module_file(name) in self.digests]

    def _update_digests(self) -> None:
        """Compute the digests of the files newly read and the modules newly imported.

        A file that the detector writes is its output, and one that has gone since it was read was temporary. Neither is
        a dependency. A file that the detector looked for in vain is one, since creating it may change the result.
        """
        if len(sys.modules) != self._module_count:
            self._module_count = len(sys.modules)
            for name in sys.modules.keys() - self._initial_modules:
                self.note_open(_module_file(name), writes=False)
        for path in self._read.keys() - self.digests.keys() - self._written:
            if os.path.isfile(path) or not (self._read[path] or os.path.lexists(path)):  # noqa: PTH113
                self.digests[path] = content_digest(path)
        for path in self._written & self.digests.keys():
            del self.digests[path]
