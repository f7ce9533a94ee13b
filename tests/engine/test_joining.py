"""Test the joining of rows against a plain sequential reference."""

import numpy as np
import pytest

from gpuqrs.engine.joining import UNUSABLE, PointLocations, join_rows
from gpuqrs.engine.rows import cut_into_rows

FS, TOLERANCE = 100.0, 2


@pytest.mark.parametrize("lengths", [[0], [50], [0, 30_000, 30_001, 0, 7, 400_000, 0]])
def test_rows_join_in_order_without_repeats(backend, lengths):
    rng, grid = np.random.default_rng(1), cut_into_rows(np.array(lengths), FS, 2.0)
    scan_order, points = rng.permutation(grid.signal.size), []
    for row in np.argsort(scan_order):
        near_seams = rng.choice([grid.core_start[row], grid.core_stop[row]], 12) + rng.integers(-5, 6, 12)
        samples = np.clip(near_seams, grid.start[row], grid.stop[row] - 1) - grid.start[row]
        points += [(scan_order[row], sample) for sample in [*samples, UNUSABLE] if row % 5 != 4]
    expected = [[] for _ in lengths]
    for row, signal in enumerate(grid.signal):
        last = expected[signal][-1][0] if expected[signal] else -np.inf
        earliest, limit = max(grid.core_start[row] - TOLERANCE, last + TOLERANCE), grid.core_stop[row] + TOLERANCE
        usable = [(grid.start[row] + at, i) for i, (r, at) in enumerate(points) if r == scan_order[row] and at >= 0]
        expected[signal] += sorted(point for point in usable if earliest <= point[0] < limit)

    rows, samples = np.array(points, np.int64).reshape(-1, 2).T
    locations = PointLocations(backend.put(rows), backend.put(samples.astype(np.int32)))
    timeline, indices = join_rows(backend, grid, scan_order, locations, np.array(lengths), FS)
    offsets, sample, indices = backend.download([timeline.offsets, timeline.sample, indices])
    assert np.diff(offsets).tolist() == list(map(len, expected))
    assert list(zip(sample, indices, strict=True)) == [point for signal in expected for point in signal]
