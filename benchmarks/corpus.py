"""A generated store in the shape of Table 2 of Mukhopadhyay and Krishnan (2022): 48.91 days."""

from pathlib import Path

import numpy as np

from gpuqrs.readers.catalogue import GENERATED_ANNOTATOR, LABELS_ABSENT, LABELS_GENERATED
from gpuqrs.readers.record import record_from_columns
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.store import Store
from gpuqrs.store.writer import PackWriter
from gpuqrs.synthetic import ecg, noise

# Leads, records, rate, minutes over all leads, and whether the real database has beat labels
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
_UNEVEN = ("cinc2017", "cpsc2018")
_HEARTS = 12  # for each database; its records are stretches of these
_PACK = 48_000_000


def _heart(leads: int, seconds: float, fs: float, rng: np.random.Generator) -> tuple[np.ndarray, Annotations]:
    heart = ecg.Heart(rng.uniform(55, 100), str(rng.choice(["sinus", "sinus", "ectopic", "fibrillation"])))
    signals, marks = ecg.generate(heart, seconds, fs, rng, leads)
    for signal in signals:
        for model, size in ((noise.baseline, 0.1), (noise.muscle, 0.015)):
            added = model(signal.size, fs, rng)
            signal += size * added / added.std()
    return np.rint(signals * (1000 if fs >= 500 else 200)).astype(np.int16), marks


def build(path: Path, every: int = 1) -> None:
    """With `every` = 10, a tenth of each database's records."""
    folder, rng = Store(path, create=True).folder, np.random.default_rng(0)
    for name, (leads, records, fs, minutes, labelled) in TABLE_2.items():
        shares = rng.lognormal(0, 0.35 * (name in _UNEVEN), round(records / every))
        lengths = np.rint(shares / shares.mean() * minutes * 60 * fs / leads / records).astype(int)
        hearts = [_heart(leads, lengths.max() / fs + 200, fs, rng) for _ in range(_HEARTS)]
        for numbers in np.array_split(np.arange(lengths.size), -(-lengths.sum() * leads // _PACK)):
            with PackWriter(folder) as writer:
                for number in numbers:
                    (signals, marks), start = hearts[number % _HEARTS], rng.integers(200 * fs)
                    stop = start + lengths[number]
                    record = record_from_columns(path, signals[:, start:stop].T, fs)
                    if labelled:
                        inside = (marks.sample >= start) & (marks.sample < stop)
                        record.annotations = Annotations(marks.sample[inside] - start, marks.code[inside], float(fs))
                        record.annotator = GENERATED_ANNOTATOR
                    names = {"database": f"generated-{name}", "record": f"r{number:05}", "source": "generated"}
                    rows = writer.add(
                        record, range(leads), "", **names, labels=LABELS_GENERATED if labelled else LABELS_ABSENT
                    )
                    rows[0]["source_files"] = []
                writer.commit()
