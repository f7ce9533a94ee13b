"""List a signal's episodes: unreadable stretches, pauses and atrial fibrillation.

*Gap k* is the time between beats k - 1 and k. The signal's ends stand in for the beats before the first and after the
last.
"""

from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.detectors.learned.evidence import LONG_GAP_S, Evidence, evidence_of
from gpuqrs.engine.candidates import (
    FIBRILLATION,
    KIND_COLUMN,
    LIST_COLUMN,
    PAUSE,
    START_COLUMN,
    STOP_COLUMN,
    UNREADABLE,
    Candidates,
    SelectedBeats,
)
from gpuqrs.kernels import BoolArray, Float64Array, Int64Array, Int64Matrix, device_function, kernel

_UNREADABLE_UNCERTAINTY = 1.5  # the signal is unreadable around a candidate with more summed uncertainty than this
_MAX_PAUSE_S = 60.0  # in a longer gap, the lead has probably come off
_PAUSE_DROP_OCTAVES = 1.5  # the waves in a pause are at least this far below the beats on either side
_AFTER_BEAT_S = 0.7  # this time after a beat holds its T wave, and is exempt from the tests for a pause
_BEFORE_BEAT_S = 0.3  # so is this time before a beat, which holds its P wave
_ROWS_PER_CANDIDATE = 3  # a list's output has this many rows for each candidate, and for one more


class _SignalBeats(NamedTuple):
    """Hold the beats that one variant chose in one signal.

    The signal has the candidates first:stop, and `length` samples. `candidate` and `sample` have an entry for each
    beat.
    """

    first: int
    stop: int
    length: int
    candidate: Int64Array
    sample: Int64Array


@device_function
def _append_episode(out: Int64Matrix, row: int, kind: int, start: int, stop: int) -> int:
    """Write an episode into one row of `out`, and return the next row."""
    out[row, KIND_COLUMN], out[row, START_COLUMN], out[row, STOP_COLUMN] = kind, start, stop
    return row + 1


@device_function
def _is_long_gap(evidence: Evidence, signal: _SignalBeats, k: int) -> bool:
    """Return whether gap k is longer than `LONG_GAP_S`, or is the whole of a signal of more than two seconds."""
    samples = _stop_of_gap(signal, k) - _start_of_gap(signal, k)
    return samples > LONG_GAP_S * evidence.timeline.fs or samples == signal.length > 2 * evidence.timeline.fs


@device_function
def _start_of_gap(signal: _SignalBeats, k: int) -> int:
    """Return the first sample of gap k."""
    return signal.sample[k - 1] + 1 if k > 0 else 0


@device_function
def _stop_of_gap(signal: _SignalBeats, k: int) -> int:
    """Return the sample just after gap k."""
    return signal.sample[k] if k < signal.sample.size else signal.length


@device_function
def _is_pause(evidence: Evidence, uncertainty: Float64Array, signal: _SignalBeats, k: int) -> bool:
    """Return whether gap k is a pause: recorded throughout, and with nothing but small waves and pacing spikes in it.

    The caller checks that the gap is long. One over `_MAX_PAUSE_S`, or in a signal without beats, is no pause. A long
    time without any candidate shows that samples were missing or flat.
    """
    beats, start, stop = (
        signal.candidate,
        _start_of_gap(signal, k) / evidence.timeline.fs,
        _stop_of_gap(signal, k) / evidence.timeline.fs,
    )
    if beats.size == 0 or stop - start > _MAX_PAUSE_S:
        return False
    max_height = (
        evidence.height[beats[max(k - 1, 0)]] + evidence.height[beats[min(k, beats.size - 1)]]
    ) / 2 - _PAUSE_DROP_OCTAVES
    last_seen_s = start
    for i in range(beats[k - 1] + 1 if k > 0 else signal.first, beats[k] if k < beats.size else signal.stop):
        is_tall = evidence.height[i] > max_height and evidence.by_shape[i].spike <= 0
        is_inside = start + _AFTER_BEAT_S < evidence.time[i] < stop - _BEFORE_BEAT_S
        if evidence.time[i] - last_seen_s > LONG_GAP_S or (
            is_inside and (is_tall or uncertainty[i] > _UNREADABLE_UNCERTAINTY)
        ):
            return False
        last_seen_s = evidence.time[i]
    return stop - last_seen_s <= LONG_GAP_S


@device_function
def _add_unreadable(out: Int64Matrix, first_row: int, next_row: int, start: int, stop: int) -> int:
    """Merge an unreadable stretch into the rows first_row:next_row, and return the next row."""
    while next_row > first_row and start <= out[next_row - 1, STOP_COLUMN]:
        next_row -= 1
        start, stop = min(start, out[next_row, START_COLUMN]), max(stop, out[next_row, STOP_COLUMN])
    return _append_episode(out, next_row, UNREADABLE, start, stop)


