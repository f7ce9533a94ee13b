"""The detector of Pan and Tompkins (1985), with its own derivative or a fractional one."""

import functools
from dataclasses import dataclass

import numpy as np

from gpuqrs.backends.jit import jit
from gpuqrs.engine.detector import Beats, Candidates, Detector, Found, parameter
from gpuqrs.engine.level import relative_heights
from gpuqrs.engine.stages import Rows, share
from gpuqrs.engine.threshold import T_WAVE_WINDOW
from gpuqrs.filters import fir
from gpuqrs.filters.differentiators import TRANSFORMS, fractional_differentiator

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
        xp = rows.backend.xp
        slope = rows.slope(RATE)
        filtered = slope.filter(_BAND_PASS_ON_SLOPE).show("band-pass")
        derivative = filtered.filter(self.derivative()).show("derivative")
        integrated = derivative.decimate(_integrator(self.window), square=True).show("integrated square")
        peaks = integrated.peaks(0.15, 0.004)
        r_peaks, columns = filtered.extremum(peaks, self.window / 2), integrated.measure(peaks)
        columns["filtered"] = share(xp, r_peaks.value, columns["height"])
        columns["slope"] = share(xp, slope.extremum(peaks, self.window / 2).value, columns["height"])
        return Found(r_peaks, columns)

    def decide(self, candidates: Candidates, details: bool) -> Beats:
        # The paper's estimates follow only the peaks that they accept, and so never recover from a spike or
        # a drop in gain. Measuring heights against the running beat height first cures that.
        heights = relative_heights(candidates, self.floor, _BLUNT)
        filtered, slope = (candidates.columns[name].astype(np.float32) for name in ("filtered", "slope"))
        rules = (float(self.threshold), float(self.refractory), float(self.t_wave))
        time = candidates.sample / candidates.fs
        return candidates.beats(_decide(candidates.offsets, time, heights, filtered, heights * slope, rules))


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


@jit
def _follow(
    time: np.ndarray,
    height: np.ndarray,
    ratio: np.ndarray,
    slope: np.ndarray,
    rules: tuple[float, ...],
    keep: np.ndarray,
    rr: np.ndarray,
) -> None:
    """One signal. Names ending in _i are for the integrated signal, and in _f for the filtered one."""
    place, refractory, t_wave = rules
    signal_i, noise_i, signal_f, noise_f = 1.0, 0.0, 0.0, 0.0
    weight = 1e-30
    for i in range(min(time.size, 24)):  # learning phase
        signal_f += min(height[i], 1.0) ** 4 * ratio[i]
        weight += min(height[i], 1.0) ** 4
    signal_f /= weight
    last, intervals, regular, strays, irregular = -1, 0, 0, 0, False
    average, searched, i = np.inf, 0, 0
    while i < time.size:
        ease = 0.5 if irregular else 1.0
        limit_i = ease * (noise_i + place * (signal_i - noise_i))
        limit_f = ease * (noise_f + place * (signal_f - noise_f))
        beat, gain = -1, 0.125
        if last >= 0 and time[i] - time[last] > _RR_MISSED * average:  # search back, at half the thresholds
            for k in range(max(last + 1, searched), i):
                passes = height[k] ** 2 > limit_i / ease / 2 and height[k] * ratio[k] > limit_f / 2
                clear = time[k] - time[last] > max(T_WAVE_WINDOW, average / 2) and time[i] - time[k] > refractory
                if passes and clear and (beat < 0 or height[k] > height[beat]):
                    beat, gain = k, 0.25
            searched = i if beat < 0 else searched
        if beat < 0:
            gap, size = time[i] - time[last] if last >= 0 else np.inf, min(height[i], _TALLEST)
            if gap <= refractory:
                if height[i] * slope[i] > height[last] * slope[last]:
                    keep[last], keep[i], last = False, True, i
            elif gap < T_WAVE_WINDOW and slope[i] < t_wave * slope[last]:
                pass  # counted as noise, a T wave taller than R would lift the thresholds above the beats
            elif size**2 > limit_i and size * ratio[i] > limit_f:
                beat = i
            else:
                size = min(size, 0.5)
                noise_i += 0.125 * (size**2 - noise_i)
                noise_f += 0.125 * (size * ratio[i] - noise_f)
            i += 1
        if beat < 0:
            continue
        size = min(height[beat], _TALLEST)
        signal_i += gain * (size**2 - signal_i)
        signal_f += gain * (size * ratio[beat] - signal_f)
        if last >= 0:  # rr[0] holds the last eight intervals, and rr[1] the last eight regular ones
            interval = min(time[beat] - time[last], 3.0)
            rr[0, intervals % 8], intervals = interval, intervals + 1
            irregular = regular > 0 and not _RR_LOW * average < interval < _RR_HIGH * average
            strays = strays + 1 if irregular else 0
            if not irregular:
                rr[1, regular % 8], regular = interval, regular + 1
            elif strays >= 8:  # the rhythm has changed for good
                for k in range(8):
                    rr[1, k] = rr[0, k]
                regular, strays = 8, 0
            average = 0.0
            for k in range(min(regular, 8)):
                average += rr[1, k]
            average /= min(regular, 8)
        keep[beat], last = True, beat


@jit
def _decide(
    offsets: np.ndarray,
    time: np.ndarray,
    height: np.ndarray,
    ratio: np.ndarray,
    slope: np.ndarray,
    rules: tuple[float, ...],
) -> np.ndarray:
    keep, rr = np.zeros(time.size, np.bool_), np.empty((2, 8))
    for s in range(offsets.size - 1):
        own = slice(offsets[s], offsets[s + 1])
        _follow(time[own], height[own], ratio[own], slope[own], rules, keep[own], rr)
    return np.flatnonzero(keep)
