"""Unpack gzip and zip files into a temporary folder, from which they are then read."""

import gzip
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import IO

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion
from gpuqrs.readers.record import safe_join

SUFFIXES = (".gz", ".zip")


def _extract(path: Path, source: IO[bytes] | gzip.GzipFile, target: Path, total_bytes: int) -> int:
    """Write one member of the archive `path` to `target`, and return `total_bytes` plus the bytes written.

    The limit on expansion is checked against the real output, since the size that an archive states may be false.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    with source, target.open("wb") as file:
        while block := source.read(1 << 20):
            total_bytes += file.write(block)
            check_expansion(path, path.stat().st_size, total_bytes)
    return total_bytes


def _unzip(path: Path, folder: Path) -> None:
    """Extract every file of a zip archive into a folder, refusing names that lead out of it."""
    with zipfile.ZipFile(path) as archive:
        total_bytes = 0
        for member in (member for member in archive.infolist() if not member.is_dir()):
            total_bytes = _extract(path, archive.open(member), safe_join(folder, member.filename, path), total_bytes)


def unpack(path: Path) -> tuple[tempfile.TemporaryDirectory[str], list[Path]]:
    """Unpack an archive, and return the temporary folder and the sidecar files that were copied into it.

    The folder is deleted once nothing refers to it. A gzip file's sidecar is the JSON file of the same name beside it,
    as in BIDS.
    """
    temp_folder = tempfile.TemporaryDirectory(prefix="gpuqrs-")
    unpacked_file, sidecar = Path(temp_folder.name, path.stem), path.with_name(Path(path.stem).stem + ".json")
    try:
        if path.suffix.lower() == ".gz":
            _extract(path, gzip.open(path), unpacked_file, 0)  # noqa: SIM115
        else:
            _unzip(path, Path(temp_folder.name))
    except (EOFError, NotImplementedError, RuntimeError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: cannot be unpacked: {error}") from error
    sidecars = [sidecar] if path.suffix.lower() == ".gz" and sidecar.is_file() else []
    for file in sidecars:
        shutil.copyfile(file, unpacked_file.with_name(file.name))
    return temp_folder, sidecars
