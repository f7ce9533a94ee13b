"""Kernels that are written once, in a small part of Python, and run on either backend.

Numba compiles them for the CPU, and `cuda/translation.py` turns them into CUDA C++. So they keep to this:

- Every parameter is annotated with a type from here, a number type, a bundle or a record.
- They allocate nothing, and use no negative index. Locals are numbers, slices, rows, bundles and records.
- Statements are assignments, `if`, `while`, `for` over `range` or `together`, and calls of helpers.
- Functions are `min`, `max`, `abs`, `int`, `float`, `len`, NumPy's scalar types, and a few from `math`.

A *record* is a class or NamedTuple of numbers of one type, or of other records. A *bundle* is any other
NamedTuple. `Sequence[SomeRecord]` is a table of them, which outside a kernel is a plain 2-D array.
"""

import dataclasses
import functools
import inspect
import math
import typing
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np

from gpuqrs.backends import jit
from gpuqrs.backends.bunches import (
    BUNCH,
    HANDFUL,
    add_to_bunch,
    dot_of_bunches,
    dot_of_bytes,
    list_of_handful,
    top_of_bunch,
)
from gpuqrs.backends.spans import Span

if TYPE_CHECKING:
    from gpuqrs.backends.base import Backend

P = ParamSpec("P")
F = TypeVar("F", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True)
class ArrayOf:
    """`item` is a NumPy scalar type, a record class, or None for whichever type a signal's samples have.

    With `private`, it is scratch space of that many items, which every thread gets for itself.
    """

    item: Any
    ndim: int = 1
    private: int = 0


Single = Annotated[Any, np.float32]
Byte = Annotated[int, np.int8]
Key = Annotated[Any, np.uint64]
Flags = Annotated[np.ndarray, ArrayOf(np.bool_)]
Bytes = Annotated[np.ndarray, ArrayOf(np.uint8)]
SignedBytes = Annotated[np.ndarray, ArrayOf(np.int8)]
SmallInts = Annotated[np.ndarray, ArrayOf(np.int32)]
Ints = Annotated[np.ndarray, ArrayOf(np.int64)]
Keys = Annotated[np.ndarray, ArrayOf(np.uint64)]
Floats = Annotated[np.ndarray, ArrayOf(np.float32)]
Doubles = Annotated[np.ndarray, ArrayOf(np.float64)]
Samples = Annotated[np.ndarray, ArrayOf(None)]  # int16, float32 or float64
Codes = Annotated[np.ndarray, ArrayOf(np.int8, 2)]
FlagTable = Annotated[np.ndarray, ArrayOf(np.bool_, 2)]
SmallIntTable = Annotated[np.ndarray, ArrayOf(np.int32, 2)]
IntTable = Annotated[np.ndarray, ArrayOf(np.int64, 2)]
FloatTable = Annotated[np.ndarray, ArrayOf(np.float32, 2)]
DoubleTable = Annotated[np.ndarray, ArrayOf(np.float64, 2)]
PRIVATE: Any = None  # the default of a scratch parameter, which the backend supplies

# In a kernel, a loop whose turns do not depend on each other. On CUDA a block's threads share it, and each of
# them runs the rest of the kernel, which therefore must not write.
together = range

_NUMBERS = {int: np.int64, float: np.float64, bool: np.bool_}


@functools.cache
def fields_of(owner: Any) -> dict[str, Any]:
    """The types of a class's fields, or of a function's parameters and its `return`.

    Each is a NumPy scalar type, an `ArrayOf`, a bundle's or record's class, or None.
    """

    def resolved(hint: Any) -> Any:
        if typing.get_origin(hint) is Annotated:
            return hint.__metadata__[0]
        if typing.get_origin(hint) is Sequence:
            return ArrayOf(typing.get_args(hint)[0])
        return None if hint is type(None) else _NUMBERS.get(hint, hint)

    return {name: resolved(hint) for name, hint in typing.get_type_hints(owner, include_extras=True).items()}


def is_number(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, np.generic)


@functools.cache
def is_record(kind: Any) -> bool:
    is_class = isinstance(kind, type) and not is_number(kind)
    fields = fields_of(kind).values() if is_class else ()
    return all(is_number(field) or is_record(field) for field in fields) and len(set(map(number_in, fields))) == 1


def is_bundle(kind: Any) -> bool:
    return isinstance(kind, type) and not is_number(kind) and not is_record(kind)


@functools.cache
def dtype_of(item: Any) -> np.dtype:
    if is_number(item):
        return np.dtype(item)
    return np.dtype([(name, dtype_of(field)) for name, field in fields_of(item).items()], align=True)


