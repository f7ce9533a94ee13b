"""Classify peaks as beats, T waves or noise with the adaptive thresholds of Pan and Tompkins (1985)."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, put_structs
from gpuqrs.engine.candidates import Candidates, Timeline
from gpuqrs.engine.peak_rules import T_WAVE_WINDOW_S
from gpuqrs.kernels import (
    SCRATCH,
    ArrayOf,
    BoolArray,
    BoolMatrix,
    Float32Array,
    Float32Matrix,
    Float64Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.segments import segment_at, segment_count
from gpuqrs.kernels.types import width_of

_MAX_HEIGHT = 1.5  # times the running beat height; a taller peak counts as this tall
# The paper's limits on an RR interval, as multiples of the average regular one
_RR_LOW_LIMIT = 0.92
_RR_HIGH_LIMIT = 1.16
_RR_MISSED_LIMIT = 1.66
_RR_HISTORY = 8  # intervals in each average
_LEARNING_PEAKS = 24  # the first estimates come from this many peaks
_SEGMENT_PEAKS = 1024  # one thread decides on this many peaks
_WARM_UP_PEAKS = 512  # its estimates start this many peaks earlier
_LOOK_AHEAD_PEAKS = 32  # and it reads at most this many more, since search-back can change an earlier decision


class PanTompkinsRules(NamedTuple):
    """Hold one variant's parameters, as `PanTompkins` declares them, and its row in the table of relative heights."""

    threshold: float
    refractory: float
    t_wave: float
    height_row: float


class _PanTompkinsPeaks(NamedTuple):
    """Hold the candidates' columns of the same names.

    `height` is the square root of the integrated signal's peak. `filtered`, the band-passed signal's peak, and
    `steepness`, the largest unfiltered slope, are both divided by it. In the peaks that the device functions get,
    `height` is relative to the running beat height.
    """

    time: Float64Array
    height: Float32Array
    filtered: Float32Array
    steepness: Float32Array


class PanTompkinsOutput(NamedTuple):
    """Hold, for each variant and peak, whether it is a beat, and the threshold on the integrated signal there."""

    is_beat: BoolMatrix
    threshold: Float32Matrix


class _SegmentOutput(NamedTuple):
    """Hold one segment's part of `PanTompkinsOutput`, and its first peak's index among those that its thread reads."""

    is_beat: BoolArray
    threshold: Float32Array
    start: int


class _PanTompkinsState:
    """Hold the paper's running estimates of signal and noise peaks, and of the RR interval."""

    signal_integrated: float  # SPKI in the paper
    noise_integrated: float  # NPKI
    signal_filtered: float  # SPKF
    noise_filtered: float  # NPKF
    regular_rr: float  # the mean of the recent regular intervals, in seconds
    rr_count: float  # the intervals so far
    regular_count: float  # the regular intervals so far
    irregular_run: float  # the irregular intervals in a row


# Two ring buffers, end to end: the recent intervals, and the recent regular ones
_RrHistory = Annotated[np.ndarray, ArrayOf(np.float64, scratch=2 * _RR_HISTORY)]


@device_function
def _initialise_state(peaks: _PanTompkinsPeaks, state: _PanTompkinsState) -> None:
    """Start the estimates, taking the filtered signal's from the first peaks, weighted towards the tall ones."""
    total, weight = 0.0, 1e-30
    for i in range(min(peaks.time.size, _LEARNING_PEAKS)):
        total += min(peaks.height[i], 1.0) ** 4 * peaks.filtered[i]
        weight += min(peaks.height[i], 1.0) ** 4
    state.signal_integrated, state.signal_filtered = 1.0, total / weight
    state.noise_integrated = state.noise_filtered = 0.0
    state.rr_count = state.regular_count = state.irregular_run = 0.0
    state.regular_rr = math.inf


@device_function
def _record_interval(rr_s: float, state: _PanTompkinsState, history: Float64Array) -> bool:
    """Add an RR interval to the history, update the regular intervals' mean, and return whether it was irregular."""
    history[int(state.rr_count) % _RR_HISTORY] = rr_s
    state.rr_count += 1
    regular = history[_RR_HISTORY:]
    is_irregular = (
        state.regular_count > 0 and not _RR_LOW_LIMIT * state.regular_rr < rr_s < _RR_HIGH_LIMIT * state.regular_rr
    )
    state.irregular_run = state.irregular_run + 1 if is_irregular else 0.0
    if not is_irregular:
        regular[int(state.regular_count) % _RR_HISTORY] = rr_s
        state.regular_count += 1
    elif state.irregular_run >= _RR_HISTORY:  # the rhythm has changed, so the recent intervals become the regular ones
        for k in range(_RR_HISTORY):
            regular[k] = history[k]
        state.regular_count, state.irregular_run = _RR_HISTORY, 0.0
    count, total = min(int(state.regular_count), _RR_HISTORY), 0.0
    for k in range(count):
        total += regular[k]
    state.regular_rr = total / count
    return is_irregular


@device_function
def _slope(peaks: _PanTompkinsPeaks, i: int) -> np.float32:
    """Return the steepest unfiltered slope near peak i, relative to the running beat height."""
    return peaks.height[i] * peaks.steepness[i]


@device_function
def _flag_peak(out: _SegmentOutput, i: int, is_beat: bool) -> None:
    """Record whether peak i is a beat, unless it belongs to another segment."""
    if 0 <= i - out.start < out.is_beat.size:
        out.is_beat[i - out.start] = is_beat


