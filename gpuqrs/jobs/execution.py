"""One run of a step over signals: open the folder, choose the signals, and do what is missing."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import among, record_keys
from gpuqrs._util.text import listed
from gpuqrs.analysis import statistics
from gpuqrs.config.specs import Detecting, Scoring, Selecting
from gpuqrs.ingestion import species_warning
from gpuqrs.ingestion.selection import Selection, select
from gpuqrs.ingestion.sources import resolve_all
from gpuqrs.jobs.fitted_flags import update_fitted_flags
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.worker.tasks import Outcome, Task
from gpuqrs.results import ownership
from gpuqrs.results.failures import Failure, of_signal
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import LEDGERS, SIGNAL_LEDGERS
from gpuqrs.resume import failures, origins, requested, staleness
from gpuqrs.resume.runs import start_run
from gpuqrs.resume.units import Unit
from gpuqrs.runtime.planning import batches
from gpuqrs.runtime.pool import Pool, WorkerLost
from gpuqrs.scoring.protocols import WHOLE, Protocol
from gpuqrs.store import check_room


class Step(NamedTuple):
    """A kind of work. `task` does a task's share on a worker, and commits it to `ledger`."""

    name: str
    ledger: str
    task: Callable[[Task[Any]], Outcome]
    also_writes: tuple[str, ...] = ()

    @property
    def datasets(self) -> tuple[str, ...]:
        return ("failures", "origins", "requested", self.ledger, *LEDGERS[self.ledger], *self.also_writes)


def check_places(spec: Selecting, results: ResultFolder) -> str:
    """Refuse sources or a store that cannot be used, before anything is touched. Gives the store's URL."""
    store = spec.store or f"{results.folder.url}/store"
    if any(source.kind != "store" for source in resolve_all(spec)) or spec.recordings():
        check_room(store)
    return store


@contextlib.contextmanager
def selecting(
    name: str,
    datasets: Sequence[str],
    spec: Selecting,
    results: ResultFolder,
    pool: Pool,
    settings: Mapping[str, Any],
    parameters: Mapping[str, Any],
) -> Iterator[tuple[dict[str, Any], Selection]]:
    """A run's entry in the manifest, and its signals. Unless told otherwise, their store lies in the folder."""
    store = check_places(spec, results)
    with start_run(results, name, settings, datasets, {"asked": spec.model_dump(), **parameters}) as entry:
        if foreign := ownership.foreign_files(results.folder, datasets):
            pool.reporter.say(
                f"warning: not from gpuqrs, so left alone; other Parquet readers may trip on {listed(foreign)}"
            )
        stores = [source.place for source in resolve_all(spec) if source.kind == "store"]
        origins.trace_older_rows(results, [f"{results.folder.url}/store", store, *stores])
        yield entry, select(spec, store, pool, name)


@dataclass
class Run:
    step: Step
    spec: Selecting
    results: ResultFolder
    pool: Pool
    entry: dict[str, Any]
    selection: Selection

    def execute(self, units: Sequence[Unit[Any]], protocol: Protocol = WHOLE, keeps_beats: bool = True) -> Summary:
        """Withdraw what is out of date, run what is missing, and note the failures."""
        step, results, selection, reporter = self.step, self.results, self.selection, self.pool.reporter
        for ledger in SIGNAL_LEDGERS.keys() - {step.ledger}:
            staleness.withdraw_changed(results, ledger, selection, reporter)
        force = isinstance(self.spec, Detecting) and self.spec.force
        progress = staleness.find_done(results, step.ledger, step.name, selection, units, reporter, keeps_beats, force)
        if progress.unflagged is not None:
            update_fitted_flags(results, step.ledger, progress.unflagged, selection, units)
        tasks, keys = (
            self._tasks(units, ~progress.done, progress.held, protocol, keeps_beats),
            [unit.key for unit in units],
        )
        with_detectors = [key for key in keys if "detector" in key]
        if tasks and isinstance(self.spec, Scoring):
            species_warning.suggest_species(selection, self.spec.species, reporter)
        if tasks:
            requested.note(results, step.name, self.spec, selection, with_detectors, finished=False)
            if step.ledger == "signals":
                statistics.invalidate(results)
        written, failed = self._run(tasks)
        failed = [*selection.failures, *progress.failures, *failed]
        failures.update(results, step.name, selection, keys, failed)
        requested.note(results, step.name, self.spec, selection, with_detectors, finished=True)
        reused = int(progress.done.sum())
        return Summary(written, reused, progress.done.size - reused - written, failed)

    def _tasks(
        self, units: Sequence[Unit[Any]], need: np.ndarray, held: pa.Table, protocol: Protocol, keeps_beats: bool
    ) -> list[Task[Any]]:
        tasks, held_records = [], record_keys(held)
        parts = (
            list(batches(self.selection.signals, need, self.pool.size, keeps_beats=keeps_beats)) if need.any() else []
        )
        device = self.pool.begin(len(parts))
        for number, (rows, items) in enumerate(parts):
            signals = self.selection.signals.take(rows)
            earlier = held["part"].filter(among(held_records, record_keys(signals))).unique().to_pylist()
            name = f"{self.results.run_id}-{number:05}"
            tasks.append(Task(self.results, name, device, signals, units, need[items], earlier, protocol, keeps_beats))
        return sorted(tasks, key=lambda task: -pc.sum(task.signals["length"]).as_py())  # short ones fill in at the end

    def _split(self, task: Task[Any]) -> list[Task[Any]]:
        self.results.discard(self.step.ledger, task.name)
        return task.split()

    def _run(self, tasks: list[Task[Any]]) -> tuple[int, list[Failure]]:
        written, failed, devices, seconds = 0, [], set(), Counter[str]()
        started = time.monotonic()
        for task, outcome in self.pool.map(self.step.task, tasks, self.step.name, self._split):
            if isinstance(outcome, WorkerLost):
                items = task.signals.filter(task.signals["head"]).to_pylist()
                failed += [of_signal(row, self.step.name, outcome) for row in items]
                continue
            written += outcome.written
            failed += outcome.failures
            devices.add(outcome.device)
            seconds.update(outcome.seconds)
        self.entry["task_phase_seconds"] = time.monotonic() - started
        self.entry.update(devices=sorted(devices), tasks=len(tasks), worker_seconds=dict(seconds))
        return written, failed


@contextlib.contextmanager
def running(
    step: Step,
    spec: Selecting,
    results: ResultFolder,
    pool: Pool,
    settings: Mapping[str, Any],
    parameters: Mapping[str, Any],
) -> Iterator[Run]:
    with selecting(step.name, step.datasets, spec, results, pool, settings, parameters) as (entry, selection):
        origins.track(results, selection, spec.prune, pool.reporter)
        yield Run(step, spec, results, pool, entry, selection)
        statistics.refresh_detector_statistics(results)
