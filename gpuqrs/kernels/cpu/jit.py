"""The one way this package compiles for the CPU: once for a machine, and again whenever any part has changed."""

import contextlib
import enum
import functools
import gc
import hashlib
import inspect
import types
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache

from gpuqrs._util import clock
from gpuqrs.kernels.cpu import lowering

F = TypeVar("F", bound=Callable[..., Any])


def _code_parts(code: types.CodeType) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        yield from _code_parts(constant) if isinstance(constant, types.CodeType) else [constant]


def _ingredients(thing: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[Any]:
    """All that compiled code takes from `thing`. Of a module, that is whichever of `names` it has."""
    if isinstance(thing, types.ModuleType):
        ours = thing.__name__.partition(".")[0] not in ("math", "numba", "numpy")
        for name in (name for name in names if ours and name in vars(thing)):
            yield from _ingredients(vars(thing)[name], (), seen)
    elif isinstance(thing, types.FunctionType) and id(thing) not in seen:
        seen.add(id(thing))
        yield from _code_parts(thing.__code__)
        yield thing.__annotations__
        used = thing.__code__.co_names
        for name in (name for name in used if name in thing.__globals__):
            yield from _ingredients(thing.__globals__[name], used, seen)
    elif hasattr(thing, "_defn"):  # an intrinsic, which is built by the rest of its file
        yield Path(inspect.getfile(thing._defn)).read_bytes()
    elif isinstance(thing, np.ndarray):
        yield thing.tobytes()
    elif isinstance(thing, enum.EnumType):
        yield list(thing)
    elif not isinstance(thing, types.FunctionType):
        yield thing


class _Cache(FunctionCache):
    """Numba's own notices a change to a function's file, but not to a helper or constant in another."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        digest = hashlib.sha256(
            repr([*_ingredients(self._py_func, (), set())]).encode() + Path(lowering.__file__).read_bytes()
        ).hexdigest()
        return super()._index_key(signature, codegen), digest


@contextlib.contextmanager
def _taking_turns(lock: Path) -> Iterator[None]:
    """While one process compiles a function, the others wait and then load what it made."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):  # without locks, each compiles for itself
            import fcntl

            fcntl.flock(stack.enter_context(lock.open("a")), fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes millions of small objects, which the garbage collector would walk again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def entry(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It releases the GIL, and is cached beside its source or in the user's cache."""
    compiled = numba.njit(nogil=True, pipeline_class=lowering.Short, **lowering.OPTIONS)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:
        warnings.warn("no writable cache folder, so every start compiles again; set NUMBA_CACHE_DIR", stacklevel=1)
        return compiled
    compile_now = compiled.compile
    lock = Path(compiled._cache.cache_path, f"{Path(inspect.getfile(function)).stem}.{function.__name__}.lock")

    def compile_in_turn(signature: Any) -> Any:
        with clock.spent_on("compile"), _taking_turns(lock), _without_collecting():
            return compile_now(signature)

    compiled.compile = compile_in_turn
    return compiled


def inner(function: F, signature: Callable[[], Any] = lambda: None) -> F:
    """A function that compiled code can call. With a signature it is compiled once, whatever it is given."""
    lowering.make_callable(function, functools.cache(signature))
    return function


def warm_up() -> None:
    """Load what Numba needs before it can load any compiled code."""
    lowering.cpu_target.typing_context.refresh()
    lowering.cpu_target.target_context.refresh()
