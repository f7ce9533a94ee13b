"""Track the typical RR interval and the regularity of a signal's likely beats.

A *likely* beat has a positive logit. Both measures are taken over so many beats that a burst of noise hardly moves
them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Backend
from gpuqrs.detectors.learned.evidence import MAX_RR_S, SAME_BEAT_S, Evidence
from gpuqrs.engine.sorting import approximate_running_median, fast_max, fast_min, median_of_three
from gpuqrs.kernels import Float32, Float32Array, Int32Array, device_function
from gpuqrs.kernels.types import width_of

_MEDIAN_SPACING = 15  # the typical interval is the median of three running medians that are this many intervals apart
_ON_TIME_TOLERANCE = 0.07  # an interval that is off by this share of the typical one counts as half on time
_DECAY_PER_BEAT = 0.96  # the regularity comes from exponentially weighted sums with this decay
_FULL_WEIGHT_LOGIT = 4.0  # an interval counts in full if both its beats reach this logit


class LocalRr:
    """Hold the rhythm around one RR interval.

    `regularity` is roughly the share of the intervals between confident beats nearby that are close to their typical
    interval. `on_time_sum` and `weight_sum` are that share's numerator and denominator over the earlier intervals.
    """

    typical_rr_s: Float32
    regularity: Float32
    on_time_sum: Float32
    weight_sum: Float32


class RrTrackingBuffers(NamedTuple):
    """Hold the RR tracker's output, `local_rr`, and its two scratch arrays.

    Each has an entry for every candidate. A signal uses one for each of its likely beats, from where its candidates
    begin.
    """

    local_rr: Sequence[LocalRr]
    intervals: Float32Array
    medians: Float32Array


def allocate_buffers(backend: Backend, count: int) -> RrTrackingBuffers:
    """Allocate the RR tracker's buffers for `count` candidates."""
    local_rr = backend.empty((count, width_of(LocalRr)), np.float32)
    return RrTrackingBuffers(local_rr, backend.empty(count, np.float32), backend.empty(count, np.float32))


@device_function
def _interval_weight(evidence: Evidence, beats: Int32Array, k: int) -> np.float32:
    """Return the weight, at most 1, of the interval after beat k, from the lower logit of its two beats."""
    logit = fast_min(evidence.logit[beats[k]], evidence.logit[beats[k + 1]])
    return fast_min(logit * np.float32(1 / _FULL_WEIGHT_LOGIT), np.float32(1))


@device_function
def track_rr(evidence: Evidence, beats: Int32Array, first: int, window: Float32Array, out: RrTrackingBuffers) -> None:
    """Compute the typical RR interval and the regularity at each of a signal's likely `beats`.

    Entry `first` + k of `out.local_rr` describes the interval after beat k, and the last beat's entry repeats the one
    before it. `window` is scratch space.
    """
    count, one, decay = max(beats.size - 1, 0), np.float32(1), np.float32(_DECAY_PER_BEAT)
    intervals, medians, local_rr = out.intervals[first : first + count], out.medians[first:], out.local_rr[first:]
    for k in range(count):
        interval = np.float32(evidence.time[beats[k + 1]] - evidence.time[beats[k]])
        intervals[k] = fast_min(fast_max(interval, np.float32(SAME_BEAT_S)), np.float32(MAX_RR_S))
    approximate_running_median(intervals, window, medians)
    on_time_sum = weight_sum = np.float32(0)
    for k in range(count):
        typical_rr_s = median_of_three(
            medians[max(k - _MEDIAN_SPACING, 0)], medians[k], medians[min(k + _MEDIAN_SPACING, count - 1)]
        )
        lateness, weight = (
            (intervals[k] - typical_rr_s) / (np.float32(_ON_TIME_TOLERANCE) * typical_rr_s),
            _interval_weight(evidence, beats, k),
        )
        local_rr[k].typical_rr_s, local_rr[k].on_time_sum, local_rr[k].weight_sum = (
            typical_rr_s,
            decay * on_time_sum,
            decay * weight_sum,
        )
        intervals[k] = weight / (one + lateness * lateness)  # from here on, the interval's weighted on-time score
        on_time_sum, weight_sum = decay * on_time_sum + intervals[k], decay * weight_sum + weight
    on_time_sum = weight_sum = np.float32(0)
    for k in range(count - 1, -1, -1):
        on_time_sum, weight_sum = (
            decay * on_time_sum + intervals[k],
            decay * weight_sum + _interval_weight(evidence, beats, k),
        )
        local_rr[k].regularity = (local_rr[k].on_time_sum + on_time_sum + np.float32(0.5)) / (
            local_rr[k].weight_sum + weight_sum + one
        )
    local_rr[count].typical_rr_s = local_rr[count - 1].typical_rr_s if count > 0 else one
    local_rr[count].regularity = local_rr[count - 1].regularity if count > 0 else np.float32(0)
