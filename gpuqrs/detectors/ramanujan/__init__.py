"""Detect and label beats with the Ramanujan filter bank of Mukhopadhyay and Krishnan (2022), as in their Fig. 1."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gpuqrs.backends.base import Array, Resampler
from gpuqrs.backends.reduction import reduce_segments, segment_or_list_at, segment_size
from gpuqrs.detectors.ramanujan import paper_labels, patterns, waves
from gpuqrs.engine.candidates import Beats, Candidates
from gpuqrs.engine.detector import ScanResult, parameter
from gpuqrs.engine.peak_rules import PeakHeights
from gpuqrs.engine.stages import RowBatch, Trace, envelope_step, r_peak_filter
from gpuqrs.engine.threshold import KEEP_EVERY_PEAK, ThresholdDetector
from gpuqrs.filters import fir
from gpuqrs.filters.ramanujan import ramanujan_filter
from gpuqrs.kernels import Float32Array, Float32Matrix, Float64Matrix, Int64Array, kernel
from gpuqrs.kernels.segments import segment_count

_SEGMENT_PEAKS = 32  # for each GPU thread


@dataclass(frozen=True)
class Ramanujan(ThresholdDetector):
    """Detect and label beats with a Ramanujan filter bank (Mukhopadhyay and Krishnan 2022).

    The stages are a prefilter, the filter bank, squaring, averaging, a sum over the bank, Gaussian smoothing, peak
    finding, placing the R peak and labelling.
    """

    gives_labels = True
    noise_sides = 0.75

    low: float = parameter(5.0, "high-pass in front of the bank, Hz; 0 is none", (0, 15))
    high: float = parameter(20.0, "low-pass in front of the bank, Hz", (10, 45))
    period: float = parameter(0.06, "longest period in the bank, s (eq. 6)", (0.02, 0.15))
    repeats: int = parameter(2, "periods in each filter (R_cq)", (1, 6))
    average: int = parameter(4, "periods in each averaging filter (R_av)", (1, 12))
    sigma: float = parameter(0.02, "standard deviation of the Gaussian, s", (0.01, 0.2))
    spacing: float = parameter(0.1, "a peak is the highest point this far either side, s", (0, 0.4))
    prune: float = parameter(0.005, "peaks under this share of the energy nearby are not candidates", (0, 0.5))
    clinical_band: bool = parameter(False, "place R, Q and S on the paper's 0.5-100 Hz signal")
    mains: float = parameter(60.0, "notch of the 0.5-100 Hz signal, Hz; 0 is none", (0, 100))
    running_scale: bool = parameter(True, "judge peaks by the running beat height, not the largest")
    labelling: str = parameter("patterns", "by patterns and intervals, or by the paper's rule", ("patterns", "paper"))
    label_step: float = parameter(
        0.2, "in the paper's rule, the rise that marks an ectopic beat", (0, 2), decision_only=True
    )

    def _prefilter(self, rows: RowBatch) -> Trace:
        """Return the bank's input: the first differences of the low-passed or band-passed ECG."""
        slope = rows.slope(self.rate)
        return slope.filter(_design_filters(self, slope.rate).prefilter)

    def time_period_plane(self, rows: RowBatch) -> tuple[float, np.ndarray, np.ndarray]:
        """Compute the time-period plane, the paper's matrix Y, for the first row of a batch.

        The result is the plane's sampling rate in hertz, its periods in seconds, and an array of (periods, samples).
        """
        slope = self._prefilter(rows)
        filters = _design_filters(self, slope.rate)
        pairs = zip(filters.bank, filters.average_widths, strict=True)
        lines = [rows.backend.bank_energy(slope.data, [taps], [width]) for taps, width in pairs]
        rate = slope.rate * rows.speed_factor
        return rate, np.array(filters.periods) / rate, np.array(rows.backend.download(lines))[:, 0]

    def scan(self, rows: RowBatch, details: bool) -> ScanResult:
        """Find the peaks of the bank's smoothed energy, and place each on its R peak.

        With `details`, also measure the Q and S points, and what the chosen way of labelling needs.
        """
        backend = rows.backend
        slope = self._prefilter(rows).show("slope of the filtered ECG")
        filters = _design_filters(self, slope.rate)
        energy = slope.with_data(backend.bank_energy(slope.data, filters.bank, filters.average_widths))
        envelope = energy.show("sum over the bank").decimate(filters.smoothing).show("Gaussian smoothing")
        peaks = envelope.peaks(self.spacing, self.prune)
        ecg = rows.slope(self.rate).filter(filters.r_peak)
        r_peaks = ecg.extremum(peaks, waves.HALF_QRS_S)
        columns = envelope.measure_peaks(peaks)
        if details:
            columns |= waves.measure_lags(ecg, r_peaks, self.steady)
            if self.labelling == "paper":
                columns |= paper_labels.measure_valleys(envelope, peaks)
            else:
                columns |= patterns.measure_patterns(rows, peaks, r_peaks.value)
        return self.scan_result(ecg, r_peaks, columns)

    def peak_heights(self, candidates: Candidates, variants: Sequence[Self]) -> tuple[PeakHeights, Sequence[int]]:
        """Return the candidates' relative heights, and each variant's row of them.

        Without `running_scale` they are the paper's: energies divided by the largest in the signal, never penalised.
        """
        if self.running_scale:
            return super().peak_heights(candidates, variants)
        columns, energy, no_penalty = candidates.columns, _relative_energies(candidates), np.float32(np.inf)
        return PeakHeights(columns["time"], energy, columns["sides"], no_penalty), [0] * len(variants)

    def decide(self, candidates: Candidates, variants: Sequence[Self], details: bool, labels: bool = True) -> Beats:
        """Return each variant's beats, and with `details` their Q and S points and, if wanted, their `labels`."""
        beats = self.select_beats(candidates, variants)
        if not details:
            return Beats(beats.offsets, beats.sample)
        columns = waves.place_q_and_s(candidates, beats)
        if not labels:
            return Beats(beats.offsets, beats.sample, columns)
        if self.labelling == "paper":
            heights, rules = self.selection_inputs(candidates, variants)
            min_rises = [variant.label_step for variant in variants]
            label = paper_labels.classify(candidates, beats, heights, rules, min_rises, self.running_scale)
        else:
            label = patterns.classify(candidates, beats)
        return Beats(beats.offsets, beats.sample, columns | {"label": label})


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
def _find_largest_energy(
    number: int, offsets: Int64Array, size: int, height: Float32Array, largest: Float64Matrix
) -> None:
    """Write the largest energy among one segment's peaks, or a tiny positive number if that is larger."""
    segment, energy = segment_or_list_at(offsets, number, size), np.float32(1e-30)
    for i in range(segment.start, segment.stop):
        energy = max(energy, height[i] * height[i])
    largest[number, 0] = energy


