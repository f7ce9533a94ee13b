"""Time jobs on generated data, on this machine's GPUs and on its cores, for `gpuqrs doctor` and the device `auto`."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from time import perf_counter
from typing import Any, NamedTuple

from gpuqrs.config import specs
from gpuqrs.config.cluster import Cluster
from gpuqrs.errors import GpuqrsError
from gpuqrs.jobs import denoise, design, evaluate, stress, tune
from gpuqrs.jobs.job_samples import Sample
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.workloads import WORKLOAD_DETECTORS, WORKLOADS, Corpus, generate_store
from gpuqrs.results.failures import describe_failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.manifest import read_manifest
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter

_DEVICES = ("cuda", "cpu")  # in the order in which they are timed, so that a GPU that fails does so early
_JOBS: dict[str, tuple[Callable[[Any, str, Pool], Summary], Any]] = {
    "evaluate": (evaluate.evaluate, specs.Evaluate),
    "stress": (stress.stress, specs.Stress),
    "tune": (tune.tune, specs.Tune),
    "denoise": (denoise.run_denoising_study, specs.Denoise),
    "design": (design.design, specs.Design),
}
_TIMED_RUNS = 2
_MAX_RUNS = 6
_DESIGN = Sample("design", "design", {"optimizers": "mrfo"})


class Timing(NamedTuple):
    """Hold a job's wall-clock time, and its workers' total time in the backend, or 0 if it does not record that."""

    wall_s: float
    backend_s: float


class WorkloadTiming(NamedTuple):
    """Hold one workload's times by device: the whole job's with all workers, and the backend's in one thread."""

    workload: str
    detector: str
    job_s: dict[str, float]
    backend_s: dict[str, float]


@contextlib.contextmanager
def _generated_stores() -> Iterator[Callable[[Corpus], str]]:
    """Yield a function that returns the URL of a temporary store of a corpus, which it generates only once."""
    with tempfile.TemporaryDirectory(prefix="gpuqrs-") as folder:

        @functools.cache
        def store_of(corpus: Corpus) -> str:
            """Generate a corpus's store, and return its URL."""
            url = f"{tempfile.mkdtemp(dir=folder)}/store"
            generate_store(corpus, url)
            return url

        yield store_of


def _time_job(sample: Sample, store_of: Callable[[Corpus], str], pool: Pool) -> Timing:
    """Run a job several times, and return the times of the fastest run in which no worker compiled anything.

    The first run starts the workers and never counts. A worker that it left idle may still compile in a later one.
    """
    run_job, spec_class = _JOBS[sample.job]
    spec = spec_class.of(sample.options | ({"sources": store_of(sample.corpus)} if sample.corpus else {}))
    timings, warm_timings = [], []
    for run in range(_MAX_RUNS):
        with tempfile.TemporaryDirectory(prefix="gpuqrs-") as out:
            start_s = perf_counter()
            failures = run_job(spec, out, pool).failures
            wall_s = perf_counter() - start_s
            worker_seconds = read_manifest(ResultFolder(out).folder)["runs"][-1].get("worker_seconds", {})
        if failures:
            raise GpuqrsError(f"on {pool.description}, {describe_failure(failures[0])}")
        timings.append(Timing(wall_s, worker_seconds.get("backend", 0.0)))
        if run and not worker_seconds.get("compile"):
            warm_timings.append(timings[-1])
        if len(warm_timings) == _TIMED_RUNS:
            break
    return min(warm_timings or timings, key=lambda timing: timing.wall_s)


def _time_on_each_device(
    samples: Sequence[Sample], store_of: Callable[[Corpus], str], workers: int | None, reporter: Reporter
) -> list[dict[str, Timing]]:
    """Return each job's times by device. Only with `workers` = 0 does this process open a CUDA context."""
    timings: list[dict[str, Timing]] = [{} for _ in samples]
    for device in _DEVICES:
        with (
            reporter.bar(f"{device}, {'one thread' if workers == 0 else 'all workers'}") as show_progress,
            Pool(Cluster.of({"device": device, "workers": workers}), Reporter()) as pool,
        ):
            for index, sample in enumerate(samples):
                show_progress(index, len(samples))
                timings[index][device] = _time_job(sample, store_of, pool)
            show_progress(len(samples), len(samples))
    return timings


def _wall_seconds(timings: dict[str, Timing]) -> dict[str, float]:
    """Return only the wall-clock seconds of each device."""
    return {device: timing.wall_s for device, timing in timings.items()}


def time_sample(sample: Sample, workers: int | None) -> dict[str, float]:
    """Return the wall-clock seconds that a sample takes on each device, with these workers."""
    with _generated_stores() as store_of:
        (timings,) = _time_on_each_device([sample], store_of, workers, Reporter())
    return _wall_seconds(timings)


def time_workloads(reporter: Reporter, workers: int | None = None) -> list[WorkloadTiming]:
    """Time each workload of the GPU model with each of its detectors, and a filter design, on both devices.

    The backend is timed in this process, because several threads' waits for one GPU would overlap. That comes last,
    because a GPU in exclusive-process mode admits no worker once this process has used it.
    """
    samples = {
        (name, detector): Sample(name, workload.job, workload.options([detector]), workload.corpus)
        for name, workload in WORKLOADS.items()
        for detector in WORKLOAD_DETECTORS
    }
    with _generated_stores() as store_of:
        *whole_jobs, whole_design = _time_on_each_device([*samples.values(), _DESIGN], store_of, workers, reporter)
        in_one_thread = _time_on_each_device([*samples.values()], store_of, 0, reporter)
    timings = [
        WorkloadTiming(*names, _wall_seconds(whole), {device: timing.backend_s for device, timing in alone.items()})
        for names, whole, alone in zip(samples, whole_jobs, in_one_thread, strict=True)
    ]
    return [*timings, WorkloadTiming(_DESIGN.title, "", _wall_seconds(whole_design), {})]
