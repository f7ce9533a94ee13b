"""Run noise stress tests, which score each detector under each noise at each SNR, mixing the noise on the workers."""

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
from gpuqrs.config.variants import Variant, list_chains, list_variants
from gpuqrs.engine import scanning
from gpuqrs.engine.mixing import NoisySignals
from gpuqrs.errors import InputError
from gpuqrs.jobs.execution import Step, start_step
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.external import FailedSignal, run_external
from gpuqrs.jobs.worker.noise_assignment import CleanGroup, NoiseCondition
from gpuqrs.jobs.worker.noise_sources import find_noises
from gpuqrs.jobs.worker.selfcheck import verified_backend
from gpuqrs.jobs.worker.tables import dataset_table, score_columns
from gpuqrs.jobs.worker.tasks import Task, TaskOutcome
from gpuqrs.plugins.annotations import AnnotationFolder
from gpuqrs.plugins.external import FunctionDetector
from gpuqrs.results.failures import Failure, signal_failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SIGNAL_KEY
from gpuqrs.resume import row_edits
from gpuqrs.resume.units import WorkUnit
from gpuqrs.runtime.planning import run_isolating_failures
from gpuqrs.runtime.pool import Pool


class StressTrial(NamedTuple):
    """Describe one unit of a stress test: a detector variant under one noise at one SNR."""

    variant: Variant
    condition: NoiseCondition
    snr_db: float


class _ListTallies(NamedTuple):
    """Hold the item, unit and tallies of several beat lists; the beats themselves never leave the device.

    `dependencies` is the files that an external detector used, as JSON.
    """

    item: np.ndarray
    unit: np.ndarray
    tallies: np.ndarray
    dependencies: str | None = None


def _noisy_signals(
    task: Task[StressTrial], clean: CleanGroup, units: np.ndarray
) -> Iterator[tuple[NoisySignals, list[int]]]:
    """Yield a group's signals under each noise at each SNR, with the indices of the units that are to run on them."""
    units_by_condition: dict[NoiseCondition, dict[float, list[int]]] = defaultdict(lambda: defaultdict(list))
    for unit_index in units.tolist():
        trial = task.units[unit_index].work
        units_by_condition[trial.condition][trial.snr_db].append(unit_index)
    for condition, units_by_snr in units_by_condition.items():
        noise = clean.assign_noise(condition)
        yield from ((NoisySignals(noise, snr_db), unit_indices) for snr_db, unit_indices in units_by_snr.items())


def _stress_group(task: Task[StressTrial], batch: Batch, items: np.ndarray) -> Iterator[_ListTallies | Failure]:
    """Run every unit that a group of items needs, and yield the tallies and any failures of external detectors."""
    backend, clean, truth = batch.backend, CleanGroup(batch, items), batch.truth(items, task.protocol)

    def tally(decided: scanning.ChainResults) -> tuple[list[int], np.ndarray]:
        """Match the beats of some chains, and return the chains' indices with their tallies on the host."""
        (tallies,) = backend.download([truth.pair(decided.beats.offsets, decided.beats.sample).tallies])
        return decided.chain_indices, tallies

    for noisy, units in _noisy_signals(task, clean, np.flatnonzero(task.needed[items[0]])):
        built_in = [k for k in units if task.units[k].work.variant.chain]
        chains = list_chains(task.units[k].work.variant for k in built_in)
        for chain_indices, tallies in scanning.run(noisy, chains, backend, tally, False, clean.lead_offsets):
            unit_indices = [built_in[k] for k in chain_indices]
            yield _ListTallies(np.tile(items, len(chain_indices)), np.repeat(unit_indices, items.size), tallies)
        # `padded_matrix` reads the store, and so would give a batched detector the clean signals.
        signals = batch.external_input(items)._replace(
            millivolts=functools.partial(clean.download_millivolts, noisy), padded_matrix=None
        )
        for unit_index in sorted({*units} - {*built_in}):
            variant, condition, _ = task.units[unit_index].work
            for outcome in run_external(variant, signals, backend):
                if isinstance(outcome, FailedSignal):
                    failure = signal_failure(
                        batch.row(items[outcome.signal_index]), STEP.name, outcome.error, variant.label
                    )
                    yield {**failure, "noise": condition.noise.name}
                    continue
                done_items, detected = items[outcome.signal_indices], outcome.beats.to_backend(backend)
                (tallies,) = backend.download(
                    [batch.truth(done_items, task.protocol).pair(detected.offsets, detected.sample).tallies]
                )
                yield _ListTallies(done_items, np.full(done_items.size, unit_index), tallies, outcome.dependencies)


def _was_fitted_on_noise(trial: StressTrial) -> bool | None:
    """Return whether a trial's detector was fitted on its noise, or None for an external one, where that is unknown."""
    if not trial.variant.chain:
        return None
    return trial.variant.fitted and trial.condition.noise.used_in_fitting


