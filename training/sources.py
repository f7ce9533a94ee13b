"""Load the recordings that detectors may be fitted on, and group them by patient."""

import functools
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from gpuqrs.ingestion.reading import read_record
from gpuqrs.readers.record import Options
from gpuqrs.scoring.annotations import CLASS_OF_CODE, SYMBOLS, Annotations, Q, V
from training.fibrillation import fibrillation_episodes

# The records of mitdb that may be fitted on.
DS1 = (101, 106, 108, 109, 112, 114, 115, 116, 122, 124, 201, 203, 205, 207, 208, 209, 215, 220, 223, 230)
RECORDED_NOISE = ("BW.mat", "MA.mat")
# The fraction of the recorded examples that comes from each database.
DATABASE_FRACTIONS = {
    "mitdb": 0.28,
    "svdb": 0.36,
    "bedside": 0.1,
    "ludb": 0.1,
    "cpsc2019": 0.05,
    "tele": 0.05,
    "cudb": 0.06,
}
CLASS_LABELLED = ("mitdb", "svdb")  # the only databases that label the beats' classes
# The paced records of `bedside`, grouped by patient.
PACED_PATIENTS = (("1195", "1242", "1858"), ("2469", "2639"), ("2812", "41173"))
_MAX_RR_S = 2.5  # in the harder databases a longer RR interval mostly holds beats that nobody labelled


@dataclass
class Source:
    """Hold one training record, with its leads as an array of (leads, samples).

    `scored`, the labelled stretches, and `fibrillation` are rows of (start, stop) in seconds.
    """

    path: Path
    leads: np.ndarray
    fs: float
    annotations: Annotations
    scored: np.ndarray
    fibrillation: np.ndarray

    @functools.cached_property
    def database(self) -> str:
        """Return the name of the record's database, which is that of its folder."""
        return self.path.parent.name

    @functools.cached_property
    def record(self) -> str:
        """Return the record's name."""
        return self.path.stem

    @property
    def is_paced(self) -> bool:
        """Return whether this is one of the paced records of `bedside`."""
        return self.database == "bedside" and any(self.record in records for records in PACED_PATIENTS)

    @property
    def patient(self) -> str:
        """Return a name that all records of one patient share.

        The database `tele` names no patients, so its records whose names share their first three characters count as
        one.
        """
        if self.is_paced:
            return next(f"bedside/0 {records[0]}" for records in PACED_PATIENTS if self.record in records)
        return f"{self.database}/{self.record[:3] if self.database == 'tele' else self.record}"

    @functools.cached_property
    def ventricular_beats(self) -> np.ndarray:
        """Return the sample indices of the ventricular beats that can be cut out whole, since a pause follows."""
        classes = CLASS_OF_CODE[self.annotations.code]
        beats, beat_classes = self.annotations.sample[classes <= Q], classes[classes <= Q]
        return beats[2:-2][(beat_classes[2:-2] == V) & (np.diff(beats)[2:-1] > 0.6 * self.fs)]

    @functools.cached_property
    def skipped(self) -> np.ndarray:
        """Return the stretches from which nothing is to be learnt, as rows of (start, stop) in seconds.

        These are ventricular flutter, unlabelled stretches, overlong intervals, and beats that the ECG does
        not show.
        """
        time, beats = self.annotations.sample / self.fs, self.annotations.beats() / self.fs
        flutter = [time[self.annotations.code == SYMBOLS.index(symbol)] for symbol in "[]"]
        spans = [*zip(*flutter, strict=False), *np.concatenate([[-1], self.scored.ravel(), [1e9]]).reshape(-1, 2)]
        if self.database not in CLASS_LABELLED:
            ends = np.concatenate([[0], beats, [self.leads.shape[1] / self.fs]])
            spans += [(ends[k] + 0.2, ends[k + 1] - 0.2) for k in np.flatnonzero(np.diff(ends) > _MAX_RR_S)]
        if self.database == "bedside":
            spans += [(beat - 0.6, beat + 0.6) for beat in beats[self._is_invisible()]]
        return np.array(spans).reshape(-1, 2)

    def _is_invisible(self) -> np.ndarray:
        """Return a mask of the beats that lie among several that look nothing like the record's median beat.

        Such beats were labelled from a pressure signal, and cannot be seen in the ECG.
        """
        lead, half_length = self.leads[0], round(0.12 * self.fs)
        band = np.pad(
            gaussian_filter1d(lead, 0.008 * self.fs) - gaussian_filter1d(lead, 0.04 * self.fs), 3 * half_length
        )
        windows = band[self.annotations.beats()[:, None] + np.arange(half_length, 5 * half_length)]
        template = np.median(windows[:, half_length:-half_length], axis=0)
        shifted = np.lib.stride_tricks.sliding_window_view(windows, template.size, axis=1)[
            :, half_length // 2 : -half_length // 2
        ]
        cosine = (shifted @ template) / (np.linalg.norm(shifted, axis=2) * np.linalg.norm(template) + 1e-9)
        return uniform_filter1d((cosine.max(axis=1) < 0.7).astype(float), 5) > 0.5


def read_leads(path: Path) -> tuple[np.ndarray, float, Annotations]:
    """Read a record, and return its leads in physical units, its sampling rate and its annotations.

    Missing samples are interpolated linearly.
    """
    record = read_record(path, Options())
    leads = np.array([lead[:] for lead in record.physical(range(len(record.channels)))], np.float32)
    for lead in leads:
        is_missing = np.isnan(lead)
        lead[is_missing] = np.interp(np.flatnonzero(is_missing), np.flatnonzero(~is_missing), lead[~is_missing])
    return leads, record.channels[0].fs, record.annotations


def load_source(header: Path) -> Source:
    """Load one record, with the labelled stretches that its `.scored.csv` file lists if it has one."""
    (leads, fs, annotations), scored_file = read_leads(header), header.with_suffix(".scored.csv")
    scored = (
        np.loadtxt(scored_file, delimiter=",", skiprows=1, ndmin=2) / fs
        if scored_file.exists()
        else np.array([[0, 1e9]])
    )
    return Source(header, leads, fs, annotations, scored, fibrillation_episodes(header))


def load_sources(data: Path) -> list[Source]:
    """Load the training records under `data`: DS1 of mitdb, svdb, and whatever `fit/` holds of the other databases."""
    headers = [data / "mitdb" / f"{number}.hea" for number in DS1] + sorted((data / "svdb").glob("*.hea"))
    for database in [name for name in DATABASE_FRACTIONS if name not in CLASS_LABELLED]:
        headers += sorted((data / "fit" / database).glob("*.hea"))
    return [load_source(header) for header in headers]


def load_noise(data: Path) -> list[np.ndarray]:
    """Load every channel of the recorded baseline wander and muscle noise, in that order."""
    return [lead for name in RECORDED_NOISE for lead in read_leads(data / "noise" / name)[0]]


def held_out_patients(sources: list[Source], fold: int, folds: int) -> set[str]:
    """Return the patients that one fold holds out: every `folds`-th of each database, starting at number `fold`."""
    patients = defaultdict(set)
    for source in sources:
        patients[source.database].add(source.patient)
    return {patient for database_patients in patients.values() for patient in sorted(database_patients)[fold::folds]}
