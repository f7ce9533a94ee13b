"""Provide the signal-processing stages that detectors share, in seconds and hertz, on either backend."""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpuqrs._util import clock
from gpuqrs.backends.base import LANES, Array, Backend, PeakRule, Points, Resampler, StoredRows
from gpuqrs.engine import lobes
from gpuqrs.filters import fir
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.kernels import Float32, Float32Array, device_function, kernel

FLATLINE_S = 0.3  # a signal that does not change for this long is not being recorded
WORKING_RATE_HZ = 120.0  # most detectors resample to this rate before they filter
ENVELOPE_RATE_HZ = 30.0  # the lowest rate to which a smoothed envelope is decimated
_SIDE_LAG_S = 0.14  # from the middle of a QRS complex to the quiet on either side
_MASKED_PEAK_GAP_S = 0.14  # the `gap` of a `PeakRule`
_MASKED_PEAK_SHARE = 0.25  # the `share` of a `PeakRule`
_VELTKAMP_FACTOR = 2.0**42  # drops 42 of a float64's 53 significant bits


class _CachedSlope(NamedTuple):
    """Hold a batch's first differences at one rate, and the time that computing them took."""

    data: Array
    elapsed_s: float


@dataclass
class RowBatch:
    """Hold one uploaded batch of rows, from which a detector's scan starts.

    `cut` has the rows' stored samples, and `widths` their padded lengths. For an animal, `fs` is `speed_factor` times
    lower than the true rate. Detectors that scan the same batch share `slope_cache`, whose keys are (rate, denoiser).
    If `shown_stages` is a dictionary, `Trace.show` adds to it.

    So that each scan is timed as if it ran alone, `reused_time_s` adds up what other detectors spent on the slopes
    that this one took from the cache. `charged_rates` are the rates whose slopes it has already been charged for.
    """

    backend: Backend
    cut: StoredRows
    widths: np.ndarray
    fs: float
    denoiser: Denoiser | None = None
    slope_cache: dict[tuple[float, Denoiser | None], _CachedSlope] = field(default_factory=dict)
    speed_factor: float = 1.0
    shown_stages: dict[str, "Trace"] | None = None
    reused_time_s: float = 0.0
    charged_rates: set[float] = field(default_factory=set)

    def slope(self, rate: float = 0) -> "Trace":
        """Return the denoised signal's first differences at `rate` hertz, or at the signal's own rate for 0.

        Every filter that follows has no gain at 0 Hz, so nothing is lost. Offsets vanish exactly, short gaps
        are bridged, and long ones and flat stretches become silence with no step at their ends.
        """
        rate = rate or self.fs
        if (rate, self.denoiser) not in self.slope_cache:
            start = clock.work_seconds() + self.reused_time_s
            resampler = fir.slope_resampler(self.fs, rate) if rate != self.fs else None
            if resampler and self.denoiser:
                data = self.backend.resample(self.slope().data, resampler)
            else:
                data = self._denoise(self.backend.slope(self.cut, self.widths, round(FLATLINE_S * self.fs), resampler))
            self.slope_cache[rate, self.denoiser] = _CachedSlope(
                data, clock.work_seconds() + self.reused_time_s - start
            )
        elif rate not in self.charged_rates:
            self.reused_time_s += self.slope_cache[rate, self.denoiser].elapsed_s
        self.charged_rates.add(rate)
        return Trace(self, self.slope_cache[rate, self.denoiser].data, rate)

    def samples(self) -> "Trace":
        """Return the denoised signal itself at its own rate, less its offset and with missing samples as zero."""
        return Trace(self, self._denoise(self.backend.level(self.cut, self.widths)), self.fs)

    def _denoise(self, data: Array) -> Array:
        """Apply the denoiser, if there is one, to rows at the signal's own rate."""
        if not self.denoiser:
            return data
        return self.backend.convolve(data, _denoiser_taps(self.denoiser, self.fs * self.speed_factor))


@dataclass(frozen=True)
class LocalScale:
    """Hold one magnitude for every `block_samples` samples of a trace, to normalise the trace by."""

    data: Array
    block_samples: int


