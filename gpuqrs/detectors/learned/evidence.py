"""What is known of each candidate, and the small measures that several stages take of it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs._signals import pieces
from gpuqrs.backends.base import Backend
from gpuqrs.backends.language import Byte, Codes, Doubles, Floats, SmallInts, byte_product, helper
from gpuqrs.engine.lists import Candidates, Timeline
from gpuqrs.engine.ordering import running_median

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

    beat: Byte
    ventricular: Byte
    supraventricular: Byte
    spike: Byte  # of a pacemaker
    fibrillation: Byte


class Evidence(NamedTuple):
    """`time` is the network's estimate in seconds, `height` a base-2 logarithm, and `odds` the latest log-odds.

    `to_unit` is the factor that gives a candidate's shape a length of 1.
    """

    timeline: Timeline
    time: Doubles
    height: Floats
    by_shape: Sequence[ByShape]
    summary: Codes
    to_unit: Floats
    odds: Floats


def evidence_of(candidates: Candidates) -> Evidence:
    return Evidence(candidates.timeline, *(candidates.columns[name] for name in Evidence._fields[1:]))


def described_together(backend: Backend, count: int) -> Iterator[slice]:
    """Of candidates or beats, whose features take half a kilobyte each. A GPU needs many, to save launches."""
    return pieces(count, _DESCRIBED_TOGETHER * (1 if backend.shares_memory else 8))


@helper
def odds_by_shape(e: Evidence, i: int) -> float:
    return e.by_shape[i].beat * ODDS_STEP


@helper
def may_be_spike(e: Evidence, i: int) -> bool:
    return e.by_shape[i].spike * ODDS_STEP > _SPIKY


@helper
def usual_height(e: Evidence, first: int, stop: int) -> float:
    """The mean among the believed beats. With none, any peak is above it."""
    total, count = 0.0, 0
    for i in range(first, stop):
        total += (e.odds[i] > BELIEVED) * e.height[i]
        count += e.odds[i] > BELIEVED
    return total / count if count > 0 else -math.inf


@helper
def squash(x: float, limit: float) -> float:
    return limit * x / (limit + abs(x))


@helper
def as_byte(value: np.float32) -> int:
    return int(min(max(np.rint(value), np.float32(-127)), np.float32(127)))


@helper
def shape_product(summary: Codes, i: int, j: int) -> np.int32:
    return byte_product(summary[i][FIRST_SHAPE:], summary[j][FIRST_SHAPE:], SHAPES)


@helper
def likeness(e: Evidence, i: int, j: int) -> float:
    """The cosine between two shapes, whichever way up they are."""
    return np.float32(shape_product(e.summary, i, j)) * e.to_unit[i] * e.to_unit[j]


@helper
def agreement(e: Evidence, i: int, j: int) -> int:
    """1 for peaks of the same polarity, and otherwise -1."""
    return e.summary[i, POLARITY] * e.summary[j, POLARITY]


@helper
def height_over(height: Floats, i: int, j: int) -> float:
    return 2 * squash(height[i] - height[j], 3)


@helper
def likely_beats(e: Evidence, s: int, beats: SmallInts) -> int:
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


@helper
def usual_intervals(intervals: Floats, span: int, window: Floats, out: Floats) -> None:
    """At each beat, the median of the `span` intervals around it. All but the last hold the time to the next."""
    for k in range(intervals.size - 1):
        intervals[k] = min(max(intervals[k], np.float32(SAME_BEAT)), np.float32(LONGEST_INTERVAL))
    intervals[intervals.size - 1] = intervals[intervals.size - 2] if intervals.size > 1 else np.float32(1)
    running_median(intervals, span, window, out)
