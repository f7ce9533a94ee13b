"""Decide which local workers to start, and which GPU each one uses, without opening a CUDA context."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

from gpuqrs import limits
from gpuqrs.backends import cuda
from gpuqrs.config.cluster import Cluster
from gpuqrs.errors import DeviceError

_GPU_BYTES_PER_TASK = 3 << 29  # 1.5 GiB for a task's samples, a batch, its FFT plans and, under MPS, a context


class GpuAssignment(NamedTuple):
    """Hold the GPU and the number of threads of each local worker.

    `gpu_by_worker[k]` is worker k's value of CUDA_VISIBLE_DEVICES, and is empty for a worker that uses only a CPU core.
    `description` is what to tell the user if no GPU is used, with the reason if one was looked for.
    """

    gpu_by_worker: list[str]
    threads_by_worker: list[int]
    description: str = "cpu"

    @property
    def core_count(self) -> int:
        """Return the number of workers without a GPU, which is how many cores a job may keep busy."""
        return self.gpu_by_worker.count("")


def is_mps_running() -> bool:
    """Return whether NVIDIA's Multi-Process Service is running, with which several processes' kernels can overlap.

    Its control daemon keeps its process ID in the folder through which CUDA programs find it.
    """
    folder = Path(os.environ.get("CUDA_MPS_PIPE_DIRECTORY") or "/tmp/nvidia-mps")
    try:
        return psutil.pid_exists(int((folder / "nvidia-cuda-mps-control.pid").read_text()))
    except (OSError, ValueError):
        return False


def assign_gpus(cores: int, gpus: Sequence[cuda.Gpu], has_mps: bool) -> GpuAssignment:
    """Return the workers that feed the GPUs, followed by a single-threaded worker for each core.

    A GPU runs as many tasks at once as its share of the cores and its memory allow, up to `limits.MAX_TASKS_PER_GPU`.
    They are threads of one worker, so that they share a CUDA context. Under MPS each is a process, with its own GIL.
    """
    gpu_by_worker, threads_by_worker, gpus = [], [], gpus[:cores]
    for gpu in gpus:
        fitting_tasks = max(gpu.memory_bytes // _GPU_BYTES_PER_TASK, 1)
        tasks = min(math.ceil(cores / len(gpus)), fitting_tasks, limits.MAX_TASKS_PER_GPU)
        processes, threads = (tasks, 1) if has_mps else (1, tasks)
        gpu_by_worker += [gpu.visible_as] * processes
        threads_by_worker += [threads] * processes
    return GpuAssignment(gpu_by_worker + [""] * cores, threads_by_worker + [1] * cores)


def plan_local_workers(spec: Cluster) -> GpuAssignment:
    """Choose the local workers and their GPUs.

    Every core gets a worker whatever the device, for the work that no GPU can do. If no GPU is usable, `auto` falls
    back to the CPU and `cuda` raises `DeviceError`.
    """
    gpus, description = list[cuda.Gpu](), "cpu"
    try:
        gpus = cuda.list_gpus() if spec.device != "cpu" else []
    except DeviceError as error:
        if spec.device == "cuda":
            raise
        description = f"cpu ({error})"
    cores = max(limits.core_count(), len(gpus)) if spec.workers is None else max(spec.workers, 1)
    return assign_gpus(cores, gpus, bool(gpus) and is_mps_running())._replace(description=description)
