"""The denoising study of Wang et al. (2015): filters by noises, and a sweep of the fractional order."""

import itertools
from typing import NamedTuple

import numpy as np

from gpuqrs.errors import InputError, check_choice
from gpuqrs.filters.apply import apply_filter
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.results.folder import Results, table_of
from gpuqrs.results.schemas import FUSED
from gpuqrs.synthetic import noise as models
from gpuqrs.workflows import planning
from gpuqrs.workflows.batch import Batch
from gpuqrs.workflows.evaluate import select_into
from gpuqrs.workflows.planning import Outcome, Summary, Task, Unit
from gpuqrs.workflows.pool import Pool
from gpuqrs.workflows.selfcheck import trusted_backend
from gpuqrs.workflows.sources import resolve_all
from gpuqrs.workflows.specs import Denoise
from gpuqrs.workflows.stress import seeded

STEP, LEDGER = "denoise", "denoising"
NOISES = ("mains", "mains60", "muscle", "white")
_MAINS_PEAK_TO_PEAK, _MUSCLE_SD, _WHITE_SNR_DB = 0.15, 0.15, 15.0  # mV, mV and dB, as in the paper
_FRACTIONAL = ("fzp", "fzp-paper", "rl", "gl")


class Trial(NamedTuple):
    noise: str
    denoiser: Denoiser | None
    seconds: float
    seed: int


def paper_noise(kind: str, clean: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    if kind.startswith("mains"):
        return _MAINS_PEAK_TO_PEAK / 2 * models.MODELS[kind](clean.size, fs, rng)
    spread = _MUSCLE_SD if kind == "muscle" else np.sqrt(np.nanmean(clean**2) / 10 ** (_WHITE_SNR_DB / 10))
    return spread * rng.standard_normal(clean.size)


def fidelity(clean: np.ndarray, output: np.ndarray) -> dict[str, float]:
    """SNR and MSE, eqs. 35 and 36, over the samples that are present."""
    mse = float(np.nanmean((output - clean) ** 2))
    return {"snr_db": float(10 * np.log10(np.nanmean(clean**2) / max(mse, 1e-300))), "mse": mse}


def denoise_task(task: Task[Trial]) -> Outcome:
    backend, batch = trusted_backend(task.device), Batch(task.signals)
    problems, rows, (_, _, seconds, seed) = batch.read(), [], task.units[0].work
    for item in (item for item in range(batch.fs.size) if item not in problems):
        row, noisy = batch.row(item), {}
        try:
            clean = batch.millivolts(item, slice(0, round(seconds * row["fs"]) or None))
            if not np.nan_to_num(clean).any():
                raise InputError("the signal is empty, missing or zero throughout, so it has no SNR")
        except InputError as error:
            problems[item] = error
            continue
        for unit in itertools.compress(task.units, task.need[item]):
            kind, denoiser = unit.work[:2]
            if kind not in noisy:
                rng = seeded(seed, row["database"], row["record"], row["lead"], kind)
                noisy[kind] = clean + paper_noise(kind, clean, row["fs"], rng)
            output = apply_filter(noisy[kind], denoiser.taps(row["fs"]), backend) if denoiser else noisy[kind]
            name = denoiser.name if denoiser else "none"
            about = {"name": name, "nu": denoiser.nu if denoiser and name in _FRACTIONAL else None}
            origin = {"fingerprint": unit.fingerprint, "device": backend.name}
            rows.append({**row, **unit.key, **about, **fidelity(clean, output), **origin})
    task.results.commit(LEDGER, task.name, {LEDGER: table_of(LEDGER, rows)})
    failures = [planning.failure(batch.row(item), STEP, error) for item, error in problems.items()]
    return Outcome(failures, backend.description, {})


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
    units, results = units_of(spec), Results(out)
    resolve_all(spec)
    with results.run(STEP, settings_of(spec), ("failures", LEDGER), {"asked": spec.model_dump()}) as entry:
        selection = select_into(results, spec, pool, STEP)
        return planning.execute(results, LEDGER, STEP, selection, units, denoise_task, pool, entry)
