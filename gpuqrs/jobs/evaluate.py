"""The main job: records to store to detectors to Parquet."""

from collections.abc import Iterator

import numpy as np

from gpuqrs._util import clock
from gpuqrs.analysis import statistics
from gpuqrs.config.specs import Evaluate
from gpuqrs.config.variants import Variant, chains_of, variants_of
from gpuqrs.engine import scanning
from gpuqrs.jobs.execution import Step, running
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.worker.agreement import agreement
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.external import Failed, run_outside
from gpuqrs.jobs.worker.scored import Lists, Scored, score
from gpuqrs.jobs.worker.selfcheck import trusted_backend
from gpuqrs.jobs.worker.tables import Tables
from gpuqrs.jobs.worker.tasks import Outcome, Task
from gpuqrs.results.failures import Failure, of_signal
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import OF_RECORDS
from gpuqrs.resume import subjects
from gpuqrs.resume.units import Unit
from gpuqrs.runtime.planning import each_or_alone
from gpuqrs.runtime.pool import Pool


def _built_in(task: Task[Variant], batch: Batch, need: np.ndarray, failures: list[Failure]) -> list[Scored]:
    scored: list[Scored] = []

    def run(items: np.ndarray) -> None:
        units, (signals, leads) = np.flatnonzero(need[items[0]]), batch.signals(items)
        chains, truth = chains_of(task.units[u].work for u in units.tolist()), batch.truth(items, task.protocol)
        shares = batch.lengths[items] / max(batch.lengths[items].sum(), 1)
        found = (
            Lists(decided.beats, items, units[decided.chains].tolist(), decided.seconds * shares)
            for decided in scanning.run(signals, chains, batch.backend, True, leads)
        )
        scored.extend([score(own, truth, task.keeps_beats) for own in found])

    def failed(item: int, error: Exception) -> None:
        failures.append(of_signal(batch.row(item), STEP.name, error))

    for items in batch.groups(need):
        each_or_alone(run, items, failed, batch.backend.shrink)
    return scored


def _external(task: Task[Variant], batch: Batch, need: np.ndarray, failures: list[Failure]) -> Iterator[Scored]:
    for group in batch.groups(need):
        for u in np.flatnonzero(need[group[0]]).tolist():
            variant = task.units[u].work
            for outcome in run_outside(variant, batch.given(group), batch.backend):
                if isinstance(outcome, Failed):
                    failures.append(of_signal(batch.row(group[outcome.place]), STEP.name, outcome.error, variant.label))
                    continue
                items = group[outcome.places]
                found = Lists(outcome.beats.on(batch.backend), items, [u], outcome.seconds, outcome.dependencies)
                yield score(found, batch.truth(items, task.protocol), task.keeps_beats)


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


STEP = Step("evaluate", "signals", evaluate_task, also_writes=(*statistics.DATASETS, *OF_RECORDS))


def evaluate(spec: Evaluate, out: str, pool: Pool) -> Summary:
    variants = variants_of(spec)
    units = [Unit({"detector": variant.label}, variant.fingerprint(), variant, variant) for variant in variants]
    parameters = {"detectors": {variant.label: variant.parameters() for variant in variants}}
    with running(STEP, spec, ResultFolder(out), pool, spec.scoring_settings(), parameters) as run:
        subjects.note(run.results, run.selection)
        run.entry["stores"] = run.selection.channels["store"].unique().to_pylist()
        return run.execute(units, spec.rules(), spec.beats)
