"""Prepare the ECG trace and the beat markers that the viewer draws for a stretch of one signal.

The work depends on the length of the stretch, and not on that of the signal.
"""

from typing import Any

import numpy as np

from gpuqrs._util.signals import PIECE_SAMPLES, Signal
from gpuqrs.analysis.beat_lists import BeatBatch
from gpuqrs.results.schemas import FN, FP, OUTCOMES, TP
from gpuqrs.scoring.annotations import SYMBOLS

_PIXEL_COLUMNS = 2000
_MAX_SAMPLES_PER_COLUMN = 5  # with more samples than this in a column, only the lowest and the highest are drawn
_MAX_BEAT_MARKERS = 400
_MAX_ERROR_MARKERS = 2000


def _to_json_numbers(values: np.ndarray, digits: int = 4) -> list[float | None]:
    """Return values as a list of rounded numbers, with None for NaN and infinities, which JSON lacks."""
    return np.where(np.isfinite(values), values.astype(float).round(digits), None).tolist()  # type: ignore[call-overload]


def ecg_trace(signal: Signal, fs: float, first: int, stop: int) -> dict[str, Any]:
    """Return the samples from `first` to `stop` as `values` that begin at `start` and lie `step` seconds apart.

    A long stretch is reduced to the minimum and the maximum of each column of pixels, in turn.
    """
    column_samples = -(-(stop - first) // _PIXEL_COLUMNS)
    if column_samples <= _MAX_SAMPLES_PER_COLUMN:
        return {"start": first / fs, "step": 1 / fs, "values": _to_json_numbers(signal[first:stop])}
    extremes, chunk_samples = [], max(PIECE_SAMPLES // column_samples, 1) * column_samples
    for start in range(first, stop, chunk_samples):
        values = signal[start : min(start + chunk_samples, stop)]
        column_starts = np.arange(0, values.size, column_samples)
        minima, maxima = np.fmin.reduceat(values, column_starts), np.fmax.reduceat(values, column_starts)
        extremes.append(np.column_stack([minima, maxima]))
    envelope = np.concatenate(extremes).ravel()
    return {"start": first / fs, "step": column_samples / 2 / fs, "values": _to_json_numbers(envelope)}


def _to_symbols(codes: np.ndarray) -> list[str]:
    """Return the symbol of each WFDB code, with an empty string for a beat that has no label."""
    return [SYMBOLS[code].strip() for code in codes.tolist()]


def beat_markers(beats: BeatBatch, first: int, stop: int) -> dict[str, Any]:
    """Return the times, outcomes and labels of the beats between two samples, and those of their reference beats.

    The batch holds one list. If there are too many beats to draw, `is_crowded` is true and only the errors are
    returned, evenly thinned if even they are too many.
    """
    rows = np.arange(*np.searchsorted(beats.sample, [first, stop]))
    if is_crowded := rows.size > _MAX_BEAT_MARKERS:
        rows = rows[np.isin(beats.outcome[rows], (FP, FN))]
        rows = rows[:: 1 + rows.size // _MAX_ERROR_MARKERS]
    times_s, has_reference = beats.sample[rows] / beats.fs[0], np.isin(beats.outcome[rows], (TP, FN))
    return {
        "time": _to_json_numbers(times_s),
        "outcome": [OUTCOMES[outcome] for outcome in beats.outcome[rows].tolist()],
        "label": _to_symbols(beats.label[rows]),
        "confidence": _to_json_numbers(beats.confidence[rows], 3),
        "reference_time": _to_json_numbers((times_s - np.nan_to_num(beats.error_ms[rows]) / 1000)[has_reference]),
        "reference_label": _to_symbols(beats.reference_label[rows][has_reference]),
        "is_crowded": is_crowded,
    }
