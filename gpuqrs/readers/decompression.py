"""Decompress zlib streams and zip members in small blocks, within the limit on expansion."""

import bz2
import copy
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from gpuqrs.limits import check_expansion

BLOCK_BYTES = 1 << 14


def read_blocks(file: IO[bytes], byte_count: int) -> Iterator[bytes]:
    """Yield the next `byte_count` bytes of a file in blocks, or fewer bytes if it ends first."""
    while byte_count > 0 and (block := file.read(min(byte_count, BLOCK_BYTES))):
        byte_count -= len(block)
        yield block


class Inflater:
    """Decompress the zlib streams of one file, and raise `InputError` once they together expand beyond the limit.

    A reader runs this before a library that decompresses without a limit. The sizes that a file states may be false.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._file_bytes, self._expanded_bytes = path, path.stat().st_size, 0

    def blocks(self, file: IO[bytes], byte_count: int, has_header: bool = True) -> Iterator[bytes]:
        """Yield the content of the stream that fills the next `byte_count` bytes of `file`."""
        decompressor = zlib.decompressobj(zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS)
        for compressed in read_blocks(file, byte_count):
            block = decompressor.decompress(compressed)
            self._expanded_bytes += len(block)
            check_expansion(self._path, self._file_bytes, self._expanded_bytes)
            yield block
            if decompressor.eof:
                return

    def check(self, file: IO[bytes], start: int, byte_count: int, has_header: bool = True) -> None:
        """Count the content of the stream at the offset `start` towards the limit, and discard it."""
        file.seek(start)
        for _ in self.blocks(file, byte_count, has_header):
            pass


def member_blocks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield the content of a zip archive's member in blocks, and never more than the size that it states."""
    if member.compress_type != zipfile.ZIP_BZIP2:
        with archive.open(member) as source:
            yield from read_blocks(source, member.file_size)
        return
    # `zipfile` puts no bound on what one read of bzip2 expands to, so `bz2` is given the stored bytes.
    stored = copy.copy(member)
    stored.compress_type, stored.file_size = zipfile.ZIP_STORED, member.compress_size
    del stored.CRC  # bzip2 has its own
    with archive.open(stored) as compressed, bz2.open(compressed) as content:
        yield from read_blocks(content, member.file_size)
        if content.read(1):
            raise zipfile.BadZipFile(f"{member.filename} is larger than it states")
