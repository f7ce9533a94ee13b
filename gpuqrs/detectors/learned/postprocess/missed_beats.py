"""Peaks that look like beats, and that the context networks drop all the same."""

import math

from gpuqrs.detectors.learned.evidence import (
    BREADTH,
    BROAD,
    SAME_BEAT,
    SHAPE_STEP,
    SILENCE,
    Evidence,
    agreement,
    likeness,
    odds_by_shape,
)
from gpuqrs.kernels import device_function

_LOOKS_LIKE_A_BEAT, _SLOWEST_RUN = 1.0, 0.7  # log-odds by shape; and such peaks a second
_SHARES_A_COMPLEX = -2.0  # log-odds by shape, below which a lesser peak adds nothing
_MOST_CHANCE = 0.95

_KIN, _KIN_REACH, _KIN_ODDS = 2, 32, 1.0  # so many beats, among so many candidates either side, with these log-odds
_SAME_SHAPE, _SAME_HEIGHT = 0.95, 0.5  # a cosine, and octaves
_ROOM = 0.4  # seconds to any other beat


@device_function
def _odds_of_either(one: float, other: float) -> float:
    """Of two peaks that cannot both be the beat."""
    chance = min(1 / (1 + math.exp(-one)) + 1 / (1 + math.exp(-other)), _MOST_CHANCE)
    return max(math.log(chance / (1 - chance)), one, other)


@device_function
def join_split_odds(e: Evidence, first: int, stop: int) -> None:
    """Both shoulders of a broad complex can look like the beat. Each has part of its chance, and neither enough."""
    for i in range(first + 1, stop):
        if max(e.odds[i - 1], e.odds[i]) < 0 and e.time[i] - e.time[i - 1] < SAME_BEAT:
            both_look_right = min(odds_by_shape(e, i - 1), odds_by_shape(e, i)) > _LOOKS_LIKE_A_BEAT
            if both_look_right:
                likelier = i if e.odds[i] > e.odds[i - 1] else i - 1
                e.odds[likelier] = _odds_of_either(e.odds[i - 1], e.odds[i])


@device_function
def _as_a_whole(e: Evidence, i: int, first: int, stop: int) -> float:
    """The log-odds by shape, with those of a lesser peak of the same complex."""
    own, lesser = odds_by_shape(e, i), _SHARES_A_COMPLEX
    for j in range(max(i - 1, first), min(i + 2, stop)):
        if j != i and abs(e.time[j] - e.time[i]) < SAME_BEAT:
            lesser = max(lesser, odds_by_shape(e, j))
    return _odds_of_either(own, lesser) if _SHARES_A_COMPLEX < lesser <= own else own


@device_function
def restore_lost_runs(e: Evidence, first: int, stop: int) -> None:
    """A long gap between beats is no silence if it is full of narrow peaks that look like beats."""
    last, alike = first, 0
    for i in range(first, stop):
        if e.odds[i] > 0 or i == stop - 1:
            gap = e.time[i] - e.time[last]
            for k in range(last + 1, i if gap > SILENCE and alike > _SLOWEST_RUN * gap else last):
                e.odds[k] = max(e.odds[k], _as_a_whole(e, k, first, stop) - _LOOKS_LIKE_A_BEAT)
            last, alike = i, 0
        elif e.summary[i, BREADTH] * SHAPE_STEP < BROAD:
            alike += _as_a_whole(e, i, first, stop) > _LOOKS_LIKE_A_BEAT


@device_function
def _is_left_out(e: Evidence, i: int, first: int, stop: int) -> bool:
    """It has room for a beat, and is just like some that were kept."""
    kin = 0
    for j in range(max(i - _KIN_REACH, first), min(i + _KIN_REACH + 1, stop)):
        if e.odds[j] > 0 and abs(e.time[j] - e.time[i]) < _ROOM:
            return False
        if e.odds[j] > _KIN_ODDS and abs(e.height[j] - e.height[i]) < _SAME_HEIGHT:
            kin += agreement(e, i, j) > 0 and likeness(e, i, j) > _SAME_SHAPE
    return kin >= _KIN


@device_function
def restore_kin(e: Evidence, first: int, stop: int, lowest: float) -> None:
    """In a shape that they do not know, the networks may keep every other beat, and be sure of that rhythm."""
    for i in range(first, stop):
        if e.odds[i] < 0 < odds_by_shape(e, i) and e.height[i] > lowest and _is_left_out(e, i, first, stop):
            e.odds[i] = odds_by_shape(e, i)
