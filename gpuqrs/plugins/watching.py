"""Noticing the user's own modules and files that a detector uses, so that a change to one is not missed.

Python reports the files that it opens. Compiled libraries such as ONNX Runtime open theirs unseen, so while a
detector loads, and in its first call, any text that its own code holds or passes on is tried as a path too.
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

from gpuqrs._util.paths import walk

ABSENT = "absent"
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "platstdlib", "purelib", "platlib")), site.getusersitepackages())
_SYSTEM = ("/proc", "/sys", "/dev", "/etc", "/run", "/usr/share", "/usr/lib", "/lib", str(Path(__file__).parents[1]))
_NOT_THE_USERS = tuple(f"{folder}{os.sep}" for folder in (*_LIBRARIES, *_SYSTEM))
_BY_PRODUCTS = ("__pycache__", ".dist-info", ".egg-info", f"{Path(_LIBRARIES[0]).name.replace('.', '')}.zip")
_WRITES = os.O_WRONLY | os.O_RDWR
_LONGEST_PATH = 4096
_active = threading.local()


def digest_of(path: str) -> str:
    """Of a file's content, or of all the files in a folder."""
    digest, root = xxhash.xxh3_64(), Path(path)
    try:
        inside = (Path(v.prefix, name) for v in walk(root) for name in v.files if "__pycache__" not in v.prefix)
        for name in sorted(inside) if root.is_dir() else [Path()]:
            digest.update(os.fsencode(name))
            with (root / name).open("rb") as file:
                while block := file.read(1 << 20):
                    digest.update(block)
    except OSError:
        return ABSENT
    return digest.hexdigest()


def _file_of(module: str) -> str | None:
    """Without waking a lazy module."""
    return getattr(sys.modules[module], "__dict__", {}).get("__file__")


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event in ("open", "ctypes.dlopen", "subprocess.Popen") and (watcher := getattr(_active, "watcher", None)):
        if event == "open":
            watcher.opened(arguments[0], writes=bool(arguments[2] & _WRITES))
        else:
            watcher.mentioned([arguments[0], *(arguments[1] if event == "subprocess.Popen" else ())])


_install_hook = functools.cache(lambda: sys.addaudithook(_audit))


def spare_libraries() -> None:
    """For a process of our own: import libraries untraced, since tracing makes that over twice as slow."""
    original = builtins.__import__

    def importing(name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        tracer, watcher = sys.gettrace(), getattr(_active, "watcher", None)
        if tracer and watcher and not level and watcher.is_library(name.partition(".")[0]):
            sys.settrace(None)
        try:
            return original(name, globals, locals, fromlist, level)
        finally:
            if tracer:
                sys.settrace(tracer)

    builtins.__import__ = importing


class Watcher:
    """`home` is the detector's own package or file, which counts as the user's even if it is installed."""

    def __init__(self, home: str = "") -> None:
        self.home, self.digests = home, dict[str, str]()
        self._read: dict[str, bool] = {}  # whether each file existed then
        self._written: set[str] = set()
        self._modules, self._module_count = set(sys.modules), 0
        self._is_users = functools.cache(self._belongs_to_the_user)

    def _belongs_to_the_user(self, path: str) -> bool:
        is_outside = not path.startswith(_NOT_THE_USERS) or bool(self.home and path.startswith(self.home))
        return is_outside and not path.startswith("<") and not any(part in path for part in _BY_PRODUCTS)

    def is_library(self, module: str) -> bool:
        file = _file_of(module) if module in sys.modules else getattr(importlib.util.find_spec(module), "origin", None)
        return bool(file) and not self._is_users(str(file))

    def opened(self, file: Any, writes: bool) -> None:
        path = os.path.abspath(os.fsdecode(file)) if isinstance(file, str | bytes | os.PathLike) else "<descriptor>"  # noqa: PTH100
        if writes:
            self._written.add(path)
        elif self._is_users(path) and not path.endswith(">"):
            self._read.setdefault(path, os.path.lexists(path))

    def mentioned(self, values: Iterable[Any], beside: str = "") -> None:
        for value in values:
            if isinstance(value, str | Path) and 0 < len(str(value)) < _LONGEST_PATH:
                places = {os.fspath(value), os.path.join(os.path.dirname(beside), value)}  # noqa: PTH118, PTH120
                for place in filter(os.path.isfile, places):
                    self.opened(place, writes=False)

    def _trace(self, frame: FrameType, *_: Any) -> None:
        file, caller = frame.f_code.co_filename, frame.f_back
        if self._is_users(file):
            self.mentioned([*frame.f_code.co_consts, *frame.f_locals.values(), *frame.f_globals.values()], file)
        elif caller and not file.startswith("<frozen") and self._is_users(caller.f_code.co_filename):
            self.mentioned(list(frame.f_locals.values()))

    @contextlib.contextmanager
    def watching(self, closely: bool) -> Iterator[None]:
        _install_hook()
        _active.watcher, tracer = self, sys.gettrace()
        if closely:
            sys.settrace(self._trace)
        try:
            yield
        finally:
            sys.settrace(tracer)
            _active.watcher = None
        self._take_stock()

    def own_modules(self) -> list[str]:
        """Those of the user's that were imported under this watch."""
        return [name for name in sys.modules.keys() - self._modules if _file_of(name) in self.digests]

    def _take_stock(self) -> None:
        """A file that the detector writes is its output, and one that has gone since it was read was temporary."""
        if len(sys.modules) != self._module_count:
            self._module_count = len(sys.modules)
            for name in sys.modules.keys() - self._modules:
                self.opened(_file_of(name), writes=False)
        for path in self._read.keys() - self.digests.keys() - self._written:
            if os.path.isfile(path) or not (self._read[path] or os.path.lexists(path)):  # noqa: PTH113
                self.digests[path] = digest_of(path)
        for path in self._written & self.digests.keys():
            del self.digests[path]
