"""The Ramanujan filter bank detector of Mukhopadhyay and Krishnan (2022), their Fig. 1."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Resampler
from gpuqrs.engine.detector import Beats, Candidates, Found, parameter
from gpuqrs.engine.stages import Rows, Trace, envelope_step, share, wave_filter
from gpuqrs.engine.threshold import KEEP_EVERY_PEAK, Thresholded
from gpuqrs.filters import fir
from gpuqrs.filters.ramanujan import ramanujan_filter

_HALF_QRS = 0.06  # seconds
_VALLEY_SEARCH = 0.4  # seconds before a peak


@dataclass(frozen=True)
class Ramanujan(Thresholded):
    """Low-pass, filter bank, squaring, averaging, sum, Gaussian smoothing, peaks, refinement, labels."""

    blunt = 0.75

    low: float = parameter(5.0, "high-pass in front of the bank, Hz; 0 is none", (0, 15))
    high: float = parameter(20.0, "low-pass in front of the bank, Hz", (10, 45))
    period: float = parameter(0.06, "longest period in the bank, s (eq. 6)", (0.02, 0.15))
    repeats: int = parameter(2, "periods in each filter (R_cq)", (1, 6))
    average: int = parameter(4, "periods in each averaging filter (R_av)", (1, 12))
    sigma: float = parameter(0.02, "standard deviation of the Gaussian, s", (0.01, 0.2))
    spacing: float = parameter(0.1, "a peak is the highest point this far either side, s", (0, 0.4))
    prune: float = parameter(0.005, "peaks under this share of the energy nearby are not candidates", (0, 0.5))
    clinical_band: bool = parameter(False, "place R, Q and S on the paper's 0.5-100 Hz signal")
    mains: float = parameter(60.0, "notch of that signal, Hz; 0 is none", (0, 100))
    running_scale: bool = parameter(True, "judge peaks by the running beat height, not the largest", decides=True)
    label_step: float = parameter(0.2, "rise in peak or valley that marks an ectopic beat", (0, 2), decides=True)

    def prefiltered(self, rows: Rows) -> Trace:
        slope = rows.slope(self.rate)
        return slope.filter(filters(self, slope.rate).front)

    def plane(self, rows: Rows) -> tuple[float, np.ndarray, np.ndarray]:
        """The first row's time-period plane (the paper's matrix Y), with its rate and its periods in seconds."""
        ecg = self.prefiltered(rows)
        bank = filters(self, ecg.rate)
        pairs = zip(bank.filters, bank.widths, strict=True)
        lines = [rows.backend.bank_energy(ecg.data, [taps], [width])[0] for taps, width in pairs]
        return ecg.rate, np.array(bank.periods) / ecg.rate, np.array(rows.backend.download(lines))

    def scan(self, rows: Rows, details: bool) -> Found:
        backend, xp = rows.backend, rows.backend.xp
        ecg = self.prefiltered(rows).show("slope of the filtered ECG")
        bank = filters(self, ecg.rate)
        energy = ecg.like(backend.bank_energy(ecg.data, bank.filters, bank.widths)).show("sum over the bank")
        smooth = energy.decimate(bank.smoothing).show("Gaussian smoothing")
        peaks = smooth.peaks(self.spacing, self.prune)
        wave = rows.slope(self.rate).filter(bank.wave)
        r_peaks = wave.extremum(peaks, _HALF_QRS)
        columns = smooth.measure(peaks)
        if details:
            columns["valley"] = share(xp, smooth.opposite(peaks, -_VALLEY_SEARCH, 0).value, peaks.value)
            for name, window in (("q", (-_HALF_QRS, -1 / wave.rate)), ("s", (1 / wave.rate, _HALF_QRS))):
                lag = (wave.opposite(r_peaks, *window).time - r_peaks.time) * np.float32(rows.fs)
                columns[name] = xp.rint(lag).astype(np.int16)
        return Found(r_peaks, columns)

    def decide(self, candidates: Candidates, details: bool) -> Beats:
        heights = self.heights(candidates) if self.running_scale else _normalised(candidates)
        keep = self.select(candidates, heights)
        beats = candidates.beats(keep)
        if not details:
            return beats
        last = np.repeat(candidates.lengths - 1, np.diff(beats.offsets))
        q, s = (np.clip(beats.sample + candidates.columns[name][keep], 0, last) for name in "qs")
        # The paper's curve runs from -1 to 1. On the running scale it is an amplitude, otherwise an energy.
        peak, power = 2 * heights[keep], 0.5 if self.running_scale else 1
        valley = peak * candidates.columns["valley"][keep].astype(np.float32) ** power
        return candidates.beats(keep, q=q, s=s, label=label_beats(beats.offsets, peak, valley, self.label_step))


RAMANUJAN = Ramanujan(threshold=0.25, neighbour=0.5)
RAMANUJAN_PAPER = Ramanujan(
    rate=0, low=0, average=6, sigma=0.05, spacing=0, prune=0, clinical_band=True, running_scale=False, **KEEP_EVERY_PEAK
)


def _normalised(candidates: Candidates) -> np.ndarray:
    """Each peak's energy over the largest in its signal."""
    energy, counts = candidates.columns["height"] ** 2, np.diff(candidates.offsets)
    largest = np.maximum.reduceat(energy, candidates.offsets[:-1][counts > 0])
    return energy / np.maximum(np.repeat(largest, counts[counts > 0]), np.float32(1e-30))


def label_beats(offsets: np.ndarray, peak: np.ndarray, valley: np.ndarray, step: float) -> np.ndarray:
    """The paper's rule: a raised valley marks an APC (S), and with a raised peak too a PVC (V)."""
    raised_valley = np.diff(valley, prepend=0) >= step
    raised_valley[offsets[:-1][np.diff(offsets) > 0]] = False
    ectopic = np.where(np.diff(peak, prepend=0) >= step, ord("V"), ord("S"))
    return np.where(raised_valley, ectopic, ord("N")).astype(np.uint8)


class Bank(NamedTuple):
    front: np.ndarray
    periods: range
    filters: list[np.ndarray]
    widths: list[int]
    smoothing: Resampler
    wave: np.ndarray


@functools.lru_cache(maxsize=64)
def filters(detector: Ramanujan, rate: float) -> Bank:
    precision = 0.005 if detector.rate else 1e-4
    front = fir.butterworth(rate, 4, detector.low, detector.high, tolerance=precision)
    # Without a high-pass the front passes 0 Hz, so the bank's filters, which do not, integrate the slope.
    periods = range(2, max(int(rate * detector.period), 2) + 1)  # q = 1 would pass the baseline
    bank = [ramanujan_filter(q, detector.repeats) for q in periods]
    smoothing = fir.decimator(fir.gaussian(detector.sigma * rate), envelope_step(rate) if detector.rate else 1)
    wave = wave_filter(rate)
    if detector.clinical_band:
        wave = fir.on_slope(fir.butterworth(rate, 4, 0.5, 100, detector.mains, 1e-5))
    widths = [detector.average * q for q in periods]
    return Bank(front, periods, [np.cumsum(taps) for taps in bank], widths, smoothing, wave)
