"""Decide how many local workers to start, and which GPU each one uses, without opening a CUDA context."""

from collections.abc import Sequence
from typing import NamedTuple

from gpuqrs import limits
from gpuqrs.backends import cuda
from gpuqrs.config.cluster import Cluster
from gpuqrs.errors import DeviceError

_GPU_BYTES_PER_WORKER = 3 << 29  # 1.5 GiB for a context, a task's samples, a batch and its FFT plans


class GpuAssignment(NamedTuple):
    """Hold the GPU of each local worker.

    `gpu_by_worker[k]` is worker k's value of CUDA_VISIBLE_DEVICES, and is empty for a worker that uses only its CPU
    core. `description` is what to tell the user if no GPU is used, with the reason if one was looked for.
    """

    gpu_by_worker: list[str]
    description: str


def assign_gpus(workers: int, gpus: Sequence[cuda.Gpu]) -> list[str]:
    """Assign workers to GPUs round-robin, and return each worker's value of CUDA_VISIBLE_DEVICES.

    A GPU takes as many workers as fit in its memory, up to `limits.MAX_WORKERS_PER_GPU`, or one if it is in
    exclusive-process mode. The remaining workers get "" and compute on their CPU cores.
    """
    capacities = [
        1 if gpu.is_exclusive else min(max(gpu.memory_bytes // _GPU_BYTES_PER_WORKER, 1), limits.MAX_WORKERS_PER_GPU)
        for gpu in gpus
    ]
    assigned = [
        gpu.visible_as
        for turn in range(limits.MAX_WORKERS_PER_GPU)
        for gpu, capacity in zip(gpus, capacities, strict=True)
        if turn < capacity
    ]
    return (assigned + [""] * workers)[:workers]


def plan_local_workers(spec: Cluster) -> GpuAssignment:
    """Choose the number of local workers and their GPUs.

    By default every core gets a worker whatever the device, so `auto` has all the workers that `cpu` has. If no GPU
    is usable, `auto` falls back to the CPU and `cuda` raises `DeviceError`.
    """
    gpus, description = list[cuda.Gpu](), "cpu"
    try:
        gpus = cuda.list_gpus() if spec.device != "cpu" else []
    except DeviceError as error:
        if spec.device == "cuda":
            raise
        description = f"cpu ({error})"
    workers = max(limits.core_count(), len(gpus)) if spec.workers is None else max(spec.workers, 1)
    return GpuAssignment(assign_gpus(workers, gpus), description)
