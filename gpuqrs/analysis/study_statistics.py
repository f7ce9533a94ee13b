"""Compute the tests and rankings of optimisers from all the optimiser runs in a result folder."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util.rows import Row, group_rows_by
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_from_rows
from gpuqrs.results.schemas import DERIVED_DATASETS
from gpuqrs.scoring import ranks, uncertainty
from gpuqrs.scoring.ranks import SIGNIFICANCE_LEVEL, merge_near_ties

DATASETS = DERIVED_DATASETS["study_runs"]
_CENTRED_SUFFIX = ":centred"  # ends the name of a problem's variant whose optimum is at the origin
_MIN_BIASED_RATIO = 10.0  # a biased optimiser's error grows at least this much once the optimum is off the origin


class _ProblemCosts(NamedTuple):
    """Hold the final costs of each optimiser's runs on one problem at one dimension.

    Costs that differ by less than `precision` are ties. `optimum` is the least possible cost, if it is known.
    """

    costs: dict[str, np.ndarray]
    precision: float
    optimum: float | None


_Problems = dict[tuple[str, int], _ProblemCosts]  # by the problem's name and dimension


def _group_by_problem(runs: list[Row]) -> _Problems:
    """Collect the costs in rows of `study_runs` by problem and dimension, and then by optimiser."""
    problems = {}
    for key, problem_runs in sorted(group_rows_by(runs, "problem", "dimension").items()):
        by_optimizer = sorted(group_rows_by(problem_runs, "optimizer").items())
        costs = {name: np.array([run["cost"] for run in rows]) for name, rows in by_optimizer}
        optimum = next((run["optimum"] for run in problem_runs if run["optimum"] is not None), None)
        problems[key] = _ProblemCosts(costs, max(run["precision"] for run in problem_runs), optimum)
    return problems


def _pairwise_rank_sum_tests(values: dict[str, np.ndarray], precision: float) -> list[dict[str, Any]]:
    """Run a rank-sum test on the values of every two optimisers that have several runs, with Holm's correction."""
    names, rows = sorted(name for name, run_values in values.items() if run_values.size > 1), []
    for name, other in itertools.combinations(names, 2):
        first, second = np.split(
            merge_near_ties(np.append(values[name], values[other]), precision), [values[name].size]
        )
        rows.append({"optimizer": name, "other_optimizer": other, **uncertainty.rank_sum(first, second)})
    return uncertainty.add_holm_p_values(rows)


def _test_rows(problems: _Problems) -> Iterator[dict[str, Any]]:
    """Yield the rows of `study_tests`: a win, tie or loss for each two optimisers on each problem.

    A win means that `optimizer` has significantly lower costs than `other_optimizer`.
    """
    for (name, dimension), problem in problems.items():
        for row in _pairwise_rank_sum_tests(problem.costs, problem.precision):
            outcome = "tie" if row["p_holm"] >= SIGNIFICANCE_LEVEL else "win" if row["effect"] < 0 else "loss"
            yield {"problem": name, "dimension": dimension, **row, "outcome": outcome}


