"""A generated, labelled WFDB database, so that the whole pipeline can be tried with no network."""

from pathlib import Path

import numpy as np

from gpuqrs.readers.annotations import encode_annotations
from gpuqrs.readers.catalogue import GENERATED_ANNOTATOR
from gpuqrs.readers.writing import write_wfdb
from gpuqrs.synthetic import noise
from gpuqrs.synthetic.ecg import Heart, generate

_FS, _SECONDS = 360.0, 600
# Each record's heart, and the noise on it with its SNR in dB
_RECORDS = {
    "sinus": (Heart(72, "sinus"), "white", 30),
    "slow": (Heart(42, "sinus"), "baseline", 6),
    "fast": (Heart(165, "sinus"), "mains", 12),
    "ectopic": (Heart(78, "ectopic"), "muscle", 18),
    "ectopic-noisy": (Heart(66, "ectopic", 0.6), "motion", 2),
    "bigeminy": (Heart(70, "bigeminy"), "muscle", 9),
    "fibrillation": (Heart(105, "fibrillation"), "baseline", 12),
    "fibrillation-noisy": (Heart(90, "fibrillation", 0.6), "motion", 4),
    "block": (Heart(64, "block"), "white", 15),
    "paced": (Heart(60, "paced"), "muscle", 12),
}


def write_database(folder: Path) -> None:
    """Records that exist already are left alone, so that a second demo resumes."""
    folder.mkdir(parents=True, exist_ok=True)
    for seed, (name, (heart, kind, snr_db)) in enumerate(_RECORDS.items()):
        if (folder / f"{name}.hea").exists():
            continue
        rng = np.random.default_rng(seed)
        leads, marks = generate(heart, _SECONDS, _FS, rng, leads=2)
        for lead in leads:
            added = noise.MODELS[kind](lead.size, _FS, rng)
            lead += added * noise.gain_for(lead, added, _FS, marks.beats(), snr_db)
            lead += 0.008 * rng.standard_normal(lead.size)
        (folder / f"{name}.{GENERATED_ANNOTATOR}").write_bytes(encode_annotations(marks))
        write_wfdb(folder / f"{name}.hea", leads, _FS, ["II", "V1"], ["mV", "mV"])
