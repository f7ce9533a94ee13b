"""Time the 48.91-day corpus from store to Parquet, against two processes that loop sleepecg over it.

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
from benchmarks.common import measure_command, print_table, publish
from gpuqrs.store import Store
from gpuqrs.store.reader import StoreReader

ROUNDS = 2  # of the cases with two workers, which is as many as sleepecg has


def _time_sleepecg(store: Path, half: int) -> float:
    """Run sleepecg on the even (`half` = 0) or odd (1) signals of a store, and return its seconds without reading."""
    index, reader = Store(store).index(), StoreReader(str(store))
    signals = index.take(np.arange(half, index.num_rows, 2)).sort_by([("pack", "ascending"), ("array", "ascending")])
    total_s = 0.0
    for row in signals.to_pylist():
        signal = reader.read(row["pack"], row["array"], row["offset"], row["length"]).astype(float)
        start = time.perf_counter()
        sleepecg.detect_heartbeats(signal, row["fs"], backend="c")
        total_s += time.perf_counter() - start
    return total_s


def measure_evaluate(store: Path, detector: str, workers: int) -> dict[str, Any]:
    """Run `gpuqrs evaluate` afresh on every lead, and return its time and memory with its entry in the manifest."""
    out = store.parent / "results"
    shutil.rmtree(out, ignore_errors=True)
    options = ("--leads", "all", "--detector", detector, "--device", "cpu", "--workers", workers, "--out", out)
    return {**measure_command("evaluate", store, *options), **json.loads((out / "gpuqrs.json").read_text())["runs"][0]}


def print_phases(evaluations: dict[str, dict[str, Any]]) -> None:
    """Print how the wall time of each evaluation with one worker divides into phases."""
    rows = []
    for name, run in evaluations.items():
        if name.endswith("1 worker"):
            worker_seconds = [run["worker_seconds"][phase] for phase in ("detect", "read", "score", "write")]
            schedule_s = run["task_phase_seconds"] - sum(worker_seconds)
            start_and_summary_s = run["wall_s"] - run["task_phase_seconds"]
            cells = [f"{seconds:.1f}" for seconds in (*worker_seconds, schedule_s, start_and_summary_s)]
            rows.append([name, run["tasks"], *cells])
    headings = ["seconds", "tasks", "detect", "read", "score", "write", "schedule", "start and summary"]
    print_table(headings, rows)


def main(folder: Path) -> None:
    """Build the corpus if it is missing, and publish the time and memory of evaluating, querying and reporting it."""
    whole, tenth = folder / "whole", folder / "tenth"
    for store, divisor in ((whole, 1), (tenth, 10)):
        if not store.exists():
            corpus.build_store(folder / "building", divisor)
            (folder / "building").rename(store)
    index = Store(whole).index()
    record_count = index["source_files"].drop_null().length()  # only a record's first row has this column
    sample_count = int(index["length"].to_numpy().sum())
    print(f"{record_count:,} records, {index.num_rows:,} signals, {sample_count:,} samples")
    cases = {
        "a tenth, `riesz`, 2 workers": (tenth, "riesz", 2),
        "`riesz`, 1 worker": (whole, "riesz", 1),
        "`riesz`, 2 workers": (whole, "riesz", 2),
        "`learned`, 1 worker": (whole, "learned", 1),
        "`learned`, 2 workers": (whole, "learned", 2),
    }
    evaluations = {}
    for name, case in cases.items():
        runs = [measure_evaluate(*case) for _ in range(ROUNDS if "2 workers" in name else 1)]
        evaluations[name] = min(runs, key=lambda run: run["wall_s"])
    results = folder / "results"
    sql = "SELECT database, record, lead, median(sample), count(DISTINCT sample) FROM beats GROUP BY ALL"
    other_commands = {
        "a query over every beat": measure_command("query", results, sql, "--out", folder / "answer.parquet"),
        "`gpuqrs report`": measure_command("report", results),
    }
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        peer_s = max(pool.starmap(_time_sleepecg, [(whole, 0), (whole, 1)]))
    rows = [["sleepecg, 2 processes", f"{peer_s:.1f}", "1.0", "", ""]]
    for name, run in {**evaluations, **other_commands}.items():
        ratio = f"{peer_s / run['wall_s']:.1f}" if name in evaluations and "tenth" not in name else ""
        worker_gb = f"{run['worker_gb']:.2f}" if name in evaluations else ""
        rows.append([name, f"{run['wall_s']:.1f}", ratio, f"{run['client_gb']:.2f}", worker_gb])
    publish("performance.md", "corpus", ["", "seconds", "× sleepecg", "client, GB", "largest worker, GB"], rows)
    print_phases(evaluations)
    sizes = {name: sum(path.stat().st_size for path in (folder / name).rglob("*")) for name in ("whole", "results")}
    print({name: f"{size / 1e6:.0f} MB" for name, size in sizes.items()})
    print(f"report: {(results / 'report.html').stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
