"""Compute the label network's features that compare a beat's waveform with others; `beat_features` explains them."""

import math

from gpuqrs.detectors.learned.classification.beat_features import (
    AdjacentBeatFeatures,
    AtrialFeatures,
    BeatFeatures,
    BeatShapeFeatures,
    MorphologyFeatures,
    PolarityFeatures,
    PolarityMatch,
    SimilarBeatFeatures,
)
from gpuqrs.detectors.learned.classification.beat_measures import (
    FIBRILLATION_LOGIT,
    P_REPEATS,
    P_SIZE,
    RR_PAIR_NOVELTY,
    BeatMeasures,
    BeatSequence,
    dissimilarity,
    p_wave_similarity,
    total_over,
)
from gpuqrs.detectors.learned.classification.rhythm_features import relative_excess, rr_interval
from gpuqrs.detectors.learned.classification.rr_intervals import BeatBlockSummary
from gpuqrs.detectors.learned.evidence import (
    LOGIT_STEP,
    NOISE,
    SUMMARY_STEP,
    Evidence,
    polarity_agreement,
    relative_height,
    shape_similarity,
)
from gpuqrs.kernels import Int64Array, device_function

# Each reach is a number of beats on either side.
_NEAR_REACH = 3
_FAR_REACH = 12
_ATYPICAL_REACH = 12  # counting only the atypical beats


@device_function
def _ventricular_feature(evidence: Evidence, i: int) -> float:
    """Return candidate i's ventricular logit from the shape network, scaled as a feature."""
    return evidence.by_shape[i].ventricular * LOGIT_STEP / 4


@device_function
def _supraventricular_feature(evidence: Evidence, i: int) -> float:
    """Return candidate i's supraventricular logit from the shape network, scaled as a feature."""
    return evidence.by_shape[i].supraventricular * LOGIT_STEP / 4


@device_function
def _describe_beat_shape(evidence: Evidence, i: int, out: BeatShapeFeatures) -> None:
    """Fill in candidate i's class logits and noise level."""
    out.ventricular = _ventricular_feature(evidence, i)
    out.supraventricular = _supraventricular_feature(evidence, i)
    out.noise = evidence.summary[i, NOISE] * SUMMARY_STEP


@device_function
def describe_morphology(
    evidence: Evidence, i: int, measures: BeatMeasures, block: BeatBlockSummary, out: MorphologyFeatures
) -> None:
    """Fill in the features that compare candidate i's waveform with the dominant beat's."""
    out.dissimilarity = measures.dissimilarity
    out.typical_dissimilarity = 3 * math.sqrt(max(block.typical_dissimilarity, 0.0))
    out.height = relative_height(evidence.height, i, int(block.dominant))
    _describe_beat_shape(evidence, i, out.beat)
    _describe_beat_shape(evidence, int(block.dominant), out.dominant)
    out.qrs_distance = measures.qrs_distance
    out.waves_distance = measures.waves_distance
    out.logit = min(evidence.logit[i], 8.0) / 4


@device_function
def describe_neighbours(evidence: Evidence, sequence: BeatSequence, k: int, out: AdjacentBeatFeatures) -> None:
    """Fill in the features of the two beats on either side of beat k, repeating the end beats where the list ends."""
    last, beats, measures = sequence.candidate.size - 1, sequence.candidate, sequence.measures
    second_before, before, after, second_after = max(k - 2, 0), max(k - 1, 0), min(k + 1, last), min(k + 2, last)
    out.dissimilarity.second_before = measures[second_before].dissimilarity
    out.dissimilarity.before = measures[before].dissimilarity
    out.dissimilarity.after = measures[after].dissimilarity
    out.dissimilarity.second_after = measures[second_after].dissimilarity
    out.ventricular.second_before = _ventricular_feature(evidence, beats[second_before])
    out.ventricular.before = _ventricular_feature(evidence, beats[before])
    out.ventricular.after = _ventricular_feature(evidence, beats[after])
    out.ventricular.second_after = _ventricular_feature(evidence, beats[second_after])
    out.dissimilarity_to_beat.before = dissimilarity(evidence, beats[k], beats[before])
    out.dissimilarity_to_beat.after = dissimilarity(evidence, beats[k], beats[after])
    out.relative_height.before = relative_height(evidence.height, beats[k], beats[before])
    out.relative_height.after = relative_height(evidence.height, beats[k], beats[after])
    out.supraventricular.before = _supraventricular_feature(evidence, beats[before])
    out.supraventricular.after = _supraventricular_feature(evidence, beats[after])


