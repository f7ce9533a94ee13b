"""Bootstrap intervals and paired tests. The unit is the record, since its beats are far from independent."""

import numpy as np

RESAMPLES = 2000
_AT_ONCE = 1 << 21


def _resampled(counts: np.ndarray) -> np.ndarray:
    """Column totals of `counts` (records, columns) over records drawn with replacement."""
    rng, records = np.random.default_rng(0), len(counts)
    step, totals = max(_AT_ONCE // records, 1), []
    for first in range(0, RESAMPLES, step):
        draws = rng.integers(records, size=(min(step, RESAMPLES - first), records))
        totals.append(np.array([np.bincount(draw, minlength=records) for draw in draws], float) @ counts)
    return np.concatenate(totals)


def _percent(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return 100 * part / np.where(whole > 0, whole, np.nan)


def _f1(counts: np.ndarray) -> np.ndarray:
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
    statistics = {"se": _percent(tp, tp + fn), "ppv": _percent(tp, tp + fp), "f1": _f1(totals)}
    return {key: value for name, values in statistics.items() for key, value in _interval(name, values).items()}


def compare(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """Two detectors on the same records: the difference in gross F1, and Wilcoxon's test on their errors."""
    from scipy.stats import wilcoxon

    totals, excess = _resampled(np.hstack([first, second])), (first - second)[:, 1:].sum(axis=1)
    return {
        "f1_difference": float(_f1(first.sum(axis=0)) - _f1(second.sum(axis=0))),
        **_interval("f1_difference", _f1(totals[:, :3]) - _f1(totals[:, 3:])),
        "p_value": float(wilcoxon(excess).pvalue) if excess.any() else 1.0,
    }


def holm(p_values: list[float]) -> list[float]:
    """Holm's step-down adjustment for testing several hypotheses."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(np.array(p_values)[order] * np.arange(order.size, 0, -1))
    return np.minimum(adjusted, 1).tolist()


def rank_sum(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """Wilcoxon's rank-sum test, with Cliff's delta as the effect: -1 when all of `first` are lower."""
    from scipy.stats import mannwhitneyu

    test = mannwhitneyu(first, second)
    effect = 2 * test.statistic / (first.size * second.size) - 1
    return {"u": float(test.statistic), "p_value": float(np.nan_to_num(test.pvalue, nan=1)), "effect": float(effect)}