@kernel
def _normalise_energy(
    number: int, offsets: Int64Array, size: int, height: Float32Array, largest: Float64Matrix, energy: Float32Matrix
) -> None:
    """Write the energy of each of one segment's peaks, divided by the largest in its signal."""
    segment = segment_or_list_at(offsets, number, size)
    divisor = np.float32(largest[segment.list_index, 0])
    for i in range(segment.start, segment.stop):
        energy[0, i] = height[i] * height[i] / divisor


def _relative_energies(candidates: Candidates) -> Array:
    """Return a table of one row with each candidate's energy, divided by the largest in its signal."""
    backend, offsets, height = candidates.backend, candidates.timeline.offsets, candidates.columns["height"]
    size = segment_size(backend, _SEGMENT_PEAKS)
    segments = segment_count(candidates.count, candidates.signal_count, size)
    largest, energy = backend.empty((segments, 1), np.float64), backend.empty((1, candidates.count), np.float32)
    _find_largest_energy.on(backend, segments)(offsets, size, height, largest)
    # Positive floats are in the same order as the integers that have their bits.
    largest = reduce_segments(backend, offsets, candidates.count, size, largest.view(np.int64), 0).view(np.float64)
    _normalise_energy.on(backend, segments)(offsets, size, height, largest, energy)
    return energy


class _RamanujanFilters(NamedTuple):
    """Hold a Ramanujan detector's filters at one rate.

    `prefilter` goes in front of the bank. For each of the `periods`, in samples, `bank` has a filter's taps and
    `average_widths` the length of its averaging filter. `smoothing` is the Gaussian, and `r_peak` gives the ECG on
    which R, Q and S are placed. `bank` and `r_peak` take first differences.
    """

    prefilter: np.ndarray
    periods: range
    bank: list[np.ndarray]
    average_widths: list[int]
    smoothing: Resampler
    r_peak: np.ndarray


@functools.lru_cache(maxsize=64)
def _design_filters(detector: Ramanujan, rate: float) -> _RamanujanFilters:
    """Design a Ramanujan detector's filters for a signal at `rate` hertz."""
    tolerance = 0.005 if detector.rate else 1e-4
    prefilter = fir.butterworth(rate, 4, detector.low, detector.high, tolerance=tolerance)
    periods = range(2, max(int(rate * detector.period), 2) + 1)  # q = 1 would pass the baseline
    bank = [ramanujan_filter(period, detector.repeats) for period in periods]
    smoothing = fir.decimator(fir.gaussian(detector.sigma * rate), envelope_step(rate) if detector.rate else 1)
    r_peak = r_peak_filter(rate)
    if detector.clinical_band:
        r_peak = fir.adapt_to_slope(fir.butterworth(rate, 4, 0.5, 100, detector.mains / detector.speed_factor, 1e-5))
    average_widths = [detector.average * period for period in periods]
    # Without a high-pass the prefilter passes 0 Hz, so it cannot integrate the first differences back into the signal.
    # The bank's filters have no gain at 0 Hz, so their cumulative sums do that instead.
    return _RamanujanFilters(prefilter, periods, [np.cumsum(taps) for taps in bank], average_widths, smoothing, r_peak)
