"""Reading a clean CSV file of ten million rows, beside `pyarrow.csv`. Both may use every core."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import gpuqrs
from benchmarks.common import DATA, fastest, publish

ROWS = 10_000_000


def main(folder: Path) -> None:
    signal, fs = gpuqrs.read_signal(DATA / "mitdb/100")
    ecg, path, rows = np.resize(signal, ROWS), folder / "long.csv", []
    layouts = {"time and ECG": {"time_s": np.round(np.arange(ROWS) / fs, 6), "ecg": ecg}, "ECG alone": {"ecg": ecg}}
    for name, columns in layouts.items():
        pyarrow.csv.write_csv(pa.table(columns), path)
        np.testing.assert_array_equal(gpuqrs.read_signal(path, fs=fs)[0], ecg)
        jobs = {"peer": lambda: pyarrow.csv.read_csv(path), "ours": lambda: gpuqrs.read_signal(path, fs=fs)}
        peer, ours = fastest(jobs, rounds=3).values()
        rows.append([name, f"{peer:.2f}", f"{ours:.2f}", f"{peer / ours:.2f}"])
    publish("performance.md", "csv", ["columns", "`pyarrow.csv`, s", "`read_signal`, s", "share of its speed"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
