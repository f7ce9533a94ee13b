"""Compute the features that the context networks see of an uncertain candidate.

The order of the fields is the order of the networks' inputs. Values are scaled, and often soft-clipped, as they were in
training.

`index` defines likely and trusted beats, and `rescoring` a candidate's query. A *competitor* is a
candidate so close to this one that only one of them can be a beat. A *partner* is a little further away, and may be
another wave of the same cycle.
"""

from collections.abc import Sequence

import numpy as np

from gpuqrs.detectors.learned.context.exemplars import (
    EXEMPLAR_COUNT,
    ComparisonScratch,
    ExemplarMatch,
    Exemplars,
    ExemplarSimilarity,
    compare_with_exemplars,
)
from gpuqrs.detectors.learned.context.index import ContextIndex, beats_of_signal
from gpuqrs.detectors.learned.context.neighbour_features import (
    NeighbourhoodFeatures,
    SimilarPeakFeatures,
    describe_neighbourhood,
    describe_similar_peaks,
)
from gpuqrs.detectors.learned.evidence import (
    BREADTH,
    LOGIT_STEP,
    MAX_RR_S,
    NOISE,
    SAME_BEAT_S,
    SATURATED_LOGIT,
    SHARPNESS,
    SUMMARY_STEP,
    T_WAVE,
    Evidence,
    polarity_agreement,
    relative_height,
    shape_logit,
    shape_similarity,
    soft_clip,
)
from gpuqrs.detectors.learned.morphology.rescoring import match_score
from gpuqrs.engine.sorting import insert_sorted
from gpuqrs.kernels import SCRATCH, Float32, Float32Array, Int8Matrix, Int32Array, device_function, kernel

COMPETITOR_GAP_S = 1.5 * SAME_BEAT_S  # candidates that are closer than this are competitors for one beat
_PARTNER_GAP_S = 0.5  # those further apart, up to this, are partners: they may be two waves of one cycle


class CandidateFeatures:
    """Hold the candidate's logits, the noise around it, and its height above the exemplars' mean."""

    beat_by_shape: Float32
    ventricular_by_shape: Float32
    supraventricular_by_shape: Float32
    logit: Float32
    noise: Float32
    height: Float32


class LocalRhythmFeatures:
    """Hold the rhythm and the signal quality around the candidate."""

    interval: Float32  # the median RR interval of the likely beats nearby
    long_interval: Float32  # the median RR interval of the exemplars, which span minutes
    exemplar_share: Float32  # the number of exemplars, as a share of a full set
    irregularity: Float32  # the mean relative deviation of the intervals nearby from their median
    mean_logit: Float32  # over the likely beats nearby
    noise: Float32  # the mean over those beats
    margin_to_ends: Float32  # the sum of the times to the signal's start and end, each capped
    share_trusted: Float32  # among all the signal's likely beats


class NeighbourBeatFeatures:
    """Hold how the candidate relates to a likely beat before or after it, or zeros if there is no such beat.

    The first two fields say how far the gap is from the expected number of RR intervals. `relative_height` is the
    candidate's height above the beat's.
    """

    gap_in_intervals: Float32
    gap_in_long_intervals: Float32
    gap: Float32
    logit: Float32
    relative_height: Float32
    similarity: Float32


class ClosePeakFeatures:
    """Hold how the candidate relates to its likeliest competitor or partner on one side, or zeros if it has none."""

    exists: Float32
    gap: Float32
    logit: Float32
    relative_height: Float32
    similarity: Float32
    ventricular: Float32


class WaveformFeatures:
    """Hold one peak's beat and spike logits and three measures of its waveform, or zeros if there is no such peak."""

    beat: Float32
    spike: Float32
    sharpness: Float32
    breadth: Float32
    t_wave: Float32


