"""Every command's peak memory on a 14-day, two-lead, 360 Hz record.

Usage: python -m benchmarks.memory FOLDER. The folder needs 6 GB, and the record in it is built once.
"""

import shutil
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import DATA, measure, publish
from gpuqrs.ingestion.reading import read_record
from gpuqrs.readers.annotations import encode_annotations
from gpuqrs.readers.record import Options
from gpuqrs.scoring.annotations import Annotations

SAMPLES = 14 * 86_400 * 360


def build(folder: Path) -> None:
    """The long record, and a short one that `tune` can hold out."""
    folder.mkdir(parents=True, exist_ok=True)
    for file in DATA.glob("mitdb/101.*"):
        shutil.copyfile(file, folder / file.name)
    record = read_record(DATA / "mitdb/119", Options())
    frames, marks = np.column_stack(record.read([0, 1])).astype("<i2"), record.annotations
    starts = np.arange(0, SAMPLES, len(frames))
    with (folder / "long.dat").open("wb") as file:
        for start in starts:
            file.write(frames[: SAMPLES - start].tobytes())
    sample, code = np.add.outer(starts, marks.sample).ravel(), np.tile(marks.code, starts.size)
    inside = sample < SAMPLES
    (folder / "long.atr").write_bytes(encode_annotations(Annotations(sample[inside], code[inside], 360.0)))
    lines = "".join(f"long.dat 16 200(1024) 16 0 0 0 0 {lead}\n" for lead in ("MLII", "V1"))
    (folder / "long.hea").write_text(f"long 2 360 {SAMPLES}\n{lines}")


def main(folder: Path) -> None:
    long, work = folder / "db/long.hea", folder / "work"
    if not long.exists():
        build(long.parent)
    shutil.rmtree(work, ignore_errors=True)
    store, out = ("--store", work / "store", "--workers", 0), ("--out", work / "results")
    noise = ("--noise", "motion", "--snr", 0)
    commands = {
        "`ingest`": ("ingest", long, *store),
        "`evaluate --leads all`": ("evaluate", long, "--leads", "all", *store, *out),
        "`evaluate --leads fused`": ("evaluate", long, "--leads", "fused", *store, *out),
        "`stress`, motion at 0 dB": ("stress", long, *noise, *store, *out),
        "`stress --leads fused --schedule nst`": (
            "stress",
            long,
            *noise,
            "--leads=fused",
            "--schedule=nst",
            *store,
            *out,
        ),
        "`denoise`, both leads to WFDB": ("denoise", long, "--out", work / "clean.hea"),
        "`denoise --study --seconds 0`": (
            *("denoise", long, "--study", "--seconds=0", "--denoiser=fzp", "--nu=-0.7", "--noise=white"),
            *store,
            *out,
        ),
        "`tune`": ("tune", long.parent, "--population", 4, "--evaluations", 8, *store, *out),
        "`detect --lead fused`": ("detect", long, "--lead", "fused", "--annotations", work / "long.det"),
        "`score`": ("score", long, work / "long.det"),
        "`plot`": ("plot", long, "--start", 1_000_000, "--out", work / "stages.png"),
        "`query`, over every beat": ("query", work / "results", "SELECT lead, median(sample) FROM beats GROUP BY ALL"),
        "`report`": ("report", work / "results"),
    }
    rows = []
    for name, args in commands.items():
        run = measure(*args)
        rows.append([name, f"{run['client']:.2f}", f"{run['wall']:.0f}"])
        print(*rows[-1], file=sys.stderr)
    publish("performance.md", "memory", ["command", "GB", "seconds"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
