"""Stretches that may hold no ECG, where the context networks would make beats of noise."""

from gpuqrs.detectors.learned.evidence import SURE, Evidence, odds_by_shape
from gpuqrs.kernels import device_function

_PLAIN = 5.0  # log-odds of a beat that is plain from its shape alone
_FAINT = 4.3  # octaves below the plain beats: a twentieth
_SUPPORTS = 3.5  # log-odds by shape or by context, for a beat on which the two agree
_SUPPORT_REACH, _SUPPORT_EVERY = 20.0, 12.0  # seconds: how far such beats are sought, and how often one should come
_UNSUPPORTED = 2.0  # log-odds


@device_function
def _supports(e: Evidence, i: int) -> bool:
    return max(e.odds[i], odds_by_shape(e, i)) > _SUPPORTS and min(e.odds[i], odds_by_shape(e, i)) > 0


@device_function
def doubt_the_unsupported(e: Evidence, first: int, stop: int) -> None:
    """Beats that hide in noise can be guessed at only where some are sure. Elsewhere there may be no ECG at all."""
    low = high = first
    support = 0  # among the candidates low:high
    for i in range(first, stop):
        while high < stop and e.time[high] < e.time[i] + _SUPPORT_REACH:
            support += _supports(e, high)
            high += 1
        while e.time[low] < e.time[i] - _SUPPORT_REACH:
            support -= _supports(e, low)
            low += 1
        if support * _SUPPORT_EVERY < e.time[high - 1] - e.time[low] and not _supports(e, i):
            e.odds[i] = min(e.odds[i], odds_by_shape(e, i)) - _UNSUPPORTED


@device_function
def dismiss_faint(e: Evidence, first: int, stop: int) -> None:
    """In a long stretch with the lead off, the networks would end up trusting the luckiest noise peaks."""
    total, count = 0.0, 0
    for i in range(first, stop):
        total += (odds_by_shape(e, i) > _PLAIN) * e.height[i]
        count += odds_by_shape(e, i) > _PLAIN
    for i in range(first, stop):
        if count > 0 and e.height[i] < total / count - _FAINT:
            company = 0  # of plain beats nearby; a real ECG that faint has several
            for j in range(max(i - 6, first), min(i + 7, stop)):
                is_near = abs(e.time[j] - e.time[i]) < 5 and abs(e.height[j] - e.height[i]) < 2
                company += is_near and odds_by_shape(e, j) > _PLAIN
            if company < 3:
                e.odds[i] = min(e.odds[i], -SURE)
