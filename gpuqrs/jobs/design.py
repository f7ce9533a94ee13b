"""Filter design studies: many runs of each optimiser, judged against the true optimum."""

import itertools
import json
import math
import time
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs import limits
from gpuqrs._files import output
from gpuqrs.errors import InputError, check_choice, check_range
from gpuqrs.filters.riesz import BOUND, RieszProblem, merits
from gpuqrs.jobs.ledger.summary import Summary
from gpuqrs.jobs.specs import Design
from gpuqrs.jobs.worker.selfcheck import trusted_backend
from gpuqrs.optimize.exact import DIRECT
from gpuqrs.optimize.search import minimize
from gpuqrs.optimize.strategies import OPTIMIZERS, get_strategy, settings_of
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.results.statistics import write_design_tests
from gpuqrs.runtime.pool import Pool, WorkerLost

STEP, LEDGER = "design", "design_runs"
DATASETS = (LEDGER, "design_curves", "design_references", "design_tests")
REACHED = 1e-3  # a run within this share of the optimal cost has reached it
_CURVE_POINTS = 120
_SMALLEST_TASK, _LARGEST_TASK = 2_000_000, 60_000_000  # evaluations
_MOST_INDIVIDUALS = 200_000  # in one task, over all its runs


class Method(NamedTuple):
    label: str
    name: str
    settings: dict[str, float]


class _Task(NamedTuple):
    results: ResultFolder
    name: str
    device: str
    spec: Design
    method: Method
    problem: RieszProblem
    runs: list[int]
    optimum: float


def methods_of(spec: Design) -> list[Method]:
    """Each optimiser with each combination of its swept settings."""
    names = [check_choice("optimizer", name, [*OPTIMIZERS, *DIRECT]) for name in dict.fromkeys(spec.optimizers)]
    valid = {f"{prefix}{key}": None for name in names for key in settings_of(name) for prefix in ("", f"{name}.")}
    for setting in spec.set:
        check_choice("optimizer setting", setting, valid)
    grids = {
        name: {
            key: spec.set.get(f"{name}.{key}", spec.set.get(key, [value])) for key, value in settings_of(name).items()
        }
        for name in names
    }
    count = sum(math.prod(map(len, sweeps.values())) for sweeps in grids.values())
    limits.check_count("variants of optimisers", count, limits.VARIANTS)
    methods = {}
    for name, sweeps in grids.items():
        for values in itertools.product(*sweeps.values()):
            changed = {k: v for k, v in zip(sweeps, values, strict=True) if v != settings_of(name)[k]}
            label = name + (f"[{','.join(f'{k}={v:g}' for k, v in changed.items())}]" if changed else "")
            if changed:
                get_strategy(name, **changed)
            methods[label] = Method(label, name, changed)
    return list(methods.values())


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


def _search(task: _Task) -> str:
    backend, spec, problem = trusted_backend(task.device), task.spec, task.problem
    bounds = [(-BOUND, BOUND)] * problem.size
    options: dict[str, Any] = {"optimizer": task.method.name, "population": spec.population, "device": backend.name}
    options.update(task.method.settings)
    minimize(problem.fit(), bounds, evaluations=2 * spec.population, **options)  # compiles, off the clock
    start = time.perf_counter()
    found = minimize(problem.fit(), bounds, runs=task.runs, evaluations=spec.evaluations, seed=spec.seed, **options)
    seconds, rows = (time.perf_counter() - start) / len(task.runs), []
    for run, x, curve in zip(task.runs, found.x, found.curve, strict=True):
        reached = np.flatnonzero(curve <= task.optimum * (1 + REACHED))
        rows.append(
            {
                **_row(task.method.label, problem, x, task.optimum, seconds),
                "run": run,
                "seed": spec.seed,
                "evaluations": found.evaluations,
                "device": backend.name,
                "evaluations_to_optimum": (reached[0] + 1) * spec.population if reached.size else None,
            }
        )
    steps = np.unique(np.geomspace(1, found.curve.shape[1], _CURVE_POINTS).round().astype(int))
    count = steps.size * len(task.runs)
    constants = [pa.repeat(value, count) for value in (task.method.label, problem.order, problem.p)]
    points = [np.repeat(task.runs, steps.size), np.tile(steps * spec.population, len(task.runs))]
    curves = pa.table([*constants, *points, found.curve[:, steps - 1].ravel()], SCHEMAS["design_curves"].names)
    task.results.commit(LEDGER, task.name, {LEDGER: table_of(LEDGER, rows), "design_curves": curves})
    return backend.description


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
    results, problems = ResultFolder(out), problems_of(spec)
    parameters = {
        "asked": spec.model_dump(),
        "optimizers": {m.label: {**settings_of(m.name), **m.settings} for m in methods_of(spec)},
    }
    with results.run(STEP, study_settings(spec), DATASETS, parameters) as entry:
        missing, reused = missing_runs(results, spec)
        references, total = _solve_directly(results, problems), sum(len(runs) for _, _, runs in missing)
        # A GPU wants all of a problem's runs at once; cores want enough tasks to finish together.
        on_gpus = pool.has_gpus and total * spec.evaluations > _SMALLEST_TASK
        share = total * spec.evaluations / (6 * pool.size) if total and not on_gpus else _LARGEST_TASK
        group = max(int(np.clip(share, _SMALLEST_TASK, _LARGEST_TASK) // spec.evaluations), 1)
        group = min(group, _MOST_INDIVIDUALS // spec.population)
        tasks: list[_Task] = []
        direct = []
        for method, problem, runs in missing:
            if method.name in DIRECT:
                direct.append({**references[method.name, problem.order, problem.p], "run": 0, "evaluations": 0})
                continue
            optimum = references["cvxo", problem.order, problem.p]["cost"]
            for part in np.array_split(runs, -(-len(runs) // group)):
                name = f"{results.run_id}-{len(tasks):05}"
                tasks.append(_Task(results, name, "", spec, method, problem, part.tolist(), optimum))
        results.commit(LEDGER, f"{results.run_id}-direct", {LEDGER: table_of(LEDGER, direct)})
        chosen, devices = pool.begin(len(tasks), on_leaders=on_gpus), set()
        for task, device in pool.map(_search, [task._replace(device=chosen) for task in tasks], STEP):
            if isinstance(device, WorkerLost):
                raise InputError(f"{task.method.label} on {task.problem}: {device}")
            devices.add(device)
        entry.update(devices=sorted(devices), tasks=len(tasks))
        write_design_tests(results)
    return Summary(total, reused)


def best_designs(url: str) -> list[dict[str, Any]]:
    """The run with the lowest cost for each optimiser, order and p."""
    runs = ResultFolder(url).read("design_runs").sort_by([("cost", "descending"), ("run", "descending")]).to_pylist()
    if not runs:
        raise InputError(f"{url}: holds no designed filters")
    best = {(run["optimizer"], run["order"], run["p"]): run for run in runs}
    return [best[key] for key in sorted(best)]


def export_design(url: str, place: str) -> None:
    """Write a folder's best filter as the JSON that `--filter` takes."""
    designs = best_designs(url)
    if len({(design["order"], design["p"]) for design in designs}) > 1:
        raise InputError(f"{url}: holds several orders or values of p, so there is no one best filter")
    best = min(designs, key=lambda design: design["cost"])
    names = ("optimizer", "order", "p", "seed", "run", "cost", "coefficients")
    with output(place) as partial:
        partial.write_text(json.dumps({name: best[name] for name in names}, indent=1) + "\n")
