"""Cutting signals into rows with halos.

The grid depends only on a signal's length, its rate and the halo, never on what else is in the batch.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpuqrs.backends.base import MISSING_INT16, TILE

_LONGEST_CORE = 300.0  # seconds
_TAIL = 0.2  # seconds of padding, so that a last beat's envelope can fall again


@dataclass(frozen=True)
class Grid:
    """Row r holds samples start[r]:stop[r] of signal[r], padded to width[r], and answers for low[r]:high[r]."""

    signal: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    low: np.ndarray
    high: np.ndarray
    width: np.ndarray


def row_width(samples: np.ndarray, fs: float) -> np.ndarray:
    """Round up to one of eight widths per octave, so that few batch shapes occur."""
    needed = samples + math.ceil(_TAIL * fs)
    step = np.maximum(2 ** (np.log2(needed).astype(np.int64) - 3), TILE)
    return -(-needed // step) * step


def cut_into_rows(lengths: np.ndarray, fs: float, halo: float) -> Grid:
    """Split each signal into equal cores that are whole multiples of `halo` seconds."""
    units = np.maximum(np.ceil(lengths / (halo * fs)), 1)
    core = np.ceil(units / np.ceil(units / max(_LONGEST_CORE // halo, 1)))
    counts = np.where(lengths > 0, np.ceil(units / core), 0).astype(np.int64)
    signal = np.repeat(np.arange(lengths.size), counts)
    first = (np.arange(signal.size) - (np.cumsum(counts) - counts)[signal]) * core[signal]
    last = first + core[signal]

    def sample(unit: np.ndarray) -> np.ndarray:
        return np.minimum(np.rint(np.maximum(unit, 0) * halo * fs).astype(np.int64), lengths[signal])

    start, stop = sample(first - 1), sample(last + 1)
    return Grid(signal, start, stop, sample(first), sample(last), row_width(stop - start, fs))


def with_nan(piece: np.ndarray) -> np.ndarray:
    """As float64, with NaN for missing samples."""
    return np.where(piece == MISSING_INT16, np.nan, piece) if piece.dtype == np.int16 else piece.astype(float)
