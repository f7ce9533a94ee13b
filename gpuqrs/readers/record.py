"""Define `Record`, the form in which every reader yields a recording, and build one from arrays."""

import mmap
import os
import tempfile
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO

import numpy as np

from gpuqrs._util.signals import PIECE_SAMPLES, LazySignal, Signal, map_samples
from gpuqrs.errors import InputError
from gpuqrs.readers.lead_names import MILLIVOLTS_BY_UNIT
from gpuqrs.readers.subject import Subject
from gpuqrs.scoring.annotations import Annotations, Episode

MAX_CHANNELS = 1024
MAX_SAMPLES = 2**35  # of one channel: over a year at 1000 Hz
MAX_RATE_HZ = 1e6
_READ_AT_ONCE = 1 << 25  # the most samples, over all channels, that `Record.signals` keeps in memory
# The stored value that marks a missing sample, by data type.
MISSING_VALUE = {"int16": -(2**15), "int32": -(2**31), "float32": np.nan, "float64": np.nan}


@dataclass(frozen=True)
class Options:
    """Hold what the user specifies for reading files: the rate of those that state none, and the annotator.

    Its `repr` is part of each record's source stamp, so renaming the class or a field makes every store stale.
    """

    fs: float | None = None
    annotator: str | None = None


@dataclass(frozen=True)
class Channel:
    """Describe one channel of a record: its rate in Hz, its length in samples, and how its values are stored.

    Physical values are (stored - baseline) / gain, in `unit`. `MISSING_VALUE[dtype]` marks a missing sample.
    """

    name: str
    fs: float
    length: int
    dtype: str
    unit: str = ""
    gain: float = 1.0
    baseline: float = 0.0

    def physical(self, stored: np.ndarray) -> np.ndarray:
        """Convert stored values to float64 in the channel's unit, with NaN for missing samples."""
        if stored.dtype == np.float64 and (self.gain, self.baseline) == (1, 0):
            return stored
        return np.where(stored == MISSING_VALUE[self.dtype], np.nan, (stored - np.float64(self.baseline)) / self.gain)


@dataclass
class Record:
    """Represent one recording, whose samples are read on demand.

    `pieces()` yields lists with the next stored samples of every channel, until the end, and raises if the data is
    damaged. The arrays in a list may differ in length, and may be empty.

    `annotations` are the reference labels, and `annotator` names their source. `part` tells apart the records of one
    file, and `files` lists the files other than `path` that were read. `notes` tell the user how the file was
    interpreted. `episodes` are the labelled intervals of rhythm and signal quality.
    """

    path: Path
    channels: list[Channel]
    pieces: Callable[[], Iterator[list[np.ndarray]]]
    annotations: Annotations | None = None
    annotator: str | None = None
    part: str = ""
    files: list[Path] = field(default_factory=list)
    frame_rate: float | None = None  # the rate of annotation times in Hz, if not that of the first ECG channel
    notes: list[str] = field(default_factory=list)
    subject: Subject = field(default_factory=Subject)
    episodes: list[Episode] = field(default_factory=list)
    # Whether to skip the search for beats: if no channel is named as ECG, all that may be ECG are taken.
    is_all_ecg: bool = False

    def __post_init__(self) -> None:
        """Check the size and the rates, and give each channel a unique name."""
        check_size(self.path, len(self.channels), max((channel.length for channel in self.channels), default=0))
        for fs in dict.fromkeys([channel.fs for channel in self.channels]):
            check_rate(self.path, fs)
        if len({channel.name for channel in self.channels} - {""}) < len(self.channels):
            self._make_names_unique()

    def _make_names_unique(self) -> None:
        """Name each unnamed channel after its position, and number those that repeat a name."""
        name_counts: Counter[str] = Counter()
        for k, channel in enumerate(self.channels):
            name = channel.name or f"ch{k + 1}"
            name_counts[name] += 1
            if name != channel.name or name_counts[name] > 1:
                self.channels[k] = replace(
                    channel, name=name if name_counts[name] == 1 else f"{name}#{name_counts[name]}"
                )

    def read(self, channel_indices: Sequence[int]) -> list[np.ndarray]:
        """Read whole channels into memory, as stored values."""
        arrays = [np.empty(self.channels[k].length, self.channels[k].dtype) for k in channel_indices]
        filled = [0] * len(channel_indices)
        for piece in self.pieces():
            for n, k in enumerate(channel_indices):
                arrays[n][filled[n] : filled[n] + piece[k].size] = piece[k]
                filled[n] += piece[k].size
        return arrays

    def signals(self, channel_indices: Sequence[int]) -> list[Signal]:
        """Return channels as stored values. Long ones are kept in temporary files, so they need not fit in memory."""
        if sum(self.channels[k].length for k in channel_indices) <= _READ_AT_ONCE:
            return list(self.read(channel_indices))
        files = [tempfile.TemporaryFile() for _ in channel_indices]  # noqa: SIM115
        signals = [_file_backed_signal(file, self.channels[k]) for file, k in zip(files, channel_indices, strict=True)]
        for piece in self.pieces():
            for file, k in zip(files, channel_indices, strict=True):
                file.write(piece[k].data)
        return signals

    def physical(self, channel_indices: Sequence[int]) -> list[Signal]:
        """Return channels in their physical units, with NaN for missing samples, converted as they are sliced."""
        stored = zip(channel_indices, self.signals(channel_indices), strict=True)
        return [map_samples(self.channels[k].physical, signal) for k, signal in stored]


