"""Label each beat normal, supraventricular or ventricular, from the rhythm and its similarity to the dominant beat.

The `beat_features` module explains the label network's input, and `rr_intervals` explains lists and blocks.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.detectors.learned.classification.beat_features import BeatFeatures
from gpuqrs.detectors.learned.classification.beat_measures import (
    BeatTables,
    compute_beat_tables,
    p_wave_similarity,
    sequence_of,
)
from gpuqrs.detectors.learned.classification.fibrillation import mark_fibrillation
from gpuqrs.detectors.learned.classification.rhythm_features import (
    describe_multiples,
    describe_regularity,
    describe_sinus,
    describe_timing,
)
from gpuqrs.detectors.learned.classification.rr_intervals import block_of
from gpuqrs.detectors.learned.classification.waveform_features import (
    describe_atria,
    describe_morphology,
    describe_neighbours,
    describe_polarities,
    describe_similar_beats,
)
from gpuqrs.detectors.learned.evidence import Evidence, feature_batches
from gpuqrs.detectors.learned.model import Model
from gpuqrs.engine.candidates import SelectedBeats
from gpuqrs.kernels import Float32Array, Float32Matrix, UInt8Array, kernel
from gpuqrs.kernels.types import width_of

_NORMAL, _SUPRAVENTRICULAR, _VENTRICULAR = b"NSV"  # the labels of the network's first three outputs, in order
FIBRILLATION = 3  # the index of its next output, the logit of atrial fibrillation


@kernel
def _describe_beat(
    n: int, evidence: Evidence, kept: SelectedBeats, tables: BeatTables, batch_start: int, table: Sequence[BeatFeatures]
) -> None:
    """Write all the features of beat `batch_start` + n into row n of `table`."""
    beat, out = batch_start + n, table[n]
    sequence, block = sequence_of(kept, tables, tables.rr.list_index[beat]), block_of(kept, tables.rr, beat)
    k, dominant = beat - sequence.first, int(block.dominant)
    p_like_dominant = p_wave_similarity(evidence, kept.candidate[beat], dominant)
    describe_morphology(evidence, kept.candidate[beat], tables.measures[beat], block, out.morphology)
    describe_timing(sequence, k, block, out.timing)
    describe_neighbours(evidence, sequence, k, out.neighbours)
    describe_similar_beats(
        evidence, sequence, k, tables.atypical, tables.atypical_position[beat], out, out.similar_beats
    )
    describe_regularity(sequence, k, out.regularity)
    describe_atria(evidence, sequence, k, p_like_dominant, out.atria)
    describe_polarities(evidence, sequence, k, dominant, p_like_dominant, out.polarities)
    describe_multiples(sequence, k, out.multiples)
    describe_sinus(sequence, k, 12, out.sinus_near)
    describe_sinus(sequence, k, 40, out.sinus_far)


def iter_features(backend: Backend, evidence: Evidence, kept: SelectedBeats) -> Iterator[tuple[int, Array]]:
    """Yield the label network's input in batches, as the index of the first beat and a matrix with a row for each."""
    tables = compute_beat_tables(backend, evidence, kept)
    for batch in feature_batches(backend, kept.sample.size):
        inputs = backend.empty((batch.stop - batch.start, width_of(BeatFeatures)), np.float32)
        _describe_beat.on(backend, batch.stop - batch.start)(evidence, kept, tables, batch.start, inputs)
        yield batch.start, inputs


@kernel
def _store_label(n: int, batch_start: int, scores: Float32Matrix, label: UInt8Array, logits: Float32Array) -> None:
    """Store the ASCII label and the fibrillation logit of beat `batch_start` + n, from row n of `scores`."""
    normal, supraventricular, ventricular, beat = scores[n, 0], scores[n, 1], scores[n, 2], batch_start + n
    label[beat] = _NORMAL
    if max(supraventricular, ventricular) > normal:
        label[beat] = _VENTRICULAR if ventricular > supraventricular else _SUPRAVENTRICULAR
    logits[beat] = scores[n, FIBRILLATION]


def classify(backend: Backend, evidence: Evidence, kept: SelectedBeats, model: Model) -> tuple[Array, Array]:
    """Return each beat's label, and whether it is in atrial fibrillation, where no beat is labelled S."""
    label, logits = (backend.empty(kept.sample.size, dtype) for dtype in (np.uint8, np.float32))
    for batch_start, inputs in iter_features(backend, evidence, kept):
        scores = backend.network(inputs, model.networks["label"])
        _store_label.on(backend, inputs.shape[0])(batch_start, scores, label, logits)
    return label, mark_fibrillation(backend, kept, logits, label)


@kernel
def _store_confidence(beat: int, logits: Float32Array, kept: SelectedBeats, confidence: Float32Array) -> None:
    """Convert the logit of a beat's candidate to a probability."""
    logit = min(max(logits[kept.candidate[beat]], np.float32(-30)), np.float32(30))
    confidence[beat] = np.float32(1) / (np.float32(1) + math.exp(-logit))


def confidences(backend: Backend, evidence: Evidence, kept: SelectedBeats) -> Array:
    """Return the probability that each beat is a beat, which says nothing about its label."""
    confidence = backend.empty(kept.sample.size, np.float32)
    _store_confidence.on(backend, confidence.size)(evidence.logit, kept, confidence)
    return confidence
