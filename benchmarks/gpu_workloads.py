"""Build the stores on which the GPU model runs the workloads of `gpuqrs.jobs.workloads`, from real ECG if possible."""

from pathlib import Path

import numpy as np

import gpuqrs
from benchmarks.common import DATA
from gpuqrs.ingestion.reading import read_record
from gpuqrs.jobs import workloads
from gpuqrs.readers.annotations import encode_annotations
from gpuqrs.readers.record import Options
from gpuqrs.scoring.annotations import Annotations


def _build_mitdb(store: Path) -> None:
    """Ingest mitdb."""
    gpuqrs.ingest(DATA / "mitdb", store, workers=0, progress=False)


def _build_holter(store: Path) -> None:
    """Join the first leads of mitdb and their annotations end to end, and ingest them as one 24-hour record."""
    folder = store.with_name("holter")
    folder.mkdir()
    samples, codes, length = [], [], 0
    with (folder / "day.dat").open("wb") as file:
        for header in sorted(DATA.glob("mitdb/*.hea")):
            record = read_record(header.with_suffix(""), Options())
            (lead,) = record.read([0])
            file.write(lead.astype("<i2").tobytes())
            samples.append(length + record.annotations.sample)
            codes.append(record.annotations.code)
            length += lead.size
    annotations = Annotations(np.concatenate(samples), np.concatenate(codes), 360.0)
    (folder / "day.atr").write_bytes(encode_annotations(annotations))
    (folder / "day.hea").write_text(f"day 1 360 {length}\nday.dat 16 200(1024) 16 0 0 0 0 MLII\n")
    gpuqrs.ingest(folder, store, workers=0, progress=False)


def build_store(corpus: workloads.Corpus, store: Path) -> None:
    """Build a corpus's store from mitdb, or generate it if mitdb has no such records."""
    if corpus == workloads.HALF_HOUR_RECORDS:
        _build_mitdb(store)
    elif corpus == workloads.HOLTER_RECORD:
        _build_holter(store)
    else:
        workloads.generate_store(corpus, str(store))
