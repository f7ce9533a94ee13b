"""Choose exemplars, a sample of a signal's trusted beats, and measure how much a candidate resembles them.

A beat is *trusted* if its logit is high; `index` sets the limit. A signal's trusted beats are divided into *groups*
of `BEATS_PER_GROUP`. Each group has its own exemplars, so that they follow changes in the beats' shape.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Backend
from gpuqrs.detectors.learned.evidence import (
    COMPONENT_COUNT,
    FIRST_COMPONENT,
    LN_2,
    MAX_RR_S,
    POLARITY,
    SAME_BEAT_S,
    SUMMARY_STEP,
    Evidence,
    soft_clip,
)
from gpuqrs.detectors.learned.morphology.rescoring import (
    CONSTANT_TERM,
    HEIGHT_SQUARED_TERM,
    HEIGHT_TERM,
    MATCHED_COMPONENT_COUNT,
    MAX_HEIGHT_DIFFERENCE_OCTAVES,
    QUERY_STEP,
)
from gpuqrs.engine.sorting import fast_max, fast_min, insert_sorted
from gpuqrs.kernels import (
    ArrayOf,
    Float32,
    Float32Array,
    Float32Matrix,
    Int8Matrix,
    Int32Array,
    Int32Matrix,
    device_function,
)
from gpuqrs.kernels.cpu.simd import SIMD_WIDTH
from gpuqrs.kernels.library import simd_add_scaled, simd_dot, simd_max
from gpuqrs.kernels.types import width_of

EXEMPLAR_COUNT = SIMD_WIDTH  # as many as one SIMD operation takes
BEATS_PER_GROUP = 48
_MIN_MATCH_SCORE = -20.0
_MAX_STRIDE = 7  # strides are odd, so that both beats of a bigeminy become exemplars
_SCRATCH_ROWS = 8  # each with a value for every exemplar
ComparisonScratch = Annotated[np.ndarray, ArrayOf(np.float32, scratch=_SCRATCH_ROWS * EXEMPLAR_COUNT)]


class ExemplarSummary:
    """Hold the number of a group's exemplars, their mean height, and their median RR interval in seconds."""

    count: float
    height: float
    interval: float


class Exemplars(NamedTuple):
    """Hold every group's exemplars, with a row for each group and a column for each exemplar.

    - `typical`: the group's summary.
    - `candidate`: the exemplar's index among the candidates, or -1 in an unused column.
    - `components`: the first principal component of every exemplar, then the second, and so on.
    - `energy`: the sum of the exemplar's squared components.
    - `amplitude`, `height`: its size relative to the group's mean height, as a ratio and in octaves.
    - `polarity`: 1 or -1, or 0 in an unused column.
    """

    typical: Sequence[ExemplarSummary]
    candidate: Int32Matrix
    components: Float32Matrix
    energy: Float32Matrix
    amplitude: Float32Matrix
    height: Float32Matrix
    polarity: Float32Matrix


class ExemplarSimilarity:
    """Hold how much a candidate resembles the exemplars, ignoring polarity.

    A distance is the energy of two waveforms' difference as a share of their summed energy, and so counts a difference
    in size too. The cosines and `least_angle` compare shape alone.
    """

    least_distance: Float32
    least_angle: Float32
    share_very_close: Float32
    share_close: Float32
    mean_cosine: Float32
    mean_distance: Float32


class ExemplarMatch:
    """Hold how well a candidate matches the exemplars, with polarity taken into account.

    The first three fields summarise the match scores of the candidate's query. The next two come from the signed cosine
    similarities, and the last is the mean polarity agreement.
    """

    best: Float32
    mean: Float32
    share_near_best: Float32
    least_angle: Float32
    mean_cosine: Float32
    mean_agreement: Float32


def allocate_buffers(backend: Backend, group_count: int) -> Exemplars:
    """Allocate the exemplars of `group_count` groups."""
    return Exemplars(
        typical=backend.empty((group_count, width_of(ExemplarSummary)), np.float64),
        candidate=backend.empty((group_count, EXEMPLAR_COUNT), np.int32),
        components=backend.empty((group_count, COMPONENT_COUNT * EXEMPLAR_COUNT), np.float32),
        energy=backend.empty((group_count, EXEMPLAR_COUNT), np.float32),
        amplitude=backend.empty((group_count, EXEMPLAR_COUNT), np.float32),
        height=backend.empty((group_count, EXEMPLAR_COUNT), np.float32),
        polarity=backend.empty((group_count, EXEMPLAR_COUNT), np.float32),
    )


