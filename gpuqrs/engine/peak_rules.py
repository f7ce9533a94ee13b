"""The peak logic that the papers leave out, shared by the Riesz, Ramanujan and guided detectors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.engine.lists import Candidates, Timeline
from gpuqrs.engine.ordering import larger, smaller
from gpuqrs.kernels import (
    BoolArray,
    BoolMatrix,
    Float32Array,
    Float32Matrix,
    Float64Array,
    Int32Array,
    Int32Matrix,
    device_function,
    kernel,
)
from gpuqrs.kernels.library import indices_above

T_WAVE_WINDOW = 0.36  # seconds after a beat, as in Pan and Tompkins (1985)
_P_WAVE_WINDOW = 0.3
_MISSED = 1.5  # an interval this many times the recent ones probably hides a beat
_EXTRA = 1.3  # and one shorter than this has no room for another


class Rules(NamedTuple):
    """One variant's parameters, as `Thresholded` explains them. Its relative heights are in row `level`."""

    threshold: float
    refractory: float
    neighbour: float
    search_back: float
    extra: float
    isolation: float
    level: float


class Heights(NamedTuple):
    """Of every candidate. `relative` has a row for each level, and peaks with `sides` above `sharp` are marked down."""

    time: Float64Array
    relative: Float32Matrix
    sides: Float32Array
    sharp: np.float32


class _Scratch(NamedTuple):
    """A row for each variant that can be at work, with an entry for each candidate."""

    height: Float32Matrix
    beats: Int32Matrix
    spare: Int32Matrix


@device_function
def _marked_down(relative: np.float32, excess: np.float32, isolation: np.float32) -> np.float32:
    return relative / (np.float32(1) + isolation * larger(np.float32(0), smaller(np.float32(2), excess)))


@device_function
def marked_height(heights: Heights, rules: Rules, i: int) -> np.float32:
    excess = heights.sides[i] - heights.sharp
    return _marked_down(heights.relative[int(rules.level), i], excess, np.float32(rules.isolation))


@device_function
def mark_down(heights: Heights, rules: Rules, first: int, out: Float32Array) -> None:
    """`marked_height` of the candidates from `first` on."""
    relative, sides, isolation = (
        heights.relative[int(rules.level)][first:],
        heights.sides[first:],
        np.float32(rules.isolation),
    )
    for i in range(out.size):
        out[i] = _marked_down(relative[i], sides[i] - heights.sharp, isolation)


@device_function
def _contend(time: Float64Array, height: Float32Array, rules: Rules, i: int, beats: Int32Array, n: int) -> int:
    """Peak i is close after the first n beats. It may replace some or be outdone; gives their new number."""
    gap, last = 0.0, 0.0
    while n > 0:
        gap, last = time[i] - time[beats[n - 1]], min(height[beats[n - 1]], 1.0)
        if gap <= rules.refractory:
            replaces = height[i] > height[beats[n - 1]]
        else:
            replaces = gap < _P_WAVE_WINDOW and last < rules.neighbour * min(height[i], 1.0)
        if not replaces:
            break
        n -= 1
    is_t_wave = gap < T_WAVE_WINDOW and height[i] < rules.neighbour * last
    if n > 0 and (gap <= rules.refractory or is_t_wave):
        return n
    beats[n] = i
    return n + 1


@device_function
def accept(time: Float64Array, height: Float32Array, rules: Rules, beats: Int32Array) -> int:
    """List the peaks above the threshold that no close neighbour outdoes, and give their number."""
    tall = indices_above(height, np.float32(rules.threshold), beats)
    n, reach, previous = 0, max(rules.refractory, T_WAVE_WINDOW), -math.inf
    for k in range(tall):
        i = beats[k]
        if time[i] - previous > reach:
            beats[n] = i
            n += 1
        else:
            n = _contend(time, height, rules, i, beats, n)
        previous = time[i]
    return n


