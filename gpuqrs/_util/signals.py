"""Signals that may be too long for memory, and so are read or computed a piece at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

PIECE = 1 << 22  # samples that are held at once


class Signal(Protocol):
    """A 1-D array, or something that gives pieces of one on demand. In int16, -32768 is a missing sample."""

    @property
    def dtype(self) -> np.dtype: ...

    def __len__(self) -> int: ...

    def __getitem__(self, piece: slice, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Lazy:
    """A signal whose samples start:stop are `compute(start, stop)`."""

    length: int
    compute: Callable[[int, int], np.ndarray]
    dtype: np.dtype = field(default=np.dtype(np.float64))

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, piece: slice) -> np.ndarray:
        start, stop, _ = piece.indices(self.length)
        return self.compute(start, max(stop, start))


def mapped(function: Callable[..., np.ndarray], *signals: Signal) -> Signal:
    """`function` of equally long signals, sample by sample."""
    return Lazy(len(signals[0]), lambda start, stop: function(*(signal[start:stop] for signal in signals)))


def shortened(signal: Signal, length: int) -> Signal:
    return Lazy(min(length, len(signal)), lambda start, stop: signal[start:stop], signal.dtype)


def held_if_short(signal: Signal) -> Signal:
    """Compute a short signal once, for a caller who will read it several times."""
    return signal[:] if len(signal) <= PIECE else signal


def pieces(length: int, step: int = 0) -> Iterator[slice]:
    step = step or PIECE
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
