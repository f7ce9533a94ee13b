"""A record's own sure beats, chosen anew for each stretch, and how much a candidate looks like them."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Backend
from gpuqrs.detectors.learned.evidence import (
    FIRST_SHAPE,
    LOG_OF_TWO,
    LONGEST_INTERVAL,
    POLARITY,
    SAME_BEAT,
    SHAPE_STEP,
    SHAPES,
    Evidence,
    squash,
)
from gpuqrs.detectors.learned.morphology.rescoring import (
    CONSTANT,
    FURTHEST_OVER,
    MATCHED_SHAPES,
    OVER,
    OVER_SQUARED,
    QUERY_STEP,
)
from gpuqrs.engine.ordering import insert_in_order, larger, smaller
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
from gpuqrs.kernels.cpu.simd import BUNCH
from gpuqrs.kernels.library import simd_add_scaled, simd_dot, simd_max
from gpuqrs.kernels.types import width_of

EXEMPLARS = BUNCH
STRETCH = 48  # trusted beats after which the exemplars are chosen again
_WORST_ANSWER = -20.0
_STRIDE = 7  # odd, so that both beats of a bigeminy become exemplars
_BUNCHES = 8
Comparing = Annotated[np.ndarray, ArrayOf(np.float32, private=_BUNCHES * EXEMPLARS)]


class Usual:
    """Of a stretch's exemplars: how many there are, their mean height and their median interval."""

    count: float
    height: float
    interval: float


class Exemplars(NamedTuple):
    """A row for each stretch. `shapes` goes component by component; `size` and `height` are over the usual height."""

    usual: Sequence[Usual]
    who: Int32Matrix
    shapes: Float32Matrix
    energy: Float32Matrix
    size: Float32Matrix
    height: Float32Matrix
    polarity: Float32Matrix


class Likeness:
    """Distances are as a share of the two beats' energy, and so count a difference in size too."""

    nearest: Float32
    least_angle: Float32
    share_very_close: Float32
    share_close: Float32
    mean_cosine: Float32
    mean_distance: Float32


class Match:
    """With polarity: the evidence that the candidate's query finds in the exemplars, and the plain cosines."""

    best: Float32
    mean: Float32
    share_near_best: Float32
    best_cosine: Float32
    mean_cosine: Float32
    mean_agreement: Float32


def room_for(backend: Backend, stretches: int) -> Exemplars:
    return Exemplars(
        usual=backend.empty((stretches, width_of(Usual)), np.float64),
        who=backend.empty((stretches, EXEMPLARS), np.int32),
        shapes=backend.empty((stretches, SHAPES * EXEMPLARS), np.float32),
        energy=backend.empty((stretches, EXEMPLARS), np.float32),
        size=backend.empty((stretches, EXEMPLARS), np.float32),
        height=backend.empty((stretches, EXEMPLARS), np.float32),
        polarity=backend.empty((stretches, EXEMPLARS), np.float32),
    )


