"""Limits on the context networks. Each pass believes the one before, so a mistake can spread over a whole stretch."""

from gpuqrs.backends.language import helper, kernel
from gpuqrs.detectors.learned.evidence import BREADTH, ODDS_STEP, SHAPE_STEP, SILENCE, SURE, Evidence

_PLAIN = 5.0  # log-odds of a beat that is plain from its shape alone
_FAINT = 4.3  # octaves below the plain beats: a twentieth
_SUPPORTS = 3.5  # log-odds by shape or by context, for a beat on which the two agree
_SUPPORT_REACH, _SUPPORT_EVERY = 20.0, 12.0  # seconds: how far such beats are sought, and how often one should come
_UNSUPPORTED = 2.0  # log-odds
_NARROW = 0.45  # breadth; three in four of the P waves that look like beats have more
_LOOKS_LIKE_A_BEAT, _SLOWEST_RUN = 1.0, 0.7  # log-odds by shape; and such peaks a second


@helper
def _by_shape(e: Evidence, i: int) -> float:
    return e.by_shape[i].beat * ODDS_STEP


@helper
def _restore_lost_runs(e: Evidence, first: int, stop: int) -> None:
    """A long gap between beats is no silence if it is full of narrow peaks that look like beats."""
    last, alike = first, 0
    for i in range(first, stop):
        if e.odds[i] > 0 or i == stop - 1:
            gap = e.time[i] - e.time[last]
            for k in range(last + 1, i if gap > SILENCE and alike > _SLOWEST_RUN * gap else last):
                e.odds[k] = max(e.odds[k], _by_shape(e, k) - _LOOKS_LIKE_A_BEAT)
            last, alike = i, 0
        else:
            alike += _by_shape(e, i) > _LOOKS_LIKE_A_BEAT and e.summary[i, BREADTH] * SHAPE_STEP < _NARROW


@helper
def _dismiss_faint(e: Evidence, first: int, stop: int) -> None:
    """In a long stretch with the lead off, the networks would end up trusting the luckiest noise peaks."""
    total, count = 0.0, 0
    for i in range(first, stop):
        total += (_by_shape(e, i) > _PLAIN) * e.height[i]
        count += _by_shape(e, i) > _PLAIN
    for i in range(first, stop):
        if count > 0 and e.height[i] < total / count - _FAINT:
            company = 0  # of plain beats nearby; a real ECG that faint has several
            for j in range(max(i - 6, first), min(i + 7, stop)):
                is_near = abs(e.time[j] - e.time[i]) < 5 and abs(e.height[j] - e.height[i]) < 2
                company += is_near and _by_shape(e, j) > _PLAIN
            if company < 3:
                e.odds[i] = min(e.odds[i], -SURE)


@helper
def _supports(e: Evidence, i: int) -> bool:
    return max(e.odds[i], _by_shape(e, i)) > _SUPPORTS and min(e.odds[i], _by_shape(e, i)) > 0


@helper
def _doubt_the_unsupported(e: Evidence, first: int, stop: int) -> None:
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
            e.odds[i] = min(e.odds[i], _by_shape(e, i)) - _UNSUPPORTED


@kernel
def guard(s: int, e: Evidence) -> None:
    first, stop = e.timeline.offsets[s], e.timeline.offsets[s + 1]
    _doubt_the_unsupported(e, first, stop)
    _restore_lost_runs(e, first, stop)
    _dismiss_faint(e, first, stop)
