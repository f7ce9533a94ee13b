"""The most likely sequence of beats."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, table_of
from gpuqrs.detectors.learned.decoding import rr_tracking
from gpuqrs.detectors.learned.decoding.rr_tracking import Pacing, follow_pace
from gpuqrs.detectors.learned.evidence import Evidence, evidence_of, likely_beats
from gpuqrs.engine.lists import Candidates, Timeline
from gpuqrs.engine.ordering import Window
from gpuqrs.kernels import (
    SCRATCH,
    BoolArray,
    BoolMatrix,
    Float32Array,
    Float64Array,
    Float64Matrix,
    Int32Array,
    Int32Matrix,
    device_function,
    kernel,
)

_HOPELESS = -6.0  # log-odds that no rhythm makes up for
_CLEAR = 4.0  # log-odds, either way, beyond which a candidate leaves no doubt
_LOOK_BACK = 3.0  # seconds
_WORST_INTERVAL = 0.5
_PUNCTUAL = 0.08  # share of the usual interval within which a regular heart keeps time
_FAITH = 1.5  # the weight of keeping time, beside that of avoiding odd intervals
_REWARD = 0.7  # how much of the cost for missing that is a gain for a beat on time
_DOUBT_WINDOW = 2.5  # seconds either side


class Prior(NamedTuple):
    """One variant's parameters, as `Learned` explains them."""

    bias: float
    rhythm: float
    refractory: float


class _Course(NamedTuple):
    """At each candidate: roughly how many others nearby could go either way, and the `Pace`."""

    time: Float64Array
    odds: Float32Array
    doubt: Float64Array
    interval: Float32Array
    regularity: Float32Array


class _Scratch(NamedTuple):
    likely: Int32Array
    totals: Float64Array
    pacing: Pacing


@device_function
def _add_up_doubt(time: Float64Array, odds: Float32Array, totals: Float64Array, out: Float64Array) -> None:
    total = 0.0
    for i in range(time.size):
        total += max(1 - abs(odds[i]) / _CLEAR, 0.0) ** 2
        totals[i] = total
    low = high = 0
    for i in range(time.size):
        while time[low] < time[i] - _DOUBT_WINDOW:
            low += 1
        while high < time.size and time[high] < time[i] + _DOUBT_WINDOW:
            high += 1
        out[i] = totals[high - 1] - (totals[low - 1] if low > 0 else 0.0)


@kernel
def _chart(s: int, e: Evidence, scratch: _Scratch, out: _Course, window: Window = SCRATCH) -> None:
    first, stop = e.timeline.offsets[s], e.timeline.offsets[s + 1]
    if stop == first:
        return
    _add_up_doubt(e.time[first:stop], e.odds[first:stop], scratch.totals[first:stop], out.doubt[first:stop])
    likely, paces = scratch.likely[first:stop], scratch.pacing.paces[first:stop]
    count = likely_beats(e, s, likely)
    follow_pace(e, likely[:count], first, window, scratch.pacing)
    k = 0
    for i in range(first, stop):
        k += k + 1 < count and likely[k] < i
        out.interval[i], out.regularity[i] = paces[k].interval, paces[k].regularity


def with_course(candidates: Candidates) -> Candidates:
    """With the columns that every variant's search needs."""
    backend, count, e = candidates.backend, candidates.count, evidence_of(candidates)
    scratch = _Scratch(
        backend.empty(count, np.int32), backend.empty(count, np.float64), rr_tracking.room_for(backend, count)
    )
    course = _Course(e.time, e.odds, *(backend.empty(count, kind) for kind in (np.float64, np.float32, np.float32)))
    _chart.on(backend, candidates.signals)(e, scratch, course)
    return candidates.with_columns(**course._asdict())


@device_function
def _best_of_crowd(
    course: _Course, prior: Prior, first: int, stop: int, score: Float64Array, back: Int32Array, keep: BoolArray
) -> None:
    time, start = course.time, first
    leader, leader_score = -1, 0.0  # the best end that any later beat may follow
    last, last_score = -1, 0.0
    for i in range(first, stop):
        keep[i] = False
        while time[start] < time[i] - prior.refractory:
            if score[start] > leader_score:
                leader, leader_score = start, score[start]
            start += 1
        score[i] = course.odds[i] + prior.bias + leader_score
        back[i] = leader
        if score[i] > last_score:
            last, last_score = i, score[i]
    while last >= 0:
        keep[last] = True
        last = back[last]


