"""Measure the ECG's noise level, amplitude and width around given times, to explain a detector's errors.

All times are on a human's scale. For an animal, the caller scales the times and the sampling rate.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs._util.signals import Signal
from gpuqrs.analysis.beat_lists import list_time_keys, split_runs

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
_GROUP_SAMPLES = 100_000  # short segments are measured together, about this many samples at a time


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


class AnnotatedSignal(NamedTuple):
    """Hold a signal's samples, its sampling rate, and the sorted times of its true beats."""

    samples: Signal
    fs: float
    beats_s: np.ndarray


class _Times(NamedTuple):
    """Hold some times, each counted from the first sample of the segment whose index stands beside it."""

    segment: np.ndarray
    seconds: np.ndarray


class _Layout:
    """Describe where each of some segments lies in an array that holds them end to end at the rate `fs`."""

    def __init__(self, sizes: np.ndarray, fs: float) -> None:
        self.sizes, self.fs, self.stops = sizes, fs, np.cumsum(sizes)
        self.starts = self.stops - sizes

    def windows(self, values: np.ndarray, times: _Times, half_window_s: float) -> np.ndarray:
        """Return one row of values centred on each time, repeating the edge values beyond its segment's ends."""
        half_window = max(round(half_window_s * self.fs), 1)
        first, last = self.starts[times.segment, None], self.stops[times.segment, None] - 1
        centres = first + np.rint(times.seconds * self.fs).astype(int)[:, None]
        return values[np.clip(centres + np.arange(-half_window, half_window + 1), first, last)]


def _fill_gaps(samples: np.ndarray) -> np.ndarray:
    """Return the samples with straight lines across the missing ones, or zeros if all are missing."""
    present = np.flatnonzero(np.isfinite(samples))
    return np.interp(np.arange(samples.size), present, samples[present]) if present.size else np.zeros(samples.size)


def _decimate(segments: Sequence[np.ndarray], decimated: _Layout, factor: int) -> np.ndarray:
    """Return the mean of the `factor` samples around every `factor`-th, repeating each segment's edge values."""
    padded = np.empty(decimated.stops[-1] * factor)
    for samples, start, stop in zip(segments, decimated.starts.tolist(), decimated.stops.tolist(), strict=True):
        first = start * factor + factor // 2
        padded[start * factor : first], padded[first + samples.size : stop * factor] = samples[0], samples[-1]
        padded[first : first + samples.size] = samples
    return functools.reduce(np.add, padded.reshape(-1, factor).T) / factor


