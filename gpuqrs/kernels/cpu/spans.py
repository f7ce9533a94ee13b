"""Teach Numba the *span*: a kernel's array, held as a pointer and its sizes, as in cu/common.cuh.

Numba's arrays carry seven fields and allow negative indices, which makes kernels several times larger to compile.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    make_attribute_wrapper,
    models,
    overload_attribute,
    register_model,
    type_callable,
)

from gpuqrs.kernels.cpu.checked import CheckedArray
from gpuqrs.kernels.cpu.llvm import intrinsic

_DATA, _LENGTH, _COLUMNS = range(3)  # the positions of the fields; only a matrix has the last


class Span(types.Type):
    """Represent, as a Numba type, a contiguous vector or matrix whose items have the Numba type `item`."""

    def __init__(self, item: Any, ndim: int = 1) -> None:
        self.item, self.ndim = item, ndim
        super().__init__(f"span{ndim}({item})")


@register_model(Span)
class _SpanModel(models.StructModel):
    """Lay a span out as its pointer, its length and, for a matrix, its number of columns."""

    def __init__(self, manager: Any, kind: Span) -> None:
        fields = [("data", types.voidptr), ("length", types.intp), ("columns", types.intp)]
        super().__init__(manager, kind, fields[: kind.ndim + 1])


def _make_span(context: Any, builder: Any, kind: Span, data: Any, *sizes: Any) -> Any:
    """Emit a span from a pointer and its sizes."""
    value = ir.Constant(context.get_value_type(kind), ir.Undefined)
    for position, field in enumerate((builder.bitcast(data, context.get_value_type(types.voidptr)), *sizes)):
        value = builder.insert_value(value, field, position)
    return value


def array_fields(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Return a proxy whose attributes `data`, `shape` and `nitems` emit the fields of a Numba array."""
    return cgutils.create_struct_proxy(kind)(context, builder, value=array)


def data_pointer(builder: Any, span: Any, pointee: Any) -> Any:
    """Emit a span's pointer, as a pointer to the LLVM type `pointee`."""
    return builder.bitcast(builder.extract_value(span, _DATA), pointee.as_pointer())


@intrinsic(CheckedArray)
def as_span(_: Any, array: Any) -> Any:
    """Return a span that views a C-contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the span from the array's pointer and shape."""
        fields = array_fields(context, builder, array, arguments[0])
        sizes = [builder.extract_value(fields.shape, axis) for axis in range(array.ndim)]
        return _make_span(context, builder, signature.return_type, fields.data, *sizes)

    return (Span(array.dtype, array.ndim)(array), emit) if array.layout == "C" else None


@functools.cache
def struct_viewer(struct: np.dtype, scalar_type: Any) -> Any:
    """Make the compiled function that views a C-contiguous array of `scalar_type` as a span of structs."""
    kind, width = Span(from_dtype(struct)), struct.itemsize // np.dtype(scalar_type).itemsize

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the span, whose length is the array's size over the struct's width."""
        fields = array_fields(context, builder, signature.args[0], arguments[0])
        return _make_span(context, builder, kind, fields.data, builder.udiv(fields.nitems, fields.nitems.type(width)))

    @intrinsic(lambda array: CheckedArray(array.reshape(-1).view(struct)))
    def as_structs(_: Any, array: Any) -> Any:
        """Return a span of structs that views an array of numbers."""
        fits = array.layout == "C" and array.dtype == from_dtype(np.dtype(scalar_type))
        return (kind(array), emit) if fits else None

    return as_structs


def stack_allocator(item: Any, size: int) -> Any:
    """Make the compiled function that allocates scratch space on the stack, where nothing else can alias it."""
    kind = Span(from_dtype(np.dtype(item)))

    def emit(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        """Emit the allocation, uninitialised, at the start of the calling function."""
        with builder.goto_entry_block():
            data = builder.alloca(ir.ArrayType(context.get_data_type(kind.item), size))
        return _make_span(context, builder, kind, data, context.get_constant(types.intp, size))

    return intrinsic(lambda: CheckedArray(np.zeros(size, item)))(lambda _: (kind(), emit))


def _index_and_result_types(kind: Span, index: Any) -> tuple[Any, Any]:
    """Return the type that an index is converted to, and the type of what it selects from a span."""
    if isinstance(index, types.SliceType):
        return types.slice2_type, kind
    if isinstance(index, types.BaseTuple):
        return types.UniTuple(types.intp, 2), kind.item
    return types.intp, Span(kind.item) if kind.ndim == 2 else kind.item


@type_callable(operator.getitem)
def _type_getitem(_context: Any) -> Callable[..., Any]:
    """Return the typing rule of `span[index]`."""

    def signature(span: Any, index: Any) -> Any:
        """Return the signature, or None if the container is no span."""
        if not isinstance(span, Span):
            return None
        index_type, result_type = _index_and_result_types(span, index)
        return result_type(span, index_type)

    return signature


@type_callable(operator.setitem)
def _type_setitem(_context: Any) -> Callable[..., Any]:
    """Return the typing rule of `span[index] = value`, which converts the value to the item's type."""
    return lambda span, index, value: (
        types.none(span, *_index_and_result_types(span, index)) if isinstance(span, Span) else None
    )


