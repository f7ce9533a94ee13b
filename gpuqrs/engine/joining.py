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

    `scan_order[r]` is row r's position in the order of scanning, which is how `PointLocations` numbers it. The other
    fields are those of `RowGrid`.
    """

    scan_order: Int64Array
    start: Int64Array
    core_start: Int64Array
    core_stop: Int64Array


class _SortedPoints(NamedTuple):
    """Hold each candidate's sample index in its signal, and the index of the point that it came from."""

    sample: Int64Array
    point: Int64Array


class _SortedRows(NamedTuple):
    """Hold each row's sorted points, those of row r at start[r]:stop[r], with unused space between the rows."""

    points: _SortedPoints
    start: Int64Array
    stop: Int64Array


@kernel
def _sort_row(row: int, rows: _RowTable, locations: PointLocations, tolerance_samples: int, out: _SortedRows) -> None:
    """Sort those of one row's points that are usable and lie in its core, to within the tolerance."""
    scanned_row, points = rows.scan_order[row], out.points
    earliest, limit = rows.core_start[row] - tolerance_samples, rows.core_stop[row] + tolerance_samples
    start = searchsorted_int(locations.row, scanned_row)
    i, stop, row_start = start, start, rows.start[row]
    while i < locations.row.size and locations.row[i] == scanned_row:
        sample = row_start + locations.sample_in_row[i]
        if locations.sample_in_row[i] != UNUSABLE and earliest <= sample < limit:
            # Insert it in order, since placing a candidate on its R peak can move it past a neighbour.
            k = stop
            while k > start and points.sample[k - 1] > sample:
                points.sample[k] = points.sample[k - 1]
                points.point[k] = points.point[k - 1]
                k -= 1
            points.sample[k] = sample
            points.point[k] = i
            stop += 1
        i += 1
    out.start[row] = start
    out.stop[row] = stop


@kernel
def _count_new_points(
    row: int, core_start: Int64Array, rows: _SortedRows, tolerance_samples: int, counts: Int64Array
) -> None:
    """Count one row's points, less those at its start that repeat the last point of the row before."""
    sample = rows.points.sample
    first = rows.start[row]
    if core_start[row] > 0 and rows.stop[row - 1] > rows.start[row - 1]:
        while first < rows.stop[row] and sample[first] < sample[rows.stop[row - 1] - 1] + tolerance_samples:
            first += 1
    counts[row] = rows.stop[row] - first


@kernel
def _compact(row: int, rows: _SortedRows, offsets: Int64Array, out: _SortedPoints) -> None:
    """Copy one row's new points into `out`, which has no unused space between rows."""
    target, count = offsets[row], offsets[row + 1] - offsets[row]
    source = rows.stop[row] - count
    for k in block_range(count):
        out.sample[target + k] = rows.points.sample[source + k]
        out.point[target + k] = rows.points.point[source + k]


def join_rows(
    backend: Backend, grid: RowGrid, scan_order: np.ndarray, locations: PointLocations, lengths: np.ndarray, fs: float
) -> tuple[Timeline, Array]:
    """Return the timeline of every signal's candidates, and the index of the point that each candidate came from.

    `scan_order[r]` is grid row r's position in the order of scanning, and `lengths` are the signals' in samples.
    """
    row_count, tolerance_samples = grid.signal.size, math.ceil(_SEAM_TOLERANCE_S * fs)
    rows = _RowTable(*map(backend.put, (scan_order, grid.start, grid.core_start, grid.core_stop)))
    padded = _SortedPoints(*(backend.empty(locations.row.size, np.int64) for _ in range(2)))
    sorted_rows = _SortedRows(padded, backend.empty(row_count, np.int64), backend.empty(row_count, np.int64))
    _sort_row.on(backend, row_count)(rows, locations, tolerance_samples, sorted_rows)
    counts = backend.empty(row_count, np.int64)
    _count_new_points.on(backend, row_count)(rows.core_start, sorted_rows, tolerance_samples, counts)
    row_offsets = np.zeros(row_count + 1, np.int64)  # summed on the host, which has to wait for the total anyway
    backend.download([counts])[0].cumsum(out=row_offsets[1:])
    out = _SortedPoints(*(backend.empty(int(row_offsets[-1]), np.int64) for _ in range(2)))
    _compact.on(backend, row_count)(sorted_rows, backend.put(row_offsets), out)
    offsets = row_offsets[np.searchsorted(grid.signal, np.arange(lengths.size + 1))]
    return Timeline(backend.put(offsets), backend.put(lengths), out.sample, fs), out.point
