"""The denoising study of Wang et al. (2015): filters by noises, and a sweep of the fractional order."""

import itertools
from typing import NamedTuple

import numpy as np

from gpuqrs._util.signals import Signal, held_if_short, mapped, pieces, shortened
from gpuqrs.config.specs import Denoise
from gpuqrs.errors import InputError, check_choice
from gpuqrs.filters.apply import filtered
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.jobs.execution import Step, running
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.noises import seeded
from gpuqrs.jobs.worker.selfcheck import trusted_backend
from gpuqrs.jobs.worker.tasks import Outcome, Task
from gpuqrs.results.failures import of_signal
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import FUSED
from gpuqrs.resume.units import Unit
from gpuqrs.runtime.planning import each_or_alone
from gpuqrs.runtime.pool import Pool
from gpuqrs.synthetic import mixing
from gpuqrs.synthetic import noise as models

NOISES = ("mains", "mains60", "muscle", "white")
_MAINS_PEAK_TO_PEAK, _MUSCLE_SD, _WHITE_SNR_DB = 0.15, 0.15, 15.0  # mV, mV and dB, as in the paper
_FRACTIONAL = ("fzp", "fzp-paper", "rl", "gl")


class Trial(NamedTuple):
    noise: str
    denoiser: Denoiser | None
    seconds: float
    seed: int


def _mean_square(signal: Signal) -> float:
    """Over the samples that are present."""
    total, count = 0.0, 0
    for piece in pieces(len(signal)):
        squares = signal[piece] ** 2
        total += np.nansum(squares)
        count += int(np.count_nonzero(~np.isnan(squares)))
    return float(total / max(count, 1))


def _paper_noise(kind: str, length: int, power: float, fs: float, rng: np.random.Generator) -> Signal:
    drawn = mixing.noise_length(length, fs)
    if kind.startswith("mains"):
        samples = _MAINS_PEAK_TO_PEAK / 2 * models.MODELS[kind](drawn, fs, rng)
    else:
        spread = _MUSCLE_SD if kind == "muscle" else np.sqrt(power / 10 ** (_WHITE_SNR_DB / 10))
        samples = spread * rng.standard_normal(drawn)
    return mixing.looped(samples, length)


def denoise_task(task: Task[Trial]) -> Outcome:
    backend, batch = trusted_backend(task.device), Batch(task.signals)
    problems, rows = batch.read(), []

    def test(items: np.ndarray) -> None:
        (item,) = items.tolist()
        row, seconds, noisy = batch.row(item), task.units[0].work.seconds, {}
        clean = held_if_short(shortened(batch.millivolts(item), round(seconds * row["fs"]) or row["length"]))
        power = _mean_square(clean)
        if not power:
            raise InputError("the signal is empty, missing or zero throughout, so it has no SNR")
        for unit in itertools.compress(task.units, task.need[item]):
            kind, denoiser = unit.work.noise, unit.work.denoiser
            if kind not in noisy:
                rng = seeded(unit.work.seed, row["database"], row["record"], row["lead"], kind)
                noisy[kind] = held_if_short(
                    mapped(np.add, clean, _paper_noise(kind, len(clean), power, row["fs"], rng))
                )
            output = filtered(noisy[kind], denoiser.taps(row["fs"]), backend) if denoiser else noisy[kind]
            mse = _mean_square(mapped(np.subtract, output, clean))  # eq. 36
            snr_db = float(10 * np.log10(power / max(mse, 1e-300)))  # eq. 35
            name = denoiser.name if denoiser else "none"
            about = {"name": name, "nu": denoiser.nu if denoiser and name in _FRACTIONAL else None}
            origin = {"fingerprint": unit.fingerprint, "device": backend.name}
            rows.append({**row, **unit.key, **about, "snr_db": snr_db, "mse": mse, **origin})

    for item in (item for item in range(batch.fs.size) if item not in problems):
        each_or_alone(test, np.array([item]), problems.__setitem__, backend.shrink)
    task.results.commit(STEP.ledger, task.name, {STEP.ledger: table_of(STEP.ledger, rows)})
    failed = [of_signal(batch.row(item), STEP.name, error) for item, error in problems.items()]
    return Outcome(len(rows), failed, backend.description, {})


STEP = Step("denoise", "denoising", denoise_task)


def units_of(spec: Denoise) -> list[Unit[Trial]]:
    """The unfiltered signal is always one of them: a filter can make the SNR worse."""
    if FUSED in spec.leads:
        raise InputError("leads are denoised one by one, and cannot be fused")
    sweep = [f"fzp:nu={nu:g}" for nu in spec.nu if nu != Denoiser().nu]
    denoisers = {"none": None, **{text: Denoiser.parse(text) for text in (*spec.denoisers, *sweep) if text != "none"}}
    return [
        Unit({"noise": kind, "denoiser": text}, repr(denoiser), Trial(kind, denoiser, spec.seconds, spec.seed))
        for kind in dict.fromkeys(check_choice("noise", kind, NOISES) for kind in spec.noise)
        for text, denoiser in denoisers.items()
    ]


def settings_of(spec: Denoise) -> dict[str, float]:
    return {"denoise seconds": spec.seconds, "denoise seed": spec.seed}


def study(spec: Denoise, out: str, pool: Pool) -> Summary:
    units = units_of(spec)
    with running(STEP, spec, ResultFolder(out), pool, settings_of(spec), {}) as run:
        return run.execute(units)
