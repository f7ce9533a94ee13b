"""Choose between this machine's GPUs and its cores for the device `auto`, by timing a sample of the job on both.

A job asks once it knows what is left to do. The times are kept in the user's cache folder, with a file for each machine
and sample. The functions here do nothing unless the pool is an `AutoPool`.
"""

import contextlib
import hashlib
import json
import math
import platform
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from gpuqrs import __version__, limits
from gpuqrs._util.files import atomic_output
from gpuqrs._util.text import describe_error, format_counted_noun
from gpuqrs.backends import cuda
from gpuqrs.backends.cuda.routes import requested_route
from gpuqrs.config.cluster import Cluster
from gpuqrs.config.variants import Variant
from gpuqrs.errors import DeviceError, GpuqrsError
from gpuqrs.jobs.job_samples import Sample, sample_of_searches, sample_of_signal_job
from gpuqrs.jobs.worker.external import runs_on_device
from gpuqrs.plugins.external import ExternalDetector
from gpuqrs.readers.download import cache_folder
from gpuqrs.runtime.planning import MIN_TASK_SAMPLES
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter

TimeSample = Callable[[Sample, int | None], dict[str, float]]  # takes `workers`, and returns each device's seconds
# A job with no more work than this for each worker is over before a GPU would be ready.
_SMALL_JOB_SAMPLES = MIN_TASK_SAMPLES
_SMALL_JOB_EVALUATIONS = 2_000_000
_SMALL_JOB_REASON = "the job is too small to repay starting a GPU"


def has_local_gpus() -> bool:
    """Return whether this machine has a visible GPU, without opening a CUDA context."""
    try:
        return bool(cuda.list_gpus())
    except DeviceError:
        return False


def _read_times(path: Path) -> dict[str, float] | None:
    """Return each device's seconds from a file of the cache, or None if it is missing or damaged."""
    try:
        content = json.loads(path.read_bytes())
        seconds = {device: float(content["seconds"][device]) for device in ("cpu", "cuda")}
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return seconds if all(0 < value < math.inf for value in seconds.values()) else None


class AutoPool(Pool):
    """Run tasks on this machine's cores or on its GPUs, whichever was last chosen, and at first on its cores.

    `time_sample` is passed in because it runs the jobs, which import this module.
    """

    def __init__(self, spec: Cluster, reporter: Reporter, time_sample: TimeSample) -> None:
        super().__init__(spec.model_copy(update={"device": "cpu"}), reporter)
        self._time_sample = time_sample
        self.cpu_workers = self.size

    def _switch_to(self, device: str) -> None:
        """Stop any workers that were started for another device, and plan those for this one."""
        if device != self.spec.device:
            self._stack.close()
            super().__init__(self.spec.model_copy(update={"device": device}), self.reporter)

    def choose(self, device: str, reason: str) -> None:
        """Run the next tasks on a device, and tell the user why. With "auto", GPUs and cores both take tasks."""
        self._switch_to(device)
        self.reporter.say(f"auto chose {'the GPUs and the cores' if device == 'auto' else device}: {reason}")

    def choose_faster(self, sample: Sample) -> None:
        """Choose the device that runs a sample faster, timing it unless the cache has its times.

        If the sample fails, warn and choose the CPU. A failure is not cached.
        """
        key = {
            "version": __version__,
            "cuda": [cuda.describe_installation(), cuda.list_gpus(), requested_route()],
            "cpu": [platform.machine(), limits.core_count(), self.spec.workers],
            "sample": sample,
        }
        path = cache_folder() / ".auto" / f"{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:16]}.json"
        seconds = _read_times(path)
        origin = f" (cached in {path.parent})" if seconds else ""
        if not seconds:
            self._switch_to("cpu")  # frees the GPUs for the sample's workers
            try:
                with self.reporter.bar("timing the devices") as show_progress:
                    seconds = self._time_sample(sample, self.spec.workers)
                    show_progress(1, 1)
            except (GpuqrsError, OSError) as error:
                return self._warn(f"auto chose cpu, since its sample failed: {describe_error(error)}")
            with contextlib.suppress(GpuqrsError, OSError), atomic_output(path) as temporary_path:
                temporary_path.write_text(json.dumps({**key, "seconds": seconds}, indent=1))
        cores = format_counted_noun(self.cpu_workers, "CPU worker")
        times = f"{seconds['cuda']:.3g} s on cuda and {seconds['cpu']:.3g} s on {cores}"
        device = "cuda" if seconds["cuda"] < seconds["cpu"] else "cpu"
        return self.choose(device, f"a sample ({sample.title}) took {times}{origin}")

    def _warn(self, text: str) -> None:
        """Report a warning, as a Python warning if the reporter shows nothing."""
        if type(self.reporter) is Reporter:
            warnings.warn(text, RuntimeWarning, stacklevel=2)
        self.reporter.say(f"warning: {text}")


def choose_for_signals(
    pool: Pool, job: str, signals: pa.Table, passes: np.ndarray, variants: Sequence[Variant], keeps_beats: bool = False
) -> None:
    """Choose the device for a job that has still to run over item i of `signals` about `passes[i]` times.

    `signals` is as in `Selection.signals`. No sample can stand for an external detector, so such a job keeps the GPUs.
    """
    if not isinstance(pool, AutoPool) or not passes.any():
        return
    passes_by_row = passes[np.cumsum(signals["head"].to_numpy()) - 1]
    external = {variant.label: variant.method for variant in variants if isinstance(variant.method, ExternalDetector)}
    if on_device := [label for label, method in external.items() if runs_on_device(method)]:
        pool.choose("cuda", f"{on_device[0]} takes its batches on the device")
    elif external:
        pool.choose("auto", f"{next(iter(external))} is an external detector, which may use a GPU itself")
    elif variants and not any(variant.chain for variant in variants):
        pool.choose("cpu", "the job only scores finished annotations")
    elif signals["length"].to_numpy() @ passes_by_row <= _SMALL_JOB_SAMPLES * pool.cpu_workers:
        pool.choose("cpu", _SMALL_JOB_REASON)
    else:
        remaining = signals.filter(passes_by_row > 0)
        pool.choose_faster(sample_of_signal_job(job, remaining, variants, keeps_beats, pool.cpu_workers))


def choose_for_searches(pool: Pool, run_counts: Sequence[int], evaluations: int, are_on_backend: bool) -> None:
    """Choose the device for searches that have these numbers of runs left, with `evaluations` in all.

    `are_on_backend` says that every optimiser and objective is a kernel.
    """
    if not isinstance(pool, AutoPool) or not run_counts:
        return
    if not are_on_backend:
        pool.choose("auto", "Python takes part in the searches, so no sample can stand for them")
    elif evaluations <= _SMALL_JOB_EVALUATIONS * pool.cpu_workers:
        pool.choose("cpu", _SMALL_JOB_REASON)
    else:
        pool.choose_faster(sample_of_searches(len(run_counts), max(run_counts), pool.cpu_workers))
