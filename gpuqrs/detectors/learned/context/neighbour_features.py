"""Compute context features from all the candidates around one, whether or not they are likely beats.

They describe the peaks that resemble the candidate, and the stretch of signal that it lies in.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.detectors.learned.evidence import (
    LN_2,
    LOGIT_STEP,
    SAME_BEAT_S,
    SATURATED_LOGIT,
    Evidence,
    shape_logit,
    shape_similarity,
    soft_clip,
)
from gpuqrs.kernels import Float32, device_function

SEGMENT_CANDIDATES = 128  # the running totals start again after this many candidates of a signal
# Each reach is a number of candidates on either side.
_SIMILAR_REACH = 10
_NEAR_REACH = 6
_FAR_REACH = 150
_MAX_SIMILAR_GAP_S = 4.0  # stands in for the gap to a similar peak where none is closer


class SimilarPeakFeatures:
    """Hold features of the peaks nearby that have the candidate's shape and size.

    Beats, P waves and pacing spikes recur, and noise does not. The count and the means are weighted by similarity. A
    nearness is the reciprocal of the time to the closest such peak on that side, and `evenness` is high if those two
    times are alike.
    """

    count: Float32
    mean_logit: Float32
    mean_spike_logit: Float32
    nearness_before: Float32
    nearness_after: Float32
    evenness: Float32


class ClearBeatFeatures:
    """Hold the rate of the beats in a range that are clear by shape, and the candidate's height above them."""

    per_second: Float32
    relative_height: Float32


class NeighbourhoodFeatures:
    """Hold features of the stretch of signal around the candidate.

    `near` covers a few candidates on both sides, and `earlier` and `later` many on one side. The last two fields use
    all the candidates nearby, clear or not.
    """

    near: ClearBeatFeatures
    earlier: ClearBeatFeatures
    later: ClearBeatFeatures
    mean_logit: Float32
    height_above_mean: Float32


class CandidateTotals:
    """Hold running totals over a segment's candidates, up to and including one.

    `clear_count` and `clear_amplitude` weight each candidate, from 0 to 1, by how clearly its shape is a beat's.
    """

    clear_count: float
    clear_amplitude: float
    logit: float
    height: float


class _RangeTotals(NamedTuple):
    """Hold the fields of `CandidateTotals`, summed over `count` candidates that may span several segments."""

    count: int
    clear_count: float
    clear_amplitude: float
    logit: float
    height: float


@device_function
def accumulate_shape_totals(evidence: Evidence, first: int, stop: int, totals: Sequence[CandidateTotals]) -> None:
    """Fill in the running totals that stay the same from pass to pass, which are all but the logit's."""
    clear_count = clear_amplitude = height = 0.0
    for i in range(first, stop):
        clear_weight = min(max(shape_logit(evidence, i) - 2, 0.0) / 4, 1.0)
        clear_count += clear_weight
        clear_amplitude += clear_weight * math.exp(np.float32(LN_2) * evidence.height[i]) if clear_weight > 0 else 0.0
        height += evidence.height[i]
        out = totals[i]
        out.clear_count, out.clear_amplitude, out.height = clear_count, clear_amplitude, height


@device_function
def accumulate_logits(evidence: Evidence, first: int, stop: int, totals: Sequence[CandidateTotals]) -> None:
    """Fill in the running total of the clipped logits of candidates first:stop."""
    total = 0.0
    for i in range(first, stop):
        total += min(max(evidence.logit[i], -SATURATED_LOGIT), SATURATED_LOGIT)
        totals[i].logit = total


@device_function
def _totals_between(totals: Sequence[CandidateTotals], first: int, low: int, high: int) -> _RangeTotals:
    """Return the totals after candidate `low`, up to and including `high`, in a signal that starts at `first`."""
    clear_count = totals[high].clear_count - totals[low].clear_count
    clear_amplitude = totals[high].clear_amplitude - totals[low].clear_amplitude
    logit, height = totals[high].logit - totals[low].logit, totals[high].height - totals[low].height
    for end in range(low + SEGMENT_CANDIDATES - 1 - (low - first) % SEGMENT_CANDIDATES, high, SEGMENT_CANDIDATES):
        clear_count += totals[end].clear_count
        clear_amplitude += totals[end].clear_amplitude
        logit += totals[end].logit
        height += totals[end].height
    return _RangeTotals(high - low, clear_count, clear_amplitude, logit, height)


