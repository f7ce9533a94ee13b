"""The main job: records to store to detectors to Parquet."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gpuqrs._files import StorageError
from gpuqrs.backends import clock
from gpuqrs.engine import scanning
from gpuqrs.engine.lists import Beats
from gpuqrs.errors import InputError
from gpuqrs.jobs.ledger.execution import Step, running
from gpuqrs.jobs.ledger.failures import Failure, of_signal
from gpuqrs.jobs.ledger.summary import Summary
from gpuqrs.jobs.ledger.tasks import Outcome, Task, Unit
from gpuqrs.jobs.specs import Evaluate
from gpuqrs.jobs.variants import Variant, variants_of
from gpuqrs.jobs.worker.agreement import agreement
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.detection import chains_of, run_external
from gpuqrs.jobs.worker.scored import Scored, score
from gpuqrs.jobs.worker.selfcheck import trusted_backend
from gpuqrs.jobs.worker.tables import Tables
from gpuqrs.results import statistics
from gpuqrs.results.folder import ResultFolder
from gpuqrs.runtime.planning import each_or_alone
from gpuqrs.runtime.pool import Pool


def _built_in(task: Task[Variant], batch: Batch, need: np.ndarray, failures: list[Failure]) -> list[Scored]:
    scored: list[Scored] = []

    def run(items: np.ndarray) -> None:
        units, (signals, leads) = np.flatnonzero(need[items[0]]), batch.signals(items)
        chains, truth = chains_of(task.units[u].work for u in units.tolist()), batch.truth(items, task.protocol)
        decided = scanning.run(signals, chains, batch.backend, True, leads)
        scored.extend([score(beats, truth, items, units[own].tolist(), task.keeps_beats) for own, beats in decided])

    def failed(item: int, error: Exception) -> None:
        failures.append(of_signal(batch.row(item), STEP.name, error))

    for items in batch.groups(need):
        each_or_alone(run, items, failed, batch.backend.shrink)
    return scored


def _external(task: Task[Variant], batch: Batch, need: np.ndarray, failures: list[Failure]) -> Iterator[Scored]:
    alike: dict[tuple[int, float, bool], dict[int, Beats]] = defaultdict(dict)
    for item, u in np.argwhere(need).tolist():
        variant = task.units[u].work
        try:
            beats = run_external(variant, batch.row(item), batch.millivolts(item), batch.backend)
            alike[u, batch.fs[item], "label" in beats.columns][item] = beats
        except (InputError, StorageError) as error:
            failures.append(of_signal(batch.row(item), STEP.name, error, variant.label))
    for (u, _, has_labels), found in alike.items():
        items, labels = np.array(list(found)), [own.columns["label"] for own in found.values() if has_labels]
        beats = Beats.of([own.sample for own in found.values()], label=labels).on(batch.backend)
        yield score(beats, batch.truth(items, task.protocol), items, [u], task.keeps_beats)


def evaluate_task(task: Task[Variant]) -> Outcome:
    backend, need, tables = trusted_backend(task.device), task.need.copy(), {}
    with clock.measuring() as seconds:
        with clock.phase(seconds, "read"):
            batch = Batch(task.signals, backend)
            problems = batch.read()
        need[list(problems)] = False
        failures = [of_signal(batch.row(item), STEP.name, error) for item, error in problems.items()]
        with clock.phase(seconds, "detect"):
            built_in = np.array([unit.work.chain is not None for unit in task.units])
            scored = [
                *_built_in(task, batch, need & built_in, failures),
                *_external(task, batch, need & ~built_in, failures),
            ]
        with clock.phase(seconds, "score"):
            if scored:
                tables = Tables(batch, task.units, task.protocol, backend.name).of(scored, task.keeps_beats)
            if samples := [own.beats.sample for own in scored if own.beats]:
                tables["agreement"] = agreement(backend, task, tables["signals"], samples)
        with clock.phase(seconds, "write"):
            task.results.commit("signals", task.name, tables)
    return Outcome(sum(own.item.size for own in scored), failures, backend.description, seconds)


STEP = Step("evaluate", "signals", evaluate_task, also_writes=statistics.DATASETS)


def evaluate(spec: Evaluate, out: str, pool: Pool) -> Summary:
    variants = variants_of(spec)
    units = [Unit({"detector": variant.label}, variant.fingerprint(), variant, variant) for variant in variants]
    parameters = {"detectors": {variant.label: variant.parameters() for variant in variants}}
    with running(STEP, spec, ResultFolder(out), pool, spec.scoring_settings(), parameters) as run:
        return run.execute(units, spec.rules(), spec.beats)
