"""Label each beat normal, supraventricular or ventricular, from the rhythm and its similarity to the dominant beat.

The `beat_features` module explains the features that are computed here, and `rr_intervals` explains lists and blocks.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.detectors.learned.classification.beat_features import (
    AdjacentBeatFeatures,
    BeatFeatures,
    BeatShapeFeatures,
    FourNeighbours,
    MorphologyFeatures,
    PolarityMatch,
    RegularityFeatures,
    RrMultipleFeatures,
    RrSteadiness,
    SimilarBeatFeatures,
    SinusFeatures,
    TimingFeatures,
)
from gpuqrs.detectors.learned.classification.fibrillation import (
    FibrillationSigns,
    describe_atria,
    mark_fibrillation,
    measure_signs,
    p_wave_similarity,
)
from gpuqrs.detectors.learned.classification.rr_intervals import (
    BEATS_PER_BLOCK,
    BeatBlockSummary,
    RrEntry,
    RrTables,
    compute_rr_tables,
    first_block,
)
from gpuqrs.detectors.learned.evidence import (
    COMPONENT_COUNT,
    FIRST_COMPONENT,
    LOGIT_STEP,
    NOISE,
    QRS_COMPONENT_COUNT,
    SUMMARY_STEP,
    Evidence,
    feature_batches,
    polarity_agreement,
    relative_height,
    shape_similarity,
    soft_clip,
)
from gpuqrs.detectors.learned.model import Model
from gpuqrs.engine.candidates import SelectedBeats
from gpuqrs.kernels import Float32Array, Float32Matrix, Int32Array, Int64Array, UInt8Array, device_function, kernel
from gpuqrs.kernels.types import width_of

_NORMAL, _SUPRAVENTRICULAR, _VENTRICULAR = b"NSV"  # the labels of the network's first three outputs, in order
FIBRILLATION = 3  # the index of its next output, the logit of atrial fibrillation
# A beat that differs more from the dominant one is atypical, and is compared with other such beats.
_ATYPICAL_DISSIMILARITY = 0.7
_DOMINANT_SHAPE_DISSIMILARITY = 1.2  # a beat that differs less counts towards the sinus rhythm


class _BeatDeviation:
    """Hold how a beat's waveform differs from the dominant beat's, and the running totals behind `SinusFeatures`."""

    dissimilarity: float
    qrs_distance: float
    waves_distance: float
    # Running totals over the intervals between two beats of the dominant shape, up to this beat
    sinus_count: float
    sinus_steady: float
    sinus_change: float


class _AtypicalBeats(NamedTuple):
    """Hold each list's atypical beats: those that are unlike the dominant beat.

    `beats` has their indices within the list, stored from where the list's beats begin, and `count` has their number
    for each list. `position` is each beat's position among them, or -1.
    """

    beats: Int32Array
    count: Int32Array
    position: Int32Array


class _BeatSequence(NamedTuple):
    """Hold one list's slices of the arrays that have an entry for each beat."""

    candidate: Int64Array
    rr_entries: Sequence[RrEntry]
    median_rr_s: Float32Array
    deviations: Sequence[_BeatDeviation]


@device_function
def _block_of(kept: SelectedBeats, rr_tables: RrTables, beat: int) -> BeatBlockSummary:
    """Return the summary of the block that a beat is in."""
    list_index = rr_tables.list_index[beat]
    return rr_tables.blocks[
        first_block(kept.offsets, list_index) + (beat - kept.offsets[list_index]) // BEATS_PER_BLOCK
    ]


@device_function
def _dissimilarity(evidence: Evidence, i: int, j: int) -> float:
    """Return how much the shapes of candidates i and j differ, which is 0 for the same shape."""
    return 3 * math.sqrt(max(1 - shape_similarity(evidence, i, j), 0.0))


