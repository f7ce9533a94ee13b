"""Bringing records into a store: in parallel, and only those that are new or have changed."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash

from gpuqrs._util.files import Folder, WriteError
from gpuqrs._util.keys import SEPARATOR, among, keys
from gpuqrs._util.paths import as_text, from_text
from gpuqrs._util.text import describe_error
from gpuqrs.config.specs import Reading
from gpuqrs.errors import InputError
from gpuqrs.ingestion.reading import check_stated_rate, read_records
from gpuqrs.ingestion.sources import Listing
from gpuqrs.readers.annotations import NO_ANNOTATOR
from gpuqrs.readers.catalogue import CATALOGUE, provenance
from gpuqrs.readers.discovery import Entry, state_of
from gpuqrs.readers.formats import label_stems, stem_of
from gpuqrs.readers.record import Options, Record
from gpuqrs.results.failures import Failure, of_file
from gpuqrs.runtime.pool import SPLIT_INTO, Pool, WorkerLost
from gpuqrs.store import Store
from gpuqrs.store.identity import Known, Name, known_records, moved_away
from gpuqrs.store.writer import PackWriter

_SMALLEST_TASK, _LARGEST_TASK = 16 << 20, 96 << 20  # bytes of source files
_MOST_NOTES = 10
_OPENING_COST = 1 << 16  # what opening a record costs, as bytes read
File = tuple[str, str]  # database and source


class _Job(NamedTuple):
    """`rivals` are the records of other files that have this one's names. `annotator` last gave its labels."""

    database: str
    entry: Entry
    single: bool
    rivals: dict[str, Known]
    annotator: str | None
    size: int

    def failure(self, reason: str) -> Failure:
        return of_file(self.database, self.entry.name, as_text(self.entry.path), reason)


class _Task(NamedTuple):
    folder: Folder
    options: Options
    jobs: list[_Job]

    def split(self) -> list["_Task"]:
        step = -(-len(self.jobs) // SPLIT_INTO)
        starts = range(0, len(self.jobs), step) if len(self.jobs) > 1 else ()
        return [self._replace(jobs=self.jobs[start : start + step]) for start in starts]


@dataclass
class Ingested:
    """`signals` holds the index rows of the listed records that are in the store and up to date.

    `missing` are the store's records, in the same databases, whose files are not there.
    """

    signals: pa.Table
    added: int = 0
    unchanged: int = 0
    failures: list[Failure] = field(default_factory=list)
    missing: list[Name] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.added:,} ingested, {self.unchanged:,} reused, {len(self.failures):,} failed"


def _stamp(path: Path, files: list[str], options: Options) -> int:
    state = state_of(path, map(from_text, files), options)
    return xxhash.xxh3_64_intdigest(state.encode(errors="replace"))


def _check_labels_are_there(record: Record, job: _Job, options: Options) -> None:
    """A label file that is away must not turn its record into one with other labels, or none."""
    has_changed = options.annotator is None and job.annotator not in (None, record.annotator)
    if has_changed and not any(Path(f"{stem}.{job.annotator}").exists() for stem in label_stems(record.path)):
        raise InputError(
            f"{record.path}: its {job.annotator} labels are missing; restore them, name others with --annotator,"
            " or pass --prune if they are gone for good"
        )


def _check_name_is_free(rows: list[dict[str, Any]], job: _Job) -> None:
    new = Known.of_rows(rows)
    rival = job.rivals.get(new.record)
    if rival and not rival.yields_to(new):
        raise InputError(rival.refusal(new))


def _add(writer: PackWriter, job: _Job, options: Options) -> list[str]:
    """Gives what the user should know of how it was read."""
    notes, path, known = [], job.entry.path, CATALOGUE.get(job.database.lower())
    before = state_of(path, [], options)
    rate = options.fs or (known.fs if known else None)
    for record in read_records(path, Options(rate, options.annotator)):
        if job.single:
            check_stated_rate(record, options.fs)
        _check_labels_are_there(record, job, options)
        name, files = "/".join(filter(None, (job.entry.name, record.part))), list(map(as_text, record.files))
        origin = {"source": as_text(path), "source_stamp": _stamp(path, files, options)}
        labels = provenance(job.database, record.annotator)
        rows = writer.add(
            record, record.ecg, record.choice, database=job.database, record=name, labels=labels, **origin
        )
        rows[0]["source_files"] = files
        _check_name_is_free(rows, job)
        notes += [f"{as_text(path)}: {note}" for note in (*record.notes, record.choice) if note]
    if state_of(path, [], options) != before:
        raise InputError(f"{path}: changed while it was read")
    return notes


def _ingest(task: _Task) -> tuple[list[Failure], list[str]]:
    failures, notes = [], []
    with PackWriter(task.folder) as writer:
        for job in task.jobs:
            mark = writer.mark()
            try:
                notes += _add(writer, job, task.options)
            except WriteError:
                raise
            except Exception as error:  # one file, however strange, must not stop the others
                writer.undo(mark)
                where = "" if isinstance(error, InputError) else f"{as_text(job.entry.path)}: "
                failures.append(job.failure(where + describe_error(error)))
        writer.commit()
    return failures, notes


def _batches(jobs: list[_Job], workers: int) -> Iterator[list[_Job]]:
    target = np.clip(sum(job.size for job in jobs) / (2 * workers), _SMALLEST_TASK, _LARGEST_TASK)
    batch: list[_Job] = []
    held = 0
    for job in jobs:
        batch.append(job)
        held += job.size
        if held >= target:
            yield batch
            batch, held = [], 0
    if batch:
        yield batch


