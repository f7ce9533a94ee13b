"""Define the types of the kernel language, and read them from annotations.

Besides numbers and arrays, there are two kinds of composite type:

- A *struct* is a class or NamedTuple whose fields are numbers of one type, or other structs. `Sequence[SomeStruct]`
  is an array of them, which outside a kernel is a plain 2-D array with a column for each field.
- A *bundle* is any other NamedTuple. It groups arrays and numbers into one argument, and is immutable.

Throughout the package, a variable called `kind` holds a type.
"""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import numpy as np

# A NumPy scalar type, an `ArrayOf`, the class of a struct or bundle, or None for no value
KernelType = Any


@dataclasses.dataclass(frozen=True)
class ArrayOf:
    """Describe the type of a C-contiguous array.

    `item` is a NumPy scalar type, a struct, or None for whichever type a signal's samples have. If `scratch` is not
    zero, the array is scratch space of that many items, which the backend gives to each thread.
    """

    item: Any
    ndim: int = 1
    scratch: int = 0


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
SampleArray = Annotated[np.ndarray, ArrayOf(None)]  # of any of `SAMPLE_TYPES`
Int8Matrix = Annotated[np.ndarray, ArrayOf(np.int8, 2)]
BoolMatrix = Annotated[np.ndarray, ArrayOf(np.bool_, 2)]
Int32Matrix = Annotated[np.ndarray, ArrayOf(np.int32, 2)]
Int64Matrix = Annotated[np.ndarray, ArrayOf(np.int64, 2)]
Float32Matrix = Annotated[np.ndarray, ArrayOf(np.float32, 2)]
Float64Matrix = Annotated[np.ndarray, ArrayOf(np.float64, 2)]

SAMPLE_TYPES = (np.int16, np.float32, np.float64)
_NUMPY_TYPES = {int: np.int64, float: np.float64, bool: np.bool_}
_PYTHON_TYPES: dict[Any, Any] = {numpy_type: python_type for python_type, numpy_type in _NUMPY_TYPES.items()}


def _type_of_annotation(annotation: Any) -> KernelType:
    """Return the kernel type that an annotation stands for."""
    if typing.get_origin(annotation) is Annotated:
        return annotation.__metadata__[0]
    if typing.get_origin(annotation) is Sequence:
        return ArrayOf(typing.get_args(annotation)[0])
    return None if annotation is type(None) else _NUMPY_TYPES.get(annotation, annotation)


@functools.cache
def fields_of(owner: Any) -> dict[str, KernelType]:
    """Return the types of a class's fields, or of a function's parameters and its `return`."""
    annotations = typing.get_type_hints(owner, include_extras=True)
    return {name: _type_of_annotation(annotation) for name, annotation in annotations.items()}


def parameters_of(function: Callable[..., Any]) -> dict[str, KernelType]:
    """Return the types of a function's parameters, in order."""
    return {name: fields_of(function)[name] for name in inspect.signature(function).parameters}


def is_number(kind: KernelType) -> bool:
    """Return whether a type is one of NumPy's scalar types."""
    return isinstance(kind, type) and issubclass(kind, np.generic)


@functools.cache
def is_struct(kind: KernelType) -> bool:
    """Return whether a type is a class made of numbers of a single type."""
    is_class = isinstance(kind, type) and not is_number(kind)
    fields = fields_of(kind).values() if is_class else ()
    holds_only_numbers = all(is_number(field) or is_struct(field) for field in fields)
    return holds_only_numbers and len(set(map(scalar_type_of, fields))) == 1


def is_bundle(kind: KernelType) -> bool:
    """Return whether a type is a NamedTuple of arrays or of numbers of several types."""
    return isinstance(kind, type) and issubclass(kind, tuple) and not is_struct(kind)


def is_scratch(kind: KernelType) -> bool:
    """Return whether a parameter's type is scratch space, which callers do not pass."""
    return isinstance(kind, ArrayOf) and kind.scratch > 0


def _has_samples(kind: KernelType) -> bool:
    """Return whether a type is, or contains, a `SampleArray`, whose item type is known only at launch."""
    if isinstance(kind, ArrayOf):
        return kind.item is None
    return is_bundle(kind) and any(map(_has_samples, fields_of(kind).values()))


def takes_samples(parameters: Mapping[str, KernelType]) -> bool:
    """Return whether a function with these parameters takes a `SampleArray`, and so has a form for each sample type."""
    return any(map(_has_samples, parameters.values()))


@functools.cache
def dtype_of(item: KernelType) -> np.dtype:
    """Return the NumPy dtype of a number type, or the structured dtype of a struct."""
    if is_number(item):
        return np.dtype(item)
    return np.dtype([(name, dtype_of(field)) for name, field in fields_of(item).items()], align=True)


@functools.cache
def scalar_type_of(item: KernelType) -> KernelType:
    """Return the one number type that a struct is made of, or a number type itself."""
    if is_number(item):
        return item
    (scalar_type,) = {scalar_type_of(field) for field in fields_of(item).values()}
    return scalar_type


@functools.cache
def width_of(struct: type) -> int:
    """Return the number of columns that a struct takes in a 2-D array."""
    return dtype_of(struct).itemsize // np.dtype(scalar_type_of(struct)).itemsize


def converter_for(number_type: KernelType) -> Callable[[Any], Any]:
    """Return the class that converts a value to a number type, preferring Python's, which is the quicker."""
    return _PYTHON_TYPES.get(number_type) or number_type