class NearbyWaveforms:
    """Hold the waveform features of the candidate, the beats on either side, and its competitors and partners."""

    candidate: WaveformFeatures
    before: WaveformFeatures
    after: WaveformFeatures
    earlier_competitor: WaveformFeatures
    later_competitor: WaveformFeatures
    earlier_partner: WaveformFeatures
    later_partner: WaveformFeatures


class PairMatch:
    """Hold how well another peak matches the candidate's polarity and query, or zeros if there is no such peak."""

    polarity_agreement: Float32
    match_score: Float32


class NearbyMatches:
    """Hold the candidate's match with the two likely beats on either side, and with its competitors."""

    second_before: PairMatch
    before: PairMatch
    after: PairMatch
    second_after: PairMatch
    earlier_competitor: PairMatch
    later_competitor: PairMatch


class ContextFeatures:
    """Hold the context networks' whole input for one candidate."""

    candidate: CandidateFeatures
    rhythm: LocalRhythmFeatures
    exemplar_similarity: ExemplarSimilarity
    second_before: NeighbourBeatFeatures
    before: NeighbourBeatFeatures
    after: NeighbourBeatFeatures
    second_after: NeighbourBeatFeatures
    earlier_competitor: ClosePeakFeatures
    later_competitor: ClosePeakFeatures
    earlier_partner: ClosePeakFeatures  # as an atrial spike is to its QRS complex, or a complex to its T wave
    later_partner: ClosePeakFeatures
    waveforms: NearbyWaveforms
    similar_peaks: SimilarPeakFeatures
    neighbourhood: NeighbourhoodFeatures
    exemplar_match: ExemplarMatch
    matches: NearbyMatches


@device_function
def _describe_candidate(evidence: Evidence, i: int, height_difference: float, out: CandidateFeatures) -> None:
    """Fill in the features of candidate i itself, which is `height_difference` octaves above the exemplars' mean."""
    by_shape = evidence.by_shape[i]
    out.beat_by_shape = soft_clip(by_shape.beat * LOGIT_STEP, 12) / 2
    out.ventricular_by_shape = soft_clip(by_shape.ventricular * LOGIT_STEP, 12) / 2
    out.supraventricular_by_shape = soft_clip(by_shape.supraventricular * LOGIT_STEP, 12) / 2
    out.logit = min(evidence.logit[i], SATURATED_LOGIT) / 3
    out.noise = evidence.summary[i, NOISE] * SUMMARY_STEP
    out.height = 2 * soft_clip(height_difference, 3)


