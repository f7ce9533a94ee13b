"""Recognising the recordings that a detector was fitted on, by their content.

A *mark* is a hash of one second's pattern of rises and falls. That pattern survives renaming, another file
format, another gain or offset, and cutting; it does not survive filtering, resampling or added noise.
"""

import functools
import io
from collections.abc import Iterable, Sequence
from importlib import resources
from pathlib import Path

import numpy as np

from gpuqrs._signals import Signal

OPENING = 30.0  # seconds at the start of a signal in which marks are sought
_STRIDE = 8  # seconds between marks, so that any ten seconds hold a whole one
_FEWEST_TURNS = 8  # a plainer second may occur in any recording
_BASE = 0x9E3779B97F4A7C15
_SIEVE_BITS = 20


@functools.lru_cache(maxsize=8)
def _powers(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the hash's base and of its inverse, modulo 2⁶⁴."""
    up, down = (np.cumprod(np.full(count, base, np.uint64)) for base in (_BASE, pow(_BASE, -1, 2**64)))
    return up, down


def _directions(values: np.ndarray) -> np.ndarray:
    """1 for a step up, 2 for a step down, and 0 for none."""
    before, after = values[:-1], values[1:]
    return (after > before) + np.uint8(2) * (after < before)


def _hashes(directions: np.ndarray, window: int) -> np.ndarray:
    """One for each run of `window` steps."""
    count = max(directions.size - window, 0)
    up, down = _powers(1 << directions.size.bit_length())
    totals = np.cumsum(directions * up[: directions.size])
    return (totals[window : window + count] - totals[:count]) * down[:count] * np.uint64(_BASE)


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


class Marks:
    """The marks of some recordings. With `rates`, signals at any other rate are not even read."""

    def __init__(self, marks: Iterable[int], rates: Sequence[float] = ()) -> None:
        self.marks, self.rates = np.unique(np.fromiter(marks, np.uint64)), list(rates)
        self._sieve = np.zeros(1 << _SIEVE_BITS, bool)
        self._sieve[self.marks >> (64 - _SIEVE_BITS)] = True

    def recognise(self, signal: Signal, fs: float) -> bool:
        if self.rates and round(fs) not in self.rates:
            return False
        hashes = _hashes(_directions(signal[: round(OPENING * fs)]), round(fs))
        likely = hashes[self._sieve[(hashes >> (64 - _SIEVE_BITS)).view(np.int64)]]
        return bool((self.marks.take(np.searchsorted(self.marks, likely), mode="clip") == likely).any())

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


def was_fitted(leads: Sequence[Signal], fs: float, as_shipped: bool, tuned_on: tuple[int, ...] | None) -> bool | None:
    """Whether a detector has seen one of these leads, or None if it may have: `tuned_on` is None if unknown."""
    known = [shipped()] * as_shipped + ([_of_tuning(tuned_on)] if tuned_on else [])
    if any(marks.recognise(lead, fs) for marks in known for lead in leads):
        return True
    return None if tuned_on is None else False
