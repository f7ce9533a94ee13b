"""The main job: records to store to detectors to Parquet."""

import contextlib
import functools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuqrs.backends.base import Backend
from gpuqrs.detectors.variants import Variant
from gpuqrs.errors import InputError
from gpuqrs.results.folder import Results
from gpuqrs.results.schemas import FUSED, LEDGERS
from gpuqrs.results.statistics import write_detector_statistics
from gpuqrs.workflows import planning
from gpuqrs.workflows.agreement import agreement
from gpuqrs.workflows.batch import Batch
from gpuqrs.workflows.detection import Detected, run_built_in, run_external
from gpuqrs.workflows.planning import Outcome, Summary, Task, Unit
from gpuqrs.workflows.pool import Pool
from gpuqrs.workflows.selection import Selection, select
from gpuqrs.workflows.selfcheck import trusted_backend
from gpuqrs.workflows.sources import resolve_all
from gpuqrs.workflows.specs import Evaluate, Selecting
from gpuqrs.workflows.tables import Tables
from gpuqrs.workflows.variants import variants_of

STEP = "evaluate"
_DERIVED = ("intervals", "comparisons")


@contextlib.contextmanager
def _timed(seconds: dict[str, float], name: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - start


def _groups(batch: Batch, need: np.ndarray) -> Iterator[np.ndarray]:
    """Items that can go through the engine together: one rate, the same variants, fused or not."""
    fused = batch.items["lead"].to_numpy() == FUSED
    kinds, waiting = np.column_stack([batch.fs, fused, need]), need.sum(axis=1) > 0
    while waiting.any():
        alike = (kinds == kinds[waiting.argmax()]).all(axis=1)
        waiting &= ~alike
        yield np.flatnonzero(alike)


def _detect(
    task: Task[Variant], batch: Batch, need: np.ndarray, backend: Backend, failures: list[dict[str, Any]]
) -> list[Detected]:
    detected: list[Detected] = []
    built_in = np.array([unit.work.chain is not None for unit in task.units])

    def run(items: np.ndarray) -> None:
        units = np.flatnonzero(need[items[0]] & built_in).tolist()
        signals, leads = batch.signals(items)
        fusing = leads if batch.items["lead"][items[0]].as_py() == FUSED else None
        found = run_built_in([task.units[u].work for u in units], signals, backend, fusing)
        detected.extend(Detected(u, items, beats) for u, beats in zip(units, found, strict=True))

    def failed(item: int, error: Exception) -> None:
        failures.append(planning.failure(batch.row(item), STEP, error))

    for items in _groups(batch, need & built_in):
        planning.each_or_alone(run, items, failed)
    for item, u in np.argwhere(need & ~built_in).tolist():
        variant = task.units[u].work
        try:
            beats = run_external(variant, batch.row(item), functools.partial(batch.millivolts, item), backend)
            detected.append(Detected(u, np.array([item]), beats))
        except InputError as error:
            failures.append(planning.failure(batch.row(item), STEP, error, variant.label))
    return detected


def evaluate_task(task: Task[Variant]) -> Outcome:
    seconds: dict[str, float] = {}
    backend, need = trusted_backend(task.device), task.need.copy()
    with _timed(seconds, "read"):
        batch = Batch(task.signals)
        problems = batch.read()
    need[list(problems)] = False
    failures = [planning.failure(batch.row(item), STEP, error) for item, error in problems.items()]
    with _timed(seconds, "detect"):
        detected = _detect(task, batch, need, backend, failures)
    with _timed(seconds, "score"):
        collected = Tables(batch, task.protocol, backend.name)
        for u, items, beats in detected:
            collected.add(task.units[u].work.label, task.units[u].fingerprint, items, beats)
        tables = collected.finish()
        if detected:
            samples = [beats.sample for _, _, beats in detected]
            tables["agreement"] = agreement(task.results, task.earlier, tables["signals"], samples)
    with _timed(seconds, "write"):
        task.results.commit("signals", task.name, tables)
    return Outcome(failures, backend.description, seconds)


def units_of(variants: list[Variant]) -> list[Unit[Variant]]:
    return [Unit({"detector": variant.label}, variant.fingerprint(), variant) for variant in variants]


def select_into(results: Results, spec: Selecting, pool: Pool, step: str) -> Selection:
    """A step's signals. Unless told otherwise, their store lies in the result folder."""
    return select(spec, f"{results.folder.url}/store", pool, step)


def evaluate(spec: Evaluate, out: str, pool: Pool) -> Summary:
    variants, results = variants_of(spec), Results(out)
    resolve_all(spec)
    parameters = {"asked": spec.model_dump(), "detectors": {v.label: v.parameters() for v in variants}}
    datasets = ("failures", "signals", *LEDGERS["signals"])
    with results.run(STEP, {"protocol": spec.protocol}, datasets, parameters) as entry:
        for dataset in _DERIVED:  # they would no longer match the scores if this run were interrupted
            results.folder.remove(dataset)
        selection = select_into(results, spec, pool, STEP)
        summary = planning.execute(
            results, "signals", STEP, selection, units_of(variants), evaluate_task, pool, entry, spec.protocol
        )
        write_detector_statistics(results)
    return summary
