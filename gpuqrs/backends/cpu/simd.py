"""Eight-lane float32 vectors for Numba kernels.

LLVM's auto-vectoriser will not keep several accumulators in registers across a loop over taps. These
intrinsics let a kernel do so, and LLVM maps them to whatever the processor has. `load` and `store` index
C-contiguous float32 arrays by flat position and check no bounds.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gpuqrs.backends.base import LANES
from gpuqrs.kernels.cpu.lowering import CONTRACT, in_every_lane

Vector = Any
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)


class VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"float32x{lanes}")


_vector = VectorType(LANES)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.lanes))


def address(context: Any, builder: Any, signature: Any, args: Any, of: Any) -> Any:
    """For an intrinsic whose first arguments are an array and an index."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), of.as_pointer())


def is_trace(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def sources_of(vector: VectorType) -> tuple[Any, Any, Any]:
    """`load`, `broadcast` and `splat` for vectors of one width."""
    floats = ir.VectorType(ir.FloatType(), vector.lanes)

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(address(context, builder, signature, args, floats), align=4)

        return (vector(array, types.intp), emit) if is_trace(array) else None

    @intrinsic
    def broadcast(_: Any, array: Any, index: Any) -> Any:
        """One element of an array in every lane."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            element = builder.load(address(context, builder, signature, args, ir.FloatType()))
            return in_every_lane(builder, element, vector.lanes)

        return (vector(array, types.intp), emit) if is_trace(array) else None

    return load, broadcast, _unary(vector, types.float32, functools.partial(in_every_lane, lanes=vector.lanes))


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], address(context, builder, signature, args, args[2].type), align=4)

    return (types.void(array, types.intp, value), emit) if is_trace(array) else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an element into the cache. It need not exist."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place, number = address(context, builder, signature, args, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [place.type, number, number, number])
        to_read, to_keep, of_data = number(0), number(2), number(1)
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(fetch, [place, to_read, to_keep, of_data])

    return types.void(array, types.intp), emit


def _unary(result: Any, argument: Any, build: Callable[..., Any]) -> Any:
    """A type that is None is that of the argument as it is given."""
    return intrinsic(lambda _, a: ((result or a)(argument or a), lambda _c, builder, _s, args: build(builder, *args)))


def _binary(result: Any, build: Callable[..., Any]) -> Any:
    """Of two vectors of any one width, which is the result's type unless that is given."""
    return intrinsic(lambda _, a, b: ((result or a)(a, a), lambda _c, builder, _s, args: build(builder, *args)))


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _magnitude(builder: Any, a: Any) -> Any:
    kind = ir.FunctionType(a.type, [a.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{a.type.count}f32"), [a])


def _fold(builder: Any, a: Any, combine: Callable[..., Any]) -> Any:
    for half in (4, 2, 1):
        a = combine(a, builder.shuffle_vector(a, a, _INTS([lane ^ half for lane in range(LANES)])))
    return builder.extract_element(a, ir.IntType(32)(0))


def _fold_eight(builder: Any, combine: Callable[..., Any], vectors: list[Any]) -> Any:
    def merge(a: Any, b: Any, first: list[int], second: list[int]) -> Any:
        return combine(*(builder.shuffle_vector(a, b, _INTS(lanes)) for lanes in (first, second)))

    def neighbours(a: Any, b: Any) -> Any:
        return merge(a, b, [0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15])

    pairs = [neighbours(a, b) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    low, high = neighbours(*pairs[:2]), neighbours(*pairs[2:])
    return merge(low, high, [0, 1, 2, 3, 12, 13, 14, 15], [4, 5, 6, 7, 8, 9, 10, 11])


def _of_eight(combine: Callable[..., Any]) -> Any:
    """Folds each of eight vectors into one lane of the result."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fold_eight(builder, functools.partial(combine, builder), cgutils.unpack_tuple(builder, args[0]))

    return intrinsic(lambda _, vectors: (_vector(types.UniTuple(_vector, LANES)), emit))


def _compare(relation: str, builder: Any, a: Any, b: Any) -> Any:
    holds = builder.fcmp_ordered(relation, a, b)
    return builder.zext(builder.bitcast(holds, ir.IntType(a.type.count)), ir.IntType(64))


def _logarithm(builder: Any, a: Any) -> Any:
    # Split off the exponent to leave m in [√½, √2), then sum the series of 2 atanh((m - 1) / (m + 1)).
    def floats(value: float) -> Any:
        return _FLOATS([value] * LANES)

    bits, shift = builder.bitcast(a, _INTS), _INTS([23] * LANES)
    exponent = builder.ashr(builder.sub(bits, _INTS([0x3F3504F3] * LANES)), shift)
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), _FLOATS)
    s = builder.fdiv(builder.fsub(m, floats(1.0)), builder.fadd(m, floats(1.0)))
    square, series = builder.fmul(s, s), floats(2 / 7)
    for term in (2 / 5, 2 / 3, 2.0):
        series = builder.fadd(builder.fmul(series, square), floats(term))
    whole = builder.fmul(builder.sitofp(exponent, _FLOATS), floats(0.6931471805599453))
    return builder.fadd(whole, builder.fmul(s, series))


load, broadcast, splat = sources_of(_vector)
magnitude = _unary(None, None, _magnitude)
logarithm = _unary(_vector, _vector, _logarithm)  # of positive, normal numbers
total = _unary(types.float32, _vector, lambda builder, a: _fold(builder, a, builder.fadd))
largest = _unary(types.float32, _vector, lambda b, a: _fold(b, a, lambda x, y: _maximum(b, x, y)))
totals = _of_eight(lambda builder, a, b: builder.fadd(a, b))
maxima = _of_eight(_maximum)
count_bits = _unary(types.int64, types.int64, lambda builder, a: builder.ctpop(a))
maximum = _binary(None, _maximum)
# Bit k of these is set where it holds for lane k.
greater = _binary(types.int64, functools.partial(_compare, ">"))
equal = _binary(types.int64, functools.partial(_compare, "=="))


def _overload(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: a if a == b and isinstance(a, VectorType) else None)
    lower_builtin(operation, VectorType, VectorType)(
        lambda _c, builder, _s, args: getattr(builder, instruction)(*args, flags=CONTRACT)
    )


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")