@device_function
def _describe_rhythm(
    evidence: Evidence,
    likely: Int32Array,
    before: int,
    after: int,
    long_interval: float,
    intervals: Float32Array,
    out: LocalRhythmFeatures,
) -> float:
    """Fill in the features of the RR intervals around a candidate, and return their median.

    The candidate lies between `likely[before - 1]` and `likely[after]`. The four intervals on either side that it takes
    no part in are used. Without any, `long_interval` stands in for the median. `intervals` is scratch space.
    """
    count, total_logit, noise, change = 0, 0.0, 0.0, 0.0
    for k in range(max(before - 5, 0), min(after + 4, likely.size - 1)):
        if k < before - 1 or k >= after:
            insert_sorted(
                intervals, count, np.float32(min(evidence.time[likely[k + 1]] - evidence.time[likely[k]], MAX_RR_S))
            )
            total_logit += min(evidence.logit[likely[k]], SATURATED_LOGIT)
            noise += evidence.summary[likely[k], NOISE]
            count += 1
    interval = intervals[count // 2] if count > 0 else long_interval
    for k in range(count):
        change += min(abs(intervals[k] / interval - 1), 0.5)
    out.interval = 2 * interval
    out.long_interval = 2 * long_interval
    out.irregularity = 8 * change / max(count, 1)
    out.mean_logit = total_logit / max(count, 1) / 3
    out.noise = noise * SUMMARY_STEP / max(count, 1)
    return interval


@device_function
def _describe_neighbour(
    evidence: Evidence, i: int, j: int, steps: int, interval: float, long_interval: float, out: NeighbourBeatFeatures
) -> None:
    """Fill in how candidate i relates to beat j, the `steps`-th likely beat from it, or zeros if j is -1."""
    if j < 0:
        out.gap_in_intervals = out.gap_in_long_intervals = out.gap = out.logit = out.relative_height = (
            out.similarity
        ) = 0
        return
    gap = abs(evidence.time[j] - evidence.time[i])
    out.gap_in_intervals = 4 * soft_clip(gap / interval - steps, 1)
    out.gap_in_long_intervals = 4 * soft_clip(gap / long_interval - steps, 1)
    out.gap = 4 * soft_clip(gap, 1)
    out.logit = min(evidence.logit[j], SATURATED_LOGIT) / 3
    out.relative_height = relative_height(evidence.height, i, j)
    out.similarity = 2 * shape_similarity(evidence, i, j)


@device_function
def _likeliest_peak(evidence: Evidence, i: int, step: int, end: int, min_gap_s: float, max_gap_s: float) -> int:
    """Return the likeliest candidate from `min_gap_s` to `max_gap_s` away from candidate i, or -1 if there is none.

    The search goes in the direction `step`, and stops short of candidate `end`.
    """
    j, best = i + step, -1
    while j != end and abs(evidence.time[j] - evidence.time[i]) < max_gap_s:
        if abs(evidence.time[j] - evidence.time[i]) >= min_gap_s and (
            best < 0 or evidence.logit[j] > evidence.logit[best]
        ):
            best = j
        j += step
    return best


@device_function
def _describe_waveform(evidence: Evidence, j: int, out: WaveformFeatures) -> None:
    """Fill in the waveform features of candidate j, or zeros if j is -1."""
    if j < 0:
        out.beat = out.spike = out.sharpness = out.breadth = out.t_wave = 0
        return
    out.beat = shape_logit(evidence, j) / 4
    out.spike = max(evidence.by_shape[j].spike * LOGIT_STEP + 6, 0.0) / 3
    out.sharpness = 2 * evidence.summary[j, SHARPNESS] * SUMMARY_STEP
    out.breadth = 2 * evidence.summary[j, BREADTH] * SUMMARY_STEP
    out.t_wave = 3 * evidence.summary[j, T_WAVE] * SUMMARY_STEP


@device_function
def _describe_close_peak(
    evidence: Evidence, i: int, j: int, out: ClosePeakFeatures, waveform: WaveformFeatures
) -> None:
    """Fill in how candidate i relates to its competitor or partner j, and j's waveform, or zeros if j is -1."""
    _describe_waveform(evidence, j, waveform)
    if j < 0:
        out.exists = out.gap = out.logit = out.relative_height = out.similarity = out.ventricular = 0
        return
    out.exists = 1
    out.gap = 8 * abs(evidence.time[j] - evidence.time[i])
    out.logit = min(evidence.logit[j], 12) / 3
    out.relative_height = relative_height(evidence.height, i, j)
    out.similarity = shape_similarity(evidence, i, j)
    out.ventricular = evidence.by_shape[j].ventricular * LOGIT_STEP / 4


@device_function
def _describe_match(evidence: Evidence, query: Int8Matrix, i: int, j: int, out: PairMatch) -> None:
    """Fill in how well candidate j matches candidate i's polarity and query, or zeros if j is -1."""
    out.polarity_agreement = polarity_agreement(evidence, i, j) if j >= 0 else 0
    out.match_score = soft_clip(match_score(evidence, query, i, j), 12) / 2 if j >= 0 else 0.0


@device_function
def _beat_at(beats: Int32Array, k: int) -> int:
    """Return `beats[k]`, or -1 if k is out of range."""
    return beats[k] if 0 <= k < beats.size else -1


@kernel
def compute_context_features(
    n: int,
    evidence: Evidence,
    query: Int8Matrix,
    index: ContextIndex,
    exemplar_sets: Exemplars,
    uncertain: Int32Array,
    table: Sequence[ContextFeatures],
    scratch: ComparisonScratch = SCRATCH,
) -> None:
    """Write the context features of the n-th uncertain candidate into row n of `table`."""
    i, out = uncertain[n], table[n]
    signal_index, group, time = index.signal_index[i], index.group[i], evidence.time[i]
    first, typical = evidence.timeline.offsets[signal_index], exemplar_sets.typical[group]
    likely = beats_of_signal(index.likely, evidence, signal_index)
    before = after = int(index.before[i])
    while before > 0 and evidence.time[likely[before - 1]] >= time - SAME_BEAT_S:
        before -= 1
    while after < likely.size and evidence.time[likely[after]] <= time + SAME_BEAT_S:
        after += 1
    height_difference = min(max(evidence.height[i] - typical.height, -8.0), 8.0) if typical.count > 0 else 0.0

    _describe_candidate(evidence, i, height_difference, out.candidate)
    interval = _describe_rhythm(evidence, likely, before, after, typical.interval, scratch, out.rhythm)
    out.rhythm.exemplar_share = typical.count / EXEMPLAR_COUNT
    out.rhythm.margin_to_ends = min(time, 0.5) + min(
        evidence.timeline.lengths[signal_index] / evidence.timeline.fs - time, 0.5
    )
    out.rhythm.share_trusted = len(beats_of_signal(index.trusted, evidence, signal_index)) / (likely.size + 1)
    compare_with_exemplars(
        evidence,
        query,
        i,
        height_difference,
        exemplar_sets,
        group,
        scratch,
        out.exemplar_similarity,
        out.exemplar_match,
    )

    waveforms, matches, stop = out.waveforms, out.matches, evidence.timeline.offsets[signal_index + 1]
    second_last, last = _beat_at(likely, before - 2), _beat_at(likely, before - 1)
    following, second_following = _beat_at(likely, after), _beat_at(likely, after + 1)
    _describe_neighbour(evidence, i, second_last, 2, interval, typical.interval, out.second_before)
    _describe_neighbour(evidence, i, last, 1, interval, typical.interval, out.before)
    _describe_neighbour(evidence, i, following, 1, interval, typical.interval, out.after)
    _describe_neighbour(evidence, i, second_following, 2, interval, typical.interval, out.second_after)
    _describe_match(evidence, query, i, second_last, matches.second_before)
    _describe_match(evidence, query, i, last, matches.before)
    _describe_match(evidence, query, i, following, matches.after)
    _describe_match(evidence, query, i, second_following, matches.second_after)
    _describe_waveform(evidence, i, waveforms.candidate)
    _describe_waveform(evidence, last, waveforms.before)
    _describe_waveform(evidence, following, waveforms.after)

    earlier, later = (
        _likeliest_peak(evidence, i, -1, first - 1, 0.0, COMPETITOR_GAP_S),
        _likeliest_peak(evidence, i, 1, stop, 0.0, COMPETITOR_GAP_S),
    )
    _describe_close_peak(evidence, i, earlier, out.earlier_competitor, waveforms.earlier_competitor)
    _describe_close_peak(evidence, i, later, out.later_competitor, waveforms.later_competitor)
    _describe_match(evidence, query, i, earlier, matches.earlier_competitor)
    _describe_match(evidence, query, i, later, matches.later_competitor)
    earlier = _likeliest_peak(evidence, i, -1, first - 1, COMPETITOR_GAP_S, _PARTNER_GAP_S)
    later = _likeliest_peak(evidence, i, 1, stop, COMPETITOR_GAP_S, _PARTNER_GAP_S)
    _describe_close_peak(evidence, i, earlier, out.earlier_partner, waveforms.earlier_partner)
    _describe_close_peak(evidence, i, later, out.later_partner, waveforms.later_partner)
    describe_similar_peaks(evidence, i, first, stop - 1, out.similar_peaks)
    describe_neighbourhood(evidence, index.totals, i, first, stop - 1, out.neighbourhood)
