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
from gpuqrs.readers.lead_names import is_named_ecg
from gpuqrs.readers.record import MAX_CHANNELS, Options, Record, as_columns, from_columns, need_rate
from gpuqrs.readers.tables.cells import Column
from gpuqrs.readers.tables.columns import is_ramp, record_of
from gpuqrs.readers.tables.layout import name_and_unit
from gpuqrs.readers.tables.text import Table

_RATES = ("fs", "sampling_rate", "sample_rate", "samplingrate", "sfreq", "srate", "sampling_frequency", "freq")
_SIGNALS = ("ecg", "signal", "signals", "val", "data", "tracings")
_LARGEST_IN_MEMORY = 1 << 26  # bytes


def _own_name(name: str) -> str:
    """Without the groups that it lies in."""
    return name.rpartition("/")[2].lower().replace(" ", "_")


def _as_table(columns: dict[str, np.ndarray], fs: float | None) -> Table:
    about = [Column(*name_and_unit(name.rpartition("/")[2]), "number") for name in columns]
    return Table(about, [np.asarray(values, np.float64) for values in columns.values()], [f"fs: {fs}"] * bool(fs))


def from_variables(path: Path, variables: Mapping[str, Any], options: Options) -> Record:
    """One array, or the one named as the signal; or several vectors of one length, which are a table's columns."""
    arrays = {name: np.asarray(value) for name, value in variables.items()}
    arrays = {name: value for name, value in arrays.items() if value.dtype.kind in "iuf"}
    fs = next(
        (float(value.item()) for name, value in arrays.items() if _own_name(name) in _RATES and value.size == 1), None
    )
    long = [name for name, value in arrays.items() if value.size > 1]
    named = [name for name in long if _own_name(name) in _SIGNALS] or [
        name for name in long if is_named_ecg(_own_name(name))
    ]
    chosen, size = named or long, max((arrays[name].size for name in named or long), default=0)
    vectors = {name: arrays[name].ravel() for name in long if arrays[name].size == size == max(arrays[name].shape)}
    times = {name: values for name, values in vectors.items() if name not in named and is_ramp(values)}
    if chosen and set(chosen) <= vectors.keys() and (len(chosen) > 1 or (times and chosen[0] not in times and not fs)):
        return record_of(path, _as_table(times | {name: vectors[name] for name in chosen}, fs), options.fs)
    if len(chosen) != 1:
        found = ", ".join(long[:20]) or "no numeric array"
        raise InputError(f"{path}: cannot tell which variable is the ECG among {found}; call it 'ecg'")
    data = as_columns(path, arrays[chosen[0]])
    ramps = [is_ramp(column) for column in data.T[:MAX_CHANNELS]]
    if any(ramps) and not all(ramps):
        columns = {f"ch{k + 1}": column for k, column in enumerate(data.T)}
        record = record_of(path, _as_table(columns, fs), options.fs)
        rising = ", ".join(name for name, ramp in zip(columns, ramps, strict=False) if ramp)
        taken = ", ".join(channel.name for channel in record.channels)
        record.notes.append(f"{rising} only rises, as time does; took {taken}")
        return record
    return from_columns(path, data, need_rate(path, fs or options.fs))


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