@type_callable(len)
def _type_len(_context: Any) -> Callable[..., Any]:
    """Return the typing rule of `len(span)`."""
    return lambda span: types.intp if isinstance(span, Span) else None


def _address(context: Any, builder: Any, kind: Span, span: Any, row: Any, column: Any = None) -> Any:
    """Emit the address of a vector's item, of a matrix's row, or of a matrix's item."""
    data = data_pointer(builder, span, context.get_data_type(kind.item))
    offset = builder.mul(row, builder.extract_value(span, _COLUMNS)) if kind.ndim == 2 else row
    return builder.gep(data, [builder.add(offset, column) if column else offset], inbounds=True)


def _indexed_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address that the first two arguments, a span and one index or a pair, select."""
    (kind, index_type), (span, index) = signature.args[:2], arguments[:2]
    is_pair = isinstance(index_type, types.BaseTuple)
    indices = [builder.extract_value(index, axis) for axis in range(2)] if is_pair else [index]
    return _address(context, builder, kind, span, *indices)


@lower_builtin(operator.getitem, Span, types.Any)
def _emit_getitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the load of an item, or the span of a row or slice. A slice ends at the span's end at the latest."""
    (kind, index_type), (span, index), result_type = signature.args, arguments, signature.return_type
    if isinstance(index_type, types.SliceType):
        start, stop = builder.extract_value(index, 0), builder.extract_value(index, 1)
        length = builder.extract_value(span, _LENGTH)
        stop = builder.select(builder.icmp_signed("<", stop, length), stop, length)
        first = _address(context, builder, kind, span, start)
        return _make_span(context, builder, kind, first, builder.sub(stop, start))
    address = _indexed_address(context, builder, signature, arguments)
    if isinstance(result_type, Span):
        return _make_span(context, builder, result_type, address, builder.extract_value(span, _COLUMNS))
    return context.unpack_value(builder, result_type, address)


@lower_builtin(operator.setitem, Span, types.Any, types.Any)
def _emit_setitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the store of an item."""
    address = _indexed_address(context, builder, signature, arguments)
    context.pack_value(builder, signature.args[2], arguments[2], address)
    return context.get_dummy_value()


@lower_builtin(len, Span)
def _emit_len(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    """Emit a vector's length, or a matrix's number of rows."""
    return builder.extract_value(arguments[0], _LENGTH)


make_attribute_wrapper(Span, "length", "size")


@overload_attribute(Span, "itemsize", inline="always", strict=False)
def _itemsize(span: Span) -> Callable[..., int]:
    """Return the implementation of `span.itemsize`, for a span of samples."""
    size = span.item.bitwidth // 8
    return lambda span: size
