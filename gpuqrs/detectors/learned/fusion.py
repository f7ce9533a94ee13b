"""Merging the candidates of a record's leads, each lead weighted by how clear it is at that moment."""

import numpy as np

from gpuqrs.backends.jit import jit
from gpuqrs.detectors.learned.context import SURE, Evidence

_SAME_BEAT = 0.12  # seconds between leads
_ABSENT = -4.0  # the log-odds of a lead that has no candidate there
_NEARBY = 3.0  # seconds either side over which a lead's clarity is judged
_FIRST_LEAD = 1.0  # head start in log-odds for the lead that supplies a beat's time and shape


@jit
def _clarity(time: np.ndarray, odds: np.ndarray, at: float) -> float:
    """Near 1 where a lead's beats are all sure, near 0 where it is noisy or silent."""
    sure = doubt = 0.0
    for i in range(np.searchsorted(time, at - _NEARBY), np.searchsorted(time, at + _NEARBY)):
        sure += min(max(odds[i] / SURE, 0.0), 1.0) ** 2
        doubt += max(1 - abs(odds[i]) / SURE, 0.0)
    return 0.02 + (sure / (sure + doubt + 0.5)) ** 2


@jit
def _merge(e: Evidence, leads: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    chosen, fused = np.empty(e.time.size, np.int64), np.empty(e.time.size, np.float32)
    offsets, taken, n = np.zeros(leads.size, np.int64), np.zeros(e.time.size, np.bool_), 0
    for record in range(leads.size - 1):
        first, last = e.offsets[leads[record]], e.offsets[leads[record + 1]]
        for seed in first + np.argsort(-e.odds[first:last], kind="mergesort"):
            if taken[seed]:
                continue
            at, total, weights, best, merit = e.time[seed], 0.0, 0.0, seed, -np.inf
            for lead in range(leads[record], leads[record + 1]):
                low, high = e.offsets[lead], e.offsets[lead + 1]
                odds, i = _ABSENT, low + np.searchsorted(e.time[low:high], at - _SAME_BEAT)
                while i < high and e.time[i] < at + _SAME_BEAT:
                    if not taken[i]:
                        taken[i], odds = True, max(odds, min(e.odds[i], 1.5 * SURE))
                        rank = min(e.odds[i], 0.0) + _FIRST_LEAD * (lead == leads[record]) + 1e-3 * e.odds[i]
                        if rank > merit:
                            best, merit = i, rank
                    i += 1
                weight = _clarity(e.time[low:high], e.odds[low:high], at)
                total, weights = total + weight * odds, weights + weight
            chosen[n], fused[n] = best, total / weights
            n += 1
        own = slice(offsets[record], n)
        order = np.argsort(e.sample[chosen[own]], kind="mergesort")
        chosen[own], fused[own], offsets[record + 1] = chosen[own][order], fused[own][order], n
    return offsets, chosen[:n], fused[:n]


def merge(evidence: Evidence, leads: np.ndarray) -> Evidence:
    """One signal per record, where record k is signals leads[k]:leads[k + 1]."""
    offsets, chosen, odds = _merge(evidence, leads)
    per_candidate = ("sample", "time", "height", "first_odds", "summary")
    columns = {name: getattr(evidence, name)[chosen] for name in per_candidate}
    return evidence._replace(lengths=evidence.lengths[leads[:-1]], offsets=offsets, odds=odds, **columns)
