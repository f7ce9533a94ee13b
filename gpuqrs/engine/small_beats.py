"""Boost the relative heights of candidates where small beats lie among frequent large ectopic ones.

The large beats inflate the running beat height, so heights are divided by that of the smaller beats nearby instead.
A first pass with fixed rules finds those beats, so that variants which differ only in their rules share the result.
Like the rules, the boost is defined over the windows of `peak_rules`.
"""

import functools
from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import Array, put_structs
from gpuqrs.engine.candidates import Candidates, Timeline
from gpuqrs.engine.peak_rules import (
    PeakHeights,
    SelectionRules,
    WindowFloats,
    WindowIndices,
    accept_peaks,
    penalise_heights,
    window_at,
    window_count,
)
from gpuqrs.engine.sorting import MedianScratch, approximate_running_median, fast_max, fast_min
from gpuqrs.kernels import SCRATCH, Float32Array, Float32Matrix, Float64Array, Int32Array, device_function, kernel

_FIRST_PASS_RULES = SelectionRules(
    threshold=0.3, refractory=0.24, neighbour=0.6, search_back=1, extra=0, isolation=1, height_row=0
)


@device_function
def _estimate_small_height(
    height: Float32Array, beats: Int32Array, pair_minimum: Float32Array, window: Float32Array, out: Float32Array
) -> None:
    """Write, for each beat, the running median of the smaller height in each pair of successive beats, at most 1."""
    previous = height[beats[beats.size - 1]]
    for k in range(beats.size):
        pair_minimum[k] = fast_min(fast_min(height[beats[k]], previous), np.float32(1))
        previous = height[beats[k]]
    approximate_running_median(pair_minimum[: beats.size], window, out)


@kernel
def _boost_segment(
    thread: int,
    timeline: Timeline,
    heights: PeakHeights,
    first_passes: Sequence[SelectionRules],
    boosts: Float64Array,
    out: Float32Matrix,
    height: WindowFloats = SCRATCH,
    beats: WindowIndices = SCRATCH,
    pair_minimum: WindowFloats = SCRATCH,
    median_scratch: MedianScratch = SCRATCH,
) -> None:
    """Divide one segment's relative heights by its small beats' height, with a thread for each window and output row.

    No height grows by a factor of more than `boosts[row]`.
    """
    window, row = window_at(timeline, heights.time, thread // boosts.size), thread % boosts.size
    rules, time = first_passes[row], window.time
    penalise_heights(heights, rules, window.low, height[: time.size])
    beat_count = accept_peaks(time, height[: time.size], rules, beats)
    small_height = height  # the heights are not needed once the pairs' minima are known
    if beat_count > 0:
        _estimate_small_height(height, beats[:beat_count], pair_minimum, median_scratch, small_height)
    else:
        small_height[0] = 1
    relative, min_divisor, k = heights.relative[int(rules.height_row)], np.float32(1 / boosts[row]), 0
    while k + 1 < beat_count and window.low + beats[k] < window.start:
        k += 1
    for i in range(window.start, window.stop):  # k is the first beat at or after candidate i, or else the last beat
        out[row, i] = relative[i] / fast_max(small_height[k], min_divisor)
        k += k + 1 < beat_count and window.low + beats[k] == i


def _compute_boosted_heights(
    candidates: Candidates, heights: PeakHeights, height_rows: Sequence[int], boosts: Sequence[float]
) -> Array:
    """Return a table whose row k is row `height_rows[k]` of the relative heights, boosted by at most `boosts[k]`."""
    backend = candidates.backend
    first_passes = put_structs(backend, [_FIRST_PASS_RULES._replace(height_row=row) for row in height_rows])
    max_boosts = backend.put(np.array(boosts, np.float64))
    out = backend.empty((len(height_rows), candidates.count), np.float32)
    launch = _boost_segment.on(backend, window_count(candidates) * len(height_rows))
    launch(candidates.timeline, heights, first_passes, max_boosts, out)
    return out


def boost_heights(
    candidates: Candidates,
    heights: PeakHeights,
    height_rows: Sequence[int],
    floors: Sequence[float],
    boosts: Sequence[float],
) -> tuple[PeakHeights, Sequence[int]]:
    """Return the heights boosted near small beats, with a row for each distinct setting, and each variant's row.

    Variant k uses row `height_rows[k]` of `heights`, and the boost `boosts[k]`. `floors[k]` is the noise floor that
    made that row; it is needed only for the cache's key, since a row's number means another floor in another call.
    """
    settings = list(zip(height_rows, floors, boosts, strict=True))
    row_of = {setting: row for row, setting in enumerate(dict.fromkeys(settings))}
    distinct_rows, _, distinct_boosts = zip(*row_of, strict=True)
    if set(distinct_boosts) == {1}:
        return heights, height_rows
    compute = functools.partial(_compute_boosted_heights, candidates, heights, distinct_rows, distinct_boosts)
    boosted = heights._replace(relative=candidates.cached("boosted", row_of, compute))
    return boosted, [row_of[setting] for setting in settings]
