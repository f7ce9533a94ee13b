"""Run filter design studies, which judge many runs of each optimiser against the true optimum.

A *direct design* solves a problem without a search; `design_references` holds their filters. The direct design `cvxo`
gives the true optimum. A run's *gap* is its cost over the optimum's, less one.
"""

import functools
import itertools
import json
import time
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.files import atomic_output
from gpuqrs.analysis.study_statistics import write_design_tests
from gpuqrs.config.specs import Design
from gpuqrs.errors import InputError, check_range
from gpuqrs.filters.riesz import COEFFICIENT_BOUND, RieszProblem, figures_of_merit
from gpuqrs.jobs.studies.optimizers import OptimizerVariant, expand_optimizers
from gpuqrs.jobs.studies.searching import Search, SearchResult, run_searches
from gpuqrs.jobs.summary import Summary
from gpuqrs.optimize.exact import DIRECT_DESIGNS
from gpuqrs.optimize.external import Budget
from gpuqrs.optimize.problems import RIESZ_PRECISION, Problem
from gpuqrs.results.designs import read_best_designs
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_from_rows
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.resume.runs import start_run
from gpuqrs.runtime.pool import Pool

STEP_NAME = "design"
RUNS_DATASET = "design_runs"  # the completion dataset: a task writes its file there last, to mark itself as complete
DATASETS = (RUNS_DATASET, "design_curves", "design_references", "design_tests")
_OPTIMUM_TOLERANCE = 1e-3  # a run within this fraction of the optimal cost has reached it


def list_optimizers(spec: Design) -> list[OptimizerVariant]:
    """Return each optimiser or direct design method that was asked for, with each combination of its settings."""
    return expand_optimizers(spec.optimizers, spec.set, spec.population, DIRECT_DESIGNS)


def list_problems(spec: Design) -> list[RieszProblem]:
    """Return a design problem for each filter order and each p, after checking that the budget covers one step."""
    check_range("evaluations", spec.evaluations, spec.population)
    return list(dict.fromkeys(RieszProblem(order, float(p)) for order in spec.orders for p in spec.p))


def folder_settings(spec: Design) -> dict[str, int]:
    """Return the settings on which all the design studies in one result folder must agree."""
    return {f"design {name}": getattr(spec, name) for name in ("seed", "population", "evaluations")}


def _design_row(label: str, problem: RieszProblem, x: np.ndarray, optimum: float, seconds: float) -> dict[str, Any]:
    """Return the row of the filter at position `x`: its taps, figures of merit and relative gap to the optimal cost."""
    taps = problem.taps(x)
    figures = figures_of_merit(taps, problem.p)
    fields = {"optimizer": label, "order": problem.order, "p": problem.p, "seconds": seconds}
    return {**fields, **figures, "gap": figures["cost"] / optimum - 1, "coefficients": taps}


def _reference_rows(problem: RieszProblem) -> list[dict[str, Any]]:
    """Solve a problem by each direct method, which needs no search, and return a row for each."""
    rows, optimum = [], 0.0
    for name, solve in DIRECT_DESIGNS.items():  # the first method finds the optimum
        start = time.perf_counter()
        x = solve(problem)
        seconds, optimum = time.perf_counter() - start, optimum or figures_of_merit(problem.taps(x), problem.p)["cost"]
        rows.append(_design_row(name, problem, x, optimum, seconds))
    return rows


def _make_problem(problem: RieszProblem, _device: str) -> Problem:
    """Return a filter design problem as an objective with bounds, which is the same on every device."""
    return Problem(problem.cosine_fit(), [(-COEFFICIENT_BOUND, COEFFICIENT_BOUND)] * problem.size)


def _make_tables(
    label: str, problem: RieszProblem, optimum: float, seed: int, result: SearchResult
) -> dict[str, pa.Table]:
    """Return the `design_runs` and `design_curves` rows of some runs of one optimiser on one problem."""
    rows = []
    for run, x, curve in zip(result.runs, result.x, result.curve, strict=True):
        reached = np.flatnonzero(curve <= optimum * (1 + _OPTIMUM_TOLERANCE))
        rows.append(
            {
                **_design_row(label, problem, x, optimum, result.seconds_per_run),
                "run": run,
                "seed": seed,
                "evaluations": curve.size * result.population,
                "device": result.device,
                "evaluations_to_optimum": (reached[0] + 1) * result.population if reached.size else None,
            }
        )
    curve_columns = result.curve_columns()
    key = {"optimizer": label, "order": problem.order, "p": problem.p}
    key_columns = {name: pa.repeat(value, curve_columns["run"].size) for name, value in key.items()}
    return {
        RUNS_DATASET: table_from_rows(RUNS_DATASET, rows),
        "design_curves": pa.table({**key_columns, **curve_columns}, SCHEMAS["design_curves"]),
    }


