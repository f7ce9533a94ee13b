"""Boost the relative heights of candidates where small beats lie among frequent large ectopic ones.

The large beats inflate the running beat height, so heights are divided by that of the smaller beats nearby instead.
A first pass with fixed rules finds those beats, so that variants which differ only in their rules share the result.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, put_structs
from gpuqrs.engine.candidates import Candidates, Timeline
from gpuqrs.engine.peak_rules import PeakHeights, SelectionRules, accept_peaks, penalise_heights
from gpuqrs.engine.sorting import MedianScratch, approximate_running_median, fast_max, fast_min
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

_FIRST_PASS_RULES = SelectionRules(
    threshold=0.3, refractory=0.24, neighbour=0.6, search_back=1, extra=0, isolation=1, height_row=0
)


class _BoostScratch(NamedTuple):
    """Hold the working arrays of the boost, with a row for each boost that can run at once.

    For each beat of the first pass, `beats` has its index among its signal's candidates, `pair_minimum` the smaller of
    its height and the previous beat's, and `small_height` the running median of that.
    """

    beats: Int32Matrix
    pair_minimum: Float32Matrix
    small_height: Float32Matrix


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
def _boost_signal(
    thread: int,
    timeline: Timeline,
    heights: PeakHeights,
    first_passes: Sequence[SelectionRules],
    boosts: Float64Array,
    scratch: _BoostScratch,
    out: Float32Matrix,
    window: MedianScratch = SCRATCH,
) -> None:
    """Divide one signal's relative heights by its small beats' height, with a thread for each output row and signal.

    No height grows by a factor of more than `boosts[row]`.
    """
    row, signal = thread // timeline.lengths.size, thread % timeline.lengths.size
    rules, first, stop = first_passes[row], timeline.offsets[signal], timeline.offsets[signal + 1]
    scratch_row = row % len(scratch.beats)
    relative, height = heights.relative[int(rules.height_row)][first:stop], out[row][first:stop]
    beats, small_height = scratch.beats[scratch_row][first:stop], scratch.small_height[scratch_row][first:stop]
    min_divisor = np.float32(1 / boosts[row])
    penalise_heights(heights, rules, first, height)
    beat_count, k = accept_peaks(heights.time[first:stop], height, rules, beats), 0
    if beat_count > 0:
        _estimate_small_height(
            height, beats[:beat_count], scratch.pair_minimum[scratch_row][first:stop], window, small_height
        )
    for i in range(height.size):  # k is the first beat at or after candidate i, or else the last beat
        height[i] = relative[i] / fast_max(small_height[k], min_divisor) if beat_count > 0 else relative[i]
        k += k + 1 < beat_count and beats[k] == i


def _compute_boosted_heights(
    candidates: Candidates, heights: PeakHeights, height_rows: Sequence[int], boosts: Sequence[float]
) -> Array:
    """Return a table whose row k is row `height_rows[k]` of the relative heights, boosted by at most `boosts[k]`."""
    backend = candidates.backend
    shape = (backend.concurrent_threads(len(height_rows)), candidates.count)
    scratch = _BoostScratch(*(backend.empty(shape, dtype) for dtype in (np.int32, np.float32, np.float32)))
    first_passes = put_structs(backend, [_FIRST_PASS_RULES._replace(height_row=row) for row in height_rows])
    max_boosts = backend.put(np.array(boosts, np.float64))
    out = backend.empty((len(height_rows), candidates.count), np.float32)
    launch = _boost_signal.on(backend, len(height_rows) * candidates.signal_count)
    launch(candidates.timeline, heights, first_passes, max_boosts, scratch, out)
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
