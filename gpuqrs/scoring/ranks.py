"""Compare optimisers by their ranks over many problems, as Demšar (2006) advises."""

import math
from typing import NamedTuple

import numpy as np

SIGNIFICANCE_LEVEL = 0.05


def merge_near_ties(values: np.ndarray, precision: float) -> np.ndarray:
    """Return a copy in which nearly equal values are exactly equal, so that rounding errors decide no test.

    Going upwards, every value within `precision` of the lowest in its group is replaced by that lowest value.
    """
    order, tied, lowest = np.argsort(values), np.array(values, float), -math.inf
    for k in order.tolist():
        if not values[k] <= lowest + precision:
            lowest = values[k]
        tied[k] = lowest
    return tied


class FriedmanResult(NamedTuple):
    """Hold each optimiser's mean rank, the result of Friedman's test, and Nemenyi's critical difference.

    All but the ranks are None unless there are at least two problems and two optimisers.
    """

    mean_ranks: np.ndarray
    statistic: float | None = None
    p_value: float | None = None
    critical_difference: float | None = None


def _standard_error(problems: int, optimizers: int) -> float:
    """Return the standard error of the difference between two mean ranks."""
    return math.sqrt(optimizers * (optimizers + 1) / (6 * problems))


def friedman(costs: np.ndarray) -> FriedmanResult:
    """Run Friedman's test, corrected for ties, on a table of costs with shape (problems, optimisers)."""
    from scipy import stats

    (problems, optimizers), ranks = costs.shape, stats.rankdata(costs, axis=1)
    mean_ranks, expected_rank = ranks.mean(axis=0), (optimizers + 1) / 2
    if problems < 2 or optimizers < 2:
        return FriedmanResult(mean_ranks)
    sum_of_squares = ((ranks - expected_rank) ** 2).sum()
    statistic = (
        float((optimizers - 1) * problems**2 * ((mean_ranks - expected_rank) ** 2).sum() / sum_of_squares)
        if sum_of_squares
        else 0.0
    )
    quantile = stats.studentized_range.ppf(1 - SIGNIFICANCE_LEVEL, optimizers, np.inf) / math.sqrt(2)
    critical_difference = float(quantile * _standard_error(problems, optimizers))
    return FriedmanResult(mean_ranks, statistic, float(stats.chi2.sf(statistic, optimizers - 1)), critical_difference)


def post_hoc(difference: float, problems: int, optimizers: int) -> dict[str, float]:
    """Test a difference between two mean ranks, and return the p-values of Nemenyi's test and of the z test.

    The latter, `p_value`, is not yet corrected for multiple comparisons.
    """
    from scipy import stats

    z = abs(difference) / _standard_error(problems, optimizers)
    nemenyi = stats.studentized_range.sf(z * math.sqrt(2), optimizers, np.inf)
    return {"p_nemenyi": float(nemenyi), "p_value": math.erfc(z / math.sqrt(2))}
