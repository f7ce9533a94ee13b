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
_WIDE = 3  # vectors, which then share each input that is loaded
_MOST_ROWS = 12  # of a tile, each with its address in a register
_BAND = 48  # rows that stay in cache for all the columns
_CONTRACT = ("contract",)


def _in_every_lane(builder: Any, value: Any) -> Any:
    one = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), _COLUMNS)([0] * _COLUMNS))


def _tile_of(vectors: int) -> Any:
    """So many vectors of columns, for as many rows as the processor has registers for. Gives the number of rows."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, chosen, weights, bias, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, values, strict=True)
            if isinstance(kind, types.Array)
        )
        least, (row, column) = _in_every_lane(builder, values[4]), values[6:]
        (depth, width), index = cgutils.unpack_tuple(builder, weights.shape), row.type
        registers = 24 if "+avx512f" in context.codegen().magic_tuple()[2] else 6
        count, last = min(registers // vectors, _MOST_ROWS), builder.sub(chosen.nitems, index(1))

        def vectors_of(array: Any, own_row: Any) -> list[Any]:
            first = builder.gep(array.data, [builder.add(builder.mul(own_row, width), column)])
            return [builder.gep(builder.bitcast(first, _VECTOR.as_pointer()), [index(v)]) for v in range(vectors)]

        def loaded(places: list[Any]) -> list[Any]:
            return [builder.load(place, align=4) for place in places]

        wanted = [builder.add(row, index(r)) for r in range(count)]
        held = [builder.select(builder.icmp_signed("<", r, last), r, last) for r in wanted]  # the last is done again
        starts = [builder.gep(x.data, [builder.mul(builder.load(builder.gep(chosen.data, [r])), depth)]) for r in held]
        offsets = loaded(vectors_of(bias, index(0)))
        sums = [[cgutils.alloca_once_value(builder, offset) for offset in offsets] for _ in held]
        with cgutils.for_range(builder, depth) as loop:
            factors = loaded(vectors_of(weights, loop.index))
            for start, totals in zip(starts, sums, strict=True):
                value = _in_every_lane(builder, builder.load(builder.gep(start, [loop.index])))
                for factor, total in zip(factors, totals, strict=True):
                    product = builder.fmul(value, factor, flags=_CONTRACT)
                    builder.store(builder.fadd(builder.load(total), product, flags=_CONTRACT), total)
        for r, totals in zip(held, sums, strict=True):
            for place, total in zip(vectors_of(out, r), map(builder.load, totals), strict=True):
                builder.store(builder.select(builder.fcmp_ordered(">", total, least), total, least), place, align=4)
        return index(count)

    @intrinsic
    def tile(_: Any, x: Any, chosen: Any, weights: Any, bias: Any, least: Any, out: Any, row: Any, column: Any) -> Any:
        return types.intp(x, chosen, weights, bias, types.float32, out, types.intp, types.intp), emit

    return tile


_narrow_tile, _wide_tile = _tile_of(1), _tile_of(_WIDE)


@jit.entry
def dense(
    x: np.ndarray, chosen: np.ndarray, weights: np.ndarray, bias: np.ndarray, least: float, out: np.ndarray
) -> None:
    """max(x[chosen] @ weights + bias, least)."""
    for first in range(0, chosen.size, _BAND):
        column, stop = 0, min(first + _BAND, chosen.size)
        while column < bias.size:
            row, is_wide = first, column + _WIDE * _COLUMNS <= bias.size
            while row < stop:
                if is_wide:
                    row += _wide_tile(x, chosen, weights, bias, least, out, row, column)
                else:
                    row += _narrow_tile(x, chosen, weights, bias, least, out, row, column)
            column += _WIDE * _COLUMNS if is_wide else _COLUMNS
