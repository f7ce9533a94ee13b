"""What is known of each candidate, and the small measures that several stages take of it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs._util.signals import pieces
from gpuqrs.backends.base import Backend
from gpuqrs.engine.lists import Candidates, Timeline
from gpuqrs.engine.ordering import running_median
from gpuqrs.kernels import Float32Array, Float64Array, Int8, Int8Matrix, Int32Array, device_function
from gpuqrs.kernels.library import dot_int8

# What one unit of each small integer stands for
ODDS_STEP, SHAPE_STEP = 1 / 8, 1 / 32
NOISE, FIRST_SHAPE, SHAPES, QRS_SHAPES = 0, 1, 14, 8  # columns of `summary`; the shapes of the QRS complex come first
SHARPNESS, BREADTH, T_WAVE, FIRST_P, P_SAMPLES = 15, 16, 17, 18, 6
POLARITY = FIRST_P + P_SAMPLES  # of the peak, by which the columns before it were divided
SUMMARY_WIDTH = POLARITY + 1
P_STEP = 1 / 256
SURE = 8.0  # log-odds, either way, beyond which no difference matters
BELIEVED = 2.0  # log-odds of a beat that others are measured against
BROAD = 0.45  # a breadth that T waves exceed, and three in four of the P waves that look like beats
SAME_BEAT = 0.2  # seconds
LONGEST_INTERVAL = 3.0
SILENCE = 3.0  # seconds without a beat that need an explanation
LOG_OF_TWO = 0.6931471805599453
_SPIKY = -4.0  # log-odds of a pacing spike
_DESCRIBED_TOGETHER = 1 << 15


class ByShape:
    """Log-odds from the shape network alone, in steps of `ODDS_STEP`."""

    beat: Int8
    ventricular: Int8
    supraventricular: Int8
    spike: Int8  # of a pacemaker
    fibrillation: Int8


class Evidence(NamedTuple):
    """`time` is the network's estimate in seconds, `height` a base-2 logarithm, and `odds` the latest log-odds.

    `to_unit` is the factor that gives a candidate's shape a length of 1.
    """

    timeline: Timeline
    time: Float64Array
    height: Float32Array
    by_shape: Sequence[ByShape]
    summary: Int8Matrix
    to_unit: Float32Array
    odds: Float32Array


def evidence_of(candidates: Candidates) -> Evidence:
    return Evidence(candidates.timeline, *(candidates.columns[name] for name in Evidence._fields[1:]))


def described_together(backend: Backend, count: int) -> Iterator[slice]:
    """Of candidates or beats, whose features take half a kilobyte each. A GPU needs many, to save launches."""
    return pieces(count, _DESCRIBED_TOGETHER * (1 if backend.shares_memory else 8))


@device_function
def odds_by_shape(e: Evidence, i: int) -> float:
    return e.by_shape[i].beat * ODDS_STEP


@device_function
def may_be_spike(e: Evidence, i: int) -> bool:
    return e.by_shape[i].spike * ODDS_STEP > _SPIKY


@device_function
def usual_height(e: Evidence, first: int, stop: int) -> float:
    """The mean among the believed beats. With none, any peak is above it."""
    total, count = 0.0, 0
    for i in range(first, stop):
        total += (e.odds[i] > BELIEVED) * e.height[i]
        count += e.odds[i] > BELIEVED
    return total / count if count > 0 else -math.inf


@device_function
def squash(x: float, limit: float) -> float:
    return limit * x / (limit + abs(x))


@device_function
def as_byte(value: np.float32) -> int:
    return int(min(max(np.rint(value), np.float32(-127)), np.float32(127)))


@device_function
def shape_product(summary: Int8Matrix, i: int, j: int) -> np.int32:
    return dot_int8(summary[i][FIRST_SHAPE:], summary[j][FIRST_SHAPE:], SHAPES)


@device_function
def likeness(e: Evidence, i: int, j: int) -> float:
    """The cosine between two shapes, whichever way up they are."""
    return np.float32(shape_product(e.summary, i, j)) * e.to_unit[i] * e.to_unit[j]


@device_function
def agreement(e: Evidence, i: int, j: int) -> int:
    """1 for peaks of the same polarity, and otherwise -1."""
    return e.summary[i, POLARITY] * e.summary[j, POLARITY]


@device_function
def height_over(height: Float32Array, i: int, j: int) -> float:
    return 2 * squash(height[i] - height[j], 3)


@device_function
def likely_beats(e: Evidence, s: int, beats: Int32Array) -> int:
    """List a signal's candidates that are more likely beats than not, and the best of any too close together."""
    n = 0
    for i in range(e.timeline.offsets[s], e.timeline.offsets[s + 1]):
        if e.odds[i] > 0:
            if n == 0 or e.time[i] - e.time[beats[n - 1]] > SAME_BEAT:
                beats[n] = i
                n += 1
            elif e.odds[i] > e.odds[beats[n - 1]]:
                beats[n - 1] = i
    return n


@device_function
def usual_intervals(intervals: Float32Array, span: int, window: Float32Array, out: Float32Array) -> None:
    """At each beat, the median of the `span` intervals around it. All but the last hold the time to the next."""
    for k in range(intervals.size - 1):
        intervals[k] = min(max(intervals[k], np.float32(SAME_BEAT)), np.float32(LONGEST_INTERVAL))
    intervals[intervals.size - 1] = intervals[intervals.size - 2] if intervals.size > 1 else np.float32(1)
    running_median(intervals, span, window, out)
