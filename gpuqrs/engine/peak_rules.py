"""Select beats among candidate peaks, for the Riesz, Ramanujan and guided detectors, whose papers omit this step.

Each height is first penalised for energy on the peak's two sides. Peaks above the threshold are then accepted,
unless a close neighbour makes them a P wave, a T wave or part of the same complex. Low beats that do not fit the
rhythm are dropped, and long gaps are searched again with a lower threshold.

The rules are defined over *windows*. A signal's candidates are cut into segments of 256, counted from its start, and
each segment is decided as if the signal held only that segment and the 16 candidates on either side.

In the device functions, `time` (seconds) and `height` have an entry for each candidate of one window, and `beats` holds
indices into them.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.engine.candidates import Candidates, Timeline
from gpuqrs.engine.sorting import fast_max, fast_min
from gpuqrs.kernels import (
    SCRATCH,
    ArrayOf,
    BoolArray,
    BoolMatrix,
    Float32Array,
    Float32Matrix,
    Float64Array,
    Int32Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.library import indices_above
from gpuqrs.kernels.segments import segment_at, segment_count

T_WAVE_WINDOW_S = 0.36  # after a beat, as in Pan and Tompkins (1985)
_P_WAVE_WINDOW_S = 0.3  # before a beat
_MISSED_BEAT_RR_RATIO = 1.5  # an interval over this many times the nearby ones probably hides a beat
_EXTRA_BEAT_RR_RATIO = 1.3  # an interval under this many times the nearby ones has no room for another beat
SEGMENT_CANDIDATES = 256
_HALO_CANDIDATES = 16
_WINDOW_CANDIDATES = SEGMENT_CANDIDATES + 2 * _HALO_CANDIDATES
WindowFloats = Annotated[np.ndarray, ArrayOf(np.float32, scratch=_WINDOW_CANDIDATES)]
WindowIndices = Annotated[np.ndarray, ArrayOf(np.int32, scratch=_WINDOW_CANDIDATES)]


class SelectionRules(NamedTuple):
    """Hold one variant's parameters, as `ThresholdDetector` declares them, and its row of `PeakHeights.relative`."""

    threshold: float
    refractory: float
    neighbour: float
    search_back: float
    extra: float
    isolation: float
    height_row: float


class PeakHeights(NamedTuple):
    """Hold every candidate's time in seconds, its height relative to the running beat height, and its `sides`.

    `relative` has a row for each way of estimating that height. `sides` is the envelope's energy 140 ms before plus 140
    ms after the peak, over the peak's own: low for a QRS complex, and high for noise. A peak is penalised by how far
    its `sides` exceed `sides_allowance`.
    """

    time: Float64Array
    relative: Float32Matrix
    sides: Float32Array
    sides_allowance: np.float32


class Window(NamedTuple):
    """Hold the times of the candidates that a thread reads, from index `low` on. It decides the segment start:stop."""

    time: Float64Array
    low: int
    start: int
    stop: int


def window_count(candidates: Candidates) -> int:
    """Return the number of windows in all the signals, some of which may be empty."""
    return segment_count(candidates.count, candidates.signal_count, SEGMENT_CANDIDATES)


@device_function
def window_at(timeline: Timeline, time: Float64Array, number: int) -> Window:
    """Return the window that has a given number, which must be less than `window_count`."""
    segment = segment_at(timeline.offsets, number, SEGMENT_CANDIDATES)
    halo = _HALO_CANDIDATES if segment.start < segment.stop else 0
    low, high = max(segment.start - halo, segment.list_start), min(segment.stop + halo, segment.list_stop)
    return Window(time[low:high], low, segment.start, segment.stop)


@device_function
def _penalise(relative: np.float32, excess_sides: np.float32, isolation: np.float32) -> np.float32:
    """Divide a peak's relative height by 1 + `isolation` * `excess_sides`, with the excess clipped to 0 to 2.

    `excess_sides` is how far the energy beside the peak, relative to the peak's own, exceeds the allowance.
    """
    return relative / (np.float32(1) + isolation * fast_max(np.float32(0), fast_min(np.float32(2), excess_sides)))


@device_function
def penalised_height(heights: PeakHeights, rules: SelectionRules, i: int) -> np.float32:
    """Return candidate i's relative height, penalised for the energy on its two sides."""
    excess_sides = heights.sides[i] - heights.sides_allowance
    return _penalise(heights.relative[int(rules.height_row), i], excess_sides, np.float32(rules.isolation))