def missing_runs(
    results: ResultFolder, spec: Design
) -> tuple[list[tuple[OptimizerVariant, RieszProblem, list[int]]], int]:
    """Return the numbers of the runs that a folder lacks for each optimiser and problem, and how many runs it has.

    A direct design counts as one run.
    """
    existing_rows = results.read_completed(RUNS_DATASET, ["optimizer", "order", "p", "run"]).to_pylist()
    done = {(row["optimizer"], row["order"], row["p"], row["run"]) for row in existing_rows}
    missing, reused = [], 0
    for optimizer, problem in itertools.product(list_optimizers(spec), list_problems(spec)):
        wanted = range(1 if optimizer.name in DIRECT_DESIGNS else spec.runs)
        runs = [run for run in wanted if (optimizer.label, problem.order, problem.p, run) not in done]
        if runs:
            missing.append((optimizer, problem, runs))
        reused += len(wanted) - len(runs)
    return missing, reused


def _update_references(results: ResultFolder, problems: list[RieszProblem]) -> dict[tuple[str, int, float], Any]:
    """Add the direct designs that `design_references` lacks, and return all its rows by (method, order, p)."""
    references = {
        (row["optimizer"], row["order"], row["p"]): row for row in results.read("design_references").to_pylist()
    }
    for problem in problems:
        if ("cvxo", problem.order, problem.p) not in references:
            references.update({(row["optimizer"], problem.order, problem.p): row for row in _reference_rows(problem)})
    results.replace_dataset("design_references", table_from_rows("design_references", list(references.values())))
    return references


def design(spec: Design, out: str, pool: Pool) -> Summary:
    """Make the filter design runs that the folder `out` lacks, and write the tests that compare the optimisers.

    A user's own optimiser is refused, and a search that fails raises `InputError`.
    """
    results, problems, optimizers = ResultFolder(out), list_problems(spec), list_optimizers(spec)
    if user_labels := [optimizer.label for optimizer in optimizers if optimizer.user_code]:
        raise InputError(f"`design` would not notice a change to {user_labels[0]}; use `gpuqrs study --problem riesz`")
    parameters = {
        "asked": spec.model_dump(),
        "optimizers": {optimizer.label: optimizer.defaults | optimizer.settings for optimizer in optimizers},
    }
    budget = Budget(spec.population, spec.evaluations // spec.population * spec.population)
    with start_run(results, STEP_NAME, folder_settings(spec), DATASETS, parameters) as entry:
        (missing, reused), references = missing_runs(results, spec), _update_references(results, problems)
        searches, direct_rows = [], []
        for optimizer, problem, runs in missing:
            if optimizer.name in DIRECT_DESIGNS:
                reference = references[optimizer.name, problem.order, problem.p]
                direct_rows.append({**reference, "optimizer": optimizer.label, "run": 0, "evaluations": 0})
                continue
            optimum = references["cvxo", problem.order, problem.p]["cost"]
            make_problem = functools.partial(_make_problem, problem)
            make_tables = functools.partial(_make_tables, optimizer.label, problem, optimum, spec.seed)
            searches.append(
                Search(optimizer, str(problem), make_problem, problem.size, True, budget, runs, make_tables)
            )
        results.commit(
            RUNS_DATASET, f"{results.run_id}-direct", {RUNS_DATASET: table_from_rows(RUNS_DATASET, direct_rows)}
        )
        for search, reason, _ in run_searches(searches, spec.seed, results, RUNS_DATASET, pool, entry):
            raise InputError(f"{search.optimizer.label} on {search.problem_title}: {reason}")
        write_design_tests(results, RIESZ_PRECISION)
    return Summary(sum(len(runs) for _, _, runs in missing), reused)


def export_design(url: str, destination: str) -> None:
    """Write a result folder's best filter as the JSON that `--filter` takes.

    Raise `InputError` if the folder holds several problems, whose costs cannot be compared.
    """
    designs = read_best_designs(url)
    if len({(design["order"], design["p"]) for design in designs}) > 1:
        raise InputError(f"{url}: holds several orders or values of p, so there is no one best filter")
    best = min(designs, key=lambda design: design["cost"])
    names = ("optimizer", "order", "p", "seed", "run", "cost", "coefficients")
    with atomic_output(destination) as temporary_path:
        temporary_path.write_text(json.dumps({name: best[name] for name in names}, indent=1) + "\n")
