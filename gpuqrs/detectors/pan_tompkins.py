"""The detector of Pan and Tompkins (1985), with its own derivative or a fractional one."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np

from gpuqrs.backends.base import Array, table_of
from gpuqrs.engine.detector import Detector, Found, Grounds, parameter
from gpuqrs.engine.level import relative_heights
from gpuqrs.engine.lists import Candidates, Timeline
from gpuqrs.engine.peak_rules import T_WAVE_WINDOW
from gpuqrs.engine.stages import Rows, share
from gpuqrs.filters import fir
from gpuqrs.filters.differentiators import TRANSFORMS, fractional_differentiator
from gpuqrs.kernels import (
    SCRATCH,
    ArrayOf,
    BoolArray,
    BoolMatrix,
    Float32Array,
    Float32Matrix,
    Float64Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.types import width_of

RATE = 200.0  # the paper's integer filters are defined at this rate
_STEP = 6
_BLUNT = 0.35
_CENTRE = 8.0  # Hz, where the band-pass peaks
# The high-pass is a delay less a 32-point mean. Averaging its two nearest delays makes it zero-phase.
BAND_PASS = fir.chain(fir.box(6), fir.box(6), fir.complement(np.convolve(fir.box(32), fir.box(2))))
_BAND_PASS_ON_SLOPE = fir.on_slope(BAND_PASS)
DERIVATIVE = 0.1 * np.array([2.0, 1.0, 0.0, -1.0, -2.0])
_TALLEST = 1.5  # times the running beat height; a taller peak counts as this tall
_RR_LOW, _RR_HIGH, _RR_MISSED = 0.92, 1.16, 1.66
_RECENT = 8  # intervals in each average
_LEARNING = 24  # peaks from which the first estimates come


@dataclass(frozen=True)
class PanTompkins(Detector):
    """Band-pass, derivative, squaring, integration; two pairs of thresholds, search-back, T-wave test."""

    window: float = parameter(0.15, "moving-window integrator, s", (0.04, 0.3))
    threshold: float = parameter(
        0.25, "place of the thresholds between noise and signal peaks", (0, 1), decides=True, tune=(0.05, 0.5)
    )
    refractory: float = parameter(0.2, "least time between beats, s", (0, 1), decides=True, tune=(0.15, 0.26))
    t_wave: float = parameter(
        0.6, "a close peak with less than this share of the slope is a T wave", (0, 1), decides=True, tune=(0, 0.9)
    )
    floor: float = parameter(0.3, "least beat height in noise, as a share of the usual", (0, 1), decides=True)

    def derivative(self) -> np.ndarray:
        return DERIVATIVE

    def scan(self, rows: Rows, details: bool) -> Found:
        slope = rows.slope(RATE)
        filtered = slope.filter(_BAND_PASS_ON_SLOPE).show("band-pass")
        derivative = filtered.filter(self.derivative()).show("derivative")
        integrated = derivative.decimate(_integrator(self.window), square=True).show("integrated square")
        peaks = integrated.peaks(0.15, 0.004)
        r_peaks, columns = filtered.extremum(peaks, self.window / 2), integrated.measure(peaks)
        columns["filtered"] = share(rows.backend, r_peaks.value, columns["height"])
        columns["steepness"] = share(rows.backend, slope.extremum(peaks, self.window / 2).value, columns["height"])
        return Found(r_peaks, columns | filtered.lobes(r_peaks))

    def _verdicts(self, candidates: Candidates, variants: Sequence[Self]) -> tuple[Array, "_Verdicts"]:
        # The paper's estimates follow only the peaks that they accept, and so never recover from a spike or
        # a drop in gain. Measuring heights against the running beat height first cures that.
        relative, levels = relative_heights(candidates, [variant.floor for variant in variants], _BLUNT)
        rules = [_Thresholds(v.threshold, v.refractory, v.t_wave, row) for v, row in zip(variants, levels, strict=True)]
        backend, lists = candidates.backend, len(variants) * candidates.signals
        peaks = _Peaks(*(candidates.columns[name] for name in _Peaks._fields))
        states = backend.empty((lists, width_of(_Estimates)), np.float64)
        shape = (len(variants), candidates.count)
        out = _Verdicts(backend.zeros(shape, np.bool_), backend.empty(shape, np.float32))
        _decide.on(backend, lists)(candidates.timeline, peaks, relative, table_of(backend, rules), states, out)
        return relative, out

    def choose(self, candidates: Candidates, variants: Sequence[Self]) -> Array:
        _, verdicts = self._verdicts(candidates, variants)
        return verdicts.keep

    def grounds(self, candidates: Candidates) -> Grounds:
        (heights,), verdicts = self._verdicts(candidates, [self])
        return Grounds("each integrated peak over the running beat's", heights**2, verdicts.limit[0])


@dataclass(frozen=True)
class FractionalPanTompkins(PanTompkins):
    """Pan-Tompkins with a continued-fraction approximation of s^α as its derivative."""

    alpha: float = parameter(0.5, "fractional order", (0.01, 0.99))
    order: int = parameter(2, "order of the approximation", (1, 6))
    transform: str = parameter("bilinear", "map from s to z", tuple(TRANSFORMS))

    def __post_init__(self) -> None:
        super().__post_init__()
        fractional_differentiator(self.alpha, self.order, self.transform)

    def derivative(self) -> np.ndarray:
        return _compensated(self.alpha, self.order, self.transform)


_integrator = functools.lru_cache(maxsize=16)(lambda window: fir.decimator(fir.box(fir.odd(window * RATE)), _STEP))


@functools.lru_cache(maxsize=64)
def _compensated(alpha: float, order: int, transform: str) -> np.ndarray:
    """The recursive filter's impulse response, moved back by its group delay in the pass band."""
    b, a = fractional_differentiator(alpha, order, transform)
    impulse = np.fft.irfft(np.fft.rfft(b, 1024) / np.fft.rfft(a, 1024))[:400]
    turn = np.exp(-2j * np.pi * _CENTRE / RATE * np.arange(impulse.size))
    delay = round(((np.arange(impulse.size) * impulse) @ turn / (impulse @ turn)).real)
    return fir.trim(np.pad(impulse, (impulse.size - 1 - delay, impulse.size))[: 2 * impulse.size - 1], 1e-4)


