"""Measure what this machine's GPUs gain, by timing whole jobs on every core without the GPUs and then with them."""

import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.config import specs
from gpuqrs.config.cluster import Cluster
from gpuqrs.config.recording import Recording
from gpuqrs.jobs import design, evaluate, ingest, stress, tune
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter
from gpuqrs.synthetic import ecg

_FS = 360.0
Job = Callable[[str, Pool], object]  # runs into a result folder, on a pool


class JobTiming(NamedTuple):
    """Hold the wall-clock time of one job without the GPUs and with them."""

    job: str
    cpu_seconds: float
    gpu_seconds: float


def _generate_recordings(count: int, duration_s: float) -> list[Recording]:
    """Return labelled 16-bit copies of one generated ECG, each with different white noise."""
    rng = np.random.default_rng(0)
    (clean,), annotations = ecg.generate(ecg.Heart(rhythm="ectopic"), duration_s, _FS, rng)
    noisy = (np.rint(200 * clean + rng.normal(0, 4, clean.size)).astype(np.int16) for _ in range(count))
    return [Recording(signal, _FS, annotations.beats(), name=f"r{k}") for k, signal in enumerate(noisy)]


def _jobs_to_time(store: str, effort: float) -> dict[str, Job]:
    """Return the jobs to time on a store, by name, with their sweeps and budgets scaled by `effort`."""

    def job(function: Callable[..., object], spec_class: Any, **settings: Any) -> Job:
        """Bind a job's function to the spec that these settings make."""
        return lambda out, pool: function(spec_class.of(settings), out, pool)

    sweep = {"bias": np.linspace(-2, 2, round(50 * effort)).tolist()}
    return {
        "evaluate, riesz": job(evaluate.evaluate, specs.Evaluate, sources=store, detectors="riesz"),
        "evaluate, learned": job(evaluate.evaluate, specs.Evaluate, sources=store),
        "stress": job(stress.stress, specs.Stress, sources=store, noise="motion"),
        "sweep, scores only": job(evaluate.evaluate, specs.Evaluate, sources=store, set=sweep, beats=False),
        "tune": job(tune.tune, specs.Tune, sources=store, evaluations=round(400 * effort)),
        "design": job(
            design.design,
            specs.Design,
            optimizers="mrfo",
            runs=round(50 * effort),
            evaluations=round(220_000 * effort**2),
        ),
    }


def measure_speedups(workers: int | None = None, effort: float = 1.0) -> Iterator[JobTiming]:
    """Time each kind of job without the GPUs and with them, on eight generated half-hour records for each worker.

    Each job runs twice, and is timed the second time, when everything is compiled. An `effort` below 1 shortens the
    records and the jobs.
    """
    seconds: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory(prefix="gpuqrs-") as folder:
        for device in ("cpu", "auto"):
            with Pool(Cluster(device=device, workers=workers), Reporter()) as pool:
                if device == "cpu":
                    sources = _generate_recordings(8 * pool.size, 1800 * effort**2)
                    ingest.ingest(specs.Reading.of({"sources": sources}), f"{folder}/store", pool, force=False)
                for name, job in _jobs_to_time(f"{folder}/store", effort).items():
                    for repetition in range(2):
                        start = time.perf_counter()
                        job(f"{folder}/{device} {name} {repetition}", pool)
                    seconds.setdefault(name, []).append(time.perf_counter() - start)
    return (JobTiming(name, *cpu_and_gpu) for name, cpu_and_gpu in seconds.items())
