"""Restore peaks that look like beats, and that the context networks dropped all the same.

A peak is *dropped* if its logit is negative, and counts as a beat if it is positive. Its *shape logit* is that from its
waveform alone, by which it may still look like a beat. The rules change `evidence.logit` in place, and `first:stop` are
one signal's candidates.
"""

import math

from gpuqrs.detectors.learned.evidence import (
    BREADTH,
    BROAD_WAVE_BREADTH,
    LONG_GAP_S,
    SAME_BEAT_S,
    SUMMARY_STEP,
    Evidence,
    polarity_agreement,
    shape_logit,
    shape_similarity,
)
from gpuqrs.kernels import device_function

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


@device_function
def _logit_of_either(logit: float, other_logit: float) -> float:
    """Return the logit that either of two peaks is the beat, given that they cannot both be.

    The summed probability is capped at `_MAX_MERGED_PROBABILITY`, but the result is never below either logit.
    """
    probability = min(1 / (1 + math.exp(-logit)) + 1 / (1 + math.exp(-other_logit)), _MAX_MERGED_PROBABILITY)
    return max(math.log(probability / (1 - probability)), logit, other_logit)


@device_function
def merge_split_logits(evidence: Evidence, first: int, stop: int) -> None:
    """Give the likelier of two beat-like peaks of one complex their summed probability, if both were dropped.

    Both shoulders of a broad complex can look like the beat. Each then has part of the probability, and neither has
    enough.
    """
    for i in range(first + 1, stop):
        if max(evidence.logit[i - 1], evidence.logit[i]) < 0 and evidence.time[i] - evidence.time[i - 1] < SAME_BEAT_S:
            both_beat_like = min(shape_logit(evidence, i - 1), shape_logit(evidence, i)) > _BEAT_LIKE_LOGIT
            if both_beat_like:
                likelier = i if evidence.logit[i] > evidence.logit[i - 1] else i - 1
                evidence.logit[likelier] = _logit_of_either(evidence.logit[i - 1], evidence.logit[i])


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
def restore_dropped_runs(evidence: Evidence, first: int, stop: int) -> None:
    """Restore the beats in a long gap that is full of narrow peaks that look like beats.

    Every peak in such a gap, narrow or not, gets a logit of at least its `_whole_complex_logit` less
    `_BEAT_LIKE_LOGIT`.
    """
    last_beat, beat_like_count = first, 0
    for i in range(first, stop):
        if evidence.logit[i] > 0 or i == stop - 1:
            gap_s = evidence.time[i] - evidence.time[last_beat]
            # The range is empty unless the gap is both long and full of such peaks.
            for k in range(
                last_beat + 1, i if gap_s > LONG_GAP_S and beat_like_count > _MIN_RUN_RATE_HZ * gap_s else last_beat
            ):
                evidence.logit[k] = max(
                    evidence.logit[k], _whole_complex_logit(evidence, k, first, stop) - _BEAT_LIKE_LOGIT
                )
            last_beat, beat_like_count = i, 0
        elif evidence.summary[i, BREADTH] * SUMMARY_STEP < BROAD_WAVE_BREADTH:
            beat_like_count += _whole_complex_logit(evidence, i, first, stop) > _BEAT_LIKE_LOGIT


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


@device_function
def restore_similar_beats(evidence: Evidence, first: int, stop: int, min_height: float) -> None:
    """Give a dropped peak above `min_height` its shape logit back if it closely resembles the beats nearby.

    With a shape that they do not know, the networks may keep only every other beat, and be confident of that rhythm.
    """
    for i in range(first, stop):
        if (
            evidence.logit[i] < 0 < shape_logit(evidence, i)
            and evidence.height[i] > min_height
            and _is_missed_beat(evidence, i, first, stop)
        ):
            evidence.logit[i] = shape_logit(evidence, i)