class _Thresholds(NamedTuple):
    """One variant's parameters. Its relative heights are in row `level`."""

    place: float
    refractory: float
    t_wave: float
    level: float


class _Peaks(NamedTuple):
    """`filtered` and `steepness` are as shares of `height`, which is of the integrated signal."""

    time: Float64Array
    height: Float32Array
    filtered: Float32Array
    steepness: Float32Array


class _Verdicts(NamedTuple):
    """For each variant and peak. `limit` is the threshold on the integrated signal."""

    keep: BoolMatrix
    limit: Float32Matrix


class _Estimates:
    """The paper's running estimates of signal and noise peaks, on the integrated and on the filtered signal."""

    signal_integrated: float
    noise_integrated: float
    signal_filtered: float
    noise_filtered: float
    average: float  # of the regular intervals
    intervals: float  # counted so far
    regular: float
    strays: float  # irregular intervals in a row


_Recent = Annotated[np.ndarray, ArrayOf(np.float64, private=2 * _RECENT)]  # all intervals, then the regular ones


@device_function
def _learn(peaks: _Peaks, state: _Estimates) -> None:
    total, weight = 0.0, 1e-30
    for i in range(min(peaks.time.size, _LEARNING)):
        total += min(peaks.height[i], 1.0) ** 4 * peaks.filtered[i]
        weight += min(peaks.height[i], 1.0) ** 4
    state.signal_integrated, state.signal_filtered = 1.0, total / weight
    state.noise_integrated = state.noise_filtered = 0.0
    state.intervals = state.regular = state.strays = 0.0
    state.average = math.inf


