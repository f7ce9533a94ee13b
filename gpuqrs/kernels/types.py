"""Define the types of the kernel language, and read them from annotations."""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class ArrayOf:
    """`item` is a NumPy scalar type, a record class, or None for whichever type a signal's samples have.

    With `private`, it is scratch space of that many items, which every thread gets for itself.
    """

    item: Any
    ndim: int = 1
    private: int = 0


Float32 = Annotated[Any, np.float32]
Int8 = Annotated[int, np.int8]
UInt64 = Annotated[Any, np.uint64]
BoolArray = Annotated[np.ndarray, ArrayOf(np.bool_)]
UInt8Array = Annotated[np.ndarray, ArrayOf(np.uint8)]
Int8Array = Annotated[np.ndarray, ArrayOf(np.int8)]
Int32Array = Annotated[np.ndarray, ArrayOf(np.int32)]
Int64Array = Annotated[np.ndarray, ArrayOf(np.int64)]
UInt64Array = Annotated[np.ndarray, ArrayOf(np.uint64)]
Float32Array = Annotated[np.ndarray, ArrayOf(np.float32)]
Float64Array = Annotated[np.ndarray, ArrayOf(np.float64)]
SampleArray = Annotated[np.ndarray, ArrayOf(None)]  # int16, float32 or float64
Int8Matrix = Annotated[np.ndarray, ArrayOf(np.int8, 2)]
BoolMatrix = Annotated[np.ndarray, ArrayOf(np.bool_, 2)]
Int32Matrix = Annotated[np.ndarray, ArrayOf(np.int32, 2)]
Int64Matrix = Annotated[np.ndarray, ArrayOf(np.int64, 2)]
Float32Matrix = Annotated[np.ndarray, ArrayOf(np.float32, 2)]
Float64Matrix = Annotated[np.ndarray, ArrayOf(np.float64, 2)]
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
