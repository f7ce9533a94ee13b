"""Split records into folds, so that no patient is both fitted on and held out."""

import csv
import re
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.text import decode_text
from gpuqrs.store.identity import RecordName

_PATIENT_IN_PATH = re.compile(r"(?:^|/)((?:patient|subject|person|sub-)[-_ ]?\w*?\d+)(?:[/_]|$)", re.IGNORECASE)
# nstdb's records are made from mitdb's, and some of qtdb's are excerpts of mitdb and svdb. Group 1 is the original.
_DERIVED_RECORDS = {"nstdb": r"(11[89])e.*", "qtdb": r"sel([128]\d\d)"}
_SAME_PATIENT = {("mitdb", "202"): "201"}


def _infer_patient(database: str, record: str) -> str:
    """Identify a record's patient from its path and from what is known of public databases, or else by the record."""
    database = database.lower()
    if original := re.fullmatch(_DERIVED_RECORDS.get(database, "$^"), record):
        database, record = "svdb" if original[1].startswith("8") else "mitdb", original[1]
    in_path = _PATIENT_IN_PATH.search(record)
    return f"{database}/{in_path[1] if in_path else _SAME_PATIENT.get((database, record), record)}"


def _read_patient_file(file: str) -> dict[str, str]:
    """Read each record's patient from a file with those two columns, separated by commas, semicolons or tabs."""
    try:
        lines = decode_text(Path(file).read_bytes()).splitlines()
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from error
    rows = [
        [cell.strip() for cell in row] for row in csv.reader(re.sub("[;\t]", ",", line) for line in lines) if any(row)
    ]
    if (
        not rows
        or [cell.lower() for cell in rows[0]] != ["record", "patient"]
        or not all(len(row) == 2 and all(row) for row in rows)
    ):
        raise InputError(f"{file}: must have the header record,patient, and both in every row")
    return dict(rows[1:])


def identify_patients(names: list[RecordName], file: str | None) -> list[str]:
    """Return an identifier of the patient of each (database, record).

    The optional file lists records as RECORD or DATABASE/RECORD. Any other record counts as a patient of its own,
    unless its path names a patient or it is known to share one with another public record.
    """
    patient_by_record = _read_patient_file(file) if file else {}
    from_file = [
        patient_by_record.get(f"{database}/{record}", patient_by_record.get(record)) for database, record in names
    ]
    if patient_by_record and not any(from_file):
        raise InputError(f"{file}: names none of the records, such as {'/'.join(names[0])}")
    return [patient or _infer_patient(*name) for patient, name in zip(from_file, names, strict=True)]


def assign_folds(patients: list[str], folds: int | None, holdout: float, seed: int) -> np.ndarray:
    """Assign the patients to folds at random, and return the fold of each entry of `patients`.

    Without `folds` there are two: fold 0 has the fraction `holdout` of the patients, and fold 1 is fitted on.
    """
    shuffled = np.random.default_rng(seed).permutation(sorted(set(patients))).tolist()
    if len(shuffled) < (folds or 2):
        requirement = f"{folds} folds need as many patients" if folds else "tuning needs two patients, one to hold out"
        raise InputError(f"{requirement}; the labelled records are of {len(shuffled)}")
    held_out_count = min(max(round(holdout * len(shuffled)), 1), len(shuffled) - 1)
    fold = {patient: k % folds if folds else int(k >= held_out_count) for k, patient in enumerate(shuffled)}
    return np.array([fold[patient] for patient in patients])
