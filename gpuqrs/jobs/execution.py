"""Run one step over signals: open the result folder, select the signals, and do the work that is missing."""

import contextlib
import functools
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import index_in, record_keys
from gpuqrs._util.text import format_name_list
from gpuqrs.analysis import statistics
from gpuqrs.config.specs import Detecting, Scoring, Selecting
from gpuqrs.errors import GpuqrsError
from gpuqrs.ingestion import species_warning
from gpuqrs.ingestion.selection import Selection, select_signals
from gpuqrs.ingestion.sources import resolve_sources
from gpuqrs.jobs.auto_device import choose_for_signals
from gpuqrs.jobs.fitted_flags import update_fitted_flags
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.worker import timeouts
from gpuqrs.jobs.worker.external import runs_on_device
from gpuqrs.jobs.worker.tasks import Task, TaskOutcome
from gpuqrs.plugins.external import ExternalDetector
from gpuqrs.plugins.processes import check_working_folder
from gpuqrs.results import ownership
from gpuqrs.results.failures import Failure, signal_failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import DEPENDENT_DATASETS, UNIT_KEY_COLUMNS
from gpuqrs.resume import failures, origins, requested, staleness
from gpuqrs.resume.runs import start_run
from gpuqrs.resume.units import WorkUnit
from gpuqrs.runtime.planning import plan_tasks
from gpuqrs.runtime.pool import Pool, WorkerLost
from gpuqrs.scoring.protocols import WHOLE, Protocol
from gpuqrs.store import check_store_location


class Step(NamedTuple):
    """Describe a kind of work on signals, such as `evaluate` or `stress`.

    `task` is the function that runs one task on a worker and commits its rows. It writes its file in
    `completion_dataset` last, which marks the task as complete. `extra_datasets` are written outside the tasks.
    """

    name: str
    completion_dataset: str
    task: Callable[[Task[Any]], TaskOutcome]
    extra_datasets: tuple[str, ...] = ()

    @property
    def datasets(self) -> tuple[str, ...]:
        """Return the name of every dataset that this step may write."""
        written_by_tasks = (self.completion_dataset, *DEPENDENT_DATASETS[self.completion_dataset])
        return ("failures", "origins", "requested", *written_by_tasks, *self.extra_datasets)


def check_sources_and_store(spec: Selecting, results: ResultFolder) -> str:
    """Return the store's URL, after refusing sources or a store that cannot be used; nothing is written."""
    store = spec.store or f"{results.folder.url}/store"
    if any(source.kind != "store" for source in resolve_sources(spec)) or spec.recordings():
        check_store_location(store)
    return store


@contextlib.contextmanager
def start_run_and_select(
    step_name: str,
    datasets: Sequence[str],
    spec: Selecting,
    results: ResultFolder,
    pool: Pool,
    settings: Mapping[str, Any],
    parameters: Mapping[str, Any],
) -> Iterator[tuple[dict[str, Any], Selection]]:
    """Start a run in a result folder, and yield its entry in the manifest and the signals that it is to work on.

    All the runs of a folder must agree on `settings`, whereas `parameters` are only recorded in the entry. Unless the
    spec names a store, the signals are ingested into one inside the folder.
    """
    store = check_sources_and_store(spec, results)
    with start_run(results, step_name, settings, datasets, {"asked": spec.model_dump(), **parameters}) as entry:
        if foreign := ownership.list_foreign_files(results.folder, datasets):
            pool.reporter.say(
                "warning: not from gpuqrs, so left alone;"
                f" other Parquet readers may trip on {format_name_list(foreign)}"
            )
        source_stores = [source.location for source in resolve_sources(spec) if source.kind == "store"]
        origins.backfill_origins(results, [f"{results.folder.url}/store", store, *source_stores])
        yield entry, select_signals(spec, store, pool, step_name)


