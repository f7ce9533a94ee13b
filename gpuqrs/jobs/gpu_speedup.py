"""What this machine's GPUs gain: whole jobs on generated ECG, on every core alone and then with the GPUs."""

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
Job = Callable[[str, Pool], object]


class Gain(NamedTuple):
    job: str
    cpu_seconds: float
    gpu_seconds: float


def _recordings(count: int, seconds: float) -> list[Recording]:
    rng = np.random.default_rng(0)
    (clean,), marks = ecg.generate(ecg.Heart(rhythm="ectopic"), seconds, _FS, rng)
    noisy = (np.rint(200 * clean + rng.normal(0, 4, clean.size)).astype(np.int16) for _ in range(count))
    return [Recording(signal, _FS, marks.beats(), name=f"r{k}") for k, signal in enumerate(noisy)]


def _jobs(store: str, effort: float) -> dict[str, Job]:
    def job(function: Callable[..., object], kind: Any, **settings: Any) -> Job:
        return lambda out, pool: function(kind.of(settings), out, pool)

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


def measure(workers: int | None = None, effort: float = 1.0) -> Iterator[Gain]:
    """On eight half-hour records for each worker. Each job is timed the second time, when all is compiled."""
    seconds: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory(prefix="gpuqrs-") as folder:
        for device in ("cpu", "auto"):
            with Pool(Cluster(device=device, workers=workers), Reporter()) as pool:
                if device == "cpu":
                    sources = _recordings(8 * pool.size, 1800 * effort**2)
                    ingest.ingest(specs.Reading.of({"sources": sources}), f"{folder}/store", pool, force=False)
                for name, job in _jobs(f"{folder}/store", effort).items():
                    for turn in range(2):
                        start = time.perf_counter()
                        job(f"{folder}/{device} {name} {turn}", pool)
                    seconds.setdefault(name, []).append(time.perf_counter() - start)
    return (Gain(name, *both) for name, both in seconds.items())
