"""Run the main job, which ingests records, runs detectors on them, and writes their beats and scores to Parquet."""

from collections.abc import Iterator

import numpy as np

from gpuqrs._util import clock
from gpuqrs.analysis import statistics
from gpuqrs.config.specs import Evaluate
from gpuqrs.config.variants import Variant, list_chains, list_variants
from gpuqrs.engine import scanning
from gpuqrs.jobs.execution import Step, start_step
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.worker.agreement import agreement_table
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.external import FailedSignal, run_external
from gpuqrs.jobs.worker.list_scoring import BeatLists, ScoredLists, score_lists
from gpuqrs.jobs.worker.selfcheck import verified_backend
from gpuqrs.jobs.worker.tables import TableBuilder
from gpuqrs.jobs.worker.tasks import Task, TaskOutcome
from gpuqrs.results.failures import Failure, signal_failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import RECORD_DATASETS
from gpuqrs.resume import record_metadata
from gpuqrs.resume.units import WorkUnit
from gpuqrs.runtime.planning import run_isolating_failures
from gpuqrs.runtime.pool import Pool


def _evaluate_built_in(
    task: Task[Variant], batch: Batch, needed: np.ndarray, failures: list[Failure]
) -> list[ScoredLists]:
    """Run and score the built-in detectors where `needed[item, unit]`, and append what fails to `failures`."""
    scored: list[ScoredLists] = []

    def evaluate_group(items: np.ndarray) -> None:
        """Run and score every unit that a group needs, and keep the results only if all of them succeed."""
        units, (signals, lead_offsets) = np.flatnonzero(needed[items[0]]), batch.signals(items)
        chains, truth = list_chains(task.units[k].work for k in units.tolist()), batch.truth(items, task.protocol)
        labels = task.units[units[0]].keeps_classes  # the same for all of a run's units
        time_fractions = batch.lengths[items] / max(batch.lengths[items].sum(), 1)

        def score(decided: scanning.ChainResults) -> ScoredLists:
            """Score the beats of some of the units, and bring the results to the host."""
            decided_units, seconds = units[decided.chain_indices].tolist(), decided.elapsed_s * time_fractions
            omits_classes = not labels and chains[decided.chain_indices[0]].detector.gives_labels
            lists = BeatLists(decided.beats, items, decided_units, seconds, omits_classes=omits_classes)
            return score_lists(lists, truth, task.keeps_beats)

        details = labels or task.keeps_beats
        scored.extend([*scanning.run(signals, chains, batch.backend, score, details, lead_offsets, labels)])

    def record_failure(item: int, error: Exception) -> None:
        """Record that the detectors could not be run on an item."""
        failures.append(signal_failure(batch.row(item), STEP.name, error))

    for items in batch.groups(needed):
        run_isolating_failures(evaluate_group, items, record_failure, batch.backend.shrink)
    return scored


def _evaluate_external(
    task: Task[Variant], batch: Batch, needed: np.ndarray, failures: list[Failure]
) -> Iterator[ScoredLists]:
    """Run and score the external detectors where `needed[item, unit]`, and append what fails to `failures`."""
    for group in batch.groups(needed):
        for unit_index in np.flatnonzero(needed[group[0]]).tolist():
            variant = task.units[unit_index].work
            for outcome in run_external(variant, batch.external_input(group), batch.backend):
                if isinstance(outcome, FailedSignal):
                    row = batch.row(group[outcome.signal_index])
                    failures.append(signal_failure(row, STEP.name, outcome.error, variant.label))
                    continue
                items, beats = group[outcome.signal_indices], outcome.beats.to_backend(batch.backend)
                omits_classes = not task.units[unit_index].keeps_classes and "label" in beats.columns
                if omits_classes:
                    del beats.columns["label"]
                lists = BeatLists(beats, items, [unit_index], outcome.seconds, outcome.dependencies, omits_classes)
                yield score_lists(lists, batch.truth(items, task.protocol), task.keeps_beats)


def evaluate_task(task: Task[Variant]) -> TaskOutcome:
    """Read a task's signals, run and score the detectors that they lack, and commit the rows; this runs on a worker."""
    backend, needed, tables = verified_backend(task.device), task.needed.copy(), {}
    with clock.measuring() as seconds:
        with clock.phase(seconds, "read"):
            batch = Batch(task.signals, backend)
            read_errors = batch.read()
        needed[list(read_errors)] = False
        failures = [signal_failure(batch.row(item), STEP.name, error) for item, error in read_errors.items()]
        with clock.phase(seconds, "detect"):
            is_built_in = np.array([unit.work.chain is not None for unit in task.units])
            scored = [
                *_evaluate_built_in(task, batch, needed & is_built_in, failures),
                *_evaluate_external(task, batch, needed & ~is_built_in, failures),
            ]
        with clock.phase(seconds, "score"):
            if scored:
                tables = TableBuilder(batch, task.units, task.protocol, backend.name).build(scored, task.keeps_beats)
            if samples := [lists.beats.sample for lists in scored if lists.beats]:
                tables["agreement"] = agreement_table(backend, task, tables["signals"], samples)
        with clock.phase(seconds, "write"):
            task.results.commit("signals", task.name, tables)
    return TaskOutcome(sum(lists.item.size for lists in scored), failures, backend.description, seconds)


STEP = Step("evaluate", "signals", evaluate_task, extra_datasets=(*statistics.DATASETS, *RECORD_DATASETS))


def evaluate(spec: Evaluate, out: str, pool: Pool) -> Summary:
    """Run every detector variant on every selected signal for which the folder `out` has no valid result yet."""
    variants = list_variants(spec)
    units = [
        WorkUnit({"detector": variant.label}, variant.fingerprint(), variant, variant, spec.labels)
        for variant in variants
    ]
    parameters = {"detectors": {variant.label: variant.parameters() for variant in variants}}
    with start_step(STEP, spec, ResultFolder(out), pool, spec.scoring_settings(), parameters) as run:
        record_metadata.update_record_datasets(run.results, run.selection)
        run.manifest_entry["stores"] = run.selection.channels["store"].unique().to_pylist()
        return run.execute(units, spec.rules(), spec.beats)
