"""Measure the rhythm at each candidate: the typical RR interval, its regularity, and the uncertainty nearby.

The first two come from the *likely* beats, which have a positive logit. They are taken over so many beats that a burst
of noise hardly moves them.
"""

from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.detectors.learned.evidence import MAX_RR_S, SAME_BEAT_S, Evidence, evidence_of, flag_likely_beats
from gpuqrs.engine.candidates import Candidates
from gpuqrs.engine.sorting import MedianScratch, approximate_running_median, fast_max, fast_min, median_of_three
from gpuqrs.kernels import SCRATCH, ArrayOf, BoolArray, Float32Array, Float64Array, Int64Array, device_function, kernel
from gpuqrs.kernels.library import searchsorted_int
from gpuqrs.kernels.segments import ListSegment, segment_at, segment_count

CLEAR_LOGIT = 4.0  # beyond this magnitude, a candidate's logit leaves no uncertainty
_UNCERTAINTY_REACH_S = 2.5  # uncertainty is summed over this time on either side
_MEDIAN_SPACING = 15  # the typical interval is the median of three running medians that are this many intervals apart
_MEDIAN_REACH = _MEDIAN_SPACING + 7  # so it depends on this many intervals on either side
_ON_TIME_TOLERANCE = 0.07  # an interval that is off by this share of the typical one counts as half on time
_DECAY_PER_BEAT = 0.96  # the regularity comes from exponentially weighted sums with this decay
_DECAY_REACH = 192  # those sums start this many beats outside a segment, where the weight is under a thousandth
_SEGMENT = 128  # candidates or beats for each thread

_IntervalScratch = Annotated[np.ndarray, ArrayOf(np.float32, scratch=_SEGMENT + 2 * _MEDIAN_REACH + 1)]
_SumScratch = Annotated[np.ndarray, ArrayOf(np.float32, scratch=_SEGMENT)]


class _RrIntervals(NamedTuple):
    """Describe the interval after each likely beat. The entries of a signal's last beat are unused.

    `weight` is at most 1, and comes from the lower logit of the interval's two beats. `on_time` is that weight, reduced
    by how far the interval is from `typical_rr_s`. `regularity` is roughly the weighted share of the intervals nearby
    that are on time.
    """

    typical_rr_s: Float32Array
    weight: Float32Array
    on_time: Float32Array
    regularity: Float32Array


class _RhythmColumns(NamedTuple):
    """Hold the columns that `with_rhythm_columns` adds."""

    uncertainty: Float64Array
    interval: Float32Array
    regularity: Float32Array


@kernel
def _flag_likely(number: int, evidence: Evidence, is_likely: BoolArray) -> None:
    """Flag the likely beats of one segment of candidates."""
    flag_likely_beats(evidence, segment_at(evidence.timeline.offsets, number, _SEGMENT), is_likely)


@device_function
def _beat_segment(offsets: Int64Array, likely: Int64Array, number: int) -> ListSegment:
    """Return a segment of the `likely` beats, whose candidate indices ascend, given the candidates' `offsets`.

    A signal's k-th segment of beats has the number of its k-th segment of candidates, so its last ones may be empty.
    """
    segment = segment_at(offsets, number, _SEGMENT)
    first, stop = searchsorted_int(likely, segment.list_start), searchsorted_int(likely, segment.list_stop)
    start = min(first + segment.start - segment.list_start, stop)
    return ListSegment(segment.list_index, first, stop, start, min(start + _SEGMENT, stop), segment.is_first)


@kernel
def _describe_intervals(
    number: int,
    evidence: Evidence,
    beats: Int64Array,
    out: _RrIntervals,
    intervals: _IntervalScratch = SCRATCH,
    medians: _IntervalScratch = SCRATCH,
    window: MedianScratch = SCRATCH,
) -> None:
    """Fill in all but the regularity for the intervals after one segment of likely beats."""
    segment, one = _beat_segment(evidence.timeline.offsets, beats, number), np.float32(1)
    if segment.stop == segment.start:
        return
    first = max(segment.start - _MEDIAN_REACH, segment.list_start)
    count = max(min(segment.stop + _MEDIAN_REACH, segment.list_stop - 1) - first, 0)
    for k in range(count):
        interval = np.float32(evidence.time[beats[first + k + 1]] - evidence.time[beats[first + k]])
        intervals[k] = fast_min(fast_max(interval, np.float32(SAME_BEAT_S)), np.float32(MAX_RR_S))
    approximate_running_median(intervals[:count], window, medians)
    for beat in range(segment.start, min(segment.stop, segment.list_stop - 1)):
        k = beat - first
        typical_rr_s = median_of_three(
            medians[max(k - _MEDIAN_SPACING, 0)], medians[k], medians[min(k + _MEDIAN_SPACING, count - 1)]
        )
        lateness = (intervals[k] - typical_rr_s) / (np.float32(_ON_TIME_TOLERANCE) * typical_rr_s)
        lower_logit = fast_min(evidence.logit[beats[beat]], evidence.logit[beats[beat + 1]])
        weight = fast_min(lower_logit * np.float32(1 / CLEAR_LOGIT), one)
        out.typical_rr_s[beat], out.weight[beat] = typical_rr_s, weight
        out.on_time[beat] = weight / (one + lateness * lateness)


