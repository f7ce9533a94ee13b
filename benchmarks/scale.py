"""The 48.91-day corpus from store to Parquet, beside two processes that loop sleepecg over it.

Usage: python -m benchmarks.scale FOLDER. The folder needs 5 GB, and the corpus in it is built once.
"""

import json
import multiprocessing
import shutil
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import sleepecg

from benchmarks import corpus
from benchmarks.common import measure, publish
from gpuqrs.store import Store
from gpuqrs.store.reader import StoreReader

ROUNDS = 2  # of the cases that are set against the peer


def _loop_sleepecg(store: Path, half: int) -> float:
    """Seconds inside sleepecg alone: reading is not charged to it."""
    index, reader, spent = Store(store).index(), StoreReader(str(store)), 0.0
    for row in (
        index.take(np.arange(half, index.num_rows, 2))
        .sort_by([("pack", "ascending"), ("array", "ascending")])
        .to_pylist()
    ):
        signal = reader.read(row["pack"], row["array"], row["offset"], row["length"]).astype(float)
        start = time.perf_counter()
        sleepecg.detect_heartbeats(signal, row["fs"], backend="c")
        spent += time.perf_counter() - start
    return spent


def evaluate(store: Path, detector: str, workers: int) -> dict[str, Any]:
    out = store.parent / "results"
    shutil.rmtree(out, ignore_errors=True)
    options = ("--leads", "all", "--detector", detector, "--device", "cpu", "--workers", workers, "--out", out)
    return {**measure("evaluate", store, *options), **json.loads((out / "gpuqrs.json").read_text())["runs"][0]}


def main(folder: Path) -> None:
    whole, tenth = folder / "whole", folder / "tenth"
    for store, every in ((whole, 1), (tenth, 10)):
        if not store.exists():
            corpus.build(folder / "building", every)
            (folder / "building").rename(store)
    index = Store(whole).index()
    samples = int(index["length"].to_numpy().sum())
    print(f"{index['source_files'].drop_null().length():,} records, {index.num_rows:,} signals, {samples:,} samples")
    cases = {
        "a tenth, `riesz`, 2 workers": (tenth, "riesz", 2),
        "`riesz`, 1 worker": (whole, "riesz", 1),
        "`riesz`, 2 workers": (whole, "riesz", 2),
        "`learned`, 1 worker": (whole, "learned", 1),
        "`learned`, 2 workers": (whole, "learned", 2),
    }
    runs = {
        name: min((evaluate(*case) for _ in range(ROUNDS if "2 workers" in name else 1)), key=lambda run: run["wall"])
        for name, case in cases.items()
    }
    sql = "SELECT database, record, lead, median(sample), count(DISTINCT sample) FROM beats GROUP BY ALL"
    others = {
        "a query over every beat": measure("query", folder / "results", sql, "--out", folder / "answer.parquet"),
        "`gpuqrs report`": measure("report", folder / "results"),
    }
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        peer = max(pool.starmap(_loop_sleepecg, [(whole, 0), (whole, 1)]))
    rows = [["sleepecg, 2 processes", f"{peer:.1f}", "1.0", "", ""]]
    for name, run in {**runs, **others}.items():
        ratio = f"{peer / run['wall']:.1f}" if name in runs and "tenth" not in name else ""
        rows.append(
            [name, f"{run['wall']:.1f}", ratio, f"{run['client']:.2f}", f"{run['worker']:.2f}" * (name in runs)]
        )
    publish("performance.md", "corpus", ["", "seconds", "× sleepecg", "client, GB", "largest worker, GB"], rows)
    rows = []
    for name, run in runs.items():
        if name.endswith("1 worker"):
            parts = [run["worker_seconds"][part] for part in ("detect", "read", "score", "write")]
            between = run["task_phase_seconds"] - sum(parts)
            spent = (*parts, between, run["wall"] - run["task_phase_seconds"])
            rows.append([name, run["tasks"], *(f"{seconds:.1f}" for seconds in spent)])
    headings = ["seconds", "tasks", "detect", "read", "score", "write", "schedule", "start and summary"]
    publish("performance.md", "shares", headings, rows)
    sizes = {name: sum(f.stat().st_size for f in (folder / name).rglob("*")) for name in ("whole", "results")}
    print({name: f"{size / 1e6:.0f} MB" for name, size in sizes.items()})
    print(f"report: {(folder / 'results/report.html').stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
