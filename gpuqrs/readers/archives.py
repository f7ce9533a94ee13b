"""gzip and zip files, which are unpacked into a temporary folder and read from there."""

import gzip
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import IO

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion
from gpuqrs.readers.record import inside

SUFFIXES = (".gz", ".zip")


def _copy(path: Path, source: IO[bytes] | gzip.GzipFile, target: Path, done: int) -> int:
    """Counts what really comes out, since the size that an archive states may be false."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with source, target.open("wb") as file:
        while block := source.read(1 << 20):
            done += file.write(block)
            check_expansion(path, path.stat().st_size, done)
    return done


def _unzip(path: Path, folder: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        done = 0
        for member in (member for member in archive.infolist() if not member.is_dir()):
            done = _copy(path, archive.open(member), inside(folder, member.filename, path), done)


def unpack(path: Path) -> tuple[tempfile.TemporaryDirectory[str], list[Path]]:
    """The folder, which lasts as long as it is referred to, and the files beside the archive that were put in it."""
    scratch = tempfile.TemporaryDirectory(prefix="gpuqrs-")
    inner, sidecar = Path(scratch.name, path.stem), path.with_name(Path(path.stem).stem + ".json")
    try:
        if path.suffix.lower() == ".gz":
            _copy(path, gzip.open(path), inner, 0)  # noqa: SIM115
        else:
            _unzip(path, Path(scratch.name))
    except (EOFError, NotImplementedError, RuntimeError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: cannot be unpacked: {error}") from error
    beside = [sidecar] * (path.suffix.lower() == ".gz" and sidecar.is_file())
    for file in beside:
        shutil.copyfile(file, inner.with_name(file.name))
    return scratch, beside
