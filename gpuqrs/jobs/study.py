"""Optimiser studies: optimisers by problems by dimensions by runs, on equal budgets."""

import functools
import itertools
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import among, keys
from gpuqrs._util.rows import Row, grouped
from gpuqrs.analysis import study_statistics
from gpuqrs.config.specs import Study, as_named
from gpuqrs.errors import InputError, check_range
from gpuqrs.ingestion.selection import select
from gpuqrs.jobs.execution import check_places
from gpuqrs.jobs.studies import importing
from gpuqrs.jobs.studies.cases import Case, cases_of, is_detector
from gpuqrs.jobs.studies.optimizers import Method, methods_of
from gpuqrs.jobs.studies.searching import Failed, Found, Search, run_searches
from gpuqrs.jobs.summary import Summary
from gpuqrs.optimize.external import Budget
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.resume import revisions
from gpuqrs.resume.runs import start_run
from gpuqrs.runtime.pool import Pool

STEP, LEDGER, CURVES = "study", "study_runs", "study_curves"
DATASETS = (LEDGER, CURVES, "failures", *study_statistics.DATASETS)
_RUN = ("optimizer", "problem", "dimension", "run")
Budgets = dict[tuple[str, int], int]


def _setting(name: str, dimension: int) -> str:
    return f"evaluations of {name} in {dimension} dimensions"


def budgets_of(spec: Study, cases: list[Case], points: list[Row], held: dict[str, Any]) -> Budgets:
    """Whole passes over the population. Unless one is asked for, a problem keeps the budget that the folder has."""
    budgets = {}
    for case in cases:
        asked = spec.evaluations or held.get(_setting(case.name, case.dimension), case.usual_evaluations)
        budgets[case.name, case.dimension] = (
            int(check_range("evaluations", asked, spec.population)) // spec.population * spec.population
        )
    for key, own in grouped(points, "problem", "dimension").items():
        budgets.setdefault(key, spec.evaluations or held.get(_setting(*key), max(row["evaluations"] for row in own)))
    return budgets


def settings_of(spec: Study, budgets: Budgets) -> dict[str, Any]:
    own = {"study seed": spec.seed, "study population": spec.population} if spec.problems else {}
    return own | {_setting(*key): budget for key, budget in budgets.items()}


def planned(spec: Study, results: ResultFolder) -> tuple[int, dict[str, Any]]:
    """How many runs it asks for, and the settings that they share. Working that out checks every name and value."""
    methods, cases = methods_of(spec.optimizers, spec.set, spec.population), cases_of(spec)
    return len(methods) * len(cases) * spec.runs, settings_of(spec, budgets_of(spec, cases, [], results.settings()))


def _fingerprint(method: Method, case: Case) -> str:
    return f"{method.fingerprint} {case.fingerprint}"


def _tables(about: dict[str, Any], found: Found) -> dict[str, pa.Table]:
    shared = {"evaluations": found.curve.shape[1] * found.population, "seconds": found.seconds, "device": found.device}
    runs = zip(found.runs, found.x, found.curve[:, -1].tolist(), strict=True)
    rows = [{**about, **shared, "run": run, "x": x, "cost": cost} for run, x, cost in runs]
    points = found.curve_columns()
    constants = {name: pa.repeat(about[name], points["run"].size) for name in _RUN[:3]}
    return {LEDGER: table_of(LEDGER, rows), CURVES: pa.table({**constants, **points}, SCHEMAS[CURVES])}


def _withdraw(results: ResultFolder, rows: pa.Table, why: str, pool: Pool) -> None:
    if rows.num_rows:
        pool.reporter.say(f"withdrawing {rows.num_rows:,} runs: {why}")
        revisions.withdraw(results, LEDGER, rows, _RUN)


def _missing(
    spec: Study, methods: list[Method], cases: list[Case], budgets: Budgets, results: ResultFolder, pool: Pool
) -> list[Search]:
    """After withdrawing the runs of an optimiser or a problem whose code has changed."""
    held = results.ledger(LEDGER, [*_RUN, "fingerprint", "device"])
    rows, stale, searches = (
        grouped([row | {"place": k} for k, row in enumerate(held.to_pylist())], *_RUN[:3]),
        set(),
        [],
    )
    for method, case in itertools.product(methods, cases):
        own = rows.get((method.label, case.name, case.dimension), [])
        if any(row["device"] == importing.IMPORTED for row in own):
            raise InputError(f"{method.label} has imported runs on {case.name}; give the optimiser another name")
        stale |= {row["place"] for row in own if row["fingerprint"] != _fingerprint(method, case)}
        runs = sorted(set(range(spec.runs)) - {row["run"] for row in own if row["place"] not in stale})
        about = {"optimizer": method.label, "problem": case.name, "dimension": case.dimension, "seed": spec.seed}
        about |= {"optimum": case.optimum, "precision": case.precision, "fingerprint": _fingerprint(method, case)}
        budget, tables = Budget(spec.population, budgets[case.name, case.dimension]), functools.partial(_tables, about)
        title = f"{case.name}/{case.dimension}"
        searches += [Search(method, title, case.make, case.dimension, case.is_compiled, budget, runs, tables)] * bool(
            runs
        )
    for case in cases:  # other optimisers' runs on a problem that has changed are out of date too
        on_it = (row for key, own in rows.items() if key[1:] == (case.name, case.dimension) for row in own)
        ours = (row for row in on_it if row["device"] != importing.IMPORTED)
        stale |= {row["place"] for row in ours if not row["fingerprint"].endswith(f" {case.fingerprint}")}
    _withdraw(results, held.take(np.array(sorted(stale), np.int64)), "their optimiser or problem has changed", pool)
    return searches