@kernel
def _measure_regularity(
    number: int,
    offsets: Int64Array,
    likely: Int64Array,
    intervals: _RrIntervals,
    earlier_on_time: _SumScratch = SCRATCH,
    earlier_weight: _SumScratch = SCRATCH,
) -> None:
    """Fill in the regularity of one segment's intervals, from decaying sums over the earlier and the later ones."""
    segment, decay = _beat_segment(offsets, likely, number), np.float32(_DECAY_PER_BEAT)
    if segment.stop == segment.start:
        return
    start, stop = segment.start, min(segment.stop, segment.list_stop - 1)
    on_time = weight = np.float32(0)
    for k in range(max(start - _DECAY_REACH, segment.list_start), stop):
        if k >= start:
            earlier_on_time[k - start], earlier_weight[k - start] = decay * on_time, decay * weight
        on_time, weight = decay * on_time + intervals.on_time[k], decay * weight + intervals.weight[k]
    on_time = weight = np.float32(0)
    for k in range(min(stop + _DECAY_REACH, segment.list_stop - 1) - 1, start - 1, -1):
        on_time, weight = decay * on_time + intervals.on_time[k], decay * weight + intervals.weight[k]
        if k < stop:
            total_weight = earlier_weight[k - start] + weight + np.float32(1)
            intervals.regularity[k] = (earlier_on_time[k - start] + on_time + np.float32(0.5)) / total_weight


@device_function
def _uncertainty(logit: float) -> float:
    """Return how far a candidate could go either way: 1 at a logit of 0, and nothing beyond `CLEAR_LOGIT`."""
    return max(1 - abs(logit) / CLEAR_LOGIT, 0.0) ** 2


@kernel
def _write_columns(
    number: int, evidence: Evidence, likely: Int64Array, intervals: _RrIntervals, out: _RhythmColumns
) -> None:
    """Write the rhythm at one segment of candidates. Each takes that of the interval after the next likely beat."""
    segment, time = segment_at(evidence.timeline.offsets, number, _SEGMENT), evidence.time
    if segment.stop == segment.start:
        return
    first_beat = searchsorted_int(likely, segment.list_start)
    last_interval = searchsorted_int(likely, segment.list_stop) - 2
    k = first_beat + searchsorted_int(likely[first_beat : max(last_interval, first_beat)], segment.start)
    low = segment.start
    while low > segment.list_start and time[low - 1] >= time[segment.start] - _UNCERTAINTY_REACH_S:
        low -= 1
    high, entered, left = low, 0.0, 0.0
    for i in range(segment.start, segment.stop):
        while high < segment.list_stop and time[high] < time[i] + _UNCERTAINTY_REACH_S:
            entered += _uncertainty(evidence.logit[high])
            high += 1
        while time[low] < time[i] - _UNCERTAINTY_REACH_S:
            left += _uncertainty(evidence.logit[low])
            low += 1
        out.uncertainty[i] = entered - left
        k += k < last_interval and likely[k] < i
        out.interval[i] = intervals.typical_rr_s[k] if k <= last_interval else 1.0
        out.regularity[i] = intervals.regularity[k] if k <= last_interval else 0.0


def with_rhythm_columns(candidates: Candidates) -> Candidates:
    """Return the candidates with the columns that every variant's path search needs.

    `uncertainty` is roughly how many candidates nearby could go either way. `interval` is the typical RR interval in
    seconds, and `regularity` is roughly the share of the intervals between confident beats nearby that are close to it.
    """
    backend, count, evidence = candidates.backend, candidates.count, evidence_of(candidates)
    segments = segment_count(count, candidates.signal_count, _SEGMENT)
    is_likely = backend.empty(count, np.bool_)
    _flag_likely.on(backend, segments)(evidence, is_likely)
    likely = backend.flatnonzero(is_likely)
    intervals = _RrIntervals(*(backend.empty(likely.size, np.float32) for _ in _RrIntervals._fields))
    _describe_intervals.on(backend, segments)(evidence, likely, intervals)
    _measure_regularity.on(backend, segments)(evidence.timeline.offsets, likely, intervals)
    columns = _RhythmColumns(*(backend.empty(count, dtype) for dtype in (np.float64, np.float32, np.float32)))
    _write_columns.on(backend, segments)(evidence, likely, intervals, columns)
    return candidates.with_columns(**columns._asdict())
