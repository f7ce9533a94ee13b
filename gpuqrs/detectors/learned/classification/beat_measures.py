"""Measure each beat once, and keep running totals of the measures, for the features of the beats around it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Backend
from gpuqrs.detectors.learned.classification.rr_intervals import BEATS_PER_BLOCK, RrTables, block_of, compute_rr_tables
from gpuqrs.detectors.learned.evidence import (
    COMPONENT_COUNT,
    FIRST_COMPONENT,
    FIRST_P_SAMPLE,
    P_SAMPLE_COUNT,
    P_WAVE_STEP,
    QRS_COMPONENT_COUNT,
    SUMMARY_STEP,
    Evidence,
    shape_similarity,
)
from gpuqrs.engine.candidates import SelectedBeats
from gpuqrs.kernels import (
    BoolArray,
    Float32Array,
    Float64Array,
    Float64Matrix,
    Int32Array,
    Int64Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.library import searchsorted_int
from gpuqrs.kernels.segments import segment_at, segment_count
from gpuqrs.kernels.types import width_of

# The columns of `BeatTables.totals`
JITTER = 0  # the capped change from a beat's interval to the next, relative to the running median
VERY_STEADY, STEADY, ALTERNATING = 1, 2, 3  # whether the next interval is so, as `RrSteadiness` defines them
SINUS_COUNT, SINUS_STEADY, SINUS_CHANGE = 4, 5, 6  # what `SinusFeatures` describes
QRS_DISTANCE, WAVES_DISTANCE, P_SIZE, P_REPEATS, RR_PAIR_NOVELTY = 7, 8, 9, 10, 11  # the fields of `BeatMeasures`
SUPRAVENTRICULAR_LOGIT, FIBRILLATION_LOGIT = 12, 13  # from the shape network, in units of `LOGIT_STEP`
_TOTAL_COUNT = 14

# A beat that differs more from the dominant one is atypical, and is compared with other such beats.
_ATYPICAL_DISSIMILARITY = 0.7
_DOMINANT_SHAPE_DISSIMILARITY = 1.2  # a beat that differs less counts towards the sinus rhythm
_RR_PAIR_REACH = 6  # beats on either side


class BeatMeasures:
    """Hold how a beat's waveform differs from the dominant beat's, and its signs of atrial fibrillation.

    In fibrillation, neither P waves nor pairs of RR intervals repeat. `p_size` grows with the P wave's amplitude, and
    `p_repeats` is its similarity to the previous beat's. `rr_pair_novelty` is the relative distance from the beat's two
    intervals to the most similar pair nearby.
    """

    dissimilarity: float
    qrs_distance: float
    waves_distance: float
    p_size: float
    p_repeats: float
    rr_pair_novelty: float


class BeatTables(NamedTuple):
    """Hold what has been measured of all the lists of beats.

    `totals` has a row of zeros for each list, followed by a row for each of its beats, with the totals from the start
    of the beat's block up to and including the beat. `atypical` has the indices of the beats that are unlike their
    dominant beat, and `atypical_position` has each beat's position among them, or -1.
    """

    rr: RrTables
    measures: Sequence[BeatMeasures]
    totals: Float64Matrix
    atypical: Int64Array
    atypical_position: Int32Array


class BeatSequence(NamedTuple):
    """Hold one list's part of the tables. Its beats start at index `first`, and its rows of `totals` at `first_row`."""

    candidate: Int64Array
    rr_s: Float64Array
    median_rr_s: Float32Array
    measures: Sequence[BeatMeasures]
    totals: Float64Matrix
    first: int
    first_row: int


@device_function
def sequence_of(kept: SelectedBeats, tables: BeatTables, list_index: int) -> BeatSequence:
    """Return one list's part of the tables."""
    first, stop = kept.offsets[list_index], kept.offsets[list_index + 1]
    return BeatSequence(
        kept.candidate[first:stop],
        tables.rr.rr_s[first + list_index :],
        tables.rr.median_rr_s[first:stop],
        tables.measures[first:stop],
        tables.totals,
        first,
        first + list_index,
    )