@device_function
def fill_group(
    evidence: Evidence, trusted: Int32Array, middle: int, out: Exemplars, group: int, window: Float32Array
) -> None:
    """Choose a group's exemplars, evenly spaced among the trusted beats around the `middle`-th, and store them.

    `window` is scratch space.
    """
    stride, count = min(max(trusted.size // EXEMPLAR_COUNT - 1, 0) | 1, _MAX_STRIDE), min(trusted.size, EXEMPLAR_COUNT)
    first = min(max(middle - count * stride // 2, 0), trusted.size - (count - 1) * stride - 1)
    components, energy, amplitude, mean_height = (out.components[group], out.energy[group], out.amplitude[group], 0.0)
    for k in range(count):
        position = first + k * stride
        j = trusted[position]
        out.candidate[group, k] = j
        energy[k] = 1e-3
        for component in range(COMPONENT_COUNT):
            components[component * EXEMPLAR_COUNT + k] = evidence.summary[j, FIRST_COMPONENT + component] * SUMMARY_STEP
            energy[k] += components[component * EXEMPLAR_COUNT + k] ** 2
        mean_height += evidence.height[j] / count
        interval = min(evidence.time[j] - evidence.time[trusted[position - 1]], MAX_RR_S) if position > 0 else 1.0
        insert_sorted(window, k, np.float32(interval))
    for k in range(count):
        out.height[group, k] = evidence.height[out.candidate[group, k]] - mean_height
        out.polarity[group, k] = evidence.summary[out.candidate[group, k], POLARITY]
        amplitude[k] = math.exp(out.height[group, k] * np.float32(LN_2))
    for k in range(count, EXEMPLAR_COUNT):  # SIMD operations read the unused columns too, so these must be finite
        energy[k] = amplitude[k] = 1
        out.candidate[group, k] = -1
        out.height[group, k] = out.polarity[group, k] = 0
        for component in range(COMPONENT_COUNT):
            components[component * EXEMPLAR_COUNT + k] = 0
    typical = out.typical[group]
    typical.count, typical.height = count, mean_height
    typical.interval = max(window[count // 2], SAME_BEAT_S) if count > 0 else 1.0


@device_function
def _measure_distances(
    evidence: Evidence,
    i: int,
    height_difference: float,
    exemplars: Exemplars,
    group: int,
    cosines: Float32Array,
    distances: Float32Array,
) -> None:
    """Write candidate i's cosine similarity and distance to each of a group's exemplars."""
    energies, amplitudes, energy = exemplars.energy[group], exemplars.amplitude[group], np.float32(1e-3)
    amplitude = math.exp(np.float32(height_difference * LN_2))
    for k in range(EXEMPLAR_COUNT):
        cosines[k] = 0
    for component in range(COMPONENT_COUNT):
        value = np.float32(evidence.summary[i, FIRST_COMPONENT + component]) * np.float32(SUMMARY_STEP)
        energy += value * value
        simd_add_scaled(cosines, exemplars.components[group][component * EXEMPLAR_COUNT :], value)
    for k in range(EXEMPLAR_COUNT):
        ratio = amplitude / amplitudes[k]
        distances[k] = np.float32(1) - np.float32(2) * ratio * cosines[k] / (ratio * ratio * energy + energies[k])
        cosines[k] /= math.sqrt(energy * energies[k])


@device_function
def _compute_match_scores(
    evidence: Evidence,
    query: Int8Matrix,
    i: int,
    height_difference: float,
    exemplars: Exemplars,
    group: int,
    scores: Float32Array,
) -> None:
    """Write `rescoring.match_score` of candidate i and each of a group's exemplars into `scores`, all at once."""
    heights, polarities, limit = (
        exemplars.height[group],
        exemplars.polarity[group],
        np.float32(MAX_HEIGHT_DIFFERENCE_OCTAVES),
    )
    for k in range(EXEMPLAR_COUNT):
        scores[k] = 0
    for component in range(MATCHED_COMPONENT_COUNT):
        simd_add_scaled(
            scores, exemplars.components[group][component * EXEMPLAR_COUNT :], np.float32(query[i, component])
        )
    constant, linear, square = (
        np.float32(query[i, CONSTANT_TERM]),
        np.float32(query[i, HEIGHT_TERM]),
        np.float32(query[i, HEIGHT_SQUARED_TERM]),
    )
    polarity = np.float32(evidence.summary[i, POLARITY])
    for k in range(EXEMPLAR_COUNT):
        difference = fast_min(fast_max(np.float32(height_difference) - heights[k], -limit), limit)
        height_term = constant + difference * (linear + difference * square)
        scores[k] = (polarity * polarities[k] * scores[k] + height_term) * np.float32(QUERY_STEP)


@device_function
def _scratch_row(scratch: Float32Array, row: int) -> Float32Array:
    """Return one row of the scratch space, which has a value for each exemplar."""
    return scratch[row * EXEMPLAR_COUNT : (row + 1) * EXEMPLAR_COUNT]


@device_function
def _describe_similarity(
    cosines: Float32Array,
    distances: Float32Array,
    mask: Float32Array,
    mean_factor: float,
    scratch: Float32Array,
    out: ExemplarSimilarity,
) -> None:
    """Summarise a candidate's cosines and distances to the exemplars as features.

    `mask` is 1 for each exemplar that counts and 0 for the others, and `mean_factor` turns a sum over them into roughly
    a mean. The first four rows of `scratch` are overwritten.
    """
    zero, one = np.float32(0), np.float32(1)
    nearness, masked_cosines, very_close, close = (
        _scratch_row(scratch, 0),
        _scratch_row(scratch, 1),
        _scratch_row(scratch, 2),
        _scratch_row(scratch, 3),
    )
    for k in range(EXEMPLAR_COUNT):
        nearness[k], masked_cosines[k] = mask[k] * (one - distances[k]), mask[k] * cosines[k]
        very_close[k] = fast_max(one - np.float32(12) * distances[k], zero)
        close[k] = fast_max(one - np.float32(3) * distances[k], zero)
    out.least_distance = _as_distance(simd_max(nearness))
    out.least_angle = _as_distance(simd_max(masked_cosines))
    out.share_very_close = 2 * math.sqrt(simd_dot(very_close, mask) * mean_factor)
    out.share_close = 2 * math.sqrt(simd_dot(close, mask) * mean_factor)
    out.mean_cosine = 2 * simd_dot(cosines, mask) * mean_factor
    out.mean_distance = 2 * simd_dot(distances, mask) * mean_factor


@device_function
def _as_distance(similarity: np.float32) -> float:
    """Convert a similarity, which is 1 at best, into a distance feature from 0 to 3."""
    return 3 * math.sqrt(min(max(1 - float(similarity), 0.0), 1.0))


@device_function
def compare_with_exemplars(
    evidence: Evidence,
    query: Int8Matrix,
    i: int,
    height_difference: float,
    exemplars: Exemplars,
    group: int,
    scratch: Float32Array,
    similarity: ExemplarSimilarity,
    match: ExemplarMatch,
) -> None:
    """Fill in the features that compare candidate i with a group's exemplars, leaving out the candidate itself.

    The candidate is `height_difference` octaves above the exemplars' mean height.
    """
    cosines, distances, scores, mask = (
        _scratch_row(scratch, 4),
        _scratch_row(scratch, 5),
        _scratch_row(scratch, 6),
        _scratch_row(scratch, 7),
    )
    agreements, signed_cosines, masked_scores, near_best = (
        _scratch_row(scratch, 0),
        _scratch_row(scratch, 1),
        _scratch_row(scratch, 2),
        _scratch_row(scratch, 3),
    )
    candidates, polarities, count = (
        exemplars.candidate[group],
        exemplars.polarity[group],
        exemplars.typical[group].count,
    )
    zero, one, worst, mean_factor = np.float32(0), np.float32(1), np.float32(_MIN_MATCH_SCORE), 1 / max(count - 1, 1.0)
    _measure_distances(evidence, i, height_difference, exemplars, group, cosines, distances)
    _compute_match_scores(evidence, query, i, height_difference, exemplars, group, scores)
    polarity = np.float32(evidence.summary[i, POLARITY])
    for k in range(EXEMPLAR_COUNT):
        mask[k] = abs(polarities[k]) if candidates[k] != i else zero
        agreements[k] = mask[k] * polarities[k] * polarity
        signed_cosines[k] = agreements[k] * cosines[k]
        masked_scores[k] = scores[k] if mask[k] > zero else worst
    best = fast_max(simd_max(masked_scores), worst)
    for k in range(EXEMPLAR_COUNT):
        near_best[k] = abs(polarities[k]) * fast_min(fast_max(one + np.float32(0.3) * (scores[k] - best), zero), one)
    match.best = soft_clip(float(best), 12) / 2 if count > 1 else 0.0
    match.mean = soft_clip(float(simd_dot(scores, mask)) * mean_factor, 12) / 2
    match.share_near_best = 3 * math.sqrt(simd_dot(near_best, near_best) * mean_factor)
    match.least_angle = _as_distance(simd_max(signed_cosines))
    match.mean_cosine = 2 * simd_dot(signed_cosines, mask) * mean_factor
    match.mean_agreement = simd_dot(agreements, mask) * mean_factor
    _describe_similarity(cosines, distances, mask, mean_factor, scratch, similarity)
