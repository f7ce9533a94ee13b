"""Run optimiser studies, which run each optimiser many times on each problem and dimension with equal budgets.

A *case* is one problem at one dimension, and a *search* is some runs of one optimiser on one case. The `points` of an
imported file are its rows, each of which gives a run's cost after some evaluations.
"""

import functools
import itertools
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import composite_keys, is_among
from gpuqrs._util.rows import Row, group_rows_by
from gpuqrs.analysis import study_statistics
from gpuqrs.config.specs import Study, parse_named
from gpuqrs.errors import InputError, check_range
from gpuqrs.ingestion.selection import select_signals
from gpuqrs.jobs.execution import check_sources_and_store
from gpuqrs.jobs.studies import importing
from gpuqrs.jobs.studies.cases import Case, is_detector_problem, list_cases
from gpuqrs.jobs.studies.optimizers import OptimizerVariant, expand_optimizers
from gpuqrs.jobs.studies.searching import FailedSearch, Search, SearchResult, run_searches
from gpuqrs.jobs.summary import Summary
from gpuqrs.optimize.external import Budget
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_from_rows
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.resume import row_edits
from gpuqrs.resume.runs import start_run
from gpuqrs.runtime.pool import Pool

STEP_NAME = "study"
RUNS_DATASET = "study_runs"  # the completion dataset: a task writes its file there last, to mark itself as complete
CURVES_DATASET = "study_curves"
DATASETS = (RUNS_DATASET, CURVES_DATASET, "failures", *study_statistics.DATASETS)
_SEARCH_KEY = ("optimizer", "problem", "dimension")
_RUN_KEY = (*_SEARCH_KEY, "run")
Budgets = dict[tuple[str, int], int]  # the evaluations that a run may make, by problem and dimension


def _budget_setting(problem: str, dimension: int) -> str:
    """Return the name under which the manifest keeps the budget of one problem at one dimension."""
    return f"evaluations of {problem} in {dimension} dimensions"


def _choose_budgets(spec: Study, cases: list[Case], imported_points: list[Row], saved: dict[str, Any]) -> Budgets:
    """Return how many evaluations a run may make on each case and on each imported problem.

    Unless the spec asks for a budget, a problem keeps the one in `saved`, the folder's settings. Failing that, a case
    has its default, and a problem that is only imported has the length of its longest run. A case's budget is rounded
    down to a multiple of the population.
    """
    budgets = {}
    for case in cases:
        asked = spec.evaluations or saved.get(_budget_setting(case.name, case.dimension), case.default_evaluations)
        budgets[case.name, case.dimension] = (
            int(check_range("evaluations", asked, spec.population)) // spec.population * spec.population
        )
    for key, points in group_rows_by(imported_points, "problem", "dimension").items():
        longest_run = max(point["evaluations"] for point in points)
        budgets.setdefault(key, spec.evaluations or saved.get(_budget_setting(*key), longest_run))
    return budgets


def _folder_settings(spec: Study, budgets: Budgets) -> dict[str, Any]:
    """Return the settings on which all the optimiser studies in one result folder must agree."""
    search_settings = {"study seed": spec.seed, "study population": spec.population} if spec.problems else {}
    return search_settings | {_budget_setting(*key): budget for key, budget in budgets.items()}


def plan_study(spec: Study, results: ResultFolder) -> tuple[int, dict[str, Any]]:
    """Check every name and value in a study, and return its number of runs and the settings that they share.

    The number includes the runs that the folder has already. Files to import are neither read nor counted.
    """
    optimizers, cases = expand_optimizers(spec.optimizers, spec.set, spec.population), list_cases(spec)
    budgets = _choose_budgets(spec, cases, [], results.settings())
    return len(optimizers) * len(cases) * spec.runs, _folder_settings(spec, budgets)


def _run_fingerprint(optimizer: OptimizerVariant, case: Case) -> str:
    """Return a run's fingerprint, which is its optimiser's and then its case's, separated by a space."""
    return f"{optimizer.fingerprint} {case.fingerprint}"


