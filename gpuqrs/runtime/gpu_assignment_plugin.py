"""Give each local Dask worker the GPU that was assigned to it."""

import os
from typing import Any

from distributed import WorkerPlugin


class GpuAssignmentPlugin(WorkerPlugin):
    """Make only its assigned GPU visible to each local worker.

    Dask runs the plugin before a worker's first task, and again when the worker is restarted.
    """

    def __init__(self, gpu_by_worker: list[str]) -> None:
        self.gpu_by_worker = gpu_by_worker

    def setup(self, worker: Any) -> None:
        """Set CUDA_VISIBLE_DEVICES in the worker's process. Local workers are named 0, 1, and so on."""
        os.environ["CUDA_VISIBLE_DEVICES"] = self.gpu_by_worker[int(worker.name)]
