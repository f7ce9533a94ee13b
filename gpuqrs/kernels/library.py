"""Provide the device functions that many kernels use: searches, short vector operations and sines."""

import math

import numpy as np

from gpuqrs.kernels.cpu.simd import (
    BUNCH,
    HANDFUL,
    add_to_bunch,
    dot_of_bunches,
    dot_of_bytes,
    list_of_handful,
    top_of_bunch,
)
from gpuqrs.kernels.language import device_function, with_cuda_expression
from gpuqrs.kernels.types import Float32Array, Float64Array, Int8Array, Int32Array, Int64Array


@device_function
def searchsorted_int(values: Int64Array, limit: int) -> int:
    """How many of the sorted values are less than `limit`."""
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
    """`count_below` for real numbers. A helper has one type."""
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
    """The list that holds a position, where list k has offsets[k]:offsets[k + 1]."""
    return searchsorted_int(offsets, position + 1) - 1


@with_cuda_expression("dot_of_bytes(a, b, count)")
def dot_int8(a: Int8Array, b: Int8Array, count: int) -> np.int32:
    """The dot product of the first `count` bytes, which is at most 16. Both must be at least 16 long."""
    return dot_of_bytes(a, b, count)


@with_cuda_expression("list_above(values, least, out)")
def indices_above(values: Float32Array, least: np.float32, out: Int32Array) -> int:
    """List the places of the values above `least`, and give their number. `out` must have room for all."""
    count, whole = 0, values.size - values.size % HANDFUL
    for i in range(0, whole, HANDFUL):
        count += list_of_handful(values[i:], least, i, out[count:])
    for i in range(whole, values.size):
        out[count] = i
        count += values[i] > least
    return count


@with_cuda_expression(f"dot_of_bunches(a, b, {BUNCH})")
def simd_dot(a: Float32Array, b: Float32Array) -> np.float32:
    return dot_of_bunches(a, b)


@with_cuda_expression(f"top_of_bunch(values, {BUNCH})")
def simd_max(values: Float32Array) -> np.float32:
    return top_of_bunch(values)


@with_cuda_expression(f"add_to_bunch(out, values, factor, {BUNCH})")
def simd_add_scaled(out: Float32Array, values: Float32Array, factor: np.float32) -> None:
    add_to_bunch(out, values, factor)


@with_cuda_expression("sinpi(2 * turns)")
def sin_of_turns(turns: float) -> float:
    return math.sin(2 * math.pi * turns)


@with_cuda_expression("cospi(2 * turns)")
def cos_of_turns(turns: float) -> float:
    return math.cos(2 * math.pi * turns)
