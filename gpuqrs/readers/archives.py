"""Unpack gzip and zip files into a temporary folder, from which they are then read."""

import gzip
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion, check_nesting, max_expanded_count
from gpuqrs.readers.decompression import BLOCK_BYTES, member_blocks
from gpuqrs.readers.record import safe_join
from gpuqrs.readers.text import TEXT_SUFFIXES

SUFFIXES = (".gz", ".zip")
_EMPTY_LINES, _LONG_LINES, _MARKUP = "empty lines", "bytes in very long lines", "bytes of XML and JSON"
# These cost far more time and memory than samples do, so an archive of any size may hold only this many of each.
_ALWAYS_ALLOWED = {_EMPTY_LINES: 1 << 24, _LONG_LINES: 1 << 20, _MARKUP: 1 << 26}
_BLANK_BYTES = b' \t,;|"\x1a\xc2\xa0\0'  # what a line of empty cells may hold, in any encoding


def _count_costly_content(suffix: str, block: bytes) -> dict[str, int]:
    """Count what a block of a file with this suffix holds of each kind of content in `_ALWAYS_ALLOWED`."""
    if suffix in (".xml", ".json"):
        return {_MARKUP: len(block)}
    if suffix not in TEXT_SUFFIXES:
        return {}
    if len(block) == BLOCK_BYTES and b"\n" not in block and b"\r" not in block:
        return {_LONG_LINES: len(block)}
    text = np.frombuffer(block.translate(None, _BLANK_BYTES), np.uint8)
    is_feed, is_return = text == ord("\n"), text == ord("\r")
    starts_empty_line = (is_feed[:-1] & is_feed[1:]) | ((is_feed | is_return)[:-1] & is_return[1:])
    return {_EMPTY_LINES: int(np.count_nonzero(starts_empty_line))}


def _extract(path: Path, blocks: Iterable[bytes], target: Path, totals: Counter[str]) -> None:
    """Write one member of the archive `path` to `target`, and raise `InputError` as soon as it breaks a limit.

    `totals` counts what the archive has expanded to so far, and is updated.
    """
    archive_bytes, suffix = path.stat().st_size, target.suffix.lower()
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("wb") as file:
        for block in blocks:
            totals["bytes"] += file.write(block)
            check_expansion(path, archive_bytes, totals["bytes"])
            for kind, count in _count_costly_content(suffix, block).items():
                totals[kind] += count
                if totals[kind] > (limit := max_expanded_count(archive_bytes, _ALWAYS_ALLOWED[kind])):
                    raise InputError(
                        f"{path}: expands to more {kind} than the limit of {limit:,} for a compressed file of its"
                        " size. Save it uncompressed"
                    )


def _unzip(path: Path, folder: Path) -> None:
    """Extract every file of a zip archive into a folder, refusing names that lead out of it."""
    with zipfile.ZipFile(path) as archive:
        members, totals = [member for member in archive.infolist() if not member.is_dir()], Counter[str]()
        check_expansion(path, path.stat().st_size, sum(member.file_size for member in members))
        for member in members:
            check_nesting(path, member.filename.count("/"))
            _extract(path, member_blocks(archive, member), safe_join(folder, member.filename, path), totals)


def unpack(path: Path) -> tuple[tempfile.TemporaryDirectory[str], list[Path]]:
    """Unpack an archive, and return the temporary folder and the sidecar files that were copied into it.

    The folder is deleted once nothing refers to it. A gzip file's sidecar is the JSON file of the same name beside it,
    as in BIDS.
    """
    temp_folder = tempfile.TemporaryDirectory(prefix="gpuqrs-")
    unpacked_file, sidecar = Path(temp_folder.name, path.stem), path.with_name(Path(path.stem).stem + ".json")
    try:
        if path.suffix.lower() == ".gz":
            with gzip.open(path) as source:
                _extract(path, iter(lambda: source.read(BLOCK_BYTES), b""), unpacked_file, Counter())
        else:
            _unzip(path, Path(temp_folder.name))
    except (EOFError, RuntimeError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: cannot be unpacked: {error}") from error
    sidecars = [sidecar] if path.suffix.lower() == ".gz" and sidecar.is_file() else []
    for file in sidecars:
        shutil.copyfile(file, unpacked_file.with_name(file.name))
    return temp_folder, sidecars
