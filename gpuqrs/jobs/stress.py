"""Noise stress tests: detectors by noise kinds by SNR, with the noise mixed in on the workers."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs import limits
from gpuqrs._util import clock
from gpuqrs.config.specs import Stress
from gpuqrs.config.variants import Variant, chains_of, variants_of
from gpuqrs.engine import scanning
from gpuqrs.engine.mixing import Noisy
from gpuqrs.errors import InputError
from gpuqrs.jobs.execution import Step, running
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.external import Failed, run_outside
from gpuqrs.jobs.worker.noises import find_noises
from gpuqrs.jobs.worker.noisy import Condition, Listeners
from gpuqrs.jobs.worker.selfcheck import trusted_backend
from gpuqrs.jobs.worker.tables import score_columns, table_with
from gpuqrs.jobs.worker.tasks import Outcome, Task
from gpuqrs.plugins.annotations import AnnotationFolder
from gpuqrs.results.failures import Failure, of_signal
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SIGNAL
from gpuqrs.resume import revisions
from gpuqrs.resume.units import Unit
from gpuqrs.runtime.planning import each_or_alone
from gpuqrs.runtime.pool import Pool


class Trial(NamedTuple):
    variant: Variant
    condition: Condition
    snr_db: float


class _Counted(NamedTuple):
    """An entry for each list of beats. Nothing else comes back from the device."""

    item: np.ndarray
    unit: np.ndarray
    tallies: np.ndarray
    dependencies: str | None = None


def _noisy_signals(task: Task[Trial], listeners: Listeners, units: np.ndarray) -> Iterator[tuple[Noisy, list[int]]]:
    """Each mixture, with the units that are to meet it."""
    plan: dict[Condition, dict[float, list[int]]] = defaultdict(lambda: defaultdict(list))
    for u in units.tolist():
        plan[task.units[u].work.condition][task.units[u].work.snr_db].append(u)
    for condition, levels in plan.items():
        playing = listeners.hear(condition)
        yield from ((Noisy(playing, snr_db), own) for snr_db, own in levels.items())


def _test(task: Task[Trial], batch: Batch, items: np.ndarray) -> Iterator[_Counted | Failure]:
    backend, listeners, truth = batch.backend, Listeners(batch, items), batch.truth(items, task.protocol)
    for noisy, units in _noisy_signals(task, listeners, np.flatnonzero(task.need[items[0]])):
        built_in = [u for u in units if task.units[u].work.variant.chain]
        chains = chains_of(task.units[u].work.variant for u in built_in)
        for own, beats, _ in scanning.run(noisy, chains, backend, False, listeners.leads):
            (tallies,) = backend.download([truth.pair(beats.offsets, beats.sample).tallies])
            yield _Counted(np.tile(items, len(own)), np.repeat([built_in[k] for k in own], items.size), tallies)
        given = batch.given(items)._replace(millivolts=functools.partial(listeners.on_host, noisy))
        for u in sorted({*units} - {*built_in}):
            variant, condition, _ = task.units[u].work
            for outcome in run_outside(variant, given, backend):
                if isinstance(outcome, Failed):
                    failure = of_signal(batch.row(items[outcome.place]), STEP.name, outcome.error, variant.label)
                    yield {**failure, "noise": condition.noise.name}
                    continue
                some, found = items[outcome.places], outcome.beats.on(backend)
                (tallies,) = backend.download(
                    [batch.truth(some, task.protocol).pair(found.offsets, found.sample).tallies]
                )
                yield _Counted(some, np.full(some.size, u), tallies, outcome.dependencies)


def _table(task: Task[Trial], batch: Batch, counted: list[_Counted]) -> pa.Table:
    item, unit, tallies = (np.concatenate([getattr(own, name) for own in counted]) for name in _Counted._fields[:3])
    about = [
        {
            **own.key,
            "fingerprint": own.fingerprint,
            "device": batch.backend.name,
            "protocol": task.protocol.name,
            "fitted_noise": (own.work.variant.fitted and own.work.condition.noise.in_fitting)
            if own.work.variant.chain
            else None,
        }
        for own in task.units
    ]
    tables = batch.items.take(item), pa.Table.from_pylist(about).take(unit)
    columns = {name: table[name] for table in tables for name in table.column_names}
    columns.update(score_columns(tallies, batch.fs[item], np.zeros(item.size, bool)))
    columns["fitted"] = batch.fitted(item, unit, [own.work.variant for own in task.units])
    columns["dependencies"] = pa.array([own.dependencies for own in counted for _ in own.item], pa.string())
    return table_with(STEP.ledger, columns)


def stress_task(task: Task[Trial]) -> Outcome:
    backend, found = trusted_backend(task.device), list[_Counted | Failure]()
    with clock.measuring() as seconds:
        batch = Batch(task.signals, backend)
        problems, need = batch.read(), task.need.copy()
        need[list(problems)] = False
        for group in batch.groups(need):
            each_or_alone(
                lambda items: found.extend([*_test(task, batch, items)]), group, problems.__setitem__, backend.shrink
            )
        counted = [own for own in found if isinstance(own, _Counted)]
        task.results.commit(STEP.ledger, task.name, {STEP.ledger: _table(task, batch, counted)} if counted else {})
    failed = [own for own in found if not isinstance(own, _Counted)]
    failed += [of_signal(batch.row(item), STEP.name, error) for item, error in problems.items()]
    return Outcome(sum(own.item.size for own in counted), failed, backend.description, seconds)


STEP = Step("stress", "stress", stress_task)


def units_of(spec: Stress) -> list[Unit[Trial]]:
    variants, units = variants_of(spec), []
    if any(isinstance(variant.method, AnnotationFolder) for variant in variants):
        raise InputError("a folder of annotations cannot be run on noisy signals")
    noises, levels = find_noises(spec.noise, spec.noise_fs), dict.fromkeys(map(float, spec.snr))
    limits.check_count(
        "variants times noises times SNRs", len(variants) * len(noises) * len(levels), limits.STRESS_CASES
    )
    for noise, snr_db, variant in itertools.product(noises, levels, variants):
        key = {"detector": variant.label, "noise": noise.name, "snr_db": snr_db}
        key.update(seed=spec.seed, schedule=spec.schedule)
        trial = Trial(variant, Condition(noise, spec.seed, spec.schedule), snr_db)
        units.append(Unit(key, variant.fingerprint() + noise.digest, trial, variant))
    return units


def stress(spec: Stress, out: str, pool: Pool) -> Summary:
    units, results = units_of(spec), ResultFolder(out)
    detectors = {unit.work.variant.label: unit.work.variant.parameters() for unit in units}
    has_old_rows = results.ledger(STEP.ledger, ["schedule"])["schedule"].null_count > 0
    step = STEP._replace(also_writes=("stress_superseded",) * has_old_rows)
    with running(step, spec, results, pool, spec.scoring_settings(), {"detectors": detectors}) as run:
        if has_old_rows:
            moved = revisions.set_old_stress_aside(results)
            pool.reporter.say(f"moved {moved:,} stress results on the superseded SNR scale to stress_superseded")
        selection = run.selection
        unlabelled = selection.items().filter(selection.items()["annotator"].is_null())
        problem = InputError("it has no beat labels, which both the SNR and the score need")
        selection.failures += [of_signal(row, STEP.name, problem) for row in unlabelled.select(SIGNAL).to_pylist()]
        selection.signals = selection.signals.filter(selection.signals["annotator"].is_valid())
        return run.execute(units, spec.rules(), keeps_beats=False)
