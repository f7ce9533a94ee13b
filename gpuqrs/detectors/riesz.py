"""Detect beats with the Riesz fractional differentiator of Nayak et al. (2020), as in their Fig. 2."""

import functools
import json
from dataclasses import dataclass
from importlib import resources
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Resampler
from gpuqrs.engine.detector import ScanResult, parameter
from gpuqrs.engine.stages import RowBatch, envelope_step, r_peak_filter
from gpuqrs.engine.threshold import KEEP_EVERY_PEAK, ThresholdDetector
from gpuqrs.errors import InputError
from gpuqrs.filters import fir
from gpuqrs.filters.riesz import COEFFICIENT_BOUND, MAX_ORDER, RieszProblem

_RIPPLE_DB = 1.0  # of the band-pass filter; the paper does not state it


@dataclass(frozen=True)
class Riesz(ThresholdDetector):
    """Detect beats with a Riesz fractional differentiator and Shannon energy (Nayak et al. 2020).

    The stages are a band-pass filter, the Riesz filter, Shannon energy, smoothing, the Hilbert transform, zero
    crossings and placing the R peak.
    """

    noise_sides = 0.65

    low: float = parameter(5.0, "band-pass lower edge, Hz", (1, 15))
    high: float = parameter(22.0, "band-pass upper edge, Hz", (16, 45))
    precision: float = parameter(0.04, "band-pass taps under this share of the largest are cut", (1e-6, 0.1))
    order: int = parameter(22, "order of the Riesz filter", (2, MAX_ORDER))
    p: float = parameter(0.5, "fractional order", (0.1, 1))
    design: str = parameter("cvxo", "how the filter is designed", ("cvxo", "mrfo"))
    taps: tuple[float, ...] = parameter((), "the filter itself, instead of a design; see --filter")
    block: float = parameter(0.25, "length of a normalisation block, s", (0.05, 30))
    context: float = parameter(1.0, "normalise over this much either side of the block too, s", (0, 10))
    smoothing: float = parameter(0.11, "moving average, s", (0.02, 0.5))
    passes: int = parameter(3, "how often the moving average is applied", (1, 4))
    drift: float = parameter(0.45, "moving average taken off the Hilbert transform, s", (0.2, 4))
    refine: float = parameter(0.1, "the R peak is sought this far from a crossing, s", (0, 0.2))
    raw_peaks: bool = parameter(False, "seek R peaks on the raw signal, baseline and all")

    def __post_init__(self) -> None:
        super().__post_init__()
        RieszProblem(self.order, self.p)
        taps = np.array(self.taps)
        if taps.size and not (taps.size % 2 and np.isfinite(taps).all() and np.allclose(taps, taps[::-1])):
            raise InputError("taps must be an odd number of finite, symmetric coefficients")

    @property
    def reach_s(self) -> float:
        """Return how many seconds on either side of a candidate the normalisation and the drift removal read."""
        # Blocks that are a multiple of 5 s, the step of halos, line up with the rows and so need no margin.
        return max(self.block + self.context + 2 * self.drift * (self.block % 5 > 0), 2 * self.drift + 1)

    def scan(self, rows: RowBatch, details: bool) -> ScanResult:
        """Find the zero crossings of the Shannon envelope's Hilbert transform, and place each on its R peak."""
        backend = rows.backend
        slope = rows.slope(self.rate)
        filters = _design_filters(self, slope.rate)
        feature = slope.filter(filters.feature).show("band-pass and Riesz filter")
        scale = feature.local_scale(self.block, self.context)
        energy = feature.with_data(backend.shannon(feature.data, scale.data, scale.block_samples))
        envelope = energy.show("Shannon energy").decimate(filters.smoothing).show("envelope")
        crossings = envelope.filter(filters.hilbert).show("Hilbert transform without drift").crossings()
        # Shannon energy flattens differences in size, so the threshold is applied to the plain energy.
        power = feature.decimate(filters.smoothing, square=True)
        peaks = power.extremum(crossings, self.refine / 2)
        ecg = rows.samples() if self.raw_peaks else slope.filter(r_peak_filter(slope.rate))
        r_peaks = ecg.extremum(crossings if self.raw_peaks else peaks, self.refine)
        return self.scan_result(ecg, r_peaks, power.measure_peaks(peaks))


RIESZ = Riesz()
RIESZ_PAPER = Riesz(
    rate=0,
    precision=1e-4,
    design="mrfo",
    block=10,
    context=0,
    smoothing=55 / 360,
    passes=1,
    drift=400 / 360,
    refine=25 / 360,
    raw_peaks=True,
    **KEEP_EVERY_PEAK,
)


@functools.lru_cache(maxsize=64)
def designed_taps(problem: RieszProblem, design: str) -> np.ndarray:
    """Return the Riesz filter's taps: the shipped ones for the paper's order and p, or else a fresh design.

    `design` is `cvxo` for the exact optimum by convex optimisation, or `mrfo` for the result of the paper's manta ray
    foraging optimisation.
    """
    shipped = json.loads((resources.files(__package__) / "data" / f"riesz-{design}.json").read_text())
    if problem == RieszProblem(shipped["order"], shipped["p"]):
        return np.array(shipped["coefficients"])
    if design == "cvxo":
        from gpuqrs.optimize.exact import convex_optimum

        return problem.taps(convex_optimum(problem))
    from gpuqrs.optimize.search import minimize

    return problem.taps(minimize(problem.cosine_fit(), [(-COEFFICIENT_BOUND, COEFFICIENT_BOUND)] * problem.size).x[0])


class _RieszFilters(NamedTuple):
    """Hold a Riesz detector's filters at one rate.

    `feature` is the band-pass and Riesz filter in one, for first differences. `smoothing` makes the envelope, and
    `hilbert` is the Hilbert transform less its moving average.
    """

    feature: np.ndarray
    smoothing: Resampler
    hilbert: np.ndarray


@functools.lru_cache(maxsize=64)
def _band_pass(rate: float, low_hz: float, high_hz: float) -> np.ndarray:
    """Return the taps of the paper's Chebyshev band-pass filter, run forwards and backwards."""
    return fir.chebyshev(rate, 3, low_hz, high_hz, _RIPPLE_DB, 1e-6)


@functools.lru_cache(maxsize=64)
def _design_filters(detector: Riesz, rate: float) -> _RieszFilters:
    """Design a Riesz detector's filters for a signal at `rate` hertz."""
    riesz = np.array(detector.taps or designed_taps(RieszProblem(detector.order, detector.p), detector.design))
    band = _band_pass(rate, detector.low, detector.high)
    step = envelope_step(rate) if detector.rate else 1
    smoothing = fir.cascade(*[fir.boxcar(fir.odd_length(detector.smoothing * rate))] * detector.passes)
    # Once its moving average is taken off, the Hilbert kernel falls as 1/t³ and can be cut short.
    drift_samples = fir.odd_length(detector.drift * rate / step)
    hilbert = np.convolve(fir.hilbert(3 * drift_samples), fir.complement(fir.boxcar(drift_samples)), "same")
    hilbert = hilbert[drift_samples:-drift_samples]
    hilbert = np.convolve(hilbert, [0.25, 0.5, 0.25], "same")
    feature = fir.adapt_to_slope(fir.trim(fir.cascade(band, riesz), detector.precision))
    return _RieszFilters(feature, fir.decimator(smoothing, step), hilbert)