def _make_tables(fields: dict[str, Any], result: SearchResult) -> dict[str, pa.Table]:
    """Return the `study_runs` and `study_curves` rows of some runs, which all have the values in `fields`."""
    measured = {
        "evaluations": result.curve.shape[1] * result.population,
        "seconds": result.seconds_per_run,
        "device": result.device,
    }
    runs = zip(result.runs, result.x, result.curve[:, -1].tolist(), strict=True)
    rows = [{**fields, **measured, "run": run, "x": x, "cost": cost} for run, x, cost in runs]
    curve_columns = result.curve_columns()
    key_columns = {name: pa.repeat(fields[name], curve_columns["run"].size) for name in _SEARCH_KEY}
    return {
        RUNS_DATASET: table_from_rows(RUNS_DATASET, rows),
        CURVES_DATASET: pa.table({**key_columns, **curve_columns}, SCHEMAS[CURVES_DATASET]),
    }


def _withdraw_runs(results: ResultFolder, rows: pa.Table, reason: str, pool: Pool) -> None:
    """Remove these runs and their curves from the folder, and tell the user why."""
    if rows.num_rows:
        pool.reporter.say(f"withdrawing {rows.num_rows:,} runs: {reason}")
        row_edits.withdraw_rows(results, RUNS_DATASET, rows, _RUN_KEY)


def _withdraw_stale_and_list_searches(
    spec: Study,
    optimizers: list[OptimizerVariant],
    cases: list[Case],
    budgets: Budgets,
    results: ResultFolder,
    pool: Pool,
) -> list[Search]:
    """Withdraw the runs whose optimiser or problem has changed, and return searches for all that are then missing."""
    existing = results.read_completed(RUNS_DATASET, [*_RUN_KEY, "fingerprint", "device"])
    rows_by_search = group_rows_by([row | {"index": k} for k, row in enumerate(existing.to_pylist())], *_SEARCH_KEY)
    stale_indices, searches = set(), []
    for optimizer, case in itertools.product(optimizers, cases):
        rows = rows_by_search.get((optimizer.label, case.name, case.dimension), [])
        if any(row["device"] == importing.IMPORTED_DEVICE for row in rows):
            raise InputError(f"{optimizer.label} has imported runs on {case.name}; give the optimiser another name")
        fingerprint = _run_fingerprint(optimizer, case)
        stale_indices |= {row["index"] for row in rows if row["fingerprint"] != fingerprint}
        runs = sorted(set(range(spec.runs)) - {row["run"] for row in rows if row["index"] not in stale_indices})
        if not runs:
            continue
        fields = {"optimizer": optimizer.label, "problem": case.name, "dimension": case.dimension, "seed": spec.seed}
        fields |= {"optimum": case.optimum, "precision": case.precision, "fingerprint": fingerprint}
        budget = Budget(spec.population, budgets[case.name, case.dimension])
        title, make_tables = f"{case.name}/{case.dimension}", functools.partial(_make_tables, fields)
        search = Search(
            optimizer, title, case.make_problem, case.dimension, case.is_compiled, budget, runs, make_tables
        )
        searches.append(search._replace(problem_kind=case.kind, timeout=spec.timeout))
    for case in cases:  # other optimisers' runs on a problem that has changed are out of date too
        on_case = (
            row for key, rows in rows_by_search.items() if key[1:] == (case.name, case.dimension) for row in rows
        )
        run_here = (row for row in on_case if row["device"] != importing.IMPORTED_DEVICE)
        stale_indices |= {row["index"] for row in run_here if not row["fingerprint"].endswith(f" {case.fingerprint}")}
    stale_rows = existing.take(np.array(sorted(stale_indices), np.int64))
    _withdraw_runs(results, stale_rows, "their optimiser or problem has changed", pool)
    return searches


