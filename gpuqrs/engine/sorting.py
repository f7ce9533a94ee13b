"""Provide sorting and running medians as device functions that kernels can call."""

import math
from typing import Annotated

import numpy as np

from gpuqrs.kernels import ArrayOf, Float32Array, device_function

_APPROXIMATE_MEDIAN_WIDTH = 15
MedianScratch = Annotated[
    np.ndarray, ArrayOf(np.float32, scratch=64)
]  # a thread's scratch for a median of up to 64 values


@device_function
def insert_sorted(values: Float32Array, count: int, value: np.float32) -> None:
    """Insert `value` among the first `count` values, which are sorted, so that the first `count + 1` are."""
    while count > 0 and values[count - 1] > value:
        values[count] = values[count - 1]
        count -= 1
    values[count] = value


@device_function
def fast_min(x: np.float32, y: np.float32) -> np.float32:
    """Return the smaller of two numbers in one instruction; unlike `min`, make no promise about NaN."""
    return np.float32(x if x < y else y)


@device_function
def fast_max(x: np.float32, y: np.float32) -> np.float32:
    """Return the larger of two numbers in one instruction; unlike `max`, make no promise about NaN."""
    return np.float32(x if x > y else y)


@device_function
def _replace_sorted(values: Float32Array, old: np.float32, new: np.float32) -> None:
    """Remove `old` from sorted values and insert `new`, without a branch that depends on them."""
    lower, current = np.float32(-math.inf), values[0]
    for j in range(values.size - 1):
        following = values[j + 1]
        kept = current if current < old else following
        values[j] = fast_max(lower, fast_min(kept, new))
        lower, current = kept, following
    values[values.size - 1] = fast_max(lower, new)


@device_function
def running_median(x: Float32Array, width: int, window: Float32Array, out: Float32Array) -> None:
    """Write the centred running median of `x` over `width` values into `out`.

    Near either end the window stops moving, so it never leaves `x`. `window` is scratch for `width` values.
    """
    span = min(width, x.size)
    for i in range(span):
        window[i] = math.inf
        _replace_sorted(window[: i + 1], window[i], x[i])
    for i in range(span // 2 + (span > 0)):
        out[i] = window[span // 2]
    for i in range(span, x.size):
        _replace_sorted(window[:span], x[i - span], x[i])
        out[i - span + 1 + span // 2] = window[span // 2]
    for i in range(x.size - span + span // 2, x.size):
        out[i] = window[span // 2]


@device_function
def median_of_three(x: np.float32, y: np.float32, z: np.float32) -> np.float32:
    """Return the median of three numbers without branching."""
    return fast_max(fast_min(x, y), fast_min(fast_max(x, y), z))


@device_function
def _median_of_five(x: Float32Array, i: int) -> np.float32:
    """Return the median of x[i : i + 5] without branching."""
    # Neither the least nor the greatest of the first four can be the median, so only the other two are kept.
    low = fast_max(fast_min(x[i], x[i + 1]), fast_min(x[i + 2], x[i + 3]))
    high = fast_min(fast_max(x[i], x[i + 1]), fast_max(x[i + 2], x[i + 3]))
    return median_of_three(low, high, x[i + 4])


@device_function
def approximate_running_median(x: Float32Array, window: Float32Array, out: Float32Array) -> None:
    """Write an approximation to the running median of `x` over 15 values into `out`.

    It is the median of three medians of five, which needs no branch. A shorter `x` gets its exact median, for which
    `window` is the scratch.
    """
    if x.size < _APPROXIMATE_MEDIAN_WIDTH:
        running_median(x, _APPROXIMATE_MEDIAN_WIDTH, window, out)
        return
    centred = out[_APPROXIMATE_MEDIAN_WIDTH // 2 :]
    for i in range(x.size - _APPROXIMATE_MEDIAN_WIDTH + 1):
        centred[i] = median_of_three(_median_of_five(x, i), _median_of_five(x, i + 5), _median_of_five(x, i + 10))
    for i in range(_APPROXIMATE_MEDIAN_WIDTH // 2):
        out[i], out[x.size - 1 - i] = centred[0], centred[x.size - _APPROXIMATE_MEDIAN_WIDTH]
