"""Evaluate a dense neural network on the CPU. Unlike BLAS, this rounds a row the same way in a batch of any size."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from gpuqrs.backends.base import NEURON_GROUP
from gpuqrs.backends.cpu import simd16
from gpuqrs.kernels.cpu import jit, llvm
from gpuqrs.kernels.cpu.llvm import CONTRACT, FLOAT32, intrinsic
from gpuqrs.kernels.cpu.spans import array_fields

_VECTOR = ir.VectorType(FLOAT32, NEURON_GROUP)
_SHAPE = types.UniTuple(types.intp, 4)  # a layer's inputs and outputs, and the range of inputs that a tile needs
# A tile's sums and one row of its weights must fit in registers. Without AVX-512 a vector takes two of only sixteen.
_TILE_SUMS, _WIDE_TILE_VECTORS = (24, 3) if simd16.has_avx512() else (6, 1)
_MOST_TILE_ROWS = 12  # each has its address in a register
BAND_ROWS = 48  # rows that go through all the layers together, and so stay in the processor's cache


def _make_tile_intrinsic(vectors: int) -> Any:
    """Make the intrinsic that computes one tile of a layer's output, `vectors` SIMD vectors wide."""

    def in_python(
        x: np.ndarray,
        rows: np.ndarray,
        weights: np.ndarray,
        out: np.ndarray,
        shape: tuple[int, ...],
        floor: float,
        first_row: int,
        first_column: int,
    ) -> int:
        """Compute a tile of one row with NumPy, for the debug mode."""
        (depth, width, low, high), columns = shape, slice(first_column, first_column + vectors * NEURON_GROUP)
        matrix = weights[: (depth + 1) * width].reshape(-1, width)[:, columns]
        inputs = x[rows[first_row] * depth :][low:high]
        out[first_row * width :][columns] = np.fmax(inputs @ matrix[low:high] + matrix[depth], floor)
        return 1

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit a loop over the inputs that keeps all the tile's sums in registers."""
        x, rows, weights, out = (
            array_fields(context, builder, kind, value) for kind, value in zip(signature.args[:4], values, strict=False)
        )
        shape, floor, first_row, first_column = values[4:]
        depth, width, low, high = (builder.extract_value(shape, k) for k in range(4))
        index, floors = first_row.type, llvm.splat(builder, floor, NEURON_GROUP)
        row_count, last_row = min(_TILE_SUMS // vectors, _MOST_TILE_ROWS), builder.sub(rows.nitems, index(1))

        def addresses_in(matrix: Any, row: Any) -> list[Any]:
            """Emit the addresses of the tile's vectors in one row of the weights or the output."""
            first = builder.gep(matrix.data, [builder.add(builder.mul(row, width), first_column)])
            return [builder.gep(builder.bitcast(first, _VECTOR.as_pointer()), [index(k)]) for k in range(vectors)]

        def load_weights(row: Any) -> list[Any]:
            """Emit the loads of the tile's vectors from one row of the weights."""
            return [builder.load(address, align=4) for address in addresses_in(weights, row)]

        # A tile that reaches beyond the last row computes that row again.
        unclamped = [builder.add(first_row, index(k)) for k in range(row_count)]
        tile_rows = [builder.select(builder.icmp_signed("<", row, last_row), row, last_row) for row in unclamped]
        sources = [builder.load(builder.gep(rows.data, [row])) for row in tile_rows]
        inputs = [builder.gep(x.data, [builder.mul(source, depth)]) for source in sources]
        biases = load_weights(depth)
        sums = [[cgutils.alloca_once_value(builder, bias) for bias in biases] for _ in tile_rows]
        with cgutils.for_range(builder, high, start=low) as loop:
            factors = load_weights(loop.index)
            for row_inputs, row_sums in zip(inputs, sums, strict=True):
                value = llvm.splat(builder, builder.load(builder.gep(row_inputs, [loop.index])), NEURON_GROUP)
                for factor, total in zip(factors, row_sums, strict=True):
                    product = builder.fmul(value, factor, flags=CONTRACT)
                    builder.store(builder.fadd(builder.load(total), product, flags=CONTRACT), total)
        for row, row_sums in zip(tile_rows, sums, strict=True):
            for address, total in zip(addresses_in(out, row), map(builder.load, row_sums), strict=True):
                builder.store(builder.select(builder.fcmp_ordered(">", total, floors), total, floors), address, align=4)
        return index(row_count)

    @intrinsic(in_python)
    def tile(_: Any, x: Any, rows: Any, weights: Any, out: Any, shape: Any, floor: Any, row: Any, column: Any) -> Any:
        """Compute as many rows of a tile as the processor has registers for, and return their number."""
        return types.intp(x, rows, weights, out, _SHAPE, types.float32, types.intp, types.intp), emit

    return tile


_narrow_tile, _wide_tile = _make_tile_intrinsic(1), _make_tile_intrinsic(_WIDE_TILE_VECTORS)


@jit.inner
def _apply_layer(
    x: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    spans: np.ndarray,
    out: np.ndarray,
    depth: int,
    width: int,
    floor: float,
) -> None:
    """Write max(x[rows] @ matrix + bias, floor) for a layer of `depth` inputs and `width` outputs, on flat arrays."""
    group = 0
    while group * NEURON_GROUP < width:
        groups = _WIDE_TILE_VECTORS if (group + _WIDE_TILE_VECTORS) * NEURON_GROUP <= width else 1
        low, high = depth, 0
        for k in range(group, group + groups):
            low, high = min(low, spans[k, 0]), max(high, spans[k, 1])
        row, column, shape = 0, group * NEURON_GROUP, (depth, width, low, high)
        while row < rows.size:
            if groups == _WIDE_TILE_VECTORS:
                row += _wide_tile(x, rows, weights, out, shape, floor, row, column)
            else:
                row += _narrow_tile(x, rows, weights, out, shape, floor, row, column)
        group += groups


@jit.entry
def apply_network(
    inputs: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    widths: np.ndarray,
    spans: np.ndarray,
    band_indices: np.ndarray,
    hidden: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write a network's outputs for some rows of its flat inputs, a band of rows at a time.

    `band_indices` counts from 0 up to `BAND_ROWS`, and `hidden` is scratch space for two bands of activations.
    """
    for first in range(0, rows.size, BAND_ROWS):
        x, band, remaining, group = inputs, rows[first : first + BAND_ROWS], weights, 0
        for layer in range(1, widths.size):
            depth, width, is_last = int(widths[layer - 1]), int(widths[layer]), layer == widths.size - 1
            target = out[first * width :] if is_last else hidden[layer % 2]
            _apply_layer(x, band, remaining, spans[group:], target, depth, width, -np.inf if is_last else 0.0)
            x, band, remaining = target, band_indices[: band.size], remaining[(depth + 1) * width :]
            group += width // NEURON_GROUP
