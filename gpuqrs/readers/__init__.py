"""Readers: one file a format, each yielding the same `Record`."""

import stat
from collections.abc import Iterator
from pathlib import Path

from gpuqrs.errors import InputError
from gpuqrs.readers import arrays, delimited, edf, mat, wfdb
from gpuqrs.readers.annotations import read_annotations
from gpuqrs.readers.record import Options, Record, ecg_channels, inside

READERS = {
    ".hea": wfdb.read,
    ".edf": edf.read,
    ".mat": mat.read,
    ".npy": arrays.read,
    ".npz": arrays.read,
    ".csv": delimited.read,
    ".tsv": delimited.read,
    ".txt": delimited.read,
}
ANNOTATORS = ("atr", "ecg", "qrs", "beats.csv", "syn")  # looked for in this order, unless one is named
NO_ANNOTATOR = "none"


def locate(path: Path) -> Path:
    """The file to read for a record given with or without its suffix, or by one of its other files."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name one record in it")
    bare = path.with_name(path.name + ".hea")
    if bare.is_file():
        return bare
    if not path.is_file():
        raise InputError(f"{path}: no such file or record")
    suffix, header = path.suffix.lower(), path.with_suffix(".hea")
    if (suffix == ".mat" or suffix not in READERS) and header.is_file():
        return header
    if suffix not in READERS:
        raise InputError(f"{path}: has no .hea file beside it, and is none of {', '.join(READERS)}")
    return path


def _attach_labels(record: Record, annotator: str | None) -> None:
    if annotator == NO_ANNOTATOR:
        record.annotations = record.annotator = None
        return
    lead = record.channels[(ecg_channels(record.channels) or [0])[0]]
    for name in () if record.part else [annotator] if annotator else ANNOTATORS:
        file = inside(record.path.parent, f"{record.path.stem}.{name}", record.path)
        if file.is_file() and file != record.path and file not in record.files:
            record.annotations, record.annotator = read_annotations(file, lead.fs, record.frame_rate), name
            late = record.annotations.beats() / record.annotations.fs > lead.length / lead.fs + 1
            if late.sum() > late.size / 10:
                raise InputError(f"{file}: {late.sum()} of its {late.size} beats lie after the signal's end")
            return
    if annotator and annotator != record.annotator:
        raise InputError(f"{record.path}: has no annotation file {record.path.stem}.{annotator}")


def read_records(path: Path, options: Options) -> Iterator[Record]:
    """The records in one file, with their reference beats."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):  # opening a pipe would wait for ever
            raise InputError(f"{path}: is not a regular file")
        for record in READERS[path.suffix.lower()](path, options):
            _attach_labels(record, options.annotator)
            yield record
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}") from error


def check_stated_rate(record: Record, fs: float | None) -> None:
    """A rate given for one file must not contradict the file."""
    rates = sorted({channel.fs for channel in record.channels})
    if fs is not None and all(abs(fs - rate) > 1e-3 * rate for rate in rates):
        raise InputError(f"{record.path}: states {rates[-1]:g} Hz, which contradicts --fs {fs:g}")


def read_record(path: Path, options: Options) -> Record:
    records = read_records(locate(path), options)
    record = next(records, None)
    if record is None or next(records, None):
        raise InputError(f"{path}: does not hold exactly one record; use `gpuqrs evaluate`")
    check_stated_rate(record, options.fs)
    return record
