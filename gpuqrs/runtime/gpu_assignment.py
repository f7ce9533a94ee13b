"""Which local workers there are to be, and which of them feed a GPU. Planning this opens no CUDA context."""

from collections.abc import Sequence
from typing import NamedTuple

from gpuqrs import limits
from gpuqrs.backends import cuda
from gpuqrs.config.cluster import Cluster
from gpuqrs.errors import DeviceError

_FEEDER_BYTES = 3 << 29  # of a GPU's memory: a context, a task's samples, a batch and its FFT plans


class Crew(NamedTuple):
    """Worker k feeds the GPU that CUDA_VISIBLE_DEVICES calls feeds[k], or none if that is empty."""

    feeds: list[str]
    description: str


def assign(workers: int, gpus: Sequence[cuda.Gpu]) -> list[str]:
    """Each GPU in turn gets one more worker, while it has room. The rest compute on their own cores."""
    room = [1 if gpu.is_exclusive else min(max(gpu.memory // _FEEDER_BYTES, 1), limits.FEEDERS) for gpu in gpus]
    seats = [
        gpu.visible_as for turn in range(limits.FEEDERS) for gpu, own in zip(gpus, room, strict=True) if turn < own
    ]
    return (seats + [""] * workers)[:workers]


def plan(spec: Cluster) -> Crew:
    """Every core works whatever the device, so `auto` has all that `cpu` has."""
    gpus, description = list[cuda.Gpu](), "cpu"
    try:
        gpus = cuda.census() if spec.device != "cpu" else []
    except DeviceError as error:
        if spec.device == "cuda":
            raise
        description = f"cpu ({error})"
    workers = max(limits.core_count(), len(gpus)) if spec.workers is None else max(spec.workers, 1)
    return Crew(assign(workers, gpus), description)
