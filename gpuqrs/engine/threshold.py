"""The peak logic that the papers leave out, shared by the Riesz, Ramanujan and guided detectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpuqrs.backends.base import Array, Points, table_of
from gpuqrs.backends.language import (
    PRIVATE,
    Doubles,
    Flags,
    FlagTable,
    Floats,
    FloatTable,
    SmallInts,
    SmallIntTable,
    helper,
    kernel,
)
from gpuqrs.engine.detector import Detector, Found, Grounds, parameter
from gpuqrs.engine.level import relative_heights
from gpuqrs.engine.lists import Candidates, Timeline
from gpuqrs.engine.ordering import Window, larger, rough_median, smaller
from gpuqrs.engine.signals import LOWEST_RATE
from gpuqrs.engine.stages import WORKING_RATE, Trace
from gpuqrs.errors import check_range

T_WAVE_WINDOW = 0.36  # seconds after a beat, as in Pan and Tompkins (1985)
_P_WAVE_WINDOW = 0.3
_MISSED = 1.5  # an interval this many times the recent ones probably hides a beat
_EXTRA = 1.3  # and one shorter than this has no room for another

# Parameters that switch the rules off, for the `-paper` detectors
THRESHOLD_ALONE: dict[str, Any] = {"neighbour": 0, "search_back": 1, "extra": 0, "isolation": 0, "boost": 1, "floor": 0}
THRESHOLD_ALONE["steady"] = False
KEEP_EVERY_PEAK: dict[str, Any] = {**THRESHOLD_ALONE, "threshold": 0, "refractory": 0}


class Rules(NamedTuple):
    """One variant's parameters, as `Thresholded` explains them. Its relative heights are in row `level`."""

    threshold: float
    refractory: float
    neighbour: float
    search_back: float
    extra: float
    boost: float
    isolation: float
    level: float


class Heights(NamedTuple):
    """Of every candidate. `relative` has a row for each level, and peaks with `sides` above `sharp` are marked down."""

    time: Doubles
    relative: FloatTable
    sides: Floats
    sharp: np.float32


class _Scratch(NamedTuple):
    """A row for each variant that can be at work, with an entry for each candidate."""

    height: FloatTable
    beats: SmallIntTable
    lesser: FloatTable
    gain: FloatTable


@helper
def _marked_down(relative: np.float32, excess: np.float32, isolation: np.float32) -> np.float32:
    return relative / (np.float32(1) + isolation * larger(np.float32(0), smaller(np.float32(2), excess)))


@helper
def marked_height(heights: Heights, rules: Rules, i: int) -> np.float32:
    excess = heights.sides[i] - heights.sharp
    return _marked_down(heights.relative[int(rules.level), i], excess, np.float32(rules.isolation))


@helper
def _contend(time: Doubles, height: Floats, rules: Rules, i: int, beats: SmallInts, n: int) -> int:
    """Peak i is close after the first n beats. It may replace some or be outdone; gives their new number."""
    gap, last = 0.0, 0.0
    while n > 0:
        gap, last = time[i] - time[beats[n - 1]], min(height[beats[n - 1]], 1.0)
        if gap <= rules.refractory:
            replaces = height[i] > height[beats[n - 1]]
        else:
            replaces = gap < _P_WAVE_WINDOW and last < rules.neighbour * min(height[i], 1.0)
        if not replaces:
            break
        n -= 1
    is_t_wave = gap < T_WAVE_WINDOW and height[i] < rules.neighbour * last
    if n > 0 and (gap <= rules.refractory or is_t_wave):
        return n
    beats[n] = i
    return n + 1


@helper
def _accept(time: Doubles, height: Floats, rules: Rules, beats: SmallInts) -> int:
    """List the peaks above the threshold that no close neighbour outdoes, and give their number."""
    tall, threshold = 0, rules.threshold
    for i in range(time.size):  # without a branch, which would often be mispredicted
        beats[tall] = i
        tall += height[i] > threshold
    n, reach, previous = 0, max(rules.refractory, T_WAVE_WINDOW), -math.inf
    for k in range(tall):
        i = beats[k]
        if time[i] - previous > reach:
            beats[n] = i
            n += 1
        else:
            n = _contend(time, height, rules, i, beats, n)
        previous = time[i]
    return n


@helper
def _favour_small_beats(
    height: Floats, beats: SmallInts, boost: float, lesser: Floats, gain: Floats, window: Floats, is_beat: Flags
) -> None:
    """Set heights against the smaller beats nearby: frequent large ectopic beats inflate the running height.

    `is_beat` is scratch that comes and goes all false.
    """
    previous, least = height[beats[beats.size - 1]], np.float32(1 / boost)
    for k in range(beats.size):
        lesser[k] = smaller(smaller(height[beats[k]], previous), np.float32(1))
        previous = height[beats[k]]
        is_beat[beats[k]] = k + 1 < beats.size
    rough_median(lesser[: beats.size], window, gain)
    for k in range(beats.size):
        gain[k] = np.float32(1) / larger(gain[k], least)
    k = 0
    for i in range(height.size):
        height[i] *= gain[k]
        k += is_beat[i]
    for i in range(is_beat.size):
        is_beat[i] = False


