"""Measure every command's peak memory on a 14-day, two-lead, 360 Hz record.

Usage: python -m benchmarks.memory FOLDER. The folder needs 6 GB, and the record in it is built once.
"""

import shutil
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import DATA, measure_command, publish
from gpuqrs.ingestion.reading import read_record
from gpuqrs.readers.annotations import encode_annotations
from gpuqrs.readers.record import Options
from gpuqrs.scoring.annotations import Annotations

LONG_RECORD_SAMPLES = 14 * 86_400 * 360  # in each lead


def write_records(folder: Path) -> None:
    """Write the record `long`, which is mitdb 119 repeated for 14 days, and copy mitdb 101 for `tune` to hold out."""
    folder.mkdir(parents=True, exist_ok=True)
    for path in DATA.glob("mitdb/101.*"):
        shutil.copyfile(path, folder / path.name)
    record = read_record(DATA / "mitdb/119", Options())
    frames, annotations = np.column_stack(record.read([0, 1])).astype("<i2"), record.annotations
    starts = np.arange(0, LONG_RECORD_SAMPLES, len(frames))
    with (folder / "long.dat").open("wb") as file:
        for start in starts:
            file.write(frames[: LONG_RECORD_SAMPLES - start].tobytes())
    samples, codes = np.add.outer(starts, annotations.sample).ravel(), np.tile(annotations.code, starts.size)
    inside = samples < LONG_RECORD_SAMPLES
    (folder / "long.atr").write_bytes(encode_annotations(Annotations(samples[inside], codes[inside], 360.0)))
    lead_lines = "".join(f"long.dat 16 200(1024) 16 0 0 0 0 {lead}\n" for lead in ("MLII", "V1"))
    (folder / "long.hea").write_text(f"long 2 360 {LONG_RECORD_SAMPLES}\n{lead_lines}")


def main(folder: Path) -> None:
    """Run each command on the long record in one process, and publish its peak memory and its time."""
    header, work = folder / "db/long.hea", folder / "work"
    if not header.exists():
        write_records(header.parent)
    shutil.rmtree(work, ignore_errors=True)
    store = ("--store", work / "store", "--workers", 0)
    out = ("--out", work / "results")
    noise = ("--noise", "motion", "--snr", 0)
    commands = {
        "`ingest`": ("ingest", header, *store),
        "`evaluate --leads all`": ("evaluate", header, "--leads", "all", *store, *out),
        "`evaluate --leads fused`": ("evaluate", header, "--leads", "fused", *store, *out),
        "`stress`, motion at 0 dB": ("stress", header, *noise, *store, *out),
        "`stress --leads fused --schedule nst`": (
            "stress",
            header,
            *noise,
            "--leads=fused",
            "--schedule=nst",
            *store,
            *out,
        ),
        "`denoise`, both leads to WFDB": ("denoise", header, "--out", work / "clean.hea"),
        "`denoise --study --seconds 0`": (
            *("denoise", header, "--study", "--seconds=0", "--denoiser=fzp", "--nu=-0.7", "--noise=white"),
            *store,
            *out,
        ),
        "`tune`": ("tune", header.parent, "--population", 4, "--evaluations", 8, *store, *out),
        "`detect --lead fused`": ("detect", header, "--lead", "fused", "--annotations", work / "long.det"),
        "`score`": ("score", header, work / "long.det"),
        "`plot`": ("plot", header, "--start", 1_000_000, "--out", work / "stages.png"),
        "`query`, over every beat": ("query", work / "results", "SELECT lead, median(sample) FROM beats GROUP BY ALL"),
        "`report`": ("report", work / "results"),
    }
    rows = []
    for name, args in commands.items():
        run = measure_command(*args)
        rows.append([name, f"{run['client_gb']:.2f}", f"{run['wall_s']:.0f}"])
        print(*rows[-1], file=sys.stderr)
    publish("performance.md", "memory", ["command", "GB", "seconds"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