@device_function
def total_over(sequence: BeatSequence, column: int, low: int, high: int) -> float:
    """Return the sum of one column's measure over a list's beats low:high, which must be fewer than a block has."""
    totals, row = sequence.totals, sequence.first_row
    block_start = (high - 1) // BEATS_PER_BLOCK * BEATS_PER_BLOCK
    earlier_block = totals[row + (block_start if block_start >= low else 0), column]
    return earlier_block - totals[row + low, column] + totals[row + high, column]


@device_function
def dissimilarity(evidence: Evidence, i: int, j: int) -> float:
    """Return how much the shapes of candidates i and j differ, which is 0 for the same shape."""
    return 3 * math.sqrt(max(1 - shape_similarity(evidence, i, j), 0.0))


@device_function
def _component_distance(evidence: Evidence, i: int, j: int, first: int, stop: int) -> float:
    """Return the Euclidean distance between candidates i and j over the principal components first:stop."""
    total = 0
    for column in range(FIRST_COMPONENT + first, FIRST_COMPONENT + stop):
        total += (int(evidence.summary[i, column]) - int(evidence.summary[j, column])) ** 2
    return math.sqrt(total) * SUMMARY_STEP


@device_function
def _p_wave_dot_product(evidence: Evidence, i: int, j: int) -> float:
    """Return the dot product of the P waves of candidates i and j."""
    total = 0
    for column in range(FIRST_P_SAMPLE, FIRST_P_SAMPLE + P_SAMPLE_COUNT):
        total += int(evidence.summary[i, column]) * int(evidence.summary[j, column])
    return total * P_WAVE_STEP * P_WAVE_STEP


@device_function
def p_wave_similarity(evidence: Evidence, i: int, j: int) -> float:
    """Return 1 if candidates i and j have the same P wave, and less if its shape or size differs."""
    return (
        2
        * _p_wave_dot_product(evidence, i, j)
        / (_p_wave_dot_product(evidence, i, i) + _p_wave_dot_product(evidence, j, j) + 1e-4)
    )


@device_function
def _rr_pair_novelty(rr_s: Float64Array, beat_count: int, k: int) -> float:
    """Return the capped relative distance from the two intervals around beat k to the most similar pair nearby."""
    interval, following, nearest = rr_s[k], rr_s[k + 1], 1.0
    for j in range(max(k - _RR_PAIR_REACH, 0), min(k + _RR_PAIR_REACH + 1, beat_count)):
        if j != k:
            nearest = min(nearest, abs(rr_s[j] - interval) + abs(rr_s[j + 1] - following))
    return min(nearest / (interval + following), 0.12)


@kernel
def _measure_beat(
    beat: int,
    evidence: Evidence,
    kept: SelectedBeats,
    rr_tables: RrTables,
    measures: Sequence[BeatMeasures],
    is_atypical: BoolArray,
) -> None:
    """Measure how one beat differs from the dominant beat, and its signs of fibrillation."""
    list_index = rr_tables.list_index[beat]
    first, stop = kept.offsets[list_index], kept.offsets[list_index + 1]
    i, dominant, out = kept.candidate[beat], int(block_of(kept, rr_tables, beat).dominant), measures[beat]
    out.dissimilarity = dissimilarity(evidence, i, dominant)
    out.qrs_distance = _component_distance(evidence, i, dominant, 0, QRS_COMPONENT_COUNT)
    out.waves_distance = _component_distance(evidence, i, dominant, QRS_COMPONENT_COUNT, COMPONENT_COUNT)
    out.p_size = math.sqrt(math.sqrt(_p_wave_dot_product(evidence, i, i)))
    out.p_repeats = p_wave_similarity(evidence, i, kept.candidate[beat - 1]) if beat > first else 0.0
    out.rr_pair_novelty = _rr_pair_novelty(rr_tables.rr_s[first + list_index :], stop - first, beat - first)
    is_atypical[beat] = out.dissimilarity > _ATYPICAL_DISSIMILARITY


@device_function
def _sinus_interval(evidence: Evidence, sequence: BeatSequence, k: int) -> float:
    """Return the interval that ends at beat k if it lies between two beats of the dominant shape, and otherwise 0.

    Ectopic beats make any rhythm uneven, but in fibrillation it stays uneven when they are left out.
    """
    measures, beats = sequence.measures, sequence.candidate
    if k > 0 and max(measures[k].dissimilarity, measures[k - 1].dissimilarity) < _DOMINANT_SHAPE_DISSIMILARITY:
        return evidence.time[beats[k]] - evidence.time[beats[k - 1]]
    return 0.0


