"""Restore peaks that look like beats, and that the context networks dropped all the same.

A peak is *dropped* if its logit is negative, and counts as a beat if it is positive. Its *shape logit* is that from its
waveform alone, by which it may still look like a beat. `first:stop` are one signal's candidates.
"""

import math

import numpy as np

from gpuqrs.detectors.learned.evidence import (
    BREADTH,
    BROAD_WAVE_BREADTH,
    CONFIDENT_LOGIT,
    HEIGHT_STEP,
    LONG_GAP_S,
    SAME_BEAT_S,
    SUMMARY_STEP,
    Evidence,
    polarity_agreement,
    shape_logit,
    shape_similarity,
)
from gpuqrs.detectors.learned.postprocess.signal_means import BEAT_HEIGHT, signal_mean, store_sum
from gpuqrs.kernels import BoolMatrix, Float32Array, Int64Array, Int64Matrix, device_function, kernel
from gpuqrs.kernels.library import list_containing, searchsorted_int
from gpuqrs.kernels.segments import ListSegment

_BEAT_LIKE_LOGIT = 1.0  # above this shape logit, a peak looks like a beat
_MIN_RUN_RATE_HZ = 0.7  # a gap with more such peaks a second than this holds a dropped run of beats
_MIN_SECOND_PEAK_LOGIT = -2.0  # below this shape logit, a second peak adds nothing to its complex
_MAX_MERGED_PROBABILITY = 0.95

# A dropped peak is restored if enough beats nearby are similar to it, and none is too close.
_MIN_SIMILAR_BEATS = 2
_SIMILAR_REACH_CANDIDATES = 32  # on either side
_MIN_SIMILAR_BEAT_LOGIT = 1.0
_SAME_SHAPE_COSINE = 0.95
_SAME_HEIGHT_OCTAVES = 0.5
_MIN_GAP_TO_BEAT_S = 0.4
# P waves resemble each other too, so similarity restores no peak that is further than this below the signal's beats.
_MAX_RESTORED_DROP_OCTAVES = 1.0

# The rows of a table of flags: whether a candidate ends a gap between beats, or is a narrow, beat-like peak within one
_ENDS_GAP, _IS_BEAT_LIKE, GAP_FLAG_COUNT = range(3)


@device_function
def _logit_of_either(logit: float, other_logit: float) -> float:
    """Return the logit that either of two peaks is the beat, given that they cannot both be.

    The summed probability is capped at `_MAX_MERGED_PROBABILITY`, but the result is never below either logit.
    """
    probability = min(1 / (1 + math.exp(-logit)) + 1 / (1 + math.exp(-other_logit)), _MAX_MERGED_PROBABILITY)
    return max(math.log(probability / (1 - probability)), logit, other_logit)


@device_function
def merged_logit(evidence: Evidence, i: int, first: int, stop: int) -> float:
    """Return candidate i's logit, with the probability added of a less likely, beat-like peak of the same complex.

    This applies only if both were dropped. Both shoulders of a broad complex can look like the beat. Each then has part
    of the probability, and neither has enough.
    """
    logit = np.float64(evidence.logit[i])
    if logit < 0 and shape_logit(evidence, i) > _BEAT_LIKE_LOGIT:
        for j in range(i - 1, i + 2, 2):
            if (
                first <= j < stop
                and logit < 0
                and (evidence.logit[j] < logit or (evidence.logit[j] == logit and j > i))
                and evidence.time[max(i, j)] - evidence.time[min(i, j)] < SAME_BEAT_S
                and shape_logit(evidence, j) > _BEAT_LIKE_LOGIT
            ):
                logit = _logit_of_either(logit, evidence.logit[j])
    return logit


@device_function
def _whole_complex_logit(evidence: Evidence, i: int, first: int, stop: int) -> float:
    """Return candidate i's shape logit, combined with that of a less likely peak of the same complex."""
    peak_logit, second_logit = shape_logit(evidence, i), _MIN_SECOND_PEAK_LOGIT
    for j in range(max(i - 1, first), min(i + 2, stop)):
        if j != i and abs(evidence.time[j] - evidence.time[i]) < SAME_BEAT_S:
            second_logit = max(second_logit, shape_logit(evidence, j))
    return (
        _logit_of_either(peak_logit, second_logit)
        if _MIN_SECOND_PEAK_LOGIT < second_logit <= peak_logit
        else peak_logit
    )


