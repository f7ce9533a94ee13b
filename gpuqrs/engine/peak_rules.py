"""Select beats among candidate peaks, for the Riesz, Ramanujan and guided detectors, whose papers omit this step.

Each height is first penalised for energy on the peak's two sides. Peaks above the threshold are then accepted,
unless a close neighbour makes them a P wave, a T wave or part of the same complex. Low beats that do not fit the
rhythm are dropped, and long gaps are searched again with a lower threshold.

In the device functions, `time` (seconds) and `height` have an entry for each of one signal's candidates, and `beats`
holds indices into them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.engine.candidates import Candidates, Timeline
from gpuqrs.engine.sorting import fast_max, fast_min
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

T_WAVE_WINDOW_S = 0.36  # after a beat, as in Pan and Tompkins (1985)
_P_WAVE_WINDOW_S = 0.3  # before a beat
_MISSED_BEAT_RR_RATIO = 1.5  # an interval over this many times the nearby ones probably hides a beat
_EXTRA_BEAT_RR_RATIO = 1.3  # an interval under this many times the nearby ones has no room for another beat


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


class _SelectionScratch(NamedTuple):
    """Hold the selection's working arrays, with a row for each variant that can run at once and a column per candidate.

    `height` has the penalised heights, `beats` the accepted peaks, and `tall_peaks` those that search-back considers.
    """

    height: Float32Matrix
    beats: Int32Matrix
    tall_peaks: Int32Matrix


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
def _fill_gap(
    time: Float64Array, height: Float32Array, min_height: np.float32, beats: Int32Array, k: int, is_beat: BoolArray
) -> None:
    """Flag missed beats between beats k - 1 and k, from the earliest on.

    Each is the tallest peak above `min_height` near the time at which the next beat is due. The search stops when there
    is none, or when the rest of the gap is at most `_MISSED_BEAT_RR_RATIO` times the mean of the eight RR intervals
    around it.
    """
    first, last = max(k - 5, 0), min(k + 4, beats.size - 1)
    before, after = int(beats[k - 1]), int(beats[k])
    gap, rr_count = time[after] - time[before], last - first - 1
    rr_total = time[beats[last]] - time[beats[first]] - gap
    while rr_count * (time[after] - time[before]) > _MISSED_BEAT_RR_RATIO * rr_total and rr_count > 0:
        mean_rr = rr_total / rr_count
        earliest = time[before] + max(0.6 * mean_rr, T_WAVE_WINDOW_S)
        latest = min(time[after] - _P_WAVE_WINDOW_S, time[before] + _MISSED_BEAT_RR_RATIO * mean_rr)
        best, best_height = -1, min_height
        for i in range(before + 1, after):
            if time[i] > latest:
                break
            if time[i] > earliest and height[i] > best_height:
                best, best_height = i, height[i]
        if best < 0:
            break
        is_beat[best] = True
        before = best


@device_function
def _search_back(
    time: Float64Array,
    height: Float32Array,
    min_height: np.float32,
    beats: Int32Array,
    tall_peaks: Int32Array,
    is_beat: BoolArray,
) -> None:
    """Flag the missed beats in long gaps, visiting only the few gaps that hold a rejected peak above `min_height`."""
    k = 0
    for j in range(indices_above(height, min_height, tall_peaks)):
        if not is_beat[tall_peaks[j]] and k < beats.size and tall_peaks[j] > beats[k]:
            while k < beats.size and beats[k] < tall_peaks[j]:
                k += 1
            if k < beats.size:
                _fill_gap(time, height, min_height, beats, k, is_beat)


@kernel
def _select_beats(
    thread: int,
    timeline: Timeline,
    heights: PeakHeights,
    variants: Sequence[SelectionRules],
    scratch: _SelectionScratch,
    out: BoolMatrix,
) -> None:
    """Flag one signal's beats under one variant's rules, with a thread for each variant and signal."""
    variant, signal = thread // timeline.lengths.size, thread % timeline.lengths.size
    rules, first, stop = variants[variant], timeline.offsets[signal], timeline.offsets[signal + 1]
    time, is_beat, scratch_row = heights.time[first:stop], out[variant][first:stop], variant % len(scratch.height)
    height, beats = scratch.height[scratch_row][first:stop], scratch.beats[scratch_row][first:stop]
    penalise_heights(heights, rules, first, height)
    for i in range(is_beat.size):
        is_beat[i] = False
    count = accept_peaks(time, height, rules, beats)
    count = _drop_extra_beats(time, height, rules.extra, beats[:count])
    for k in range(count):
        is_beat[beats[k]] = True
    if rules.search_back < 1:
        min_height = np.float32(rules.threshold * rules.search_back)
        _search_back(time, height, min_height, beats[:count], scratch.tall_peaks[scratch_row][first:stop], is_beat)


def select_peaks(candidates: Candidates, heights: PeakHeights, rules: Array) -> tuple[Array, Array]:
    """Return a boolean table of (variants, candidates) that flags the beats, and the penalised heights.

    `rules` is a table of `SelectionRules`. The heights are scratch that variants reuse, so they mean something only
    when there is one variant.
    """
    backend, variant_count = candidates.backend, rules.shape[0]
    shape = (backend.concurrent_threads(variant_count), candidates.count)
    scratch = _SelectionScratch(*(backend.empty(shape, dtype) for dtype in (np.float32, np.int32, np.int32)))
    is_beat = backend.empty((variant_count, candidates.count), np.bool_)
    _select_beats.on(backend, variant_count * candidates.signal_count)(
        candidates.timeline, heights, rules, scratch, is_beat
    )
    return is_beat, scratch.height
