"""The most likely sequence of beats, and the stretches where no sequence can be trusted."""

import numpy as np

from gpuqrs.backends.jit import jit
from gpuqrs.detectors.learned.context import Evidence, likely_beats, usual_intervals

_HOPELESS = -4.0
_CLEAR = 4.0  # log-odds, either way, beyond which a candidate leaves no doubt
_LOOK_BACK = 3.0  # seconds
_WORST_INTERVAL = 0.5
_DOUBT_WINDOW = 2.5  # seconds either side
_UNREADABLE = 1.5  # summed doubt in that window
_SILENCE = 8.0  # seconds without a beat


@jit
def _doubt(time: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Around each candidate, roughly how many others could go either way."""
    total, out = np.zeros(time.size + 1), np.empty(time.size)
    for i in range(time.size):
        total[i + 1] = total[i] + max(1 - abs(odds[i]) / _CLEAR, 0.0) ** 2
    low = high = 0
    for i in range(time.size):
        while time[low] < time[i] - _DOUBT_WINDOW:
            low += 1
        while high < time.size and time[high] < time[i] + _DOUBT_WINDOW:
            high += 1
        out[i] = total[high] - total[low]
    return out


@jit
def _path(time: np.ndarray, odds: np.ndarray, rules: tuple[float, ...], keep: np.ndarray) -> None:
    """Maximise the beats' summed log-odds, less a cost for odd intervals that grows with the doubt nearby."""
    bias, weight, refractory = rules
    score, back = np.full(time.size, -np.inf), np.full(time.size, -1)
    settled, leader, start = -1, -1, 0
    for i in range(time.size):
        if odds[i] + bias < _HOPELESS:
            continue
        while time[start] < time[i] - refractory:  # `leader` is the best end that any later beat may follow
            if score[start] > (score[leader] if leader >= 0 else 0.0):
                leader = start
            start += 1
        score[i], back[i] = odds[i] + bias + (score[leader] if leader >= 0 else 0.0), leader
        if score[i] > (score[settled] if settled >= 0 else 0.0):
            settled = i
    while settled >= 0:
        keep[settled], settled = True, back[settled]
    # Between two clear beats the choices depend on nothing else, so only doubtful runs are solved again.
    first, beats, usual, doubt = 0, np.empty(0, np.int64), np.empty(0, np.float32), np.empty(0)
    for last in range(1, time.size):
        if not (keep[last] and odds[last] > _CLEAR):
            continue
        if keep[first] and last > first + 1 and odds[first + 1 : last].max() + bias > -_CLEAR / 2:
            if not beats.size:
                beats, doubt = likely_beats(time, odds), _doubt(time, odds)
                usual = usual_intervals(time, beats, 15)
            rr = usual[min(np.searchsorted(beats, first), usual.size - 1)]
            score[first] = 0.0
            for i in range(first + 1, last + 1):
                trust, score[i] = weight * min(doubt[i], 2.0), -np.inf
                for j in range(i - 1, first - 1, -1):
                    gap = time[i] - time[j]
                    if gap > refractory:
                        odd = 2 * (gap - rr) / (gap + rr)
                        value = score[j] + odds[i] + bias - trust * min(odd * odd, _WORST_INTERVAL)
                        if value > score[i]:
                            score[i], back[i] = value, j
                        if gap > _LOOK_BACK and keep[j]:
                            break
            keep[first + 1 : last], i = False, back[last]
            while i > first:
                keep[i], i = True, back[i]
        first = last


@jit
def _paths(offsets: np.ndarray, time: np.ndarray, odds: np.ndarray, rules: tuple[float, ...]) -> np.ndarray:
    keep = np.zeros(time.size, np.bool_)
    for s in range(offsets.size - 1):
        own = slice(offsets[s], offsets[s + 1])
        _path(time[own], odds[own], rules, keep[own])
    return np.flatnonzero(keep)


def best_path(evidence: Evidence, rules: tuple[float, ...]) -> np.ndarray:
    """The indices of the beats. `rules` are the detector's bias, rhythm and refractory."""
    return _paths(evidence.offsets, evidence.time, evidence.odds, tuple(map(float, rules)))


@jit
def _stretches(e: Evidence, kept: np.ndarray) -> np.ndarray:
    out, n = np.empty((2 * e.time.size + e.lengths.size, 3), np.int64), 0
    for s in range(e.lengths.size):
        first, count, own = e.offsets[s], e.offsets[s + 1] - e.offsets[s], n
        doubt, previous = _doubt(e.time[first : first + count], e.odds[first : first + count]), 0
        for i in range(count + 1):
            at = e.sample[first + i] if i < count else e.lengths[s]
            start, stop = at, at
            if i == count or kept[first + i]:
                if at - previous > _SILENCE * e.fs or at - previous == e.lengths[s] > 2 * e.fs:
                    start = previous + (previous > 0)
                previous = at
            if i < count and doubt[i] > _UNREADABLE:
                start, stop = min(start, max(at - int(e.fs), 0)), min(at + int(e.fs), e.lengths[s])
            if stop > start:
                while n > own and start <= out[n - 1, 2]:
                    n -= 1
                    start, stop = min(start, out[n, 1]), max(stop, out[n, 2])
                out[n, 0], out[n, 1], out[n, 2] = s, start, stop
                n += 1
    return out[:n].copy()


def unreadable(evidence: Evidence, keep: np.ndarray) -> np.ndarray:
    """Rows of (signal, start, stop) where many candidates are doubtful, or there is no beat for 8 s."""
    kept = np.zeros(evidence.time.size, bool)
    kept[keep] = True
    return _stretches(evidence, kept)