@device_function
def penalise_heights(heights: PeakHeights, rules: SelectionRules, first: int, out: Float32Array) -> None:
    """Fill `out` with the penalised heights of the candidates from index `first` on."""
    relative, sides, isolation = (
        heights.relative[int(rules.height_row)][first:],
        heights.sides[first:],
        np.float32(rules.isolation),
    )
    for i in range(out.size):
        out[i] = _penalise(relative[i], sides[i] - heights.sides_allowance, isolation)


@device_function
def _resolve_close_peak(
    time: Float64Array, height: Float32Array, rules: SelectionRules, i: int, beats: Int32Array, count: int
) -> int:
    """Add or reject peak i, which closely follows the first `count` beats, and return the new number of beats.

    It displaces lower beats within the refractory period, and beats that look like its P wave. It is rejected if it
    is then still within a beat's refractory period, or looks like that beat's T wave.
    """
    gap, last_height = 0.0, 0.0
    while count > 0:
        gap, last_height = time[i] - time[beats[count - 1]], min(height[beats[count - 1]], 1.0)
        if gap <= rules.refractory:
            replaces = height[i] > height[beats[count - 1]]
        else:
            replaces = gap < _P_WAVE_WINDOW_S and last_height < rules.neighbour * min(height[i], 1.0)
        if not replaces:
            break
        count -= 1
    is_t_wave = gap < T_WAVE_WINDOW_S and height[i] < rules.neighbour * last_height
    if count > 0 and (gap <= rules.refractory or is_t_wave):
        return count
    beats[count] = i
    return count + 1


@device_function
def accept_peaks(time: Float64Array, height: Float32Array, rules: SelectionRules, beats: Int32Array) -> int:
    """List in `beats` the peaks above the threshold that no close neighbour suppresses, and return their number."""
    tall_count = indices_above(height, np.float32(rules.threshold), beats)
    count, close_s, previous_time = 0, max(rules.refractory, T_WAVE_WINDOW_S), -math.inf
    for k in range(tall_count):
        i = beats[k]
        if time[i] - previous_time > close_s:
            beats[count] = i
            count += 1
        else:
            count = _resolve_close_peak(time, height, rules, i, beats, count)
        previous_time = time[i]
    return count


@device_function
def _drop_extra_beats(time: Float64Array, height: Float32Array, extra: float, beats: Int32Array) -> int:
    """Remove from `beats` the low peaks that split an interval of the usual length, and return the number left.

    A peak is low if it is under `extra` times both the running beat height and the beats on either side.
    """
    count = min(beats.size, 1)
    for k in range(1, beats.size):
        i = beats[k]
        if height[i] < extra:
            before, after = beats[count - 1], beats[min(k + 1, beats.size - 1)]
            is_low = height[i] < extra * min(height[before], height[after])
            earlier_rr = time[before] - time[beats[count - 2]] if count > 1 else 0.0
            later_rr = time[beats[k + 2]] - time[after] if k + 2 < beats.size else 0.0
            # Other extra peaks shorten intervals, so the longer of the two is taken as the usual one.
            if is_low and time[after] - time[before] < _EXTRA_BEAT_RR_RATIO * max(earlier_rr, later_rr):
                continue
        beats[count] = i
        count += 1
    return count


@device_function
def _find_missed_beat(
    time: Float64Array, height: Float32Array, min_height: np.float32, before: int, after: int, mean_rr: float
) -> int:
    """Return the tallest peak above `min_height` near the time at which a beat is due between two others, or -1."""
    earliest = time[before] + max(0.6 * mean_rr, T_WAVE_WINDOW_S)
    latest = min(time[after] - _P_WAVE_WINDOW_S, time[before] + _MISSED_BEAT_RR_RATIO * mean_rr)
    best, best_height = -1, min_height
    for i in range(before + 1, after):
        if time[i] > latest:
            break
        if time[i] > earliest and height[i] > best_height:
            best, best_height = i, height[i]
    return best


@device_function
def _flag(window: Window, i: int, is_beat: BoolArray) -> None:
    """Flag a window's candidate i as a beat if it lies in the segment. `is_beat` has an entry for every candidate."""
    if window.start <= window.low + i < window.stop:
        is_beat[window.low + i] = True