@device_function
def _drop_extras(time: Float64Array, height: Float32Array, extra: float, beats: Int32Array) -> int:
    """Drop low peaks without which the rhythm would be as usual."""
    n = min(beats.size, 1)
    for k in range(1, beats.size):
        i = beats[k]
        if height[i] < extra:
            before, after = beats[n - 1], beats[min(k + 1, beats.size - 1)]
            is_low = height[i] < extra * min(height[before], height[after])
            earlier = time[before] - time[beats[n - 2]] if n > 1 else 0.0
            later = time[beats[k + 2]] - time[after] if k + 2 < beats.size else 0.0
            # Other extra peaks shorten intervals, so the longer one is the measure.
            if is_low and time[after] - time[before] < _EXTRA * max(earlier, later):
                continue
        beats[n] = i
        n += 1
    return n


@device_function
def _fill_gap(
    time: Float64Array, height: Float32Array, least: np.float32, beats: Int32Array, k: int, keep: BoolArray
) -> None:
    """Before beat k, for as long as the gap is long beside the eight intervals around it."""
    first, last = max(k - 5, 0), min(k + 4, beats.size - 1)
    before, after = int(beats[k - 1]), int(beats[k])
    gap, others = time[after] - time[before], last - first - 1
    their_time = time[beats[last]] - time[beats[first]] - gap
    while others * (time[after] - time[before]) > _MISSED * their_time and others > 0:
        usual = their_time / others
        start = time[before] + max(0.6 * usual, T_WAVE_WINDOW)
        stop = min(time[after] - _P_WAVE_WINDOW, time[before] + _MISSED * usual)
        best, tallest = -1, least
        for i in range(before + 1, after):
            if time[i] > stop:
                break
            if time[i] > start and height[i] > tallest:
                best, tallest = i, height[i]
        if best < 0:
            break
        keep[best] = True
        before = best


@device_function
def _search_back(
    time: Float64Array, height: Float32Array, least: np.float32, beats: Int32Array, spare: Int32Array, keep: BoolArray
) -> None:
    """Only the few gaps that hold a peak above `least` need a look."""
    k = 0
    for n in range(indices_above(height, least, spare)):
        if not keep[spare[n]] and k < beats.size and spare[n] > beats[k]:
            while k < beats.size and beats[k] < spare[n]:
                k += 1
            if k < beats.size:
                _fill_gap(time, height, least, beats, k, keep)


@kernel
def _select(
    number: int, timeline: Timeline, heights: Heights, variants: Sequence[Rules], scratch: _Scratch, kept: BoolMatrix
) -> None:
    """One signal under one variant's rules."""
    v, s = number // timeline.lengths.size, number % timeline.lengths.size
    rules, first, stop = variants[v], timeline.offsets[s], timeline.offsets[s + 1]
    time, keep, own = heights.time[first:stop], kept[v][first:stop], v % len(scratch.height)
    height, beats = scratch.height[own][first:stop], scratch.beats[own][first:stop]
    mark_down(heights, rules, first, height)
    for i in range(keep.size):
        keep[i] = False
    count = accept(time, height, rules, beats)
    count = _drop_extras(time, height, rules.extra, beats[:count])
    for k in range(count):
        keep[beats[k]] = True
    if rules.search_back < 1:
        least = np.float32(rules.threshold * rules.search_back)
        _search_back(time, height, least, beats[:count], scratch.spare[own][first:stop], keep)


def select(candidates: Candidates, heights: Heights, rules: Array) -> tuple[Array, Array]:
    """For each variant and candidate, whether it is kept; and if there is one variant, the heights that it judged."""
    backend, variants = candidates.backend, rules.shape[0]
    shape = (backend.at_work(variants), candidates.count)
    scratch = _Scratch(*(backend.empty(shape, kind) for kind in (np.float32, np.int32, np.int32)))
    keep = backend.empty((variants, candidates.count), np.bool_)
    _select.on(backend, variants * candidates.signals)(candidates.timeline, heights, rules, scratch, keep)
    return keep, scratch.height
