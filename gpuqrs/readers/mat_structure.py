"""Check a MAT file's expansion and nesting before SciPy, which limits neither, loads it."""

import itertools
import math
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

from gpuqrs.limits import MAX_FILE_ELEMENTS, check_file_limit, check_nesting
from gpuqrs.readers.decompression import Inflater, read_blocks

_HEADER_BYTES = 128  # of a MAT file from version 5 on
_TAG_BYTES = 8  # an element starts with its data type and its size
_ARRAY_TYPE, _COMPRESSED_TYPE = 14, 15
_CONTAINER_CLASSES = (1, 2, 3)  # cell arrays, structures and objects
_MAX_DIMENSIONS = 32
_ARRAY_HEAD_BYTES = 32 + 4 * _MAX_DIMENSIONS  # an array's tag, its flags and its dimensions


def _item_count(buffer: bytes, start: int, byte_order: str) -> int:
    """Return how many items the array at `start` claims to hold if it is a container, and otherwise 0."""
    flags, _, dimension_tag, dimension_bytes = struct.unpack_from(f"{byte_order}4I", buffer, start + 2 * _TAG_BYTES)
    if flags & 0xFF not in _CONTAINER_CLASSES or dimension_tag >> 16:
        return 0
    dimension_count = min(dimension_bytes // 4, _MAX_DIMENSIONS)
    return math.prod(struct.unpack_from(f"{byte_order}{dimension_count}I", buffer, start + 4 * _TAG_BYTES))


def _walk_elements(blocks: Iterable[bytes], byte_order: str) -> Iterator[tuple[int, int]]:
    """Yield the depth of each data element of one variable, and the number of items that it claims to hold."""
    buffer, buffer_start, position, array_ends = b"", 0, 0, list[int]()
    for block in itertools.chain(blocks, [bytes(_ARRAY_HEAD_BYTES - _TAG_BYTES)]):
        passed = min(position - buffer_start, len(buffer))
        buffer, buffer_start = buffer[passed:] + block, buffer_start + passed
        while (start := position - buffer_start) + _ARRAY_HEAD_BYTES <= len(buffer):
            while array_ends and array_ends[-1] <= position:
                array_ends.pop()
            data_type, byte_count = struct.unpack_from(f"{byte_order}2I", buffer, start)
            position += _TAG_BYTES
            if data_type == _ARRAY_TYPE and byte_count:
                array_ends.append(position + byte_count)
                yield len(array_ends), _item_count(buffer, start, byte_order)
            else:
                is_inside_tag = data_type >> 16  # as up to four bytes of data are
                position += 0 if is_inside_tag else byte_count + -byte_count % _TAG_BYTES
                yield len(array_ends), 0


def check_mat_structure(path: Path) -> None:
    """Raise `InputError` if a MAT file of version 5 to 7 expands too far, nests too deeply or has too many elements."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        byte_order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(header[-4:])
        inflater, count = Inflater(path), 0
        while byte_order and len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
            data_type, byte_count = struct.unpack(f"{byte_order}2I", tag)
            end = file.tell() + byte_count
            blocks = (
                inflater.blocks(file, byte_count)
                if data_type == _COMPRESSED_TYPE
                else itertools.chain([tag], read_blocks(file, byte_count))
            )
            for depth, item_count in _walk_elements(blocks, byte_order):
                count += 1 + item_count
                check_nesting(path, depth)
                check_file_limit(path, "elements", count, MAX_FILE_ELEMENTS)
            file.seek(end)