@device_function
def _note_interval(interval: float, state: _Estimates, recent: Float64Array) -> bool:
    """Update the two averages, and say whether the interval was irregular."""
    recent[int(state.intervals) % _RECENT] = interval
    state.intervals += 1
    regular = recent[_RECENT:]
    is_irregular = state.regular > 0 and not _RR_LOW * state.average < interval < _RR_HIGH * state.average
    state.strays = state.strays + 1 if is_irregular else 0.0
    if not is_irregular:
        regular[int(state.regular) % _RECENT] = interval
        state.regular += 1
    elif state.strays >= _RECENT:  # the rhythm has changed for good
        for k in range(_RECENT):
            regular[k] = recent[k]
        state.regular, state.strays = _RECENT, 0.0
    count, total = min(int(state.regular), _RECENT), 0.0
    for k in range(count):
        total += regular[k]
    state.average = total / count
    return is_irregular


@device_function
def _slope(peaks: _Peaks, i: int) -> np.float32:
    return peaks.height[i] * peaks.steepness[i]


@device_function
def _follow(
    peaks: _Peaks, rules: _Thresholds, state: _Estimates, recent: Float64Array, keep: BoolArray, limit: Float32Array
) -> None:
    time, height = peaks.time, peaks.height
    last, searched, i, is_irregular = -1, 0, 0, False
    while i < time.size:
        ease = 0.5 if is_irregular else 1.0
        integrated_limit = state.noise_integrated + rules.place * (state.signal_integrated - state.noise_integrated)
        filtered_limit = ease * (state.noise_filtered + rules.place * (state.signal_filtered - state.noise_filtered))
        limit[i] = ease * integrated_limit
        beat, gain = -1, 0.125
        if last >= 0 and time[i] - time[last] > _RR_MISSED * state.average:  # search back, at half the thresholds
            for k in range(max(last + 1, searched), i):
                passes = height[k] ** 2 > integrated_limit / 2 and height[k] * peaks.filtered[k] > filtered_limit / 2
                is_late_enough = time[k] - time[last] > max(T_WAVE_WINDOW, state.average / 2)
                is_clear = is_late_enough and time[i] - time[k] > rules.refractory
                if passes and is_clear and (beat < 0 or height[k] > height[beat]):
                    beat, gain = k, 0.25
            searched = i if beat < 0 else searched
        if beat < 0:
            gap, size = time[i] - time[last] if last >= 0 else math.inf, min(height[i], _TALLEST)
            # Counted as noise, a T wave taller than R would lift the thresholds above the beats.
            is_t_wave = gap < T_WAVE_WINDOW and _slope(peaks, i) < rules.t_wave * _slope(peaks, last)
            if gap <= rules.refractory:
                if height[i] * _slope(peaks, i) > height[last] * _slope(peaks, last):
                    keep[last], keep[i] = False, True
                    last = i
            elif not is_t_wave and size**2 > ease * integrated_limit and size * peaks.filtered[i] > filtered_limit:
                beat = i
            elif not is_t_wave:
                size = min(size, 0.5)
                state.noise_integrated += 0.125 * (size**2 - state.noise_integrated)
                state.noise_filtered += 0.125 * (size * peaks.filtered[i] - state.noise_filtered)
            i += 1
        if beat >= 0:
            size = min(height[beat], _TALLEST)
            state.signal_integrated += gain * (size**2 - state.signal_integrated)
            state.signal_filtered += gain * (size * peaks.filtered[beat] - state.signal_filtered)
            if last >= 0:
                is_irregular = _note_interval(min(time[beat] - time[last], 3.0), state, recent)
            keep[beat] = True
            last = beat


@kernel
def _decide(
    number: int,
    timeline: Timeline,
    every: _Peaks,
    relative: Float32Matrix,
    variants: Sequence[_Thresholds],
    states: Sequence[_Estimates],
    out: _Verdicts,
    recent: _Recent = SCRATCH,
) -> None:
    """One signal under one variant's rules."""
    v, s = number // timeline.lengths.size, number % timeline.lengths.size
    rules, first, stop = variants[v], timeline.offsets[s], timeline.offsets[s + 1]
    height = relative[int(rules.level)][first:stop]
    peaks = _Peaks(every.time[first:stop], height, every.filtered[first:stop], every.steepness[first:stop])
    _learn(peaks, states[number])
    _follow(peaks, rules, states[number], recent, out.keep[v][first:stop], out.limit[v][first:stop])
