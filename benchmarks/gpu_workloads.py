"""Define the five workloads of the GPU model, and build the stores that they read."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import gpuqrs
from benchmarks import corpus
from benchmarks.common import DATA
from gpuqrs.ingestion.reading import read_record
from gpuqrs.readers.annotations import encode_annotations
from gpuqrs.readers.record import Options
from gpuqrs.scoring.annotations import Annotations

DETECTORS = ("riesz", "learned")
_SWEPT_VALUES = {"riesz": {"threshold": np.linspace(0.1, 0.6, 20)}, "learned": {"bias": np.linspace(-2, 2, 20)}}
_SHORT_RECORDS, _SHORT_LEADS, _SHORT_RATE_HZ, _SHORT_DURATION_S = 10_000, 12, 500, 10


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


def _build_short(store: Path) -> None:
    """Generate a store of short 12-lead records without beat labels, as a hospital's archive of resting ECGs has."""
    minutes = _SHORT_RECORDS * _SHORT_LEADS * _SHORT_DURATION_S // 60
    databases = {"short": (_SHORT_LEADS, _SHORT_RECORDS, _SHORT_RATE_HZ, minutes, False)}
    with mock.patch.object(corpus, "TABLE_2", databases):
        corpus.build_store(store)


class Workload(NamedTuple):
    """Hold a job, the function that builds its store at a path, and the function that gives a detector's options."""

    job: Callable[..., Any]
    build_store: Callable[[Path], None]
    options: Callable[[str], dict[str, Any]]


WORKLOADS = {
    "mitdb": Workload(gpuqrs.evaluate, _build_mitdb, lambda name: {"detectors": name}),
    "holter": Workload(gpuqrs.evaluate, _build_holter, lambda name: {"detectors": name}),
    "sweep": Workload(gpuqrs.evaluate, _build_mitdb, lambda name: {"detectors": name, "set": _SWEPT_VALUES[name]}),
    "tune": Workload(gpuqrs.tune, _build_mitdb, lambda name: {"detector": name}),
    "short": Workload(gpuqrs.evaluate, _build_short, lambda name: {"detectors": name, "leads": "all"}),
}
