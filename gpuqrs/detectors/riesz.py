"""The Riesz differentiator detector of Nayak et al. (2020), their Fig. 2."""

import functools
import json
from dataclasses import dataclass
from importlib import resources
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Resampler
from gpuqrs.engine.detector import Found, parameter
from gpuqrs.engine.stages import Rows, envelope_step, wave_filter
from gpuqrs.engine.threshold import KEEP_EVERY_PEAK, Thresholded
from gpuqrs.errors import InputError
from gpuqrs.filters import fir
from gpuqrs.filters.riesz import BOUND, MAX_ORDER, RieszProblem

_RIPPLE_DB = 1.0  # not stated in the paper


@dataclass(frozen=True)
class Riesz(Thresholded):
    """Band-pass, Riesz filter, Shannon energy, smoothing, Hilbert transform, zero crossings, refinement."""

    blunt = 0.65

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
    def reach(self) -> float:
        # Blocks of a whole halo unit line up with the rows, and so need no margin.
        return max(self.block + self.context + 2 * self.drift * (self.block % 5 > 0), 2 * self.drift + 1)

    def scan(self, rows: Rows, details: bool) -> Found:
        backend = rows.backend
        slope = rows.slope(self.rate)
        filters = _filters(self, slope.rate)
        feature = slope.filter(filters.feature).show("band-pass and Riesz filter")
        scale = feature.scale(self.block, self.context)
        energy = feature.like(backend.shannon(feature.data, scale.data, scale.block)).show("Shannon energy")
        envelope = energy.decimate(filters.smoothing).show("envelope")
        crossings = envelope.filter(filters.hilbert).show("Hilbert transform without drift").crossings()
        # Shannon energy flattens differences in size, so the plain energy is what thresholds judge.
        power = feature.decimate(filters.smoothing, square=True)
        peaks = power.extremum(crossings, self.refine / 2)
        wave = rows.samples() if self.raw_peaks else slope.filter(wave_filter(slope.rate))
        r_peaks = wave.extremum(crossings if self.raw_peaks else peaks, self.refine)
        return self.marked(wave, r_peaks, power.measure(peaks))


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
    """The shipped filter for the paper's order and p; any other is designed now."""
    shipped = json.loads((resources.files(__package__) / "data" / f"riesz-{design}.json").read_text())
    if problem == RieszProblem(shipped["order"], shipped["p"]):
        return np.array(shipped["coefficients"])
    if design == "cvxo":
        from gpuqrs.optimize.exact import convex_optimum

        return problem.taps(convex_optimum(problem))
    from gpuqrs.optimize.search import minimize

    return problem.taps(minimize(problem.fit(), [(-BOUND, BOUND)] * problem.size).x[0])


class _Filters(NamedTuple):
    feature: np.ndarray
    smoothing: Resampler
    hilbert: np.ndarray


@functools.lru_cache(maxsize=64)
def _band_pass(rate: float, low: float, high: float) -> np.ndarray:
    return fir.chebyshev(rate, 3, low, high, _RIPPLE_DB, 1e-6)


@functools.lru_cache(maxsize=64)
def _filters(detector: Riesz, rate: float) -> _Filters:
    riesz = np.array(detector.taps or designed_taps(RieszProblem(detector.order, detector.p), detector.design))
    band = _band_pass(rate, detector.low, detector.high)
    step = envelope_step(rate) if detector.rate else 1
    smoothing = fir.chain(*[fir.box(fir.odd(detector.smoothing * rate))] * detector.passes)
    # Once its moving average is taken off, the Hilbert kernel falls as 1/t³ and can be cut short.
    drift = fir.odd(detector.drift * rate / step)
    hilbert = np.convolve(fir.hilbert(3 * drift), fir.complement(fir.box(drift)), "same")[drift:-drift]
    hilbert = np.convolve(hilbert, [0.25, 0.5, 0.25], "same")
    feature = fir.on_slope(fir.trim(fir.chain(band, riesz), detector.precision))
    return _Filters(feature, fir.decimator(smoothing, step), hilbert)