def _import(files: dict[str, list[Row]], budgets: Budgets, results: ResultFolder, pool: Pool) -> Summary:
    summary = Summary(0, 0)
    for number, (file, points) in enumerate(files.items()):
        found = importing.runs_of(file, points, budgets)
        runs, held = table_of(LEDGER, found.runs), results.ledger(LEDGER, [*_RUN, "device", "fingerprint"])
        alike = held.filter(among(keys(held, _RUN[:3]), keys(runs, _RUN[:3])))
        if set(alike["device"].to_pylist()) - {importing.IMPORTED}:
            raise InputError(f"{file}: an optimiser of the same name was run here on that problem; rename it")
        if among(keys(runs, [*_RUN, "fingerprint"]), keys(alike, [*_RUN, "fingerprint"])).all():
            summary.reused += runs.num_rows
            continue
        _withdraw(results, alike.filter(among(keys(alike, _RUN), keys(runs, _RUN))), "they are imported anew", pool)
        results.commit(
            LEDGER, f"{results.run_id}-99999-{number}", {LEDGER: runs, CURVES: table_of(CURVES, found.curves)}
        )
        summary.done += runs.num_rows
    return summary


def _note_failures(results: ResultFolder, tried: list[Search], failed: list[Failed]) -> list[dict[str, Any]]:
    """In `failures`, the problem and its dimension stand as the record, and the optimiser as the detector."""
    new = {
        (search.title, search.method.label): {"database": STEP, "record": search.title, "detector": search.method.label}
        | {"step": STEP, "reason": reason, "traceback": traceback or None}
        for search, reason, traceback in failed
    }
    settled = {(STEP, search.title, search.method.label) for search in tried}
    kept = [
        row
        for row in results.read("failures").to_pylist()
        if (row["step"], row["record"], row["detector"]) not in settled
    ]
    results.replace("failures", table_of("failures", [*kept, *new.values()]))
    return list(new.values())


def _labelled_signals(spec: Study, results: ResultFolder, pool: Pool) -> pa.Table:
    selection = select(spec, check_places(spec, results), pool, STEP)
    signals = selection.signals.filter(selection.signals["annotator"].is_valid())
    if selection.failures or not signals.num_rows:
        cause = selection.failures[0]["reason"] if selection.failures else "none of them has beat labels"
        raise InputError(f"a detector's error needs every one of its records: {cause}")
    return signals


def study(spec: Study, out: str, pool: Pool) -> Summary:
    results, files = ResultFolder(out), {file: importing.read_points(file) for file in spec.imports}
    if not spec.problems and not files:
        raise InputError("no problem was named; `gpuqrs list problems` shows them")
    methods, cases = methods_of(spec.optimizers, spec.set, spec.population) if spec.problems else [], cases_of(spec)
    budgets = budgets_of(spec, cases, [point for points in files.values() for point in points], results.settings())
    parameters = {
        "asked": spec.model_dump(),
        "optimizers": {own.label: repr(own.defaults | own.settings) for own in methods},
    }
    with start_run(results, STEP, settings_of(spec, budgets), DATASETS, parameters) as entry:
        if any(map(is_detector, map(as_named, spec.problems))):
            cases = cases_of(spec, _labelled_signals(spec, results, pool))
        study_statistics.invalidate(results)
        try:
            searches = _missing(spec, methods, cases, budgets, results, pool)
            failed = run_searches(searches, spec.seed, results, LEDGER, pool, entry)
            summary = _import(files, budgets, results, pool)
        finally:  # of whatever stands, even after a refusal
            study_statistics.write_study_statistics(results)
        summary.failures = _note_failures(results, searches, failed)
    asked, summary.failed = sum(len(own.runs) for own in searches), sum(len(own.search.runs) for own in failed)
    summary.done += asked - summary.failed
    summary.reused += len(methods) * len(cases) * spec.runs - asked
    return summary
