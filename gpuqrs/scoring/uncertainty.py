"""Compute bootstrap confidence intervals and significance tests.

Detectors are resampled and compared by record, since the beats of one record are far from independent.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

RESAMPLES = 2000
_DRAWS_PER_BLOCK = 1 << 21  # limits the memory that a block of resamples takes
# As in SciPy, Wilcoxon's test is exact up to this many records, and uses the normal approximation beyond.
_MAX_EXACT_RECORDS = 50
_MAX_EXACT_RECORDS_WITH_TIES = 13  # applies if some differences are tied or zero


def _draw_resamples(records: int) -> Iterator[np.ndarray]:
    """Yield blocks of bootstrap resamples. Each resample is a row that counts how often every record was drawn."""
    rng, block_rows = np.random.default_rng(0), max(_DRAWS_PER_BLOCK // records, 1)
    for first in range(0, RESAMPLES, block_rows):
        draws = rng.integers(records, size=(min(block_rows, RESAMPLES - first), records))
        cells = draws + records * np.arange(len(draws))[:, None]
        yield np.bincount(cells.ravel(), minlength=draws.size).reshape(draws.shape)


@functools.lru_cache(maxsize=2)
def _cached_resamples(records: int) -> list[np.ndarray]:
    """Return the blocks of resamples for this many records, cached, since every detector uses the same ones.

    They are stored as bytes, because no record is ever drawn 256 times in one resample.
    """
    return [block.astype(np.uint8) for block in _draw_resamples(records)]


def bootstrap_totals(counts: np.ndarray) -> np.ndarray:
    """Return the column totals of `counts`, of shape (records, columns), in each bootstrap resample of the records."""
    return np.concatenate([block.astype(float) @ counts for block in _cached_resamples(len(counts))])


def _percent(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return `part` as a percentage of `whole`, with NaN where `whole` is zero."""
    return 100 * part / np.where(whole > 0, whole, np.nan)


def f1_percent(counts: np.ndarray) -> np.ndarray:
    """Return the F1 score in per cent from (tp, fp, fn), or from each row of such counts."""
    tp, fp, fn = counts.T
    return _percent(2 * tp, 2 * tp + fp + fn)


def _percentile_interval(name: str, values: np.ndarray) -> dict[str, float]:
    """Return the finite values' 2.5th and 97.5th percentiles as `NAME_low` and `NAME_high`, or {} if there are none."""
    values = values[np.isfinite(values)]
    if not values.size:
        return {}
    return dict(zip((f"{name}_low", f"{name}_high"), np.percentile(values, [2.5, 97.5]).tolist(), strict=True))


def bootstrap_intervals(counts: np.ndarray, totals: np.ndarray | None = None) -> dict[str, float]:
    """Return 95% bootstrap intervals of gross Se, +P and F1, from a row of (tp, fp, fn) for each record.

    With fewer than two records the result is empty. `totals` are the counts' `bootstrap_totals`, if they are known.
    """
    if len(counts) < 2:
        return {}
    totals = bootstrap_totals(counts) if totals is None else totals
    tp, fp, fn = totals.T
    statistics = {"se": _percent(tp, tp + fn), "ppv": _percent(tp, tp + fp), "f1": f1_percent(totals)}
    return {
        key: value for name, values in statistics.items() for key, value in _percentile_interval(name, values).items()
    }


def signed_rank_p_value(differences: np.ndarray) -> float:
    """Return the two-sided p-value of Wilcoxon's signed-rank test on paired differences.

    The result equals SciPy's. With ties SciPy tries every pattern of signs, which takes a quarter of a second on ten
    records, so it is not called.
    """
    nonzero = differences[differences != 0]
    if not nonzero.size:
        return 1.0
    _, group, ties = np.unique(np.abs(nonzero), return_inverse=True, return_counts=True)
    ranks = (2 * np.cumsum(ties) - ties + 1)[group]  # doubled, so that the mean rank of a tie is whole
    smaller_sum = min(ranks[nonzero > 0].sum(), ranks[nonzero < 0].sum())
    if differences.size > (_MAX_EXACT_RECORDS if ties.size == differences.size else _MAX_EXACT_RECORDS_WITH_TIES):
        standard_deviation = math.sqrt((ranks.astype(float) ** 2).sum()) / 2
        return math.erfc((ranks.sum() / 2 - smaller_sum) / standard_deviation / math.sqrt(2))
    probabilities = np.zeros(ranks.sum() + 1)  # the null distribution of the sum of the positive ranks
    probabilities[0] = 1
    for rank in ranks:
        probabilities = (probabilities + np.roll(probabilities, rank)) / 2
    return min(2 * float(probabilities[: smaller_sum + 1].sum()), 1.0)


def compare_detectors(first: np.ndarray, second: np.ndarray, totals: np.ndarray | None = None) -> dict[str, float]:
    """Compare two detectors, given each one's (tp, fp, fn) on the same records.

    Return the first's gross F1 less the second's, the 95% bootstrap interval of that difference, and the p-value of
    Wilcoxon's signed-rank test on their errors (FP + FN) in each record. `totals` are the `bootstrap_totals` of the two
    side by side, if they are known.
    """
    totals = bootstrap_totals(np.hstack([first, second])) if totals is None else totals
    extra_errors = (first - second)[:, 1:].sum(axis=1)
    return {
        "f1_difference": float(f1_percent(first.sum(axis=0)) - f1_percent(second.sum(axis=0))),
        **_percentile_interval("f1_difference", f1_percent(totals[:, :3]) - f1_percent(totals[:, 3:])),
        "p_value": signed_rank_p_value(extra_errors),
    }


def holm_adjust(p_values: list[float]) -> list[float]:
    """Adjust p-values for multiple comparisons by Holm's step-down method."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(np.array(p_values)[order] * np.arange(order.size, 0, -1))
    return np.minimum(adjusted, 1).tolist()


def add_holm_p_values(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Return copies of one family of tests' rows, each with `p_holm`, the Holm adjustment of its `p_value`."""
    return [{**row, "p_holm": p} for row, p in zip(rows, holm_adjust([row["p_value"] for row in rows]), strict=True)]


def rank_sum(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """Run Wilcoxon's rank-sum (Mann-Whitney U) test, and return its `u`, `p_value` and `effect`.

    The effect size is Cliff's delta, which is -1 when every value of `first` is below every value of `second`.
    """
    from scipy.stats import mannwhitneyu

    test = mannwhitneyu(first, second)
    effect = 2 * test.statistic / (first.size * second.size) - 1
    return {"u": float(test.statistic), "p_value": float(np.nan_to_num(test.pvalue, nan=1)), "effect": float(effect)}
