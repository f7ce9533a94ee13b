"""Derive counts such as TP, FP and FN from tallies, and the reported ratios such as Se and +P from those counts.

A *tally* is a flattened confusion matrix followed by a sum of timing errors; see `matching`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuqrs.scoring.annotations import F, Q, S, V
from gpuqrs.scoring.matching import CONFUSION_SIZE, NO_PARTNER, TIMING_CELL, Match

# VEB and SVEB are ventricular and supraventricular ectopic beats. "Called" counts those that the detector labelled so.
CLASS_COUNTS = ("veb_tp", "veb_reference", "veb_called", "veb_tn", "sveb_tp", "sveb_reference", "sveb_called")

# Each statistic's numerator and denominator, as expressions that are valid both in Python and in SQL.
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
_COMPILED_RATIOS = {name: [compile(part, name, "eval") for part in parts] for name, parts in RATIOS.items()}


def confusion_matrices(tallies: np.ndarray) -> np.ndarray:
    """Return each tally's confusion matrix, with reference classes as rows and detected classes as columns.

    Both axes are in the order of `CLASSES`, followed by `NO_PARTNER`.
    """
    return tallies[:, :TIMING_CELL].reshape(-1, CONFUSION_SIZE, CONFUSION_SIZE)


def count_columns(tallies: np.ndarray, fs: np.ndarray | float) -> dict[str, np.ndarray]:
    """Return every count that `RATIOS` needs, as arrays with an entry for each tally.

    As in EC57, a fusion or unclassified beat that is labelled V is left out of `veb_called`, and an unclassified beat
    that is labelled S is left out of `sveb_called`.
    """
    table = confusion_matrices(tallies)
    reference, called = table.sum(axis=2), table.sum(axis=1)
    return {
        "tp": called[:, :NO_PARTNER].sum(axis=1) - reference[:, NO_PARTNER],
        "fp": reference[:, NO_PARTNER],
        "fn": called[:, NO_PARTNER],
        "veb_tp": table[:, V, V],
        "veb_reference": reference[:, V],
        "veb_called": called[:, V] - table[:, F, V] - table[:, Q, V],
        "veb_tn": (called[:, :NO_PARTNER] - table[:, V, :NO_PARTNER]).sum(axis=1) - (called[:, V] - table[:, V, V]),
        "sveb_tp": table[:, S, S],
        "sveb_reference": reference[:, S],
        "sveb_called": called[:, S] - table[:, Q, S],
        "timing_sum_ms": tallies[:, TIMING_CELL] * 1000 / fs,
    }


def ratio_columns(totals: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Compute each statistic of `RATIOS` from arrays of counts, with NaN where its denominator is zero."""
    result = {}
    for name, (numerator, denominator) in _COMPILED_RATIOS.items():
        divisor = eval(denominator, {}, totals)
        result[name] = eval(numerator, {}, totals) / np.where(divisor > 0, divisor, np.nan)
    return result


def counts_from_match(match: Match) -> dict[str, Any]:
    """Return every count that `RATIOS` needs for a single match, as Python numbers."""
    return {name: column.item() for name, column in count_columns(match.tally[None], match.test.fs).items()}


def compute_ratios(totals: Mapping[str, Any]) -> dict[str, float | None]:
    """Compute each statistic of `RATIOS` from one set of counts, with None where its denominator is zero."""
    result: dict[str, float | None] = {}
    for name, (numerator, denominator) in _COMPILED_RATIOS.items():
        divisor = eval(denominator, {}, totals)
        result[name] = eval(numerator, {}, totals) / divisor if divisor else None
    return result