@device_function
def _classify_peaks(
    peaks: _PanTompkinsPeaks,
    rules: PanTompkinsRules,
    state: _PanTompkinsState,
    history: Float64Array,
    out: _SegmentOutput,
) -> None:
    """Classify peaks in order as beats, T waves or noise, adapting the thresholds along the way.

    `out.is_beat` must start as false. The first beat after the segment settles every decision in it, and ends the pass.
    """
    time, height, stop = peaks.time, peaks.height, out.start + out.is_beat.size
    last_beat, searched_until, i, is_irregular = -1, 0, 0, False
    while i < time.size and last_beat < stop:
        factor = 0.5 if is_irregular else 1.0  # an irregular interval halves the thresholds
        integrated_threshold = state.noise_integrated + rules.threshold * (
            state.signal_integrated - state.noise_integrated
        )
        filtered_threshold = factor * (
            state.noise_filtered + rules.threshold * (state.signal_filtered - state.noise_filtered)
        )
        if out.start <= i < stop:
            out.threshold[i - out.start] = factor * integrated_threshold
        beat, update_rate = -1, 0.125
        if last_beat >= 0 and time[i] - time[last_beat] > _RR_MISSED_LIMIT * state.regular_rr:
            # Search back at half the thresholds. If that finds a beat, peak i waits for the next turn.
            for k in range(max(last_beat + 1, searched_until), i):
                passes = (
                    height[k] ** 2 > integrated_threshold / 2 and height[k] * peaks.filtered[k] > filtered_threshold / 2
                )
                is_late_enough = time[k] - time[last_beat] > max(T_WAVE_WINDOW_S, state.regular_rr / 2)
                is_clear = is_late_enough and time[i] - time[k] > rules.refractory
                if passes and is_clear and (beat < 0 or height[k] > height[beat]):
                    beat, update_rate = k, 0.25
            searched_until = i if beat < 0 else searched_until
        if beat < 0:
            gap, capped = time[i] - time[last_beat] if last_beat >= 0 else math.inf, min(height[i], _MAX_HEIGHT)
            # Counted as noise, a T wave taller than R would lift the thresholds above the beats.
            is_t_wave = gap < T_WAVE_WINDOW_S and _slope(peaks, i) < rules.t_wave * _slope(peaks, last_beat)
            if gap <= rules.refractory:
                if height[i] * _slope(peaks, i) > height[last_beat] * _slope(peaks, last_beat):
                    _flag_peak(out, last_beat, False)
                    _flag_peak(out, i, True)
                    last_beat = i
            elif (
                not is_t_wave
                and capped**2 > factor * integrated_threshold
                and capped * peaks.filtered[i] > filtered_threshold
            ):
                beat = i
            elif not is_t_wave:
                capped = min(capped, 0.5)
                state.noise_integrated += 0.125 * (capped**2 - state.noise_integrated)
                state.noise_filtered += 0.125 * (capped * peaks.filtered[i] - state.noise_filtered)
            i += 1
        if beat >= 0:
            capped = min(height[beat], _MAX_HEIGHT)
            state.signal_integrated += update_rate * (capped**2 - state.signal_integrated)
            state.signal_filtered += update_rate * (capped * peaks.filtered[beat] - state.signal_filtered)
            if last_beat >= 0:
                is_irregular = _record_interval(min(time[beat] - time[last_beat], 3.0), state, history)
            _flag_peak(out, beat, True)
            last_beat = beat


@kernel
def _apply_thresholds(
    thread: int,
    timeline: Timeline,
    all_peaks: _PanTompkinsPeaks,
    relative: Float32Matrix,
    variants: Sequence[PanTompkinsRules],
    states: Sequence[_PanTompkinsState],
    out: PanTompkinsOutput,
    history: _RrHistory = SCRATCH,
) -> None:
    """Flag one segment's beats under one variant's rules, with a thread for each variant and segment."""
    variant, segment = thread % len(variants), segment_at(timeline.offsets, thread // len(variants), _SEGMENT_PEAKS)
    if segment.start == segment.stop:
        return
    rules = variants[variant]
    first = max(segment.start - _WARM_UP_PEAKS, segment.list_start)
    stop = min(segment.stop + _LOOK_AHEAD_PEAKS, segment.list_stop)
    height = relative[int(rules.height_row)][first:stop]
    peaks = _PanTompkinsPeaks(
        all_peaks.time[first:stop], height, all_peaks.filtered[first:stop], all_peaks.steepness[first:stop]
    )
    _initialise_state(peaks, states[thread])
    is_beat, threshold = out.is_beat[variant], out.threshold[variant]
    segment_out = _SegmentOutput(
        is_beat[segment.start : segment.stop], threshold[segment.start : segment.stop], segment.start - first
    )
    _classify_peaks(peaks, rules, states[thread], history, segment_out)


def run_thresholds(candidates: Candidates, relative: Array, rules: Sequence[PanTompkinsRules]) -> PanTompkinsOutput:
    """Return the decisions under each variant's `rules`, given the table of the candidates' `relative` heights."""
    backend = candidates.backend
    threads = len(rules) * segment_count(candidates.count, candidates.signal_count, _SEGMENT_PEAKS)
    peaks = _PanTompkinsPeaks(*(candidates.columns[name] for name in _PanTompkinsPeaks._fields))
    states = backend.empty((threads, width_of(_PanTompkinsState)), np.float64)
    shape = (len(rules), candidates.count)
    out = PanTompkinsOutput(backend.zeros(shape, np.bool_), backend.empty(shape, np.float32))
    _apply_thresholds.on(backend, threads)(
        candidates.timeline, peaks, relative, put_structs(backend, rules), states, out
    )
    return out
