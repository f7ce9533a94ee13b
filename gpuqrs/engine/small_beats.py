"""Frequent large ectopic beats inflate the running height. This sets heights against the smaller beats nearby instead.

Those are found by fixed rules, so that variants which differ only in their rules share the result.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, table_of
from gpuqrs.engine.lists import Candidates, Timeline
from gpuqrs.engine.ordering import Window, larger, rough_median, smaller
from gpuqrs.engine.peak_rules import Heights, Rules, accept, mark_down
from gpuqrs.kernels import (
    SCRATCH,
    Float32Array,
    Float32Matrix,
    Float64Array,
    Int32Array,
    Int32Matrix,
    device_function,
    kernel,
)

_FIRST_LOOK = Rules(threshold=0.3, refractory=0.24, neighbour=0.6, search_back=1, extra=0, isolation=1, level=0)


class _Scratch(NamedTuple):
    beats: Int32Matrix
    lesser: Float32Matrix
    usual: Float32Matrix


@device_function
def _usual_lesser(
    height: Float32Array, beats: Int32Array, lesser: Float32Array, window: Float32Array, out: Float32Array
) -> None:
    """Around each beat, the median of the smaller of each two."""
    previous = height[beats[beats.size - 1]]
    for k in range(beats.size):
        lesser[k] = smaller(smaller(height[beats[k]], previous), np.float32(1))
        previous = height[beats[k]]
    rough_median(lesser[: beats.size], window, out)


@kernel
def _favour(
    number: int,
    timeline: Timeline,
    heights: Heights,
    looks: Sequence[Rules],
    boosts: Float64Array,
    scratch: _Scratch,
    out: Float32Matrix,
    window: Window = SCRATCH,
) -> None:
    """One signal under one level and boost."""
    row, s = number // timeline.lengths.size, number % timeline.lengths.size
    look, first, stop, own = looks[row], timeline.offsets[s], timeline.offsets[s + 1], row % len(scratch.beats)
    relative, height = heights.relative[int(look.level)][first:stop], out[row][first:stop]
    beats, usual, least = scratch.beats[own][first:stop], scratch.usual[own][first:stop], np.float32(1 / boosts[row])
    mark_down(heights, look, first, height)
    count, k = accept(heights.time[first:stop], height, look, beats), 0
    if count > 0:
        _usual_lesser(height, beats[:count], scratch.lesser[own][first:stop], window, usual)
    for i in range(height.size):
        height[i] = relative[i] / larger(usual[k], least) if count > 0 else relative[i]
        k += k + 1 < count and beats[k] == i


def _favoured(candidates: Candidates, heights: Heights, levels: Sequence[int], boosts: Sequence[float]) -> Array:
    backend = candidates.backend
    shape = (backend.at_work(len(levels)), candidates.count)
    scratch = _Scratch(*(backend.empty(shape, kind) for kind in (np.int32, np.float32, np.float32)))
    looks = table_of(backend, [_FIRST_LOOK._replace(level=level) for level in levels])
    most, out = backend.put(np.array(boosts, np.float64)), backend.empty((len(levels), candidates.count), np.float32)
    _favour.on(backend, len(levels) * candidates.signals)(candidates.timeline, heights, looks, most, scratch, out)
    return out


def favoured(
    candidates: Candidates, heights: Heights, levels: Sequence[int], floors: Sequence[float], boosts: Sequence[float]
) -> tuple[Heights, Sequence[int]]:
    """Heights with a row for each distinct pair of level and boost, and each pair's row. `floors` made the levels."""
    wanted = list(zip(levels, floors, boosts, strict=True))
    row_of = {own: row for row, own in enumerate(dict.fromkeys(wanted))}
    distinct_levels, _, distinct_boosts = zip(*row_of, strict=True)
    if set(distinct_boosts) == {1}:
        return heights, levels
    make = functools.partial(_favoured, candidates, heights, distinct_levels, distinct_boosts)
    return heights._replace(relative=candidates.remembered("favoured", row_of, make)), [row_of[own] for own in wanted]
