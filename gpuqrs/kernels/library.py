"""Provide the device functions that many kernels use: binary searches, short vector operations and sines."""

import math

import numpy as np

from gpuqrs.kernels.cpu import simd
from gpuqrs.kernels.cpu.simd import COMPRESS_WIDTH, SIMD_WIDTH
from gpuqrs.kernels.language import device_function, with_cuda_expression
from gpuqrs.kernels.types import Float32Array, Float64Array, Int8Array, Int32Array, Int64Array


@device_function
def searchsorted_int(values: Int64Array, limit: int) -> int:
    """Return how many of the sorted integers are less than `limit`."""
    low, high = 0, values.size
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < limit:
            low = middle + 1
        else:
            high = middle
    return low


@device_function
def searchsorted_float(values: Float64Array, limit: float) -> int:
    """Return how many of the sorted floats are less than `limit`."""
    low, high = 0, values.size
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < limit:
            low = middle + 1
        else:
            high = middle
    return low


@device_function
def list_containing(offsets: Int64Array, position: int) -> int:
    """Return the index of the list that holds a position, where list k spans offsets[k]:offsets[k + 1]."""
    return searchsorted_int(offsets, position + 1) - 1


@with_cuda_expression("dot_int8(left, right, count)")
def dot_int8(left: Int8Array, right: Int8Array, count: int) -> np.int32:
    """Return the dot product of the first `count` bytes, at most 16, of two arrays that are at least 16 long."""
    return simd.dot_int8(left, right, count)


@with_cuda_expression("indices_above(values, threshold, out)")
def indices_above(values: Float32Array, threshold: np.float32, out: Int32Array) -> int:
    """Write the indices of the values above `threshold` into `out`, and return their count.

    `out` must be as long as `values`. What it holds beyond the count is undefined.
    """
    count, vectorised = 0, values.size - values.size % COMPRESS_WIDTH
    for i in range(0, vectorised, COMPRESS_WIDTH):
        count += simd.compress_indices(values[i:], threshold, i, out[count:])
    for i in range(vectorised, values.size):
        out[count] = i
        count += values[i] > threshold
    return count


@with_cuda_expression(f"simd_dot(left, right, {SIMD_WIDTH})")
def simd_dot(left: Float32Array, right: Float32Array) -> np.float32:
    """Return the dot product of the first `SIMD_WIDTH` values of two arrays, summed in any order."""
    return simd.dot(left, right)


@with_cuda_expression(f"simd_max(values, {SIMD_WIDTH})")
def simd_max(values: Float32Array) -> np.float32:
    """Return the largest of the first `SIMD_WIDTH` values, none of which may be NaN."""
    return simd.maximum(values)


@with_cuda_expression(f"simd_add_scaled(out, values, factor, {SIMD_WIDTH})")
def simd_add_scaled(out: Float32Array, values: Float32Array, factor: np.float32) -> None:
    """Add `factor` times the first `SIMD_WIDTH` values to the start of `out`."""
    simd.add_scaled(out, values, factor)


# CUDA's plain sin and cos keep a table for huge arguments in local memory, which sinpi and cospi avoid.
@with_cuda_expression("sinpi(2 * turns)")
def sin_of_turns(turns: float) -> float:
    """Return the sine of an angle that is given in full turns."""
    return math.sin(2 * math.pi * turns)


@with_cuda_expression("cospi(2 * turns)")
def cos_of_turns(turns: float) -> float:
    """Return the cosine of an angle that is given in full turns."""
    return math.cos(2 * math.pi * turns)
