"""Measure how much of each job's time stays on the host, and estimate from that what a GPU would gain."""

import json
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import sleepecg

import gpuqrs.limits
from benchmarks.common import DATA, best_times, publish, read_mitdb
from gpuqrs.config.cluster import Cluster
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter

# For each row of the tables, the job and its options
JOBS: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {
    "`evaluate`, `riesz`": (gpuqrs.evaluate, {"detectors": "riesz"}),
    "`evaluate`, `learned`": (gpuqrs.evaluate, {"detectors": "learned"}),
    "`stress`, `riesz`": (gpuqrs.stress, {"detectors": "riesz"}),
    "`stress`, `learned`": (gpuqrs.stress, {"detectors": "learned"}),
    "50 variants, scores only: `learned`'s `bias`": (
        gpuqrs.evaluate,
        {"set": {"bias": np.linspace(-2, 2, 50)}, "beats": False},
    ),
    "the same: `riesz`'s `smoothing`": (
        gpuqrs.evaluate,
        {"detectors": "riesz", "set": {"smoothing": np.linspace(0.06, 0.16, 50)}, "beats": False},
    ),
    "the same: `riesz`'s `threshold`": (
        gpuqrs.evaluate,
        {"detectors": "riesz", "set": {"threshold": np.linspace(0.1, 0.6, 50)}, "beats": False},
    ),
    "`tune`, `riesz`": (gpuqrs.tune, {"detector": "riesz"}),
    "`tune`, `learned`": (gpuqrs.tune, {"detector": "learned"}),
    "`tune`, `riesz`, 10 runs": (gpuqrs.tune, {"detector": "riesz", "runs": 10}),
    "`tune`, `learned`, 10 runs": (gpuqrs.tune, {"detector": "learned", "runs": 10}),
}
ROUNDS = 5  # of the jobs that are compared with sleepecg
CORES = 16  # of the machine that the estimate is for, with one worker on each
GPU_WORKERS = gpuqrs.limits.MAX_WORKERS_PER_GPU  # those of its workers that use the GPU
GPU_SPEED_IN_CORES = 100  # assumed: a GPU does the backend's work this many times as fast as one core


def measure_worker_seconds(name: str, folder: Path, client: Any) -> dict[str, float]:
    """Run one of `JOBS` afresh on the store in `folder`, and return the worker's seconds by kind from the manifest."""
    job, options = JOBS[name]
    shutil.rmtree(folder / "out", ignore_errors=True)
    job(folder / "store", folder / "out", client=client, device="cpu", progress=False, **options)
    return json.loads((folder / "out/gpuqrs.json").read_text())["runs"][0]["worker_seconds"]


def estimate_gains(host_s: float, backend_s: float) -> list[str]:
    """Return the speed-up over `CORES` CPU workers if `GPU_WORKERS` of them use a GPU, as two cells of a table.

    The first is for an infinitely fast GPU, and the second for one worth `GPU_SPEED_IN_CORES` cores. The rates here
    are in jobs a second.
    """
    core_rate = 1 / (host_s + backend_s)
    ideal_rate = GPU_WORKERS / host_s
    assumed_rate = min(GPU_WORKERS / (host_s + backend_s / GPU_SPEED_IN_CORES), GPU_SPEED_IN_CORES / backend_s)
    return [
        f"{(gpu_rate + (CORES - GPU_WORKERS) * core_rate) / (CORES * core_rate):.1f}"
        for gpu_rate in (ideal_rate, assumed_rate)
    ]


def main() -> None:
    """Publish each job's host and backend time on mitdb with one worker, and the estimated gains."""
    signals = read_mitdb()
    time_rows, gain_rows = [], []
    peer = {"sleepecg": lambda: [sleepecg.detect_heartbeats(signal, 360, backend="c") for signal in signals]}
    with tempfile.TemporaryDirectory() as folder, Pool(Cluster(device="cpu", workers=1), Reporter()) as pool:
        gpuqrs.ingest(DATA / "mitdb", Path(folder, "store"), workers=0, progress=False)
        for name in JOBS:
            runs, peer_seconds = [], []
            has_peer = "`evaluate`" in name
            for _ in range(ROUNDS if has_peer else 1):  # the job and the peer take turns, as a machine's speed drifts
                runs.append(measure_worker_seconds(name, Path(folder), pool.client()))
                if has_peer:
                    peer_seconds.append(best_times(peer, rounds=1)["sleepecg"])
            host_s, backend_s = min((run["host"], run["backend"]) for run in runs)
            share_of_peer = f"1/{min(peer_seconds) / host_s:.1f}" if has_peer else ""
            host_share = host_s / (host_s + backend_s)
            time_rows.append([name, f"{host_s:.3f}", f"{backend_s:.2f}", f"{host_share:.1%}", share_of_peer])
            gain_rows.append([name, *estimate_gains(host_s, backend_s)])
    publish("performance.md", "host", ["", "host, s", "backend, s", "host's share", "of sleepecg's time"], time_rows)
    headings = ["estimated gain", "at most", f"a GPU worth {GPU_SPEED_IN_CORES} cores"]
    publish("performance.md", "estimate", headings, gain_rows)


if __name__ == "__main__":
    main()