class _Segments:
    """Measure segments of up to five minutes and their margins, which have one sampling rate, all at once."""

    def __init__(self, segments: Sequence[np.ndarray], fs: float, beats_s: Sequence[np.ndarray]) -> None:
        self.raw, factor = (
            _Layout(np.array([samples.size for samples in segments]), fs),
            max(round(fs / _SLOPE_RATE_HZ), 1),
        )
        self.samples = np.concatenate(segments)
        self.is_missing = ~np.isfinite(self.samples)
        if self.is_missing.any():
            segments = [samples if np.isfinite(samples).all() else _fill_gaps(samples) for samples in segments]
            self.samples = np.concatenate(segments)
        self.coarse = _Layout(self.raw.sizes // factor + 2, fs / factor)  # the layout after decimation
        self.decimated = _decimate(segments, self.coarse, factor)
        self.slope, first, last = np.gradient(self.decimated), self.coarse.starts, self.coarse.stops - 1
        self.slope[first] = self.decimated[first + 1] - self.decimated[first]
        self.slope[last] = self.decimated[last] - self.decimated[last - 1]
        self.beat_counts = np.array([times_s.size for times_s in beats_s])
        self.first_beats = np.cumsum(self.beat_counts) - self.beat_counts
        self.beats = _Times(np.arange(len(segments)).repeat(self.beat_counts), np.concatenate(beats_s))
        self.typical_slope = self._typical(self._steepest_slopes(self.beats))

    def _typical(self, values: np.ndarray) -> np.ndarray:
        """Return each segment's median of its beats' values, for use as a divisor: NaN if it is zero or has none."""
        ordered = np.append(np.sort(list_time_keys(self.beats.segment, values)).imag, np.nan)
        lower, upper = (ordered[self.first_beats + count // 2] for count in (self.beat_counts - 1, self.beat_counts))
        return np.where((self.beat_counts > 0) & (upper > 0), (lower + upper) / 2, np.nan)

    def _amplitudes(self, times: _Times) -> np.ndarray:
        """Return the peak-to-peak amplitude of the complex at each time."""
        return np.ptp(self.coarse.windows(self.decimated, times, _AMPLITUDE_HALF_WINDOW_S), axis=1)

    def _steepest_slopes(self, times: _Times) -> np.ndarray:
        """Return the steepest slope of the complex at each time."""
        return np.abs(self.coarse.windows(self.slope, times, _SLOPE_HALF_WINDOW_S)).max(axis=1)

    def _distances_to_beats(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each decimated sample's distance from the previous beat of its segment, and to the next one."""
        starts, index, far = self.coarse.starts, np.arange(self.slope.size), 1 << 40
        beats = starts[self.beats.segment] + np.rint(self.beats.seconds * self.coarse.fs).astype(int)
        lengths = np.diff(np.insert(beats, self.first_beats, starts), append=index.size)  # between beats and ends
        previous = np.insert(beats, self.first_beats, -far)
        following = np.insert(beats, self.first_beats + self.beat_counts, far)
        return index - previous.repeat(lengths), following.repeat(lengths) - index

    def _subtract_template(self, slope: np.ndarray, lag: np.ndarray, template_s: float) -> np.ndarray:
        """Subtract a segment's mean slope at each distance from a beat, which removes what recurs, such as T waves.

        `lag` is each sample's distance from its beat in samples. Only the samples within `template_s` change, and only
        at lags that have at least `_MIN_TEMPLATE_BEATS` of them.
        """
        length = math.ceil(template_s * self.coarse.fs)
        is_in_template = lag < length
        cell = lag * is_in_template + (length * np.arange(self.coarse.sizes.size)).repeat(self.coarse.sizes)
        counts = np.bincount(cell)
        template = np.bincount(cell, slope) / np.maximum(counts, 1) * (counts >= _MIN_TEMPLATE_BEATS)
        return slope - template[cell] * is_in_template

    def noise_level_at(self, times: _Times) -> np.ndarray:
        """Return the noise level of the two-second block that holds each time.

        That is the RMS slope between QRS complexes, less what recurs with every beat, over the steepest slope of a
        typical complex.
        """
        coarse, (since_beat, until_beat) = self.coarse, self._distances_to_beats()
        is_between = np.minimum(since_beat, until_beat) > math.floor(_AMPLITUDE_HALF_WINDOW_S * coarse.fs)
        residual = self._subtract_template(self.slope, since_beat, _TEMPLATE_S)
        residual = self._subtract_template(residual, until_beat, _TEMPLATE_S / 2)
        block_in_segment = (np.arange(coarse.sizes.max()) / (_NOISE_BLOCK_S * coarse.fs)).astype(int)
        blocks = _Layout(block_in_segment[coarse.sizes - 1] + 1, 1 / _NOISE_BLOCK_S)
        block = np.concatenate([block_in_segment[:size] for size in coarse.sizes]) + blocks.starts.repeat(coarse.sizes)
        power = np.bincount(block, residual**2 * is_between) / np.maximum(np.bincount(block, is_between), 1)
        wanted = np.minimum((times.seconds / _NOISE_BLOCK_S).astype(int), blocks.sizes[times.segment] - 1)
        return np.sqrt(power[blocks.starts[times.segment] + wanted]) / self.typical_slope[times.segment]

    def _is_spike(self, times: _Times, typical_amplitude: np.ndarray) -> np.ndarray:
        """Return whether there is a pacing spike at each time.

        A spike is a deflection that is mostly over within 16 ms, is not tiny, and stands out from what is around it.
        """
        lag = max(round(_SPIKE_HALF_WIDTH_S * self.raw.fs), 1)
        context = self.raw.windows(self.samples, times, _SPIKE_CONTEXT_S)
        sharpness = np.abs(context[:, lag:-lag] - (context[:, : -2 * lag] + context[:, 2 * lag :]) / 2)
        middle, search_samples = sharpness.shape[1] // 2, max(round(_SPIKE_SEARCH_S * self.raw.fs), 1)
        height = sharpness[:, middle - search_samples : middle + search_samples + 1].max(axis=1)
        deflection = np.ptp(self.raw.windows(self.samples, times, _SPIKE_SEARCH_S), axis=1)
        stands_out = height > 4 * np.quantile(sharpness, 0.8, axis=1)
        return stands_out & (height > 0.7 * deflection) & (height > 0.2 * typical_amplitude)

    def measure(self, times: _Times) -> WaveformFeatures:
        """Return all the features at some times. A complex's width is taken as its amplitude over its slope."""
        amplitudes, slopes = self._amplitudes(times), self._steepest_slopes(times)
        typical_amplitude = self._typical(self._amplitudes(self.beats))[times.segment]
        typical_width = typical_amplitude / self.typical_slope[times.segment]
        has_gap = self.raw.windows(self.is_missing, times, _SLOPE_HALF_WINDOW_S).any(axis=1)
        return WaveformFeatures(
            noise_level=self.noise_level_at(times),
            amplitude_ratio=amplitudes / typical_amplitude,
            width_ratio=amplitudes / np.where(slopes > 0, slopes, np.nan) / typical_width,
            is_spike=self._is_spike(times, typical_amplitude),
            is_lost=has_gap | (amplitudes == 0),
        )


def _read_segment(signal: AnnotatedSignal, number: int) -> tuple[float, np.ndarray, np.ndarray]:
    """Read a segment with its margins; return its first sample's time, its samples, and its beats' times from then."""
    first = round(max(number * _SEGMENT_S - _SEGMENT_MARGIN_S, 0) * signal.fs)
    samples = signal.samples[first : round(((number + 1) * _SEGMENT_S + _SEGMENT_MARGIN_S) * signal.fs)]
    origin_s = first / signal.fs
    first_beat, stop_beat = signal.beats_s.searchsorted([origin_s, origin_s + samples.size / signal.fs]).tolist()
    return origin_s, samples, signal.beats_s[first_beat:stop_beat] - origin_s


def measure_waveforms(
    signals: Sequence[AnnotatedSignal], signal_index: np.ndarray, times_s: np.ndarray, noise_only: bool = False
) -> WaveformFeatures:
    """Return the features at some times of some signals, reading only the segments that hold them.

    `signal_index` says which signal each time is in. Where it is -1 the features stay unknown, and with `noise_only`
    all but the noise level do.
    """
    features, rows = WaveformFeatures.unknown(times_s.size), np.flatnonzero(signal_index >= 0)
    fs, lengths = np.array([signal.fs for signal in signals]), np.array([len(signal.samples) for signal in signals])
    times_s = np.clip(times_s, 0, np.append((lengths - 1) / fs, 0)[signal_index])
    numbers = (times_s // _SEGMENT_S).astype(int)
    rows = rows[np.lexsort((numbers[rows], signal_index[rows], fs[signal_index[rows]]))]
    # The rows are grouped by rate and by segment. The segments are numbered in that order.
    is_first = (np.diff(signal_index[rows], prepend=-1) != 0) | (np.diff(numbers[rows], prepend=-1) != 0)
    segment_of_row, bounds = np.cumsum(is_first) - 1, np.append(np.flatnonzero(is_first), rows.size)
    owners, numbers = signal_index[rows[is_first]], numbers[rows[is_first]]
    groups = np.cumsum(np.minimum(lengths, _SEGMENT_S * fs)[owners]) // _GROUP_SAMPLES
    for first, stop in split_runs(groups + np.cumsum(np.diff(fs[owners], prepend=0) != 0)):
        wanted = zip(owners[first:stop].tolist(), numbers[first:stop].tolist(), strict=True)
        origins_s, samples, beats_s = zip(*(_read_segment(signals[k], number) for k, number in wanted), strict=True)
        segments, span = _Segments(samples, signals[owners[first]].fs, beats_s), slice(bounds[first], bounds[stop])
        segment = segment_of_row[span] - first
        times = _Times(segment, times_s[rows[span]] - np.array(origins_s)[segment])
        measured = [segments.noise_level_at(times)] if noise_only else segments.measure(times)
        for column, values in zip(features, measured, strict=False):
            column[rows[span]] = values
    return features
