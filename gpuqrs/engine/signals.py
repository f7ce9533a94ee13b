"""Supply the engine with signals, whether their samples are on the host or already on the backend."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs._util.signals import Signal
from gpuqrs.backends.base import Array, Backend
from gpuqrs.errors import check_range
from gpuqrs.species import species_speed_factor

# The range of sampling rates that the detectors accept
MIN_DETECTOR_RATE_HZ = 40.0
MAX_DETECTOR_RATE_HZ = 32_000.0


def human_equivalent_rate(fs: float, species: str) -> float:
    """Return the sampling rate at which an animal's ECG would have a human's timing.

    If that is below `MIN_DETECTOR_RATE_HZ`, it raises `InputError`.
    """
    speed_factor = species_speed_factor(species)
    return check_range(f"the sampling rate, for a {species},", fs, MIN_DETECTOR_RATE_HZ * speed_factor) / speed_factor


class Segments(NamedTuple):
    """Describe segments of signals: segment k is `length[k]` samples of signal number `signal[k]`, from `start[k]`."""

    signal: np.ndarray
    start: np.ndarray
    length: np.ndarray


class Signals:
    """Represent several signals with one sampling rate, whose segments can be fetched onto a backend.

    Each array has an entry for each signal. `lengths` are in samples, and `zeros` are the stored values that mean
    0 V. `buffer_keys` are equal for signals whose segments can share a buffer, and so be fetched together.
    """

    def __init__(self, lengths: np.ndarray, buffer_keys: np.ndarray, fs: float, zeros: np.ndarray | None) -> None:
        self.lengths, self.buffer_keys = lengths, buffer_keys
        self.fs = float(check_range("the sampling rate", fs, MIN_DETECTOR_RATE_HZ, MAX_DETECTOR_RATE_HZ))
        self.zeros = np.zeros(lengths.size) if zeros is None else np.asarray(zeros, np.float64)

    def fetch(self, backend: Backend, segments: Segments) -> tuple[Array, np.ndarray]:
        """Return a buffer on the backend that holds the segments, and the index at which each one starts in it."""
        raise NotImplementedError


class HostSignals(Signals):
    """Hold signals on the host, as arrays or read on demand, and copy each batch to the backend when it is needed."""

    def __init__(self, items: Sequence[Signal], fs: float, zeros: np.ndarray | None = None) -> None:
        lengths = np.array([len(item) for item in items], np.int64)
        super().__init__(lengths, np.array([item.dtype.itemsize for item in items], np.int64), fs, zeros)
        self.items = items

    def fetch(self, backend: Backend, segments: Segments) -> tuple[Array, np.ndarray]:
        """Upload the segments end to end, and return the buffer and each one's start in it.

        Nothing is copied if they all lie in one contiguous array that the backend can read in place.
        """
        first = self.items[segments.signal[0]]
        is_one_array = (
            segments.signal[0] == segments.signal[-1] and isinstance(first, np.ndarray) and first.flags.carray
        )
        if backend.shares_memory and is_one_array:
            return first, segments.start
        ends = np.cumsum(segments.length)
        staged = backend.staging(int(ends[-1]), first.dtype)
        spans = zip(
            segments.signal.tolist(), segments.start.tolist(), (segments.start + segments.length).tolist(), strict=True
        )
        np.concatenate([self.items[signal][start:stop] for signal, start, stop in spans], out=staged)
        return backend.upload(staged), ends - segments.length


class MatrixSignals(Signals):
    """Hold signals as the rows of a contiguous 2-D array, for a backend that can read host memory in place."""

    def __init__(self, array: np.ndarray, fs: float) -> None:
        super().__init__(np.full(len(array), array.shape[1]), np.zeros(len(array), np.int64), fs, None)
        self.array = array

    def fetch(self, backend: Backend, segments: Segments) -> tuple[Array, np.ndarray]:
        """Return a flat view of the whole array, and each segment's start in it."""
        return self.array.reshape(-1), segments.signal * self.array.shape[1] + segments.start


class StagingBuffer:
    """Hold samples in a backend's staging memory, `host`, and upload them once, when they are first needed."""

    def __init__(self, backend: Backend, size: int, dtype: np.dtype) -> None:
        self._backend, self.host = backend, backend.staging(size, dtype)

    @functools.cached_property
    def uploaded(self) -> Array:
        """Return the samples on the backend, uploading them on first use."""
        return self._backend.upload(self.host)


class ResidentSignals(Signals):
    """Hold signals that stay on the backend between scans, in one buffer in which signal k begins at `starts[k]`."""

    def __init__(
        self, buffer: StagingBuffer, starts: np.ndarray, lengths: np.ndarray, fs: float, zeros: np.ndarray
    ) -> None:
        super().__init__(lengths, np.zeros(lengths.size, np.int64), fs, zeros)
        self.buffer, self.starts = buffer, starts

    def fetch(self, backend: Backend, segments: Segments) -> tuple[Array, np.ndarray]:
        """Return the whole uploaded buffer, and each segment's start in it."""
        return self.buffer.uploaded, self.starts[segments.signal] + segments.start
