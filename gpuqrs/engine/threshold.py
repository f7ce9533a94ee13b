"""The peak logic that the papers leave out, shared by the Riesz, Ramanujan and guided detectors."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpuqrs.backends.jit import jit
from gpuqrs.engine.detector import LOWEST_RATE, Beats, Candidates, Detector, parameter
from gpuqrs.engine.level import relative_heights, running_median
from gpuqrs.engine.stages import WORKING_RATE
from gpuqrs.errors import check_range

T_WAVE_WINDOW = 0.36  # seconds after a beat, as in Pan and Tompkins (1985)
_P_WAVE_WINDOW = 0.3
_MISSED = 1.5  # an interval this many times the recent ones probably hides a beat
_EXTRA = 1.3  # and one shorter than this has no room for another

# Parameters that switch the rules off, for the `-paper` detectors
THRESHOLD_ALONE: dict[str, Any] = {"neighbour": 0, "search_back": 1, "extra": 0, "isolation": 0, "boost": 1, "floor": 0}
KEEP_EVERY_PEAK: dict[str, Any] = {**THRESHOLD_ALONE, "threshold": 0, "refractory": 0}


@jit
def _accept(time: np.ndarray, height: np.ndarray, rules: tuple[float, ...], beats: np.ndarray) -> int:
    threshold, refractory, neighbour = rules[:3]
    n = 0
    for i in range(time.size):
        if height[i] <= threshold:
            continue
        while n:
            gap, last = time[i] - time[beats[n - 1]], min(height[beats[n - 1]], 1.0)
            if gap <= refractory:
                replaces = height[i] > height[beats[n - 1]]
            else:
                replaces = gap < _P_WAVE_WINDOW and last < neighbour * min(height[i], 1.0)
            if not replaces:
                break
            n -= 1
        if n == 0 or not (gap <= refractory or (gap < T_WAVE_WINDOW and height[i] < neighbour * last)):
            beats[n] = i
            n += 1
    return n


@jit
def _favour_small_beats(height: np.ndarray, beats: np.ndarray, boost: float) -> np.ndarray:
    """Heights against the smaller beats nearby: frequent large ectopic beats inflate the running height."""
    smaller = np.empty(beats.size, np.float32)
    for k in range(beats.size):
        smaller[k] = min(height[beats[k]], height[beats[k - 1]], 1.0)
    usual, out, k = running_median(smaller, 15), np.empty_like(height), 0
    for i in range(height.size):
        k += k + 1 < beats.size and beats[k] < i
        out[i] = height[i] / max(usual[k], 1 / boost)
    return out


@jit
def _drop_extras(time: np.ndarray, height: np.ndarray, extra: float, beats: np.ndarray) -> int:
    """Drop low peaks without which the rhythm would be as usual."""
    n = min(beats.size, 1)
    for k in range(1, beats.size):
        i, before, after = beats[k], beats[n - 1], beats[min(k + 1, beats.size - 1)]
        if height[i] < extra * min(height[before], height[after], 1.0):
            earlier = time[before] - time[beats[n - 2]] if n > 1 else 0.0
            later = time[beats[k + 2]] - time[after] if k + 2 < beats.size else 0.0
            if time[after] - time[before] < _EXTRA * max(earlier, later):  # other extra peaks shorten intervals
                continue
        beats[n] = i
        n += 1
    return n


@jit
def _search_back(time: np.ndarray, height: np.ndarray, least: float, beats: np.ndarray, keep: np.ndarray) -> None:
    for k in range(1, beats.size):
        first, last = max(k - 5, 0), min(k + 4, beats.size - 1)
        others = last - first - 1
        before, after = beats[k - 1], beats[k]
        gap = time[after] - time[before]
        usual = (time[beats[last]] - time[beats[first]] - gap) / max(others, 1)
        while others and time[after] - time[before] > _MISSED * usual:
            start = time[before] + max(0.6 * usual, T_WAVE_WINDOW)
            stop = min(time[after] - _P_WAVE_WINDOW, time[before] + _MISSED * usual)
            best, tallest = -1, least
            for i in range(before + 1, after):
                if time[i] > stop:
                    break
                if time[i] > start and height[i] > tallest:
                    best, tallest = i, height[i]
            if best < 0:
                break
            keep[best], before = True, best


@jit
def _select(offsets: np.ndarray, time: np.ndarray, height: np.ndarray, rules: tuple[float, ...]) -> np.ndarray:
    keep, beats = np.zeros(time.size, np.bool_), np.empty(time.size, np.int64)
    for s in range(offsets.size - 1):
        own = slice(offsets[s], offsets[s + 1])
        times, heights, kept = time[own], height[own], keep[own]
        count = _accept(times, heights, rules, beats)
        if count and rules[5] > 1:
            heights = _favour_small_beats(heights, beats[:count], rules[5])
            count = _accept(times, heights, rules, beats)
        count = _drop_extras(times, heights, rules[4], beats[:count])
        for i in beats[:count]:
            kept[i] = True
        if rules[3] < 1:
            _search_back(times, heights, rules[0] * rules[3], beats[:count], kept)
    return np.flatnonzero(keep)


@dataclass(frozen=True)
class Thresholded(Detector):
    """A detector whose scan gives `height`, proportional to amplitude, and `sides` for each candidate."""

    blunt: ClassVar[float]  # between the `sides` of a QRS complex and those of a noise peak, on this envelope

    rate: float = parameter(WORKING_RATE, "working rate, Hz; 0 is the signal's own", (0, 2000))
    threshold: float = parameter(
        0.3, "least height, as a share of the running beat height", (0, 2), decides=True, tune=(0.1, 0.6)
    )
    refractory: float = parameter(0.24, "least time between beats, s", (0, 1), decides=True, tune=(0.15, 0.26))
    neighbour: float = parameter(
        0.6, "a peak this much lower than a close beat is its P or T wave", (0, 1), decides=True, tune=(0, 0.9)
    )
    search_back: float = parameter(
        0.7, "share of the threshold that applies in a long gap; 1 is off", (0, 1), decides=True, tune=(0.2, 1)
    )
    extra: float = parameter(
        0.5, "a peak this much lower than the beats around it must fit the rhythm", (0, 1), decides=True, tune=(0, 1)
    )
    isolation: float = parameter(
        1.0, "how much a peak is marked down for energy on its two sides", (0, 10), decides=True, tune=(0, 2)
    )
    boost: float = parameter(
        2.0, "how far small beats among large ones can lower the threshold; 1 is off", (1, 10), decides=True
    )
    floor: float = parameter(0.3, "least beat height in noise, as a share of the usual", (0, 1), decides=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("rate, unless it is 0,", self.rate or LOWEST_RATE, LOWEST_RATE)

    def heights(self, candidates: Candidates) -> np.ndarray:
        excess = np.clip(candidates.columns["sides"].astype(np.float32) - self.blunt / 2, 0, 2)
        return relative_heights(candidates, self.floor, self.blunt) / (1 + np.float32(self.isolation) * excess)

    def select(self, candidates: Candidates, heights: np.ndarray) -> np.ndarray:
        rules = (self.threshold, self.refractory, self.neighbour, self.search_back, self.extra, self.boost)
        return _select(candidates.offsets, candidates.sample / candidates.fs, heights, tuple(map(float, rules)))

    def decide(self, candidates: Candidates, details: bool) -> Beats:
        return candidates.beats(self.select(candidates, self.heights(candidates)))
