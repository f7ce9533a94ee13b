"""A generated, labelled WFDB database, so that the whole pipeline can be tried with no network."""

from pathlib import Path

import numpy as np

from gpuqrs._util.files import is_url
from gpuqrs.config.recording import Recording
from gpuqrs.errors import InputError
from gpuqrs.jobs import evaluate
from gpuqrs.readers.annotations import encode_annotations
from gpuqrs.readers.catalogue import GENERATED_ANNOTATOR
from gpuqrs.readers.writing import write_wfdb
from gpuqrs.results import ownership
from gpuqrs.results.folder import ResultFolder
from gpuqrs.scoring.annotations import SYMBOLS, Annotations
from gpuqrs.synthetic import noise
from gpuqrs.synthetic.ecg import Heart, generate

_FS, _SECONDS, _LEADS = 360.0, 600, ("II", "V1")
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


def _generate(name: str) -> tuple[np.ndarray, Annotations]:
    heart, kind, snr_db = _RECORDS[name]
    rng = np.random.default_rng(list(_RECORDS).index(name))
    leads, marks = generate(heart, _SECONDS, _FS, rng, leads=len(_LEADS))
    for lead in leads:
        added = noise.MODELS[kind](lead.size, _FS, rng)
        lead += added * noise.gain_for(lead, added, _FS, marks.beats(), snr_db)
        lead += 0.008 * rng.standard_normal(lead.size)
    return leads, marks


def example_recordings() -> dict[str, Recording]:
    """The demo's ten generated recordings by name, to try things on with no network. They are not real ECG.

    Each has ten minutes of two leads in millivolts, with its beats.

    Examples
    --------
    >>> import gpuqrs
    >>> gpuqrs.example_recordings()["bigeminy"].signal.shape
    (216000, 2)
    """
    recordings = {}
    for name in _RECORDS:
        leads, marks = _generate(name)
        labels = [SYMBOLS[code] for code in marks.code]
        recordings[name] = Recording(leads.T, _FS, marks.sample, name, "synthetic", _LEADS, labels)
    return recordings


def write_database(folder: Path) -> None:
    """Records that exist already are left alone, so that a second demo resumes."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (name for name in _RECORDS if not (folder / f"{name}.hea").exists()):
        leads, marks = _generate(name)
        (folder / f"{name}.{GENERATED_ANNOTATOR}").write_bytes(encode_annotations(marks))
        write_wfdb(folder / f"{name}.hea", list(leads), _FS, _LEADS, ["mV", "mV"])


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
