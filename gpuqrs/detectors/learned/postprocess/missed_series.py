"""Complexes that are broad and smooth, or that a band-pass filter has set ringing.

One alone could be a P wave, a pulse or noise, so the networks may drop a whole lead of them.
"""

from gpuqrs.detectors.learned.evidence import Evidence, agreement, likeness, may_be_spike, odds_by_shape
from gpuqrs.kernels import device_function

# Log-odds by shape. Nearly every series of P waves or pulses has a lower mean.
_LEAST_ALONE, _LEAST_MEAN = -2.5, -0.5
_RESTORED = 1.0  # log-odds
_REACH, _FEWEST = 32, 4  # a series has lost so many members, among so many candidates either side
_SAME_SHAPE, _SAME_HEIGHT = 0.9, 0.5  # a cosine, and octaves
_OWN_CYCLE, _ALONE = 0.3, 1.5  # seconds to any taller peak or beat, and to a beat of another shape


@device_function
def _stands_out(e: Evidence, i: int, first: int, stop: int) -> bool:
    for step in range(-1, 2, 2):
        j = i + step
        while first <= j < stop and abs(e.time[j] - e.time[i]) < _OWN_CYCLE:
            if e.height[j] > e.height[i]:
                return False
            j += step
    return True


@device_function
def _is_in_series(e: Evidence, i: int, first: int, stop: int) -> bool:
    """Most of the tall peaks that were dropped are just like it, and together they are about as likely beats as not."""
    members, dropped, strangers, total = 0, 0, 0, 0.0
    for j in range(max(i - _REACH, first), min(i + _REACH + 1, stop)):
        over = e.height[j] - e.height[i]
        is_member = abs(over) < _SAME_HEIGHT and agreement(e, i, j) > 0 and likeness(e, i, j) > _SAME_SHAPE
        if e.odds[j] > 0 and abs(e.time[j] - e.time[i]) < (_OWN_CYCLE if is_member else _ALONE):
            return False
        if is_member:
            members += 1
            dropped += e.odds[j] <= _RESTORED
            total += odds_by_shape(e, j)
        elif e.odds[j] <= 0 and over > -_SAME_HEIGHT:
            strangers += _stands_out(e, j, first, stop)
    return dropped >= _FEWEST and members >= strangers and total > _LEAST_MEAN * members


@device_function
def restore_series(e: Evidence, first: int, stop: int, lowest: float) -> None:
    for i in range(first, stop):
        could_be_beat = odds_by_shape(e, i) > _LEAST_ALONE and e.height[i] > lowest and not may_be_spike(e, i)
        if e.odds[i] <= 0 and could_be_beat and _stands_out(e, i, first, stop) and _is_in_series(e, i, first, stop):
            e.odds[i] = _RESTORED
