"""What can be said of beats without a reference: heart rates, and agreement between two lists."""

import numpy as np

from gpuqrs.backends.jit import jit
from gpuqrs.scoring.matching import WINDOW, pairs_with

_RUN = 8  # intervals over which the lowest and highest rates are taken
_LONGEST_INTERVAL = 5.0  # seconds; a longer one is a gap in the recording
_NEVER = 1 << 60


@jit
def heart_rates(offsets: np.ndarray, sample: np.ndarray, fs: np.ndarray) -> np.ndarray:
    """Per list: mean, lowest and highest beats a minute, and RMSSD in ms. NaN where there are too few beats."""
    out, recent = np.full((4, fs.size), np.nan), np.empty(_RUN)
    for s in range(fs.size):
        total = running = squares = longest = 0.0
        shortest, count, steps, previous = np.inf, 0, 0, -1.0
        for i in range(offsets[s] + 1, offsets[s + 1]):
            interval = (sample[i] - sample[i - 1]) / fs[s]
            if interval > _LONGEST_INTERVAL:
                previous = -1.0
                continue
            running += interval - (recent[count % _RUN] if count >= _RUN else 0.0)
            recent[count % _RUN], total, count = interval, total + interval, count + 1
            if count >= _RUN:
                longest, shortest = max(longest, running), min(shortest, running)
            if previous >= 0:
                squares, steps = squares + (interval - previous) ** 2, steps + 1
            previous = interval
        if total > 0:
            out[0, s] = 60 * count / total
        if count >= _RUN and shortest > 0:
            out[1, s], out[2, s] = 60 * _RUN / longest, 60 * _RUN / shortest
        if steps:
            out[3, s] = 1000 * np.sqrt(squares / steps)
    return out


@jit
def count_matches(
    offsets: np.ndarray, sample: np.ndarray, fs: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """For each k, how many beats of list first[k] pair with those of list second[k] by the EC57 rule."""
    matched = np.zeros(first.size, np.int64)
    for k in range(first.size):
        i, i_end, j, j_end = offsets[first[k]], offsets[first[k] + 1], offsets[second[k]], offsets[second[k] + 1]
        scale, window = fs[first[k]] / fs[second[k]], int(WINDOW * fs[first[k]] + 0.5 + 1e-9)
        while i < i_end and j < j_end:
            a, b = sample[i], int(sample[j] * scale + 0.5)
            next_a = sample[i + 1] if i + 1 < i_end else _NEVER
            next_b = int(sample[j + 1] * scale + 0.5) if j + 1 < j_end else _NEVER
            paired = pairs_with(a, b, next_a, next_b, window) if a <= b else pairs_with(b, a, next_b, next_a, window)
            matched[k] += paired
            i, j = i + (paired or a <= b), j + (paired or a > b)
    return matched
