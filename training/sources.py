"""The recordings that anything may be fitted on, and whose they are."""

import functools
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from gpuqrs.ingestion.reading import read_record
from gpuqrs.readers.record import Options
from gpuqrs.scoring.annotations import CLASS_OF_CODE, SYMBOLS, Annotations, Q, V
from training.fibrillation import episodes_of

DS1 = (101, 106, 108, 109, 112, 114, 115, 116, 122, 124, 201, 203, 205, 207, 208, 209, 215, 220, 223, 230)
RECORDED_NOISE = ("BW.mat", "MA.mat")
# How often examples come from each database. Only the first two label the beats' classes.
SHARES = {"mitdb": 0.28, "svdb": 0.36, "bedside": 0.1, "ludb": 0.1, "cpsc2019": 0.05, "tele": 0.05, "cudb": 0.06}
CLASSED = ("mitdb", "svdb")
PACED_PATIENTS = (("1195", "1242", "1858"), ("2469", "2639"), ("2812", "41173"))  # of `bedside`
_LONGEST_INTERVAL = 2.5  # seconds; in the harder databases a longer one mostly holds beats that nobody marked


@dataclass
class Source:
    """`scored` and `fibrillation` are rows of (start, stop) in seconds."""

    path: Path
    leads: np.ndarray
    fs: float
    annotations: Annotations
    scored: np.ndarray
    fibrillation: np.ndarray

    @functools.cached_property
    def database(self) -> str:
        return self.path.parent.name

    @functools.cached_property
    def record(self) -> str:
        return self.path.stem

    @property
    def is_paced(self) -> bool:
        return self.database == "bedside" and any(self.record in records for records in PACED_PATIENTS)

    @property
    def patient(self) -> str:
        """`tele` names no patients, so neighbouring records are kept together."""
        if self.is_paced:
            return next(f"bedside/0 {records[0]}" for records in PACED_PATIENTS if self.record in records)
        return f"{self.database}/{self.record[:3] if self.database == 'tele' else self.record}"

    @functools.cached_property
    def ventricular(self) -> np.ndarray:
        """Ventricular beats that are followed by a pause, and so can be cut out whole."""
        classes = CLASS_OF_CODE[self.annotations.code]
        beats, kinds = self.annotations.sample[classes <= Q], classes[classes <= Q]
        return beats[2:-2][(kinds[2:-2] == V) & (np.diff(beats)[2:-1] > 0.6 * self.fs)]

    @functools.cached_property
    def skipped(self) -> np.ndarray:
        """The stretches, in seconds, from which nothing is to be learnt."""
        time, beats = self.annotations.sample / self.fs, self.annotations.beats() / self.fs
        flutter = [time[self.annotations.code == SYMBOLS.index(symbol)] for symbol in "[]"]
        spans = [*zip(*flutter, strict=False), *np.concatenate([[-1], self.scored.ravel(), [1e9]]).reshape(-1, 2)]
        if self.database not in CLASSED:
            ends = np.concatenate([[0], beats, [self.leads.shape[1] / self.fs]])
            spans += [(ends[k] + 0.2, ends[k + 1] - 0.2) for k in np.flatnonzero(np.diff(ends) > _LONGEST_INTERVAL)]
        if self.database == "bedside":
            spans += [(beat - 0.6, beat + 0.6) for beat in beats[self._is_lost()]]
        return np.array(spans).reshape(-1, 2)

    def _is_lost(self) -> np.ndarray:
        """Whether each beat lies among several that look nothing like the usual one: those came from pressure."""
        lead, reach = self.leads[0], round(0.12 * self.fs)
        band = np.pad(gaussian_filter1d(lead, 0.008 * self.fs) - gaussian_filter1d(lead, 0.04 * self.fs), 3 * reach)
        around = band[self.annotations.beats()[:, None] + np.arange(reach, 5 * reach)]
        usual = np.median(around[:, reach:-reach], axis=0)
        shifted = np.lib.stride_tricks.sliding_window_view(around, usual.size, axis=1)[:, reach // 2 : -reach // 2]
        cosine = (shifted @ usual) / (np.linalg.norm(shifted, axis=2) * np.linalg.norm(usual) + 1e-9)
        return uniform_filter1d((cosine.max(axis=1) < 0.7).astype(float), 5) > 0.5


def physical(path: Path) -> tuple[np.ndarray, float, Annotations]:
    """Every lead, with a line across what is missing."""
    record = read_record(path, Options())
    leads = np.array([lead[:] for lead in record.physical(range(len(record.channels)))], np.float32)
    for lead in leads:
        lost = np.isnan(lead)
        lead[lost] = np.interp(np.flatnonzero(lost), np.flatnonzero(~lost), lead[~lost])
    return leads, record.channels[0].fs, record.annotations


def load_source(header: Path) -> Source:
    (leads, fs, annotations), listed = physical(header), header.with_suffix(".scored.csv")
    scored = np.loadtxt(listed, delimiter=",", skiprows=1, ndmin=2) / fs if listed.exists() else np.array([[0, 1e9]])
    return Source(header, leads, fs, annotations, scored, episodes_of(header))


def load_sources(data: Path) -> list[Source]:
    headers = [data / "mitdb" / f"{number}.hea" for number in DS1] + sorted((data / "svdb").glob("*.hea"))
    for database in [name for name in SHARES if name not in CLASSED]:
        headers += sorted((data / "fit" / database).glob("*.hea"))
    return [load_source(header) for header in headers]


def load_noise(data: Path) -> list[np.ndarray]:
    return [lead for name in RECORDED_NOISE for lead in physical(data / "noise" / name)[0]]


def held_out(sources: list[Source], fold: int, folds: int) -> set[str]:
    """Every few patients of each database."""
    patients = defaultdict(set)
    for source in sources:
        patients[source.database].add(source.patient)
    return {patient for own in patients.values() for patient in sorted(own)[fold::folds]}