@device_function
def choose(e: Evidence, trusted: Int32Array, middle: int, out: Exemplars, stretch: int, window: Float32Array) -> None:
    """Every few of the trusted beats around the `middle`-th."""
    stride, count = min(max(trusted.size // EXEMPLARS - 1, 0) | 1, _STRIDE), min(trusted.size, EXEMPLARS)
    first = min(max(middle - count * stride // 2, 0), trusted.size - (count - 1) * stride - 1)
    shapes, energy, size, level = out.shapes[stretch], out.energy[stretch], out.size[stretch], 0.0
    for k in range(count):
        at = first + k * stride
        j = trusted[at]
        out.who[stretch, k] = j
        energy[k] = 1e-3
        for d in range(SHAPES):
            shapes[d * EXEMPLARS + k] = e.summary[j, FIRST_SHAPE + d] * SHAPE_STEP
            energy[k] += shapes[d * EXEMPLARS + k] ** 2
        level += e.height[j] / count
        interval = min(e.time[j] - e.time[trusted[at - 1]], LONGEST_INTERVAL) if at > 0 else 1.0
        insert_in_order(window, k, np.float32(interval))
    for k in range(count):
        out.height[stretch, k] = e.height[out.who[stretch, k]] - level
        out.polarity[stretch, k] = e.summary[out.who[stretch, k], POLARITY]
        size[k] = math.exp(out.height[stretch, k] * np.float32(LOG_OF_TWO))
    for k in range(count, EXEMPLARS):  # so that comparing with all at once meets plain numbers
        energy[k] = size[k] = 1
        out.who[stretch, k] = -1
        out.height[stretch, k] = out.polarity[stretch, k] = 0
        for d in range(SHAPES):
            shapes[d * EXEMPLARS + k] = 0
    usual = out.usual[stretch]
    usual.count, usual.height = count, level
    usual.interval = max(window[count // 2], SAME_BEAT) if count > 0 else 1.0


@device_function
def _measure(
    e: Evidence, i: int, over: float, known: Exemplars, stretch: int, cosines: Float32Array, distances: Float32Array
) -> None:
    energies, sizes, own = known.energy[stretch], known.size[stretch], np.float32(1e-3)
    size = math.exp(np.float32(over * LOG_OF_TWO))
    for k in range(EXEMPLARS):
        cosines[k] = 0
    for d in range(SHAPES):
        value = np.float32(e.summary[i, FIRST_SHAPE + d]) * np.float32(SHAPE_STEP)
        own += value * value
        simd_add_scaled(cosines, known.shapes[stretch][d * EXEMPLARS :], value)
    for k in range(EXEMPLARS):
        ratio = size / sizes[k]
        distances[k] = np.float32(1) - np.float32(2) * ratio * cosines[k] / (ratio * ratio * own + energies[k])
        cosines[k] /= math.sqrt(own * energies[k])


@device_function
def _ask(
    e: Evidence, query: Int8Matrix, i: int, over: float, known: Exemplars, stretch: int, answers: Float32Array
) -> None:
    """`scrutiny.answer`, for all the exemplars at once."""
    heights, polarities, furthest = known.height[stretch], known.polarity[stretch], np.float32(FURTHEST_OVER)
    for k in range(EXEMPLARS):
        answers[k] = 0
    for d in range(MATCHED_SHAPES):
        simd_add_scaled(answers, known.shapes[stretch][d * EXEMPLARS :], np.float32(query[i, d]))
    constant, linear, square = (
        np.float32(query[i, CONSTANT]),
        np.float32(query[i, OVER]),
        np.float32(query[i, OVER_SQUARED]),
    )
    polarity = np.float32(e.summary[i, POLARITY])
    for k in range(EXEMPLARS):
        step = smaller(larger(np.float32(over) - heights[k], -furthest), furthest)
        by_height = constant + step * (linear + step * square)
        answers[k] = (polarity * polarities[k] * answers[k] + by_height) * np.float32(QUERY_STEP)


@device_function
def _bunch(scratch: Float32Array, number: int) -> Float32Array:
    return scratch[number * EXEMPLARS : (number + 1) * EXEMPLARS]


@device_function
def _describe_likeness(
    cosines: Float32Array,
    distances: Float32Array,
    counts: Float32Array,
    share: float,
    scratch: Float32Array,
    out: Likeness,
) -> None:
    zero, one = np.float32(0), np.float32(1)
    nearness, alike, very_close, close = _bunch(scratch, 0), _bunch(scratch, 1), _bunch(scratch, 2), _bunch(scratch, 3)
    for k in range(EXEMPLARS):
        nearness[k], alike[k] = counts[k] * (one - distances[k]), counts[k] * cosines[k]
        very_close[k] = larger(one - np.float32(12) * distances[k], zero)
        close[k] = larger(one - np.float32(3) * distances[k], zero)
    out.nearest = _root_of_shortfall(simd_max(nearness))
    out.least_angle = _root_of_shortfall(simd_max(alike))
    out.share_very_close = 2 * math.sqrt(simd_dot(very_close, counts) * share)
    out.share_close = 2 * math.sqrt(simd_dot(close, counts) * share)
    out.mean_cosine = 2 * simd_dot(cosines, counts) * share
    out.mean_distance = 2 * simd_dot(distances, counts) * share


@device_function
def _root_of_shortfall(closeness: np.float32) -> float:
    return 3 * math.sqrt(min(max(1 - float(closeness), 0.0), 1.0))


@device_function
def compare(
    e: Evidence,
    query: Int8Matrix,
    i: int,
    over: float,
    known: Exemplars,
    stretch: int,
    scratch: Float32Array,
    likeness: Likeness,
    match: Match,
) -> None:
    """Candidate i is `over` octaves above the usual height. It is not compared with itself."""
    cosines, distances, answers, counts = _bunch(scratch, 4), _bunch(scratch, 5), _bunch(scratch, 6), _bunch(scratch, 7)
    agrees, upright, others, near_best = _bunch(scratch, 0), _bunch(scratch, 1), _bunch(scratch, 2), _bunch(scratch, 3)
    who, polarities, count = known.who[stretch], known.polarity[stretch], known.usual[stretch].count
    zero, one, worst, share = np.float32(0), np.float32(1), np.float32(_WORST_ANSWER), 1 / max(count - 1, 1.0)
    _measure(e, i, over, known, stretch, cosines, distances)
    _ask(e, query, i, over, known, stretch, answers)
    polarity = np.float32(e.summary[i, POLARITY])
    for k in range(EXEMPLARS):
        counts[k] = abs(polarities[k]) if who[k] != i else zero
        agrees[k] = counts[k] * polarities[k] * polarity
        upright[k] = agrees[k] * cosines[k]
        others[k] = answers[k] if counts[k] > zero else worst
    best = larger(simd_max(others), worst)
    for k in range(EXEMPLARS):
        near_best[k] = abs(polarities[k]) * smaller(larger(one + np.float32(0.3) * (answers[k] - best), zero), one)
    match.best = squash(float(best), 12) / 2 if count > 1 else 0.0
    match.mean = squash(float(simd_dot(answers, counts)) * share, 12) / 2
    match.share_near_best = 3 * math.sqrt(simd_dot(near_best, near_best) * share)
    match.best_cosine = _root_of_shortfall(simd_max(upright))
    match.mean_cosine = 2 * simd_dot(upright, counts) * share
    match.mean_agreement = simd_dot(agrees, counts) * share
    _describe_likeness(cosines, distances, counts, share, scratch, likeness)
