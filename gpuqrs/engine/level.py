"""How tall a beat is around each candidate: the yardstick for thresholds."""

import numpy as np

from gpuqrs.backends.jit import jit
from gpuqrs.engine.detector import Candidates

_BLOCK = 0.5  # seconds
_LONGEST_RR = 5  # blocks
_MEDIAN = 19  # blocks


@jit
def _close(top: np.ndarray) -> np.ndarray:
    """Fill the dips between beats. Unlike a moving maximum, a closing leaves steps where they are."""
    span = min(_LONGEST_RR, top.size)
    wide, closed = np.zeros(top.size - span + 1, np.float32), np.full(top.size, np.inf, np.float32)
    for k in range(span):
        shifted = top[k:]
        for b in range(wide.size):
            wide[b] = max(wide[b], shifted[b])
    for k in range(span):
        shifted = closed[k:]
        for b in range(wide.size):
            shifted[b] = min(shifted[b], wide[b])
    return closed


@jit
def running_median(x: np.ndarray, span: int) -> np.ndarray:
    """Centred, with the window held inside the ends."""
    span = min(span, x.size)
    out, window = np.empty_like(x), np.empty(span + 1, x.dtype)
    for i in range(x.size):
        size = min(i, span)
        if i < span or x[i] != x[i - span]:
            k = size
            if i >= span:  # the sample that leaves makes the hole
                k = 0
                for j in range(span):
                    k += window[j] < x[i - span]
                while k + 1 < span and window[k + 1] < x[i]:
                    window[k] = window[k + 1]
                    k += 1
            while k > 0 and window[k - 1] > x[i]:
                window[k] = window[k - 1]
                k -= 1
            window[k] = x[i]
        if i == span - 1:
            out[: span // 2] = window[span // 2]
        if i >= span - 1:
            out[i - span + 1 + span // 2] = window[span // 2]
    if span:
        out[x.size - span + span // 2 :] = window[span // 2]
    return out


@jit
def _levels(block: np.ndarray, height: np.ndarray, sharp: np.ndarray, floor: float, out: np.ndarray) -> None:
    top = np.zeros(block[-1] + 1, np.float32)
    for i in range(block.size):
        top[block[i]] = max(top[block[i]], height[i])
    closed, place, count = _close(top), np.empty(top.size, np.int64), 0
    for b in range(top.size):  # gaps leave the timeline, so that they do not drag the median down
        place[b], closed[count] = count, closed[b]
        count += closed[b] > 0
    level = running_median(closed[: max(count, 1)], _MEDIAN)
    votes = np.zeros(level.size + 1, np.int64)
    for i in range(block.size):
        b = min(place[block[i]], level.size - 1)
        out[i] = level[b]
        votes[b + 1] += (height[i] > 0.5 * level[b]) * (2 * sharp[i] - 1)
    if level.min() >= floor * level.max():
        return
    # Where tall peaks are mostly blunt there is only noise, and the level may not follow it all the way down.
    votes, ecg = np.cumsum(votes), np.empty(level.size, np.bool_)
    for b in range(level.size):
        ecg[b] = votes[min(b + _MEDIAN, level.size)] > votes[max(b - _MEDIAN, 0)]
    typical = level[ecg]
    if typical.size:
        least = floor * running_median(typical[:: typical.size // 63 + 1].copy(), 64)[0]
        for i in range(block.size):
            if not ecg[min(place[block[i]], level.size - 1)]:
                out[i] = max(out[i], least)


@jit
def _relative(
    offsets: np.ndarray, block: np.ndarray, height: np.ndarray, sharp: np.ndarray, floor: float
) -> np.ndarray:
    level = np.empty_like(height)
    for s in range(offsets.size - 1):
        own = slice(offsets[s], offsets[s + 1])
        if own.stop > own.start:
            _levels(block[own], height[own], sharp[own], floor, level[own])
    return height / np.maximum(level, np.float32(1e-30))


def relative_heights(candidates: Candidates, floor: float, blunt: float) -> np.ndarray:
    """Each candidate's `height` over the median height of the beats in the ten seconds around it.

    A centred median ignores a spike and follows a step in amplitude at once. In stretches of noise, whose
    peaks mostly have `sides` above `blunt`, it stays above `floor` times its usual value.
    """
    block = (candidates.sample * (1 / (_BLOCK * candidates.fs))).astype(np.int64)
    # Positive float16 numbers order like their bits, which compare far faster.
    sharp = candidates.columns["sides"].view(np.int16) < np.float16(blunt).view(np.int16)
    return _relative(candidates.offsets, block, candidates.columns["height"], sharp, floor)
