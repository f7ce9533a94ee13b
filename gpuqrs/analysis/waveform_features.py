"""Measure the ECG's noise level, amplitude and width around given times, to explain a detector's errors.

All times are on a human's scale. For an animal, the caller scales the times and the sampling rate.
"""

import functools
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs._util.signals import Signal
from gpuqrs.analysis.beat_lists import split_runs

_SEGMENT_S = 300.0  # the signal is read, and a typical beat is defined, in segments of this length
_SEGMENT_MARGIN_S = 4.0  # read on either side of a segment
_NOISE_BLOCK_S = 2.0  # each block of this length has one noise level
_SLOPE_RATE_HZ = 120.0  # the signal is decimated to about this rate before its slope is taken
_SLOPE_HALF_WINDOW_S = 0.06  # half a QRS complex
_AMPLITUDE_HALF_WINDOW_S = 0.1  # takes in a whole complex; beyond it, a sample lies between complexes
_TEMPLATE_S = 0.6  # recurring waves are subtracted for this long after a beat, and half as long before one
_SPIKE_HALF_WIDTH_S = 0.008
_SPIKE_SEARCH_S = 0.03  # a pacing spike is sought this far to either side of a time
_SPIKE_CONTEXT_S = 0.3  # and must stand out from the signal this far to either side
_MIN_TEMPLATE_BEATS = 5
_MAX_CACHED_SEGMENTS = 8


class WaveformFeatures(NamedTuple):
    """Hold the ECG's features at some times, with one value in each array for each time.

    `noise_level` is the RMS slope between complexes over a typical complex's steepest slope. The two ratios are to
    the typical beat of the same five minutes. `is_spike` marks pacing spikes, and `is_lost` missing or flat signal.
    """

    noise_level: np.ndarray
    amplitude_ratio: np.ndarray
    width_ratio: np.ndarray
    is_spike: np.ndarray
    is_lost: np.ndarray

    @classmethod
    def unknown(cls, count: int) -> "WaveformFeatures":
        """Return features for `count` times in which every number is NaN and every flag is false."""
        return cls(*np.full((3, count), np.nan), *np.zeros((2, count), bool))


def _windows_around(values: np.ndarray, fs: float, times_s: np.ndarray, half_window_s: float) -> np.ndarray:
    """Return one row of values centred on each time, repeating the edge values beyond the array's ends."""
    half_window = max(round(half_window_s * fs), 1)
    indices = np.rint(times_s * fs).astype(int)[:, None] + np.arange(-half_window, half_window + 1)
    return values.take(indices, mode="clip")


def _subtract_template(slope: np.ndarray, lag: np.ndarray, is_in_template: np.ndarray) -> np.ndarray:
    """Subtract the mean slope at each distance from a beat, which removes what recurs there, such as the T wave.

    `lag` is each sample's distance from its beat in samples. Only the samples in `is_in_template` change, and only at
    lags that have at least `_MIN_TEMPLATE_BEATS` of them.
    """
    lag = lag * is_in_template
    counts = np.bincount(lag)
    template = np.bincount(lag, slope) / np.maximum(counts, 1) * (counts >= _MIN_TEMPLATE_BEATS)
    return slope - template[lag] * is_in_template


def _nonzero_median(values: np.ndarray) -> float:
    """Return the median for use as a divisor: NaN if it is zero or there are no values."""
    return (statistics.median(values.tolist()) or np.nan) if values.size else np.nan


