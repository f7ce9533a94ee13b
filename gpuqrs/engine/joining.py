"""From the points that each row's scan found to one sorted list of candidates for each signal."""

import math
from typing import NamedTuple

import numpy as np

from gpuqrs.backends import gaps
from gpuqrs.backends.base import Array, Backend, Cut, Points, offset_of
from gpuqrs.engine.lists import Timeline
from gpuqrs.engine.rows import Grid
from gpuqrs.kernels import Int32Array, Int64Array, SampleArray, block_range, device_function, kernel
from gpuqrs.kernels.library import searchsorted_int

_OVERLAP = 0.02  # seconds by which neighbouring rows may disagree about one candidate
UNUSABLE = -1


class Located(NamedTuple):
    """For each point: its row, counted over all batches, and its sample within that, or `UNUSABLE`."""

    row: Int64Array
    local: Int32Array


@device_function
def _is_recorded(row: SampleArray, at: int, zero: float, flat: int) -> bool:
    """Whether a sample is in a gap that was bridged, or is neither missing nor within more than `flat` equal ones."""
    if at >= row.size:
        return False
    if gaps.is_missing(row, at):
        return math.isfinite(gaps.bridge_at(row, at, zero, flat))
    offset = 0.0 if row.itemsize == 2 else offset_of(row, math.nan, float(row[at]))
    value = np.float32(row[at] - offset)
    start, stop = at, at + 1
    while start > 0 and at - start <= flat and np.float32(row[start - 1] - offset) == value:
        start -= 1
    while stop < row.size and stop - at <= flat and np.float32(row[stop] - offset) == value:
        stop += 1
    return math.isfinite(value) and stop - start <= flat


@device_function
def sample_of(cut: Cut, points: Points, n: int, fs: float, flat: int) -> int:
    """A point's sample within its row, or `UNUSABLE`."""
    r = points.row[n]
    row = cut.data[cut.starts[r] : cut.starts[r] + cut.lengths[r]]
    position = np.float32(float(points.time[n]) * np.float32(fs))  # rounded on its own, on every processor
    at = max(int(position + np.float32(0.5)), 0)
    return at if _is_recorded(row, at, cut.zeros[r], flat) else UNUSABLE


@kernel
def _locate(n: int, cut: Cut, points: Points, first_row: int, fs: float, flat: int, out: Located) -> None:
    out.row[n] = first_row + points.row[n]
    out.local[n] = sample_of(cut, points, n, fs, flat)


def locate(backend: Backend, cut: Cut, points: Points, first_row: int, fs: float, flat: int) -> Located:
    out = Located(backend.empty(points.row.size, np.int64), backend.empty(points.row.size, np.int32))
    _locate.on(backend, points.row.size)(cut, points, first_row, fs, flat, out)
    return out


class _Rows(NamedTuple):
    """Signal k has the rows first[k]:first[k + 1], of which row r was the `scanned[r]`-th. The rest is the grid's."""

    first: Int64Array
    scanned: Int64Array
    start: Int64Array
    low: Int64Array
    high: Int64Array


class _Sorted(NamedTuple):
    """Candidates, and the point that each came from."""

    sample: Int64Array
    point: Int64Array


@kernel
def _count_points(s: int, rows: _Rows, located: Located, counts: Int64Array) -> None:
    """counts[s + 1] is for signal s, so that their running total gives offsets."""
    total = 0
    for r in range(rows.first[max(s - 1, 0)], rows.first[s]):
        total += searchsorted_int(located.row, rows.scanned[r] + 1) - searchsorted_int(located.row, rows.scanned[r])
    counts[s] = total


@kernel
def _sort_signal(
    s: int, rows: _Rows, located: Located, overlap: int, room: Int64Array, out: _Sorted, counts: Int64Array
) -> None:
    """Keep the points that their rows answer for, from room[s] on."""
    n = room[s]
    for r in range(rows.first[s], rows.first[s + 1]):
        before, least = n, rows.low[r] - overlap
        if n > room[s]:
            least = max(least, out.sample[n - 1] + overlap)
        for i in range(
            searchsorted_int(located.row, rows.scanned[r]), searchsorted_int(located.row, rows.scanned[r] + 1)
        ):
            at = rows.start[r] + located.local[i]
            if located.local[i] != UNUSABLE and least <= at < rows.high[r] + overlap:
                k = n  # placing a candidate on its R peak can move it past a neighbour
                while k > before and out.sample[k - 1] > at:
                    out.sample[k] = out.sample[k - 1]
                    out.point[k] = out.point[k - 1]
                    k -= 1
                out.sample[k] = at
                out.point[k] = i
                n += 1
    counts[s + 1] = n - room[s]
    if s == 0:
        counts[0] = 0


@kernel
def _close_up(s: int, room: Int64Array, loose: _Sorted, offsets: Int64Array, out: _Sorted) -> None:
    for k in block_range(offsets[s + 1] - offsets[s]):
        out.sample[offsets[s] + k] = loose.sample[room[s] + k]
        out.point[offsets[s] + k] = loose.point[room[s] + k]


def join(
    backend: Backend, grid: Grid, scanned: np.ndarray, located: Located, lengths: np.ndarray, fs: float
) -> tuple[Timeline, Array]:
    """The candidates, and the point that each came from. Grid row r was the `scanned[r]`-th to be scanned."""
    signals, points = lengths.size, located.row.size
    first = np.searchsorted(grid.signal, np.arange(signals + 1))
    rows = _Rows(*map(backend.put, (first, scanned, grid.start, grid.low, grid.high)))
    counts, loose = backend.empty(signals + 1, np.int64), _Sorted(*(backend.empty(points, np.int64) for _ in range(2)))
    _count_points.on(backend, signals + 1)(rows, located, counts)
    room = backend.cumsum(counts)
    _sort_signal.on(backend, signals)(rows, located, math.ceil(_OVERLAP * fs), room, loose, counts)
    offsets = backend.cumsum(counts)
    total = int(backend.download([offsets[signals:]])[0][0])
    out = _Sorted(backend.empty(total, np.int64), backend.empty(total, np.int64))
    _close_up.on(backend, signals)(room, loose, offsets, out)
    return Timeline(offsets, backend.put(lengths), out.sample, fs), out.point
