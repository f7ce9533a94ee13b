"""Noise stress tests: detectors by noise kinds by SNR, with the noise mixed in on the workers."""

import functools
import hashlib
import itertools
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs.backends.base import Backend
from gpuqrs.detectors import engine
from gpuqrs.detectors.base import Beats
from gpuqrs.detectors.external import AnnotationFolder
from gpuqrs.detectors.variants import Variant
from gpuqrs.errors import InputError, check_choice
from gpuqrs.readers import read_record
from gpuqrs.readers.discovery import discover
from gpuqrs.readers.record import Options
from gpuqrs.results.folder import Results, table_of
from gpuqrs.results.schemas import FUSED
from gpuqrs.synthetic import noise as models
from gpuqrs.workflows import planning
from gpuqrs.workflows.batch import Batch
from gpuqrs.workflows.detection import run_built_in, run_external
from gpuqrs.workflows.evaluate import select_into
from gpuqrs.workflows.planning import SIGNAL, Outcome, Summary, Task, Unit
from gpuqrs.workflows.pool import Pool
from gpuqrs.workflows.selfcheck import trusted_backend
from gpuqrs.workflows.sources import resolve_all
from gpuqrs.workflows.specs import Stress
from gpuqrs.workflows.tables import match_item, score_row
from gpuqrs.workflows.variants import variants_of

STEP = "stress"


@dataclass(frozen=True)
class Noise:
    """A generated kind, or a recording that each worker reads for itself."""

    name: str
    path: str = ""
    fs: float | None = None
    digest: str = ""

    def draw(self, length: int, fs: float, rng: np.random.Generator, lead: int) -> np.ndarray:
        if not self.path:
            return models.MODELS[self.name](length, fs, rng)
        channels = _recording(self, fs)
        values = channels[lead % len(channels)]
        # A recording that is too short is played back and forth, which leaves no step at the turn.
        place = (rng.integers(max(values.size - length, 0) + 1) + np.arange(length)) % (2 * values.size)
        return values[np.minimum(place, 2 * values.size - 1 - place)]


class Trial(NamedTuple):
    variant: Variant
    noise: Noise
    snr_db: float
    seed: int


def _read_noise(path: str, fs: float | None) -> list[tuple[np.ndarray, float]]:
    try:
        record = read_record(Path(path), Options(fs, "none"))
    except InputError as error:
        raise InputError(str(error).replace("--fs", "--noise-fs")) from None
    channels = zip(record.channels, record.read(range(len(record.channels))), strict=True)
    found = [(channel.physical(values), channel.fs) for channel, values in channels]
    if not all(np.isfinite(values).all() and values.size >= rate for values, rate in found):
        raise InputError(f"{path}: a noise recording must last a second and have no missing samples")
    return found


@functools.lru_cache(maxsize=8)
def _recording(noise: Noise, fs: float) -> list[np.ndarray]:
    from scipy.signal import resample_poly

    channels = []
    for values, rate in _read_noise(noise.path, noise.fs):
        ratio = Fraction(fs / rate).limit_denominator(1000)
        channels.append(resample_poly(values - values.mean(), ratio.numerator, ratio.denominator, padtype="line"))
    return channels


def noises_of(spec: Stress) -> list[Noise]:
    found: dict[str, Noise] = {}
    for text in dict.fromkeys(spec.noise):
        path = Path(text)
        if text in models.MODELS or not (path.exists() or path.with_name(f"{path.name}.hea").exists()):
            new = [Noise(check_choice("noise kind or file", text, models.MODELS))]
        else:
            new = []
            for file in [entry.path for entry in discover(path)] if path.is_dir() else [path]:
                content = b"".join(
                    values.tobytes() + str(rate).encode() for values, rate in _read_noise(str(file), spec.noise_fs)
                )
                new.append(
                    Noise(file.stem, str(file.resolve()), spec.noise_fs, hashlib.sha256(content).hexdigest()[:16])
                )
        if not new or any(noise.name in found for noise in new):
            raise InputError(f"{text}: holds no noise recording, or one with the same name as another")
        found.update({noise.name: noise for noise in new})
    return list(found.values())


def seeded(seed: int, *names: object) -> np.random.Generator:
    """A generator that depends on what it is for, and not on the task or worker that draws from it."""
    return np.random.default_rng([seed, *hashlib.sha256(repr(names).encode()).digest()[:16]])