@device_function
def describe_similar_beats(
    evidence: Evidence,
    sequence: BeatSequence,
    k: int,
    atypical: Int64Array,
    position: int,
    beat_features: BeatFeatures,
    out: SimilarBeatFeatures,
) -> None:
    """Fill in the means over beat k and the atypical beats nearby that resemble it.

    `beat_features` must already have the beat's morphology and timing. `atypical` has the atypical beats of all the
    lists, and `position` is the beat's position among them, or -1.
    """
    total_weight, ventricular = 1.0, float(beat_features.morphology.beat.ventricular)
    previous, pause = float(beat_features.timing.over_median.second_before), float(beat_features.timing.pause)
    out.count = out.share = 0
    if position >= 0:
        low, high = max(position - _ATYPICAL_REACH, 0), min(position + _ATYPICAL_REACH + 1, atypical.size)
        while atypical[low] < sequence.first:
            low += 1
        while atypical[high - 1] >= sequence.first + sequence.candidate.size:
            high -= 1
        for near in range(low, high):
            other = atypical[near] - sequence.first
            weight = 10 * shape_similarity(evidence, sequence.candidate[k], sequence.candidate[other]) - 9
            if weight > 0 and other != k:
                total_weight += weight
                ventricular += weight * _ventricular_feature(evidence, sequence.candidate[other])
                previous += weight * relative_excess(rr_interval(sequence, other - 1), sequence.median_rr_s[other])
                pause += weight * relative_excess(sequence.rr_s[other + 1], sequence.rr_s[other])
        out.count = math.sqrt(total_weight) / 2
        out.share = 3 * total_weight / (atypical[high - 1] - atypical[low] + 8)
    out.ventricular = ventricular / total_weight
    out.previous_interval = previous / total_weight
    out.pause = pause / total_weight


@device_function
def describe_atria(
    evidence: Evidence, sequence: BeatSequence, k: int, p_like_dominant: float, out: AtrialFeatures
) -> None:
    """Fill in the atrial features of beat k, given the similarity of its P wave to the dominant beat's."""
    measures = sequence.measures
    out.by_shape = evidence.by_shape[sequence.candidate[k]].fibrillation * LOGIT_STEP / 3
    out.p_size = 5 * measures[k].p_size
    out.p_like_dominant = 2 * p_like_dominant
    out.p_like_before = 2 * measures[k].p_repeats
    out.p_like_after = 2 * measures[min(k + 1, sequence.candidate.size - 1)].p_repeats
    out.rr_pair_novelty = 20 * measures[k].rr_pair_novelty
    best_repeat = 0.0
    for j in range(max(k - _NEAR_REACH, 0), min(k + _NEAR_REACH + 1, sequence.candidate.size)):
        best_repeat = max(best_repeat, measures[j].p_repeats)
    out.best_p_repeat = 3 * best_repeat
    low, high = max(k - _FAR_REACH, 0), min(k + _FAR_REACH + 1, sequence.candidate.size)
    scale = 1 / (high - low)
    out.mean_by_shape = scale * total_over(sequence, FIBRILLATION_LOGIT, low, high) * LOGIT_STEP / 3
    out.mean_p_size = 5 * scale * total_over(sequence, P_SIZE, low, high)
    out.mean_p_repeats = 3 * scale * total_over(sequence, P_REPEATS, low, high)
    out.mean_rr_pair_novelty = 40 * scale * total_over(sequence, RR_PAIR_NOVELTY, low, high)
    out.beats_seen = (high - low) / _FAR_REACH


@device_function
def _describe_polarity(evidence: Evidence, i: int, j: int, p_similarity: float, out: PolarityMatch) -> None:
    """Fill in whether candidates i and j have the same polarity, and their signed similarities."""
    agreement = polarity_agreement(evidence, i, j)
    out.polarity_agreement = agreement
    out.similarity = 2 * agreement * shape_similarity(evidence, i, j)
    out.p_wave_similarity = 2 * agreement * p_similarity


@device_function
def describe_polarities(
    evidence: Evidence, sequence: BeatSequence, k: int, dominant: int, p_like_dominant: float, out: PolarityFeatures
) -> None:
    """Fill in beat k's polarity match with candidate `dominant` and with its neighbours, or itself at a list's end."""
    beats, last = sequence.candidate, sequence.candidate.size - 1
    i = beats[k]
    p_like_before = sequence.measures[k].p_repeats if k > 0 else p_wave_similarity(evidence, i, i)
    p_like_after = sequence.measures[k + 1].p_repeats if k < last else p_wave_similarity(evidence, i, i)
    _describe_polarity(evidence, i, dominant, p_like_dominant, out.dominant)
    _describe_polarity(evidence, i, beats[max(k - 1, 0)], p_like_before, out.before)
    _describe_polarity(evidence, i, beats[min(k + 1, last)], p_like_after, out.after)