@device_function
def _component_distance(evidence: Evidence, i: int, j: int, first: int, stop: int) -> float:
    """Return the Euclidean distance between candidates i and j over the principal components first:stop."""
    total = 0
    for column in range(FIRST_COMPONENT + first, FIRST_COMPONENT + stop):
        total += (int(evidence.summary[i, column]) - int(evidence.summary[j, column])) ** 2
    return math.sqrt(total) * SUMMARY_STEP


@kernel
def _measure_beat(
    beat: int,
    evidence: Evidence,
    kept: SelectedBeats,
    rr_tables: RrTables,
    deviations: Sequence[_BeatDeviation],
    signs: Sequence[FibrillationSigns],
) -> None:
    """Measure one beat's signs of fibrillation, and how it differs from the dominant beat."""
    list_index = rr_tables.list_index[beat]
    first, stop = kept.offsets[list_index], kept.offsets[list_index + 1]
    measure_signs(
        evidence, kept.candidate[first:stop], rr_tables.rr_entries[first + list_index :], beat - first, signs[beat]
    )
    i, dominant, out = kept.candidate[beat], int(_block_of(kept, rr_tables, beat).dominant), deviations[beat]
    out.dissimilarity = _dissimilarity(evidence, i, dominant)
    out.qrs_distance = _component_distance(evidence, i, dominant, 0, QRS_COMPONENT_COUNT)
    out.waves_distance = _component_distance(evidence, i, dominant, QRS_COMPONENT_COUNT, COMPONENT_COUNT)


@kernel
def _list_atypical_beats(
    list_index: int, kept: SelectedBeats, deviations: Sequence[_BeatDeviation], out: _AtypicalBeats
) -> None:
    """List the atypical beats, with one thread for each list of beats."""
    first, count = kept.offsets[list_index], 0
    for beat in range(first, kept.offsets[list_index + 1]):
        out.position[beat] = -1
        if deviations[beat].dissimilarity > _ATYPICAL_DISSIMILARITY:
            out.beats[first + count], out.position[beat] = beat - first, count
            count += 1
    out.count[list_index] = count


@kernel
def _accumulate_sinus_totals(
    list_index: int, evidence: Evidence, kept: SelectedBeats, deviations: Sequence[_BeatDeviation]
) -> None:
    """Accumulate the totals over intervals between beats of the dominant shape, with one thread for each list.

    Ectopic beats make any rhythm uneven, but in fibrillation it stays uneven when they are left out.
    """
    count = steady = change = last_interval = 0.0
    for beat in range(kept.offsets[list_index], kept.offsets[list_index + 1]):
        if (
            beat > kept.offsets[list_index]
            and max(deviations[beat].dissimilarity, deviations[beat - 1].dissimilarity) < _DOMINANT_SHAPE_DISSIMILARITY
        ):
            interval = evidence.time[kept.candidate[beat]] - evidence.time[kept.candidate[beat - 1]]
            step = abs(interval - last_interval) / (interval + 1e-3)
            count += last_interval > 0
            steady += step < 0.05
            change += min(step, 0.2) * (last_interval > 0)
            last_interval = interval
        out = deviations[beat]
        out.sinus_count, out.sinus_steady, out.sinus_change = count, steady, change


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
def _describe_morphology(
    evidence: Evidence, i: int, deviation: _BeatDeviation, block: BeatBlockSummary, out: MorphologyFeatures
) -> None:
    """Fill in the features that compare candidate i's waveform with the dominant beat's."""
    out.dissimilarity = deviation.dissimilarity
    out.typical_dissimilarity = 3 * math.sqrt(max(block.typical_dissimilarity, 0.0))
    out.height = relative_height(evidence.height, i, int(block.dominant))
    _describe_beat_shape(evidence, i, out.beat)
    _describe_beat_shape(evidence, int(block.dominant), out.dominant)
    out.qrs_distance = deviation.qrs_distance
    out.waves_distance = deviation.waves_distance
    out.logit = min(evidence.logit[i], 8.0) / 4


