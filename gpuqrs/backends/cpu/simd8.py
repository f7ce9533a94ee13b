"""Provide eight-lane float32 vectors for Numba functions, and the operations that vectors of any width share.

LLVM's auto-vectoriser will not keep several accumulators in registers across a loop over filter taps. These intrinsics
let a function do so, and LLVM maps them to whatever the processor has. `load` and `store` index C-contiguous float32
arrays by flat position. They check bounds only in the debug mode, where a vector is a NumPy array.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from gpuqrs.backends.base import LANES
from gpuqrs.kernels.cpu import llvm
from gpuqrs.kernels.cpu.llvm import CONTRACT, FLOAT32, INT32, INT64, intrinsic
from gpuqrs.kernels.cpu.spans import array_fields

Vector = Any
_FLOATS = ir.VectorType(FLOAT32, LANES)
_INTS = ir.VectorType(INT32, LANES)


class VectorType(types.Type):
    """Represent, as a Numba type, a SIMD vector of `lanes` float32 values."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"float32x{lanes}")


_vector = VectorType(LANES)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    """Lay a vector out as LLVM's vector type."""

    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(FLOAT32, kind.lanes))


def element_address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    """Emit a pointer to `pointee` at the flat index `args[1]` of the array `args[0]`."""
    data = array_fields(context, builder, signature.args[0], args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), pointee.as_pointer())


def is_float32_array(array: Any) -> bool:
    """Return whether a Numba type is that of a C-contiguous float32 array."""
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def checked_window(array: np.ndarray, index: int, count: int) -> np.ndarray:
    """Return a view of `count` items from a flat index on, for the debug mode, or raise IndexError."""
    if not 0 <= index <= array.size - count:
        raise IndexError(f"a vector of {count} items at {index} does not fit an array of {array.size}")
    return array.reshape(-1)[index : index + count]


def _unary(result: Any, argument: Any, python: Callable[..., Any], build: Callable[..., Any]) -> Any:
    """Make an intrinsic of one argument from `build(builder, value)`. A type of None is that of the argument."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit the operation."""
        return build(builder, *args)

    return intrinsic(python)(lambda _, value: ((result or value)(argument or value), emit))


def _binary(result: Any, python: Callable[..., Any], build: Callable[..., Any]) -> Any:
    """Make an intrinsic of two vectors of one width. If `result` is None, the result is such a vector too."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit the operation."""
        return build(builder, *args)

    return intrinsic(python)(lambda _, left, right: ((result or left)(left, left), emit))


def vector_constructors(vector: VectorType) -> tuple[Any, Any, Any]:
    """Make the intrinsics `load`, `broadcast` and `splat` for vectors of one width."""
    lanes, floats = vector.lanes, ir.VectorType(FLOAT32, vector.lanes)

    @intrinsic(lambda array, index: checked_window(array, index, lanes).copy())
    def load(_: Any, array: Any, index: Any) -> Any:
        """Return the vector that starts at a flat index of an array."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            """Emit an unaligned load."""
            return builder.load(element_address(context, builder, signature, args, floats), align=4)

        return (vector(array, types.intp), emit) if is_float32_array(array) else None

    @intrinsic(lambda array, index: checked_window(array, index, 1).repeat(lanes))
    def broadcast(_: Any, array: Any, index: Any) -> Any:
        """Return a vector with one element of an array in every lane."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            """Emit the load of one element, and its copies."""
            element = builder.load(element_address(context, builder, signature, args, FLOAT32))
            return llvm.splat(builder, element, lanes)

        return (vector(array, types.intp), emit) if is_float32_array(array) else None

    in_python = functools.partial(np.full, lanes, dtype=np.float32)
    return load, broadcast, _unary(vector, types.float32, in_python, functools.partial(llvm.splat, lanes=lanes))


@intrinsic(lambda array, index, vector: np.copyto(checked_window(array, index, vector.size), vector))
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector into an array, from a flat index on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit an unaligned store."""
        builder.store(args[2], element_address(context, builder, signature, args, args[2].type), align=4)

    return (types.void(array, types.intp, vector), emit) if is_float32_array(array) else None


@intrinsic(lambda array, index: None)
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an array's element into the processor's cache. The element need not exist."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit LLVM's prefetch."""
        address = element_address(context, builder, signature, args, ir.IntType(8))
        for_reading, locality, is_data = INT32(0), INT32(2), INT32(1)
        llvm.call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, for_reading, locality, is_data])

    return types.void(array, types.intp), emit


def _emit_maximum(builder: Any, left: Any, right: Any) -> Any:
    """Emit the lane-wise maximum of two vectors, which is `right` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _emit_sum(builder: Any, left: Any, right: Any) -> Any:
    """Emit the lane-wise sum of two vectors."""
    return builder.fadd(left, right)


def _emit_magnitude(builder: Any, vector: Any) -> Any:
    """Emit the absolute value of each lane."""
    return llvm.call(builder, f"llvm.fabs.v{vector.type.count}f32", vector.type, [vector])


def _emit_reduction(combine: Callable[..., Any], builder: Any, vector: Any) -> Any:
    """Emit the reduction of a vector's eight lanes to one number, by halves."""
    for half in (4, 2, 1):
        swapped = builder.shuffle_vector(vector, vector, _INTS([lane ^ half for lane in range(LANES)]))
        vector = combine(builder, vector, swapped)
    return builder.extract_element(vector, INT32(0))


