"""What is drawn of a stretch of one signal. The work depends on the stretch, and not on the signal's length."""

from typing import Any

import numpy as np

from gpuqrs._util.signals import PIECE, Signal
from gpuqrs.analysis.beat_lists import BeatList
from gpuqrs.results.schemas import FN, FP, OUTCOMES, TP
from gpuqrs.scoring.annotations import SYMBOLS

_COLUMNS, _DRAWN_WHOLE = 2000, 5  # of more samples than that in a column, only the lowest and highest are drawn
_MOST_BEATS, _MOST_ERRORS = 400, 2000


def _numbers(values: np.ndarray, digits: int = 4) -> list[float | None]:
    """JSON has no NaN."""
    return np.where(np.isfinite(values), values.astype(float).round(digits), None).tolist()  # type: ignore[call-overload]


def trace(signal: Signal, fs: float, first: int, stop: int) -> dict[str, Any]:
    """Values that lie `step` seconds apart."""
    width = -(-(stop - first) // _COLUMNS)
    if width <= _DRAWN_WHOLE:
        return {"start": first / fs, "step": 1 / fs, "values": _numbers(signal[first:stop])}
    ends, at_once = [], max(PIECE // width, 1) * width
    for start in range(first, stop, at_once):
        values = signal[start : min(start + at_once, stop)]
        columns = np.arange(0, values.size, width)
        ends.append(np.column_stack([np.fmin.reduceat(values, columns), np.fmax.reduceat(values, columns)]))
    return {"start": first / fs, "step": width / 2 / fs, "values": _numbers(np.concatenate(ends).ravel())}


def _symbols(codes: np.ndarray) -> list[str]:
    return [SYMBOLS[code].strip() for code in codes.tolist()]


def marks(beats: BeatList, first: int, stop: int) -> dict[str, Any]:
    """Where beats would crowd, only the errors, and if need be an even choice of those."""
    rows = np.arange(*np.searchsorted(beats.sample, [first, stop]))
    if is_crowded := rows.size > _MOST_BEATS:
        rows = rows[np.isin(beats.outcome[rows], (FP, FN))]
        rows = rows[:: 1 + rows.size // _MOST_ERRORS]
    times, has_reference = beats.sample[rows] / beats.fs, np.isin(beats.outcome[rows], (TP, FN))
    return {
        "time": _numbers(times),
        "outcome": [OUTCOMES[outcome] for outcome in beats.outcome[rows].tolist()],
        "label": _symbols(beats.label[rows]),
        "confidence": _numbers(beats.confidence[rows], 3),
        "reference_time": _numbers((times - np.nan_to_num(beats.error_ms[rows]) / 1000)[has_reference]),
        "reference_label": _symbols(beats.reference_label[rows][has_reference]),
        "is_crowded": is_crowded,
    }
