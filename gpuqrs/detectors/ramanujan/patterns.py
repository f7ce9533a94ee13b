"""Beat labels from the paper's two ideas: an ectopic beat comes early, and a ventricular one has another pattern.

A beat's pattern is what filters of the bank give at its peak. Two weighted sums of its cues decide.
"""

import functools
import json
import math
from collections.abc import Sequence
from importlib import resources

import numpy as np

from gpuqrs.backends.base import Array, Network, Patch, Points, Source
from gpuqrs.engine.lists import Candidates, Kept
from gpuqrs.engine.stages import WORKING_RATE, Rows, wave_filter
from gpuqrs.filters.ramanujan import ramanujan_filter
from gpuqrs.kernels import (
    Float32,
    Float32Array,
    Float32Matrix,
    Float64Array,
    Float64Matrix,
    UInt8Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.types import width_of

NORMAL, SUPRAVENTRICULAR, VENTRICULAR = b"NSV"
CLASSES = ("ventricular", "supraventricular")  # the order of the sums
WIDTH = 16  # of a pattern
_PERIODS, _PHASES = (5, 7, 9, 11, 13, 15, 19, 23), (0, 0.3)  # samples at the working rate; shares of a period
_AROUND = Patch(first=-24.0, size=48, column=0, signed=False)
_NEARBY, _OPENING = 24, 64  # beats
_LONGEST = 3.0  # seconds; a longer interval counts as this
_EARLY = _SAME_INTERVAL = 0.08  # natural logarithms of ratios
_SETTLING, _FOLLOWING = 0.25, 0.05  # by how much a beat moves the dominant pattern, in the opening and afterwards
_LEAST_DISTANCE = 0.05


class Cues:
    """Logarithms of ratios, but for `irregularity`, the share of nearby intervals that repeat none before them."""

    distance: Float32  # from the dominant pattern
    surprise: Float32  # that distance over the usual one
    under_mean: Float32  # the interval before the beat, against those nearby
    under_long: Float32  # and against the longer ones among them
    under_last: Float32
    pause: Float32  # the interval after it, against that before
    dip: Float32  # the lesser of those two changes
    irregularity: Float32
    under_long_if_regular: Float32
    under_mean_if_regular: Float32


@functools.cache
def _bank() -> Network:
    matrix = np.zeros((_AROUND.size, len(_PERIODS), len(_PHASES)), np.float32)
    for k, period in enumerate(_PERIODS):
        for j, phase in enumerate(_PHASES):
            first = _AROUND.size // 2 - period // 2 + round(phase * period)
            matrix[first : first + period, k, j] = ramanujan_filter(period, 1)
    return Network.of([(matrix.reshape(-1, WIDTH), np.zeros(WIDTH, np.float32))])


@functools.cache
def _weights() -> np.ndarray:
    """From `python -m training.ramanujan`: a row for each class, with a weight for each cue and then the threshold."""
    fitted = json.loads((resources.files("gpuqrs.detectors") / "data" / "ramanujan-labels.json").read_text())
    return np.array([[fitted[name][cue] for cue in (*Cues.__annotations__, "threshold")] for name in CLASSES])


def of_peaks(rows: Rows, peaks: Points, sizes: Array) -> dict[str, Array]:
    """A scan's columns: the bank's outputs at each peak, in units of its `size`."""
    backend, wave = rows.backend, rows.slope(WORKING_RATE).filter(wave_filter(WORKING_RATE))
    around = backend.empty((peaks.row.size, _AROUND.size), np.float32)
    backend.patches([Source(wave.data, wave.rate, _AROUND)], peaks._replace(value=sizes), around)
    return {"pattern": backend.network(around, _bank()), "size": sizes}


@device_function
def _time_cues(intervals: Float64Array, k: int, out: Cues) -> None:
    """`intervals` are logarithms."""
    first = max(min(k - _NEARBY, intervals.size - 2 * _NEARBY - 1), 0)
    nearby = intervals[first : min(first + 2 * _NEARBY + 1, intervals.size)]
    mean = long = longer = changes = 0.0
    for j in range(nearby.size):
        mean += nearby[j] / nearby.size
    for j in range(nearby.size):
        if nearby[j] >= mean - 1e-9:
            long += nearby[j]
            longer += 1
        if j >= 2 and min(abs(nearby[j] - nearby[j - 1]), abs(nearby[j] - nearby[j - 2])) > _SAME_INTERVAL:
            changes += 1
    own = intervals[k]
    out.under_mean = min(max(mean - own, 0.0), 0.4)
    out.under_long = min(max(long / longer - own, 0.0), 0.6)
    out.under_last = min(max(intervals[max(k - 1, 0)] - own, 0.0), 0.4)
    out.pause = min(max(intervals[min(k + 1, intervals.size - 1)] - own, 0.0), 0.6)
    out.dip = min(out.pause, out.under_last)
    out.irregularity = changes / nearby.size
    out.under_long_if_regular = out.under_long * (1 - out.irregularity)
    out.under_mean_if_regular = out.under_mean * (1 - out.irregularity)


@device_function
def _follow(pattern: Float32Array, size: float, dominant: Float64Array, usual: float, rate: float, out: Cues) -> float:
    """Set a beat against the dominant pattern, which moves as a running median would. Gives the new `usual`."""
    squares = own = 1e-60
    for d in range(WIDTH):
        squares += (size * pattern[d] - dominant[d]) ** 2
        own += dominant[d] ** 2
    distance = math.sqrt(squares / own)
    out.distance = math.log(min(distance, 10.0) + _LEAST_DISTANCE)
    out.surprise = out.distance - math.log(usual + _LEAST_DISTANCE)
    if out.under_mean > _EARLY:
        return usual
    for d in range(WIDTH):
        dominant[d] += (size * pattern[d] - dominant[d]) * rate * min(1.0, usual / distance)
    return max(usual * (1 + 0.7 * rate * (1 if distance > usual else -1)), 1e-3)


@kernel
def _describe(
    number: int,
    kept: Kept,
    time: Float64Array,
    pattern: Float32Matrix,
    size: Float32Array,
    every_interval: Float64Array,
    dominants: Float64Matrix,
    every: Sequence[Cues],
) -> None:
    """One list of beats."""
    first, stop = kept.offsets[number], kept.offsets[number + 1]
    if stop == first:
        return
    beats = kept.candidate[first:stop]
    intervals, dominant = every_interval[first:stop], dominants[number]
    for k in range(beats.size):
        later = min(max(k, 1), beats.size - 1)
        intervals[k] = math.log(min(max(time[beats[later]] - time[beats[max(later - 1, 0)]], 0.01), _LONGEST))
    for k in range(beats.size):
        _time_cues(intervals, k, every[first + k])
    for d in range(WIDTH):
        dominant[d] = abs(size[beats[0]]) * pattern[beats[0], d]
    usual = 0.5
    for k in range(min(_OPENING, beats.size)):
        usual = _follow(pattern[beats[k]], abs(size[beats[k]]), dominant, usual, _SETTLING, every[first + k])
    for k in range(beats.size):
        usual = _follow(pattern[beats[k]], abs(size[beats[k]]), dominant, usual, _FOLLOWING, every[first + k])


def cues_of(candidates: Candidates, kept: Kept) -> Array:
    backend, columns, lists = candidates.backend, candidates.columns, kept.offsets.size - 1
    table = backend.empty((kept.sample.size, width_of(Cues)), np.float32)
    scratch = backend.empty(kept.sample.size, np.float64), backend.empty((lists, WIDTH), np.float64)
    _describe.on(backend, lists)(kept, columns["time"], columns["pattern"], columns["size"], *scratch, table)
    return table


@device_function
def _passes(cues: Float32Array, weights: Float64Array) -> bool:
    total = 0.0
    for d in range(cues.size):
        total += weights[d] * cues[d]
    return total > weights[cues.size]


@kernel
def _choose(
    k: int, cues: Float32Matrix, ventricular: Float64Array, supraventricular: Float64Array, label: UInt8Array
) -> None:
    if _passes(cues[k], ventricular):
        label[k] = VENTRICULAR
    else:
        label[k] = SUPRAVENTRICULAR if _passes(cues[k], supraventricular) else NORMAL


def classify(candidates: Candidates, kept: Kept) -> Array:
    backend, label = candidates.backend, candidates.backend.empty(kept.sample.size, np.uint8)
    ventricular, supraventricular = map(backend.put, _weights())
    _choose.on(backend, label.size)(cues_of(candidates, kept), ventricular, supraventricular, label)
    return label
