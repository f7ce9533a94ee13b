"""Normal, supraventricular or ventricular: each beat against the rhythm and the record's dominant beat."""

import math

import numpy as np

from gpuqrs.backends import get_backend
from gpuqrs.backends.jit import jit
from gpuqrs.detectors.learned.context import Evidence, likeness, squash, usual_intervals
from gpuqrs.detectors.learned.model import Model
from gpuqrs.detectors.learned.shape import ODDS_STEP, SHAPE_STEP

FEATURES = 64
LABELS = np.frombuffer(b"NSV", np.uint8)
_BLOCK = 128  # beats that share one dominant beat
_PANEL = 25  # beats, from the block and its neighbours, among which the dominant one is sought


@jit
def _dominant(
    panel: np.ndarray, earliness: np.ndarray, beats: np.ndarray, first_odds: np.ndarray, summary: np.ndarray
) -> int:
    """The beat most like the others that are on time and not ventricular by their shape."""
    votes = np.zeros(panel.size)
    weight = np.empty(panel.size)
    for a, k in enumerate(panel):
        weight[a] = min(earliness[k], 1.0) ** 4 * (0.3 if first_odds[beats[k], 1] > 0 else 1.0)
    for a in range(panel.size):
        for b in range(a):
            alike = max(likeness(summary, beats[panel[a]], beats[panel[b]]) - 0.7, 0.0) ** 2
            votes[a], votes[b] = votes[a] + alike * weight[b], votes[b] + alike * weight[a]
    return beats[panel[np.argmax(votes * np.sqrt(weight))]]


