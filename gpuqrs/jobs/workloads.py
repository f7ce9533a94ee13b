"""Define the workloads on which a GPU is compared with the CPU, and generate the records that they read.

The GPU model in `benchmarks/` and `gpuqrs doctor` run `WORKLOADS`, and the device `auto` runs small ones like them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.config.recording import Recording
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.ingestion.in_memory import ingest_recordings
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.synthetic import ecg, noise

SWEPT_VALUE_COUNT = 20
_SOURCE_COUNT = 12  # a corpus's records are excerpts of this many generated ECGs
_SOURCE_DURATION_S = 240  # each of which is repeated to make a longer record
_OPTIONS_BY_JOB: dict[str, dict[str, Any]] = {
    "stress": {"noise": "white", "snr": [12, 0]},
    "denoise": {"denoisers": "fzp", "noise": "white"},
}


class Corpus(NamedTuple):
    """Describe a set of equally long records."""

    records: int
    duration_s: float
    leads: int = 1
    rate_hz: int = 360
    is_labelled: bool = True

    @property
    def record_samples(self) -> int:
        """Return the number of samples in one record, over all its leads."""
        return self.leads * round(self.duration_s * self.rate_hz)


class Workload(NamedTuple):
    """Describe a job on a corpus. With `is_sweep`, each detector is run with many values of a decision parameter."""

    job: str
    corpus: Corpus
    is_sweep: bool = False
    keeps_beats: bool = True

    def options(self, detectors: Sequence[str]) -> dict[str, Any]:
        """Return the job's options for these built-in detectors. `tune` takes one, and `denoise` none."""
        options: dict[str, Any] = {"leads": "all"} if self.corpus.leads > 1 else {}
        if detectors:
            options |= {"detector": detectors[0]} if self.job == "tune" else {"detectors": list(detectors)}
        if self.is_sweep:
            options["set"] = dict(map(_swept_setting, detectors))
        if self.job == "evaluate":
            options["beats"] = self.keeps_beats
        return options | _OPTIONS_BY_JOB.get(self.job, {})


HALF_HOUR_RECORDS = Corpus(48, 1800)  # the first leads of mitdb
HOLTER_RECORD = Corpus(1, 24 * 3600)
RESTING_RECORDS = Corpus(10_000, 10, leads=12, rate_hz=500, is_labelled=False)  # a hospital's archive
WORKLOAD_DETECTORS = ("riesz", "learned")
WORKLOADS = {
    "mitdb": Workload("evaluate", HALF_HOUR_RECORDS),
    "holter": Workload("evaluate", HOLTER_RECORD),
    "sweep": Workload("evaluate", HALF_HOUR_RECORDS, is_sweep=True),
    "tune": Workload("tune", HALF_HOUR_RECORDS),
    "short": Workload("evaluate", RESTING_RECORDS),
}


def _swept_setting(detector: str) -> tuple[str, list[float]]:
    """Return a detector's first tunable parameter as NAME.KEY, and values that are spread over its tuning range."""
    key, (low, high) = next(
        (key, spec.tune) for key, spec in DETECTORS[detector].parameter_specs().items() if spec.tune
    )
    return f"{detector}.{key}", np.linspace(low, high, SWEPT_VALUE_COUNT).tolist()


def generate_noisy_ecg(
    leads: int, duration_s: float, fs: float, rng: np.random.Generator
) -> tuple[np.ndarray, Annotations]:
    """Generate a slightly noisy ECG of a random rate and rhythm, as int16 (leads, samples), with its annotations."""
    heart = ecg.Heart(rng.uniform(55, 100), str(rng.choice(["sinus", "sinus", "ectopic", "fibrillation"])))
    signals, annotations = ecg.generate(heart, duration_s, fs, rng, leads)
    for signal in signals:
        for noise_model, std_mv in ((noise.baseline, 0.1), (noise.muscle, 0.015)):
            added = noise_model(signal.size, fs, rng)
            signal += std_mv * added / added.std()
    units_per_mv = 1000 if fs >= 500 else 200
    return np.rint(signals * units_per_mv).astype(np.int16), annotations


def generate_store(corpus: Corpus, url: str) -> None:
    """Write generated ECG in the shape of a corpus as a new store."""
    rng, length, recordings = np.random.default_rng(0), corpus.record_samples // corpus.leads, []
    for first_record in range(min(corpus.records, _SOURCE_COUNT)):
        source, annotations = generate_noisy_ecg(corpus.leads, _SOURCE_DURATION_S, corpus.rate_hz, rng)
        period = source.shape[1]
        repeats = length // period + 2
        signals, beats = np.tile(source, repeats), (period * np.arange(repeats)[:, None] + annotations.beats()).ravel()
        for record in range(first_record, corpus.records, _SOURCE_COUNT):
            start = rng.integers(period)
            labels = beats[(beats >= start) & (beats < start + length)] - start if corpus.is_labelled else None
            recordings.append(Recording(signals[:, start : start + length].T, corpus.rate_hz, labels, f"r{record:05}"))
    ingest_recordings(recordings, url)
