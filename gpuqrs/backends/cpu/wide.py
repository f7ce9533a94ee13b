"""Sixteen-lane float32 vectors, for the loops that touch every sample.

Those are bound by their number of instructions, which this halves where the processor has AVX-512. Elsewhere LLVM
splits each vector. The operators, comparisons, `store`, `magnitude` and `maximum` are those of `simd`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpuqrs.backends.base import MISSING_INT16
from gpuqrs.backends.cpu.simd import VectorType, address, is_trace, sources_of
from gpuqrs.kernels.cpu.lowering import in_every_lane

LANES = 16
_vector = VectorType(LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
load, broadcast, splat = sources_of(_vector)


def is_native(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2]


def _lanes(numbers: range) -> Any:
    return ir.VectorType(ir.IntType(32), len(numbers))(list(numbers))


@intrinsic(prefer_literal=True)
def every(_: Any, step: Any, array: Any, index: Any, phase: Any) -> Any:
    """Every `step`-th of the next `step` vectors' elements, from the `phase`-th on. Both must be constants."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = step.literal_value * LANES
        data = context.make_array(array)(context, builder, args[1]).data
        start = builder.bitcast(builder.gep(data, [args[2]]), ir.VectorType(ir.FloatType(), count).as_pointer())
        run = builder.load(start, align=4)
        return builder.shuffle_vector(run, run, _lanes(range(phase.literal_value, count, step.literal_value)))

    is_constant = isinstance(step, types.IntegerLiteral) and isinstance(phase, types.IntegerLiteral)
    return (_vector(step, array, types.intp, phase), emit) if is_constant and is_trace(array) else None


@intrinsic
def levels(_: Any, samples: Any, index: Any, offset: Any) -> Any:
    """Stored samples as float32. Floats lose `offset` first, and a missing integer becomes NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_data_type(samples.dtype), LANES)
        stored = builder.load(address(context, builder, signature, args, kind), align=2)
        if samples.dtype == types.int16:
            is_missing = builder.icmp_signed("==", stored, kind([MISSING_INT16] * LANES))
            return builder.select(is_missing, _FLOATS([float("nan")] * LANES), builder.sitofp(stored, _FLOATS))
        if samples.dtype == types.float32:
            return builder.fsub(stored, in_every_lane(builder, builder.fptrunc(args[2], ir.FloatType()), LANES))
        return builder.fptrunc(builder.fsub(stored, in_every_lane(builder, args[2], LANES)), _FLOATS)

    return _vector(samples, types.intp, types.float64), emit


@intrinsic
def one_earlier(_: Any, before: Any, now: Any) -> Any:
    """The last lane of `before`, and then all but the last of `now`."""
    lanes = _lanes(range(LANES - 1, 2 * LANES - 1))
    return _vector(_vector, _vector), lambda _c, builder, _s, args: builder.shuffle_vector(*args, lanes)


@intrinsic
def joined(_: Any, first: Any, second: Any) -> Any:
    """Two of `simd`'s vectors as one."""
    lanes = _lanes(range(LANES))
    return _vector(first, second), lambda _c, builder, _s, args: builder.shuffle_vector(*args, lanes)


@intrinsic
def finite_or_zero(_: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        (values,) = args
        is_finite = builder.fcmp_ordered("==", builder.fsub(values, values), _FLOATS(None))
        return builder.select(is_finite, values, _FLOATS(None))

    return _vector(_vector), emit
