"""Stretches of a signal: those that cannot be read, pauses, and atrial fibrillation."""

from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.detectors.learned.evidence import SILENCE, Evidence, evidence_of
from gpuqrs.engine.lists import FIBRILLATION, KIND, LIST, PAUSE, START, STOP, UNREADABLE, Candidates, Kept
from gpuqrs.kernels import BoolArray, Float64Array, Int64Array, Int64Matrix, device_function, kernel

_DOUBTFUL = 1.5  # summed doubt around a candidate
_LONGEST_PAUSE = 60.0  # seconds, after which the lead has probably come off
_QUIET = 1.5  # octaves below the beats on either side, which nothing in a pause exceeds
_AFTER_A_BEAT, _BEFORE_A_BEAT = 0.7, 0.3  # seconds that hold its own waves
_ROOM = 3  # stretches for each candidate, and for one more


class _Line(NamedTuple):
    """One list: its signal's candidates first:stop, and its beats."""

    first: int
    stop: int
    length: int
    candidate: Int64Array
    sample: Int64Array


@device_function
def _put(out: Int64Matrix, n: int, kind: int, start: int, stop: int) -> int:
    out[n, KIND], out[n, START], out[n, STOP] = kind, start, stop
    return n + 1


@device_function
def _is_silence(e: Evidence, line: _Line, k: int) -> bool:
    """Between beats k - 1 and k, where the signal's ends stand in for those that do not exist."""
    samples = _stop_of_gap(line, k) - _start_of_gap(line, k)
    return samples > SILENCE * e.timeline.fs or samples == line.length > 2 * e.timeline.fs


@device_function
def _start_of_gap(line: _Line, k: int) -> int:
    return line.sample[k - 1] + 1 if k > 0 else 0


@device_function
def _stop_of_gap(line: _Line, k: int) -> int:
    return line.sample[k] if k < line.sample.size else line.length


@device_function
def _is_pause(e: Evidence, doubt: Float64Array, line: _Line, k: int) -> bool:
    """Whether a silence was recorded throughout, and holds nothing but small waves and pacing spikes."""
    beats, start, stop = line.candidate, _start_of_gap(line, k) / e.timeline.fs, _stop_of_gap(line, k) / e.timeline.fs
    if beats.size == 0 or stop - start > _LONGEST_PAUSE:
        return False
    loudest = (e.height[beats[max(k - 1, 0)]] + e.height[beats[min(k, beats.size - 1)]]) / 2 - _QUIET
    seen = start
    for i in range(beats[k - 1] + 1 if k > 0 else line.first, beats[k] if k < beats.size else line.stop):
        is_loud = e.height[i] > loudest and e.by_shape[i].spike <= 0
        is_inside = start + _AFTER_A_BEAT < e.time[i] < stop - _BEFORE_A_BEAT
        if e.time[i] - seen > SILENCE or (is_inside and (is_loud or doubt[i] > _DOUBTFUL)):
            return False
        seen = e.time[i]
    return stop - seen <= SILENCE


@device_function
def _add_unreadable(out: Int64Matrix, first: int, n: int, start: int, stop: int) -> int:
    """Merge into the stretches first:n, and give their new end."""
    while n > first and start <= out[n - 1, STOP]:
        n -= 1
        start, stop = min(start, out[n, START]), max(stop, out[n, STOP])
    return _put(out, n, UNREADABLE, start, stop)


@device_function
def _list_unreadable(e: Evidence, doubt: Float64Array, line: _Line, out: Int64Matrix, first: int) -> int:
    n, k, second = first, 0, int(e.timeline.fs)
    for i in range(line.first, line.stop + 1):
        if i == line.stop or (k < line.candidate.size and line.candidate[k] == i):
            if _is_silence(e, line, k) and not _is_pause(e, doubt, line, k):
                n = _add_unreadable(out, first, n, _start_of_gap(line, k), _stop_of_gap(line, k))
            k += 1
        if i < line.stop and doubt[i] > _DOUBTFUL:
            at = e.timeline.sample[i]
            n = _add_unreadable(out, first, n, max(at - second, 0), min(at + second, line.length))
    return n


@device_function
def _list_pauses(e: Evidence, doubt: Float64Array, line: _Line, out: Int64Matrix, n: int) -> int:
    for k in range(line.sample.size + 1):
        if _is_silence(e, line, k) and _is_pause(e, doubt, line, k):
            n = _put(out, n, PAUSE, _start_of_gap(line, k), _stop_of_gap(line, k))
    return n


@device_function
def _list_fibrillation(line: _Line, fibrillates: BoolArray, out: Int64Matrix, n: int) -> int:
    """An episode runs from its first beat to the beat after its last, or to the signal's ends."""
    for k in range(line.sample.size):
        if fibrillates[k] and (k == 0 or not fibrillates[k - 1]):
            n = _put(out, n, FIBRILLATION, line.sample[k] if k > 0 else 0, 0)
        if fibrillates[k]:
            out[n - 1, STOP] = _stop_of_gap(line, k + 1)
    return n


@kernel
def _list_stretches(
    number: int, e: Evidence, doubt: Float64Array, kept: Kept, fibrillates: BoolArray, out: Int64Matrix, used: BoolArray
) -> None:
    timeline, first, stop = e.timeline, kept.offsets[number], kept.offsets[number + 1]
    v, s = number // timeline.lengths.size, number % timeline.lengths.size
    beats, samples = kept.candidate[first:stop], kept.sample[first:stop]
    line = _Line(timeline.offsets[s], timeline.offsets[s + 1], timeline.lengths[s], beats, samples)
    room = _ROOM * (v * timeline.sample.size + line.first + number)
    n = _list_unreadable(e, doubt, line, out, room)
    n = _list_pauses(e, doubt, line, out, n)
    n = _list_fibrillation(line, fibrillates[first:stop], out, n)
    for k in range(room, room + _ROOM * (line.stop - line.first + 1)):
        used[k] = k < n
    for k in range(room, n):
        out[k, LIST] = number


def stretches(candidates: Candidates, kept: Kept, fibrillates: Array) -> Array:
    """The table that `Beats.stretches` describes."""
    backend, lists = candidates.backend, kept.offsets.size - 1
    room = _ROOM * (lists // max(candidates.signals, 1) * candidates.count + lists)
    out, used = backend.empty((room, 4), np.int64), backend.empty(room, np.bool_)
    launch = _list_stretches.on(backend, lists)
    launch(evidence_of(candidates), candidates.columns["doubt"], kept, fibrillates, out, used)
    return backend.take(out, backend.flatnonzero(used))