@device_function
def _rr_interval(sequence: _BeatSequence, k: int) -> float:
    """Return the RR interval that ends at beat k, in seconds, with k clamped to the list."""
    return sequence.rr_entries[min(max(k, 0), sequence.candidate.size)].interval


@device_function
def _relative_excess(interval: float, reference: float) -> float:
    """Return the share by which an interval exceeds a reference interval, soft-clipped and scaled as a feature."""
    return 6 * soft_clip(interval / reference - 1, 1)


@device_function
def _describe_intervals(sequence: _BeatSequence, k: int, reference: float, out: FourNeighbours) -> None:
    """Fill in how the two intervals on either side of beat k compare with a reference interval."""
    out.second_before = _relative_excess(_rr_interval(sequence, k - 1), reference)
    out.before = _relative_excess(_rr_interval(sequence, k), reference)
    out.after = _relative_excess(_rr_interval(sequence, k + 1), reference)
    out.second_after = _relative_excess(_rr_interval(sequence, k + 2), reference)


@device_function
def _jitter(sequence: _BeatSequence, k: int, reach: int) -> float:
    """Return the mean relative change between RR intervals within `reach` beats of beat k, scaled as a feature."""
    low, high = max(k - reach, 0), min(k + reach, sequence.candidate.size)
    return 20 * (sequence.rr_entries[high].jitter - sequence.rr_entries[low].jitter) / (high - low)


@device_function
def _describe_timing(sequence: _BeatSequence, k: int, block: BeatBlockSummary, out: TimingFeatures) -> None:
    """Fill in the features that compare the intervals around beat k with the prevailing rhythm."""
    interval = _rr_interval(sequence, k)
    _describe_intervals(sequence, k, sequence.median_rr_s[k], out.over_median)
    _describe_intervals(sequence, k, block.mean_interval, out.over_mean)
    out.over_slow = 4 * (interval / block.slow_interval - 1)
    out.over_previous = _relative_excess(interval, _rr_interval(sequence, k - 1))
    out.pause = _relative_excess(_rr_interval(sequence, k + 1), interval)
    out.mean_interval = 2 * block.mean_interval
    out.interval = 2 * min(interval, 1.5)
    out.median_over_mean = 4 * (sequence.median_rr_s[k] / block.mean_interval - 1)
    out.jitter_near = _jitter(sequence, k, 5)
    out.jitter_far = _jitter(sequence, k, 24)
    out.spread = 10 * block.spread / block.mean_interval


@device_function
def _describe_neighbours(evidence: Evidence, sequence: _BeatSequence, k: int, out: AdjacentBeatFeatures) -> None:
    """Fill in the features of the two beats on either side of beat k, repeating the end beats where the list ends."""
    last, beats, deviations = sequence.candidate.size - 1, sequence.candidate, sequence.deviations
    second_before, before, after, second_after = max(k - 2, 0), max(k - 1, 0), min(k + 1, last), min(k + 2, last)
    out.dissimilarity.second_before = deviations[second_before].dissimilarity
    out.dissimilarity.before = deviations[before].dissimilarity
    out.dissimilarity.after = deviations[after].dissimilarity
    out.dissimilarity.second_after = deviations[second_after].dissimilarity
    out.ventricular.second_before = _ventricular_feature(evidence, beats[second_before])
    out.ventricular.before = _ventricular_feature(evidence, beats[before])
    out.ventricular.after = _ventricular_feature(evidence, beats[after])
    out.ventricular.second_after = _ventricular_feature(evidence, beats[second_after])
    out.dissimilarity_to_beat.before = _dissimilarity(evidence, beats[k], beats[before])
    out.dissimilarity_to_beat.after = _dissimilarity(evidence, beats[k], beats[after])
    out.relative_height.before = relative_height(evidence.height, beats[k], beats[before])
    out.relative_height.after = relative_height(evidence.height, beats[k], beats[after])
    out.supraventricular.before = _supraventricular_feature(evidence, beats[before])
    out.supraventricular.after = _supraventricular_feature(evidence, beats[after])


