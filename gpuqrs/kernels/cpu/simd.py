"""The kernel language's functions of short runs of numbers, for the CPU. LLVM does not find these forms by itself."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpuqrs.kernels.cpu.lowering import CONTRACT, in_every_lane
from gpuqrs.kernels.cpu.spans import pointer_to

BUNCH, HANDFUL = 32, 8
_BYTES = 16
_FLOAT = ir.FloatType()
_FLOATS = ir.VectorType(_FLOAT, BUNCH)
# For each pattern of bits, the places of those that are set
_PLACES = np.argsort(1 - (np.arange(1 << HANDFUL)[:, None] >> np.arange(HANDFUL) & 1), kind="stable").astype(np.int32)


def _reduced(builder: Any, name: str, *arguments: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(arguments[-1].type.element, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.{name}")
    return builder.call(function, arguments, fastmath=flags)


def _bunch(builder: Any, values: Any) -> Any:
    return builder.load(pointer_to(builder, values, _FLOATS), align=4)


@intrinsic
def dot_of_bytes(_: Any, a: Any, b: Any, count: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        *spans, length = arguments
        small, wide = ir.VectorType(ir.IntType(8), _BYTES), ir.VectorType(ir.IntType(32), _BYTES)
        first, second = (builder.load(pointer_to(builder, own, small), align=1) for own in spans)
        lengths = in_every_lane(builder, builder.trunc(length, small.element), _BYTES)
        counted = builder.select(builder.icmp_signed("<", small(list(range(_BYTES))), lengths), first, small(None))
        return _reduced(builder, "add.v16i32", builder.mul(builder.sext(counted, wide), builder.sext(second, wide)))

    return types.int32(a, b, types.intp), lower


@intrinsic
def dot_of_bunches(_: Any, a: Any, b: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        products = builder.fmul(*(_bunch(builder, own) for own in arguments))
        return _reduced(builder, f"fadd.v{BUNCH}f32", _FLOAT(0), products, flags=("reassoc",))

    return types.float32(a, b), lower


@intrinsic
def top_of_bunch(_: Any, values: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _reduced(builder, f"fmax.v{BUNCH}f32", _bunch(builder, arguments[0]), flags=("nnan",))

    return types.float32(values), lower


@intrinsic
def add_to_bunch(_: Any, out: Any, values: Any, factor: Any) -> Any:
    def lower(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        target, source, scale = arguments
        scaled = builder.fmul(_bunch(builder, source), in_every_lane(builder, scale, BUNCH), flags=CONTRACT)
        total = builder.fadd(_bunch(builder, target), scaled, flags=CONTRACT)
        builder.store(total, pointer_to(builder, target, _FLOATS), align=4)
        return context.get_dummy_value()

    return types.none(out, values, types.float32), lower


@intrinsic
def list_of_handful(_: Any, values: Any, least: Any, first: Any, out: Any) -> Any:
    """`first` + k for each of a `HANDFUL` of values above `least`, then some rubbish. Gives their number."""

    def lower(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        source, limit, start, target = arguments
        floats, ints = ir.VectorType(_FLOAT, HANDFUL), ir.VectorType(ir.IntType(32), HANDFUL)
        loaded = builder.load(pointer_to(builder, source, floats), align=4)
        is_above = builder.fcmp_ordered(">", loaded, in_every_lane(builder, limit, HANDFUL))
        bits = builder.zext(builder.bitcast(is_above, ir.IntType(HANDFUL)), ir.IntType(64))
        table = context.insert_unique_const(builder.module, "places", cgutils.make_bytearray(_PLACES.tobytes()))
        places = builder.load(builder.gep(builder.bitcast(table, ints.as_pointer()), [bits]), align=1)
        numbers = builder.add(places, in_every_lane(builder, start, HANDFUL))
        builder.store(numbers, pointer_to(builder, target, ints), align=4)
        return builder.ctpop(bits)

    return types.int64(values, types.float32, types.int32, out), lower
