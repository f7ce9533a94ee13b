"""A record's own sure beats, chosen anew for each stretch, and how much a candidate looks like them."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Backend
from gpuqrs.backends.language import ArrayOf, Floats, FloatTable, Single, SmallInts, SmallIntTable, helper, width_of
from gpuqrs.detectors.learned.evidence import FIRST_SHAPE, LONGEST_INTERVAL, SAME_BEAT, SHAPE_STEP, SHAPES, Evidence
from gpuqrs.engine.ordering import insert_in_order

EXEMPLARS = 32
STRETCH = 48  # trusted beats after which the exemplars are chosen again
_STRIDE = 7  # odd, so that both beats of a bigeminy become exemplars
Comparing = Annotated[np.ndarray, ArrayOf(np.float32, private=2 * EXEMPLARS)]


class Usual:
    """Of a stretch's exemplars: how many there are, their mean height and their median interval."""

    count: float
    height: float
    interval: float


class Exemplars(NamedTuple):
    """A row for each stretch. `shapes` goes component by component; `size` is over the usual height."""

    usual: Sequence[Usual]
    who: SmallIntTable
    shapes: FloatTable
    energy: FloatTable
    size: FloatTable


class Likeness:
    """Distances are as a share of the two beats' energy, and so count a difference in size too."""

    nearest: Single
    least_angle: Single
    share_very_close: Single
    share_close: Single
    mean_cosine: Single
    mean_distance: Single


def room_for(backend: Backend, stretches: int) -> Exemplars:
    return Exemplars(
        usual=backend.empty((stretches, width_of(Usual)), np.float64),
        who=backend.empty((stretches, EXEMPLARS), np.int32),
        shapes=backend.empty((stretches, SHAPES * EXEMPLARS), np.float32),
        energy=backend.empty((stretches, EXEMPLARS), np.float32),
        size=backend.empty((stretches, EXEMPLARS), np.float32),
    )


@helper
def choose(e: Evidence, trusted: SmallInts, middle: int, out: Exemplars, stretch: int, window: Floats) -> None:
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
        size[k] = 2 ** (e.height[out.who[stretch, k]] - level)
    for k in range(count, EXEMPLARS):  # so that comparing with all at once meets plain numbers
        energy[k] = size[k] = 1
        for d in range(SHAPES):
            shapes[d * EXEMPLARS + k] = 0
    usual = out.usual[stretch]
    usual.count, usual.height = count, level
    usual.interval = max(window[count // 2], SAME_BEAT) if count > 0 else 1.0


@helper
def compare(e: Evidence, i: int, size: float, known: Exemplars, stretch: int, scratch: Floats, out: Likeness) -> None:
    """Candidate i is `size` times the usual height."""
    cosines, distances = scratch[:EXEMPLARS], scratch[EXEMPLARS:]
    energies, sizes, own = known.energy[stretch], known.size[stretch], np.float32(1e-3)
    for k in range(EXEMPLARS):
        cosines[k] = 0
    for d in range(SHAPES):
        value, component = (
            np.float32(e.summary[i, FIRST_SHAPE + d] * SHAPE_STEP),
            known.shapes[stretch][d * EXEMPLARS :],
        )
        own += value * value
        for k in range(EXEMPLARS):
            cosines[k] += value * component[k]
    for k in range(EXEMPLARS):
        ratio = np.float32(size) / sizes[k]
        distances[k] = np.float32(1) - np.float32(2) * ratio * cosines[k] / (ratio * ratio * own + energies[k])
        cosines[k] /= math.sqrt(own * energies[k])

    count, nearest, closest = int(known.usual[stretch].count), 1.0, 0.0
    very_close = close = all_cosines = all_distances = 0.0
    for k in range(count):
        if known.who[stretch, k] != i:
            nearest, closest = min(nearest, distances[k]), max(closest, cosines[k])
            very_close += max(1 - 12 * distances[k], 0.0)
            close += max(1 - 3 * distances[k], 0.0)
            all_cosines += cosines[k]
            all_distances += distances[k]
    share = 1 / max(count - 1, 1)
    out.nearest = 3 * math.sqrt(max(nearest, 0.0))
    out.least_angle = 3 * math.sqrt(max(1 - closest, 0.0))
    out.share_very_close = 2 * math.sqrt(very_close * share)
    out.share_close = 2 * math.sqrt(close * share)
    out.mean_cosine = 2 * all_cosines * share
    out.mean_distance = 2 * all_distances * share
