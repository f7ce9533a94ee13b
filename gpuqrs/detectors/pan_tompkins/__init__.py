"""Detect beats as Pan and Tompkins (1985) do, with their derivative or a fractional one."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpuqrs.backends.base import Array, Resampler
from gpuqrs.detectors.pan_tompkins.thresholds import PanTompkinsOutput, PanTompkinsRules, run_thresholds
from gpuqrs.engine.candidates import Candidates
from gpuqrs.engine.detector import DecisionScores, Detector, ScanResult, parameter
from gpuqrs.engine.level import relative_heights
from gpuqrs.engine.stages import RowBatch, magnitude_ratio
from gpuqrs.filters import fir
from gpuqrs.filters.differentiators import TRANSFORMS, fractional_differentiator

RATE_HZ = 200.0  # the paper's integer filters are defined at this rate
_DECIMATION = 6  # of the integrated signal
_NOISE_SIDES = 0.35  # a peak with higher `sides` counts as noise when the running beat height is estimated
_PASS_BAND_CENTRE_HZ = 8.0
# The high-pass is a delay less a 32-point mean. Averaging its two nearest delays makes it zero-phase.
BAND_PASS = fir.cascade(fir.boxcar(6), fir.boxcar(6), fir.complement(np.convolve(fir.boxcar(32), fir.boxcar(2))))
_BAND_PASS_ON_SLOPE = fir.adapt_to_slope(BAND_PASS)
DERIVATIVE = 0.1 * np.array([2.0, 1.0, 0.0, -1.0, -2.0])


@dataclass(frozen=True)
class PanTompkins(Detector):
    """Detect beats with the adaptive thresholds of Pan and Tompkins (1985).

    The stages are a band-pass filter, a derivative, squaring and moving-window integration. The decisions use two
    pairs of thresholds, search-back and a test for T waves.

    The paper adapts its estimates in one pass over the signal. Here they start afresh for every 1,024 peaks, 512 peaks
    beforehand, so that the segments can run in parallel. The warm-up is long because a clean ECG has few noise peaks.
    """

    revision = 3

    window: float = parameter(0.15, "moving-window integrator, s", (0.04, 0.3))
    threshold: float = parameter(
        0.25, "place of the thresholds between noise and signal peaks", (0, 1), decision_only=True, tune=(0.05, 0.5)
    )
    refractory: float = parameter(0.2, "least time between beats, s", (0, 1), decision_only=True, tune=(0.15, 0.26))
    t_wave: float = parameter(
        0.6,
        "a close peak with less than this share of the slope is a T wave",
        (0, 1),
        decision_only=True,
        tune=(0, 0.9),
    )
    floor: float = parameter(0.3, "least beat height in noise, as a share of the usual", (0, 1), decision_only=True)

    def derivative(self) -> np.ndarray:
        """Return the taps of the paper's five-point derivative."""
        return DERIVATIVE

    def scan(self, rows: RowBatch, details: bool) -> ScanResult:
        """Find the integrated signal's peaks, and measure the band-passed peak and the steepest slope near each."""
        slope = rows.slope(RATE_HZ)
        filtered = slope.filter(_BAND_PASS_ON_SLOPE).show("band-pass")
        derivative = filtered.filter(self.derivative()).show("derivative")
        integrated = derivative.decimate(_integrator(self.window), square=True).show("integrated square")
        peaks = integrated.peaks(0.15, 0.004)
        r_peaks, columns = filtered.extremum(peaks, self.window / 2), integrated.measure_peaks(peaks)
        columns["filtered"] = magnitude_ratio(rows.backend, r_peaks.value, columns["height"])
        steepest = slope.extremum(peaks, self.window / 2)
        columns["steepness"] = magnitude_ratio(rows.backend, steepest.value, columns["height"])
        return ScanResult(r_peaks, columns | filtered.lobe_column(r_peaks))

    def _run_thresholds(self, candidates: Candidates, variants: Sequence[Self]) -> tuple[Array, PanTompkinsOutput]:
        """Run every variant's adaptive thresholds, and return the table of relative heights and the decisions."""
        # The paper's estimates follow only the peaks that they accept, and so never recover from a spike or
        # a drop in gain. Measuring heights against the running beat height first cures that.
        relative, height_rows = relative_heights(candidates, [variant.floor for variant in variants], _NOISE_SIDES)
        rules = [
            PanTompkinsRules(variant.threshold, variant.refractory, variant.t_wave, row)
            for variant, row in zip(variants, height_rows, strict=True)
        ]
        return relative, run_thresholds(candidates, relative, rules)

    def choose(self, candidates: Candidates, variants: Sequence[Self]) -> Array:
        """Return a boolean table of (variants, candidates) that is true where the thresholds accept a beat."""
        _, output = self._run_thresholds(candidates, variants)
        return output.is_beat

    def decision_scores(self, candidates: Candidates) -> DecisionScores:
        """Return each integrated peak's relative energy and the adaptive threshold at that peak, for plotting."""
        (heights,), output = self._run_thresholds(candidates, [self])
        return DecisionScores("each integrated peak over the running beat's", heights**2, output.threshold[0])


@dataclass(frozen=True)
class FractionalPanTompkins(PanTompkins):
    """Detect beats as Pan-Tompkins does, with a continued-fraction approximation of s^α as the derivative."""

    alpha: float = parameter(0.5, "fractional order", (0.01, 0.99))
    order: int = parameter(2, "order of the approximation", (1, 6))
    transform: str = parameter("bilinear", "map from s to z", tuple(TRANSFORMS))

    def __post_init__(self) -> None:
        super().__post_init__()
        _fractional_derivative_taps(self.alpha, self.order, self.transform)  # refuses an unstable filter

    def derivative(self) -> np.ndarray:
        """Return the taps of the fractional derivative."""
        return _fractional_derivative_taps(self.alpha, self.order, self.transform)


@functools.lru_cache(maxsize=16)
def _integrator(window_s: float) -> Resampler:
    """Return the moving-window integrator, which also decimates."""
    return fir.decimator(fir.boxcar(fir.odd_length(window_s * RATE_HZ)), _DECIMATION)


@functools.lru_cache(maxsize=64)
def _fractional_derivative_taps(alpha: float, order: int, transform: str) -> np.ndarray:
    """Return the recursive fractional differentiator's impulse response, advanced by its pass-band group delay."""
    numerator, denominator = fractional_differentiator(alpha, order, transform)
    impulse = np.fft.irfft(np.fft.rfft(numerator, 1024) / np.fft.rfft(denominator, 1024))[:400]
    phasor = np.exp(-2j * np.pi * _PASS_BAND_CENTRE_HZ / RATE_HZ * np.arange(impulse.size))
    delay = round(((np.arange(impulse.size) * impulse) @ phasor / (impulse @ phasor)).real)
    return fir.trim(np.pad(impulse, (impulse.size - 1 - delay, impulse.size))[: 2 * impulse.size - 1], 1e-4)
