"""Filter design studies: many runs of each optimiser, judged against the true optimum."""

import functools
import itertools
import json
import time
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.files import output
from gpuqrs.analysis.study_statistics import write_design_tests
from gpuqrs.config.specs import Design
from gpuqrs.errors import InputError, check_range
from gpuqrs.filters.riesz import BOUND, RieszProblem, merits
from gpuqrs.jobs.studies import optimizers
from gpuqrs.jobs.studies.optimizers import Method
from gpuqrs.jobs.studies.searching import Found, Search, run_searches
from gpuqrs.jobs.summary import Summary
from gpuqrs.optimize.exact import DIRECT
from gpuqrs.optimize.external import Budget
from gpuqrs.optimize.problems import RIESZ_PRECISION, Problem
from gpuqrs.results.designs import best_designs
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.resume.runs import start_run
from gpuqrs.runtime.pool import Pool

STEP, LEDGER = "design", "design_runs"
DATASETS = (LEDGER, "design_curves", "design_references", "design_tests")
REACHED = 1e-3  # a run within this share of the optimal cost has reached it


def methods_of(spec: Design) -> list[Method]:
    return optimizers.methods_of(spec.optimizers, spec.set, spec.population, DIRECT)


def problems_of(spec: Design) -> list[RieszProblem]:
    check_range("evaluations", spec.evaluations, spec.population)
    return list(dict.fromkeys(RieszProblem(order, float(p)) for order in spec.orders for p in spec.p))


def study_settings(spec: Design) -> dict[str, int]:
    return {f"design {name}": getattr(spec, name) for name in ("seed", "population", "evaluations")}


def _row(label: str, problem: RieszProblem, x: np.ndarray, optimum: float, seconds: float) -> dict[str, Any]:
    taps = problem.taps(x)
    figures = merits(taps, problem.p)
    about = {"optimizer": label, "order": problem.order, "p": problem.p, "seconds": seconds}
    return {**about, **figures, "gap": figures["cost"] / optimum - 1, "coefficients": taps}


def _references(problem: RieszProblem) -> list[dict[str, Any]]:
    rows, optimum = [], 0.0
    for name, solve in DIRECT.items():  # the optimum comes first
        start = time.perf_counter()
        x = solve(problem)
        seconds, optimum = time.perf_counter() - start, optimum or merits(problem.taps(x), problem.p)["cost"]
        rows.append(_row(name, problem, x, optimum, seconds))
    return rows


def _problem(problem: RieszProblem, _: str) -> Problem:
    return Problem(problem.fit(), [(-BOUND, BOUND)] * problem.size)


def _tables(label: str, problem: RieszProblem, optimum: float, seed: int, found: Found) -> dict[str, pa.Table]:
    rows = []
    for run, x, curve in zip(found.runs, found.x, found.curve, strict=True):
        reached = np.flatnonzero(curve <= optimum * (1 + REACHED))
        rows.append(
            {
                **_row(label, problem, x, optimum, found.seconds),
                "run": run,
                "seed": seed,
                "evaluations": curve.size * found.population,
                "device": found.device,
                "evaluations_to_optimum": (reached[0] + 1) * found.population if reached.size else None,
            }
        )
    points = found.curve_columns()
    about = {"optimizer": label, "order": problem.order, "p": problem.p}
    constants = {name: pa.repeat(value, points["run"].size) for name, value in about.items()}
    return {
        LEDGER: table_of(LEDGER, rows),
        "design_curves": pa.table({**constants, **points}, SCHEMAS["design_curves"]),
    }


def missing_runs(results: ResultFolder, spec: Design) -> tuple[list[tuple[Method, RieszProblem, list[int]]], int]:
    """The runs that the folder lacks, and how many it has. A direct design is one run."""
    held = results.ledger(LEDGER, ["optimizer", "order", "p", "run"]).to_pylist()
    done = {(row["optimizer"], row["order"], row["p"], row["run"]) for row in held}
    missing, reused = [], 0
    for method, problem in itertools.product(methods_of(spec), problems_of(spec)):
        wanted = range(1 if method.name in DIRECT else spec.runs)
        runs = [run for run in wanted if (method.label, problem.order, problem.p, run) not in done]
        missing += [(method, problem, runs)] * bool(runs)
        reused += len(wanted) - len(runs)
    return missing, reused


def _solve_directly(results: ResultFolder, problems: list[RieszProblem]) -> dict[tuple[str, int, float], Any]:
    held = {(r["optimizer"], r["order"], r["p"]): r for r in results.read("design_references").to_pylist()}
    for problem in problems:
        if ("cvxo", problem.order, problem.p) not in held:
            held.update({(row["optimizer"], problem.order, problem.p): row for row in _references(problem)})
    results.replace("design_references", table_of("design_references", list(held.values())))
    return held


def design(spec: Design, out: str, pool: Pool) -> Summary:
    results, problems, methods = ResultFolder(out), problems_of(spec), methods_of(spec)
    if users := [method.label for method in methods if method.users]:
        raise InputError(f"`design` would not notice a change to {users[0]}; use `gpuqrs study --problem riesz`")
    parameters = {"asked": spec.model_dump(), "optimizers": {own.label: own.defaults | own.settings for own in methods}}
    budget = Budget(spec.population, spec.evaluations // spec.population * spec.population)
    with start_run(results, STEP, study_settings(spec), DATASETS, parameters) as entry:
        (missing, reused), references = missing_runs(results, spec), _solve_directly(results, problems)
        searches, direct = [], []
        for method, problem, runs in missing:
            if method.name in DIRECT:
                reference = references[method.name, problem.order, problem.p]
                direct.append({**reference, "optimizer": method.label, "run": 0, "evaluations": 0})
                continue
            optimum, make = references["cvxo", problem.order, problem.p]["cost"], functools.partial(_problem, problem)
            tables = functools.partial(_tables, method.label, problem, optimum, spec.seed)
            searches.append(Search(method, str(problem), make, problem.size, True, budget, runs, tables))
        results.commit(LEDGER, f"{results.run_id}-direct", {LEDGER: table_of(LEDGER, direct)})
        for search, reason, _ in run_searches(searches, spec.seed, results, LEDGER, pool, entry):
            raise InputError(f"{search.method.label} on {search.title}: {reason}")
        write_design_tests(results, RIESZ_PRECISION)
    return Summary(sum(len(runs) for _, _, runs in missing), reused)


def export_design(url: str, place: str) -> None:
    """Write a folder's best filter as the JSON that `--filter` takes."""
    designs = best_designs(url)
    if len({(design["order"], design["p"]) for design in designs}) > 1:
        raise InputError(f"{url}: holds several orders or values of p, so there is no one best filter")
    best = min(designs, key=lambda design: design["cost"])
    names = ("optimizer", "order", "p", "seed", "run", "cost", "coefficients")
    with output(place) as partial:
        partial.write_text(json.dumps({name: best[name] for name in names}, indent=1) + "\n")
