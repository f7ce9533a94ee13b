"""Recognise short runs of lost samples, which both backends bridge with a straight line.

A run is lost if its samples are missing, or if they are zeros that the signal jumps into or out of: that is how
recorders fill a packet that never came. `zero` is the stored value of 0 V; a stored 0 counts too. `max_samples` is the
length of the longest run that is bridged.
"""

import math

from gpuqrs.backends.base import MISSING_INT16
from gpuqrs.kernels import SampleArray, device_function

_MIN_PACKET_SAMPLES = 3  # a shorter run of zeros is taken for signal
_JUMP_RATIO = 4.0  # a jump is more than this many times the steps beside it
_COMPARED_STEPS = 3  # how many steps beside a jump it is compared with


@device_function
def is_missing(row: SampleArray, i: int) -> bool:
    """Return whether sample i is marked as missing: by `MISSING_INT16` in int16 data, or as a non-finite float."""
    if row.itemsize == 2:
        return row[i] == MISSING_INT16
    return not math.isfinite(row[i])


@device_function
def may_be_lost(row: SampleArray, i: int, zero: float) -> bool:
    """Return whether sample i is missing, or is a zero that a recorder may have filled in."""
    return is_missing(row, i) or row[i] == 0 or row[i] == zero


@device_function
def end_of_run(row: SampleArray, start: int, direction: int, max_samples: int) -> int:
    """Return the index of the first sample in `direction` (±1) that differs from the sample at `start`.

    All missing samples count as equal. The search stops just outside the row, or `max_samples` + 1 from `start`.
    """
    i, is_missing_run = start + direction, is_missing(row, start)
    while (
        0 <= i < row.size
        and abs(i - start) <= max_samples
        and (is_missing(row, i) if is_missing_run else row[i] == row[start])
    ):
        i += direction
    return i


@device_function
def _is_jump(row: SampleArray, edge: int, outwards: int, max_samples: int) -> bool:
    """Return whether the signal jumps between the sample at `edge` and the run next to it.

    The jump is compared with the largest of the first few steps from `edge` in the direction `outwards` (±1), away from
    the run. Where the signal is level there, its first nonzero step is used.
    """
    jump, largest_step, i = abs(float(row[edge]) - float(row[edge - outwards])), 0.0, edge
    while 0 <= i + outwards < row.size and abs(i - edge) < (_COMPARED_STEPS if largest_step > 0 else max_samples):
        if is_missing(row, i + outwards):
            break
        largest_step = max(largest_step, abs(float(row[i + outwards]) - float(row[i])))
        i += outwards
    return largest_step > 0 and jump > (_JUMP_RATIO + 0.01) * largest_step


@device_function
def bridge_slope(row: SampleArray, before: int, after: int, max_samples: int) -> float:
    """Return the slope across the run between the samples `before` and `after`, in stored units per sample.

    The result is NaN if the run is not lost, or cannot be bridged.
    """
    length = after - before - 1
    if before < 0 or after >= row.size or length > max_samples or is_missing(row, before) or is_missing(row, after):
        return math.nan
    is_gap = is_missing(row, before + 1)
    if not is_gap and length >= _MIN_PACKET_SAMPLES:
        is_gap = _is_jump(row, before, -1, max_samples) or _is_jump(row, after, 1, max_samples)
    if not is_gap:
        return math.nan
    return (float(row[after]) - float(row[before])) / (length + 1)


@device_function
def bridge_slope_at(row: SampleArray, i: int, zero: float, max_samples: int) -> float:
    """Return the slope across the lost run that contains sample i, or NaN if there is none that can be bridged."""
    if not may_be_lost(row, i, zero):
        return math.nan
    return bridge_slope(row, end_of_run(row, i, -1, max_samples), end_of_run(row, i, 1, max_samples), max_samples)