@helper
def _drop_extras(time: Doubles, height: Floats, extra: float, beats: SmallInts) -> int:
    """Drop low peaks without which the rhythm would be as usual."""
    n = min(beats.size, 1)
    for k in range(1, beats.size):
        i = beats[k]
        if height[i] < extra:
            before, after = beats[n - 1], beats[min(k + 1, beats.size - 1)]
            is_low = height[i] < extra * min(height[before], height[after])
            earlier = time[before] - time[beats[n - 2]] if n > 1 else 0.0
            later = time[beats[k + 2]] - time[after] if k + 2 < beats.size else 0.0
            # Other extra peaks shorten intervals, so the longer one is the measure.
            if is_low and time[after] - time[before] < _EXTRA * max(earlier, later):
                continue
        beats[n] = i
        n += 1
    return n


@helper
def _search_back(time: Doubles, height: Floats, least: float, beats: SmallInts, keep: Flags) -> None:
    for k in range(1, beats.size):
        first, last = max(k - 5, 0), min(k + 4, beats.size - 1)
        before, after = int(beats[k - 1]), int(beats[k])
        gap, others = time[after] - time[before], last - first - 1
        their_time = time[beats[last]] - time[beats[first]] - gap
        while others * (time[after] - time[before]) > _MISSED * their_time and others > 0:
            usual = their_time / others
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
            keep[best] = True
            before = best


@kernel
def _select(
    number: int,
    timeline: Timeline,
    heights: Heights,
    variants: Sequence[Rules],
    scratch: _Scratch,
    kept: FlagTable,
    window: Window = PRIVATE,
) -> None:
    """One signal under one variant's rules."""
    v, s = number // timeline.lengths.size, number % timeline.lengths.size
    rules, first, stop = variants[v], timeline.offsets[s], timeline.offsets[s + 1]
    time, keep, own = heights.time[first:stop], kept[v][first:stop], v % len(scratch.height)
    height, beats = scratch.height[own][first:stop], scratch.beats[own][first:stop]
    relative, sides = heights.relative[int(rules.level)][first:stop], heights.sides[first:stop]
    isolation = np.float32(rules.isolation)
    for i in range(height.size):
        height[i] = _marked_down(relative[i], sides[i] - heights.sharp, isolation)
    for i in range(keep.size):
        keep[i] = False
    count = _accept(time, height, rules, beats)
    if count > 0 and rules.boost > 1:
        _favour_small_beats(
            height, beats[:count], rules.boost, scratch.lesser[own][first:], scratch.gain[own][first:], window, keep
        )
        count = _accept(time, height, rules, beats)
    count = _drop_extras(time, height, rules.extra, beats[:count])
    for k in range(count):
        keep[beats[k]] = True
    if rules.search_back < 1:
        _search_back(time, height, rules.threshold * rules.search_back, beats[:count], keep)


def _choose(candidates: Candidates, heights: Heights, rules: Array) -> tuple[Array, Array]:
    """For each variant and candidate, whether it is kept; and if there is one variant, the heights that it judged."""
    backend, variants = candidates.backend, rules.shape[0]
    shape = (backend.at_work(variants), candidates.count)
    scratch = _Scratch(*(backend.empty(shape, kind) for kind in (np.float32, np.int32, np.float32, np.float32)))
    keep = backend.empty((variants, candidates.count), np.bool_)
    _select.on(backend, variants * candidates.signals)(candidates.timeline, heights, rules, scratch, keep)
    return keep, scratch.height


@dataclass(frozen=True)
class Thresholded(Detector):
    """A detector whose scan gives `height`, proportional to amplitude, and `sides` for each candidate."""

    revision = 3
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
    steady: bool = parameter(True, "keep the mark on one lobe of each shape of beat")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("rate, unless it is 0,", self.rate or LOWEST_RATE, LOWEST_RATE)

    def marked(self, wave: Trace, r_peaks: Points, columns: dict[str, Array]) -> Found:
        """A scan's result, for R peaks that were found on `wave`."""
        return Found(r_peaks, columns | wave.lobes(r_peaks) if self.steady else columns)

    def rules(self, level: int) -> Rules:
        return Rules(
            threshold=self.threshold,
            refractory=self.refractory,
            neighbour=self.neighbour,
            search_back=self.search_back,
            extra=self.extra,
            boost=self.boost,
            isolation=self.isolation,
            level=level,
        )

    def judge(self, candidates: Candidates, variants: Sequence[Self]) -> tuple[Heights, Array]:
        """The heights, and a table of each variant's rules."""
        relative, levels = relative_heights(candidates, [variant.floor for variant in variants], self.blunt)
        heights = Heights(candidates.columns["time"], relative, candidates.columns["sides"], np.float32(self.blunt / 2))
        rules = [variant.rules(level) for variant, level in zip(variants, levels, strict=True)]
        return heights, table_of(candidates.backend, rules)

    def choose(self, candidates: Candidates, variants: Sequence[Self]) -> Array:
        keep, _ = _choose(candidates, *self.judge(candidates, variants))
        return keep

    def grounds(self, candidates: Candidates) -> Grounds:
        _, (heights,) = _choose(candidates, *self.judge(candidates, [self]))
        return Grounds("each peak over the running beat height", heights, self.threshold)
