"""Generate a store of 48.91 days of ECG, in the shape of Table 2 of Mukhopadhyay and Krishnan (2022)."""

from pathlib import Path

import numpy as np

from gpuqrs.jobs.workloads import generate_noisy_ecg
from gpuqrs.readers.catalogue import GENERATED_ANNOTATOR, LABELS_ABSENT, LABELS_GENERATED
from gpuqrs.readers.record import record_from_columns
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.store import Store
from gpuqrs.store.writer import PackWriter

# For each database: leads, records, sampling rate in Hz, minutes over all leads, and whether it has beat labels
TABLE_2 = {
    "edb": (2, 89, 250, 10_680, True),
    "fantasia": (1, 37, 250, 2220, True),
    "dreamer": (2, 828, 256, 1656, False),
    "cinc2017": (1, 8528, 300, 4619, False),
    "mitdb": (1, 48, 360, 1440, True),
    "nstdb": (1, 12, 360, 360, True),
    "cpsc2018": (12, 6877, 500, 21_935, False),
    "chapman": (12, 10_647, 500, 21_294, False),
    "ptbdb": (12, 519, 1000, 6228, False),
}
_UNEQUAL_LENGTHS = ("cinc2017", "cpsc2018")  # the databases whose records differ in length
_SOURCES_PER_DATABASE = 12  # a database's records are excerpts of this many generated ECGs
_MAX_START_S = 200  # an excerpt starts at a random time before this
_PACK_SAMPLES = 48_000_000


def build_store(path: Path, divisor: int = 1) -> None:
    """Write the corpus as a new store at `path`. With `divisor` = 10, each database has a tenth of its records."""
    folder, rng = Store(path, create=True).folder, np.random.default_rng(0)
    for name, (leads, record_count, fs, minutes, is_labelled) in TABLE_2.items():
        shares = rng.lognormal(0, 0.35 if name in _UNEQUAL_LENGTHS else 0, round(record_count / divisor))
        lengths = np.rint(shares / shares.mean() * minutes * 60 * fs / leads / record_count).astype(int)
        duration_s = lengths.max() / fs + _MAX_START_S
        sources = [generate_noisy_ecg(leads, duration_s, fs, rng) for _ in range(_SOURCES_PER_DATABASE)]
        pack_count = -(-lengths.sum() * leads // _PACK_SAMPLES)
        for record_numbers in np.array_split(np.arange(lengths.size), pack_count):
            with PackWriter(folder) as writer:
                for number in record_numbers:
                    signals, annotations = sources[number % _SOURCES_PER_DATABASE]
                    start = rng.integers(_MAX_START_S * fs)
                    stop = start + lengths[number]
                    record = record_from_columns(path, signals[:, start:stop].T, fs)
                    if is_labelled:
                        inside = (annotations.sample >= start) & (annotations.sample < stop)
                        samples, codes = annotations.sample[inside] - start, annotations.code[inside]
                        record.annotations = Annotations(samples, codes, float(fs))
                        record.annotator = GENERATED_ANNOTATOR
                    names = {"database": f"generated-{name}", "record": f"r{number:05}", "source": "generated"}
                    labels = LABELS_GENERATED if is_labelled else LABELS_ABSENT
                    rows = writer.add(record, range(leads), "", **names, labels=labels)
                    rows[0]["source_files"] = []
                writer.commit()
