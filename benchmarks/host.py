"""How much of each job's time stays on the host, beside sleepecg; and from that, an estimate of a GPU's gain."""

import json
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import sleepecg

import gpuqrs.limits
from benchmarks.common import DATA, fastest, mitdb, publish
from gpuqrs.config.cluster import Cluster
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter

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
TURNS = 5
CORES, FEEDERS = 16, gpuqrs.limits.MAX_WORKERS_PER_GPU
DEVICE_SPEED = 100  # assumed: the times by which a GPU does the backend's work faster than one core


def worker_seconds(name: str, folder: Path, client: Any) -> dict[str, float]:
    job, options = JOBS[name]
    shutil.rmtree(folder / "out", ignore_errors=True)
    job(folder / "store", folder / "out", client=client, device="cpu", progress=False, **options)
    return json.loads((folder / "out/gpuqrs.json").read_text())["runs"][0]["worker_seconds"]


def estimates(host: float, backend: float) -> list[str]:
    """The gain over `CORES` CPU workers, when `FEEDERS` of them feed a GPU: an infinitely fast one, and a real one."""
    on_a_core = 1 / (host + backend)
    fed = [FEEDERS / host, min(FEEDERS / (host + backend / DEVICE_SPEED), DEVICE_SPEED / backend)]
    return [f"{(rate + (CORES - FEEDERS) * on_a_core) / (CORES * on_a_core):.1f}" for rate in fed]


def main() -> None:
    signals, rows, gains = mitdb(), [], []
    peer = {"sleepecg": lambda: [sleepecg.detect_heartbeats(signal, 360, backend="c") for signal in signals]}
    with tempfile.TemporaryDirectory() as folder, Pool(Cluster(device="cpu", workers=1), Reporter()) as pool:
        gpuqrs.ingest(DATA / "mitdb", Path(folder, "store"), workers=0, progress=False)
        for name in JOBS:
            runs, peer_seconds = [], []
            has_peer = "`evaluate`" in name
            for _ in range(TURNS if has_peer else 1):  # in turns, since a machine's speed drifts
                runs.append(worker_seconds(name, Path(folder), pool.client()))
                if has_peer:
                    peer_seconds.append(fastest(peer, 1)["sleepecg"])
            host, backend = min((run["host"], run["backend"]) for run in runs)
            against = f"1/{min(peer_seconds) / host:.1f}" if has_peer else ""
            rows.append([name, f"{host:.3f}", f"{backend:.2f}", f"{host / (host + backend):.1%}", against])
            gains.append([name, *estimates(host, backend)])
    publish("performance.md", "host", ["", "host, s", "backend, s", "host's share", "of sleepecg's time"], rows)
    publish("performance.md", "estimate", ["estimated gain", "at most", f"a GPU worth {DEVICE_SPEED} cores"], gains)


if __name__ == "__main__":
    main()
