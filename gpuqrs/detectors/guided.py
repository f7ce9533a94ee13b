"""Detect beats with the differentiator and guided filter of Jain et al., plus the peak rules that they omit."""

import functools
from dataclasses import dataclass

import numpy as np

from gpuqrs.backends.base import Resampler
from gpuqrs.engine.detector import ScanResult, parameter
from gpuqrs.engine.stages import RowBatch, envelope_step, r_peak_filter
from gpuqrs.engine.threshold import THRESHOLD_ALONE, ThresholdDetector
from gpuqrs.filters import fir
from gpuqrs.filters.differentiators import fourier_differentiator, lowpass_differentiator


@dataclass(frozen=True)
class Guided(ThresholdDetector):
    """Detect beats with a differentiator and a self-guided filter (Jain et al.).

    The stages are the differentiator, the guided filter, squaring, smoothing, peak finding and placing the R peak.
    """

    noise_sides = 0.25

    differentiator: str = parameter(
        "fourier", "the Fourier one of eq. 17, or the low-pass one of eq. 28", ("fourier", "lowpass")
    )
    cutoff: float = parameter(21.0, "upper edge of the Fourier differentiator, Hz (eq. 30)", (10, 100))
    length: float = parameter(0.15, "length of the Fourier differentiator, s", (0.02, 0.5))
    terms: int = parameter(2, "terms of the low-pass differentiator", (1, 30))
    low: float = parameter(4.0, "high-pass in front, Hz; 0 is none", (0, 15))
    radius: float = parameter(0.02, "radius of the guided filter, s", (0.002, 0.2))
    epsilon: float = parameter(
        0.002, "the guided filter's ε, as a share of the largest squared slope nearby", (1e-6, 10)
    )
    sigma: float = parameter(0.035, "standard deviation of the smoothing Gaussian, s", (0.01, 0.2))
    refine: float = parameter(0.07, "the R peak is sought this far from the envelope's, s", (0, 0.2))

    def scan(self, rows: RowBatch, details: bool) -> ScanResult:
        """Find the peaks of the guided-filtered derivative's energy envelope, and place each on its R peak."""
        backend = rows.backend
        slope = rows.slope(self.rate)
        taps, smoothing = _design_filters(self, slope.rate)
        derivative = slope.filter(taps).show("derivative")
        scale, radius = derivative.local_scale(0.25, 1.0), max(slope.to_samples(self.radius), 1)
        guided = slope.with_data(backend.guided(derivative.data, radius, scale.data, scale.block_samples, self.epsilon))
        envelope = guided.show("guided filter").decimate(smoothing, square=True).show("envelope")
        peaks = envelope.peaks(0.1, 0.005)
        ecg = slope.filter(r_peak_filter(slope.rate))
        return self.scan_result(ecg, ecg.extremum(peaks, self.refine), envelope.measure_peaks(peaks))


GUIDED = Guided()
GUIDED_PAPER = Guided(rate=0, differentiator="lowpass", low=0, **THRESHOLD_ALONE)


@functools.lru_cache(maxsize=64)
def _design_filters(detector: Guided, rate: float) -> tuple[np.ndarray, Resampler]:
    """Return the differentiator's taps, for first differences at `rate` hertz, and the envelope's smoother."""
    if detector.differentiator == "lowpass":
        taps = lowpass_differentiator(detector.terms)
    else:
        alpha = min(max(2 * detector.cutoff / rate, 0.01), 1)
        taps = fourier_differentiator(max(round(detector.length * rate / 2), 1), alpha)
    if detector.low:
        taps = fir.trim(fir.cascade(taps, fir.butterworth(rate, 2, detector.low)), 0.005)
    return fir.adapt_to_slope(taps), fir.decimator(fir.gaussian(detector.sigma * rate), envelope_step(rate))
