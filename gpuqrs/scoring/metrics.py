"""Counts from a match, and the ratios that are reported from counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuqrs.scoring.annotations import CLASS_OF_CODE, CLASSES, F, Q, S, V
from gpuqrs.scoring.matching import UNMATCHED, Match

NONE = len(CLASSES)  # the confusion matrix's row of false detections and column of missed beats
CLASS_COUNTS = ("veb_tp", "veb_reference", "veb_called", "sveb_tp", "sveb_reference", "sveb_called")

# Each statistic is a ratio of two expressions, which read the same in Python and in SQL.
RATIOS = {
    "se": ("100.0 * tp", "tp + fn"),
    "ppv": ("100.0 * tp", "tp + fp"),
    "f1": ("200.0 * tp", "2 * tp + fp + fn"),
    "der": ("100.0 * (fp + fn)", "tp + fn"),
    "accuracy": ("100.0 * tp", "tp + fp + fn"),
    "timing_error_ms": ("timing_sum_ms", "tp"),
    "veb_se": ("100.0 * veb_tp", "veb_reference"),
    "veb_ppv": ("100.0 * veb_tp", "veb_called"),
    "sveb_se": ("100.0 * sveb_tp", "sveb_reference"),
    "sveb_ppv": ("100.0 * sveb_tp", "sveb_called"),
}
_COMPILED = {name: [compile(part, name, "eval") for part in parts] for name, parts in RATIOS.items()}


def confusion(match: Match) -> np.ndarray:
    """Counts by reference class (rows) and test class (columns), in the order of `CLASSES` and then `NONE`."""
    reference, test = CLASS_OF_CODE[match.reference.code], CLASS_OF_CODE[match.test.code]
    paired, size = match.of_test >= 0, NONE + 1
    cells = [
        reference[match.of_test[paired]] * size + test[paired],
        reference[match.of_reference == UNMATCHED] * size + NONE,
        test[match.of_test == UNMATCHED] + NONE * size,
    ]
    return np.bincount(np.concatenate(cells), minlength=size**2).reshape(size, size)


def counts(match: Match, table: np.ndarray | None = None) -> dict[str, Any]:
    """Everything that `RATIOS` needs. `table` is the confusion matrix, if that is at hand."""
    table = confusion(match) if table is None else table
    paired = match.of_test >= 0
    lag = match.test.sample[paired] - match.reference.sample[match.of_test[paired]]
    totals = {
        "tp": table[:NONE, :NONE].sum(),
        "fp": table[NONE].sum(),
        "fn": table[:, NONE].sum(),
        "veb_tp": table[V, V],
        "veb_reference": table[V].sum(),
        "veb_called": table[:, V].sum() - table[F, V] - table[Q, V],
        "sveb_tp": table[S, S],
        "sveb_reference": table[S].sum(),
        "sveb_called": table[:, S].sum() - table[Q, S],
    }
    timing = float(np.abs(lag).sum() * 1000 / match.test.fs)
    return {**{name: int(value) for name, value in totals.items()}, "timing_sum_ms": timing}


def ratios(totals: Mapping[str, Any]) -> dict[str, float | None]:
    """Each statistic of `RATIOS`, or None where it is not defined."""
    result: dict[str, float | None] = {}
    for name, (above, below) in _COMPILED.items():
        whole = eval(below, {}, totals)
        result[name] = eval(above, {}, totals) / whole if whole else None
    return result
