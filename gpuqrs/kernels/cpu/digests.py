"""Compute the digest under which compiled code is cached.

Numba's cache notices a change to a function's file, but not to a function or constant that it takes from another.
"""

import enum
import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

_LIBRARIES = ("builtins", "math", "numba", "numpy")


@functools.cache
def _file_digest(path: Path) -> bytes:
    """Return the digest of a source file."""
    return hashlib.sha256(path.read_bytes()).digest()


@functools.cache
def _support_digests() -> list[bytes]:
    """Return the digests of the source files in this folder, on which all compiled code depends."""
    return [_file_digest(path) for path in sorted(Path(__file__).parent.glob("*.py"))]


def _code_parts(code: types.CodeType) -> Iterator[Any]:
    """Yield the bytecode, names and constants of a code object, and of those nested in it."""
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_parts(constant)
        else:
            yield constant


def _dependencies(value: Any, attributes: tuple[str, ...], seen: set[int]) -> Iterator[Any]:
    """Yield the values and code on which a global depends, for hashing.

    Of a module, only the members named in `attributes` count, and none if it is one of `_LIBRARIES`. `seen` holds the
    IDs of the callables already visited.
    """
    if isinstance(value, types.ModuleType):
        if value.__name__.partition(".")[0] not in _LIBRARIES:
            for name in filter(vars(value).__contains__, attributes):
                yield from _dependencies(vars(value)[name], (), seen)
    elif isinstance(value, np.ndarray):
        yield value.tobytes()
    elif isinstance(value, enum.EnumType):
        yield list(value)
    elif not callable(value):
        yield value
    elif id(value) not in seen:
        seen.add(id(value))
        yield from _callable_dependencies(value, seen)


def _callable_dependencies(value: Any, seen: set[int]) -> Iterator[Any]:
    """Yield the values and code on which a function, an intrinsic, a class or an annotation depends, for hashing."""
    function = inspect.unwrap(value)
    if type(value).__module__.startswith("numba."):  # an intrinsic, which is built by the rest of its file
        yield _file_digest(Path(inspect.getfile(function)))
        return
    for name, annotation in getattr(function, "__annotations__", {}).items():
        yield name, annotation
        for part in (annotation, *getattr(annotation, "__args__", ())):
            if isinstance(part, type):  # the fields of a struct or bundle
                yield from _dependencies(part, (), seen)
    if isinstance(function, types.FunctionType):
        yield from _code_parts(function.__code__)
        names = function.__code__.co_names
        for name in filter(function.__globals__.__contains__, names):
            yield from _dependencies(function.__globals__[name], names, seen)


def digest_of(function: Callable[..., Any]) -> str:
    """Return a short digest of a function, of all that it uses, and of the source files in this folder."""
    return hashlib.sha256(repr([*_support_digests(), *_dependencies(function, (), set())]).encode()).hexdigest()[:16]
