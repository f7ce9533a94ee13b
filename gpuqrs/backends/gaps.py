"""Short runs of lost samples, which both backends bridge with a straight line.

A run is lost if its samples are missing, or if they are zeros that the signal jumps into or out of: that is how
recorders fill a packet that never came. `zero` is the stored value of 0 V; a stored 0 counts too.
"""

import math

from gpuqrs.backends.base import MISSING_INT16
from gpuqrs.kernels import SampleArray, device_function

_SHORTEST_PACKET = 3  # samples
_CLIFF = 4.0  # a jump is this many times the steps beside it
_BESIDE = 3  # steps


@device_function
def is_missing(row: SampleArray, i: int) -> bool:
    if row.itemsize == 2:
        return row[i] == MISSING_INT16
    return not math.isfinite(row[i])


@device_function
def may_be_lost(row: SampleArray, i: int, zero: float) -> bool:
    return is_missing(row, i) or row[i] == 0 or row[i] == zero


@device_function
def end_of_run(row: SampleArray, at: int, direction: int, longest: int) -> int:
    """The first sample in a direction that is unlike the one `at`. It looks no further than `longest` + 1."""
    i, missing = at + direction, is_missing(row, at)
    while 0 <= i < row.size and abs(i - at) <= longest and (is_missing(row, i) if missing else row[i] == row[at]):
        i += direction
    return i


@device_function
def _is_cliff(row: SampleArray, edge: int, outwards: int, longest: int) -> bool:
    """Between the sample at `edge` and the run beside it. Where the signal is level, its first step is the measure."""
    jump, step, i = abs(float(row[edge]) - float(row[edge - outwards])), 0.0, edge
    while 0 <= i + outwards < row.size and abs(i - edge) < (_BESIDE if step > 0 else longest):
        if is_missing(row, i + outwards):
            break
        step = max(step, abs(float(row[i + outwards]) - float(row[i])))
        i += outwards
    return step > 0 and jump > (_CLIFF + 0.01) * step


@device_function
def bridge_slope(row: SampleArray, before: int, after: int, longest: int) -> float:
    """The slope across the run between two samples, or NaN if it is not lost, or cannot be bridged."""
    length = after - before - 1
    if before < 0 or after >= row.size or length > longest or is_missing(row, before) or is_missing(row, after):
        return math.nan
    is_gap = is_missing(row, before + 1)
    if not is_gap and length >= _SHORTEST_PACKET:
        is_gap = _is_cliff(row, before, -1, longest) or _is_cliff(row, after, 1, longest)
    if not is_gap:
        return math.nan
    return (float(row[after]) - float(row[before])) / (length + 1)


@device_function
def bridge_slope_at(row: SampleArray, at: int, zero: float, longest: int) -> float:
    """The slope across the lost run that holds a sample, or NaN."""
    if not may_be_lost(row, at, zero):
        return math.nan
    return bridge_slope(row, end_of_run(row, at, -1, longest), end_of_run(row, at, 1, longest), longest)
