"""On the host: doubtful candidates are scored again, by their neighbours and the record's own sure beats."""

import math
from typing import NamedTuple

import numpy as np

from gpuqrs._signals import pieces
from gpuqrs.backends import get_backend
from gpuqrs.backends.jit import jit, jit_inline
from gpuqrs.detectors.learned.model import Model
from gpuqrs.detectors.learned.shape import HEIGHT_STEP, ODDS_STEP, SHAPE_STEP, TIME_STEP
from gpuqrs.engine.detector import Candidates
from gpuqrs.engine.level import running_median

FEATURES = 56
PASSES = ("context", "review")
SURE = 8.0  # log-odds above which a candidate with no rival is not looked at again
_TRUSTED = 3.5
_PLAIN = 5.0  # log-odds of a beat that is plain from its shape alone
_FAINT = 4.3  # octaves below the plain beats: a twentieth
_SAME_BEAT = 0.2  # seconds
_EXEMPLARS = 32
_AT_ONCE = 1 << 18  # candidates whose features are held together
_STRIDE = 7  # odd, so that both beats of a bigeminy become exemplars
_REFRESH = 48  # trusted beats after which the exemplars are chosen again


class Evidence(NamedTuple):
    """What is known of each candidate. Layout as in `Candidates`; `height` is a base-2 logarithm."""

    fs: float
    lengths: np.ndarray
    offsets: np.ndarray
    sample: np.ndarray
    time: np.ndarray
    height: np.ndarray
    first_odds: np.ndarray  # (n, 3) int8: beat, ventricular and supraventricular, by shape alone
    summary: np.ndarray  # (n, 15) int8: noise level, then shape
    odds: np.ndarray


def evidence_of(candidates: Candidates) -> Evidence:
    first, sample = candidates.columns["odds"], candidates.sample
    height = candidates.columns["height"] * np.float32(HEIGHT_STEP)
    return Evidence(
        candidates.fs,
        candidates.lengths,
        candidates.offsets,
        sample,
        sample / candidates.fs + TIME_STEP * candidates.columns["estimate"],
        height,
        first,
        candidates.columns["summary"],
        first[:, 0] * np.float32(ODDS_STEP),
    )


@jit_inline
def squash(x: float, limit: float) -> float:
    return x / (1 + abs(x) / limit)


@jit_inline
def likeness(summary: np.ndarray, i: int, j: int) -> float:
    """The cosine between two shapes."""
    dot, own, other = 0, 1, 1
    for d in range(1, summary.shape[1]):
        a, b = np.int64(summary[i, d]), np.int64(summary[j, d])
        dot, own, other = dot + a * b, own + a * a, other + b * b
    return dot / math.sqrt(own * other)


