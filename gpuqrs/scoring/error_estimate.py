"""Estimate quickly the errors of many choices among the same candidates, to guide a parameter search.

A *choice* is a row of flags, one for each candidate, that says which are kept as beats. Each candidate is assigned once
to the nearest reference beat, so a choice is counted in one pass over its flags. The estimate supplies only the
difference from a baseline choice that was scored in full. No reported result comes from it.
"""

from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.kernels import BoolArray, BoolMatrix, Int32Matrix, Int64Array, device_function, kernel
from gpuqrs.kernels.library import list_containing, searchsorted_int
from gpuqrs.scoring.annotations import NOT_A_BEAT
from gpuqrs.scoring.matching import NO_PARTNER, UNMATCHED, UNSCORED, GroundTruth, ReferenceArrays

# The columns that `_count_choices` writes.
_TP = 0
_FP = 1
_SEGMENT_CANDIDATES = 4096  # for each thread of `_count_choices`; a count must fit in 16 bits


class CandidateSamples(NamedTuple):
    """Hold the sample indices of several signals' candidates. Signal k has offsets[k]:offsets[k + 1]."""

    offsets: Int64Array
    sample: Int64Array


class _BeatAssignments(NamedTuple):
    """Hold, for each candidate, the flags that describe its assignment to a reference beat."""

    is_scored: BoolArray  # it would count as either a true or a false detection
    finds_beat: BoolArray  # a reference beat lies within the matching window
    same_as_previous: BoolArray  # it has the same assignment as the candidate before it
    same_as_second_previous: BoolArray  # it has the same assignment as the candidate two before it


@device_function
def _nearest_reference(references: ReferenceArrays, signal_index: int, sample: int) -> int:
    """Return the index of the reference beat that a detection at `sample` would match, `UNMATCHED` or `UNSCORED`."""
    if not references.start <= sample < references.stop[signal_index]:
        return UNSCORED
    first, stop = references.offsets[signal_index], references.offsets[signal_index + 1]
    nearest = first + searchsorted_int(references.sample[first:stop], sample)
    if nearest > first and (
        nearest == stop or sample - references.sample[nearest - 1] <= references.sample[nearest] - sample
    ):
        nearest -= 1
    if nearest < stop and abs(references.sample[nearest] - sample) <= references.window:
        beat_class = references.beat_class[nearest]
        return nearest if beat_class < NO_PARTNER else UNSCORED if beat_class == NOT_A_BEAT else UNMATCHED
    excluded = references.excluded[
        references.excluded_offsets[signal_index] : references.excluded_offsets[signal_index + 1]
    ]
    return UNSCORED if searchsorted_int(excluded, sample) % 2 == 1 else UNMATCHED


@kernel
def _assign_candidates(
    i: int, references: ReferenceArrays, candidates: CandidateSamples, out: _BeatAssignments
) -> None:
    """Assign each candidate to its nearest reference beat, and write its flags. One thread handles one candidate."""
    signal_index = list_containing(candidates.offsets, i)
    beat = _nearest_reference(references, signal_index, candidates.sample[i])
    out.is_scored[i], out.finds_beat[i] = beat != UNSCORED, beat >= 0
    out.same_as_previous[i] = (
        i > candidates.offsets[signal_index]
        and _nearest_reference(references, signal_index, candidates.sample[i - 1]) == beat
    )
    out.same_as_second_previous[i] = (
        i > candidates.offsets[signal_index] + 1
        and _nearest_reference(references, signal_index, candidates.sample[i - 2]) == beat
    )


@kernel
def _count_choices(thread: int, assignments: _BeatAssignments, kept: BoolMatrix, out: Int32Matrix) -> None:
    """Count the true and false positives among the kept candidates. One thread handles one segment of one choice.

    Of up to three consecutive candidates that are kept and assigned to one beat, the first is true and the rest false.
    A segment may span several signals, since no assignment is the same as one in another signal.
    """
    keep, first = kept[thread % len(kept)], thread // len(kept) * _SEGMENT_CANDIDATES
    stop = min(first + _SEGMENT_CANDIDATES, keep.size)
    true_positives = scored = np.int16(0)
    for i in range(first, min(2, stop)):
        is_duplicate = assignments.same_as_previous[i] and keep[i - 1]
        scored = np.int16(scored + (keep[i] & assignments.is_scored[i]))
        true_positives = np.int16(true_positives + (keep[i] & assignments.finds_beat[i] & (not is_duplicate)))
    for i in range(max(first, 2), stop):  # no branch and narrow sums, so that the compiler can vectorise this loop
        is_duplicate = (keep[i - 1] & assignments.same_as_previous[i]) | (
            keep[i - 2] & assignments.same_as_second_previous[i]
        )
        scored = np.int16(scored + (keep[i] & assignments.is_scored[i]))
        true_positives = np.int16(true_positives + (keep[i] & assignments.finds_beat[i] & (not is_duplicate)))
    out[thread, _TP], out[thread, _FP] = true_positives, scored - true_positives


class ErrorEstimator:
    """Estimate TP, FP and FN for any choice among fixed candidates, relative to one choice that was scored in full.

    That baseline choice is `keep`, a single row with a flag for each candidate, and `counts` is its true (tp, fp, fn).
    """

    def __init__(self, truth: GroundTruth, candidates: CandidateSamples, keep: Array, counts: np.ndarray) -> None:
        self._backend = truth.backend
        self._assignments = _BeatAssignments(
            *(truth.backend.empty(candidates.sample.size, np.bool_) for _ in _BeatAssignments._fields)
        )
        _assign_candidates.on(truth.backend, candidates.sample.size)(truth.references, candidates, self._assignments)
        self._correction = counts - self._uncorrected_counts(keep)

    def _uncorrected_counts(self, keep: Array) -> np.ndarray:
        """Return (tp, fp, -tp) for each row of flags. Adding the baseline's correction turns the last into fn."""
        variants, segments = keep.shape[0], -(-keep.shape[1] // _SEGMENT_CANDIDATES)
        out = self._backend.empty((segments * variants, 2), np.int32)
        _count_choices.on(self._backend, segments * variants)(self._assignments, keep, out)
        totals = self._backend.download([out])[0].reshape(segments, variants, 2).sum(axis=0)
        return np.column_stack([totals[:, _TP], totals[:, _FP], -totals[:, _TP]])

    def counts(self, keep: Array) -> np.ndarray:
        """Return the estimated (tp, fp, fn) for each row of `keep`, which has a flag for each candidate."""
        return self._uncorrected_counts(keep) + self._correction