def _earlier_parts(signals: pa.Table, rows_by_task: list[np.ndarray], existing_rows: pa.Table) -> list[list[str]]:
    """Return, for each task's rows of `signals`, the part files that hold `existing_rows` of the same records."""
    parts: list[list[str]] = [[] for _ in rows_by_task]
    if rows_by_task and existing_rows.num_rows:
        position = index_in(record_keys(existing_rows), record_keys(signals).take(np.concatenate(rows_by_task)))
        task_index = np.searchsorted(np.cumsum([rows.size for rows in rows_by_task]), position, "right")
        part = existing_rows["part"].combine_chunks().dictionary_encode()
        names = part.dictionary.to_pylist()
        for pair in np.unique((task_index * len(names) + part.indices.to_numpy())[position >= 0]).tolist():
            parts[pair // len(names)].append(names[pair % len(names)])
    return parts


@dataclass
class StepRun:
    """Represent a run of one step that has taken over its result folder and selected its signals."""

    step: Step
    spec: Selecting
    results: ResultFolder
    pool: Pool
    manifest_entry: dict[str, Any]
    selection: Selection

    def execute(self, units: Sequence[WorkUnit[Any]], protocol: Protocol = WHOLE, keeps_beats: bool = True) -> Summary:
        """Withdraw the rows that are out of date, run the units that each item lacks, and record the failures."""
        step, results, selection, reporter = self.step, self.results, self.selection, self.pool.reporter
        for other_dataset in UNIT_KEY_COLUMNS.keys() - {step.completion_dataset}:
            staleness.withdraw_changed_records(results, other_dataset, selection, reporter)
        force = isinstance(self.spec, Detecting) and self.spec.force
        progress = staleness.find_completed_work(
            results, step.completion_dataset, step.name, selection, units, reporter, keeps_beats, force
        )
        if progress.needs_fitted_flag is not None:
            update_fitted_flags(results, step.completion_dataset, progress.needs_fitted_flag, selection, units)
        variants = [unit.variant for unit in units if unit.variant]
        choose_for_signals(self.pool, step.name, selection.signals, (~progress.done).sum(axis=1), variants, keeps_beats)
        tasks = self._plan_tasks(units, ~progress.done, progress.valid_rows, protocol, keeps_beats)
        unit_keys = [unit.key for unit in units]
        detector_keys = [key for key in unit_keys if "detector" in key]
        if tasks and isinstance(self.spec, Scoring):
            species_warning.suggest_species(selection, self.spec.species, reporter)
        if tasks:
            self._prepare_external_detectors(units, progress.done)
            requested.update_requested(results, step.name, self.spec, selection, detector_keys, finished=False)
            if step.completion_dataset == "signals":
                statistics.invalidate(results)
        rows_written, failed = self._run_tasks(tasks)
        failed = [*selection.failures, *progress.failures, *failed]
        failures.update_failures(results, step.name, selection, unit_keys, failed)
        requested.update_requested(results, step.name, self.spec, selection, detector_keys, finished=True)
        reused = int(progress.done.sum())
        return Summary(rows_written, reused, progress.done.size - reused - rows_written, failed)

    def _prepare_external_detectors(self, units: Sequence[WorkUnit[Any]], done: np.ndarray) -> None:
        """Check that the workers see the detectors' working folder, and tell them which have results already."""
        folders, answered = set(), set()
        for unit, is_done in zip(units, done.T, strict=True):
            if unit.variant and isinstance(unit.variant.method, ExternalDetector) and not is_done.all():
                folders.add(unit.variant.method.folder)
                if is_done.any():
                    answered.add(timeouts.history_key(unit.variant))
        for folder in folders - {""}:
            for result in self.pool.run_on_each_worker(check_working_folder, folder):
                if isinstance(result, GpuqrsError):
                    raise result
        if answered:
            self.pool.run_on_each_worker(timeouts.note_answered, answered)

    def _divide_signals(
        self, units: Sequence[WorkUnit[Any]], needed: np.ndarray, keeps_beats: bool
    ) -> tuple[list[tuple[np.ndarray, np.ndarray]], bool]:
        """Return the rows and the items of each task, and whether the tasks are only for workers with a GPU.

        Those tasks are few and large, so a CPU core that took one would hold up the job. If any of the work has to be
        done on the host, as most external detectors' is, the tasks are small enough to keep every core busy.
        """
        plan = functools.partial(plan_tasks, self.selection.signals, needed, keeps_beats=keeps_beats)
        planned = list(plan(self.pool.size))
        variants = [units[k].variant for k in np.flatnonzero(needed.any(axis=0)).tolist()]
        suits_gpus = all(variant and runs_on_device(variant.method) for variant in variants)
        if suits_gpus and (gpu_workers := self.pool.gpu_workers_for(len(planned))):
            return list(plan(gpu_workers, on_gpus=True)), True
        return planned, False

    def _plan_tasks(
        self,
        units: Sequence[WorkUnit[Any]],
        needed: np.ndarray,
        existing_rows: pa.Table,
        protocol: Protocol,
        keeps_beats: bool,
    ) -> list[Task[Any]]:
        """Divide the missing work into tasks, longest first so that short ones fill the gaps at the end.

        `needed[i, u]` says whether item i lacks unit u. `existing_rows` are the completion dataset's valid rows. This
        also prepares the pool for that many tasks, which settles their device.
        """
        planned, on_gpus = self._divide_signals(units, needed, keeps_beats) if needed.any() else ([], False)
        device = self.pool.prepare(len(planned), prefer_gpus=on_gpus)
        earlier_parts = _earlier_parts(self.selection.signals, [rows for rows, _ in planned], existing_rows)
        tasks = []
        for number, ((rows, items), earlier) in enumerate(zip(planned, earlier_parts, strict=True)):
            name, signals = f"{self.results.run_id}-{number:05}", self.selection.signals.take(rows)
            tasks.append(
                Task(self.results, name, device, signals, units, needed[items], earlier, protocol, keeps_beats)
            )
        return sorted(tasks, key=lambda task: -pc.sum(task.signals["length"]).as_py())

    def _discard_and_split(self, task: Task[Any]) -> list[Task[Any]]:
        """Delete whatever a task that crashed its workers has written, and return smaller tasks to try instead."""
        self.results.discard_task(self.step.completion_dataset, task.name)
        return task.split()

    def _run_tasks(self, tasks: list[Task[Any]]) -> tuple[int, list[Failure]]:
        """Run the tasks, put their times in the manifest, and return the number of rows written and the failures."""
        rows_written, failed, devices, seconds = 0, [], set(), Counter[str]()
        started = time.monotonic()
        for task, outcome in self.pool.map(self.step.task, tasks, self.step.name, self._discard_and_split):
            if isinstance(outcome, WorkerLost):
                items = task.signals.filter(task.signals["head"]).to_pylist()
                failed += [signal_failure(row, self.step.name, outcome) for row in items]
                continue
            rows_written += outcome.rows_written
            failed += outcome.failures
            devices.add(outcome.device)
            seconds.update(outcome.seconds)
        skipped = {row["detector"]: row["reason"] for row in failed if row["reason"].startswith(timeouts.NOT_TRIED)}
        if skipped:
            names, reason = format_name_list(sorted(skipped)), skipped[min(skipped)]
            self.pool.reporter.say(f"warning: {names} stopped early; the other records were {reason}")
        self.manifest_entry["task_phase_seconds"] = time.monotonic() - started
        self.manifest_entry.update(devices=sorted(devices), tasks=len(tasks), worker_seconds=dict(seconds))
        return rows_written, failed


@contextlib.contextmanager
def start_step(
    step: Step,
    spec: Selecting,
    results: ResultFolder,
    pool: Pool,
    settings: Mapping[str, Any],
    parameters: Mapping[str, Any],
) -> Iterator[StepRun]:
    """Yield a run of a step that is ready to execute, and afterwards refresh the folder's detector statistics.

    Before the run is yielded, the rows of records that have moved or been renamed are made to follow them.
    """
    with start_run_and_select(step.name, step.datasets, spec, results, pool, settings, parameters) as started:
        entry, selection = started
        origins.update_origins(results, selection, spec.prune, pool.reporter)
        yield StepRun(step, spec, results, pool, entry, selection)
        statistics.refresh_detector_statistics(results)
