"""Read NumPy files, and find the ECG and its sampling rate among named arrays."""

import io
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion
from gpuqrs.readers.decompression import member_blocks
from gpuqrs.readers.lead_names import is_named_ecg
from gpuqrs.readers.record import MAX_CHANNELS, Options, Record, as_columns, record_from_columns, require_rate
from gpuqrs.readers.tables.cells import Column
from gpuqrs.readers.tables.columns import is_ramp, record_from_table
from gpuqrs.readers.tables.layout import split_name_and_unit
from gpuqrs.readers.tables.text import Table

_RATE_NAMES = ("fs", "sampling_rate", "sample_rate", "samplingrate", "sfreq", "srate", "sampling_frequency", "freq")
_SIGNAL_NAMES = ("ecg", "signal", "signals", "val", "data", "tracings")
_LARGEST_IN_MEMORY = 1 << 26  # bytes; a larger array in an .npz file is memory-mapped


def _base_name(name: str) -> str:
    """Return a variable's name without the groups that contain it, in lower case and with underscores for spaces."""
    return name.rpartition("/")[2].lower().replace(" ", "_")


def _as_table(columns: dict[str, np.ndarray], fs: float | None) -> Table:
    """Build a table from named vectors, with the sampling rate as a note if it is known."""
    descriptions = [Column(*split_name_and_unit(name.rpartition("/")[2]), "number") for name in columns]
    return Table(
        descriptions, [np.asarray(values, np.float64) for values in columns.values()], [f"fs: {fs}"] if fs else []
    )


def from_variables(path: Path, variables: Mapping[str, Any], options: Options) -> Record:
    """Build a record from the variables of a NumPy, MAT or HDF5 file.

    The ECG is the only array, or the one whose name says so. Several vectors of one length are read as the columns of a
    table, and so is a matrix in which some columns only rise, as time does. A scalar with a name such as `fs` gives the
    sampling rate.
    """
    arrays = {name: np.asarray(value) for name, value in variables.items()}
    arrays = {name: value for name, value in arrays.items() if value.dtype.kind in "iuf"}
    fs = next(
        (float(value.item()) for name, value in arrays.items() if _base_name(name) in _RATE_NAMES and value.size == 1),
        None,
    )
    non_scalars = [name for name, value in arrays.items() if value.size > 1]
    named_as_ecg = [name for name in non_scalars if _base_name(name) in _SIGNAL_NAMES] or [
        name for name in non_scalars if is_named_ecg(_base_name(name))
    ]
    chosen, size = (
        named_as_ecg or non_scalars,
        max((arrays[name].size for name in named_as_ecg or non_scalars), default=0),
    )
    vectors = {
        name: arrays[name].ravel() for name in non_scalars if arrays[name].size == size == max(arrays[name].shape)
    }
    time_vectors = {name: values for name, values in vectors.items() if name not in named_as_ecg and is_ramp(values)}
    are_vectors = chosen and set(chosen) <= vectors.keys()
    if are_vectors and (len(chosen) > 1 or (time_vectors and chosen[0] not in time_vectors and not fs)):
        return record_from_table(
            path, _as_table(time_vectors | {name: vectors[name] for name in chosen}, fs), options.fs
        )
    if len(chosen) != 1:
        candidates = ", ".join(non_scalars[:20]) or "no numeric array"
        raise InputError(f"{path}: cannot tell which variable is the ECG among {candidates}; call it 'ecg'")
    data = as_columns(path, arrays[chosen[0]])
    is_time_column = [is_ramp(column) for column in data.T[:MAX_CHANNELS]]
    if any(is_time_column) and not all(is_time_column):
        columns = {f"ch{k + 1}": column for k, column in enumerate(data.T)}
        record = record_from_table(path, _as_table(columns, fs), options.fs)
        time_names = ", ".join(name for name, is_time in zip(columns, is_time_column, strict=False) if is_time)
        channel_names = ", ".join(channel.name for channel in record.channels)
        record.notes.append(f"{time_names} only rises, as time does; took {channel_names}")
        return record
    return record_from_columns(path, data, require_rate(path, fs or options.fs))


def _load_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Load one array of an .npz file. A large one is mapped from a temporary file, so it need not fit in memory."""
    if member.file_size <= _LARGEST_IN_MEMORY:
        return np.load(io.BytesIO(b"".join(member_blocks(archive, member))), allow_pickle=False)
    with tempfile.NamedTemporaryFile() as file:
        file.writelines(member_blocks(archive, member))
        file.flush()
        return np.load(file.name, mmap_mode="r", allow_pickle=False)


def _load_variables(path: Path) -> dict[str, np.ndarray]:
    """Return the arrays of an .npz file by name, or the one array of an .npy file under the name `ecg`."""
    content = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(content, np.ndarray):
        return {"ecg": content}
    with content:
        members = [member for member in content.zip.infolist() if member.filename.endswith(".npy")]
        check_expansion(path, path.stat().st_size, sum(member.file_size for member in members))
        return {member.filename.removesuffix(".npy"): _load_member(content.zip, member) for member in members}


def read(path: Path, options: Options) -> Iterator[Record]:
    """Yield the record in an .npy or .npz file."""
    try:
        variables = _load_variables(path)
    except InputError:
        raise
    except (EOFError, MemoryError, ValueError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a whole NumPy file of numbers: {error}") from error
    yield from_variables(path, variables, options)
