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
from gpuqrs.readers.annotations import (
    DEFAULT_ANNOTATORS,
    NO_ANNOTATOR,
    SCORED_SUFFIX,
    read_annotations,
    read_scored_intervals,
)
from gpuqrs.readers.discovery import discover
from gpuqrs.readers.formats import READERS, detect_format, label_stems
from gpuqrs.readers.record import Options, Record, safe_join


def locate_record_file(path: Path) -> Path:
    """Return the file to read for a record, or raise `InputError` if there is none of a known format.

    A WFDB record may be named without a suffix, or by its signal or annotation file. The result is then its header.
    """
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name one record in it")
    appended_header = path.with_name(path.name + ".hea")
    if appended_header.is_file():
        return appended_header
    if not path.is_file():
        raise InputError(f"{path}: no such file or record")
    file_format, header = detect_format(path), path.with_suffix(".hea")
    if file_format in (".mat", None) and header.is_file():
        return header
    if file_format is None and path.suffix.lower() not in READERS:
        raise InputError(
            f"{path}: has no .hea file beside it, and is none of {', '.join((*READERS, *archives.SUFFIXES))}"
        )
    return path


def _find_label_files(record: Record, annotators: Sequence[str]) -> Iterator[tuple[str, Path]]:
    """Yield the annotator and the path of each label file beside a record, in the order of `annotators`.

    A record that is only one part of its file has none.
    """
    for annotator, stem in itertools.product(() if record.part else annotators, label_stems(record.path)):
        file_name = f"{stem}.{annotator}"
        if os.path.isfile(file_name):  # noqa: PTH113 - making a Path costs more than looking
            file = Path(file_name)
            if file != record.path and file not in record.files and detect_format(file) != ".ecg":
                yield annotator, file


def _attach_labels(record: EcgRecord, annotator: str | None) -> None:
    """Set a record's reference annotations, episodes and scored stretches from the files beside it.

    Unless an `annotator` is named, the annotations come from the first file that holds beats. A file with only other
    marks gives its episodes, but no annotations. Labels that the reader found are kept if no file replaces them, except
    that the annotator "none" removes the annotations.

    Raises `InputError` if the named annotator has no labels, or if over a tenth of a file's beats lie more than a
    second after the signal's end.
    """
    if annotator == NO_ANNOTATOR:
        record.annotations = record.annotator = None
        return
    if annotator:
        safe_join(record.path.parent, f"{record.path.stem}.{annotator}", record.path)
    lead = record.annotation_channel
    for name, file in _find_label_files(record, [annotator] if annotator else DEFAULT_ANNOTATORS):
        annotations = read_annotations(file, lead.fs, record.frame_rate)
        is_beat_late = annotations.beats() / annotations.fs > lead.length / lead.fs + 1
        if is_beat_late.sum() > is_beat_late.size / 10:
            raise InputError(
                f"{file}: {is_beat_late.sum()} of its {is_beat_late.size} beats lie after the signal's end"
            )
        duration_s, known_kinds = lead.length / lead.fs, {episode.kind for episode in record.episodes}
        new_episodes = (
            episode
            for episode in annotations.episodes
            if episode.kind not in known_kinds and episode.start < duration_s
        )
        record.episodes += [episode._replace(stop=min(episode.stop, duration_s)) for episode in new_episodes]
        has_beats = is_beat_late.size > 0
        if has_beats or annotator or not (annotations.sample.size or record.annotator):
            record.annotations, record.annotator = annotations, name
        if has_beats:
            break
    if annotator and annotator != record.annotator:
        raise InputError(f"{record.path}: has no annotation file {record.path.stem}.{annotator}")
    if record.annotations and (scored_file := next(_find_label_files(record, [SCORED_SUFFIX]), None)):
        record.annotations = dataclasses.replace(
            record.annotations, scored=read_scored_intervals(scored_file[1], lead.fs)
        )


def _read_archive(path: Path, options: Options) -> Iterator[EcgRecord]:
    """Unpack an archive into a temporary folder, and yield its records with the archive as their path."""
    unpacked, sidecar_files = archives.unpack(path)
    files = [file for file in Path(unpacked.name).rglob("*") if file.is_file()]
    entries = [
        (entry.path, entry.name) for entry in discover(Path(unpacked.name), options.annotator) if not entry.problem
    ]
    entries = entries or [(file, "") for file in files if len(files) == 1 and file.suffix.lower() in READERS]
    if any(file.suffix.lower() in archives.SUFFIXES for file in [file for file, _ in entries] or files):
        raise InputError(f"{path}: holds another archive, and the limit is one level; unpack it first")
    if not entries:
        raise InputError(f"{path}: holds no file of a known format")
    try:
        for file, name in entries:
            for record in _read_plain_file(file, options):
                # The named labels of a lone record may lie beside the archive, where `read_records` looks next.
                may_lack_labels = len(entries) == 1 and options.annotator
                with contextlib.suppress(InputError) if may_lack_labels else contextlib.nullcontext():
                    _attach_labels(record, options.annotator)
                part = "/".join(filter(None, (name if len(entries) > 1 else "", record.part)))
                yield dataclasses.replace(
                    record,
                    path=path,
                    part=part,
                    files=sidecar_files,
                    pieces=_pieces_from_archive(unpacked, record, path),
                )
    except InputError as error:
        raise InputError(str(error).replace(unpacked.name, str(path))) from error


def _pieces_from_archive(unpacked: Any, record: Record, path: Path) -> Callable[[], Iterator[list[np.ndarray]]]:
    """Return a function that yields the record's samples in blocks, as `record.pieces` does.

    It holds a reference to `unpacked`, so that the temporary folder is not deleted while the samples may still be read.
    """

    def pieces() -> Iterator[list[np.ndarray]]:
        """Yield the record's pieces, naming the archive instead of the temporary folder in any error."""
        try:
            yield from record.pieces()
        except InputError as error:
            raise InputError(str(error).replace(unpacked.name, str(path))) from error

    return pieces


def _read_plain_file(path: Path, options: Options) -> Iterator[EcgRecord]:
    """Return the records in a file that is not an archive, from the reader for its format."""
    return map(EcgRecord.from_record, READERS[detect_format(path) or path.suffix.lower()](path, options))


def read_records(path: Path, options: Options) -> Iterator[EcgRecord]:
    """Yield the records in one file or archive, with their reference labels attached."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):  # opening a pipe would wait for ever
            raise InputError(f"{path}: is not a regular file")
        read = _read_archive if path.suffix.lower() in archives.SUFFIXES else _read_plain_file
        for record in read(path, options):
            _attach_labels(record, options.annotator)
            yield record
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}") from error


def check_stated_rate(record: Record, fs: float | None) -> None:
    """Raise `InputError` if the sampling rate that the user gave differs by over 0.1% from every channel's."""
    rates = sorted({channel.fs for channel in record.channels})
    if fs is not None and all(abs(fs - rate) > 1e-3 * rate for rate in rates):
        raise InputError(f"{record.path}: states {rates[-1]:g} Hz, which contradicts --fs {fs:g}")


def read_record(path: Path, options: Options) -> EcgRecord:
    """Read the one record that `path` names, and give a `SignalWarning` for each note on how it was read."""
    records = read_records(locate_record_file(path), options)
    record = next(records, None)
    if record is None or next(records, None):
        raise InputError(f"{path}: does not hold exactly one record; use `gpuqrs evaluate`")
    check_stated_rate(record, options.fs)
    for note in record.notes:
        warnings.warn(f"{record.path}: {note}", SignalWarning, stacklevel=3)
    return record
