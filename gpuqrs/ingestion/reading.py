"""Open a file as records: unpack it if it is an archive, and attach the reference labels beside it."""

import contextlib
import dataclasses
import itertools
import os
import stat
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs.errors import InputError, SignalWarning
from gpuqrs.ingestion.leads import EcgRecord
from gpuqrs.readers import archives
from gpuqrs.readers.annotations import ANNOTATORS, NO_ANNOTATOR, SCORED, read_annotations, read_stretches
from gpuqrs.readers.discovery import discover
from gpuqrs.readers.formats import READERS, format_of, label_stems
from gpuqrs.readers.record import Options, Record, inside


def locate(path: Path) -> Path:
    """The file to read for a record given with or without its suffix, or by one of its other files."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name one record in it")
    bare = path.with_name(path.name + ".hea")
    if bare.is_file():
        return bare
    if not path.is_file():
        raise InputError(f"{path}: no such file or record")
    kind, header = format_of(path), path.with_suffix(".hea")
    if kind in (".mat", None) and header.is_file():
        return header
    if kind is None and path.suffix.lower() not in READERS:
        raise InputError(
            f"{path}: has no .hea file beside it, and is none of {', '.join((*READERS, *archives.SUFFIXES))}"
        )
    return path


def _label_files(record: Record, names: Sequence[str]) -> Iterator[tuple[str, Path]]:
    for name, stem in itertools.product(() if record.part else names, label_stems(record.path)):
        text = f"{stem}.{name}"
        if os.path.isfile(text):  # noqa: PTH113 - making a Path costs more than looking
            file = Path(text)
            if file != record.path and file not in record.files and format_of(file) != ".ecg":
                yield name, file


def _attach_labels(record: EcgRecord, annotator: str | None) -> None:
    """Unless one is named, the first file that holds beats. One with only other marks labels no beat."""
    if annotator == NO_ANNOTATOR:
        record.annotations = record.annotator = None
        return
    if annotator:
        inside(record.path.parent, f"{record.path.stem}.{annotator}", record.path)
    lead = record.first_lead
    for name, file in _label_files(record, [annotator] if annotator else ANNOTATORS):
        marks = read_annotations(file, lead.fs, record.frame_rate)
        late = marks.beats() / marks.fs > lead.length / lead.fs + 1
        if late.sum() > late.size / 10:
            raise InputError(f"{file}: {late.sum()} of its {late.size} beats lie after the signal's end")
        end, kinds = lead.length / lead.fs, {episode.kind for episode in record.episodes}
        new = (own for own in marks.episodes if own.kind not in kinds and own.start < end)
        record.episodes += [own._replace(stop=min(own.stop, end)) for own in new]
        if late.size or annotator or not (marks.sample.size or record.annotator):
            record.annotations, record.annotator = marks, name
        if late.size:
            break
    if annotator and annotator != record.annotator:
        raise InputError(f"{record.path}: has no annotation file {record.path.stem}.{annotator}")
    if record.annotations and (listed := next(_label_files(record, [SCORED]), None)):
        record.annotations = dataclasses.replace(record.annotations, scored=read_stretches(listed[1], lead.fs))


def _in_archive(path: Path, options: Options) -> Iterator[EcgRecord]:
    scratch, beside = archives.unpack(path)
    files = [file for file in Path(scratch.name).rglob("*") if file.is_file()]
    entries = [
        (entry.path, entry.name) for entry in discover(Path(scratch.name), options.annotator) if not entry.problem
    ]
    entries = entries or [(file, "") for file in files if len(files) == 1 and file.suffix.lower() in READERS]
    if not entries:
        raise InputError(f"{path}: holds no file of a known format")
    try:
        for file, name in entries:
            for record in _read(file, options):
                with (
                    contextlib.suppress(InputError)
                    if len(entries) == 1 and options.annotator
                    else contextlib.nullcontext()
                ):
                    _attach_labels(record, options.annotator)
                part = "/".join(filter(None, (name * (len(entries) > 1), record.part)))
                yield dataclasses.replace(
                    record, path=path, part=part, files=beside, pieces=_keeping(scratch, record, path)
                )
    except InputError as error:
        raise InputError(str(error).replace(scratch.name, str(path))) from error


def _keeping(scratch: Any, record: Record, path: Path) -> Callable[[], Iterator[list[np.ndarray]]]:
    """Its pieces, which keep the unpacked files for as long as they may be asked for."""

    def pieces() -> Iterator[list[np.ndarray]]:
        try:
            yield from record.pieces()
        except InputError as error:
            raise InputError(str(error).replace(scratch.name, str(path))) from error

    return pieces


def _read(path: Path, options: Options) -> Iterator[EcgRecord]:
    return map(EcgRecord.from_record, READERS[format_of(path) or path.suffix.lower()](path, options))


def read_records(path: Path, options: Options) -> Iterator[EcgRecord]:
    """The records in one file, with their reference beats."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):  # opening a pipe would wait for ever
            raise InputError(f"{path}: is not a regular file")
        for record in (_in_archive if path.suffix.lower() in archives.SUFFIXES else _read)(path, options):
            _attach_labels(record, options.annotator)
            yield record
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}") from error


def check_stated_rate(record: Record, fs: float | None) -> None:
    """A rate given for one file must not contradict the file."""
    rates = sorted({channel.fs for channel in record.channels})
    if fs is not None and all(abs(fs - rate) > 1e-3 * rate for rate in rates):
        raise InputError(f"{record.path}: states {rates[-1]:g} Hz, which contradicts --fs {fs:g}")


def read_record(path: Path, options: Options) -> EcgRecord:
    records = read_records(locate(path), options)
    record = next(records, None)
    if record is None or next(records, None):
        raise InputError(f"{path}: does not hold exactly one record; use `gpuqrs evaluate`")
    check_stated_rate(record, options.fs)
    for note in record.notes:
        warnings.warn(f"{record.path}: {note}", SignalWarning, stacklevel=3)
    return record
