"""Fitting a detector's parameters to labelled records, and checking them on patients that were held out."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import SEPARATOR, among, record_keys
from gpuqrs.config.search_space import Point, Space
from gpuqrs.config.specs import Tune, as_named
from gpuqrs.config.variants import Method, find_method, label_of, values_of
from gpuqrs.detectors import fitting
from gpuqrs.engine.detector import Detector
from gpuqrs.engine.signals import LOWEST_RATE
from gpuqrs.errors import InputError, check_range
from gpuqrs.ingestion.selection import Selection
from gpuqrs.jobs.execution import selecting
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.tuning import patients
from gpuqrs.jobs.tuning.folds import Folds
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.optimize.search import minimize
from gpuqrs.optimize.strategies import get_strategy
from gpuqrs.plugins.external import absolute
from gpuqrs.results import ownership
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.ownership import TUNED
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import FUSED, SIGNAL
from gpuqrs.resume import failures
from gpuqrs.runtime import planning
from gpuqrs.runtime.pool import Pool

STEP = "tune"
_DATASETS = ("failures", "origins", "tuning", "tuning_runs")


def _split(selection: Selection, spec: Tune) -> list[pa.Table]:
    signals = selection.signals.filter(selection.signals["annotator"].is_valid())
    if (count := len(record_keys(signals).unique())) < 2:
        cause = f". The first failure: {selection.failures[0]['reason']}" if selection.failures else ""
        raise InputError(f"tuning needs at least two labelled records, one to hold out; found {count}{cause}")
    names = list(zip(signals["database"].to_pylist(), signals["record"].to_pylist(), strict=True))
    fold = patients.folds_of(patients.patients_of(names, spec.patients), spec.folds, spec.holdout, spec.seed)
    return [signals.filter(fold == k) for k in range(fold.max() + 1)]


def _errors(counts: np.ndarray, used: np.ndarray) -> np.ndarray:
    """FP + FN over the folds that are used."""
    return (counts[..., 1:].sum(axis=-1) * used).sum(axis=-1)


class _Searches:
    """Independent searches that move in step: `runs` of them for each way to leave a fold out.

    The last `runs` give the parameters. In a cross-validation they leave nothing out.
    """

    def __init__(self, spec: Tune, space: Space, folds: Folds) -> None:
        self.space, self.folds, self.runs = space, folds, spec.runs
        ways = (
            np.vstack([np.eye(spec.folds, dtype=bool), np.zeros(spec.folds, bool)]) if spec.folds else [[True, False]]
        )
        self.leaves_out = np.repeat(ways, spec.runs, axis=0)
        (self.at_start,) = folds.score([None], np.ones((1, self.leaves_out.shape[1]), bool))
        self.costs = _errors(self.at_start, ~self.leaves_out)
        self.promised = self.costs.copy()  # the least that each has steered by
        self.best: list[Point | None] = [None] * self.costs.size  # the starting values win unless something beats them
        self.history: list[dict[str, Any]] = []

    def winners(self) -> np.ndarray:
        """For each way, its best run."""
        return self.costs.reshape(-1, self.runs).argmin(axis=1) + np.arange(0, self.costs.size, self.runs)

    def _costs(self, points: list[Point], searches: np.ndarray, exactly: bool) -> np.ndarray:
        """Of each point, on the folds that its search uses."""
        numbers = {point: k for k, point in enumerate(dict.fromkeys(points))}
        place, used = np.array([numbers[point] for point in points]), ~self.leaves_out[searches]
        wanted = np.zeros((len(numbers), used.shape[1]), bool)
        np.logical_or.at(wanted, place, used)
        return np.nan_to_num(_errors(self.folds.score(list(numbers), wanted, exactly)[place], used), nan=np.inf)

    def step(self, x: np.ndarray) -> np.ndarray:
        """The searches may steer by estimates, but a point becomes the best only by its true errors."""
        (searches, population, _), exactly = x.shape, not self.space.only_decides
        points = self.space.rounded(x.reshape(searches * population, -1))
        costs = self._costs(points, np.repeat(np.arange(searches), population), exactly).reshape(searches, population)
        least = costs.min(axis=1)
        hopeful = np.union1d(np.flatnonzero(least < self.promised), least.argmin())
        leaders = [points[search * population + costs[search].argmin()] for search in hopeful.tolist()]
        true = least[hopeful] if exactly else self._costs(leaders, hopeful, True)
        for search, point, cost in zip(hopeful.tolist(), leaders, true, strict=True):
            if cost < self.costs[search]:
                self.costs[search], self.best[search] = cost, point
        self.promised = np.minimum(self.promised, least)
        winner = self.winners()[-1]
        values = json.dumps(self.space.values(self.best[winner]))
        step = {"detector": self.space.name, "step": len(self.history), "errors": int(self.costs[winner])}
        self.history.append({**step, "parameters": values})
        return costs


def _totals(counts: np.ndarray) -> dict[str, int]:
    return dict(zip(("tp", "fp", "fn"), counts.reshape(-1, 3).sum(axis=0).astype(int).tolist(), strict=True))


def _spread(values: Any) -> dict[str, float]:
    return {"least": float(np.min(values)), "median": float(np.median(values)), "most": float(np.max(values))}


def _findings(searches: _Searches, counts: np.ndarray) -> dict[str, Any]:
    """`counts` are of each search's best on every fold."""
    out, winners, records = searches.leaves_out, searches.winners(), searches.folds.records
    fitted, held = ~out[winners[-1]], out.any(axis=0)
    sides = {
        "fitted": (fitted, counts[winners[-1]][fitted]),
        "held_out": (held, counts[winners][out[winners]]),  # each fold by the parameters that never saw it
    }
    found: dict[str, Any] = {
        name: {
            "records": [record for fold in np.flatnonzero(own) for record in records[fold]],
            "before": _totals(searches.at_start[own]),
            "after": _totals(after),
        }
        for name, (own, after) in sides.items()
    }
    values = [searches.space.values(point) for point in searches.best]
    found["spread"] = {
        "runs": searches.runs,
        "fitted_errors": _spread(searches.costs[-searches.runs :]),
        "held_out_errors": _spread(_errors(counts, out).reshape(-1, searches.runs).sum(axis=0)),
        "parameters": {
            name: _spread([own[name] for own in values if own[name] is not None] or [np.nan]) for name in values[0]
        },
    }
    return found