def _import_runs(points_by_file: dict[str, list[Row]], budgets: Budgets, results: ResultFolder, pool: Pool) -> Summary:
    """Commit the runs of each file that is new or has changed, in the place of any earlier import of those runs."""
    summary = Summary(0, 0)
    for number, (file, points) in enumerate(points_by_file.items()):
        imported = importing.cost_rows_to_runs(file, points, budgets)
        runs = table_from_rows(RUNS_DATASET, imported.runs)
        existing = results.read_completed(RUNS_DATASET, [*_RUN_KEY, "device", "fingerprint"])
        same_search = existing.filter(
            is_among(composite_keys(existing, _SEARCH_KEY), composite_keys(runs, _SEARCH_KEY))
        )
        if set(same_search["device"].to_pylist()) - {importing.IMPORTED_DEVICE}:
            raise InputError(f"{file}: an optimiser of the same name was run here on that problem; rename it")
        if is_among(
            composite_keys(runs, [*_RUN_KEY, "fingerprint"]), composite_keys(same_search, [*_RUN_KEY, "fingerprint"])
        ).all():
            summary.reused += runs.num_rows
            continue
        replaced = same_search.filter(is_among(composite_keys(same_search, _RUN_KEY), composite_keys(runs, _RUN_KEY)))
        _withdraw_runs(results, replaced, "they are imported anew", pool)
        tables = {RUNS_DATASET: runs, CURVES_DATASET: table_from_rows(CURVES_DATASET, imported.curves)}
        results.commit(RUNS_DATASET, f"{results.run_id}-99999-{number}", tables)  # named apart from the search tasks
        summary.done += runs.num_rows
    return summary


def _record_failures(results: ResultFolder, tried: list[Search], failed: list[FailedSearch]) -> list[dict[str, Any]]:
    """Replace the `failures` rows of the searches that were tried, and return the new rows.

    In that dataset the problem and its dimension stand as the record, and the optimiser as the detector.
    """
    new_rows = {
        (search.problem_title, search.optimizer.label): {
            "database": STEP_NAME,
            "record": search.problem_title,
            "detector": search.optimizer.label,
            "step": STEP_NAME,
            "reason": reason,
            "traceback": traceback or None,
        }
        for search, reason, traceback in failed
    }
    tried_keys = {(STEP_NAME, search.problem_title, search.optimizer.label) for search in tried}
    kept_rows = [
        row
        for row in results.read("failures").to_pylist()
        if (row["step"], row["record"], row["detector"]) not in tried_keys
    ]
    results.replace_dataset("failures", table_from_rows("failures", [*kept_rows, *new_rows.values()]))
    return list(new_rows.values())


def _labelled_signals(spec: Study, results: ResultFolder, pool: Pool) -> pa.Table:
    """Select the labelled signals on which a detector's errors are counted, and raise if any record cannot be read."""
    selection = select_signals(spec, check_sources_and_store(spec, results), pool, STEP_NAME)
    signals = selection.labelled_signals()
    if selection.failures or not signals.num_rows:
        cause = selection.failures[0]["reason"] if selection.failures else "none of them has beat labels"
        raise InputError(f"a detector's error needs every one of its records: {cause}")
    return signals


def study(spec: Study, out: str, pool: Pool) -> Summary:
    """Make the optimiser runs that the folder `out` lacks, import runs made elsewhere, and write the statistics."""
    results, points_by_file = ResultFolder(out), {file: importing.read_cost_rows(file) for file in spec.imports}
    if not spec.problems and not points_by_file:
        raise InputError("no problem was named; `gpuqrs list problems` shows them")
    optimizers = expand_optimizers(spec.optimizers, spec.set, spec.population) if spec.problems else []
    cases = list_cases(spec)
    imported_points = [point for points in points_by_file.values() for point in points]
    budgets = _choose_budgets(spec, cases, imported_points, results.settings())
    parameters = {
        "asked": spec.model_dump(),
        "optimizers": {optimizer.label: repr(optimizer.defaults | optimizer.settings) for optimizer in optimizers},
    }
    with start_run(results, STEP_NAME, _folder_settings(spec, budgets), DATASETS, parameters) as entry:
        if any(map(is_detector_problem, map(parse_named, spec.problems))):
            cases = list_cases(spec, _labelled_signals(spec, results, pool))
        study_statistics.invalidate(results)
        try:
            searches = _withdraw_stale_and_list_searches(spec, optimizers, cases, budgets, results, pool)
            failed = run_searches(searches, spec.seed, results, RUNS_DATASET, pool, entry)
            summary = _import_runs(points_by_file, budgets, results, pool)
        finally:  # the statistics cover whichever runs the folder holds, even after an error
            study_statistics.write_study_statistics(results)
        summary.failures = _record_failures(results, searches, failed)
    runs_tried = sum(len(search.runs) for search in searches)
    summary.failed = sum(len(failure.search.runs) for failure in failed)
    summary.done += runs_tried - summary.failed
    summary.reused += len(optimizers) * len(cases) * spec.runs - runs_tried
    return summary
