"""The datasets that are derived from all of a folder's optimiser runs."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util.rows import Row, grouped
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_of
from gpuqrs.scoring import ranks, uncertainty
from gpuqrs.scoring.ranks import LEVEL, with_ties

DATASETS = ("study_tests", "study_ranks", "study_posthoc", "study_bias")
CENTRED = ":centred"
_BIASED = 10.0  # times the error, at least, that an optimiser makes once the optimum is moved off the origin


class _Case(NamedTuple):
    """One problem at one dimension."""

    costs: dict[str, np.ndarray]
    precision: float
    optimum: float | None


def _cases(runs: list[Row]) -> dict[tuple[str, int], _Case]:
    cases = {}
    for key, own in sorted(grouped(runs, "problem", "dimension").items()):
        costs = {
            name: np.array([run["cost"] for run in rows]) for name, rows in sorted(grouped(own, "optimizer").items())
        }
        optimum = next((run["optimum"] for run in own if run["optimum"] is not None), None)
        cases[key] = _Case(costs, max(run["precision"] for run in own), optimum)
    return cases


def pairwise(values: dict[str, np.ndarray], precision: float) -> list[dict[str, Any]]:
    """Rank-sum tests of every two optimisers with several runs, with Holm's correction."""
    names, rows = sorted(name for name, own in values.items() if own.size > 1), []
    for a, b in itertools.combinations(names, 2):
        first, second = np.split(with_ties(np.append(values[a], values[b]), precision), [values[a].size])
        rows.append({"optimizer": a, "other_optimizer": b, **uncertainty.rank_sum(first, second)})
    return uncertainty.with_holm(rows)


def _tests(cases: dict[tuple[str, int], _Case]) -> Iterator[dict[str, Any]]:
    for (problem, dimension), case in cases.items():
        for row in pairwise(case.costs, case.precision):
            outcome = "tie" if row["p_holm"] >= LEVEL else "win" if row["effect"] < 0 else "loss"
            yield {"problem": problem, "dimension": dimension, **row, "outcome": outcome}


def _ranking(cases: dict[tuple[str, int], _Case]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """By mean cost, over the problems that every optimiser has. A centred twin would count a function twice."""
    names = sorted({name for case in cases.values() for name in case.costs})
    whole = {key: case for key, case in cases.items() if len(case.costs) == len(names)}
    own = [
        case
        for (name, size), case in whole.items()
        if not (name.endswith(CENTRED) and (name.removesuffix(CENTRED), size) in whole)
    ]
    if not own:
        return [{"optimizer": name, "problems": 0} for name in names], []
    means = [with_ties(np.array([case.costs[name].mean() for name in names]), case.precision) for case in own]
    test = ranks.friedman(np.array(means))
    shared = {"problems": len(own), "friedman_statistic": test.statistic, "friedman_p": test.p_value}
    shared["critical_difference"] = test.critical_difference
    order = sorted(zip(test.mean_ranks.tolist(), names, strict=True))
    pairs = [
        {"optimizer": a, "other_optimizer": b, "rank_difference": first - second}
        | ranks.post_hoc(first - second, len(own), len(names))
        for (first, a), (second, b) in (itertools.combinations(order, 2) if len(own) > 1 else ())
    ]
    return [{"optimizer": name, "mean_rank": rank, **shared} for rank, name in order], uncertainty.with_holm(pairs)


def _bias(cases: dict[tuple[str, int], _Case]) -> Iterator[dict[str, Any]]:
    """Each function with its optimum off the origin, against the same with it on the origin."""
    rows = []
    for (problem, dimension), moved in cases.items():
        centred = cases.get((problem + CENTRED, dimension))
        for name in moved.costs.keys() & centred.costs.keys() if centred else ():
            assert centred
            errors = [np.maximum(own.costs[name] - (own.optimum or 0), own.precision) for own in (moved, centred)]
            shifted_error, centred_error = (float(np.median(own)) for own in errors)
            about = {
                "optimizer": name,
                "problem": problem,
                "dimension": dimension,
                "ratio": shifted_error / centred_error,
            }
            sizes = {"shifted_error": shifted_error, "centred_error": centred_error}
            rows.append({**about, **sizes, "p_value": uncertainty.rank_sum(*errors)["p_value"]})
    for _, own in sorted(grouped(rows, "optimizer").items()):
        for row in uncertainty.with_holm(own):
            yield {**row, "biased": row["p_holm"] < LEVEL and row["ratio"] >= _BIASED}


def invalidate(results: ResultFolder) -> None:
    for dataset in DATASETS:
        results.replace(dataset, table_of(dataset, []))


def write_study_statistics(results: ResultFolder) -> None:
    columns = ["optimizer", "problem", "dimension", "cost", "optimum", "precision"]
    cases = _cases(results.ledger("study_runs", columns).to_pylist())
    for dataset, rows in zip(DATASETS, (_tests(cases), *_ranking(cases), _bias(cases)), strict=True):
        results.replace(dataset, table_of(dataset, list(rows)))


def write_design_tests(results: ResultFolder, precision: float) -> None:
    """On cost and on MAME. Runs within `precision` of the optimum, as a share of it, are all the same filter."""
    rows, optima = [], grouped(results.read("design_references").to_pylist(), "optimizer", "order", "p")
    for (order, p), runs in sorted(grouped(results.read("design_runs").to_pylist(), "order", "p").items()):
        (optimum,) = optima["cvxo", order, p]
        for metric in ("cost", "mame"):
            values = {
                name: np.array([(optimum if run["gap"] < precision else run)[metric] for run in own])
                for name, own in grouped(runs, "optimizer").items()
            }
            rows += [
                {"order": order, "p": p, "metric": metric, **row}
                for row in pairwise(values, precision * optimum[metric])
            ]
    results.replace("design_tests", table_of("design_tests", rows))