@functools.cache
def number_in(item: Any) -> Any:
    """The one number type that a record is made of."""
    if is_number(item):
        return item
    (number,) = {number_in(field) for field in fields_of(item).values()}
    return number


@functools.cache
def width_of(record: type) -> int:
    return dtype_of(record).itemsize // np.dtype(number_in(record)).itemsize


def has_samples(kind: Any) -> bool:
    if isinstance(kind, ArrayOf):
        return kind.item is None
    return is_bundle(kind) and any(map(has_samples, fields_of(kind).values()))


def parameters_of(function: Callable[..., Any]) -> dict[str, Any]:
    return {name: fields_of(function)[name] for name in inspect.signature(function).parameters}


def _numba_type(kind: Any) -> Any:
    from numba import from_dtype, types

    if kind is None:
        return types.none
    if isinstance(kind, ArrayOf):
        return Span(from_dtype(dtype_of(kind.item)), kind.ndim)
    if is_bundle(kind):
        return types.BaseTuple.from_types([_numba_type(field) for field in fields_of(kind).values()], kind)
    return from_dtype(dtype_of(kind))


def helper(function: F) -> F:
    """A function that kernels can call. Arguments are converted to its annotations, as they are in C++."""

    def signature() -> Any:
        kinds = parameters_of(function).values()
        if any(map(has_samples, kinds)):
            return None
        return _numba_type(fields_of(function)["return"])(*map(_numba_type, kinds))

    if "together" in function.__code__.co_names:
        raise TypeError(f"{function.__name__}: only a kernel can loop over `together`")
    vars(function)["is_helper"] = True
    return jit.inner(function, signature)


def in_cuda(expression: str) -> Callable[[F], F]:
    """A helper whose body serves the CPU alone. CUDA computes this expression of its parameters."""

    def mark(function: F) -> F:
        vars(function)["cuda_expression"] = expression
        return helper(function)

    return mark


class Kernel(Generic[P]):
    """A function whose first parameter is the number of a thread. `kernel.on(backend, threads)(...)` runs it."""

    def __init__(self, function: Callable[Concatenate[int, P], None]) -> None:
        self.function = function
        KERNELS.append(self)

    @functools.cached_property
    def parameters(self) -> dict[str, Any]:
        """All but the first."""
        return dict(list(parameters_of(self.function).items())[1:])

    def on(self, backend: "Backend", threads: int) -> Callable[P, None]:
        return functools.partial(backend.run, self, threads)


KERNELS: list[Kernel[...]] = []  # of the modules that have been imported
kernel = Kernel


@helper
def count_below(values: Ints, limit: int) -> int:
    """How many of the sorted values are less than `limit`."""
    low, high = 0, values.size
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < limit:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def count_less(values: Doubles, limit: float) -> int:
    """`count_below` for real numbers. A helper has one type."""
    low, high = 0, values.size
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < limit:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def owner_of(offsets: Ints, position: int) -> int:
    """The list that holds a position, where list k has offsets[k]:offsets[k + 1]."""
    return count_below(offsets, position + 1) - 1


@in_cuda("dot_of_bytes(a, b, count)")
def byte_product(a: SignedBytes, b: SignedBytes, count: int) -> np.int32:
    """The dot product of the first `count` bytes, which is at most 16. Both must be at least 16 long."""
    return dot_of_bytes(a, b, count)


@in_cuda("list_above(values, least, out)")
def places_above(values: Floats, least: np.float32, out: SmallInts) -> int:
    """List the places of the values above `least`, and give their number. `out` must have room for all."""
    count, whole = 0, values.size - values.size % HANDFUL
    for i in range(0, whole, HANDFUL):
        count += list_of_handful(values[i:], least, i, out[count:])
    for i in range(whole, values.size):
        out[count] = i
        count += values[i] > least
    return count


# These take the first `BUNCH` values of each array, none of which may be NaN.
@in_cuda(f"dot_of_bunches(a, b, {BUNCH})")
def bunch_product(a: Floats, b: Floats) -> np.float32:
    return dot_of_bunches(a, b)


@in_cuda(f"top_of_bunch(values, {BUNCH})")
def bunch_maximum(values: Floats) -> np.float32:
    return top_of_bunch(values)


@in_cuda(f"add_to_bunch(out, values, factor, {BUNCH})")
def add_scaled_bunch(out: Floats, values: Floats, factor: np.float32) -> None:
    add_to_bunch(out, values, factor)


# CUDA's plain sin and cos keep a table for huge arguments in local memory.
@in_cuda("sinpi(2 * turns)")
def sine_of(turns: float) -> float:
    return math.sin(2 * math.pi * turns)


@in_cuda("cospi(2 * turns)")
def cosine_of(turns: float) -> float:
    return math.cos(2 * math.pi * turns)
