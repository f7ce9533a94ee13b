"""Join the points that a scan found in separate rows into one sorted list of candidates for each signal.

A *point* is a candidate as the scan of one row reports it, by its time within that row. Rows overlap, so two may report
the same candidate. `rows` explains a row's core.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuqrs.backends import gaps
from gpuqrs.backends.base import Array, Backend, Points, StoredRows, dc_offset
from gpuqrs.engine.candidates import Timeline
from gpuqrs.engine.rows import RowGrid
from gpuqrs.kernels import Int32Array, Int64Array, SampleArray, block_range, device_function, kernel
from gpuqrs.kernels.library import searchsorted_int

_SEAM_TOLERANCE_S = 0.02  # by how much neighbouring rows may disagree about the position of one candidate
UNUSABLE = -1  # stands for the sample index of a point at which nothing was recorded


class PointLocations(NamedTuple):
    """Hold each point's row, counted over all batches, and its sample index within that row or `UNUSABLE`."""

    row: Int64Array
    sample_in_row: Int32Array


@device_function
def _is_recorded(row: SampleArray, sample: int, zero: float, flatline_samples: int) -> bool:
    """Return whether a row holds a usable signal at a sample index.

    A missing sample is usable if its gap was bridged. Any other is usable unless it lies in a run of more than
    `flatline_samples` equal values.
    """
    if sample >= row.size:
        return False
    if gaps.is_missing(row, sample):
        return math.isfinite(gaps.bridge_slope_at(row, sample, zero, flatline_samples))
    offset = 0.0 if row.itemsize == 2 else dc_offset(row, math.nan, np.float64(row[sample]))
    value = np.float32(row[sample] - offset)
    start, stop = sample, sample + 1
    while start > 0 and sample - start <= flatline_samples and np.float32(row[start - 1] - offset) == value:
        start -= 1
    while stop < row.size and stop - sample <= flatline_samples and np.float32(row[stop] - offset) == value:
        stop += 1
    return math.isfinite(value) and stop - start <= flatline_samples


@device_function
def sample_of_point(stored_rows: StoredRows, points: Points, i: int, fs: float, flatline_samples: int) -> int:
    """Return point i's sample index within its row, or `UNUSABLE` if nothing was recorded there."""
    row_index = points.row[i]
    row = stored_rows.data[
        stored_rows.starts[row_index] : stored_rows.starts[row_index] + stored_rows.lengths[row_index]
    ]
    # The product is rounded before the addition, so that every processor gives the same sample.
    position = np.float32(np.float64(points.time[i]) * np.float32(fs))
    sample = max(int(position + np.float32(0.5)), 0)
    return sample if _is_recorded(row, sample, stored_rows.zeros[row_index], flatline_samples) else UNUSABLE


@kernel
def _locate_point(
    i: int,
    stored_rows: StoredRows,
    points: Points,
    first_row: int,
    fs: float,
    flatline_samples: int,
    out: PointLocations,
) -> None:
    """Write point i's row, counted over all batches, and its sample index within that row."""
    out.row[i] = first_row + points.row[i]
    out.sample_in_row[i] = sample_of_point(stored_rows, points, i, fs, flatline_samples)


def locate_points(
    backend: Backend, stored_rows: StoredRows, points: Points, first_row: int, fs: float, flatline_samples: int
) -> PointLocations:
    """Convert a batch's points from times to sample indices; `first_row` is the number of rows in earlier batches."""
    out = PointLocations(backend.empty(points.row.size, np.int64), backend.empty(points.row.size, np.int32))
    _locate_point.on(backend, points.row.size)(stored_rows, points, first_row, fs, flatline_samples, out)
    return out


class _RowTable(NamedTuple):
    """Describe the grid of rows to the kernels.

    Signal k has the rows offsets[k]:offsets[k + 1]. `scan_order[r]` is row r's position in the order of scanning,
    which is how `PointLocations` numbers it. The other fields are those of `RowGrid`.
    """

    offsets: Int64Array
    scan_order: Int64Array
    start: Int64Array
    core_start: Int64Array
    core_stop: Int64Array


class _SortedPoints(NamedTuple):
    """Hold each candidate's sample index in its signal, and the index of the point that it came from."""

    sample: Int64Array
    point: Int64Array


