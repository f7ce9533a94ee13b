"""Test that segments cover every list, on a grid anchored at the list's start."""

import numpy as np
import pytest

from gpuqrs.kernels import Int64Array, Int64Matrix, kernel
from gpuqrs.kernels.segments import segment_at, segment_count


@kernel
def _write_segment(number: int, offsets: Int64Array, size: int, out: Int64Matrix) -> None:
    segment = segment_at(offsets, number, size)
    out[number, 0] = segment.list_index
    out[number, 1] = segment.start - segment.list_start
    out[number, 2] = segment.stop - segment.list_start


@pytest.mark.parametrize("lengths", [[0], [4], [0, 0, 9, 0], [3, 1, 4, 8, 5, 13, 0, 2]])
def test_segments_cover_each_list_from_its_start(backend, lengths):
    out = backend.empty((segment_count(sum(lengths), len(lengths), 4), 3), np.int64)
    _write_segment.on(backend, out.shape[0])(backend.put(np.cumsum([0, *lengths])), 4, out)
    rows = backend.download([out])[0].tolist()
    expected = [[k, start, min(start + 4, n)] for k, n in enumerate(lengths) for start in range(0, n, 4)]
    assert [row for row in rows if row[2] > row[1]] == expected
    assert {row[0] for row in rows} == set(range(len(lengths)))
