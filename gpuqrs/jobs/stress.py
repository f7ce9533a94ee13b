"""Noise stress tests: detectors by noise kinds by SNR, with the noise mixed in on the workers."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xxhash

from gpuqrs import limits
from gpuqrs._signals import Signal, held_if_short, mapped
from gpuqrs.backends.base import Backend
from gpuqrs.engine import scanning
from gpuqrs.engine.detector import Beats
from gpuqrs.errors import InputError
from gpuqrs.jobs.ledger import failures
from gpuqrs.jobs.ledger.execution import Step, running
from gpuqrs.jobs.ledger.summary import Summary
from gpuqrs.jobs.ledger.tasks import Outcome, Task, Unit
from gpuqrs.jobs.specs import Stress
from gpuqrs.jobs.variants import Variant, variants_of
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.detection import run_built_in, run_external
from gpuqrs.jobs.worker.noises import Noise, find_noises, seeded
from gpuqrs.jobs.worker.selfcheck import trusted_backend
from gpuqrs.jobs.worker.tables import match_item, score_row
from gpuqrs.plugins.annotations import AnnotationFolder
from gpuqrs.results import revisions
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import FUSED, SIGNAL
from gpuqrs.runtime.planning import each_or_alone
from gpuqrs.runtime.pool import Pool
from gpuqrs.synthetic import mixing

_SEEDING_SAMPLES = 4096


class Playing(NamedTuple):
    """One noise as a signal hears it. Every SNR and detector meets the same."""

    noise: Noise
    seed: int
    schedule: str


class Trial(NamedTuple):
    variant: Variant
    playing: Playing
    snr_db: float


class _Lead(NamedTuple):
    clean: Signal
    noise: Signal
    gain: float  # of the noise, for 0 dB

    def at(self, snr_db: float) -> Signal:
        gain = self.gain * 10 ** (-snr_db / 20)
        return mapped(lambda clean, noise: clean + gain * noise, self.clean, self.noise)


def _lead(batch: Batch, item: int, number: int, playing: Playing) -> _Lead:
    row, reference = batch.row(item), batch.reference(item)
    assert reference is not None
    clean, fs, rank = held_if_short(batch.millivolts(item, number)), row["fs"], max(row["ecg"], 0) + number
    # Seeded by the samples and not by their name, so that moving a record does not change its noise.
    opening = xxhash.xxh3_64_hexdigest(clean[:_SEEDING_SAMPLES].tobytes())
    rng = seeded(playing.seed, opening, playing.noise.name)
    samples = playing.noise.samples(len(clean), fs, rng, rank)
    if playing.schedule == "nst":
        noise = mixing.on_nst_schedule(mixing.looped(samples, 0, len(clean)), fs)
    else:
        noise = mixing.looped(samples, int(rng.integers(max(samples.size - len(clean), 0) + 1)), len(clean))
    return _Lead(clean, held_if_short(noise), mixing.gain_at_0_db(clean, reference, samples, fs))


def _detect(
    variants: list[Variant], noisy: list[Signal], row: dict[str, Any], backend: Backend
) -> dict[str, Beats | InputError]:
    built_in = [variant for variant in variants if variant.chain]
    leads = np.array([0, len(noisy)]) if row["lead"] == FUSED else None
    found = run_built_in(built_in, scanning.Signals(noisy, row["fs"]), backend, leads, details=False)
    beats: dict[str, Beats | InputError] = {variant.label: own for variant, own in zip(built_in, found, strict=True)}
    for variant in (variant for variant in variants if not variant.chain):
        try:
            beats[variant.label] = run_external(variant, row, noisy[0], backend)
        except InputError as error:
            beats[variant.label] = error
    return beats


def _trials(
    batch: Batch, item: int, units: list[Unit[Trial]], backend: Backend
) -> Iterator[tuple[Unit[Trial], Beats | InputError]]:
    plan: dict[Playing, dict[float, list[Unit[Trial]]]] = defaultdict(lambda: defaultdict(list))
    for unit in units:
        plan[unit.work.playing][unit.work.snr_db].append(unit)
    for playing, levels in plan.items():
        leads = [_lead(batch, item, number, playing) for number in range(batch.lead_count(item))]
        for snr_db, own in levels.items():
            noisy = [lead.at(snr_db) for lead in leads]
            found = _detect([unit.work.variant for unit in own], noisy, batch.row(item), backend)
            yield from ((unit, found[unit.key["detector"]]) for unit in own)


def stress_task(task: Task[Trial]) -> Outcome:
    backend, batch = trusted_backend(task.device), Batch(task.signals)
    problems, rows, failed = batch.read(), [], []

    def test(items: np.ndarray) -> None:
        (item,) = items.tolist()
        row = batch.row(item)
        for unit, beats in _trials(batch, item, list(itertools.compress(task.units, task.need[item])), backend):
            variant, noise = unit.work.variant, unit.work.playing.noise
            if isinstance(beats, InputError):
                failed.append({**failures.of_signal(row, STEP.name, beats, variant.label), "noise": noise.name})
                continue
            scored = score_row(match_item(batch, item, beats, 0, task.protocol), False)
            origin = {"fingerprint": unit.fingerprint, "device": backend.name, "protocol": task.protocol}
            fitted_noise = (variant.fitted and noise.in_fitting) if variant.chain else None
            rows.append(
                {
                    **row,
                    **unit.key,
                    **scored,
                    **origin,
                    "fitted": batch.fitted(item, variant),
                    "fitted_noise": fitted_noise,
                }
            )

    for item in (item for item in range(batch.fs.size) if item not in problems):
        each_or_alone(test, np.array([item]), problems.__setitem__)
    failed += [failures.of_signal(batch.row(item), STEP.name, error) for item, error in problems.items()]
    task.results.commit(STEP.ledger, task.name, {STEP.ledger: table_of(STEP.ledger, rows)})
    return Outcome(len(rows), failed, backend.description, {})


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
        trial = Trial(variant, Playing(noise, spec.seed, spec.schedule), snr_db)
        units.append(Unit(key, variant.fingerprint() + noise.digest, trial, variant))
    return units


def stress(spec: Stress, out: str, pool: Pool) -> Summary:
    units, results = units_of(spec), ResultFolder(out)
    detectors = {unit.work.variant.label: unit.work.variant.parameters() for unit in units}
    has_old_rows = results.ledger(STEP.ledger, ["schedule"])["schedule"].null_count > 0
    step = STEP._replace(also_writes=("stress_superseded",) * has_old_rows)
    with running(step, spec, results, pool, {"protocol": spec.protocol}, {"detectors": detectors}) as run:
        if has_old_rows:
            moved = revisions.set_old_stress_aside(results)
            pool.reporter.say(f"moved {moved:,} stress results on the superseded SNR scale to stress_superseded")
        selection = run.selection
        unlabelled = selection.items().filter(selection.items()["annotator"].is_null())
        problem = InputError("it has no beat labels, which both the SNR and the score need")
        selection.failures += [
            failures.of_signal(row, STEP.name, problem) for row in unlabelled.select(SIGNAL).to_pylist()
        ]
        selection.signals = selection.signals.filter(selection.signals["annotator"].is_valid())
        return run.execute(units, spec.protocol)
