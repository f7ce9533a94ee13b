"""Bootstrap intervals and paired tests. The unit is the record, since its beats are far from independent."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

RESAMPLES = 2000
_AT_ONCE = 1 << 21
# Wilcoxon's test is exact up to this many records, or the second if some tie or do not differ, as in SciPy.
_EXACT, _EXACT_WITH_TIES = 50, 13


def _draws(records: int) -> Iterator[np.ndarray]:
    """Blocks of resamples, each a row of how often every record was drawn."""
    rng, step = np.random.default_rng(0), max(_AT_ONCE // records, 1)
    for first in range(0, RESAMPLES, step):
        draws = rng.integers(records, size=(min(step, RESAMPLES - first), records))
        cells = draws + records * np.arange(len(draws))[:, None]
        yield np.bincount(cells.ravel(), minlength=draws.size).reshape(draws.shape)


@functools.lru_cache(maxsize=2)
def _kept_draws(records: int) -> list[np.ndarray]:
    """Every detector meets the same resamples. No record is ever drawn 256 times in one."""
    return [block.astype(np.uint8) for block in _draws(records)]


def _resampled(counts: np.ndarray) -> np.ndarray:
    """Column totals of `counts` (records, columns) over records drawn with replacement."""
    return np.concatenate([block.astype(float) @ counts for block in _kept_draws(len(counts))])


def _percent(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return 100 * part / np.where(whole > 0, whole, np.nan)


def f1_of(counts: np.ndarray) -> np.ndarray:
    tp, fp, fn = counts.T
    return _percent(2 * tp, 2 * tp + fp + fn)


def _interval(name: str, values: np.ndarray) -> dict[str, float]:
    values = values[np.isfinite(values)]
    if not values.size:
        return {}
    return dict(zip((f"{name}_low", f"{name}_high"), np.percentile(values, [2.5, 97.5]).tolist(), strict=True))


def intervals(counts: np.ndarray) -> dict[str, float]:
    """95% intervals of gross Se, +P and F1 from each record's (tp, fp, fn). One record gives none."""
    if len(counts) < 2:
        return {}
    totals = _resampled(counts)
    tp, fp, fn = totals.T
    statistics = {"se": _percent(tp, tp + fn), "ppv": _percent(tp, tp + fp), "f1": f1_of(totals)}
    return {key: value for name, values in statistics.items() for key, value in _interval(name, values).items()}


def signed_rank(differences: np.ndarray) -> float:
    """The two-sided p of Wilcoxon's signed-rank test, equal to SciPy's.

    With ties SciPy tries every pattern of signs, which takes a quarter of a second on ten records.
    """
    nonzero = differences[differences != 0]
    if not nonzero.size:
        return 1.0
    _, group, ties = np.unique(np.abs(nonzero), return_inverse=True, return_counts=True)
    ranks = (2 * np.cumsum(ties) - ties + 1)[group]  # doubled, so that the mean rank of a tie is whole
    lesser = min(ranks[nonzero > 0].sum(), ranks[nonzero < 0].sum())
    if differences.size > (_EXACT if ties.size == differences.size else _EXACT_WITH_TIES):
        spread = math.sqrt((ranks.astype(float) ** 2).sum()) / 2
        return math.erfc((ranks.sum() / 2 - lesser) / spread / math.sqrt(2))
    chances = np.zeros(ranks.sum() + 1)  # of each sum of the positive ranks
    chances[0] = 1
    for rank in ranks:
        chances = (chances + np.roll(chances, rank)) / 2
    return min(2 * float(chances[: lesser + 1].sum()), 1.0)


def compare(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """Two detectors on the same records: the difference in gross F1, and Wilcoxon's test on their errors."""
    totals, excess = _resampled(np.hstack([first, second])), (first - second)[:, 1:].sum(axis=1)
    return {
        "f1_difference": float(f1_of(first.sum(axis=0)) - f1_of(second.sum(axis=0))),
        **_interval("f1_difference", f1_of(totals[:, :3]) - f1_of(totals[:, 3:])),
        "p_value": signed_rank(excess),
    }


def holm(p_values: list[float]) -> list[float]:
    """Holm's step-down adjustment for testing several hypotheses."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(np.array(p_values)[order] * np.arange(order.size, 0, -1))
    return np.minimum(adjusted, 1).tolist()


def with_holm(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """One family's rows, with `p_holm` beside their `p_value`."""
    return [{**row, "p_holm": p} for row, p in zip(rows, holm([row["p_value"] for row in rows]), strict=True)]


def rank_sum(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """Wilcoxon's rank-sum test, with Cliff's delta as the effect: -1 when all of `first` are lower."""
    from scipy.stats import mannwhitneyu

    test = mannwhitneyu(first, second)
    effect = 2 * test.statistic / (first.size * second.size) - 1
    return {"u": float(test.statistic), "p_value": float(np.nan_to_num(test.pvalue, nan=1)), "effect": float(effect)}