@kernel
def _count_points(slot: int, rows: _RowTable, locations: PointLocations, counts: Int64Array) -> None:
    """Count the points of signal `slot - 1`, with 0 in slot 0, so that the running total of `counts` gives offsets."""
    total = 0
    for row in range(rows.offsets[max(slot - 1, 0)], rows.offsets[slot]):
        total += searchsorted_int(locations.row, rows.scan_order[row] + 1) - searchsorted_int(
            locations.row, rows.scan_order[row]
        )
    counts[slot] = total


@kernel
def _collect_sorted_points(
    signal: int,
    rows: _RowTable,
    locations: PointLocations,
    tolerance_samples: int,
    out_offsets: Int64Array,
    out: _SortedPoints,
    counts: Int64Array,
) -> None:
    """Sort one signal's points into `out` from out_offsets[signal] on, and write their number to counts[signal + 1].

    A point is kept if it is usable, lies in its row's core to within the tolerance, and does not repeat the last
    point of the row before.
    """
    end = out_offsets[signal]
    for row in range(rows.offsets[signal], rows.offsets[signal + 1]):
        row_begin, earliest = end, rows.core_start[row] - tolerance_samples
        if end > out_offsets[signal]:
            earliest = max(earliest, out.sample[end - 1] + tolerance_samples)
        for i in range(
            searchsorted_int(locations.row, rows.scan_order[row]),
            searchsorted_int(locations.row, rows.scan_order[row] + 1),
        ):
            sample = rows.start[row] + locations.sample_in_row[i]
            if locations.sample_in_row[i] != UNUSABLE and earliest <= sample < rows.core_stop[row] + tolerance_samples:
                # Insert it in order, since placing a candidate on its R peak can move it past a neighbour.
                k = end
                while k > row_begin and out.sample[k - 1] > sample:
                    out.sample[k] = out.sample[k - 1]
                    out.point[k] = out.point[k - 1]
                    k -= 1
                out.sample[k] = sample
                out.point[k] = i
                end += 1
    counts[signal + 1] = end - out_offsets[signal]
    if signal == 0:
        counts[0] = 0


@kernel
def _compact(
    signal: int, padded_offsets: Int64Array, padded: _SortedPoints, offsets: Int64Array, out: _SortedPoints
) -> None:
    """Copy one signal's sorted points into `out`, which has no unused space between signals."""
    for k in block_range(offsets[signal + 1] - offsets[signal]):
        out.sample[offsets[signal] + k] = padded.sample[padded_offsets[signal] + k]
        out.point[offsets[signal] + k] = padded.point[padded_offsets[signal] + k]


def join_rows(
    backend: Backend, grid: RowGrid, scan_order: np.ndarray, locations: PointLocations, lengths: np.ndarray, fs: float
) -> tuple[Timeline, Array]:
    """Return the timeline of every signal's candidates, and the index of the point that each candidate came from.

    `scan_order[r]` is grid row r's position in the order of scanning, and `lengths` are the signals' in samples.
    """
    signal_count, point_count = lengths.size, locations.row.size
    row_offsets = np.searchsorted(grid.signal, np.arange(signal_count + 1))
    rows = _RowTable(*map(backend.put, (row_offsets, scan_order, grid.start, grid.core_start, grid.core_stop)))
    counts = backend.empty(signal_count + 1, np.int64)
    padded = _SortedPoints(*(backend.empty(point_count, np.int64) for _ in range(2)))
    _count_points.on(backend, signal_count + 1)(rows, locations, counts)
    padded_offsets = backend.cumsum(counts)
    tolerance_samples = math.ceil(_SEAM_TOLERANCE_S * fs)
    _collect_sorted_points.on(backend, signal_count)(rows, locations, tolerance_samples, padded_offsets, padded, counts)
    offsets = backend.cumsum(counts)
    candidate_count = int(backend.download([offsets[signal_count:]])[0][0])
    out = _SortedPoints(backend.empty(candidate_count, np.int64), backend.empty(candidate_count, np.int64))
    _compact.on(backend, signal_count)(padded_offsets, padded, offsets, out)
    return Timeline(offsets, backend.put(lengths), out.sample, fs), out.point
