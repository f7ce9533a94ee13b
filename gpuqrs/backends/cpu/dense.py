"""A network's layer on the CPU. Unlike BLAS, it rounds a row the same way in a batch of any size."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpuqrs.backends import jit

_COLUMNS = 16
_VECTOR = ir.VectorType(ir.FloatType(), _COLUMNS)
_CONTRACT = ("contract",)


def _in_every_lane(builder: Any, value: Any) -> Any:
    one = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), _COLUMNS)([0] * _COLUMNS))


@intrinsic
def _tile(_: Any, x: Any, weights: Any, bias: Any, least: Any, out: Any, first_row: Any, first_column: Any) -> Any:
    """Sixteen columns of as many rows as the processor has registers for. Gives the number of rows."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = [context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 1, 2, 4)]
        inputs, matrix, offsets, outputs = (array.data for array in arrays)
        (rows, depth), width = cgutils.unpack_tuple(builder, arrays[0].shape), builder.extract_value(arrays[1].shape, 1)
        floor, (row, column) = _in_every_lane(builder, values[3]), values[5:]
        count, last = 12 if "+avx512f" in context.codegen().magic_tuple()[2] else 6, builder.sub(rows, rows.type(1))

        def columns_of(data: Any, own_row: Any) -> Any:
            place = builder.add(builder.mul(own_row, width), column)
            return builder.bitcast(builder.gep(data, [place]), _VECTOR.as_pointer())

        wanted = [builder.add(row, row.type(r)) for r in range(count)]
        held = [builder.select(builder.icmp_signed("<", r, last), r, last) for r in wanted]  # the last is done again
        starts = [builder.gep(inputs, [builder.mul(r, depth)]) for r in held]
        sums = [
            cgutils.alloca_once_value(builder, builder.load(columns_of(offsets, row.type(0)), align=4)) for _ in held
        ]
        with cgutils.for_range(builder, depth) as loop:
            weight = builder.load(columns_of(matrix, loop.index), align=4)
            for start, total in zip(starts, sums, strict=True):
                product = builder.fmul(
                    _in_every_lane(builder, builder.load(builder.gep(start, [loop.index]))), weight, flags=_CONTRACT
                )
                builder.store(builder.fadd(builder.load(total), product, flags=_CONTRACT), total)
        for r, total in zip(held, map(builder.load, sums), strict=True):
            builder.store(
                builder.select(builder.fcmp_ordered(">", total, floor), total, floor), columns_of(outputs, r), align=4
            )
        return row.type(count)

    return types.intp(x, weights, bias, types.float32, out, types.intp, types.intp), emit


@jit.entry
def dense(x: np.ndarray, weights: np.ndarray, bias: np.ndarray, least: float, out: np.ndarray) -> None:
    """max(x @ weights + bias, least)."""
    row = done = 0
    while row < x.shape[0]:
        for column in range(0, bias.size, _COLUMNS):
            done = _tile(x, weights, bias, least, out, row, column)
        row += done