def _emit_eight_reductions(combine: Callable[..., Any], builder: Any, octuple: Any) -> Any:
    """Emit a vector whose lane k is the reduction of the k-th of a tuple of eight vectors."""

    def merge(left: Any, right: Any, first: list[int], second: list[int]) -> Any:
        """Emit the combination of two selections from the sixteen lanes of two vectors."""
        return combine(builder, *(builder.shuffle_vector(left, right, _INTS(lanes)) for lanes in (first, second)))

    def merge_neighbours(left: Any, right: Any) -> Any:
        """Emit the combination of each pair of neighbouring lanes of two vectors."""
        return merge(left, right, [0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15])

    vectors = [builder.extract_value(octuple, k) for k in range(LANES)]
    pairs = list(map(merge_neighbours, vectors[::2], vectors[1::2]))
    low, high = merge_neighbours(*pairs[:2]), merge_neighbours(*pairs[2:])
    return merge(low, high, [0, 1, 2, 3, 12, 13, 14, 15], [4, 5, 6, 7, 8, 9, 10, 11])


def _emit_mask(relation: str, builder: Any, left: Any, right: Any) -> Any:
    """Emit an integer whose bit k is set if the relation holds between the vectors' lanes k."""
    holds = builder.fcmp_ordered(relation, left, right)
    return builder.zext(builder.bitcast(holds, ir.IntType(left.type.count)), INT64)


def _mask_in_python(relation: Callable[..., Any], left: np.ndarray, right: np.ndarray) -> int:
    """Return an integer whose bit k is set if the relation holds between the arrays' items k."""
    return int(relation(left, right) @ (1 << np.arange(left.size)))


def _emit_logarithm(builder: Any, vector: Any) -> Any:
    """Emit the natural logarithm of each lane, which must be a positive, normal number.

    It splits off the exponent to leave a mantissa m in [√½, √2), then sums the series of 2 atanh((m - 1) / (m + 1)).
    """

    def constant(value: float) -> Any:
        """Return a constant vector."""
        return _FLOATS([value] * LANES)

    bits, shift = builder.bitcast(vector, _INTS), _INTS([23] * LANES)
    exponent = builder.ashr(builder.sub(bits, _INTS([0x3F3504F3] * LANES)), shift)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), _FLOATS)
    ratio = builder.fdiv(builder.fsub(mantissa, constant(1.0)), builder.fadd(mantissa, constant(1.0)))
    square, series = builder.fmul(ratio, ratio), constant(2 / 7)
    for term in (2 / 5, 2 / 3, 2.0):
        series = builder.fadd(builder.fmul(series, square), constant(term))
    of_exponent = builder.fmul(builder.sitofp(exponent, _FLOATS), constant(0.6931471805599453))
    return builder.fadd(of_exponent, builder.fmul(ratio, series))


_partial, _octuple = functools.partial, types.UniTuple(_vector, LANES)
load, broadcast, splat = vector_constructors(_vector)
# Lane by lane
magnitude = _unary(None, None, np.abs, _emit_magnitude)
logarithm = _unary(_vector, _vector, np.log, _emit_logarithm)
maximum = _binary(None, lambda left, right: np.where(left > right, left, right), _emit_maximum)
# From a vector to a number, and from eight vectors to a vector with a lane for each
reduce_sum = _unary(types.float32, _vector, np.sum, _partial(_emit_reduction, _emit_sum))
reduce_max = _unary(types.float32, _vector, np.max, _partial(_emit_reduction, _emit_maximum))
reduce_sums = _unary(_vector, _octuple, _partial(np.sum, axis=1), _partial(_emit_eight_reductions, _emit_sum))
reduce_maxima = _unary(_vector, _octuple, _partial(np.max, axis=1), _partial(_emit_eight_reductions, _emit_maximum))
# Comparisons give a mask: an integer with a bit for each lane.
greater = _binary(types.int64, _partial(_mask_in_python, operator.gt), _partial(_emit_mask, ">"))
equal = _binary(types.int64, _partial(_mask_in_python, operator.eq), _partial(_emit_mask, "=="))
count_bits = _unary(types.int64, types.int64, int.bit_count, lambda builder, mask: builder.ctpop(mask))
trailing_zeros = _unary(
    types.int64,
    types.int64,
    lambda mask: int(mask & -mask).bit_length() - 1,
    lambda builder, mask: builder.cttz(mask, ir.IntType(1)(0)),
)


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator work lane by lane on two vectors of one width, with an LLVM instruction."""

    def result_type(left: Any, right: Any) -> Any:
        """Return the operands' type if both are vectors of it."""
        return left if left == right and isinstance(left, VectorType) else None

    type_callable(operation)(lambda _context: result_type)
    lower_builtin(operation, VectorType, VectorType)(
        lambda _context, builder, _signature, args: getattr(builder, instruction)(*args, flags=CONTRACT)
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