@device_function
def _describe_clear_beats(
    evidence: Evidence,
    totals: Sequence[CandidateTotals],
    i: int,
    first: int,
    low: int,
    high: int,
    out: ClearBeatFeatures,
) -> None:
    """Fill in candidate i's features of the clear beats after candidate `low`, up to and including `high`."""
    between = _totals_between(totals, first, low, high)
    clear_count, clear_amplitude = between.clear_count, between.clear_amplitude
    out.per_second = 2 * math.sqrt(max(clear_count, 0.0) / (abs(evidence.time[high] - evidence.time[low]) + 1))
    out.relative_height = 0
    if clear_count > 0.01 and clear_amplitude > 0:
        out.relative_height = (
            2 * soft_clip(evidence.height[i] - math.log2(clear_amplitude / clear_count), 3) * min(clear_count, 1.0)
        )


@device_function
def describe_neighbourhood(
    evidence: Evidence, totals: Sequence[CandidateTotals], i: int, first: int, last: int, out: NeighbourhoodFeatures
) -> None:
    """Fill in the neighbourhood features of candidate i, using only the candidates `first` to `last` inclusive."""
    low, high = max(i - _NEAR_REACH - 1, first), min(i + _NEAR_REACH, last)
    _describe_clear_beats(evidence, totals, i, first, low, high, out.near)
    _describe_clear_beats(evidence, totals, i, first, max(i - _FAR_REACH, first), max(i - 1, first), out.earlier)
    _describe_clear_beats(evidence, totals, i, first, i, min(i + _FAR_REACH, last), out.later)
    near = _totals_between(totals, first, low, high)
    out.height_above_mean = 2 * soft_clip(evidence.height[i] - near.height / near.count, 3) if near.count > 0 else 0.0
    wider = _totals_between(totals, first, max(i - 4 * _NEAR_REACH, first), min(i + 4 * _NEAR_REACH, last))
    out.mean_logit = wider.logit / (3 * max(wider.count, 1))


@device_function
def describe_similar_peaks(evidence: Evidence, i: int, first: int, last: int, out: SimilarPeakFeatures) -> None:
    """Fill in the features of the peaks that resemble candidate i, among the candidates `first` to `last` inclusive."""
    total_weight = total_logit = total_spike_logit = 0.0
    gap_before = gap_after = _MAX_SIMILAR_GAP_S
    for j in range(max(i - _SIMILAR_REACH, first), min(i + _SIMILAR_REACH, last) + 1):
        gap, closeness = abs(evidence.time[j] - evidence.time[i]), 1 - abs(evidence.height[j] - evidence.height[i])
        if gap < SAME_BEAT_S or closeness <= 0:
            continue
        weight = closeness * max(4 * shape_similarity(evidence, i, j) - 3, 0.0)
        total_weight += weight
        total_logit += weight * min(max(evidence.logit[j], -SATURATED_LOGIT), SATURATED_LOGIT)
        total_spike_logit += weight * evidence.by_shape[j].spike * LOGIT_STEP
        if weight > 0.3 and j < i:
            gap_before = min(gap_before, gap)
        elif weight > 0.3:
            gap_after = min(gap_after, gap)
    out.count = math.sqrt(total_weight)
    out.mean_logit = total_logit / (total_weight + 0.3) / 3
    out.mean_spike_logit = total_spike_logit / (total_weight + 0.3) / 4
    out.nearness_before = 1 / gap_before
    out.nearness_after = 1 / gap_after
    out.evenness = (
        2 * max(1 - 8 * abs(gap_before - gap_after) / (gap_before + gap_after), 0.0) * (gap_before < _MAX_SIMILAR_GAP_S)
    )
