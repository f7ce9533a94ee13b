"""Reduce a row of totals for each segment of a list to one row for the list, with no long thread.

The totals are integers, so the result does not depend on how the lists were cut.
"""

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.kernels import Int64Array, Int64Matrix, device_function, kernel
from gpuqrs.kernels.segments import ListSegment, first_segment, segment_at, segment_count

_FAN_IN = 16  # rows that one thread combines
_WHOLE_LIST = 1 << 60  # a segment size that no list reaches


def segment_size(backend: Backend, size_on_gpu: int) -> int:
    """Return the segment size for a kernel whose result does not depend on it. The CPU takes each list whole."""
    return _WHOLE_LIST if backend.shares_memory else size_on_gpu


@device_function
def segment_or_list_at(offsets: Int64Array, number: int, size: int) -> ListSegment:
    """Return what `segment_at` does for a size from `segment_size`, without a search if each list is taken whole."""
    if size < _WHOLE_LIST:
        return segment_at(offsets, number, size)
    start, stop = offsets[number], offsets[number + 1]
    return ListSegment(number, start, stop, start, stop, True)


@kernel
def _combine_rows(
    number: int, offsets: Int64Array, size: int, out_size: int, sum_columns: int, rows: Int64Matrix, out: Int64Matrix
) -> None:
    """Write the row of one segment of `out_size` items, from the `rows` of its segments of `size` items."""
    segment, combined = segment_or_list_at(offsets, number, out_size), out[number]
    for column in range(combined.size):
        combined[column] = 0
    first = first_segment(offsets, segment.list_index, size) + (segment.start - segment.list_start) // size
    count = max((segment.stop - segment.start + size - 1) // size, 1 if segment.is_first else 0)
    for k in range(first, first + count):
        row = rows[k]
        for column in range(sum_columns):
            combined[column] += row[column]
        for column in range(sum_columns, combined.size):
            combined[column] = max(combined[column], row[column])


def reduce_segments(
    backend: Backend, offsets: Array, item_count: int, size: int, rows: Array, sum_columns: int, longest: int = 0
) -> Array:
    """Return a row for each list, given an int64 row for each segment of `size` items.

    The first `sum_columns` columns are summed. Each of the others gives its largest value, or 0 if that is larger.
    `longest` is about the most items that a list has, by default all of them. It only sets the number of launches.
    """
    while size < _WHOLE_LIST:
        out_size = _FAN_IN * size if _FAN_IN * size < (longest or item_count) else _WHOLE_LIST
        count = segment_count(item_count, offsets.size - 1, out_size)
        combined = backend.empty((count, rows.shape[1]), np.int64)
        _combine_rows.on(backend, count)(offsets, size, out_size, sum_columns, rows, combined)
        rows, size = combined, out_size
    return rows
