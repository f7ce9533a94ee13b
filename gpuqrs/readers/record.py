"""The one form in which every reader yields a recording."""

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

from gpuqrs._util.signals import PIECE, Lazy, Signal, mapped
from gpuqrs.errors import InputError
from gpuqrs.readers.lead_names import MILLIVOLTS
from gpuqrs.readers.subject import Subject
from gpuqrs.scoring.annotations import Annotations, Episode

MAX_CHANNELS = 1024
MAX_SAMPLES = 2**35  # of one channel: over a year at 1000 Hz
MAX_RATE = 1e6
_READ_AT_ONCE = 1 << 25  # samples, over all channels
MISSING = {"int16": -(2**15), "int32": -(2**31), "float32": np.nan, "float64": np.nan}


@dataclass(frozen=True)
class Options:
    """What the user says about files that do not say it themselves."""

    fs: float | None = None
    annotator: str | None = None


@dataclass(frozen=True)
class Channel:
    """Physical values are (stored - baseline) / gain. `MISSING[dtype]` marks a missing sample."""

    name: str
    fs: float
    length: int
    dtype: str
    unit: str = ""
    gain: float = 1.0
    baseline: float = 0.0

    def physical(self, stored: np.ndarray) -> np.ndarray:
        if stored.dtype == np.float64 and (self.gain, self.baseline) == (1, 0):
            return stored
        return np.where(stored == MISSING[self.dtype], np.nan, (stored - np.float64(self.baseline)) / self.gain)


@dataclass
class Record:
    """`pieces()` yields the next stretch of every channel until the end, and raises if the data is damaged.

    `part` tells apart the records of one file, and `files` lists what else than that file was read. `notes` are
    what the user should know of how it was read.
    """

    path: Path
    channels: list[Channel]
    pieces: Callable[[], Iterator[list[np.ndarray]]]
    annotations: Annotations | None = None
    annotator: str | None = None
    part: str = ""
    files: list[Path] = field(default_factory=list)
    frame_rate: float | None = None  # at which annotations count, if not the first ECG channel's rate
    notes: list[str] = field(default_factory=list)
    subject: Subject = field(default_factory=Subject)
    episodes: list[Episode] = field(default_factory=list)
    is_all_ecg: bool = False  # of the channels whose names leave it open

    def __post_init__(self) -> None:
        check_size(self.path, len(self.channels), max((c.length for c in self.channels), default=0))
        seen: Counter[str] = Counter()
        for k, channel in enumerate(self.channels):
            check_rate(self.path, channel.fs)
            name = channel.name or f"ch{k + 1}"
            seen[name] += 1
            if name != channel.name or seen[name] > 1:
                self.channels[k] = replace(channel, name=name if seen[name] == 1 else f"{name}#{seen[name]}")

    def read(self, wanted: Sequence[int]) -> list[np.ndarray]:
        """Whole channels, as stored."""
        out = [np.empty(self.channels[k].length, self.channels[k].dtype) for k in wanted]
        filled = [0] * len(wanted)
        for piece in self.pieces():
            for n, k in enumerate(wanted):
                out[n][filled[n] : filled[n] + piece[k].size] = piece[k]
                filled[n] += piece[k].size
        return out

    def signals(self, wanted: Sequence[int]) -> list[Signal]:
        """Channels as stored. Long ones wait in temporary files, so that they need not fit in memory."""
        if sum(self.channels[k].length for k in wanted) <= _READ_AT_ONCE:
            return list(self.read(wanted))
        files = [tempfile.TemporaryFile() for _ in wanted]  # noqa: SIM115
        signals = [_in_file(file, self.channels[k]) for file, k in zip(files, wanted, strict=True)]
        for piece in self.pieces():
            for file, k in zip(files, wanted, strict=True):
                file.write(piece[k].data)
        return signals

    def physical(self, wanted: Sequence[int]) -> list[Signal]:
        """As `signals`, in each channel's own unit and with NaN for missing samples."""
        stored = zip(wanted, self.signals(wanted), strict=True)
        return [mapped(self.channels[k].physical, signal) for k, signal in stored]


def _in_file(file: IO[bytes], channel: Channel) -> Signal:
    dtype = np.dtype(channel.dtype)

    def read(start: int, stop: int) -> np.ndarray:
        file.seek(start * dtype.itemsize)
        return np.fromfile(file, dtype, stop - start)

    weakref.finalize(read, file.close)
    return Lazy(channel.length, read, dtype)