def _run_rows(searches: _Searches, counts: np.ndarray) -> list[dict[str, Any]]:
    before, after = (_errors(own, searches.leaves_out) for own in (searches.at_start, counts))
    return [
        {
            "detector": searches.space.name,
            "run": search % searches.runs,
            "parameters": json.dumps(searches.space.values(searches.best[search])),
            "fitted_errors": int(searches.costs[search]),
        }
        | (
            {"fold": int(out.argmax()), "held_out_before": int(before[search]), "held_out_errors": int(after[search])}
            if out.any()
            else {}
        )
        for search, out in enumerate(searches.leaves_out)
    ]


def _about(spec: Tune, method: Method, space: Space, tuned: Method) -> dict[str, Any]:
    """What `--params` needs to run it again. A function that came from Python has no target."""
    named = as_named(spec.detector)
    target = absolute(named.thing) if isinstance(named.thing, str) else None
    return {
        "detector": named.name,
        **({} if isinstance(method, Detector) and target == named.name else {"target": target}),
        "label": label_of(named.name, method, tuned),
        "parameters": {name: values_of(tuned)[name] for name in (*spec.set, *space.bounds)},
        "folds": spec.folds,
    }


def tune(spec: Tune, out: str, pool: Pool) -> Summary:
    named, results = as_named(spec.detector), ResultFolder(out)
    method = find_method(named, spec.timeout, spec.species)
    space = Space.of(named.name, method, spec.set, spec.bounds)
    if FUSED in spec.leads:
        raise InputError("tuning works on single leads")
    get_strategy(spec.optimizer)
    check_range("evaluations", spec.evaluations, spec.population)
    ownership.check_file(results.folder, TUNED)
    with selecting(STEP, _DATASETS, spec, results, pool, {}, {}) as (entry, selection):
        split = _split(selection, spec)
        folds = Folds(split, space, spec.rules(), pool, pool.begin(pool.size, on_leaders=True))
        searches = _Searches(spec, space, folds)
        with pool.reporter.bar(STEP) as show:

            def step(x: np.ndarray) -> np.ndarray:
                show(len(searches.history), spec.evaluations // spec.population)
                return searches.step(x)

            budget = {"population": spec.population, "evaluations": spec.evaluations, "seed": spec.seed}
            minimize(step, list(space.bounds.values()), optimizer=spec.optimizer, runs=len(searches.best), **budget)  # type: ignore[arg-type]
        counts, tuned = (
            folds.score(searches.best, np.ones_like(searches.leaves_out)),
            space.method(searches.best[searches.winners()[-1]]),
        )
        assert tuned
        report = _about(spec, method, space, tuned) | _findings(searches, counts)
        report["marks"] = _marks(selection, report["fitted"]["records"])
        results.replace("tuning", table_of("tuning", searches.history))
        results.replace("tuning_runs", table_of("tuning_runs", _run_rows(searches, counts)))
        results.folder.write_json(TUNED, report)
        failures.update(results, STEP, selection, [], selection.failures)
        entry.update(devices=[pool.description], inputs=dict(zip(*_checksums(selection), strict=True)))
        entry["worker_seconds"] = dict(folds.seconds)
        entry["tuned"] = report  # the next tuning in this folder takes over tuned.json
    return Summary(len(searches.history) * len(searches.best) * spec.population, 0, failures=selection.failures)


def _marks(selection: Selection, records: list[str]) -> str:
    """What lets `evaluate` recognise these records, on any lead and under any name."""
    names = pc.replace_substring(record_keys(selection.channels), SEPARATOR, "/")
    channels = selection.channels.filter(among(names, pa.array(records)))
    channels = channels.append_column("head", pa.repeat(True, channels.num_rows))
    marks = []
    for rows, _ in planning.batches(channels, np.ones((channels.num_rows, 1), bool), 1):
        batch = Batch(channels.take(rows))
        for item in set(range(rows.size)) - batch.read().keys():
            fs = batch.fs[item]
            marks += (
                fitting.marks_of(batch.millivolts(item)[: round(fitting.OPENING * fs)], fs) if fs >= LOWEST_RATE else []
            )
    return " ".join(f"{mark:x}" for mark in sorted(marks))


def _checksums(selection: Selection) -> tuple[list[str], list[int]]:
    rows = selection.signals.select([*SIGNAL, "checksum"]).to_pylist()
    return ["/".join(row[name] for name in SIGNAL) for row in rows], [row["checksum"] for row in rows]
