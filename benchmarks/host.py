"""Measure how much of each job's time stays on the host, which a GPU could not take over."""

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


def measure_worker_seconds(name: str, folder: Path, client: Any) -> dict[str, float]:
    """Run one of `JOBS` afresh on the store in `folder`, and return the worker's seconds by kind from the manifest."""
    job, options = JOBS[name]
    shutil.rmtree(folder / "out", ignore_errors=True)
    job(folder / "store", folder / "out", client=client, device="cpu", progress=False, **options)
    return json.loads((folder / "out/gpuqrs.json").read_text())["runs"][0]["worker_seconds"]


def main() -> None:
    """Publish each job's host and backend time on mitdb with one worker."""
    signals = read_mitdb()
    time_rows = []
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
    publish("performance.md", "host", ["", "host, s", "backend, s", "host's share", "of sleepecg's time"], time_rows)


if __name__ == "__main__":
    main()
