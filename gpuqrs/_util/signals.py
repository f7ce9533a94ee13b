"""Represent signals that may be too long for memory, and so are read or computed a piece at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

PIECE_SAMPLES = 1 << 22  # samples of a long signal that are in memory at once
FUSED = "fused"  # the `lead` of beats that come from all of a record's leads


class Signal(Protocol):
    """Describe a 1-D array, or an object that returns slices of one on demand.

    In an int16 signal, -32768 marks a missing sample.
    """

    @property
    def dtype(self) -> np.dtype:
        """Return the type of the samples."""

    def __len__(self) -> int: ...

    def __getitem__(self, piece: slice, /) -> np.ndarray: ...


@dataclass(frozen=True)
class LazySignal:
    """Represent a signal whose slice `start:stop` is computed on demand as `compute(start, stop)`."""

    length: int
    compute: Callable[[int, int], np.ndarray]
    dtype: np.dtype = field(default=np.dtype(np.float64))

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, piece: slice) -> np.ndarray:
        start, stop, _ = piece.indices(self.length)
        return self.compute(start, max(stop, start))


def map_samples(function: Callable[..., np.ndarray], *signals: Signal) -> Signal:
    """Return a lazy float64 signal that applies an elementwise `function` to equally long signals."""
    return LazySignal(len(signals[0]), lambda start, stop: function(*(signal[start:stop] for signal in signals)))


def truncate_signal(signal: Signal, length: int) -> Signal:
    """Return a lazy view of at most the first `length` samples of a signal."""
    return LazySignal(min(length, len(signal)), lambda start, stop: signal[start:stop], signal.dtype)


def load_if_short(signal: Signal) -> Signal:
    """Load a signal into an array if it fits in one piece, for a caller that will read it several times."""
    return signal[:] if len(signal) <= PIECE_SAMPLES else signal


def slice_into_pieces(length: int, step: int = 0) -> Iterator[slice]:
    """Return consecutive slices that cover `length` samples, `step` at a time or by default `PIECE_SAMPLES`."""
    step = step or PIECE_SAMPLES
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
