"""The stages that detectors share, in seconds and hertz, on whichever backend holds the batch."""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpuqrs._util import clock
from gpuqrs.backends.base import LANES, Array, Backend, Cut, PeakRule, Points, Resampler
from gpuqrs.engine import lobes
from gpuqrs.filters import fir
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.kernels import Float32, Float32Array, device_function, kernel

FLAT = 0.3  # a signal that does not change for this many seconds is not being recorded
WORKING_RATE = 120.0
ENVELOPE_RATE = 30.0
_VALLEY = 0.14  # from the middle of a QRS complex to the quiet on either side
_HIDDEN_GAP, _HIDDEN_SHARE = 0.14, 0.25  # see `PeakRule`
_SPLITTER = 2.0**42


class _Shared(NamedTuple):
    data: Array
    seconds: float


@dataclass
class Rows:
    """One uploaded batch. Detectors that start alike share their first stages through `shared`.

    For an animal, `fs` is `pace` times lower than the true rate.
    """

    backend: Backend
    cut: Cut
    widths: np.ndarray
    fs: float
    denoiser: Denoiser | None = None
    shared: dict[tuple[float, Denoiser | None], _Shared] = field(default_factory=dict)
    pace: float = 1.0
    shown: dict[str, "Trace"] | None = None
    borrowed: float = 0.0  # the seconds that others spent on the stages that it took from `shared`
    used: set[float] = field(default_factory=set)

    def slope(self, rate: float = 0) -> "Trace":
        """First differences at `rate`, or at the signal's own rate for 0.

        Every filter that follows has no gain at 0 Hz, so nothing is lost. Offsets vanish exactly, short gaps
        are bridged, and long ones and flat stretches become silence with no step at their ends.
        """
        rate = rate or self.fs
        if (rate, self.denoiser) not in self.shared:
            start = clock.now() + self.borrowed
            resampler = fir.slope_resampler(self.fs, rate) if rate != self.fs else None
            if resampler and self.denoiser:
                data = self.backend.resample(self.slope().data, resampler)
            else:
                data = self._denoised(self.backend.slope(self.cut, self.widths, round(FLAT * self.fs), resampler))
            self.shared[rate, self.denoiser] = _Shared(data, clock.now() + self.borrowed - start)
        elif rate not in self.used:
            self.borrowed += self.shared[rate, self.denoiser].seconds
        self.used.add(rate)
        return Trace(self, self.shared[rate, self.denoiser].data, rate)

    def samples(self) -> "Trace":
        """The signal itself, in which missing samples are zero."""
        return Trace(self, self._denoised(self.backend.level(self.cut, self.widths)), self.fs)

    def _denoised(self, data: Array) -> Array:
        if not self.denoiser:
            return data
        return self.backend.convolve(data, _denoiser_taps(self.denoiser, self.fs * self.pace))


@dataclass(frozen=True)
class Scale:
    """One magnitude for every `block` samples of a trace."""

    data: Array
    block: int


