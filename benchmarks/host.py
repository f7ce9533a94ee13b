"""How much of each job's time stays on the host, beside sleepecg; and from that, an estimate of a GPU's gain."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import sleepecg

import gpuqrs
from benchmarks.common import DATA, fastest, mitdb, publish

ON_ONE_CORE = {"device": "cpu", "workers": 1, "progress": False}
JOBS: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {
    "`evaluate`, `riesz`": (gpuqrs.evaluate, {"detectors": "riesz"}),
    "`evaluate`, `learned`": (gpuqrs.evaluate, {"detectors": "learned"}),
    "`stress`, `riesz`": (gpuqrs.stress, {"detectors": "riesz"}),
    "`stress`, `learned`": (gpuqrs.stress, {"detectors": "learned"}),
    "50 variants, scores only: `learned`'s `bias`": (gpuqrs.evaluate, {"set": {"bias": np.linspace(-2, 2, 50)}, "beats": False}),
    "the same: `riesz`'s `smoothing`": (gpuqrs.evaluate, {"detectors": "riesz", "set": {"smoothing": np.linspace(0.06, 0.16, 50)}, "beats": False}),
    "the same: `riesz`'s `threshold`": (gpuqrs.evaluate, {"detectors": "riesz", "set": {"threshold": np.linspace(0.1, 0.6, 50)}, "beats": False}),
    "`tune`, `riesz`": (gpuqrs.tune, {"detector": "riesz"}),
    "`tune`, `learned`": (gpuqrs.tune, {"detector": "learned"}),
}
ROUNDS = 3


def worker_seconds(name: str, folder: Path, client: Any) -> dict[str, float]:
    job, options = JOBS[name]
    shutil.rmtree(folder / "out", ignore_errors=True)
    job(folder / "store", folder / "out", client=client, device="cpu", progress=False, **options)
    return json.loads((folder / "out/gpuqrs.json").read_text())["runs"][0]["worker_seconds"]
