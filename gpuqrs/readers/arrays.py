"""NumPy files, and the search for a signal and its rate among named arrays."""

import io
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion
from gpuqrs.readers.record import Options, Record, as_columns, from_columns, need_rate

_RATES = ("fs", "sampling_rate", "sample_rate", "samplingrate", "sfreq", "srate")
_SIGNALS = ("ecg", "signal", "signals", "val", "data")
_LARGEST_IN_MEMORY = 1 << 26  # bytes


def from_variables(path: Path, variables: Mapping[str, Any], options: Options) -> Record:
    arrays = {name: np.asarray(value) for name, value in variables.items()}
    arrays = {name: value for name, value in arrays.items() if value.dtype.kind in "iuf"}
    rates = [float(value.item()) for name, value in arrays.items() if name.lower() in _RATES and value.size == 1]
    long = [name for name, value in arrays.items() if value.size > 1]
    chosen = [name for name in long if name.lower() in _SIGNALS] or long
    if len(chosen) != 1:
        found = ", ".join(long) or "no numeric array"
        raise InputError(f"{path}: cannot tell which variable is the ECG among {found}; call it 'ecg'")
    fs = need_rate(path, rates[0] if rates else options.fs)
    return from_columns(path, as_columns(path, arrays[chosen[0]]), fs)


def _unpacked(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """A large array goes through a temporary file, so that it need not fit in memory."""
    with archive.open(member) as packed:
        if member.file_size <= _LARGEST_IN_MEMORY:
            return np.load(io.BytesIO(packed.read()), allow_pickle=False)
        with tempfile.NamedTemporaryFile() as file:
            shutil.copyfileobj(packed, file)
            file.flush()
            return np.load(file.name, mmap_mode="r", allow_pickle=False)


def _variables(path: Path) -> dict[str, np.ndarray]:
    content = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(content, np.ndarray):
        return {"ecg": content}
    with content:
        members = [member for member in content.zip.infolist() if member.filename.endswith(".npy")]
        check_expansion(path, path.stat().st_size, sum(member.file_size for member in members))
        return {member.filename.removesuffix(".npy"): _unpacked(content.zip, member) for member in members}


def read(path: Path, options: Options) -> Iterator[Record]:
    try:
        variables = _variables(path)
    except InputError:
        raise
    except (EOFError, MemoryError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a whole NumPy file of numbers: {error}") from error
    yield from_variables(path, variables, options)