def _file_backed_signal(file: IO[bytes], channel: Channel) -> Signal:
    """Return a lazy signal that reads a channel's stored values from a file, and closes the file when discarded."""
    dtype = np.dtype(channel.dtype)

    def read(start: int, stop: int) -> np.ndarray:
        """Read the samples from `start` up to `stop`."""
        file.seek(start * dtype.itemsize)
        return np.fromfile(file, dtype, stop - start)

    weakref.finalize(read, file.close)
    return LazySignal(channel.length, read, dtype)


def release_pages(array: np.ndarray) -> None:
    """Release the resident pages of a memory-mapped array, which would otherwise pile up as it is read through."""
    buffer: object = array
    while isinstance(buffer, np.ndarray):
        buffer = buffer.base
    if isinstance(buffer, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        buffer.madvise(mmap.MADV_DONTNEED)


def iter_row_blocks(data: np.ndarray) -> Iterator[np.ndarray]:
    """Yield consecutive blocks of the rows of a (samples, channels) array, which may be memory-mapped."""
    rows_per_block = PIECE_SAMPLES // data.shape[1]
    for start in range(0, data.shape[0], rows_per_block):
        yield data[start : start + rows_per_block]
        release_pages(data)


def convert_to_millivolts(values: np.ndarray, unit: str) -> np.ndarray:
    """Convert values from `unit` to millivolts, or return them unchanged if the unit is not known."""
    factor = MILLIVOLTS_BY_UNIT.get(unit.lower(), 1.0)
    return values if factor == 1 else values * factor


def check_size(path: Path, channel_count: int, sample_count: int) -> None:
    """Raise `InputError` if a file's number of channels, or of samples in a channel, is outside the limits."""
    if not 1 <= channel_count <= MAX_CHANNELS:
        raise InputError(f"{path}: has {channel_count} channels; 1 to {MAX_CHANNELS} can be read")
    if not 0 <= sample_count <= MAX_SAMPLES:
        raise InputError(f"{path}: claims {sample_count:,} samples a channel; the limit is {MAX_SAMPLES:,}")


def check_rate(path: Path, fs: float) -> None:
    """Raise `InputError` if a file's sampling rate is not positive or is above the limit."""
    if not 0 < fs <= MAX_RATE_HZ:
        raise InputError(f"{path}: a sampling rate of {fs:g} Hz is not above 0 and at most {MAX_RATE_HZ:,.0f}")


def require_rate(path: Path, fs: float | None, reason: str = "the file does not state its sampling rate") -> float:
    """Return a sampling rate, or if it is None raise an `InputError` that gives the reason and asks for --fs."""
    if fs is None:
        raise InputError(f"{path}: {reason}; give it with --fs")
    return fs


def safe_join(folder: Path, name: str, origin: Path) -> Path:
    """Return `folder / name`, or raise `InputError` if the name leads out of the folder.

    Only the text is checked: any absolute name or `..` is refused, and links are not followed. `origin` is the file
    that gave the name, for the error message.
    """
    parts = name.replace("\\", "/").split("/")
    has_drive = name[1:2] == ":" and (len(parts[0]) == 2 or os.name == "nt")  # other colons are those of a time of day
    if name.startswith(("/", "\\")) or has_drive or ".." in parts or "\0" in name:
        raise InputError(f"{origin}: the path {name!r} leaves its folder")
    return folder / name


def _storage_dtype(path: Path, data: np.ndarray) -> str:
    """Return the data type in which to store an array.

    Floats keep their width, from 32 to 64 bits. Integers get the narrower of int16 and int32 that holds them without
    using its `MISSING_VALUE`, or else float64.
    """
    if data.dtype.kind == "f":
        return "float32" if data.dtype.itemsize <= 4 else "float64"
    if data.dtype.kind not in "iu":
        raise InputError(f"{path}: holds {data.dtype} values, not real numbers")
    low = high = 0
    for block in iter_row_blocks(data):
        low, high = min(low, int(block.min())), max(high, int(block.max()))
    return next(
        (dtype for dtype in ("int16", "int32") if MISSING_VALUE[dtype] < low and high < -MISSING_VALUE[dtype]),
        "float64",
    )


def record_from_columns(
    path: Path, data: np.ndarray, fs: float, names: Sequence[str] = (), units: Sequence[str] = ()
) -> Record:
    """Build a record from a (samples, channels) array, which may be memory-mapped."""
    check_size(path, data.shape[1], data.shape[0])
    dtype, channel_count = _storage_dtype(path, data), data.shape[1]
    names_and_units = zip(names or [""] * channel_count, units or [""] * channel_count, strict=True)
    channels = [Channel(name, float(fs), data.shape[0], dtype, unit) for name, unit in names_and_units]

    def pieces() -> Iterator[list[np.ndarray]]:
        """Yield the next block of every channel, in the stored data type."""
        for block in iter_row_blocks(data):
            yield list(np.ascontiguousarray(block.T, dtype))

    return Record(path, channels, pieces)


def record_from_vectors(
    path: Path, vectors: Sequence[np.ndarray], fs: float, names: Sequence[str] = (), units: Sequence[str] = ()
) -> Record:
    """Build a record from one float64 array for each channel. The arrays may be memory-mapped."""
    check_size(path, len(vectors), max(map(len, vectors), default=0))
    names_and_units = zip(vectors, names or [""] * len(vectors), units or [""] * len(vectors), strict=True)
    channels = [Channel(name, float(fs), values.size, "float64", unit) for values, name, unit in names_and_units]

    def pieces() -> Iterator[list[np.ndarray]]:
        """Yield the next block of every channel, and release its memory-mapped pages afterwards."""
        step = PIECE_SAMPLES // len(vectors)
        for start in range(0, max(map(len, vectors)), step):
            yield [np.ascontiguousarray(values[start : start + step], np.float64) for values in vectors]
            for values in vectors:
                release_pages(values)

    return Record(path, channels, pieces)


def as_columns(path: Path, data: np.ndarray) -> np.ndarray:
    """Return a vector or a matrix with the shape (samples, channels), taking its longer axis as time."""
    data = np.atleast_1d(np.squeeze(data))
    if data.ndim > 2:
        raise InputError(f"{path}: an array of shape {data.shape} is neither one signal nor one record's leads")
    if data.ndim == 1:
        return data[:, None]
    return data.T if data.shape[0] < data.shape[1] else data
