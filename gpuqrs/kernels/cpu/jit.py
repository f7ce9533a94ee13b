"""Compile functions for the CPU with Numba: once for a machine, and again whenever any part of them has changed."""

import contextlib
import functools
import gc
import threading
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
import numpy.ma  # or Numba would import it in the first call, within a detector's timing
from numba.core import event
from numba.extending import register_jitable

from gpuqrs._util import clock
from gpuqrs.kernels.cpu import locks
from gpuqrs.kernels.cpu.digests import digest_of
from gpuqrs.kernels.cpu.llvm import CONTRACT, IS_DEBUGGING

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {
    "error_model": "numpy",
    "fastmath": set(CONTRACT),  # the other flags would assume away the NaNs that mark missing samples
    "no_cfunc_wrapper": True,
    "_nrt": False,  # nothing allocates, and counting references would double the time to compile
}
INLINED_OPTIONS = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
# Each is called when a function is not in the cache, just before it is compiled.
ON_CACHE_MISS: list[Callable[[], None]] = []


class _ThreadState(threading.local):
    """Hold the entry point that this thread is calling, and what the thread holds while Numba compiles it."""

    entry: "Entry | None" = None
    depth = 0  # of Numba's compiler lock, which is re-entrant
    held: contextlib.ExitStack | None = None


_thread = _ThreadState()


class Entry:
    """Wrap an *entry point*: a function that Python calls, compiled or loaded from Numba's cache at its first call.

    It releases the GIL. `check` is called before it is compiled, and may raise an error to prevent that.
    """

    def __init__(self, function: Callable[..., Any], check: Callable[[], None] = lambda: None) -> None:
        self.function, self.check = function, check

    @functools.cached_property
    def name(self) -> str:
        """Return the name of the function's cache files and lock, which changes with any code that it uses."""
        return f"{self.function.__name__}_{digest_of(self.function)}"

    @functools.cached_property
    def dispatcher(self) -> Any:
        """Return Numba's wrapper of the function, which is cached beside its source or in the user's cache."""
        if IS_DEBUGGING:
            return np.errstate(all="ignore")(self.function)
        try:
            with clock.spent_on("compile"):
                self.function.__qualname__ = self.name
                return numba.njit(nogil=True, cache=True, **_OPTIONS)(self.function)
        except RuntimeError:
            warnings.warn("no writable cache folder, so every start compiles again; set NUMBA_CACHE_DIR", stacklevel=1)
            ON_CACHE_MISS.clear()
            return numba.njit(nogil=True, **_OPTIONS)(self.function)

    def __call__(self, *arguments: Any) -> Any:
        """Call the function, compiling it if need be.

        During the call it is recorded as this thread's entry point, so that the listeners below know what Numba is
        compiling.
        """
        _thread.entry = self
        try:
            return self.dispatcher(*arguments)
        finally:
            _thread.entry = None


class _CompilerLockListener(event.Listener):
    """Hold an entry point's file lock while Numba loads or compiles it, so that only one process compiles it."""

    def on_start(self, _event: Any) -> None:
        """Take the lock and book the time as compilation, when Numba starts work on an entry point."""
        _thread.depth += 1
        if _thread.depth > 1 or not _thread.entry:
            return
        _thread.held = held = contextlib.ExitStack()
        held.enter_context(clock.spent_on("compile"))
        if lock := locks.acquire(_thread.entry.name, wait=True):
            held.enter_context(lock)
        if gc.isenabled():  # compiling makes millions of small objects, which the collector would walk again and again
            gc.disable()
            held.callback(gc.enable)

    def on_end(self, _event: Any) -> None:
        """Release what `on_start` took, when Numba's outermost lock is released."""
        _thread.depth -= 1
        if not _thread.depth and _thread.held:
            _thread.held.close()
            _thread.held = None


class _CacheMissListener(event.Listener):
    """Run the hooks that are due when an entry point has to be compiled."""

    def on_start(self, compilation: Any) -> None:
        """Call the entry point's `check` and the hooks in `ON_CACHE_MISS`, if it is what Numba is about to compile."""
        if _thread.entry and compilation.data["dispatcher"] is _thread.entry.dispatcher:
            _thread.entry.check()
            for hook in ON_CACHE_MISS:
                hook()

    def on_end(self, _event: Any) -> None:
        """Do nothing when a compilation ends."""


event.register("numba:compiler_lock", _CompilerLockListener())
event.register("numba:compile", _CacheMissListener())
entry = Entry


def inner(function: F) -> F:
    """Mark a function that only compiled code calls. It is compiled for whichever types it is given, and inlined."""
    return register_jitable(**INLINED_OPTIONS)(function)


@entry
def warm_up() -> None:
    """Make Numba load what it needs before it can run any compiled code."""
