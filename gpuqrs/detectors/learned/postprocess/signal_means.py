"""Average a quantity over some of a signal's candidates, without one thread having to visit them all.

Each segment of candidates stores a sum and a count in a table. Differences of the table's running totals then give any
signal's mean. The sums are integers, so neither their order nor the other signals can affect it.
"""

import math

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.kernels import Int64Array, Int64Matrix, device_function
from gpuqrs.kernels.segments import first_segment

SEGMENT_CANDIDATES = 64
# The quantities, each as its row of sums in the table. The next row holds its counts.
BEAT_HEIGHT, CLEAR_BEAT_HEIGHT, BEAT_T_WAVE, _ROW_COUNT = range(0, 8, 2)


def allocate_sums(backend: Backend, segment_count: int) -> Array:
    """Allocate the table, in which `store_sum` writes a column of zeros and then a column for each segment."""
    return backend.empty((_ROW_COUNT, segment_count + 1), np.int64)


@device_function
def store_sum(sums: Int64Matrix, quantity: int, number: int, total: int, count: int) -> None:
    """Store the sum of a quantity over `count` candidates of the segment with a given number."""
    sums[quantity, number + 1], sums[quantity + 1, number + 1] = total, count
    if number == 0:
        sums[quantity, 0] = sums[quantity + 1, 0] = 0


def running_totals(backend: Backend, sums: Array) -> Array:
    """Return the running totals of the table, taken through one row after another."""
    return backend.cumsum(sums.reshape(-1)).reshape(sums.shape)


@device_function
def signal_mean(totals: Int64Matrix, quantity: int, offsets: Int64Array, signal_index: int) -> float:
    """Return a signal's mean of a quantity from the running totals, or minus infinity if no candidate counted."""
    first = first_segment(offsets, signal_index, SEGMENT_CANDIDATES)
    stop = first_segment(offsets, signal_index + 1, SEGMENT_CANDIDATES)
    count = totals[quantity + 1, stop] - totals[quantity + 1, first]
    return (totals[quantity, stop] - totals[quantity, first]) / count if count > 0 else -math.inf