@device_function
def _best_by_odds(course: _Course, prior: Prior, score: Float64Array, back: Int32Array, keep: BoolArray) -> None:
    """Maximise the beats' summed log-odds, with none closer than the refractory time. Most stand alone."""
    time, first = course.time, 0
    for i in range(time.size):
        keep[i] = course.odds[i] + prior.bias > 0
        if i + 1 == time.size or time[i] < time[i + 1] - prior.refractory:
            if i > first:
                _best_of_crowd(course, prior, first, i + 1, score, back, keep)
            first = i + 1


@device_function
def _best_by_rhythm(
    course: _Course, prior: Prior, first: int, last: int, score: Float64Array, back: Int32Array, keep: BoolArray
) -> None:
    """Between two clear beats, again, less a cost for odd intervals that grows with the doubt nearby.

    Where the sure beats keep time, a second and sharper cost is added.
    """
    score[first] = 0.0
    for i in range(first + 1, last + 1):
        score[i], back[i] = -math.inf, first
        if course.odds[i] + prior.bias < _HOPELESS and i < last:
            continue
        usual, trust = course.interval[i], prior.rhythm * min(course.doubt[i], 2.0)
        faith = _FAITH * prior.rhythm * course.regularity[i] ** 2 * min(course.doubt[i] + 0.5, 2.0)
        for j in range(i - 1, first - 1, -1):
            gap = course.time[i] - course.time[j]
            if gap > prior.refractory and score[j] > -math.inf:
                oddness = (2 * (gap - usual) / (gap + usual)) ** 2
                cost = trust * min(oddness, _WORST_INTERVAL) + faith * (oddness / (oddness + _PUNCTUAL**2) - _REWARD)
                value = score[j] + course.odds[i] + prior.bias - cost
                if value > score[i]:
                    score[i] = value
                    back[i] = j
                if gap > _LOOK_BACK and keep[j]:
                    break
    for i in range(first + 1, last):
        keep[i] = False
    i = back[last]
    while i > first:
        keep[i] = True
        i = back[i]


@kernel
def _find_path(
    number: int,
    timeline: Timeline,
    every: _Course,
    variants: Sequence[Prior],
    scores: Float64Matrix,
    backs: Int32Matrix,
    kept: BoolMatrix,
) -> None:
    """One signal under one variant's prior."""
    v, s = number // timeline.lengths.size, number % timeline.lengths.size
    prior, start, stop = variants[v], timeline.offsets[s], timeline.offsets[s + 1]
    course = _Course(
        every.time[start:stop],
        every.odds[start:stop],
        every.doubt[start:stop],
        every.interval[start:stop],
        every.regularity[start:stop],
    )
    score, back, keep = scores[v % len(scores)][start:stop], backs[v % len(backs)][start:stop], kept[v][start:stop]
    _best_by_odds(course, prior, score, back, keep)
    # Between two clear beats the choices depend on nothing else, so only doubtful runs are solved again.
    first, is_doubtful = 0, False
    for last in range(1, keep.size):
        if keep[last] and course.odds[last] > _CLEAR:
            if keep[first] and is_doubtful:
                _best_by_rhythm(course, prior, first, last, score, back, keep)
            first, is_doubtful = last, False
        elif course.odds[last] + prior.bias > -_CLEAR / 2:
            is_doubtful = True


def best_paths(candidates: Candidates, priors: Sequence[Prior]) -> Array:
    """Flags of (variants, candidates)."""
    backend = candidates.backend
    shape = (backend.at_work(len(priors)), candidates.count)
    course = _Course(*(candidates.columns[name] for name in _Course._fields))
    scores, backs = (backend.empty(shape, kind) for kind in (np.float64, np.int32))
    keep = backend.empty((len(priors), candidates.count), np.bool_)
    launch = _find_path.on(backend, len(priors) * candidates.signals)
    launch(candidates.timeline, course, table_of(backend, priors), scores, backs, keep)
    return keep
