"""The signals that the engine is given, wherever their samples are."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs._util.signals import Signal
from gpuqrs.backends.base import Array, Backend
from gpuqrs.errors import check_range
from gpuqrs.species import pace_of

LOWEST_RATE, HIGHEST_RATE = 40.0, 32_000.0


def human_rate(fs: float, species: str) -> float:
    """The sampling rate at which an animal's ECG would pass for a human's."""
    pace = pace_of(species)
    return check_range(f"the sampling rate, for a {species},", fs, LOWEST_RATE * pace) / pace


class Pieces(NamedTuple):
    """Piece k is `length[k]` samples of `signal[k]`, from `start[k]` on."""

    signal: np.ndarray
    start: np.ndarray
    length: np.ndarray


class Signals:
    """Signals at one rate. `zeros` are the stored values that mean 0 V.

    `kinds` is equal for signals whose pieces can share a buffer.
    """

    def __init__(self, lengths: np.ndarray, kinds: np.ndarray, fs: float, zeros: np.ndarray | None) -> None:
        self.lengths, self.kinds = lengths, kinds
        self.fs = float(check_range("the sampling rate", fs, LOWEST_RATE, HIGHEST_RATE))
        self.zeros = np.zeros(lengths.size) if zeros is None else np.asarray(zeros, np.float64)

    def fetch(self, backend: Backend, pieces: Pieces) -> tuple[Array, np.ndarray]:
        """A buffer on the backend, and where each piece starts in it."""
        raise NotImplementedError


class OnHost(Signals):
    """Arrays, or signals that are read on demand. Each batch is copied to the backend as it is needed."""

    def __init__(self, items: Sequence[Signal], fs: float, zeros: np.ndarray | None = None) -> None:
        lengths = np.array([len(item) for item in items], np.int64)
        super().__init__(lengths, np.array([item.dtype.itemsize for item in items], np.int64), fs, zeros)
        self.items = items

    def fetch(self, backend: Backend, pieces: Pieces) -> tuple[Array, np.ndarray]:
        first = self.items[pieces.signal[0]]
        is_one_array = pieces.signal[0] == pieces.signal[-1] and isinstance(first, np.ndarray) and first.flags.carray
        if backend.shares_memory and is_one_array:
            return first, pieces.start
        ends = np.cumsum(pieces.length)
        staged = backend.staging(int(ends[-1]), first.dtype)
        spans = zip(pieces.signal.tolist(), pieces.start.tolist(), (pieces.start + pieces.length).tolist(), strict=True)
        np.concatenate([self.items[signal][start:stop] for signal, start, stop in spans], out=staged)
        return backend.upload(staged), ends - pieces.length


class InOneArray(Signals):
    """The rows of a contiguous array, for a backend that can read them where they are."""

    def __init__(self, array: np.ndarray, fs: float) -> None:
        super().__init__(np.full(len(array), array.shape[1]), np.zeros(len(array), np.int64), fs, None)
        self.array = array

    def fetch(self, backend: Backend, pieces: Pieces) -> tuple[Array, np.ndarray]:
        return self.array.reshape(-1), pieces.signal * self.array.shape[1] + pieces.start


class Buffer:
    """Samples that were read into a backend's staging memory, and are uploaded once, when they are first needed."""

    def __init__(self, backend: Backend, size: int, dtype: np.dtype) -> None:
        self._backend, self.host = backend, backend.staging(size, dtype)

    @functools.cached_property
    def uploaded(self) -> Array:
        return self._backend.upload(self.host)


class Resident(Signals):
    """Signals that lie in one buffer from `starts` on, and stay on the backend for every scan."""

    def __init__(self, buffer: Buffer, starts: np.ndarray, lengths: np.ndarray, fs: float, zeros: np.ndarray) -> None:
        super().__init__(lengths, np.zeros(lengths.size, np.int64), fs, zeros)
        self.buffer, self.starts = buffer, starts

    def fetch(self, backend: Backend, pieces: Pieces) -> tuple[Array, np.ndarray]:
        return self.buffer.uploaded, self.starts[pieces.signal] + pieces.start
