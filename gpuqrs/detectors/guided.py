"""The differentiator and guided filter of Jain et al., with the peak logic that their paper leaves out."""

import functools
from dataclasses import dataclass

import numpy as np

from gpuqrs.backends.base import Resampler
from gpuqrs.engine.detector import Found, parameter
from gpuqrs.engine.stages import Rows, envelope_step, wave_filter
from gpuqrs.engine.threshold import THRESHOLD_ALONE, Thresholded
from gpuqrs.filters import fir
from gpuqrs.filters.differentiators import fourier_differentiator, lowpass_differentiator


@dataclass(frozen=True)
class Guided(Thresholded):
    """Differentiator, self-guided filter, squaring, smoothing, peaks, refinement."""

    blunt = 0.25

    differentiator: str = parameter("fourier", "eq. 17 or eq. 28", ("fourier", "lowpass"))
    cutoff: float = parameter(21.0, "upper edge of the Fourier differentiator, Hz (eq. 30)", (10, 100))
    length: float = parameter(0.15, "length of the Fourier differentiator, s", (0.02, 0.5))
    terms: int = parameter(2, "terms of the low-pass differentiator", (1, 30))
    low: float = parameter(4.0, "high-pass in front, Hz; 0 is none", (0, 15))
    radius: float = parameter(0.02, "radius of the guided filter, s", (0.002, 0.2))
    epsilon: float = parameter(0.002, "its regulariser, as a share of the largest squared slope nearby", (1e-6, 10))
    sigma: float = parameter(0.035, "standard deviation of the smoothing Gaussian, s", (0.01, 0.2))
    refine: float = parameter(0.07, "the R peak is sought this far from the envelope's, s", (0, 0.2))

    def scan(self, rows: Rows, details: bool) -> Found:
        backend = rows.backend
        slope = rows.slope(self.rate)
        taps, smoothing = _filters(self, slope.rate)
        derivative = slope.filter(taps).show("derivative")
        scale, radius = derivative.scale(0.25, 1.0), max(slope.samples(self.radius), 1)
        guided = slope.like(backend.guided(derivative.data, radius, scale.data, scale.block, self.epsilon))
        envelope = guided.show("guided filter").decimate(smoothing, square=True).show("envelope")
        peaks = envelope.peaks(0.1, 0.005)
        wave = slope.filter(wave_filter(slope.rate))
        return self.marked(wave, wave.extremum(peaks, self.refine), envelope.measure(peaks))


GUIDED = Guided()
GUIDED_PAPER = Guided(rate=0, differentiator="lowpass", low=0, **THRESHOLD_ALONE)


@functools.lru_cache(maxsize=64)
def _filters(detector: Guided, rate: float) -> tuple[np.ndarray, Resampler]:
    if detector.differentiator == "lowpass":
        taps = lowpass_differentiator(detector.terms)
    else:
        alpha = min(max(2 * detector.cutoff / rate, 0.01), 1)
        taps = fourier_differentiator(max(round(detector.length * rate / 2), 1), alpha)
    if detector.low:
        taps = fir.trim(fir.chain(taps, fir.butterworth(rate, 2, detector.low)), 0.005)
    return fir.on_slope(taps), fir.decimator(fir.gaussian(detector.sigma * rate), envelope_step(rate))