def _decimate(samples: np.ndarray, factor: int) -> np.ndarray:
    """Return the mean of the `factor` samples around every `factor`-th, repeating the edge values beyond the ends."""
    lead_in = factor // 2
    padded = np.empty((samples.size // factor + 2) * factor)
    padded[:lead_in], padded[lead_in + samples.size :] = samples[0], samples[-1]
    padded[lead_in : lead_in + samples.size] = samples
    return functools.reduce(np.add, padded.reshape(-1, factor).T) / factor


def _gradient(values: np.ndarray) -> np.ndarray:
    """Return the central differences, as `np.gradient` does, whose overhead outweighs the work on a short record."""
    return np.concatenate([[values[1] - values[0]], (values[2:] - values[:-2]) / 2, [values[-1] - values[-2]]])


class _Segment:
    """Measure five minutes of a signal and their margins, with times counted from the first sample."""

    def __init__(self, samples: np.ndarray, fs: float, beats_s: np.ndarray) -> None:
        self.is_missing, decimation = ~np.isfinite(samples), max(round(fs / _SLOPE_RATE_HZ), 1)
        if self.is_missing.any():
            present = np.flatnonzero(~self.is_missing)
            samples = (
                np.interp(np.arange(samples.size), present, samples[present]) if present.size else 0 * self.is_missing
            )
        self.samples, self.fs, self.beats_s, self.decimated_fs = samples, fs, beats_s, fs / decimation
        self.decimated = _decimate(samples, decimation)
        self.slope = _gradient(self.decimated)
        self.typical_slope = _nonzero_median(self._steepest_slopes(beats_s))

    def _amplitudes(self, times_s: np.ndarray) -> np.ndarray:
        """Return the peak-to-peak amplitude of the complex at each time."""
        return np.ptp(_windows_around(self.decimated, self.decimated_fs, times_s, _AMPLITUDE_HALF_WINDOW_S), axis=1)

    def _steepest_slopes(self, times_s: np.ndarray) -> np.ndarray:
        """Return the steepest slope of the complex at each time."""
        return np.abs(_windows_around(self.slope, self.decimated_fs, times_s, _SLOPE_HALF_WINDOW_S)).max(axis=1)

    @functools.cached_property
    def typical_amplitude(self) -> float:
        """Return the median amplitude of the true beats."""
        return _nonzero_median(self._amplitudes(self.beats_s))

    @functools.cached_property
    def block_noise_levels(self) -> np.ndarray:
        """Return the noise level of each two-second block.

        That is the RMS slope between QRS complexes, less what recurs with every beat, over the steepest slope of a
        typical complex.
        """
        index, sentinel = np.arange(self.slope.size), 1 << 40
        beats = np.concatenate([[-sentinel], np.rint(self.beats_s * self.decimated_fs).astype(int), [sentinel]])
        edges = np.minimum(np.maximum(beats, 0), index.size)
        lengths = edges[1:] - edges[:-1]  # of the stretches from one beat to the next
        since_beat, until_beat = index - beats[:-1].repeat(lengths), beats[1:].repeat(lengths) - index
        is_between = np.minimum(since_beat, until_beat) > _AMPLITUDE_HALF_WINDOW_S * self.decimated_fs
        residual = _subtract_template(self.slope, since_beat, since_beat < _TEMPLATE_S * self.decimated_fs)
        residual = _subtract_template(residual, until_beat, until_beat < _TEMPLATE_S / 2 * self.decimated_fs)
        block = (index / (_NOISE_BLOCK_S * self.decimated_fs)).astype(int)
        power = np.bincount(block, residual**2 * is_between) / np.maximum(np.bincount(block, is_between), 1)
        return np.sqrt(power) / self.typical_slope

    def noise_level_at(self, times_s: np.ndarray) -> np.ndarray:
        """Return the noise level of the block that holds each time."""
        levels = self.block_noise_levels
        return levels[np.minimum((times_s / _NOISE_BLOCK_S).astype(int), levels.size - 1)]

    def _is_spike(self, times_s: np.ndarray) -> np.ndarray:
        """Return whether there is a pacing spike at each time.

        A spike is a deflection that is mostly over within 16 ms, is not tiny, and stands out from what is around it.
        """
        lag = max(round(_SPIKE_HALF_WIDTH_S * self.fs), 1)
        context = _windows_around(self.samples, self.fs, times_s, _SPIKE_CONTEXT_S)
        sharpness = np.abs(context[:, lag:-lag] - (context[:, : -2 * lag] + context[:, 2 * lag :]) / 2)
        middle, search_samples = sharpness.shape[1] // 2, max(round(_SPIKE_SEARCH_S * self.fs), 1)
        height = sharpness[:, middle - search_samples : middle + search_samples + 1].max(axis=1)
        deflection = np.ptp(_windows_around(self.samples, self.fs, times_s, _SPIKE_SEARCH_S), axis=1)
        is_spike = (height > 0.7 * deflection) & (height > 0.2 * self.typical_amplitude)
        if is_spike.any():  # which is rare, and the quantile is slow
            is_spike &= height > 4 * np.quantile(sharpness, 0.8, axis=1)
        return is_spike

    def measure(self, times_s: np.ndarray) -> WaveformFeatures:
        """Return all the features at some times. A complex's width is taken as its amplitude over its slope."""
        amplitudes, slopes = self._amplitudes(times_s), self._steepest_slopes(times_s)
        has_gap = _windows_around(self.is_missing, self.fs, times_s, _SLOPE_HALF_WINDOW_S).any(axis=1)
        width_ratio = amplitudes / np.where(slopes > 0, slopes, np.nan) / (self.typical_amplitude / self.typical_slope)
        return WaveformFeatures(
            noise_level=self.noise_level_at(times_s),
            amplitude_ratio=amplitudes / self.typical_amplitude,
            width_ratio=width_ratio,
            is_spike=self._is_spike(times_s),
            is_lost=has_gap | (amplitudes == 0),
        )


class WaveformAnalyser:
    """Measure one signal at given times, reading only the segments that hold them.

    `beats_s` are the sorted times of the signal's true beats.
    """

    def __init__(self, signal: Signal, fs: float, beats_s: np.ndarray) -> None:
        self.signal, self.fs, self.beats_s = signal, fs, beats_s
        self._segments: dict[int, tuple[float, _Segment]] = {}

    def _cached_segment(self, number: int) -> tuple[float, _Segment]:
        """Return a segment's start time and the segment, keeping the last few for the next detector's errors."""
        if number not in self._segments:
            if len(self._segments) == _MAX_CACHED_SEGMENTS:
                del self._segments[next(iter(self._segments))]
            self._segments[number] = self._read_segment(number)
        return self._segments[number]

    def _read_segment(self, number: int) -> tuple[float, _Segment]:
        """Read a segment with its margins, and return the time of its first sample and the segment."""
        bounds_s = number * _SEGMENT_S - _SEGMENT_MARGIN_S, (number + 1) * _SEGMENT_S + _SEGMENT_MARGIN_S
        first, stop = (round(max(time_s, 0) * self.fs) for time_s in bounds_s)
        origin_s, samples = first / self.fs, self.signal[first:stop]
        first_beat, stop_beat = self.beats_s.searchsorted([origin_s, origin_s + samples.size / self.fs])
        return origin_s, _Segment(samples, self.fs, self.beats_s[first_beat:stop_beat] - origin_s)

    def measure(self, times_s: np.ndarray, features: Sequence[np.ndarray], noise_only: bool = False) -> None:
        """Fill the arrays of a `WaveformFeatures` for some times, in any order; with `noise_only`, just the first."""
        times_s = np.minimum(np.maximum(times_s, 0), (len(self.signal) - 1) / self.fs)
        segment_numbers = (times_s // _SEGMENT_S).astype(int)
        order = segment_numbers.argsort(kind="stable")
        for start, stop in split_runs(segment_numbers[order]):
            rows = order[start:stop]
            origin_s, segment = self._cached_segment(int(segment_numbers[rows[0]]))
            local_times_s = times_s[rows] - origin_s
            measured = [segment.noise_level_at(local_times_s)] if noise_only else segment.measure(local_times_s)
            for column, values in zip(features, measured, strict=False):
                column[rows] = values