@device_function
def _describe_similar_beats(
    evidence: Evidence,
    sequence: _BeatSequence,
    k: int,
    atypical: Int32Array,
    position: int,
    beat_features: BeatFeatures,
    out: SimilarBeatFeatures,
) -> None:
    """Fill in the means over beat k and the atypical beats nearby that resemble it.

    `beat_features` must already have the beat's morphology and timing. `position` is the beat's position in `atypical`,
    or -1.
    """
    total_weight, ventricular = 1.0, float(beat_features.morphology.beat.ventricular)
    previous, pause = float(beat_features.timing.over_median.second_before), float(beat_features.timing.pause)
    out.count = out.share = 0
    if position >= 0:
        low, high = max(position - 12, 0), min(position + 13, atypical.size)
        for near in range(low, high):
            other = atypical[near]
            weight = 10 * shape_similarity(evidence, sequence.candidate[k], sequence.candidate[other]) - 9
            if weight > 0 and other != k:
                total_weight += weight
                ventricular += weight * _ventricular_feature(evidence, sequence.candidate[other])
                previous += weight * _relative_excess(_rr_interval(sequence, other - 1), sequence.median_rr_s[other])
                pause += weight * _relative_excess(_rr_interval(sequence, other + 1), _rr_interval(sequence, other))
        out.count = math.sqrt(total_weight) / 2
        out.share = 3 * total_weight / (atypical[high - 1] - atypical[low] + 8)
    out.ventricular = ventricular / total_weight
    out.previous_interval = previous / total_weight
    out.pause = pause / total_weight


@device_function
def _describe_steadiness(sequence: _BeatSequence, start: int, stop: int, out: RrSteadiness) -> None:
    """Fill in the shares of steady and alternating intervals among the beats start:stop, clipped to the list."""
    low, high = max(start, 0), min(stop, sequence.candidate.size)
    first, last, scale = sequence.rr_entries[low], sequence.rr_entries[high], 4 / (high - low + 1)
    out.very_steady = scale * (last.very_steady - first.very_steady + 0.5)
    out.steady = scale * (last.steady - first.steady + 0.5)
    out.alternating = scale * (last.alternating - first.alternating + 0.5)


@device_function
def _describe_regularity(evidence: Evidence, sequence: _BeatSequence, k: int, out: RegularityFeatures) -> None:
    """Fill in how regular the intervals and the waveforms are around beat k."""
    _describe_steadiness(sequence, k - 10, k, out.before)
    _describe_steadiness(sequence, k, k + 10, out.after)
    _describe_steadiness(sequence, k - 40, k + 40, out.around)

    low, high = max(k - 24, 0), min(k + 25, sequence.candidate.size)
    interval, following, rr_entries = (
        _rr_interval(sequence, k),
        _rr_interval(sequence, k + 1),
        sequence.rr_entries[low:high],
    )
    shorter = same = same_as_next = longer = 0
    for j in range(len(rr_entries)):
        ratio = rr_entries[j].interval / interval
        shorter += ratio < 0.96
        same += (ratio >= 0.96) & (ratio <= 1.04)
        longer += (ratio > 1.04) & (ratio < 1.2)
        same_as_next += abs(rr_entries[j].interval / following - 1) < 0.04
    out.shorter = 4 * math.sqrt(shorter / (high - low))
    out.same = 4 * math.sqrt(same / (high - low))
    out.same_as_next = 4 * math.sqrt(same_as_next / (high - low))
    out.a_little_longer = 4 * math.sqrt(longer / (high - low))

    low, high = max(k - 12, 0), min(k + 13, sequence.candidate.size)
    supraventricular = waves = qrs = 0.0
    for j in range(low, high):
        supraventricular += _supraventricular_feature(evidence, sequence.candidate[j])
        waves += sequence.deviations[j].waves_distance
        qrs += sequence.deviations[j].qrs_distance
    out.mean_supraventricular = supraventricular / (high - low)
    out.mean_waves_distance = waves / (high - low)
    out.mean_qrs_distance = qrs / (high - low)


