"""Comparing optimisers over many problems, as Demšar (2006) advises."""

import math
from typing import NamedTuple

import numpy as np

LEVEL = 0.05


def with_ties(values: np.ndarray, precision: float) -> np.ndarray:
    """Values within `precision` above the lowest of a group become that lowest, so that rounding decides no test."""
    order, tied, lowest = np.argsort(values), np.array(values, float), -math.inf
    for k in order.tolist():
        if not values[k] <= lowest + precision:
            lowest = values[k]
        tied[k] = lowest
    return tied


class Friedman(NamedTuple):
    """The tests need two problems and two optimisers, and are None without."""

    mean_ranks: np.ndarray
    statistic: float | None = None
    p_value: float | None = None
    critical_difference: float | None = None


def _standard_error(problems: int, optimizers: int) -> float:
    """Of the difference between two mean ranks."""
    return math.sqrt(optimizers * (optimizers + 1) / (6 * problems))


def friedman(costs: np.ndarray) -> Friedman:
    """Of a table of (problems, optimisers), corrected for ties; and Nemenyi's critical difference."""
    from scipy import stats

    (problems, optimizers), ranks = costs.shape, stats.rankdata(costs, axis=1)
    means, middle = ranks.mean(axis=0), (optimizers + 1) / 2
    if problems < 2 or optimizers < 2:
        return Friedman(means)
    spread = ((ranks - middle) ** 2).sum()
    statistic = float((optimizers - 1) * problems**2 * ((means - middle) ** 2).sum() / spread) if spread else 0.0
    quantile = stats.studentized_range.ppf(1 - LEVEL, optimizers, np.inf) / math.sqrt(2)
    difference = float(quantile * _standard_error(problems, optimizers))
    return Friedman(means, statistic, float(stats.chi2.sf(statistic, optimizers - 1)), difference)


def post_hoc(difference: float, problems: int, optimizers: int) -> dict[str, float]:
    """For a difference in mean rank: the p of Nemenyi's test, and that of the z test, which still needs correcting."""
    from scipy import stats

    z = abs(difference) / _standard_error(problems, optimizers)
    nemenyi = stats.studentized_range.sf(z * math.sqrt(2), optimizers, np.inf)
    return {"p_nemenyi": float(nemenyi), "p_value": math.erfc(z / math.sqrt(2))}