@device_function
def _list_unreadable(
    evidence: Evidence, uncertainty: Float64Array, signal: _SignalBeats, out: Int64Matrix, first_row: int
) -> int:
    """Write the unreadable stretches from `first_row` on, and return the next row.

    They are the long gaps that are not pauses, and one second on either side of each candidate with much uncertainty
    around it.
    """
    next_row, k, one_second = first_row, 0, int(evidence.timeline.fs)
    for i in range(signal.first, signal.stop + 1):
        if i == signal.stop or (k < signal.candidate.size and signal.candidate[k] == i):
            if _is_long_gap(evidence, signal, k) and not _is_pause(evidence, uncertainty, signal, k):
                next_row = _add_unreadable(out, first_row, next_row, _start_of_gap(signal, k), _stop_of_gap(signal, k))
            k += 1
        if i < signal.stop and uncertainty[i] > _UNREADABLE_UNCERTAINTY:
            sample = evidence.timeline.sample[i]
            next_row = _add_unreadable(
                out, first_row, next_row, max(sample - one_second, 0), min(sample + one_second, signal.length)
            )
    return next_row


@device_function
def _list_pauses(
    evidence: Evidence, uncertainty: Float64Array, signal: _SignalBeats, out: Int64Matrix, next_row: int
) -> int:
    """Write the pauses from `next_row` on, and return the row after them."""
    for k in range(signal.sample.size + 1):
        if _is_long_gap(evidence, signal, k) and _is_pause(evidence, uncertainty, signal, k):
            next_row = _append_episode(out, next_row, PAUSE, _start_of_gap(signal, k), _stop_of_gap(signal, k))
    return next_row


@device_function
def _list_fibrillation(signal: _SignalBeats, in_fibrillation: BoolArray, out: Int64Matrix, next_row: int) -> int:
    """Write the episodes of atrial fibrillation from `next_row` on, and return the row after them.

    An episode runs from its first beat to the beat after its last, or to the signal's ends.
    """
    for k in range(signal.sample.size):
        if in_fibrillation[k] and (k == 0 or not in_fibrillation[k - 1]):
            next_row = _append_episode(out, next_row, FIBRILLATION, signal.sample[k] if k > 0 else 0, 0)
        if in_fibrillation[k]:
            out[next_row - 1, STOP_COLUMN] = _stop_of_gap(signal, k + 1)
    return next_row


@kernel
def _list_signal_episodes(
    list_index: int,
    evidence: Evidence,
    uncertainty: Float64Array,
    kept: SelectedBeats,
    in_fibrillation: BoolArray,
    out: Int64Matrix,
    is_used: BoolArray,
) -> None:
    """Write one list's episodes into its rows of `out`, and flag the rows that it used.

    There is one thread for each list of beats, that is for each pair of variant and signal.
    """
    timeline, first, stop = evidence.timeline, kept.offsets[list_index], kept.offsets[list_index + 1]
    variant, signal_index = list_index // timeline.lengths.size, list_index % timeline.lengths.size
    beats, samples = kept.candidate[first:stop], kept.sample[first:stop]
    signal = _SignalBeats(
        timeline.offsets[signal_index],
        timeline.offsets[signal_index + 1],
        timeline.lengths[signal_index],
        beats,
        samples,
    )
    first_row = _ROWS_PER_CANDIDATE * (variant * timeline.sample.size + signal.first + list_index)
    next_row = _list_unreadable(evidence, uncertainty, signal, out, first_row)
    next_row = _list_pauses(evidence, uncertainty, signal, out, next_row)
    next_row = _list_fibrillation(signal, in_fibrillation[first:stop], out, next_row)
    for k in range(first_row, first_row + _ROWS_PER_CANDIDATE * (signal.stop - signal.first + 1)):
        is_used[k] = k < next_row
    for k in range(first_row, next_row):
        out[k, LIST_COLUMN] = list_index


def list_episodes(candidates: Candidates, kept: SelectedBeats, in_fibrillation: Array) -> Array:
    """Return the episodes of every list of beats as rows of (list, kind, start, stop), with times in samples."""
    backend, list_count = candidates.backend, kept.offsets.size - 1
    row_count = _ROWS_PER_CANDIDATE * (list_count // max(candidates.signal_count, 1) * candidates.count + list_count)
    out, is_used = backend.empty((row_count, 4), np.int64), backend.empty(row_count, np.bool_)
    launch = _list_signal_episodes.on(backend, list_count)
    launch(evidence_of(candidates), candidates.columns["uncertainty"], kept, in_fibrillation, out, is_used)
    return backend.take(out, backend.flatnonzero(is_used))
