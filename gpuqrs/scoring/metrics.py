"""Counts from tallies, and the ratios that are reported from counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuqrs.scoring.annotations import F, Q, S, V
from gpuqrs.scoring.matching import LAG, NONE, SIDE, Match

CLASS_COUNTS = ("veb_tp", "veb_reference", "veb_called", "veb_tn", "sveb_tp", "sveb_reference", "sveb_called")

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
    "veb_fpr": ("100.0 * (veb_called - veb_tp)", "veb_called - veb_tp + veb_tn"),
    "sveb_se": ("100.0 * sveb_tp", "sveb_reference"),
    "sveb_ppv": ("100.0 * sveb_tp", "sveb_called"),
}
_COMPILED = {name: [compile(part, name, "eval") for part in parts] for name, parts in RATIOS.items()}


def confusion(tallies: np.ndarray) -> np.ndarray:
    """For each tally, counts by reference class and test class, in the order of `CLASSES` and then `NONE`."""
    return tallies[:, :LAG].reshape(-1, SIDE, SIDE)


def count_columns(tallies: np.ndarray, fs: np.ndarray | float) -> dict[str, np.ndarray]:
    """Everything that `RATIOS` needs, with an entry for each tally."""
    table = confusion(tallies)
    reference, called = table.sum(axis=2), table.sum(axis=1)
    return {
        "tp": called[:, :NONE].sum(axis=1) - reference[:, NONE],
        "fp": reference[:, NONE],
        "fn": called[:, NONE],
        "veb_tp": table[:, V, V],
        "veb_reference": reference[:, V],
        "veb_called": called[:, V] - table[:, F, V] - table[:, Q, V],
        "veb_tn": (called[:, :NONE] - table[:, V, :NONE]).sum(axis=1) - (called[:, V] - table[:, V, V]),
        "sveb_tp": table[:, S, S],
        "sveb_reference": reference[:, S],
        "sveb_called": called[:, S] - table[:, Q, S],
        "timing_sum_ms": tallies[:, LAG] * 1000 / fs,
    }


def ratio_columns(totals: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each statistic of `RATIOS`, with NaN where it is not defined."""
    result = {}
    for name, (above, below) in _COMPILED.items():
        whole = eval(below, {}, totals)
        result[name] = eval(above, {}, totals) / np.where(whole > 0, whole, np.nan)
    return result


def counts(match: Match) -> dict[str, Any]:
    return {name: column.item() for name, column in count_columns(match.tally[None], match.test.fs).items()}


def ratios(totals: Mapping[str, Any]) -> dict[str, float | None]:
    """Each statistic of `RATIOS`, or None where it is not defined."""
    result: dict[str, float | None] = {}
    for name, (above, below) in _COMPILED.items():
        whole = eval(below, {}, totals)
        result[name] = eval(above, {}, totals) / whole if whole else None
    return result