@jit
def likely_beats(time: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Candidates that are more likely beats than not, and the best of any that are too close together."""
    beats, n = np.empty(time.size, np.int64), 0
    for i in range(time.size):
        if odds[i] > 0:
            if n == 0 or time[i] - time[beats[n - 1]] > _SAME_BEAT:
                beats[n] = i
                n += 1
            elif odds[i] > odds[beats[n - 1]]:
                beats[n - 1] = i
    return beats[:n]


@jit
def usual_intervals(time: np.ndarray, beats: np.ndarray, span: int) -> np.ndarray:
    """At each beat, the median of the `span` intervals around it."""
    intervals = np.ones(max(beats.size, 1), np.float32)
    for k in range(beats.size - 1):
        intervals[k] = intervals[k + 1] = min(max(time[beats[k + 1]] - time[beats[k]], _SAME_BEAT), 3.0)
    return running_median(intervals, span)


@jit
def _doubtful(offsets: np.ndarray, time: np.ndarray, odds: np.ndarray) -> np.ndarray:
    chosen = odds < SURE
    for s in range(offsets.size - 1):
        for i in range(offsets[s] + 1, offsets[s + 1]):
            if time[i] - time[i - 1] < 1.5 * _SAME_BEAT and min(odds[i], odds[i - 1]) > 0:
                chosen[i] = chosen[i - 1] = True
    return np.flatnonzero(chosen)


@jit
def _choose_exemplars(
    trusted: np.ndarray,
    place: int,
    time: np.ndarray,
    height: np.ndarray,
    summary: np.ndarray,
    who: np.ndarray,
    table: np.ndarray,
) -> tuple[int, float, float]:
    """Fill `table` with shapes, then squared norms and heights. Gives the count, usual height and interval."""
    stride = min(max(trusted.size // _EXEMPLARS - 1, 0) | 1, _STRIDE)
    count, dims = min(trusted.size, _EXEMPLARS), summary.shape[1] - 1
    first = min(max(place - count * stride // 2, 0), trusted.size - (count - 1) * stride - 1)
    intervals, level = np.ones(max(count, 1), np.float32), 0.0
    for k in range(count):
        at = first + k * stride
        j = who[k] = trusted[at]
        table[dims, k], table[dims + 1, k] = 1e-3, height[j]
        for d in range(dims):
            table[d, k] = summary[j, d + 1] * SHAPE_STEP
            table[dims, k] += table[d, k] ** 2
        level += height[j] / count
        intervals[k] = min(time[j] - time[trusted[at - 1]], 3.0) if at else 1.0
    for k in range(count):
        table[dims + 1, k] = 2 ** (table[dims + 1, k] - level)
    return count, level, max(running_median(intervals, _EXEMPLARS)[0], _SAME_BEAT)


@jit_inline
def _compare(
    i: int,
    size: float,
    summary: np.ndarray,
    count: int,
    who: np.ndarray,
    table: np.ndarray,
    dots: np.ndarray,
    out: np.ndarray,
    r: int,
    column: int,
) -> None:
    """Six measures of how much candidate i, `size` times the usual height, looks like the exemplars."""
    dims, own = summary.shape[1] - 1, np.float32(1e-3)
    dots[:] = 0
    for d in range(dims):
        value = np.float32(summary[i, d + 1] * SHAPE_STEP)
        own += value * value
        for k in range(_EXEMPLARS):
            dots[k] += value * table[d, k]
    for k in range(_EXEMPLARS):  # cosines, and distances as a share of the two beats' energy
        ratio, other = np.float32(size) / table[dims + 1, k], table[dims, k]
        dots[_EXEMPLARS + k] = np.float32(1) - np.float32(2) * ratio * dots[k] / (ratio * ratio * own + other)
        dots[k] /= np.sqrt(own * other)
    nearest, closest, mean, tight, loose, spread = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for k in range(count):
        if who[k] != i:
            cosine, distance = dots[k], dots[_EXEMPLARS + k]
            nearest, closest = min(nearest, distance), max(closest, cosine)
            tight, loose = tight + max(1 - 12 * distance, 0.0), loose + max(1 - 3 * distance, 0.0)
            mean, spread = mean + cosine, spread + distance
    share = 1 / max(count - 1, 1)
    out[r, column], out[r, column + 1] = 3 * math.sqrt(max(nearest, 0.0)), 3 * math.sqrt(max(1 - closest, 0.0))
    out[r, column + 2], out[r, column + 3] = 2 * math.sqrt(tight * share), 2 * math.sqrt(loose * share)
    out[r, column + 4], out[r, column + 5] = 2 * mean * share, 2 * spread * share


@jit
def _features(
    time: np.ndarray,
    height: np.ndarray,
    first_odds: np.ndarray,
    summary: np.ndarray,
    odds: np.ndarray,
    duration: float,
    asked: np.ndarray,
    out: np.ndarray,
) -> None:
    """One signal: a row of `out` for each candidate in `asked`."""
    beats = likely_beats(time, odds)
    trusted = beats[odds[beats] > _TRUSTED]
    who, table = np.zeros(_EXEMPLARS, np.int64), np.ones((summary.shape[1] + 1, _EXEMPLARS), np.float32)
    dots, near = np.empty(2 * _EXEMPLARS, np.float32), np.empty(8, np.float32)
    b = place = count = 0
    chosen_at, level, long_rr = -1, 0.0, 1.0
    for r, i in enumerate(asked):
        t = time[i]
        while b < beats.size and time[beats[b]] < t - _SAME_BEAT:
            b += 1
        after = b
        while after < beats.size and time[beats[after]] <= t + _SAME_BEAT:
            after += 1
        while place < trusted.size and trusted[place] < i:
            place += 1
        if place // _REFRESH != chosen_at and trusted.size:
            chosen_at = place // _REFRESH
            middle = chosen_at * _REFRESH + _REFRESH // 2
            count, level, long_rr = _choose_exemplars(trusted, middle, time, height, summary, who, table)
        # The rhythm around it, from the four intervals on either side that it takes no part in
        n, sureness, noise, change = 0, 0.0, 0.0, 0.0
        for start, stop in ((max(b - 5, 0), b - 1), (after, min(after + 4, beats.size - 1))):
            for k in range(start, stop):
                interval, at = min(time[beats[k + 1]] - time[beats[k]], 3.0), n
                while at and near[at - 1] > interval:
                    near[at], at = near[at - 1], at - 1
                near[at], n = interval, n + 1
                sureness, noise = sureness + min(odds[beats[k]], SURE), noise + summary[beats[k], 0]
        rr = near[n // 2] if n else long_rr
        for k in range(n):
            change += min(abs(near[k] / rr - 1), 0.5)
        over = min(max(height[i] - level, -8.0), 8.0) if count else 0.0
        for k in range(3):
            out[r, k] = squash(first_odds[i, k] * ODDS_STEP, 12) / 2
        out[r, 3], out[r, 4], out[r, 5] = min(odds[i], SURE) / 3, summary[i, 0] * SHAPE_STEP, 2 * squash(over, 3)
        out[r, 6], out[r, 7], out[r, 8] = 2 * rr, 2 * long_rr, count / _EXEMPLARS
        out[r, 9], out[r, 10] = 8 * change / max(n, 1), sureness / max(n, 1) / 3
        out[r, 11], out[r, 12] = noise * SHAPE_STEP / max(n, 1), min(t, 0.5) + min(duration - t, 0.5)
        out[r, 13] = trusted.size / (beats.size + 1)
        _compare(i, 2**over, summary, count, who, table, dots, out, r, 14)
        for slot, k in enumerate((b - 2, b - 1, after, after + 1)):  # the likely beats on either side
            if 0 <= k < beats.size:
                j, c, steps = beats[k], 20 + 6 * slot, 1 if slot in (1, 2) else 2
                gap = abs(time[j] - t)
                out[r, c], out[r, c + 1] = 4 * squash(gap / rr - steps, 1), 4 * squash(gap / long_rr - steps, 1)
                out[r, c + 2], out[r, c + 3] = 4 * squash(gap, 1), min(odds[j], SURE) / 3
                out[r, c + 4], out[r, c + 5] = 2 * squash(height[i] - height[j], 3), 2 * likeness(summary, i, j)
        for side, step in enumerate((-1, 1)):  # the strongest rival on either side
            j, best, c = i + step, -1, 44 + 6 * side
            while 0 <= j < time.size and abs(time[j] - t) < 1.5 * _SAME_BEAT:
                best = j if best < 0 or odds[j] > odds[best] else best
                j += step
            if best >= 0:
                out[r, c], out[r, c + 1], out[r, c + 2] = 1, 8 * abs(time[best] - t), min(odds[best], 12) / 3
                out[r, c + 3], out[r, c + 4] = 2 * squash(height[i] - height[best], 3), likeness(summary, i, best)
                out[r, c + 5] = first_odds[best, 1] * ODDS_STEP / 4


@jit
def _all_features(e: Evidence, asked: np.ndarray) -> np.ndarray:
    out, ends = np.zeros((asked.size, FEATURES), np.float32), np.searchsorted(asked, e.offsets)
    for s in range(e.lengths.size):
        own, rows = slice(e.offsets[s], e.offsets[s + 1]), slice(ends[s], ends[s + 1])
        if rows.stop > rows.start:
            _features(
                e.time[own],
                e.height[own],
                e.first_odds[own],
                e.summary[own],
                e.odds[own],
                e.lengths[s] / e.fs,
                asked[rows] - own.start,
                out[rows],
            )
    return out


def features(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The doubtful candidates, and the context network's input for each."""
    asked = _doubtful(evidence.offsets, evidence.time, evidence.odds)
    return asked, _all_features(evidence, asked)


@jit
def _dismiss_faint(e: Evidence) -> None:
    """In a long stretch with the lead off, the networks would end up trusting the luckiest noise peaks."""
    for s in range(e.lengths.size):
        level, count = 0.0, 0
        for i in range(e.offsets[s], e.offsets[s + 1]):
            plain = e.first_odds[i, 0] * ODDS_STEP > _PLAIN
            level, count = level + plain * e.height[i], count + plain
        for i in range(e.offsets[s], e.offsets[s + 1] if count else 0):
            if e.height[i] < level / count - _FAINT:
                company = 0  # of plain beats nearby; a real ECG that faint has several
                for j in range(max(i - 6, e.offsets[s]), min(i + 7, e.offsets[s + 1])):
                    near = abs(e.time[j] - e.time[i]) < 5 and abs(e.height[j] - e.height[i]) < 2
                    company += near and e.first_odds[j, 0] * ODDS_STEP > _PLAIN
                if company < 3:
                    e.odds[i] = min(e.odds[i], -SURE)


def weigh(candidates: Candidates, model: Model, passes: tuple[str, ...] = PASSES) -> Evidence:
    """Each pass sees the neighbours, rhythm and exemplars that the one before it settled on."""
    evidence = evidence_of(candidates)
    for name in passes:
        asked, odds = _doubtful(evidence.offsets, evidence.time, evidence.odds), evidence.odds.copy()
        for piece in pieces(asked.size, _AT_ONCE):
            inputs = _all_features(evidence, asked[piece])
            odds[asked[piece]] = get_backend("cpu").network(inputs, model.networks[name])[:, 0]
        evidence = evidence._replace(odds=odds)
    if passes == PASSES:
        _dismiss_faint(evidence)
    return evidence
