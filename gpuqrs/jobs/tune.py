"""Fitting a detector's parameters to labelled records, with some records held out."""

import dataclasses
import json
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._keys import SEPARATOR, among, record_keys
from gpuqrs.detectors import fitting
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.engine.detector import Detector
from gpuqrs.engine.signals import LOWEST_RATE
from gpuqrs.errors import InputError, check_choice, check_range
from gpuqrs.jobs.inputs.selection import Selection
from gpuqrs.jobs.ledger import failures
from gpuqrs.jobs.ledger.execution import selecting
from gpuqrs.jobs.ledger.summary import Summary
from gpuqrs.jobs.specs import Tune
from gpuqrs.jobs.variants import label_of
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.fitness import Fitness
from gpuqrs.optimize.search import minimize
from gpuqrs.optimize.strategies import get_strategy
from gpuqrs.results import ownership
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.ownership import TUNED
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import FUSED, SIGNAL
from gpuqrs.runtime import planning
from gpuqrs.runtime.pool import Pool
from gpuqrs.scoring.protocols import Protocol

STEP = "tune"
_DIGITS = 4  # candidates are rounded before they are scored, so that the written parameters are the scored ones


class _Side:
    """The fitted or the held-out records, loaded on the workers. `seconds` adds up their time."""

    def __init__(self, signals: pa.Table, start: Detector, protocol: Protocol, pool: Pool, device: str) -> None:
        parts = planning.batches(signals, np.ones((signals.num_rows, 1), bool), pool.leaders, tasks_each=1)
        self.pool, self.records = pool, record_keys(signals).unique().to_pylist()
        self.parts = [pool.submit(Fitness, signals.take(rows), start, protocol, device) for rows, _ in parts]
        self.seconds = Counter[str]()

    def score(self, detectors: list[Detector]) -> np.ndarray:
        """(tp, fp, fn) for each."""
        shares = np.array_split(
            np.arange(len(detectors)), min(-(-self.pool.leaders // len(self.parts)), len(detectors))
        )
        handles = [
            self.pool.submit(Fitness.score, part, [detectors[k] for k in share])
            for part in self.parts
            for share in shares
        ]
        totals, times = zip(*self.pool.gather(handles), strict=True)
        for seconds in times:
            self.seconds.update(seconds)
        return np.concatenate(totals).reshape(len(self.parts), -1, 3).sum(axis=0)


def _search_space(spec: Tune) -> tuple[Detector, dict[str, tuple[float, float]]]:
    start = DETECTORS[check_choice("built-in detector", spec.detector, DETECTORS)]
    start = start.replace(**{"species": spec.species, **spec.set})
    numeric = {f.name: start.specs()[f.name] for f in dataclasses.fields(start) if f.type in (int, float)}
    bounds = spec.bounds or {name: s.tune for name, s in numeric.items() if s.tune and name not in spec.set}
    for name, (low, high) in bounds.items():
        least, most = numeric[check_choice("numeric parameter", name, numeric)].allowed
        if not least <= low < high <= most:
            raise InputError(
                f"the range of {name} must rise and lie within {least:g} to {most:g}, got {low:g}:{high:g}"
            )
    if FUSED in spec.leads or not bounds:
        raise InputError("tuning works on single leads" if bounds else "no parameter is left to tune")
    get_strategy(spec.optimizer)
    return start, bounds


def _candidate(start: Detector, names: list[str], x: np.ndarray) -> Detector | None:
    """None for a point that is no valid detector, such as an odd filter order."""
    whole = {field.name for field in dataclasses.fields(start) if field.type is int}
    values = {name: round(v) if name in whole else float(f"{v:.{_DIGITS}g}") for name, v in zip(names, x, strict=True)}
    try:
        return start.replace(**values)
    except InputError:
        return None


def _split(selection: Selection, spec: Tune) -> tuple[pa.Table, pa.Table]:
    signals = selection.signals.filter(selection.signals["annotator"].is_valid())
    names = sorted(record_keys(signals).unique().to_pylist())
    if len(names) < 2:
        cause = f". The first failure: {selection.failures[0]['reason']}" if selection.failures else ""
        raise InputError(f"tuning needs at least two labelled records, one to hold out; found {len(names)}{cause}")
    count = min(max(round(spec.holdout * len(names)), 1), len(names) - 1)
    held = np.isin(record_keys(signals).to_pylist(), np.random.default_rng(spec.seed).permutation(names)[:count])
    return signals.filter(~held), signals.filter(held)


def tune(spec: Tune, out: str, pool: Pool) -> Summary:
    (start, bounds), results = _search_space(spec), ResultFolder(out)
    check_range("evaluations", spec.evaluations, spec.population)
    ownership.check_file(results.folder, TUNED)
    with selecting(STEP, ("failures", "origins", "tuning"), spec, results, pool, {}, {}) as (entry, selection):
        sides = _split(selection, spec)
        device = pool.begin(pool.size, on_leaders=True)
        fitted, held_out = (_Side(table, start, spec.rules(), pool, device) for table in sides)
        best = (int(fitted.score([start])[0, 1:].sum()), start)
        history: list[dict[str, Any]] = []

        def errors(x: np.ndarray) -> np.ndarray:
            nonlocal best
            population = [_candidate(start, list(bounds), point) for point in x.reshape(-1, len(bounds))]
            valid = [detector for detector in dict.fromkeys(population) if detector]
            costs = dict(zip(valid, fitted.score(valid)[:, 1:].sum(axis=1).tolist() if valid else [], strict=True))
            best = min([best, *((cost, detector) for detector, cost in costs.items())], key=lambda pair: pair[0])
            values = json.dumps({name: getattr(best[1], name) for name in bounds})
            history.append({"detector": spec.detector, "step": len(history), "errors": best[0], "parameters": values})
            show(len(history), spec.evaluations // spec.population)
            return np.reshape([costs[detector] if detector else np.inf for detector in population], x.shape[:2])

        with pool.reporter.bar(STEP) as show:
            minimize(
                errors,
                list(bounds.values()),
                optimizer=spec.optimizer,
                runs=spec.runs,
                population=spec.population,
                evaluations=spec.evaluations,
                seed=spec.seed,
            )
        report = {
            "detector": spec.detector,
            "label": label_of(spec.detector, DETECTORS[spec.detector].replace(species=spec.species), best[1]),
            "parameters": {name: getattr(best[1], name) for name in (*spec.set, *bounds)},
            **{
                name: _before_and_after(side, start, best[1])
                for name, side in (("fitted", fitted), ("held_out", held_out))
            },
            "marks": _marks(selection, fitted.records),
        }
        results.replace("tuning", table_of("tuning", history))
        results.folder.write_json(TUNED, report)
        failures.update(results, STEP, selection, [], selection.failures)
        entry.update(devices=[pool.description], inputs=dict(zip(*_checksums(selection), strict=True)))
        entry["worker_seconds"] = dict(fitted.seconds + held_out.seconds)
        entry["tuned"] = report  # the next tuning in this folder takes over tuned.json
    return Summary(len(history) * spec.runs * spec.population, 0, failures=selection.failures)


def _marks(selection: Selection, records: list[str]) -> str:
    """What lets `evaluate` recognise these records, on any lead and under any name."""
    channels = selection.channels.filter(among(record_keys(selection.channels), pa.array(records)))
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


def _before_and_after(side: _Side, start: Detector, tuned: Detector) -> dict[str, Any]:
    before, after = (dict(zip(("tp", "fp", "fn"), row, strict=True)) for row in side.score([start, tuned]).tolist())
    return {"records": [name.replace(SEPARATOR, "/") for name in side.records], "before": before, "after": after}