@dataclass(frozen=True)
class Trace:
    """Hold the output of one processing stage for every row of a batch, sampled at `rate` hertz."""

    rows: RowBatch
    data: Array
    rate: float

    @property
    def backend(self) -> Backend:
        """Return the backend that holds the samples."""
        return self.rows.backend

    def with_data(self, data: Array) -> "Trace":
        """Return a trace of the same batch and rate that holds other samples."""
        return Trace(self.rows, data, self.rate)

    def to_samples(self, seconds: float) -> int:
        """Convert a duration to the nearest whole number of samples at this trace's rate."""
        return round(seconds * self.rate)

    def show(self, name: str) -> "Trace":
        """Register this trace as a named stage for `gpuqrs plot`, and return it."""
        if self.rows.shown_stages is not None:
            self.rows.shown_stages[name] = self
        return self

    def filter(self, taps: np.ndarray) -> "Trace":
        """Convolve every row with a centred FIR filter."""
        return self.with_data(self.backend.convolve(self.data, taps))

    def decimate(self, resampler: Resampler, square: bool = False) -> "Trace":
        """Filter and downsample every row, squaring it first if `square` is set."""
        data = self.backend.resample(self.data, resampler, square)
        return Trace(self.rows, data, self.rate / resampler.step)

    def local_scale(self, block_s: float, reach_s: float) -> LocalScale:
        """Return the largest magnitude within `reach_s` of each block of about `block_s` seconds."""
        block_samples = max(round(block_s * self.rate / LANES), 1) * LANES
        magnitudes = self.backend.block_peak(self.data, block_samples, round(reach_s * self.rate / block_samples))
        return LocalScale(magnitudes, block_samples)

    def peaks(self, spacing_s: float, floor: float, reach_s: float = 1.0, include_masked: bool = False) -> Points:
        """Find the maxima of the magnitude over ±`spacing_s` that exceed `floor` times the largest within `reach_s`.

        A chain of ever taller maxima leaves only its last. With `include_masked`, the tall ones that such a chain
        would leave with no peak near them are found too.
        """
        scale, radius = self.local_scale(0.25, reach_s), max(self.to_samples(spacing_s), 1)
        rule = PeakRule(
            radius, float(floor), int(_MASKED_PEAK_GAP_S * self.rate), _MASKED_PEAK_SHARE if include_masked else 1.0
        )
        return self.backend.peaks(self.data, self.rate, rule, scale.data, scale.block_samples)

    def crossings(self) -> Points:
        """Find the zero crossings from negative to non-negative."""
        return self.backend.crossings(self.data, self.rate)

    def extremum(self, points: Points, radius_s: float) -> Points:
        """Find the largest magnitude within `radius_s` of each point."""
        radius = self.to_samples(radius_s)
        return self.backend.extremum(self.data, self.rate, points, -radius, radius, False)

    def opposite_extremum(self, points: Points, start_s: float, stop_s: float) -> Points:
        """Find the largest deflection against each point's polarity, from `start_s` to `stop_s` after the point."""
        return self.backend.extremum(
            self.data, self.rate, points, self.to_samples(start_s), self.to_samples(stop_s), True
        )

    def second_lobe(self, r_peaks: Points) -> Points:
        """Find the largest other peak of the magnitude in each R peak's QRS complex; its value is 0 if none exists."""
        return self.backend.second_lobe(self.data, self.rate, r_peaks, self.to_samples(lobes.MAX_LOBE_DISTANCE_S))

    def lobe_column(self, r_peaks: Points) -> dict[str, Array]:
        """Return the column `lobes`, with which beats that were placed on this trace are kept on a consistent lobe."""
        second, rows = self.second_lobe(r_peaks), self.rows
        table = lobes.measure_lobes(self.backend, rows.cut, r_peaks, second, rows.fs, round(FLATLINE_S * rows.fs))
        return {"lobes": table}

    def values_at(self, points: Points, lag_s: float = 0) -> Array:
        """Return the trace's value `lag_s` after each point."""
        return self.backend.gather(self.data, self.rate, points, self.to_samples(lag_s))

    def measure_peaks(self, peaks: Points) -> dict[str, Array]:
        """Return the columns `height` and `sides` for peaks of this trace, which must be an energy envelope.

        `height` is an amplitude: the square root of the peak's energy. `sides` is the sum of the energies 140 ms
        before and after the peak, divided by the peak's. It is low for a QRS complex and high for noise.
        """
        height, sides = (self.backend.empty(peaks.row.size, np.float32) for _ in range(2))
        _measure_peaks.on(self.backend, height.size)(
            peaks.value, self.values_at(peaks, -_SIDE_LAG_S), self.values_at(peaks, _SIDE_LAG_S), height, sides
        )
        return {"height": height, "sides": sides}


@device_function
def _rounded_ratio(numerator: Float32, denominator: Float32) -> Float32:
    """Return the ratio of two magnitudes, capped at 60,000 and rounded to 11 significant bits.

    The rounding, by Veltkamp's splitting, means that a device's own rounding errors seldom tip a decision.
    """
    ratio = float(min(abs(numerator) / max(abs(denominator), np.float32(1e-30)), np.float32(6e4)))
    shifted = ratio * _VELTKAMP_FACTOR + ratio
    return shifted - (shifted - ratio)


@kernel
def _measure_peaks(
    i: int, energy: Float32Array, before: Float32Array, after: Float32Array, height: Float32Array, sides: Float32Array
) -> None:
    """Compute peak i's `height` and `sides` from the envelope's energy at, before and after it."""
    height[i] = math.sqrt(abs(energy[i]))
    sides[i] = _rounded_ratio(before[i] + after[i], energy[i])


@kernel
def _divide_magnitudes(i: int, numerators: Float32Array, denominators: Float32Array, out: Float32Array) -> None:
    """Write the rounded ratio of the magnitudes at index i."""
    out[i] = _rounded_ratio(numerators[i], denominators[i])


def magnitude_ratio(backend: Backend, numerators: Array, denominators: Array) -> Array:
    """Divide two arrays' magnitudes element by element, for a measure that does not depend on the signal's units."""
    out = backend.empty(numerators.size, np.float32)
    _divide_magnitudes.on(backend, out.size)(numerators, denominators, out)
    return out


def envelope_step(rate: float) -> int:
    """Return the factor by which a smoothed envelope at `rate` hertz can be decimated."""
    return max(int(rate / ENVELOPE_RATE_HZ), 1)


@functools.lru_cache(maxsize=64)
def _denoiser_taps(denoiser: Denoiser, fs: float) -> np.ndarray:
    """Return a denoiser's taps at one rate, designing them only once for all batches."""
    return denoiser.taps(fs)


@functools.lru_cache(maxsize=64)
def r_peak_filter(rate: float) -> np.ndarray:
    """Return the taps that turn first differences into the ECG on which R peaks are placed.

    That ECG has neither baseline wander nor mains hum.
    """
    baseline = np.hanning(fir.odd_length(0.2 * rate) + 2)[1:-1]
    lowpass = fir.butterworth(rate, 2, high_hz=24, tolerance=1e-2)
    return fir.adapt_to_slope(fir.cascade(fir.complement(baseline / baseline.sum()), lowpass))