@device_function
def flag_gaps(evidence: Evidence, segment: ListSegment, logits: Float32Array, out: BoolMatrix) -> None:
    """Fill in a segment's flags from its `logits`. A gap ends at a beat, or at the signal's last candidate."""
    for i in range(segment.start, segment.stop):
        out[_ENDS_GAP, i] = logits[i] > 0 or i == segment.list_stop - 1
        out[_IS_BEAT_LIKE, i] = (
            not out[_ENDS_GAP, i]
            and evidence.summary[i, BREADTH] * SUMMARY_STEP < BROAD_WAVE_BREADTH
            and _whole_complex_logit(evidence, i, segment.list_start, segment.list_stop) > _BEAT_LIKE_LOGIT
        )


@device_function
def restore_dropped_runs(evidence: Evidence, segment: ListSegment, flagged: Int64Array) -> None:
    """Restore, in place, a segment's beats in any long gap that is full of narrow peaks that look like beats.

    Every peak in such a gap, narrow or not, gets a logit of at least its `_whole_complex_logit` less
    `_BEAT_LIKE_LOGIT`. `flagged` has the flat indices of what `flag_gaps` set, so it starts with the gaps' ends.
    """
    first, stop, beat_like_row = segment.list_start, segment.list_stop, _IS_BEAT_LIKE * evidence.logit.size
    gap = searchsorted_int(flagged, segment.start)
    last_beat = max(flagged[gap - 1], first) if gap > 0 else first
    while last_beat + 1 < segment.stop:
        end = flagged[gap]
        gap_s = evidence.time[end] - evidence.time[last_beat]
        if gap_s > LONG_GAP_S:
            earlier_count = searchsorted_int(flagged, beat_like_row + last_beat)
            beat_like_count = searchsorted_int(flagged, beat_like_row + end) - earlier_count
            if beat_like_count > _MIN_RUN_RATE_HZ * gap_s:
                for i in range(max(last_beat + 1, segment.start), min(end, segment.stop)):
                    restored = _whole_complex_logit(evidence, i, first, stop) - _BEAT_LIKE_LOGIT
                    evidence.logit[i] = max(evidence.logit[i], restored)
        last_beat = end
        gap += 1


@device_function
def sum_beat_heights(evidence: Evidence, segment: ListSegment, number: int, sums: Int64Matrix) -> None:
    """Store the sum of the heights of a segment's confident beats, in units of `HEIGHT_STEP`."""
    total, count = 0, 0
    for i in range(segment.start, segment.stop):
        total += (evidence.logit[i] > CONFIDENT_LOGIT) * int(evidence.height[i] / HEIGHT_STEP)
        count += evidence.logit[i] > CONFIDENT_LOGIT
    store_sum(sums, BEAT_HEIGHT, number, total, count)


@device_function
def is_tall_enough(evidence: Evidence, i: int, signal_index: int, totals: Int64Matrix) -> bool:
    """Return whether candidate i is tall enough, beside its signal's confident beats if any, to be restored."""
    mean_height = signal_mean(totals, BEAT_HEIGHT, evidence.timeline.offsets, signal_index) * HEIGHT_STEP
    return evidence.height[i] > mean_height - _MAX_RESTORED_DROP_OCTAVES


@device_function
def _is_missed_beat(evidence: Evidence, i: int, first: int, stop: int) -> bool:
    """Return whether candidate i has no beat close to it, and closely resembles several beats nearby."""
    similar_count = 0
    for j in range(max(i - _SIMILAR_REACH_CANDIDATES, first), min(i + _SIMILAR_REACH_CANDIDATES + 1, stop)):
        if evidence.logit[j] > 0 and abs(evidence.time[j] - evidence.time[i]) < _MIN_GAP_TO_BEAT_S:
            return False
        if (
            evidence.logit[j] > _MIN_SIMILAR_BEAT_LOGIT
            and abs(evidence.height[j] - evidence.height[i]) < _SAME_HEIGHT_OCTAVES
        ):
            similar_count += (
                polarity_agreement(evidence, i, j) > 0 and shape_similarity(evidence, i, j) > _SAME_SHAPE_COSINE
            )
    return similar_count >= _MIN_SIMILAR_BEATS


@kernel
def restore_similar_beats(i: int, evidence: Evidence, totals: Int64Matrix, logits: Float32Array) -> None:
    """Write candidate i's logit, or its shape logit if it was dropped but closely resembles the beats nearby.

    With a shape that they do not know, the networks may keep only every other beat, and be confident of that rhythm.
    """
    logits[i] = evidence.logit[i]
    if evidence.logit[i] < 0 < shape_logit(evidence, i):
        offsets = evidence.timeline.offsets
        signal_index = list_containing(offsets, i)
        first, stop = offsets[signal_index], offsets[signal_index + 1]
        if is_tall_enough(evidence, i, signal_index, totals) and _is_missed_beat(evidence, i, first, stop):
            logits[i] = shape_logit(evidence, i)
