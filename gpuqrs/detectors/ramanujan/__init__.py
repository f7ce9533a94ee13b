"""The Ramanujan filter bank detector of Mukhopadhyay and Krishnan (2022), their Fig. 1."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gpuqrs.backends.base import Resampler
from gpuqrs.detectors.ramanujan import paper_labels, patterns, waves
from gpuqrs.engine.detector import Found, parameter
from gpuqrs.engine.lists import Beats, Candidates, Timeline
from gpuqrs.engine.peak_rules import Heights
from gpuqrs.engine.stages import Rows, Trace, envelope_step, wave_filter
from gpuqrs.engine.threshold import KEEP_EVERY_PEAK, Thresholded
from gpuqrs.filters import fir
from gpuqrs.filters.ramanujan import ramanujan_filter
from gpuqrs.kernels import Float32Array, Float32Matrix, kernel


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
    running_scale: bool = parameter(True, "judge peaks by the running beat height, not the largest")
    labelling: str = parameter("patterns", "by patterns and intervals, or by the paper's rule", ("patterns", "paper"))
    label_step: float = parameter(0.2, "in that rule, the rise that marks an ectopic beat", (0, 2), decides=True)

    def prefiltered(self, rows: Rows) -> Trace:
        slope = rows.slope(self.rate)
        return slope.filter(filters(self, slope.rate).front)

    def plane(self, rows: Rows) -> tuple[float, np.ndarray, np.ndarray]:
        """The first row's time-period plane (the paper's matrix Y), with its rate and its periods in seconds."""
        ecg = self.prefiltered(rows)
        bank = filters(self, ecg.rate)
        pairs = zip(bank.filters, bank.widths, strict=True)
        lines = [rows.backend.bank_energy(ecg.data, [taps], [width]) for taps, width in pairs]
        rate = ecg.rate * rows.pace
        return rate, np.array(bank.periods) / rate, np.array(rows.backend.download(lines))[:, 0]

    def scan(self, rows: Rows, details: bool) -> Found:
        backend = rows.backend
        ecg = self.prefiltered(rows).show("slope of the filtered ECG")
        bank = filters(self, ecg.rate)
        energy = ecg.like(backend.bank_energy(ecg.data, bank.filters, bank.widths)).show("sum over the bank")
        smooth = energy.decimate(bank.smoothing).show("Gaussian smoothing")
        peaks = smooth.peaks(self.spacing, self.prune)
        wave = rows.slope(self.rate).filter(bank.wave)
        r_peaks = wave.extremum(peaks, waves.HALF_QRS)
        columns = smooth.measure(peaks)
        if details:
            columns |= waves.lags(wave, r_peaks, self.steady)
            if self.labelling == "paper":
                columns |= paper_labels.valleys(smooth, peaks)
            else:
                columns |= patterns.of_peaks(rows, peaks, r_peaks.value)
        return self.marked(wave, r_peaks, columns)

    def heights(self, candidates: Candidates, variants: Sequence[Self]) -> tuple[Heights, Sequence[int]]:
        if self.running_scale:
            return super().heights(candidates, variants)
        backend, columns = candidates.backend, candidates.columns
        energy = backend.empty((1, candidates.count), np.float32)
        _normalise.on(backend, candidates.signals)(candidates.timeline, columns["height"], energy)
        never_blunt = np.float32(np.inf)
        return Heights(columns["time"], energy, columns["sides"], never_blunt), [0] * len(variants)

    def decide(self, candidates: Candidates, variants: Sequence[Self], details: bool) -> Beats:
        kept = self.keep(candidates, variants)
        if not details:
            return Beats(kept.offsets, kept.sample)
        if self.labelling == "paper":
            heights, rules = self.judge(candidates, variants)
            steps = [variant.label_step for variant in variants]
            label = paper_labels.classify(candidates, kept, heights, rules, steps, self.running_scale)
        else:
            label = patterns.classify(candidates, kept)
        return Beats(kept.offsets, kept.sample, waves.points(candidates, kept) | {"label": label})


RAMANUJAN = Ramanujan(threshold=0.25, neighbour=0.5)
RAMANUJAN_PAPER = Ramanujan(
    rate=0,
    low=0,
    average=6,
    sigma=0.05,
    spacing=0,
    prune=0,
    clinical_band=True,
    running_scale=False,
    labelling="paper",
    **KEEP_EVERY_PEAK,
)


@kernel
def _normalise(s: int, timeline: Timeline, height: Float32Array, energy: Float32Matrix) -> None:
    """Each peak's energy over the largest in its signal."""
    largest = np.float32(1e-30)
    for i in range(timeline.offsets[s], timeline.offsets[s + 1]):
        largest = max(largest, height[i] * height[i])
    for i in range(timeline.offsets[s], timeline.offsets[s + 1]):
        energy[0, i] = height[i] * height[i] / largest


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
        wave = fir.on_slope(fir.butterworth(rate, 4, 0.5, 100, detector.mains / detector.pace, 1e-5))
    widths = [detector.average * q for q in periods]
    return Bank(front, periods, [np.cumsum(taps) for taps in bank], widths, smoothing, wave)
