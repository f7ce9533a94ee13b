"""Generate a labelled WFDB database, so that the whole pipeline can be tried with no network."""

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

_FS = 360.0
_DURATION_S = 600
_LEADS = ("II", "V1")
# Each record's heart model, kind of noise and SNR in dB. A record's position here is its seed.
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


def _generate_record(name: str) -> tuple[np.ndarray, Annotations]:
    """Return a demo record's noisy leads in millivolts, as (leads, samples), and its reference annotations."""
    heart, noise_kind, snr_db = _RECORDS[name]
    rng = np.random.default_rng(list(_RECORDS).index(name))
    leads, annotations = generate(heart, _DURATION_S, _FS, rng, leads=len(_LEADS))
    for lead in leads:
        lead_noise = noise.MODELS[noise_kind](lead.size, _FS, rng)
        lead += lead_noise * noise.gain_for_snr(lead, lead_noise, _FS, annotations.beats(), snr_db)
        lead += 0.008 * rng.standard_normal(lead.size)
    return leads, annotations


def example_recordings() -> dict[str, Recording]:
    """Generate the demo's ten labelled recordings, for trying gpuqrs with no network.

    They are synthetic, not real ECG, and every call gives the same ones. Each has ten minutes of the leads II and V1
    at 360 Hz, in millivolts and with noise added, and its reference beats with their labels.

    Returns
    -------
    dict of str to Recording
        The recordings by name, all in the database ``synthetic``. The names say what each shows: ``sinus``, ``slow``,
        ``fast``, ``ectopic``, ``ectopic-noisy``, ``bigeminy``, ``fibrillation``, ``fibrillation-noisy``, ``block``
        and ``paced``. A recording's `signal` has the shape (samples, leads).

    See Also
    --------
    Recording : An ECG in memory, which any job takes as a source.
    evaluate : Run and score detectors on recordings.

    Examples
    --------
    >>> import gpuqrs
    >>> recordings = gpuqrs.example_recordings()
    >>> len(recordings)
    10
    >>> bigeminy = recordings["bigeminy"]
    >>> bigeminy.signal.shape, bigeminy.fs, bigeminy.leads
    ((216000, 2), 360.0, ('II', 'V1'))
    >>> "V" in bigeminy.labels
    True
    """
    recordings = {}
    for name in _RECORDS:
        leads, annotations = _generate_record(name)
        labels = [SYMBOLS[code] for code in annotations.code]
        recordings[name] = Recording(leads.T, _FS, annotations.sample, name, "synthetic", _LEADS, labels)
    return recordings


def write_database(folder: Path) -> None:
    """Write the demo's records as WFDB files, leaving alone those that exist so that a second demo resumes."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (name for name in _RECORDS if not (folder / f"{name}.hea").exists()):
        leads, annotations = _generate_record(name)
        (folder / f"{name}.{GENERATED_ANNOTATOR}").write_bytes(encode_annotations(annotations))
        write_wfdb(folder / f"{name}.hea", list(leads), _FS, _LEADS, ["mV", "mV"])


def prepare_demo_folder(out: str) -> Path:
    """Write the demo's records inside the result folder `out`, and return their folder.

    An error is raised instead if the demo would overwrite files that are not its own.
    """
    if is_url(out):
        raise InputError(f"{out}: the demo needs a local folder")
    results = ResultFolder(out)
    results.check_can_run({}, evaluate.STEP.datasets)
    ownership.check_can_overwrite(results.folder, ownership.REPORT_FILE)
    folder = Path(results.folder.root, "synthetic")
    for name in _RECORDS:
        # The demo writes a record's annotations first, so a record that lacks them is someone else's.
        existing = [file for file in (folder / f"{name}.dat", folder / f"{name}.hea") if file.exists()]
        if existing and not (folder / f"{name}.{GENERATED_ANNOTATOR}").exists():
            raise InputError(f"{existing[0]}: is not from the demo; use another --out")
    write_database(folder)
    return folder
