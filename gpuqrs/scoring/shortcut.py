"""A quick estimate of the errors of many choices among the same candidates, for a search to steer by.

Each candidate is given once to the nearest reference beat, so a choice is counted in one pass over its flags. Only
the difference from a choice that was scored properly is taken from this. No result is ever reported from it.
"""

from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.backends.language import FlagTable, Ints, IntTable, SmallInts, count_below, helper, kernel, owner_of
from gpuqrs.scoring.annotations import NOT_A_BEAT
from gpuqrs.scoring.matching import NONE, UNMATCHED, UNSCORED, References, Truth

_FOUND, _FALSE = range(2)


class Marks(NamedTuple):
    """Signal k has the candidates offsets[k]:offsets[k + 1]."""

    offsets: Ints
    sample: Ints


@helper
def _claim_of(truth: References, s: int, at: int) -> int:
    """The reference beat that a detection would find, or `UNMATCHED` or `UNSCORED`."""
    if not truth.start <= at < truth.stop[s]:
        return UNSCORED
    first, stop = truth.offsets[s], truth.offsets[s + 1]
    nearest = first + count_below(truth.sample[first:stop], at)
    if nearest > first and (nearest == stop or at - truth.sample[nearest - 1] <= truth.sample[nearest] - at):
        nearest -= 1
    if nearest < stop and abs(truth.sample[nearest] - at) <= truth.window:
        kind = truth.kind[nearest]
        return nearest if kind < NONE else UNSCORED if kind == NOT_A_BEAT else UNMATCHED
    episodes = truth.episodes[truth.episode_offsets[s] : truth.episode_offsets[s + 1]]
    return UNSCORED if count_below(episodes, at) % 2 == 1 else UNMATCHED


@kernel
def _claim(i: int, truth: References, marks: Marks, claims: SmallInts) -> None:
    claims[i] = _claim_of(truth, owner_of(marks.offsets, i), marks.sample[i])


@kernel
def _count(number: int, offsets: Ints, claims: SmallInts, kept: FlagTable, out: IntTable) -> None:
    """Of the kept candidates that claim one beat, the first finds it and the rest are false."""
    variant, s = number // (offsets.size - 1), number % (offsets.size - 1)
    own, keep = claims[offsets[s] : offsets[s + 1]], kept[variant][offsets[s] :]
    found, scored, latest = 0, 0, UNMATCHED
    for i in range(own.size):
        claim = own[i] if keep[i] else UNSCORED
        scored += claim != UNSCORED
        found += claim > latest
        latest = max(latest, claim)
    out[number, _FOUND], out[number, _FALSE] = found, scored - found


class Shortcut:
    """`keep` is one choice among the candidates, and `counts` are its true tp, fp and fn."""

    def __init__(self, truth: Truth, marks: Marks, keep: Array, counts: np.ndarray) -> None:
        self._backend, self._offsets = truth.backend, marks.offsets
        self._claims = truth.backend.empty(marks.sample.size, np.int32)
        _claim.on(truth.backend, marks.sample.size)(truth.references, marks, self._claims)
        self._correction = counts - self._counted(keep)

    def _counted(self, keep: Array) -> np.ndarray:
        variants, signals = keep.shape[0], self._offsets.size - 1
        out = self._backend.empty((variants * signals, 2), np.int64)
        _count.on(self._backend, variants * signals)(self._offsets, self._claims, keep, out)
        totals = self._backend.download([out])[0].reshape(variants, signals, 2).sum(axis=1)
        return np.column_stack([totals[:, _FOUND], totals[:, _FALSE], -totals[:, _FOUND]])

    def counts(self, keep: Array) -> np.ndarray:
        """(tp, fp, fn) for each row of flags."""
        return self._counted(keep) + self._correction
