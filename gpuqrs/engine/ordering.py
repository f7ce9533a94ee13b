"""Medians and sorting, for kernels."""

from typing import Annotated

import numpy as np

from gpuqrs.kernels import ArrayOf, Float32Array, Float64Array, device_function

_ROUGH = 15
Window = Annotated[np.ndarray, ArrayOf(np.float32, private=64)]  # for a median of up to so many values


@device_function
def insert_in_order(values: Float32Array, count: int, value: np.float32) -> None:
    """Add to the first `count` values, which are sorted."""
    while count > 0 and values[count - 1] > value:
        values[count] = values[count - 1]
        count -= 1
    values[count] = value


@device_function
def sort(values: Float64Array) -> None:
    """By insertion, which is quickest for a hundred or so."""
    for count in range(1, values.size):
        value, k = values[count], count
        while k > 0 and values[k - 1] > value:
            values[k] = values[k - 1]
            k -= 1
        values[k] = value


@device_function
def running_median(x: Float32Array, width: int, window: Float32Array, out: Float32Array) -> None:
    """Centred, with the window held inside the ends."""
    span = min(width, x.size)
    for i in range(span):
        insert_in_order(window, i, x[i])
    for i in range(span // 2 + (span > 0)):
        out[i] = window[span // 2]
    for i in range(span, x.size):
        if x[i] != x[i - span]:
            hole = 0  # where the value that leaves was
            for j in range(span):
                hole += window[j] < x[i - span]
            while hole + 1 < span and window[hole + 1] < x[i]:
                window[hole] = window[hole + 1]
                hole += 1
            insert_in_order(window, hole, x[i])
        out[i - span + 1 + span // 2] = window[span // 2]
    for i in range(x.size - span + span // 2, x.size):
        out[i] = window[span // 2]


# Unlike `min` and `max` these two make no promise about NaN, and so are one instruction each.
@device_function
def smaller(a: np.float32, b: np.float32) -> np.float32:
    return np.float32(a if a < b else b)


@device_function
def larger(a: np.float32, b: np.float32) -> np.float32:
    return np.float32(a if a > b else b)


@device_function
def median_of_three(a: np.float32, b: np.float32, c: np.float32) -> np.float32:
    return larger(smaller(a, b), smaller(larger(a, b), c))


@device_function
def _median_of_five(x: Float32Array, i: int) -> np.float32:
    """From x[i] on. Neither the least nor the greatest of the first four can be it."""
    low = larger(smaller(x[i], x[i + 1]), smaller(x[i + 2], x[i + 3]))
    high = smaller(larger(x[i], x[i + 1]), larger(x[i + 2], x[i + 3]))
    return median_of_three(low, high, x[i + 4])


@device_function
def rough_median(x: Float32Array, window: Float32Array, out: Float32Array) -> None:
    """Like `running_median` over 15 values, but of the medians of each five, which takes no branch."""
    if x.size < _ROUGH:
        running_median(x, _ROUGH, window, out)
        return
    centred = out[_ROUGH // 2 :]
    for i in range(x.size - _ROUGH + 1):
        centred[i] = median_of_three(_median_of_five(x, i), _median_of_five(x, i + 5), _median_of_five(x, i + 10))
    for i in range(_ROUGH // 2):
        out[i], out[x.size - 1 - i] = centred[0], centred[x.size - _ROUGH]
