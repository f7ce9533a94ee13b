"""Peaks that come as regularly as beats. The context networks can take that for proof, and keep a whole series."""

from gpuqrs.detectors.learned.evidence import (
    BELIEVED,
    BREADTH,
    BROAD,
    NOISE,
    SHAPE_STEP,
    SURE,
    T_WAVE,
    Evidence,
    may_be_spike,
    odds_by_shape,
)
from gpuqrs.kernels import device_function

_HARMLESS = -4.0  # log-odds
_EARLIEST_T, _LATEST_T = 0.15, 0.7  # seconds after a beat
_LOWER = 0.5  # octaves that a T wave lies below its beat
_SAME_LAG, _SAME_HEIGHT = 0.05, 0.6  # seconds, and octaves
_REPEATS, _REACH = 3, 16  # so many of the same wave, among so many candidates either side

_FLAT, _FLATTER = 0.25, 0.7  # the most T wave that a bare spike has; and the same as a share of the signal's usual one
_QUIET = 0.45
_FEWEST_BARE = 4


@device_function
def _lag_as_t_wave(e: Evidence, i: int, first: int) -> float:
    """The time since the last beat, if candidate i is broad, lower than that, and no beat by its shape. Otherwise 0."""
    if odds_by_shape(e, i) >= 0 or e.summary[i, BREADTH] * SHAPE_STEP <= BROAD:
        return 0.0
    j = i - 1
    while j >= first and e.time[i] - e.time[j] < _LATEST_T:
        if e.odds[j] > BELIEVED and odds_by_shape(e, j) > 0:
            lag = e.time[i] - e.time[j]
            return lag if lag > _EARLIEST_T and e.height[i] < e.height[j] - _LOWER else 0.0
        j -= 1
    return 0.0


@device_function
def dismiss_t_waves(e: Evidence, first: int, stop: int) -> None:
    """A wave that follows beat after beat at the same lag has only its shape to speak for it."""
    for i in range(first, stop):
        lag = _lag_as_t_wave(e, i, first) if e.odds[i] > max(odds_by_shape(e, i), _HARMLESS) else 0.0
        if lag > 0:
            repeats = 0
            for j in range(max(i - _REACH, first), min(i + _REACH + 1, stop)):
                if j != i and abs(e.height[j] - e.height[i]) < _SAME_HEIGHT:
                    repeats += abs(_lag_as_t_wave(e, j, first) - lag) < _SAME_LAG
            if repeats >= _REPEATS:
                e.odds[i] = odds_by_shape(e, i)


@device_function
def _is_spike(e: Evidence, i: int) -> bool:
    return may_be_spike(e, i) and e.summary[i, NOISE] * SHAPE_STEP < _QUIET


@device_function
def dismiss_bare_spikes(e: Evidence, first: int, stop: int) -> None:
    """A run of spikes with nothing after them, in a lead whose beats have T waves, is a pacemaker without capture."""
    total, count = 0.0, 0
    for i in range(first, stop):
        total += (e.odds[i] > BELIEVED) * e.summary[i, T_WAVE] * SHAPE_STEP
        count += e.odds[i] > BELIEVED
    flat = min(_FLAT, _FLATTER * total / max(count, 1))
    bare, start = 0, first  # the bare spikes since the last beat, and where those that still stand begin
    for i in range(first, stop):
        if _is_spike(e, i) and e.summary[i, T_WAVE] * SHAPE_STEP < flat:
            bare += 1
        elif e.odds[i] > BELIEVED:
            bare, start = 0, i + 1
        if bare >= _FEWEST_BARE:
            for k in range(start, i + 1):
                if _is_spike(e, k):  # bare or not: a P wave may happen to follow one
                    e.odds[k] = -SURE
            start = i + 1
