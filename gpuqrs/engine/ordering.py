"""Medians and sorting, for kernels."""

from typing import Annotated

import numpy as np

from gpuqrs.backends.language import ArrayOf, Doubles, Floats, helper

Window = Annotated[np.ndarray, ArrayOf(np.float32, private=64)]  # for a median of up to so many values


@helper
def insert_in_order(values: Floats, count: int, value: np.float32) -> None:
    """Add to the first `count` values, which are sorted."""
    while count > 0 and values[count - 1] > value:
        values[count] = values[count - 1]
        count -= 1
    values[count] = value


@helper
def sort(values: Doubles) -> None:
    """By insertion, which is quickest for a hundred or so."""
    for count in range(1, values.size):
        value, k = values[count], count
        while k > 0 and values[k - 1] > value:
            values[k] = values[k - 1]
            k -= 1
        values[k] = value


@helper
def running_median(x: Floats, width: int, window: Floats, out: Floats) -> None:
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
