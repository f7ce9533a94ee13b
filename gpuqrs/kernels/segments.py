"""Cut concatenated lists into *segments* of a fixed number of items, so that a kernel can have a thread for each.

List k spans offsets[k]:offsets[k + 1]. Its segments are counted from its first item, so they do not depend on the other
lists. They are numbered by arithmetic on the offsets, which spares the host from waiting for the lists' lengths. In
return, a list may end with an empty segment, and an empty list has one.
"""

from typing import NamedTuple

from gpuqrs.kernels.language import device_function
from gpuqrs.kernels.types import Int64Array


class ListSegment(NamedTuple):
    """Locate the segment start:stop within list `list_index`, which spans list_start:list_stop.

    `is_first` holds for exactly one segment of each list, even of an empty one.
    """

    list_index: int
    list_start: int
    list_stop: int
    start: int
    stop: int
    is_first: bool


def segment_count(item_count: int, list_count: int, size: int) -> int:
    """Return the number of segments of `size` items, empty ones included, in lists with `item_count` items in all."""
    return item_count // size + list_count


@device_function
def first_segment(offsets: Int64Array, list_index: int, size: int) -> int:
    """Return the number of a list's first segment. The list's segments end where those of the next begin."""
    return offsets[list_index] // size + list_index


@device_function
def segment_at(offsets: Int64Array, number: int, size: int) -> ListSegment:
    """Return the segment that has a given number, which must be less than `segment_count`."""
    low, high = 0, offsets.size - 2
    while low < high:
        middle = (low + high + 1) >> 1
        if first_segment(offsets, middle, size) <= number:
            low = middle
        else:
            high = middle - 1
    list_start, list_stop = offsets[low], offsets[low + 1]
    position = number - first_segment(offsets, low, size)
    start = min(list_start + position * size, list_stop)
    return ListSegment(low, list_start, list_stop, start, min(start + size, list_stop), position == 0)