@device_function
def _describe_polarity(evidence: Evidence, i: int, j: int, out: PolarityMatch) -> None:
    """Fill in whether candidates i and j have the same polarity, and their signed similarities."""
    out.polarity_agreement = polarity_agreement(evidence, i, j)
    out.similarity = 2 * polarity_agreement(evidence, i, j) * shape_similarity(evidence, i, j)
    out.p_wave_similarity = 2 * polarity_agreement(evidence, i, j) * p_wave_similarity(evidence, i, j)


@device_function
def _describe_multiples(sequence: _BeatSequence, k: int, out: RrMultipleFeatures) -> None:
    """Fill in the features that compare the intervals nearby with multiples of beat k's and of the previous one."""
    low, high = max(k - 16, 0), min(k + 17, sequence.candidate.size)
    interval, previous, rr_entries = (
        _rr_interval(sequence, k),
        _rr_interval(sequence, k - 1),
        sequence.rr_entries[low:high],
    )
    twice = half = much_longer = 0
    for j in range(len(rr_entries)):
        other = rr_entries[j].interval
        twice += (other > 1.85 * interval) & (other < 2.1 * interval)
        half += (previous > 1.85 * other) & (previous < 2.1 * other)
        much_longer += other > 1.2 * interval
    out.twice_this = 4 * math.sqrt(twice / (much_longer + 1))
    out.half_of_previous = 4 * math.sqrt(half / (high - low))
    out.much_longer = 4 * math.sqrt(much_longer / (high - low))


@device_function
def _describe_sinus(sequence: _BeatSequence, k: int, reach: int, out: SinusFeatures) -> None:
    """Fill in the rhythm of the beats of the dominant shape within `reach` beats of beat k."""
    low, high = max(k - reach, 0), min(k + reach, sequence.candidate.size - 1)
    first, last = sequence.deviations[low], sequence.deviations[high]
    count = last.sinus_count - first.sinus_count
    out.share = 2 * count / (high - low + 1)
    out.steady = 4 * (last.sinus_steady - first.sinus_steady + 0.5) / (count + 1)
    out.change = 20 * (last.sinus_change - first.sinus_change + 0.07) / (count + 1)


@kernel
def _describe_beat(
    n: int,
    evidence: Evidence,
    kept: SelectedBeats,
    rr_tables: RrTables,
    deviations: Sequence[_BeatDeviation],
    signs: Sequence[FibrillationSigns],
    atypical: _AtypicalBeats,
    batch_start: int,
    table: Sequence[BeatFeatures],
) -> None:
    """Write all the features of beat `batch_start` + n into row n of `table`."""
    beat, out = batch_start + n, table[n]
    list_index, block = rr_tables.list_index[beat], _block_of(kept, rr_tables, beat)
    first, stop = kept.offsets[list_index], kept.offsets[list_index + 1]
    sequence = _BeatSequence(
        kept.candidate[first:stop],
        rr_tables.rr_entries[first + list_index :],
        rr_tables.median_rr_s[first:stop],
        deviations[first:stop],
    )
    k = beat - first
    _describe_morphology(evidence, kept.candidate[beat], deviations[beat], block, out.morphology)
    _describe_timing(sequence, k, block, out.timing)
    _describe_neighbours(evidence, sequence, k, out.neighbours)
    _describe_similar_beats(
        evidence,
        sequence,
        k,
        atypical.beats[first : first + atypical.count[list_index]],
        atypical.position[beat],
        out,
        out.similar_beats,
    )
    _describe_regularity(evidence, sequence, k, out.regularity)
    describe_atria(evidence, sequence.candidate, signs[first:stop], k, int(block.dominant), out.atria)
    _describe_polarity(evidence, kept.candidate[beat], int(block.dominant), out.polarities.dominant)
    _describe_polarity(evidence, kept.candidate[beat], kept.candidate[max(beat - 1, first)], out.polarities.before)
    _describe_polarity(evidence, kept.candidate[beat], kept.candidate[min(beat + 1, stop - 1)], out.polarities.after)
    _describe_multiples(sequence, k, out.multiples)
    _describe_sinus(sequence, k, 12, out.sinus_near)
    _describe_sinus(sequence, k, 40, out.sinus_far)