@device_function
def _write_terms(evidence: Evidence, sequence: BeatSequence, k: int, out: Float64Array) -> None:
    """Write what beat k adds to each running total, except those of the sinus rhythm."""
    interval, following, measures = sequence.rr_s[k], sequence.rr_s[k + 1], sequence.measures[k]
    change, logits = abs(following / interval - 1), evidence.by_shape[sequence.candidate[k]]
    out[JITTER] = min(abs(following - interval) / sequence.median_rr_s[k], 0.15)
    out[VERY_STEADY], out[STEADY] = change < 0.03, change < 0.08
    out[ALTERNATING] = abs(following / sequence.rr_s[max(k - 1, 0)] - 1) < 0.04
    out[QRS_DISTANCE], out[WAVES_DISTANCE] = measures.qrs_distance, measures.waves_distance
    out[P_SIZE], out[P_REPEATS], out[RR_PAIR_NOVELTY] = measures.p_size, measures.p_repeats, measures.rr_pair_novelty
    out[SUPRAVENTRICULAR_LOGIT], out[FIBRILLATION_LOGIT] = logits.supraventricular, logits.fibrillation


@kernel
def _accumulate_totals(block_index: int, evidence: Evidence, kept: SelectedBeats, tables: BeatTables) -> None:
    """Fill in one block's running totals, and its beats' positions among the atypical beats.

    A sinus interval is compared with the last one before it, if that ends in the same block or in the previous one.
    """
    block = segment_at(kept.offsets, block_index, BEATS_PER_BLOCK)
    sequence = sequence_of(kept, tables, block.list_index)
    start, stop = block.start - block.list_start, block.stop - block.list_start
    if block.is_first:
        for column in range(_TOTAL_COUNT):
            tables.totals[sequence.first_row, column] = 0
    last_interval, earlier = 0.0, start
    while last_interval == 0 and earlier > max(start - BEATS_PER_BLOCK, 0):
        earlier -= 1
        last_interval = _sinus_interval(evidence, sequence, earlier)
    for k in range(start, stop):
        terms, interval = tables.totals[sequence.first_row + k + 1], _sinus_interval(evidence, sequence, k)
        _write_terms(evidence, sequence, k, terms)
        step, is_pair = abs(interval - last_interval) / (interval + 1e-3), interval > 0 and last_interval > 0
        terms[SINUS_COUNT], terms[SINUS_STEADY] = is_pair, is_pair and step < 0.05
        terms[SINUS_CHANGE] = min(step, 0.2) * is_pair
        last_interval = interval if interval > 0 else last_interval
    for row in range(sequence.first_row + start + 1, sequence.first_row + stop):
        for column in range(_TOTAL_COUNT):
            tables.totals[row + 1, column] += tables.totals[row, column]

    position = searchsorted_int(tables.atypical, block.start)
    for beat in range(block.start, block.stop):
        is_atypical = position < tables.atypical.size and tables.atypical[position] == beat
        tables.atypical_position[beat] = position if is_atypical else -1
        position += is_atypical


def compute_beat_tables(backend: Backend, evidence: Evidence, kept: SelectedBeats) -> BeatTables:
    """Return the RR intervals, the measures and the running totals of every list of beats."""
    beat_count, rr_tables = kept.sample.size, compute_rr_tables(backend, evidence, kept)
    measures = backend.empty((beat_count, width_of(BeatMeasures)), np.float64)
    is_atypical = backend.empty(beat_count, np.bool_)
    _measure_beat.on(backend, beat_count)(evidence, kept, rr_tables, measures, is_atypical)
    tables = BeatTables(
        rr=rr_tables,
        measures=measures,
        totals=backend.empty((rr_tables.rr_s.size, _TOTAL_COUNT), np.float64),
        atypical=backend.flatnonzero(is_atypical),
        atypical_position=backend.empty(beat_count, np.int32),
    )
    block_count = segment_count(beat_count, kept.offsets.size - 1, BEATS_PER_BLOCK)
    _accumulate_totals.on(backend, block_count)(evidence, kept, tables)
    return tables
