"""A quick estimate of the errors of many choices among the same candidates, for a search to steer by.

Each candidate is given once to the nearest reference beat, so a choice is counted in one pass over its flags. Only
the difference from a choice that was scored properly is taken from this. No result is ever reported from it.
"""

from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.kernels import BoolArray, BoolMatrix, Int64Array, Int64Matrix, device_function, kernel
from gpuqrs.kernels.library import list_containing, searchsorted_int
from gpuqrs.scoring.annotations import NOT_A_BEAT
from gpuqrs.scoring.matching import NONE, UNMATCHED, UNSCORED, References, Truth

_FOUND, _FALSE = range(2)


class Marks(NamedTuple):
    """Signal k has the candidates offsets[k]:offsets[k + 1]."""

    offsets: Int64Array
    sample: Int64Array


class _Claims(NamedTuple):
    """Whether each candidate would count at all, would find a beat, and claims the same as those before it."""

    is_scored: BoolArray
    finds: BoolArray
    like_last: BoolArray
    like_last_but_one: BoolArray


@device_function
def _claim_of(truth: References, s: int, at: int) -> int:
    """The reference beat that a detection would find, or `UNMATCHED` or `UNSCORED`."""
    if not truth.start <= at < truth.stop[s]:
        return UNSCORED
    first, stop = truth.offsets[s], truth.offsets[s + 1]
    nearest = first + searchsorted_int(truth.sample[first:stop], at)
    if nearest > first and (nearest == stop or at - truth.sample[nearest - 1] <= truth.sample[nearest] - at):
        nearest -= 1
    if nearest < stop and abs(truth.sample[nearest] - at) <= truth.window:
        kind = truth.kind[nearest]
        return nearest if kind < NONE else UNSCORED if kind == NOT_A_BEAT else UNMATCHED
    episodes = truth.episodes[truth.episode_offsets[s] : truth.episode_offsets[s + 1]]
    return UNSCORED if searchsorted_int(episodes, at) % 2 == 1 else UNMATCHED


@kernel
def _claim(i: int, truth: References, marks: Marks, out: _Claims) -> None:
    s = list_containing(marks.offsets, i)
    claim = _claim_of(truth, s, marks.sample[i])
    out.is_scored[i], out.finds[i] = claim != UNSCORED, claim >= 0
    out.like_last[i] = i > marks.offsets[s] and _claim_of(truth, s, marks.sample[i - 1]) == claim
    out.like_last_but_one[i] = i > marks.offsets[s] + 1 and _claim_of(truth, s, marks.sample[i - 2]) == claim


@kernel
def _count(number: int, offsets: Int64Array, claims: _Claims, kept: BoolMatrix, out: Int64Matrix) -> None:
    """Of up to three kept candidates that claim one beat, the first finds it and the rest are false."""
    variant, s = number // (offsets.size - 1), number % (offsets.size - 1)
    keep, first, stop = kept[variant], offsets[s], offsets[s + 1]
    found = scored = 0
    for i in range(first, min(first + 2, stop)):
        scored += keep[i] & claims.is_scored[i]
        found += keep[i] and claims.finds[i] and not (claims.like_last[i] and keep[i - 1])
    for i in range(first + 2, stop):  # without a branch, so that it takes many at once
        is_late = (keep[i - 1] & claims.like_last[i]) | (keep[i - 2] & claims.like_last_but_one[i])
        scored += keep[i] & claims.is_scored[i]
        found += keep[i] & claims.finds[i] & (not is_late)
    out[number, _FOUND], out[number, _FALSE] = found, scored - found


class Shortcut:
    """`keep` is one choice among the candidates, and `counts` are its true tp, fp and fn."""

    def __init__(self, truth: Truth, marks: Marks, keep: Array, counts: np.ndarray) -> None:
        self._backend, self._offsets = truth.backend, marks.offsets
        self._claims = _Claims(*(truth.backend.empty(marks.sample.size, np.bool_) for _ in _Claims._fields))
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