def _files(listings: list[Listing]) -> dict[File, tuple[Listing, Entry]]:
    """Each readable file once. One that several sources reach gets its name from the outermost."""
    files: dict[File, tuple[Listing, Entry]] = {}
    for listing in listings:
        for entry in (entry for entry in listing.entries if not entry.problem):
            file = (listing.database, as_text(entry.path))
            if file not in files or len(entry.name) > len(files[file][1].name):
                files[file] = (listing, entry)
    sources: dict[Name, str] = {}
    for (database, source), (_, entry) in files.items():
        other = sources.setdefault((database, entry.name), source)
        if other != source:
            raise InputError(f"{source} and {other} would both be {database}/{entry.name}; name one as NAME=PATH")
    return files


def _name_of_file(known: Known) -> str:
    """The name of the file's entry: a record's own, less the part that tells it from others in that file."""
    file = (known.source or "").rpartition("/")[2]
    names = (stem_of(file), file)
    parts = known.record.split("/")
    last = max((k for k, part in enumerate(parts) if part in names), default=len(parts) - 1)
    return "/".join(parts[: last + 1])


class _Held:
    """What a store has, by file and by the name of the file's entry."""

    def __init__(self, store: Store) -> None:
        index = store.index()
        index = index.append_column("is_current", index["episodes"].is_valid())
        firsts = index.filter(index["source_files"].is_valid()).select(
            ["source_files", "source_stamp", "annotator", "is_current"]
        )
        self.by_file: dict[File, dict[str, Any]] = {}
        self.by_name: dict[Name, list[Known]] = {}
        for known, row in zip(known_records(index), firsts.to_pylist(), strict=True):
            row["name"] = _name_of_file(known)
            self.by_file[known.database, known.source or ""] = row
            self.by_name.setdefault((known.database, row["name"]), []).append(known)


def _is_unchanged(path: Path, held: dict[str, Any], options: Options, keep_labels: bool) -> bool:
    """What an older format holds is read again, since it lacks the record's context."""
    annotators = [options.annotator]
    if keep_labels and options.annotator == NO_ANNOTATOR:
        annotators += [None, held["annotator"]]
    stamps = (_stamp(path, held["source_files"], Options(options.fs, name)) for name in annotators)
    is_outdated = not held["is_current"] and options.annotator != NO_ANNOTATOR
    return not is_outdated and held["source_stamp"] in stamps


def _size(path: Path, held: dict[str, Any] | None) -> int:
    """The bytes of a record's samples. Before it has been read, a header's usual signal files are a guess."""
    stem, _, suffix = str(path).rpartition(".")
    usual = [f"{stem}.dat", f"{stem}.mat"] if suffix == "hea" else []
    total = _OPENING_COST
    for name in {str(path), *(map(from_text, held["source_files"]) if held else usual)}:
        with contextlib.suppress(OSError):
            total += os.path.getsize(name)  # noqa: PTH202
    return total


def _plan(
    files: dict[File, tuple[Listing, Entry]], store: Store, spec: Reading, force: bool, keep_labels: bool
) -> list[_Job]:
    held, options, jobs = _Held(store), Options(spec.fs, spec.annotator), []
    for file, (listing, entry) in files.items():
        own = held.by_file.get(file)
        rivals = {
            known.record: known
            for known in held.by_name.get((listing.database, entry.name), ())
            if (known.database, known.source) not in files and not (spec.prune and known.is_away)
        }
        if own and rivals:  # as when 100.hea is away, and 100.csv would take over its name
            entry, rivals = entry._replace(name=own["name"]), {}
        if own and own["name"] == entry.name and not force and _is_unchanged(entry.path, own, options, keep_labels):
            continue
        annotator = own["annotator"] if own and not spec.prune else None
        jobs.append(_Job(listing.database, entry, listing.single, rivals, annotator, _size(entry.path, own)))
    return jobs


def pack(
    listings: list[Listing], url: str, spec: Reading, pool: Pool, force: bool = False, keep_labels: bool = False
) -> Ingested:
    """With `keep_labels`, `--annotator none` takes a labelled record as the store has it."""
    files, store = _files(listings), Store(url, create=True)
    jobs = _plan(files, store, spec, force, keep_labels)
    tasks = [_Task(store.folder, Options(spec.fs, spec.annotator), batch) for batch in _batches(jobs, pool.size)]
    if tasks:
        store.upgrade()
    failed, notes = list[Failure](), list[str]()
    for task, result in pool.map(_ingest, tasks, "ingest", _Task.split, anywhere=True):
        if isinstance(result, WorkerLost):
            result = [job.failure(f"{as_text(job.entry.path)}: {result}") for job in task.jobs], []
        failed += result[0]
        notes += result[1]
    for note in sorted(notes)[:_MOST_NOTES]:
        pool.reporter.say(f"warning: {note}")
    if len(notes) > _MOST_NOTES:
        pool.reporter.say(
            f"and {len(notes) - _MOST_NOTES:,} more warnings, which are in the column `notes` of the store's index"
        )

    index, databases = store.index(), {listing.database for listing in listings}
    records = [known for known in known_records(index) if known.database in databases]
    missing = {known.name for known in records if (known.database, known.source) not in files and known.is_away}
    forgotten = missing if spec.prune or not missing else missing & moved_away(records)
    if tasks or forgotten:
        store.tidy(forgotten)
    good = files.keys() - {(failure["database"], failure["source"]) for failure in failed}
    signals = index.filter(among(keys(index, ("database", "source")), pa.array(map(SEPARATOR.join, good), pa.string())))
    problems = [
        of_file(listing.database, entry.name, as_text(entry.path), entry.problem)
        for listing in listings
        for entry in listing.entries
        if entry.problem
    ]
    return Ingested(
        signals, len(jobs) - len(failed), len(files) - len(jobs), problems + failed, sorted(missing - forgotten)
    )
