"""Splitting records into folds, so that no patient is both fitted on and held out."""

import csv
import re
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.text import decode
from gpuqrs.store.identity import Name

_IN_THE_PATH = re.compile(r"(?:^|/)((?:patient|subject|person|sub-)[-_ ]?\w*?\d+)(?:[/_]|$)", re.IGNORECASE)
# Records that are made from others: nstdb's from mitdb's, and qtdb's excerpts of mitdb and svdb
_DERIVED = {"nstdb": r"(11[89])e.*", "qtdb": r"sel([128]\d\d)"}
_SAME_PATIENT = {("mitdb", "202"): "201"}


def _known_patient(database: str, record: str) -> str:
    database = database.lower()
    if original := re.fullmatch(_DERIVED.get(database, "$^"), record):
        database, record = "svdb" if original[1].startswith("8") else "mitdb", original[1]
    named = _IN_THE_PATH.search(record)
    return f"{database}/{named[1] if named else _SAME_PATIENT.get((database, record), record)}"


def _listed(file: str) -> dict[str, str]:
    try:
        lines = decode(Path(file).read_bytes()).splitlines()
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


def patients_of(names: list[Name], file: str | None) -> list[str]:
    """A file lists records as RECORD or DATABASE/RECORD. Any other record is its own patient, unless more is known."""
    listed = _listed(file) if file else {}
    given = [listed.get(f"{database}/{record}", listed.get(record)) for database, record in names]
    if listed and not any(given):
        raise InputError(f"{file}: names none of the records, such as {'/'.join(names[0])}")
    return [patient or _known_patient(*name) for patient, name in zip(given, names, strict=True)]


def folds_of(patients: list[str], folds: int | None, holdout: float, seed: int) -> np.ndarray:
    """Each record's fold. Without `folds` there are two: 0 is held out, and 1 is fitted on."""
    distinct = np.random.default_rng(seed).permutation(sorted(set(patients))).tolist()
    if len(distinct) < (folds or 2):
        wanted = f"{folds} folds need as many patients" if folds else "tuning needs two patients, one to hold out"
        raise InputError(f"{wanted}; the labelled records are of {len(distinct)}")
    held = min(max(round(holdout * len(distinct)), 1), len(distinct) - 1)
    fold = {patient: k % folds if folds else int(k >= held) for k, patient in enumerate(distinct)}
    return np.array([fold[patient] for patient in patients])