@jit
def _features(e: Evidence, beats: np.ndarray, out: np.ndarray) -> None:
    """One signal."""
    n, time, summary = beats.size, e.time, e.summary
    local, before = usual_intervals(time, beats, 11), np.empty(n + 1)
    for k in range(n + 1):
        before[k] = min(time[beats[k]] - time[beats[k - 1]], 3.0) if 0 < k < n else local[min(k, n - 1)]
    earliness, jitter = before[:n] / local, np.zeros(n + 1)
    for k in range(n):
        jitter[k + 1] = jitter[k] + min(abs(before[k + 1] - before[k]) / local[k], 0.15)
    unlike = np.empty(n)
    for start in range(0, n, _BLOCK):
        low, high = max(start - _BLOCK, 0), min(start + 2 * _BLOCK, n)
        panel = np.arange(low, high, (high - low) // _PANEL | 1)
        model = _dominant(panel, earliness, beats, e.first_odds, summary)
        spread = np.empty(panel.size)
        for a, k in enumerate(panel):
            spread[a] = 1 - likeness(summary, beats[k], model)
        usual_spread, intervals = np.sort(spread)[panel.size // 3], np.sort(before[low:high:3])
        mean_rr, slow_rr = before[low:high].mean(), intervals[intervals.size * 17 // 20]
        for k in range(start, min(start + _BLOCK, n)):
            i, row = beats[k], out[k]
            unlike[k] = row[0] = 3 * math.sqrt(max(1 - likeness(summary, i, model), 0.0))
            row[1], row[2] = 3 * math.sqrt(max(usual_spread, 0.0)), 2 * squash(e.height[i] - e.height[model], 3)
            for c, j in enumerate((i, model)):
                row[3 + 3 * c], row[4 + 3 * c] = e.first_odds[j, 1] * ODDS_STEP / 4, e.first_odds[j, 2] * ODDS_STEP / 4
                row[5 + 3 * c] = summary[j, 0] * SHAPE_STEP
            fast = slow = 0.0
            for d in range(1, summary.shape[1]):
                difference = ((np.float64(summary[i, d]) - summary[model, d]) * SHAPE_STEP) ** 2
                fast, slow = (fast + difference, slow) if d <= 8 else (fast, slow + difference)
            row[9], row[10], row[11] = math.sqrt(fast), math.sqrt(slow), min(e.odds[i], 8.0) / 4
            for c in range(4):  # the two intervals before the beat and the two after
                interval = before[min(max(k - 1 + c, 0), n)]
                row[12 + c], row[16 + c] = 6 * squash(interval / local[k] - 1, 1), 6 * squash(interval / mean_rr - 1, 1)
            row[20], row[21] = 4 * (before[k] / slow_rr - 1), 6 * squash(before[k] / before[max(k - 1, 0)] - 1, 1)
            row[22], row[23] = 6 * squash(before[k + 1] / before[k] - 1, 1), 2 * mean_rr
            row[24], row[25] = 2 * min(before[k], 1.5), 4 * (local[k] / mean_rr - 1)
            for c, reach in enumerate((5, 24)):  # an irregular rhythm makes earliness mean less
                a, b = max(k - reach, 0), min(k + reach, n)
                row[26 + c] = 20 * (jitter[b] - jitter[a]) / (b - a)
            row[28] = 10 * (intervals[intervals.size * 3 // 5] - intervals[intervals.size * 2 // 5]) / mean_rr
    for k in range(n):
        i, row = beats[k], out[k]
        for c, step in enumerate((-2, -1, 1, 2)):
            other = min(max(k + step, 0), n - 1)
            row[29 + c], row[33 + c] = unlike[other], e.first_odds[beats[other], 1] * ODDS_STEP / 4
            if abs(step) == 1:
                row[36 + c] = 3 * math.sqrt(max(1 - likeness(summary, i, beats[other]), 0.0))
                row[38 + c] = 2 * squash(e.height[i] - e.height[beats[other]], 3)
                row[40 + c] = e.first_odds[beats[other], 2] * ODDS_STEP / 4
    _add_kin(e, beats, unlike, out)
    _add_regularity(before, out)


@jit
def _add_regularity(before: np.ndarray, out: np.ndarray) -> None:
    """An early beat stands out from steady intervals. In atrial fibrillation there are none to stand out from."""
    n = len(out)
    steady = np.zeros((3, n + 1))  # running counts of intervals close to the one before, and to the one before that
    for k in range(n):
        step, skip = abs(before[k + 1] / before[k] - 1), abs(before[k + 1] / before[max(k - 1, 0)] - 1)
        for c, close in enumerate((step < 0.03, step < 0.08, skip < 0.04)):
            steady[c, k + 1] = steady[c, k] + close
    for k in range(n):
        for c, (back, on) in enumerate(((10, 0), (0, 10), (40, 40))):
            low, high = max(k - back, 0), min(k + on, n)
            for kind in range(3):
                out[k, 48 + 3 * c + kind] = 4 * (steady[kind, high] - steady[kind, low] + 0.5) / (high - low + 1)
        low, high = max(k - 24, 0), min(k + 25, n)
        shorter = same = same_after = between = 0
        for j in range(low, high):
            ratio = before[j] / before[k]
            shorter, same = shorter + (ratio < 0.96), same + (0.96 <= ratio <= 1.04)
            between, same_after = (
                between + (1.04 < ratio < 1.2),
                same_after + (abs(before[j] / before[k + 1] - 1) < 0.04),
            )
        for c, count in enumerate((shorter, same, same_after, between)):
            out[k, 57 + c] = 4 * math.sqrt(count / (high - low))
        low, high = max(k - 12, 0), min(k + 13, n)
        for c, column in enumerate((4, 10, 9)):  # the shape network's view, and how much the waves vary
            out[k, 61 + c] = out[low:high, column].mean()


@jit
def _add_kin(e: Evidence, beats: np.ndarray, unlike: np.ndarray, out: np.ndarray) -> None:
    """Beats of one shape share a class, so each also gets the means over the nearby beats that look like it."""
    n = beats.size
    odd = np.flatnonzero(unlike > 0.7)
    for k in range(n):
        out[k, 43], out[k, 44], out[k, 45], out[k, 46] = out[k, 3], out[k, 12], out[k, 22], 0.0
    for place, k in enumerate(odd):
        weights, shape, early, pause = 1.0, out[k, 3], out[k, 12], out[k, 22]
        low, high = max(place - 12, 0), min(place + 13, odd.size)
        for other in odd[low:high]:
            weight = max(10 * likeness(e.summary, beats[k], beats[other]) - 9, 0.0) * (other != k)
            weights, shape = weights + weight, shape + weight * out[other, 3]
            early, pause = early + weight * out[other, 12], pause + weight * out[other, 22]
        out[k, 43], out[k, 44], out[k, 45] = shape / weights, early / weights, pause / weights
        out[k, 46], out[k, 47] = math.sqrt(weights) / 2, 3 * weights / (odd[high - 1] - odd[low] + 8)


@jit
def features(e: Evidence, keep: np.ndarray) -> np.ndarray:
    out, ends = np.zeros((keep.size, FEATURES), np.float32), np.searchsorted(keep, e.offsets)
    for s in range(e.lengths.size):
        if ends[s + 1] > ends[s]:
            _features(e, keep[ends[s] : ends[s + 1]], out[ends[s] : ends[s + 1]])
    return out


def classify(evidence: Evidence, keep: np.ndarray, model: Model) -> np.ndarray:
    scores = get_backend("cpu").network(features(evidence, keep), model.networks["label"])
    return LABELS[scores[:, : LABELS.size].argmax(axis=1)]
