"""Run the denoising study of Wang et al. (2015): each filter on each noise, and a sweep of the fractional order."""

import itertools
from typing import NamedTuple

import numpy as np

from gpuqrs._util.signals import Signal, load_if_short, map_samples, slice_into_pieces, truncate_signal
from gpuqrs.config.specs import Denoise
from gpuqrs.errors import InputError, check_choice
from gpuqrs.filters.apply import filter_lazily
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.jobs.execution import Step, start_step
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.noise_sources import keyed_generator
from gpuqrs.jobs.worker.selfcheck import verified_backend
from gpuqrs.jobs.worker.tasks import Task, TaskOutcome
from gpuqrs.results.failures import signal_failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_from_rows
from gpuqrs.results.schemas import FUSED
from gpuqrs.resume.units import WorkUnit
from gpuqrs.runtime.planning import run_isolating_failures
from gpuqrs.runtime.pool import Pool
from gpuqrs.synthetic import mixing
from gpuqrs.synthetic import noise as noise_models

NOISE_KINDS = ("mains", "mains60", "muscle", "white")
# The noise levels of the paper
_MAINS_PEAK_TO_PEAK_MV = 0.15
_MUSCLE_SD_MV = 0.15
_WHITE_SNR_DB = 15.0
_FRACTIONAL_DENOISERS = ("fzp", "fzp-paper", "rl", "gl")  # those that have a fractional order, `nu`


class DenoisingTrial(NamedTuple):
    """Describe one unit of the study: a denoiser, or None for no filter, on one kind of noise.

    Only the first `duration_s` of each signal are used, or all of it if that is 0.
    """

    noise: str
    denoiser: Denoiser | None
    duration_s: float
    seed: int


def _mean_square(signal: Signal) -> float:
    """Return the mean square of the samples that are not missing, reading the signal a piece at a time."""
    total, count = 0.0, 0
    for piece in slice_into_pieces(len(signal)):
        squares = signal[piece] ** 2
        total += np.nansum(squares)
        count += int(np.count_nonzero(~np.isnan(squares)))
    return float(total / max(count, 1))


def _paper_noise(kind: str, length: int, signal_power: float, fs: float, rng: np.random.Generator) -> Signal:
    """Generate `length` samples of noise in millivolts, at the level that the paper uses for that kind.

    `signal_power`, the clean signal's mean square, sets the level of white noise only.
    """
    drawn_length = mixing.noise_length(length, fs)
    if kind.startswith("mains"):
        samples = _MAINS_PEAK_TO_PEAK_MV / 2 * noise_models.MODELS[kind](drawn_length, fs, rng)
    else:
        sd_mv = _MUSCLE_SD_MV if kind == "muscle" else np.sqrt(signal_power / 10 ** (_WHITE_SNR_DB / 10))
        samples = sd_mv * rng.standard_normal(drawn_length)
    return mixing.loop_noise(samples, length)


def denoise_task(task: Task[DenoisingTrial]) -> TaskOutcome:
    """Read a task's signals, run the denoising trials that they lack, and commit the rows; this runs on a worker."""
    backend, batch = verified_backend(task.device), Batch(task.signals)
    errors, rows = batch.read(), []

    def run_trials(items: np.ndarray) -> None:
        """Add each noise to one signal, filter it with each denoiser, and append a row with the SNR and the MSE."""
        (item,) = items.tolist()
        row, duration_s, noisy = batch.row(item), task.units[0].work.duration_s, {}
        clean = load_if_short(truncate_signal(batch.millivolts(item), round(duration_s * row["fs"]) or row["length"]))
        power = _mean_square(clean)
        if not power:
            raise InputError("the signal is empty, missing or zero throughout, so it has no SNR")
        for unit in itertools.compress(task.units, task.needed[item]):
            kind, denoiser = unit.work.noise, unit.work.denoiser
            if kind not in noisy:
                rng = keyed_generator(unit.work.seed, row["database"], row["record"], row["lead"], kind)
                noisy[kind] = load_if_short(
                    map_samples(np.add, clean, _paper_noise(kind, len(clean), power, row["fs"], rng))
                )
            output = filter_lazily(noisy[kind], denoiser.taps(row["fs"]), backend) if denoiser else noisy[kind]
            mse = _mean_square(map_samples(np.subtract, output, clean))  # equation 36 of the paper
            snr_db = float(10 * np.log10(power / max(mse, 1e-300)))  # equation 35
            name = denoiser.name if denoiser else "none"
            method = {"name": name, "nu": denoiser.nu if denoiser and name in _FRACTIONAL_DENOISERS else None}
            provenance = {"fingerprint": unit.fingerprint, "device": backend.name}
            rows.append({**row, **unit.key, **method, "snr_db": snr_db, "mse": mse, **provenance})

    for item in range(batch.fs.size):
        if item not in errors:
            run_isolating_failures(run_trials, np.array([item]), errors.__setitem__, backend.shrink)
    dataset = STEP.completion_dataset
    task.results.commit(dataset, task.name, {dataset: table_from_rows(dataset, rows)})
    failures = [signal_failure(batch.row(item), STEP.name, error) for item, error in errors.items()]
    return TaskOutcome(len(rows), failures, backend.description, {})


STEP = Step("denoise", "denoising", denoise_task)


def list_units(spec: Denoise) -> list[WorkUnit[DenoisingTrial]]:
    """Return a unit for each combination of noise and denoiser, whose fingerprint is the denoiser's `repr`.

    The denoisers are those of the spec, `fzp` at each order in `spec.nu` but its default, and always "none", since a
    filter can make the SNR worse.
    """
    if FUSED in spec.leads:
        raise InputError("leads are denoised one by one, and cannot be fused")
    sweep = [f"fzp:nu={nu:g}" for nu in spec.nu if nu != Denoiser().nu]
    denoisers = {"none": None, **{text: Denoiser.parse(text) for text in (*spec.denoisers, *sweep) if text != "none"}}
    return [
        WorkUnit(
            {"noise": kind, "denoiser": text}, repr(denoiser), DenoisingTrial(kind, denoiser, spec.seconds, spec.seed)
        )
        for kind in dict.fromkeys(check_choice("noise", kind, NOISE_KINDS) for kind in spec.noise)
        for text, denoiser in denoisers.items()
    ]


def folder_settings(spec: Denoise) -> dict[str, float]:
    """Return the settings on which all the denoising studies in one result folder must agree."""
    return {"denoise seconds": spec.seconds, "denoise seed": spec.seed}


def run_denoising_study(spec: Denoise, out: str, pool: Pool) -> Summary:
    """Run the denoising trials that the folder `out` lacks on the selected signals."""
    units = list_units(spec)
    with start_step(STEP, spec, ResultFolder(out), pool, folder_settings(spec), {}) as run:
        return run.execute(units)