@device_function
def _fill_gap(
    window: Window, height: Float32Array, min_height: np.float32, beats: Int32Array, k: int, is_beat: BoolArray
) -> None:
    """Flag missed beats between beats k - 1 and k, from the earliest on.

    The search stops when it finds no peak above `min_height`, or when the rest of the gap is at most
    `_MISSED_BEAT_RR_RATIO` times the mean of the eight RR intervals around it.
    """
    time, first, last = window.time, max(k - 5, 0), min(k + 4, beats.size - 1)
    before, after = int(beats[k - 1]), int(beats[k])
    gap, rr_count = time[after] - time[before], last - first - 1
    rr_total = time[beats[last]] - time[beats[first]] - gap
    while rr_count * (time[after] - time[before]) > _MISSED_BEAT_RR_RATIO * rr_total and rr_count > 0:
        before = _find_missed_beat(time, height, min_height, before, after, rr_total / rr_count)
        if before < 0:
            break
        _flag(window, before, is_beat)


@device_function
def _search_back(
    window: Window,
    height: Float32Array,
    min_height: np.float32,
    beats: Int32Array,
    rejected: Int32Array,
    is_beat: BoolArray,
) -> None:
    """Flag the missed beats in long gaps, visiting only the few gaps that hold a rejected peak above `min_height`.

    The heights of `beats` must have been set to zero. `rejected` is scratch.
    """
    k = 0
    for j in range(indices_above(height, min_height, rejected)):
        if k < beats.size and rejected[j] > beats[k]:
            while k < beats.size and beats[k] < rejected[j]:
                k += 1
            if k < beats.size:
                _fill_gap(window, height, min_height, beats, k, is_beat)


@device_function
def _apply_rules(
    window: Window,
    height: Float32Array,
    rules: SelectionRules,
    beats: Int32Array,
    rejected: Int32Array,
    is_beat: BoolArray,
) -> None:
    """Write the flags of a window's segment, given the window's penalised heights, which are overwritten.

    `beats` and `rejected` are scratch.
    """
    for i in range(window.start, window.stop):
        is_beat[i] = False
    count = accept_peaks(window.time, height, rules, beats)
    count = _drop_extra_beats(window.time, height, rules.extra, beats[:count])
    for k in range(count):
        i = beats[k]
        height[i] = 0
        _flag(window, i, is_beat)
    if rules.search_back < 1:
        _search_back(window, height, np.float32(rules.threshold * rules.search_back), beats[:count], rejected, is_beat)


@kernel
def _select_beats(
    thread: int,
    timeline: Timeline,
    heights: PeakHeights,
    variants: Sequence[SelectionRules],
    threads_per_window: int,
    out: BoolMatrix,
    out_heights: Float32Array,
    height_scratch: WindowFloats = SCRATCH,
    beats: WindowIndices = SCRATCH,
    rejected: WindowIndices = SCRATCH,
) -> None:
    """Flag one segment's beats under each variant's rules, and write the first variant's penalised heights.

    A window's threads share out the variants.
    """
    window = window_at(timeline, heights.time, thread // threads_per_window)
    height = height_scratch[: window.time.size]
    for variant in range(thread % threads_per_window, len(variants), threads_per_window):
        penalise_heights(heights, variants[variant], window.low, height)
        if variant == 0:
            for i in range(window.start, window.stop):
                out_heights[i] = height[i - window.low]
        _apply_rules(window, height, variants[variant], beats, rejected, out[variant])


def select_peaks(candidates: Candidates, heights: PeakHeights, rules: Array) -> tuple[Array, Array]:
    """Return a boolean table of (variants, candidates) that flags the beats, and the first variant's penalised heights.

    `rules` is a table of `SelectionRules`.
    """
    backend, variant_count = candidates.backend, rules.shape[0]
    is_beat = backend.empty((variant_count, candidates.count), np.bool_)
    penalised = backend.empty(candidates.count, np.float32)
    threads_per_window = backend.concurrent_threads(variant_count)
    launch = _select_beats.on(backend, window_count(candidates) * threads_per_window)
    launch(candidates.timeline, heights, rules, threads_per_window, is_beat, penalised)
    return is_beat, penalised
