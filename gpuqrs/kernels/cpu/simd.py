"""Implement the kernel library's short vector operations for the CPU, in forms that LLVM does not find by itself.

Each operation is a Numba intrinsic. Its docstring describes a call from compiled code, but its parameters are Numba's
typing context and the arguments' types, and it returns a signature and the function that emits the code. A *span* is a
kernel's array; see `spans`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from gpuqrs.kernels.cpu import llvm
from gpuqrs.kernels.cpu.llvm import CONTRACT, FLOAT32, INT32, INT64, intrinsic
from gpuqrs.kernels.cpu.spans import data_pointer

SIMD_WIDTH = 32  # float32 values that `dot`, `maximum` and `add_scaled` take
COMPRESS_WIDTH = 8  # values that `compress_indices` takes
_INT8_WIDTH = 16
_FLOATS = ir.VectorType(FLOAT32, SIMD_WIDTH)
# Row m lists the positions of the bits that are set in the mask m, and then the others.
_MASK_BITS = np.arange(1 << COMPRESS_WIDTH)[:, None] >> np.arange(COMPRESS_WIDTH) & 1
_SET_BITS = np.argsort(1 - _MASK_BITS, kind="stable").astype(np.int32)


def _reduce(builder: Any, operation: str, *arguments: Any, fastmath: tuple[str, ...] = ()) -> Any:
    """Emit the reduction of a vector, which is the last argument, to one number."""
    return llvm.call(builder, f"llvm.vector.reduce.{operation}", arguments[-1].type.element, arguments, fastmath)


def _load_floats(builder: Any, span: Any) -> Any:
    """Emit a load of the first `SIMD_WIDTH` values of a span."""
    return builder.load(data_pointer(builder, span, _FLOATS), align=4)


def _head(values: Any, count: int = SIMD_WIDTH) -> np.ndarray:
    """Return a view of an array's first `count` values in the debug mode, or raise IndexError if it is shorter."""
    if values.size < count:
        raise IndexError(f"a vector operation needs {count} items, but the array has {values.size}")
    return np.asarray(values)[:count]


@intrinsic(lambda left, right, count: _head(left, _INT8_WIDTH)[:count] @ _head(right, _INT8_WIDTH)[:count].astype(int))
def dot_int8(_: Any, left: Any, right: Any, count: Any) -> Any:
    """Return the dot product of the first `count` bytes of two spans, loading 16 of each."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit the masked product in 32-bit lanes, and its sum."""
        *spans, length = arguments
        narrow, wide = ir.VectorType(ir.IntType(8), _INT8_WIDTH), ir.VectorType(INT32, _INT8_WIDTH)
        first, second = (builder.load(data_pointer(builder, span, narrow), align=1) for span in spans)
        lengths = llvm.splat(builder, builder.trunc(length, narrow.element), _INT8_WIDTH)
        is_counted = builder.icmp_signed("<", narrow(list(range(_INT8_WIDTH))), lengths)
        masked = builder.select(is_counted, first, narrow(None))
        return _reduce(builder, "add.v16i32", builder.mul(builder.sext(masked, wide), builder.sext(second, wide)))

    return types.int32(left, right, types.intp), emit


@intrinsic(lambda left, right: _head(left) @ _head(right))
def dot(_: Any, left: Any, right: Any) -> Any:
    """Return the dot product of the first `SIMD_WIDTH` values of two spans."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit the products, and their sum in any order."""
        products = builder.fmul(*(_load_floats(builder, span) for span in arguments))
        return _reduce(builder, f"fadd.v{SIMD_WIDTH}f32", FLOAT32(0), products, fastmath=("reassoc",))

    return types.float32(left, right), emit


@intrinsic(lambda values: _head(values).max())
def maximum(_: Any, values: Any) -> Any:
    """Return the largest of the first `SIMD_WIDTH` values of a span."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit a reduction that assumes that there is no NaN."""
        return _reduce(builder, f"fmax.v{SIMD_WIDTH}f32", _load_floats(builder, arguments[0]), fastmath=("nnan",))

    return types.float32(values), emit


@intrinsic(lambda out, values, factor: np.add(_head(out), factor * _head(values), out=_head(out)))
def add_scaled(_: Any, out: Any, values: Any, factor: Any) -> Any:
    """Add `factor` times the first `SIMD_WIDTH` values of a span to the start of `out`."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit a fused multiply-add, and the store."""
        target, source, scale = arguments
        scaled = builder.fmul(_load_floats(builder, source), llvm.splat(builder, scale, SIMD_WIDTH), flags=CONTRACT)
        total = builder.fadd(_load_floats(builder, target), scaled, flags=CONTRACT)
        builder.store(total, data_pointer(builder, target, _FLOATS), align=4)
        return context.get_dummy_value()

    return types.none(out, values, types.float32), emit


def _compress_in_python(values: Any, threshold: float, first: int, out: Any) -> int:
    """Do what `compress_indices` does, in plain Python for the debug mode."""
    indices = first + np.flatnonzero(_head(values, COMPRESS_WIDTH) > threshold)
    _head(out, COMPRESS_WIDTH)[: indices.size] = indices
    return indices.size


@intrinsic(_compress_in_python)
def compress_indices(_: Any, values: Any, threshold: Any, first: Any, out: Any) -> Any:
    """Write `first` + k for each values[k] above `threshold`, among `COMPRESS_WIDTH` values, and return their count.

    It always writes `COMPRESS_WIDTH` items of `out`; those beyond the count are undefined.
    """

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit a comparison, and a look-up of its bit mask in a table of indices."""
        source, limit, start, target = arguments
        floats, ints = ir.VectorType(FLOAT32, COMPRESS_WIDTH), ir.VectorType(INT32, COMPRESS_WIDTH)
        loaded = builder.load(data_pointer(builder, source, floats), align=4)
        is_above = builder.fcmp_ordered(">", loaded, llvm.splat(builder, limit, COMPRESS_WIDTH))
        mask = builder.zext(builder.bitcast(is_above, ir.IntType(COMPRESS_WIDTH)), INT64)
        rows = ir.ArrayType(ints, len(_SET_BITS))([ints(row) for row in _SET_BITS.tolist()])
        table = ir.GlobalVariable(builder.module, rows.type, builder.module.get_unique_name("set_bits"))
        table.initializer, table.linkage, table.global_constant = rows, "internal", True
        positions = builder.load(builder.gep(table, [INT64(0), mask]))
        indices = builder.add(positions, llvm.splat(builder, start, COMPRESS_WIDTH))
        builder.store(indices, data_pointer(builder, target, ints), align=4)
        return builder.ctpop(mask)

    return types.int64(values, types.float32, types.int32, out), emit
