"""The main job: records to store to detectors to Parquet."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuqrs._files import StorageError
from gpuqrs.backends.base import Backend
from gpuqrs.errors import InputError
from gpuqrs.jobs.ledger.execution import Step, running
from gpuqrs.jobs.ledger.failures import of_signal
from gpuqrs.jobs.ledger.summary import Summary
from gpuqrs.jobs.ledger.tasks import Outcome, Task, Unit
from gpuqrs.jobs.specs import Evaluate
from gpuqrs.jobs.variants import Variant, variants_of
from gpuqrs.jobs.worker.agreement import agreement
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.detection import Detected, run_built_in, run_external
from gpuqrs.jobs.worker.selfcheck import trusted_backend
from gpuqrs.jobs.worker.tables import Tables
from gpuqrs.results import statistics
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FUSED
from gpuqrs.runtime.planning import each_or_alone
from gpuqrs.runtime.pool import Pool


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
        failures.append(of_signal(batch.row(item), STEP.name, error))

    for items in _groups(batch, need & built_in):
        each_or_alone(run, items, failed)
    for item, u in np.argwhere(need & ~built_in).tolist():
        variant = task.units[u].work
        try:
            beats = run_external(variant, batch.row(item), batch.millivolts(item), backend)
            detected.append(Detected(u, np.array([item]), beats))
        except (InputError, StorageError) as error:
            failures.append(of_signal(batch.row(item), STEP.name, error, variant.label))
    return detected


def evaluate_task(task: Task[Variant]) -> Outcome:
    seconds: dict[str, float] = {}
    backend, need = trusted_backend(task.device), task.need.copy()
    with _timed(seconds, "read"):
        batch = Batch(task.signals)
        problems = batch.read()
    need[list(problems)] = False
    failures = [of_signal(batch.row(item), STEP.name, error) for item, error in problems.items()]
    with _timed(seconds, "detect"):
        detected = _detect(task, batch, need, backend, failures)
    with _timed(seconds, "score"):
        collected = Tables(batch, task.protocol, backend.name)
        for u, items, beats in detected:
            collected.add(task.units[u].work, task.units[u].fingerprint, items, beats)
        tables = collected.finish()
        if detected:
            samples = [beats.sample for _, _, beats in detected]
            tables["agreement"] = agreement(task.results, task.earlier, tables["signals"], samples)
    with _timed(seconds, "write"):
        task.results.commit("signals", task.name, tables)
    return Outcome(sum(own.items.size for own in detected), failures, backend.description, seconds)


STEP = Step("evaluate", "signals", evaluate_task, also_writes=statistics.DATASETS)


def evaluate(spec: Evaluate, out: str, pool: Pool) -> Summary:
    variants = variants_of(spec)
    units = [Unit({"detector": variant.label}, variant.fingerprint(), variant, variant) for variant in variants]
    parameters = {"detectors": {variant.label: variant.parameters() for variant in variants}}
    with running(STEP, spec, ResultFolder(out), pool, {"protocol": spec.protocol}, parameters) as run:
        return run.execute(units, spec.protocol)
