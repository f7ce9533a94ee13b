"""A generated, labelled WFDB database, so that the whole pipeline can be tried with no network."""

from pathlib import Path

import numpy as np

from gpuqrs._files import is_url
from gpuqrs.errors import InputError
from gpuqrs.jobs import evaluate
from gpuqrs.readers.annotations import encode_annotations
from gpuqrs.readers.catalogue import GENERATED_ANNOTATOR
from gpuqrs.readers.writing import write_wfdb
from gpuqrs.results import ownership
from gpuqrs.results.folder import ResultFolder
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
        write_wfdb(folder / f"{name}.hea", list(leads), _FS, ["II", "V1"], ["mV", "mV"])


def prepare(out: str) -> Path:
    """Write the records into the demo's result folder, unless that would harm what is there."""
    if is_url(out):
        raise InputError(f"{out}: the demo needs a local folder")
    results = ResultFolder(out)
    results.check({}, evaluate.STEP.datasets)
    ownership.check_file(results.folder, ownership.REPORT)
    folder = Path(results.folder.root, "synthetic")
    for name in _RECORDS:
        # Ours are written labels first, so a record that lacks those is someone else's.
        taken = [file for file in (folder / f"{name}.dat", folder / f"{name}.hea") if file.exists()]
        if taken and not (folder / f"{name}.{GENERATED_ANNOTATOR}").exists():
            raise InputError(f"{taken[0]}: is not from the demo; use another --out")
    write_database(folder)
    return folder