def release(array: np.ndarray) -> None:
    """Give back the pages of a memory-mapped array, which would otherwise pile up as it is read through."""
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def stretches(data: np.ndarray) -> Iterator[np.ndarray]:
    """A (samples, channels) array, which may be memory-mapped, a stretch at a time."""
    step = PIECE // data.shape[1]
    for start in range(0, data.shape[0], step):
        yield data[start : start + step]
        release(data)


def in_millivolts(values: np.ndarray, unit: str) -> np.ndarray:
    """Values without a known unit stay as they are."""
    factor = MILLIVOLTS.get(unit.lower(), 1.0)
    return values if factor == 1 else values * factor


def check_size(path: Path, channels: int, samples: int) -> None:
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"{path}: has {channels} channels; 1 to {MAX_CHANNELS} can be read")
    if not 0 <= samples <= MAX_SAMPLES:
        raise InputError(f"{path}: claims {samples:,} samples a channel; the limit is {MAX_SAMPLES:,}")


def check_rate(path: Path, fs: float) -> None:
    if not 0 < fs <= MAX_RATE:
        raise InputError(f"{path}: a sampling rate of {fs:g} Hz is not above 0 and at most {MAX_RATE:,.0f}")


def need_rate(path: Path, fs: float | None, why: str = "the file does not state its sampling rate") -> float:
    if fs is None:
        raise InputError(f"{path}: {why}; give it with --fs")
    return fs


def inside(folder: Path, name: str, origin: Path) -> Path:
    """`folder / name`, unless the name leads out of the folder."""
    parts = name.replace("\\", "/").split("/")
    has_drive = name[1:2] == ":" and (len(parts[0]) == 2 or os.name == "nt")  # other colons are those of a time of day
    if name.startswith(("/", "\\")) or has_drive or ".." in parts or "\0" in name:
        raise InputError(f"{origin}: the path {name!r} leaves its folder")
    return folder / name


def _storage_type(path: Path, data: np.ndarray) -> str:
    if data.dtype.kind == "f":
        return "float32" if data.dtype.itemsize <= 4 else "float64"
    if data.dtype.kind not in "iu":
        raise InputError(f"{path}: holds {data.dtype} values, not real numbers")
    low = high = 0
    for stretch in stretches(data):
        low, high = min(low, int(stretch.min())), max(high, int(stretch.max()))
    return next((t for t in ("int16", "int32") if MISSING[t] < low and high < -MISSING[t]), "float64")


def from_columns(
    path: Path, data: np.ndarray, fs: float, names: Sequence[str] = (), units: Sequence[str] = ()
) -> Record:
    """A record of a (samples, channels) array, which may be memory-mapped."""
    check_size(path, data.shape[1], data.shape[0])
    dtype, count = _storage_type(path, data), data.shape[1]
    labels = zip(names or [""] * count, units or [""] * count, strict=True)
    channels = [Channel(name, float(fs), data.shape[0], dtype, unit) for name, unit in labels]

    def pieces() -> Iterator[list[np.ndarray]]:
        for stretch in stretches(data):
            yield list(np.ascontiguousarray(stretch.T, dtype))

    return Record(path, channels, pieces)


def from_vectors(
    path: Path, vectors: Sequence[np.ndarray], fs: float, names: Sequence[str] = (), units: Sequence[str] = ()
) -> Record:
    """A record of a float64 array for each channel. They may be memory-mapped."""
    check_size(path, len(vectors), max(map(len, vectors), default=0))
    labels = zip(vectors, names or [""] * len(vectors), units or [""] * len(vectors), strict=True)
    channels = [Channel(name, float(fs), values.size, "float64", unit) for values, name, unit in labels]

    def pieces() -> Iterator[list[np.ndarray]]:
        step = PIECE // len(vectors)
        for start in range(0, max(map(len, vectors)), step):
            yield [np.ascontiguousarray(values[start : start + step], np.float64) for values in vectors]
            for values in vectors:
                release(values)

    return Record(path, channels, pieces)


def as_columns(path: Path, data: np.ndarray) -> np.ndarray:
    """A vector or matrix with time, the longer axis, first."""
    data = np.atleast_1d(np.squeeze(data))
    if data.ndim > 2:
        raise InputError(f"{path}: an array of shape {data.shape} is neither one signal nor one record's leads")
    return data[:, None] if data.ndim == 1 else data.T if data.shape[0] < data.shape[1] else data
