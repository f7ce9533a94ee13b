"""A network on the CPU. Unlike BLAS, it rounds a row the same way in a batch of any size."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpuqrs.backends.base import NEURONS
from gpuqrs.backends.cpu import wide
from gpuqrs.kernels.cpu import jit
from gpuqrs.kernels.cpu.lowering import CONTRACT, in_every_lane

_VECTOR = ir.VectorType(ir.FloatType(), NEURONS)
_SHAPE = types.UniTuple(types.intp, 4)  # the inputs and outputs of a layer, and the span of inputs that a tile needs
_WIDE = 3  # vectors, which then share each input that is loaded
_MOST_ROWS = 12  # of a tile, each with its address in a register
BAND = 48  # rows that go through all the layers together, and so stay in cache


def _tile_of(vectors: int) -> Any:
    """So many vectors of columns, for as many rows as the processor has registers for. Gives the number of rows."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, chosen, weights, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:4], values, strict=False)
        )
        shape, floor, row, column = values[4:]
        (depth, width, low, high), index = cgutils.unpack_tuple(builder, shape), row.type
        least = in_every_lane(builder, floor, NEURONS)
        registers = 24 if wide.is_native(context) else 6
        count, last = min(registers // vectors, _MOST_ROWS), builder.sub(chosen.nitems, index(1))

        def vectors_of(array: Any, own_row: Any) -> list[Any]:
            first = builder.gep(array.data, [builder.add(builder.mul(own_row, width), column)])
            return [builder.gep(builder.bitcast(first, _VECTOR.as_pointer()), [index(v)]) for v in range(vectors)]

        def loaded(places: list[Any]) -> list[Any]:
            return [builder.load(place, align=4) for place in places]

        wanted = [builder.add(row, index(r)) for r in range(count)]
        held = [builder.select(builder.icmp_signed("<", r, last), r, last) for r in wanted]  # the last is done again
        starts = [builder.gep(x.data, [builder.mul(builder.load(builder.gep(chosen.data, [r])), depth)]) for r in held]
        offsets = loaded(vectors_of(weights, depth))
        sums = [[cgutils.alloca_once_value(builder, offset) for offset in offsets] for _ in held]
        with cgutils.for_range(builder, high, start=low) as loop:
            factors = loaded(vectors_of(weights, loop.index))
            for start, totals in zip(starts, sums, strict=True):
                value = in_every_lane(builder, builder.load(builder.gep(start, [loop.index])), NEURONS)
                for factor, total in zip(factors, totals, strict=True):
                    product = builder.fmul(value, factor, flags=CONTRACT)
                    builder.store(builder.fadd(builder.load(total), product, flags=CONTRACT), total)
        for r, totals in zip(held, sums, strict=True):
            for place, total in zip(vectors_of(out, r), map(builder.load, totals), strict=True):
                builder.store(builder.select(builder.fcmp_ordered(">", total, least), total, least), place, align=4)
        return index(count)

    @intrinsic
    def tile(_: Any, x: Any, chosen: Any, weights: Any, out: Any, shape: Any, least: Any, row: Any, column: Any) -> Any:
        return types.intp(x, chosen, weights, out, _SHAPE, types.float32, types.intp, types.intp), emit

    return tile


_narrow_tile, _wide_tile = _tile_of(1), _tile_of(_WIDE)


@jit.inner
def _layer(
    x: np.ndarray,
    chosen: np.ndarray,
    weights: np.ndarray,
    spans: np.ndarray,
    out: np.ndarray,
    depth: int,
    width: int,
    least: float,
) -> None:
    """max(x[chosen] @ matrix + bias, least), on flat arrays."""
    group = 0
    while group * NEURONS < width:
        groups, low, high = _WIDE if (group + _WIDE) * NEURONS <= width else 1, depth, 0
        for k in range(group, group + groups):
            low, high = min(low, spans[k, 0]), max(high, spans[k, 1])
        row, column, shape = 0, group * NEURONS, (depth, width, low, high)
        while row < chosen.size:
            if groups == _WIDE:
                row += _wide_tile(x, chosen, weights, out, shape, least, row, column)
            else:
                row += _narrow_tile(x, chosen, weights, out, shape, least, row, column)
        group += groups


@jit.entry
def dense(
    inputs: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    widths: np.ndarray,
    spans: np.ndarray,
    in_turn: np.ndarray,
    hidden: np.ndarray,
    out: np.ndarray,
) -> None:
    """`in_turn` counts up to `BAND`, and `hidden` is scratch for two bands."""
    for first in range(0, rows.size, BAND):
        x, chosen, remaining, group = inputs, rows[first : first + BAND], weights, 0
        for layer in range(1, widths.size):
            depth, width, is_last = int(widths[layer - 1]), int(widths[layer]), layer == widths.size - 1
            into = out[first * width :] if is_last else hidden[layer % 2]
            _layer(x, chosen, remaining, spans[group:], into, depth, width, -np.inf if is_last else 0.0)
            x, chosen, remaining = into, in_turn[: chosen.size], remaining[(depth + 1) * width :]
            group += width // NEURONS