@dataclass(frozen=True)
class Trace:
    rows: Rows
    data: Array
    rate: float

    @property
    def backend(self) -> Backend:
        return self.rows.backend

    def like(self, data: Array) -> "Trace":
        return Trace(self.rows, data, self.rate)

    def samples(self, seconds: float) -> int:
        return round(seconds * self.rate)

    def show(self, name: str) -> "Trace":
        """Name this stage for `gpuqrs plot`."""
        if self.rows.shown is not None:
            self.rows.shown[name] = self
        return self

    def filter(self, taps: np.ndarray) -> "Trace":
        return self.like(self.backend.convolve(self.data, taps))

    def decimate(self, resampler: Resampler, square: bool = False) -> "Trace":
        data = self.backend.resample(self.data, resampler, square)
        return Trace(self.rows, data, self.rate / resampler.step)

    def scale(self, block: float, reach: float) -> Scale:
        """The largest magnitude within `reach` seconds of each block of about `block` seconds."""
        length = max(round(block * self.rate / LANES), 1) * LANES
        return Scale(self.backend.block_peak(self.data, length, round(reach * self.rate / length)), length)

    def peaks(self, spacing: float, floor: float, reach: float = 1.0, hidden: bool = False) -> Points:
        """Maxima of the magnitude over ±spacing that exceed `floor` times the largest within `reach`.

        With `hidden`, also the tall ones that a chain of taller ones would leave with no peak near them.
        """
        scale, radius = self.scale(0.25, reach), max(self.samples(spacing), 1)
        rule = PeakRule(radius, float(floor), int(_HIDDEN_GAP * self.rate), _HIDDEN_SHARE if hidden else 1.0)
        return self.backend.peaks(self.data, self.rate, rule, scale.data, scale.block)

    def crossings(self) -> Points:
        return self.backend.crossings(self.data, self.rate)

    def extremum(self, near: Points, radius: float) -> Points:
        span = self.samples(radius)
        return self.backend.extremum(self.data, self.rate, near, -span, span, False)

    def opposite(self, near: Points, start: float, stop: float) -> Points:
        """The deepest point, against each point's own polarity, from `start` to `stop` seconds after it."""
        return self.backend.extremum(self.data, self.rate, near, self.samples(start), self.samples(stop), True)

    def second_lobe(self, marked: Points) -> Points:
        return self.backend.second_lobe(self.data, self.rate, marked, self.samples(lobes.RADIUS))

    def lobes(self, marked: Points) -> dict[str, Array]:
        """The column by which marks on this trace are kept steady."""
        second, rows = self.second_lobe(marked), self.rows
        return {"lobes": lobes.lobes_of(self.backend, rows.cut, marked, second, rows.fs, round(FLAT * rows.fs))}

    def at(self, points: Points, lag: float = 0) -> Array:
        return self.backend.gather(self.data, self.rate, points, self.samples(lag))

    def measure(self, peaks: Points) -> dict[str, Array]:
        """Of an energy envelope's peaks: `height` as an amplitude, and the two `sides` as a share of the peak."""
        height, sides = (self.backend.empty(peaks.row.size, np.float32) for _ in range(2))
        _measure.on(self.backend, height.size)(
            peaks.value, self.at(peaks, -_VALLEY), self.at(peaks, _VALLEY), height, sides
        )
        return {"height": height, "sides": sides}


@device_function
def _ratio(part: Float32, whole: Float32) -> Float32:
    """To 11 significant bits, by Veltkamp's splitting, so that a device's rounding seldom tips a decision."""
    ratio = float(min(abs(part) / max(abs(whole), np.float32(1e-30)), np.float32(6e4)))
    shifted = ratio * _SPLITTER + ratio
    return shifted - (shifted - ratio)


@kernel
def _measure(
    n: int, energy: Float32Array, before: Float32Array, after: Float32Array, height: Float32Array, sides: Float32Array
) -> None:
    height[n] = math.sqrt(abs(energy[n]))
    sides[n] = _ratio(before[n] + after[n], energy[n])


@kernel
def _share(n: int, part: Float32Array, whole: Float32Array, out: Float32Array) -> None:
    out[n] = _ratio(part[n], whole[n])


def share(backend: Backend, part: Array, whole: Array) -> Array:
    """A ratio of magnitudes, which does not depend on the signal's units."""
    out = backend.empty(part.size, np.float32)
    _share.on(backend, out.size)(part, whole, out)
    return out


def envelope_step(rate: float) -> int:
    """By how much a smoothed envelope can be decimated."""
    return max(int(rate / ENVELOPE_RATE), 1)


@functools.lru_cache(maxsize=64)
def _denoiser_taps(denoiser: Denoiser, fs: float) -> np.ndarray:
    return denoiser.taps(fs)


@functools.lru_cache(maxsize=64)
def wave_filter(rate: float) -> np.ndarray:
    """From slope to the ECG without its baseline or mains, on which R peaks are placed."""
    baseline = np.hanning(fir.odd(0.2 * rate) + 2)[1:-1]
    smooth = fir.butterworth(rate, 2, high=24, tolerance=1e-2)
    return fir.on_slope(fir.chain(fir.complement(baseline / baseline.sum()), smooth))