def _mixer(batch: Batch, item: int, noise: Noise, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each lead of an item, and its noise scaled to 0 dB. Every SNR and detector meets the same noise."""
    row, reference, pairs = batch.row(item), batch.reference(item), []
    assert reference is not None
    for lead in range(batch.ends[item + 1] - batch.ends[item]):
        clean, rank = batch.millivolts(item, lead=lead), max(row["ecg"], 0) + lead
        added = noise.draw(clean.size, row["fs"], seeded(seed, row["database"], row["record"], rank, noise.name), rank)
        pairs.append((clean, added * models.gain_for(clean, added, row["fs"], reference.at_rate(row["fs"]).beats(), 0)))
    return pairs


def _detect(
    variants: list[Variant],
    noisy: list[np.ndarray],
    row: dict[str, Any],
    backend: Backend,
    failures: list[dict[str, Any]],
) -> dict[str, Beats]:
    built_in = [variant for variant in variants if variant.chain]
    leads = np.array([0, len(noisy)]) if row["lead"] == FUSED else None
    found = run_built_in(built_in, engine.Signals(noisy, row["fs"]), backend, leads, details=False)
    beats = {variant.label: own for variant, own in zip(built_in, found, strict=True)}
    for variant in (variant for variant in variants if not variant.chain):
        try:
            beats[variant.label] = run_external(variant, row, lambda: noisy[0], backend)
        except InputError as error:
            failures.append(planning.failure(row, STEP, error, variant.label))
    return beats


def stress_task(task: Task[Trial]) -> Outcome:
    backend, batch = trusted_backend(task.device), Batch(task.signals)
    problems, rows = batch.read(), []
    failures: list[dict[str, Any]] = []
    for item in (item for item in range(batch.fs.size) if item not in problems):
        row = batch.row(item)
        plan: dict[tuple[Noise, int], dict[float, list[Unit[Trial]]]] = defaultdict(lambda: defaultdict(list))
        for unit in itertools.compress(task.units, task.need[item]):
            plan[unit.work.noise, unit.work.seed][unit.work.snr_db].append(unit)
        try:
            for (noise, seed), levels in plan.items():
                pairs = _mixer(batch, item, noise, seed)
                for snr_db, units in levels.items():
                    noisy = [clean + added * 10 ** (-snr_db / 20) for clean, added in pairs]
                    found = _detect([unit.work.variant for unit in units], noisy, row, backend, failures)
                    for unit in (unit for unit in units if unit.key["detector"] in found):
                        scored = score_row(
                            match_item(batch, item, found[unit.key["detector"]], 0, task.protocol), False
                        )
                        origin = {"fingerprint": unit.fingerprint, "device": backend.name, "protocol": task.protocol}
                        rows.append({**row, **unit.key, **scored, **origin})
        except InputError as error:
            problems[item] = error
    failures += [planning.failure(batch.row(item), STEP, error) for item, error in problems.items()]
    task.results.commit(STEP, task.name, {STEP: table_of(STEP, rows)})
    return Outcome(failures, backend.description, {})


def units_of(spec: Stress) -> list[Unit[Trial]]:
    variants, units = variants_of(spec), []
    if any(isinstance(variant.method, AnnotationFolder) for variant in variants):
        raise InputError("a folder of annotations cannot be run on noisy signals")
    for noise, snr_db, variant in itertools.product(noises_of(spec), dict.fromkeys(spec.snr), variants):
        key = {"detector": variant.label, "noise": noise.name, "snr_db": float(snr_db), "seed": spec.seed}
        units.append(Unit(key, variant.fingerprint() + noise.digest, Trial(variant, noise, snr_db, spec.seed)))
    return units


def stress(spec: Stress, out: str, pool: Pool) -> Summary:
    units, results = units_of(spec), Results(out)
    resolve_all(spec)
    detectors = {unit.work.variant.label: unit.work.variant.parameters() for unit in units}
    parameters = {"asked": spec.model_dump(), "detectors": detectors}
    with results.run(STEP, {"protocol": spec.protocol}, ("failures", STEP), parameters) as entry:
        selection = select_into(results, spec, pool, STEP)
        unlabelled: pa.Table = selection.items().filter(selection.items()["annotator"].is_null())
        problem = InputError("it has no beat labels, which both the SNR and the score need")
        selection.failures += [planning.failure(row, STEP, problem) for row in unlabelled.select(SIGNAL).to_pylist()]
        selection.signals = selection.signals.filter(selection.signals["annotator"].is_valid())
        return planning.execute(results, STEP, STEP, selection, units, stress_task, pool, entry, spec.protocol)
