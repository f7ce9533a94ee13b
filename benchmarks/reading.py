"""Time the reading of a clean CSV file of ten million rows against `pyarrow.csv`. Both may use every core."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import gpuqrs
from benchmarks.common import DATA, best_times, print_table

ROW_COUNT = 10_000_000


def main(folder: Path) -> None:
    """Write a CSV file into `folder` with and without a time column, and publish both readers' times for each."""
    signal, fs = gpuqrs.read_signal(DATA / "mitdb/100")
    ecg, path = np.resize(signal, ROW_COUNT), folder / "long.csv"
    time_s = np.round(np.arange(ROW_COUNT) / fs, 6)
    layouts = {"time and ECG": {"time_s": time_s, "ecg": ecg}, "ECG alone": {"ecg": ecg}}
    rows = []
    for name, columns in layouts.items():
        pyarrow.csv.write_csv(pa.table(columns), path)
        np.testing.assert_array_equal(gpuqrs.read_signal(path, fs=fs)[0], ecg)
        jobs = {"pyarrow": lambda: pyarrow.csv.read_csv(path), "gpuqrs": lambda: gpuqrs.read_signal(path, fs=fs)}
        pyarrow_s, gpuqrs_s = best_times(jobs, rounds=3).values()
        rows.append([name, f"{pyarrow_s:.2f}", f"{gpuqrs_s:.2f}", f"{pyarrow_s / gpuqrs_s:.2f}"])
    print_table(["columns", "`pyarrow.csv`, s", "`read_signal`, s", "share of its speed"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