def _rank_optimizers(problems: _Problems) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Rank the optimisers by mean cost, and return the rows of `study_ranks` and of `study_posthoc`.

    Only the problems that every optimiser has count. A problem's centred variant is left out if the problem itself
    is there, since it would count one function twice.
    """
    optimizers = sorted({name for problem in problems.values() for name in problem.costs})
    complete = {key: problem for key, problem in problems.items() if len(problem.costs) == len(optimizers)}
    ranked_problems = [
        problem
        for (name, dimension), problem in complete.items()
        if not (name.endswith(_CENTRED_SUFFIX) and (name.removesuffix(_CENTRED_SUFFIX), dimension) in complete)
    ]
    if not ranked_problems:
        return [{"optimizer": name, "problems": 0} for name in optimizers], []
    mean_costs = [
        merge_near_ties(np.array([problem.costs[name].mean() for name in optimizers]), problem.precision)
        for problem in ranked_problems
    ]
    test, problem_count = ranks.friedman(np.array(mean_costs)), len(ranked_problems)
    test_columns = {"problems": problem_count, "friedman_statistic": test.statistic, "friedman_p": test.p_value}
    test_columns["critical_difference"] = test.critical_difference
    ranking = sorted(zip(test.mean_ranks.tolist(), optimizers, strict=True))
    post_hoc_rows = [
        {"optimizer": name, "other_optimizer": other, "rank_difference": rank - other_rank}
        | ranks.post_hoc(rank - other_rank, problem_count, len(optimizers))
        for (rank, name), (other_rank, other) in (itertools.combinations(ranking, 2) if problem_count > 1 else ())
    ]
    rank_rows = [{"optimizer": name, "mean_rank": rank, **test_columns} for rank, name in ranking]
    return rank_rows, uncertainty.add_holm_p_values(post_hoc_rows)


def _centre_bias_rows(problems: _Problems) -> Iterator[dict[str, Any]]:
    """Yield the rows of `study_bias`, which compare errors with a function's optimum off the origin and on it.

    A run's error is its final cost less the optimum. An optimiser is `biased` on a function if its errors are
    significantly different off the origin, and their median is at least `_MIN_BIASED_RATIO` times as large there.
    """
    rows = []
    for (name, dimension), shifted in problems.items():
        centred = problems.get((name + _CENTRED_SUFFIX, dimension))
        if centred is None:
            continue
        for optimizer in shifted.costs.keys() & centred.costs.keys():
            errors = [
                np.maximum(variant.costs[optimizer] - (variant.optimum or 0), variant.precision)
                for variant in (shifted, centred)
            ]
            shifted_error, centred_error = (float(np.median(run_errors)) for run_errors in errors)
            rows.append(
                {
                    "optimizer": optimizer,
                    "problem": name,
                    "dimension": dimension,
                    "ratio": shifted_error / centred_error,
                    "shifted_error": shifted_error,
                    "centred_error": centred_error,
                    "p_value": uncertainty.rank_sum(*errors)["p_value"],
                }
            )
    for _, optimizer_rows in sorted(group_rows_by(rows, "optimizer").items()):
        for row in uncertainty.add_holm_p_values(optimizer_rows):
            yield {**row, "biased": row["p_holm"] < SIGNIFICANCE_LEVEL and row["ratio"] >= _MIN_BIASED_RATIO}


def invalidate(results: ResultFolder) -> None:
    """Empty the datasets of a study's statistics, so that they cannot describe runs that have since changed."""
    for dataset in DATASETS:
        results.replace_dataset(dataset, table_from_rows(dataset, []))


def write_study_statistics(results: ResultFolder) -> None:
    """Compute and write a study's pairwise tests, ranks, post-hoc tests and bias towards the origin."""
    columns = ["optimizer", "problem", "dimension", "cost", "optimum", "precision"]
    problems = _group_by_problem(results.read_completed("study_runs", columns).to_pylist())
    rows_of_datasets = (_test_rows(problems), *_rank_optimizers(problems), _centre_bias_rows(problems))
    for dataset, rows in zip(DATASETS, rows_of_datasets, strict=True):
        results.replace_dataset(dataset, table_from_rows(dataset, list(rows)))


def write_design_tests(results: ResultFolder, precision: float) -> None:
    """Write `design_tests`: rank-sum tests between the optimisers of a filter design, on cost and on MAME.

    MAME is a filter's maximum absolute magnitude error. Runs whose cost is within `precision` of the optimum's, as a
    share of it, all count as the optimal filter.
    """
    rows, references = [], group_rows_by(results.read("design_references").to_pylist(), "optimizer", "order", "p")
    for (order, p), runs in sorted(group_rows_by(results.read("design_runs").to_pylist(), "order", "p").items()):
        (optimum,) = references["cvxo", order, p]
        for metric in ("cost", "mame"):
            values = {
                name: np.array([(optimum if run["gap"] < precision else run)[metric] for run in optimizer_runs])
                for name, optimizer_runs in group_rows_by(runs, "optimizer").items()
            }
            rows += [
                {"order": order, "p": p, "metric": metric, **row}
                for row in _pairwise_rank_sum_tests(values, precision * optimum[metric])
            ]
    results.replace_dataset("design_tests", table_from_rows("design_tests", rows))
