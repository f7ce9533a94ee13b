"""The arrays of kernels as Numba sees them: a pointer and sizes, as in cu/common.cuh.

Numba's own arrays carry seven fields and allow negative indices, which makes kernels several times larger to compile.
"""

import functools
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import intrinsic, lower_builtin, lower_getattr, models, register_model

_DATA, _LENGTH, _COLUMNS = range(3)  # the fields; only a table has the last


class Span(types.Type):
    def __init__(self, item: Any, ndim: int = 1) -> None:
        self.item, self.ndim = item, ndim
        super().__init__(f"span{ndim}({item})")


@register_model(Span)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: Span) -> None:
        fields = [("data", types.voidptr), ("length", types.intp), ("columns", types.intp)]
        super().__init__(manager, kind, fields[: kind.ndim + 1])


def _make(context: Any, builder: Any, kind: Span, data: Any, *sizes: Any) -> Any:
    value = ir.Constant(context.get_value_type(kind), ir.Undefined)
    for place, field in enumerate((builder.bitcast(data, context.get_value_type(types.voidptr)), *sizes)):
        value = builder.insert_value(value, field, place)
    return value


@intrinsic
def span(_: Any, array: Any) -> Any:
    """Of a contiguous array."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = context.make_array(array)(context, builder, arguments[0])
        sizes = [builder.extract_value(whole.shape, axis) for axis in range(array.ndim)]
        return _make(context, builder, signature.return_type, whole.data, *sizes)

    return (Span(array.dtype, array.ndim)(array), lower) if array.layout == "C" else None


@functools.cache
def as_records(record: np.dtype, number: Any) -> Any:
    """For compiled code: a function that gives the span of records which a contiguous array of `number` holds."""
    kind, width = Span(from_dtype(record)), record.itemsize // np.dtype(number).itemsize

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = context.make_array(signature.args[0])(context, builder, arguments[0])
        return _make(context, builder, kind, whole.data, builder.udiv(whole.nitems, whole.nitems.type(width)))

    def typed(_: Any, array: Any) -> Any:
        return (kind(array), lower) if array.layout == "C" and array.dtype == from_dtype(np.dtype(number)) else None

    return intrinsic(typed)


def on_stack(item: Any, size: int) -> Any:
    """For compiled code: a function that gives scratch space. The compiler knows that no other array overlaps it."""
    kind = Span(from_dtype(np.dtype(item)))

    def lower(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        data = cgutils.alloca_once(builder, ir.ArrayType(context.get_data_type(kind.item), size), zfill=False)
        return _make(context, builder, kind, data, context.get_constant(types.intp, size))

    return intrinsic(lambda _: (kind(), lower))


def pointer_to(builder: Any, whole: Any, kind: Any) -> Any:
    return builder.bitcast(builder.extract_value(whole, _DATA), kind.as_pointer())


def _index_and_result(kind: Span, index: Any) -> tuple[Any, Any]:
    if isinstance(index, types.SliceType):
        return types.slice2_type, kind
    if isinstance(index, types.BaseTuple):
        return types.UniTuple(types.intp, 2), kind.item
    return types.intp, Span(kind.item) if kind.ndim == 2 else kind.item


@infer_global(operator.getitem)
class _Get(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        if not isinstance(arguments[0], Span):
            return None
        index, result = _index_and_result(*arguments)
        return result(arguments[0], index)


@infer_global(operator.setitem)
class _Set(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        if not isinstance(arguments[0], Span):
            return None
        return types.none(arguments[0], *_index_and_result(*arguments[:2]))


@infer_global(len)
class _Len(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        return types.intp(*arguments) if isinstance(arguments[0], Span) else None


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Span

    def generic_resolve(self, kind: Span, name: str) -> Any:
        return types.intp if name in ("size", "itemsize") and kind.ndim == 1 else None


def _address(context: Any, builder: Any, kind: Span, whole: Any, first: Any, second: Any = None) -> Any:
    data = pointer_to(builder, whole, context.get_data_type(kind.item))
    place = builder.mul(first, builder.extract_value(whole, _COLUMNS)) if kind.ndim == 2 else first
    return builder.gep(data, [builder.add(place, second) if second else place], inbounds=True)


def _item_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (kind, index_kind), (whole, index) = signature.args[:2], arguments[:2]
    is_pair = isinstance(index_kind, types.BaseTuple)
    indices = [builder.extract_value(index, axis) for axis in range(2)] if is_pair else [index]
    return _address(context, builder, kind, whole, *indices)


@lower_builtin(operator.getitem, Span, types.Any)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (kind, index_kind), (whole, index), result = signature.args, arguments, signature.return_type
    if isinstance(index_kind, types.SliceType):
        start, stop, length = (builder.extract_value(*place) for place in ((index, 0), (index, 1), (whole, _LENGTH)))
        stop = builder.select(builder.icmp_signed("<", stop, length), stop, length)
        return _make(context, builder, kind, _address(context, builder, kind, whole, start), builder.sub(stop, start))
    address = _item_address(context, builder, signature, arguments)
    if isinstance(result, Span):
        return _make(context, builder, result, address, builder.extract_value(whole, _COLUMNS))
    return context.unpack_value(builder, result, address)


@lower_builtin(operator.setitem, Span, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    context.pack_value(builder, signature.args[2], arguments[2], _item_address(context, builder, signature, arguments))
    return context.get_dummy_value()


@lower_builtin(len, Span)
def _length(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], _LENGTH)


@lower_getattr(Span, "size")
def _size(_context: Any, builder: Any, _kind: Span, whole: Any) -> Any:
    return builder.extract_value(whole, _LENGTH)


@lower_getattr(Span, "itemsize")
def _item_size(context: Any, _builder: Any, kind: Span, _whole: Any) -> Any:
    return context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.item)))