def _stress_table(task: Task[StressTrial], batch: Batch, tallied: list[_ListTallies]) -> pa.Table:
    """Return a `stress` row for each beat list that was tallied."""
    item, unit_index, tallies = (
        np.concatenate([getattr(lists, name) for lists in tallied]) for name in _ListTallies._fields[:3]
    )
    unit_rows = [
        {
            **unit.key,
            "fingerprint": unit.fingerprint,
            "device": batch.backend.name,
            "protocol": task.protocol.name,
            "fitted_noise": _was_fitted_on_noise(unit.work),
        }
        for unit in task.units
    ]
    tables = batch.items.take(item), pa.Table.from_pylist(unit_rows).take(unit_index)
    columns = {name: table[name] for table in tables for name in table.column_names}
    columns.update(score_columns(tallies, batch.fs[item], np.zeros(item.size, bool)))
    columns["fitted"] = batch.fitted_flags(item, unit_index, [unit.work.variant for unit in task.units])
    columns["dependencies"] = pa.array([lists.dependencies for lists in tallied for _ in lists.item], pa.string())
    return dataset_table(STEP.completion_dataset, columns)


def stress_task(task: Task[StressTrial]) -> TaskOutcome:
    """Read a task's signals, run the stress trials that they lack, and commit the rows; this runs on a worker."""
    backend, outcomes = verified_backend(task.device), list[_ListTallies | Failure]()
    with clock.measuring() as seconds:
        batch = Batch(task.signals, backend)
        errors, needed = batch.read(), task.needed.copy()
        needed[list(errors)] = False

        def run_group(items: np.ndarray) -> None:
            """Run a group's trials, and keep their outcomes only if none of them raises."""
            outcomes.extend([*_stress_group(task, batch, items)])

        for group in batch.groups(needed):
            run_isolating_failures(run_group, group, errors.__setitem__, backend.shrink)
        tallied = [outcome for outcome in outcomes if isinstance(outcome, _ListTallies)]
        tables = {STEP.completion_dataset: _stress_table(task, batch, tallied)} if tallied else {}
        task.results.commit(STEP.completion_dataset, task.name, tables)
    failures = [outcome for outcome in outcomes if not isinstance(outcome, _ListTallies)]
    failures += [signal_failure(batch.row(item), STEP.name, error) for item, error in errors.items()]
    return TaskOutcome(sum(lists.item.size for lists in tallied), failures, backend.description, seconds)


STEP = Step("stress", "stress", stress_task)


def _revision_of(variant: Variant) -> str:
    """Return a suffix for the fingerprint of a batched plug-in, whose rows without it were scored with no noise."""
    method = variant.method
    is_batched = isinstance(method, FunctionDetector) and method.description.declaration.batch
    return "+noisy-batches" if is_batched and not variant.denoiser else ""


def list_units(spec: Stress) -> list[WorkUnit[StressTrial]]:
    """Return a unit for each combination of noise, SNR and detector variant.

    A unit's fingerprint covers the variant and, for a noise recording, its samples.
    """
    variants, units = list_variants(spec), []
    if any(isinstance(variant.method, AnnotationFolder) for variant in variants):
        raise InputError("a folder of annotations cannot be run on noisy signals")
    noises, snrs_db = find_noises(spec.noise, spec.noise_fs), dict.fromkeys(map(float, spec.snr))
    limits.check_count(
        "variants times noises times SNRs", len(variants) * len(noises) * len(snrs_db), limits.MAX_STRESS_CASES
    )
    for noise, snr_db, variant in itertools.product(noises, snrs_db, variants):
        key = {"detector": variant.label, "noise": noise.name, "snr_db": snr_db}
        key.update(seed=spec.seed, schedule=spec.schedule)
        trial = StressTrial(variant, NoiseCondition(noise, spec.seed, spec.schedule), snr_db)
        units.append(WorkUnit(key, variant.fingerprint() + noise.digest + _revision_of(variant), trial, variant))
    return units


def stress(spec: Stress, out: str, pool: Pool) -> Summary:
    """Run the stress trials that the folder `out` lacks on the labelled signals, and count the others as failures."""
    units, results = list_units(spec), ResultFolder(out)
    detectors = {unit.work.variant.label: unit.work.variant.parameters() for unit in units}
    has_superseded_rows = row_edits.has_superseded_stress_rows(results)
    step = STEP._replace(extra_datasets=("stress_superseded",) if has_superseded_rows else ())
    with start_step(step, spec, results, pool, spec.scoring_settings(), {"detectors": detectors}) as run:
        if has_superseded_rows:
            moved = row_edits.move_superseded_stress_rows(results)
            pool.reporter.say(f"moved {moved:,} stress results on the superseded SNR scale to stress_superseded")
        selection = run.selection
        unlabelled = selection.items().filter(selection.items()["annotator"].is_null())
        error = InputError("it has no beat labels, which both the SNR and the score need")
        selection.failures += [
            signal_failure(row, STEP.name, error) for row in unlabelled.select(SIGNAL_KEY).to_pylist()
        ]
        selection.signals = selection.signals.filter(selection.signals["annotator"].is_valid())
        return run.execute(units, spec.rules(), keeps_beats=False)
