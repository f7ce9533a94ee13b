"""Giving each local worker its GPU."""

import os
from typing import Any

from distributed import WorkerPlugin


class ShowGpu(WorkerPlugin):
    """Runs before a worker's first task, and again when it is restarted. Local workers are named 0, 1, ..."""

    def __init__(self, feeds: list[str]) -> None:
        self.feeds = feeds

    def setup(self, worker: Any) -> None:
        os.environ["CUDA_VISIBLE_DEVICES"] = self.feeds[int(worker.name)]
