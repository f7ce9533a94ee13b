"""Recognising the recordings that a detector was fitted on, by their content.

A *mark* is a hash of one second's pattern of rises and falls. That pattern survives renaming, another file
format, another gain or offset, and cutting; it does not survive filtering, resampling or added noise.
"""

import functools
import io
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import MISSING_INT16, Backend
from gpuqrs.engine.signals import Pieces, Signals
from gpuqrs.kernels import (
    BoolArray,
    Float64Array,
    Int64Array,
    SampleArray,
    UInt64,
    UInt64Array,
    device_function,
    kernel,
)

OPENING = 30.0  # seconds at the start of a signal in which marks are sought
_STRIDE = 8  # seconds between marks, so that any ten seconds hold a whole one
_FEWEST_TURNS = 8  # a plainer second may occur in any recording
_BASE = np.uint64(0x9E3779B97F4A7C15)
_SIEVE_BITS, _BUCKET_BITS = 20, 14


def _directions(values: np.ndarray) -> np.ndarray:
    """1 for a step up, 2 for a step down, and 0 for none."""
    before, after = values[:-1], values[1:]
    return (after > before) + np.uint8(2) * (after < before)


def _hashes(directions: np.ndarray, window: int) -> np.ndarray:
    """One for each run of `window` steps."""
    runs = np.lib.stride_tricks.sliding_window_view(directions[1:].astype(np.uint64), window)
    return runs @ np.cumprod(np.full(window + 1, _BASE))[1:]


def marks_of(values: np.ndarray, fs: float) -> list[int]:
    """A mark every few seconds, but none of a flat or periodic second."""
    window, marks = round(fs), []
    for start in range(0, values.size - window - 1, _STRIDE * window):
        directions = _directions(values[start : start + 2 * window])
        hashes = _hashes(directions, window)
        turns = np.count_nonzero(np.diff(directions[1 : window + 1]))
        if turns >= _FEWEST_TURNS and hashes[0] not in hashes[1:]:
            marks.append(int(hashes[0]))
    return marks


class _Known(NamedTuple):
    """Sorted marks. Those whose top bits are k lie from starts[k] on, and `sieve` quickly rules most others out."""

    marks: UInt64Array
    starts: Int64Array
    sieve: BoolArray


@device_function
def _direction(values: SampleArray, i: int, polarity: float) -> UInt64:
    if values.itemsize == 2 and min(values[i], values[i + 1]) == MISSING_INT16:
        return np.uint64(0)
    before, after = polarity * values[i], polarity * values[i + 1]
    return np.uint64((after > before) + 2 * (after < before))


@device_function
def _is_known(known: _Known, mark: UInt64) -> bool:
    if not known.sieve[int(mark >> np.uint64(64 - _SIEVE_BITS))]:
        return False
    bucket, is_known = int(mark >> np.uint64(64 - _BUCKET_BITS)), False
    for k in range(known.starts[bucket], known.starts[bucket + 1]):
        is_known = is_known or known.marks[k] == mark
    return is_known


@kernel
def _seek(
    s: int,
    data: SampleArray,
    starts: Int64Array,
    lengths: Int64Array,
    gains: Float64Array,
    window: int,
    known: _Known,
    found: BoolArray,
) -> None:
    """`_hashes`, rolled from the last run to the first."""
    values, mark, oldest = data[starts[s] : starts[s] + lengths[s]], np.uint64(0), _BASE * _BASE
    for _ in range(window):
        oldest *= _BASE
    found[s] = False
    for i in range(values.size - 2, 0, -1):
        mark = mark * _BASE + _direction(values, i, gains[s]) * _BASE * _BASE
        if i + window < values.size - 1:
            mark -= _direction(values, i + window, gains[s]) * oldest
        if i + window < values.size and _is_known(known, mark):
            found[s] = True
            return


class Marks:
    """The marks of some recordings. With `rates`, signals at any other rate are not even read."""

    def __init__(self, marks: Sequence[int], rates: Sequence[float] = ()) -> None:
        self.marks, self.rates = np.sort(np.asarray(marks, np.uint64)), list(rates)
        sieve = np.zeros(1 << _SIEVE_BITS, bool)
        sieve[self.marks >> (64 - _SIEVE_BITS)] = True
        starts = np.searchsorted(self.marks >> (64 - _BUCKET_BITS), np.arange((1 << _BUCKET_BITS) + 1, dtype=np.uint64))
        self._on = functools.cache(lambda backend: _Known(*map(backend.put, (self.marks, starts, sieve))))

    def has_rate(self, fs: float) -> bool:
        return not self.rates or round(fs) in self.rates

    def recognise(self, backend: Backend, signals: Signals, gains: np.ndarray) -> np.ndarray:
        """For each signal, whether its opening has one of the marks. Only the sign of its gain matters."""
        found = np.zeros(gains.size, bool)
        for kind in np.unique(signals.kinds) if self.has_rate(signals.fs) else ():
            own = np.flatnonzero(signals.kinds == kind)
            lengths = np.minimum(signals.lengths[own], round(OPENING * signals.fs))
            data, starts = signals.fetch(backend, Pieces(own, np.zeros_like(own), lengths))
            starts, lengths, signs = map(backend.put, (starts, lengths, np.sign(gains[own])))
            flags = backend.empty(own.size, np.bool_)
            _seek.on(backend, own.size)(data, starts, lengths, signs, round(signals.fs), self._on(backend), flags)
            (found[own],) = backend.download([flags])
        return found

    def save(self, path: Path) -> None:
        np.savez(path, marks=self.marks, rates=self.rates)


@functools.cache
def shipped() -> Marks:
    """Of the records and noise recordings that the built-in detectors were fitted on."""
    arrays = np.load(io.BytesIO((resources.files("gpuqrs.detectors") / "data" / "fitted.npz").read_bytes()))
    return Marks(arrays["marks"], arrays["rates"].tolist())


@functools.lru_cache(maxsize=8)
def _of_tuning(marks: tuple[int, ...]) -> Marks:
    return Marks(marks)


def seen_by(as_shipped: bool, tuned_on: tuple[int, ...] | None) -> list[Marks]:
    """The marks of all that a detector is known to have been fitted on."""
    return [shipped()] * as_shipped + ([_of_tuning(tuned_on)] if tuned_on else [])