def iter_features(backend: Backend, evidence: Evidence, kept: SelectedBeats) -> Iterator[tuple[int, Array]]:
    """Yield the label network's input in batches, as the index of the first beat and a matrix with a row for each."""
    beat_count, list_count, rr_tables = (
        kept.sample.size,
        kept.offsets.size - 1,
        compute_rr_tables(backend, evidence, kept),
    )
    deviations = backend.empty((beat_count, width_of(_BeatDeviation)), np.float64)
    signs = backend.empty((beat_count, width_of(FibrillationSigns)), np.float64)
    _measure_beat.on(backend, beat_count)(evidence, kept, rr_tables, deviations, signs)
    atypical = _AtypicalBeats(*(backend.empty(size, np.int32) for size in (beat_count, list_count, beat_count)))
    _accumulate_sinus_totals.on(backend, list_count)(evidence, kept, deviations)
    _list_atypical_beats.on(backend, list_count)(kept, deviations, atypical)
    for batch in feature_batches(backend, beat_count):
        inputs = backend.empty((batch.stop - batch.start, width_of(BeatFeatures)), np.float32)
        _describe_beat.on(backend, batch.stop - batch.start)(
            evidence, kept, rr_tables, deviations, signs, atypical, batch.start, inputs
        )
        yield batch.start, inputs


class _BeatLabels(NamedTuple):
    """Hold each beat's label as an ASCII code, the probability that it is a beat, and its logit of fibrillation."""

    label: UInt8Array
    confidence: Float32Array
    fibrillation_logit: Float32Array


@kernel
def _store_label(
    n: int, evidence: Evidence, kept: SelectedBeats, batch_start: int, scores: Float32Matrix, out: _BeatLabels
) -> None:
    """Store the label, confidence and fibrillation logit of beat `batch_start` + n, from row n of `scores`."""
    normal, supraventricular, ventricular, beat = scores[n, 0], scores[n, 1], scores[n, 2], batch_start + n
    out.label[beat] = _NORMAL
    if max(supraventricular, ventricular) > normal:
        out.label[beat] = _VENTRICULAR if ventricular > supraventricular else _SUPRAVENTRICULAR
    logit = min(max(evidence.logit[kept.candidate[beat]], np.float32(-30)), np.float32(30))
    out.confidence[beat] = np.float32(1) / (np.float32(1) + math.exp(-logit))
    out.fibrillation_logit[beat] = scores[n, FIBRILLATION]


def classify(backend: Backend, evidence: Evidence, kept: SelectedBeats, model: Model) -> tuple[dict[str, Array], Array]:
    """Return the beats' `confidence` and `label` columns, and whether each beat is in atrial fibrillation.

    The confidence is the probability that it is a beat, not that its label is right. No beat in fibrillation is
    labelled S.
    """
    out = _BeatLabels(*(backend.empty(kept.sample.size, dtype) for dtype in (np.uint8, np.float32, np.float32)))
    for batch_start, inputs in iter_features(backend, evidence, kept):
        scores = backend.network(inputs, model.networks["label"])
        _store_label.on(backend, inputs.shape[0])(evidence, kept, batch_start, scores, out)
    return {"confidence": out.confidence, "label": out.label}, mark_fibrillation(
        backend, kept, out.fibrillation_logit, out.label
    )
