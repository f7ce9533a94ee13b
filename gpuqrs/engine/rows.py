"""Cut signals into overlapping rows, the unit in which their samples are processed.

A row has a *core*, in which it reports candidates, and a *halo* on each side, which gives the filters context.
The grid of rows depends only on a signal's length, its rate and the halo, never on what else is in the batch.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpuqrs.backends.base import MISSING_INT16, TILE

_MAX_CORE_S = 300.0
_TAIL_PADDING_S = 0.2  # lets the envelope of a row's last beat fall again


@dataclass(frozen=True)
class RowGrid:
    """Describe how signals are cut into rows, with one entry for each row in every array.

    Row r holds samples start[r]:stop[r] of signal number signal[r], and is padded to width[r] samples. Its core is
    samples core_start[r]:core_stop[r] of that signal.
    """

    signal: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    core_start: np.ndarray
    core_stop: np.ndarray
    width: np.ndarray


def row_width(sample_counts: np.ndarray, fs: float) -> np.ndarray:
    """Return the padded width, in samples, of rows that hold the given numbers of samples.

    Widths are rounded up to one of eight values per octave, so that few batch shapes occur.
    """
    needed = sample_counts + math.ceil(_TAIL_PADDING_S * fs)
    step = np.maximum(2 ** (np.log2(needed).astype(np.int64) - 3), TILE)
    return -(-needed // step) * step


def cut_into_rows(lengths: np.ndarray, fs: float, halo_s: float) -> RowGrid:
    """Split signals of the given lengths, in samples, into rows with a halo of `halo_s` seconds.

    A signal's cores are all the same whole number of halos long, except that the last may be shorter. An empty signal
    gets no row.
    """
    max_core_halos, sample_counts = max(_MAX_CORE_S // halo_s, 1), lengths.tolist()
    if sample_counts and min(sample_counts) > 0 and max(sample_counts) / (halo_s * fs) <= max_core_halos:
        zeros = np.zeros(lengths.size, np.int64)  # each signal is one row, which needs none of the arithmetic below
        return RowGrid(np.arange(lengths.size), zeros, lengths, zeros, lengths, row_width(lengths, fs))
    # Positions are counted in halos until `to_sample` converts them.
    signal_halos = np.maximum(np.ceil(lengths / (halo_s * fs)), 1)
    core_halos = np.ceil(signal_halos / np.ceil(signal_halos / max_core_halos))
    row_counts = np.where(lengths > 0, np.ceil(signal_halos / core_halos), 0).astype(np.int64)
    signal = np.repeat(np.arange(lengths.size), row_counts)
    core_start = (np.arange(signal.size) - (np.cumsum(row_counts) - row_counts)[signal]) * core_halos[signal]
    core_stop = core_start + core_halos[signal]

    def to_sample(halos: np.ndarray) -> np.ndarray:
        """Convert each row's position from halos to a sample index, clipped to the row's signal."""
        return np.minimum(np.rint(np.maximum(halos, 0) * halo_s * fs).astype(np.int64), lengths[signal])

    start, stop = to_sample(core_start - 1), to_sample(core_stop + 1)
    return RowGrid(signal, start, stop, to_sample(core_start), to_sample(core_stop), row_width(stop - start, fs))


def missing_to_nan(samples: np.ndarray) -> np.ndarray:
    """Convert stored samples to float64, with NaN for the missing ones."""
    return np.where(samples == MISSING_INT16, np.nan, samples) if samples.dtype == np.int16 else samples.astype(float)
