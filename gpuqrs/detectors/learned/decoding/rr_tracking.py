"""The rhythm of a signal's likely beats, over so many of them that a burst of noise hardly moves it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Backend
from gpuqrs.detectors.learned.evidence import LONGEST_INTERVAL, SAME_BEAT, Evidence
from gpuqrs.engine.ordering import larger, median_of_three, rough_median, smaller
from gpuqrs.kernels import Float32, Float32Array, Int32Array, device_function
from gpuqrs.kernels.types import width_of

_APART = 15  # intervals between the three medians of which the usual one is the middle
_ON_TIME = 0.07  # share of the usual interval
_MEMORY = 0.96  # from one beat to the next
_SURE_ODDS = 4.0


class Pace:
    """Around one interval: the usual one, and about what share of those between sure beats are close to theirs."""

    interval: Float32
    regularity: Float32
    on_time: Float32  # the sums behind that share
    sure: Float32


class Pacing(NamedTuple):
    """An entry for each candidate. A signal's are used from its first on, one for each of its likely beats."""

    paces: Sequence[Pace]
    intervals: Float32Array
    medians: Float32Array


def room_for(backend: Backend, count: int) -> Pacing:
    paces = backend.empty((count, width_of(Pace)), np.float32)
    return Pacing(paces, backend.empty(count, np.float32), backend.empty(count, np.float32))


@device_function
def _sureness(e: Evidence, beats: Int32Array, k: int) -> np.float32:
    odds = smaller(e.odds[beats[k]], e.odds[beats[k + 1]])
    return smaller(odds * np.float32(1 / _SURE_ODDS), np.float32(1))


@device_function
def follow_pace(e: Evidence, beats: Int32Array, first: int, window: Float32Array, out: Pacing) -> None:
    """Entry `first` + k is for the interval after beat k, and the last beat's is the one before it."""
    count, one, memory = max(beats.size - 1, 0), np.float32(1), np.float32(_MEMORY)
    intervals, medians, paces = out.intervals[first : first + count], out.medians[first:], out.paces[first:]
    for k in range(count):
        interval = np.float32(e.time[beats[k + 1]] - e.time[beats[k]])
        intervals[k] = smaller(larger(interval, np.float32(SAME_BEAT)), np.float32(LONGEST_INTERVAL))
    rough_median(intervals, window, medians)
    on_time = sure = np.float32(0)
    for k in range(count):
        usual = median_of_three(medians[max(k - _APART, 0)], medians[k], medians[min(k + _APART, count - 1)])
        lateness, sureness = (intervals[k] - usual) / (np.float32(_ON_TIME) * usual), _sureness(e, beats, k)
        paces[k].interval, paces[k].on_time, paces[k].sure = usual, memory * on_time, memory * sure
        intervals[k] = sureness / (one + lateness * lateness)
        on_time, sure = memory * on_time + intervals[k], memory * sure + sureness
    on_time = sure = np.float32(0)
    for k in range(count - 1, -1, -1):
        on_time, sure = memory * on_time + intervals[k], memory * sure + _sureness(e, beats, k)
        paces[k].regularity = (paces[k].on_time + on_time + np.float32(0.5)) / (paces[k].sure + sure + one)
    paces[count].interval = paces[count - 1].interval if count > 0 else one
    paces[count].regularity = paces[count - 1].regularity if count > 0 else np.float32(0)
