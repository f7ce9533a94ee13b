"""Cutting signals into rows with halos, and joining the rows' candidates again.

The grid depends only on a signal's length, its rate and the halo, never on what else is in the batch.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpuqrs.backends.base import MISSING_INT16, TILE
from gpuqrs.backends.jit import jit

_LONGEST_CORE = 300.0  # seconds
_TAIL = 0.2  # seconds of padding, so that a last beat's envelope can fall again
_OVERLAP = 0.02  # seconds by which neighbouring rows may disagree about one candidate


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
    """Round up to one of eight widths per octave, so that few FFT plans and batch shapes occur."""
    needed = samples + math.ceil(_TAIL * fs)
    step = np.maximum(2 ** (np.log2(needed).astype(np.int64) - 3), TILE)
    return -(-needed // step) * step


def cut(lengths: np.ndarray, fs: float, halo: float) -> Grid:
    """Split each signal into equal cores that are whole multiples of `halo` seconds."""
    units = np.maximum(np.ceil(lengths / (halo * fs)), 1)
    core = np.ceil(units / np.ceil(units / max(_LONGEST_CORE // halo, 1)))
    counts = np.where(lengths > 0, np.ceil(units / core), 0).astype(np.int64)
    signal = np.repeat(np.arange(lengths.size), counts)
    first = (np.arange(signal.size) - (np.cumsum(counts) - counts)[signal]) * core[signal]
    last = first + core[signal]

    def sample(unit: np.ndarray) -> np.ndarray:
        return np.clip(np.rint(unit * halo * fs).astype(np.int64), 0, lengths[signal])

    start, stop = sample(first - 1), sample(last + 1)
    return Grid(signal, start, stop, sample(first), sample(last), row_width(stop - start, fs))


@jit
def _typical(x: np.ndarray) -> float:
    """A finite value near the middle of the signal's range, from a few probes."""
    a, b, c = np.float64(x[x.size // 4]), np.float64(x[x.size // 2]), np.float64(x[3 * x.size // 4])
    if np.isfinite(a + b + c):
        return max(min(a, b), min(max(a, b), c))
    for value in x:
        if np.isfinite(value):
            return np.float64(value)
    return 0.0


@jit
def _fill_floats(x: np.ndarray, zero: float, rows: np.ndarray, r: int) -> None:
    # The offset goes before rounding to float32, which would otherwise swallow a small ECG on a large one.
    offset, row = _typical(x) if np.isnan(zero) else zero, rows[r]
    for i in range(x.size):
        row[i] = x[i] - offset
    row[x.size :] = np.nan


def fill(rows: np.ndarray, r: int, piece: np.ndarray, zero: float = math.nan) -> None:
    """Copy a piece into row r and pad it as missing. Float rows lose `zero`, or any offset if that is NaN."""
    if rows.dtype == np.int16:
        rows[r, : piece.size] = piece
        rows[r, piece.size :] = MISSING_INT16
    else:
        _fill_floats(with_nan(piece) if piece.dtype == np.int16 else np.ascontiguousarray(piece), zero, rows, r)


def with_nan(piece: np.ndarray) -> np.ndarray:
    """As float64, with NaN for missing samples."""
    return np.where(piece == MISSING_INT16, np.nan, piece) if piece.dtype == np.int16 else piece.astype(float)


@jit
def recorded(rows: np.ndarray, place: np.ndarray, flat: int) -> np.ndarray:
    """Which flat positions in `rows` are neither missing nor within `flat` or more equal samples."""
    samples, width, keep = rows.reshape(-1), rows.shape[1], np.empty(place.size, np.bool_)
    for n, at in enumerate(place):
        value, start, stop = samples[at], at, at + 1
        first = at - at % width
        while start > first and at - start <= flat and samples[start - 1] == value:
            start -= 1
        while stop < first + width and stop - at <= flat and samples[stop] == value:
            stop += 1
        missing = value == MISSING_INT16 if rows.itemsize == 2 else not np.isfinite(value)
        keep[n] = not missing and stop - start <= flat
    return keep


@jit
def _join(
    grid: tuple[np.ndarray, ...], spans: np.ndarray, local: np.ndarray, usable: np.ndarray, overlap: int, signals: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    signal, start, low, high = grid
    index, sample = np.empty(local.size, np.int64), np.empty(local.size, np.int64)
    counts, n, own = np.zeros(signals + 1, np.int64), 0, 0
    for r in range(signal.size):
        own = own if r and signal[r] == signal[r - 1] else n
        before, least = n, low[r] - overlap
        if n > own:
            least = max(least, sample[n - 1] + overlap)
        for i in range(spans[r, 0], spans[r, 1]):
            at = start[r] + local[i]
            if usable[i] and least <= at < high[r] + overlap:
                k = n  # placing a candidate on its R peak can move it past a neighbour
                while k > before and sample[k - 1] > at:
                    sample[k], index[k] = sample[k - 1], index[k - 1]
                    k -= 1
                sample[k], index[k] = at, i
                n += 1
        counts[signal[r] + 1] += n - before
    return np.cumsum(counts), sample[:n], index[:n]


def join(
    grid: Grid, spans: np.ndarray, local: np.ndarray, usable: np.ndarray, fs: float, signals: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets per signal, samples, and indices into the input, of the candidates that their rows answer for.

    Row r's candidates are spans[r, 0]:spans[r, 1], and `local` counts from the row's start.
    """
    parts = (grid.signal, grid.start, grid.low, grid.high)
    return _join(parts, spans, local, usable, math.ceil(_OVERLAP * fs), signals)
