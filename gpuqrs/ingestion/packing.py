"""Ingest source files into a store in parallel, reading only those that are new or have changed.

A *job* is one file to read. A *task* is a list of jobs, which one worker writes to the store as one *pack* of arrays.
"""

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
from gpuqrs._util.keys import KEY_SEPARATOR, composite_keys, is_among
from gpuqrs._util.paths import path_to_text, text_to_path
from gpuqrs._util.text import describe_error
from gpuqrs.config.specs import Reading
from gpuqrs.errors import InputError
from gpuqrs.ingestion.reading import check_stated_rate, read_records
from gpuqrs.ingestion.sources import Listing
from gpuqrs.readers.annotations import NO_ANNOTATOR
from gpuqrs.readers.catalogue import CATALOGUE, label_provenance
from gpuqrs.readers.discovery import RecordEntry, source_stamp_text
from gpuqrs.readers.formats import label_stems, record_stem
from gpuqrs.readers.record import Options, Record
from gpuqrs.results.failures import Failure, file_failure
from gpuqrs.runtime.pool import SPLIT_PART_COUNT, Pool, WorkerLost
from gpuqrs.store import Store
from gpuqrs.store.identity import RecordIdentity, RecordName, find_moved_records, record_identities
from gpuqrs.store.writer import PackWriter

# The range of the total size of the source files that one task aims for
_MIN_TASK_BYTES = 16 << 20
_MAX_TASK_BYTES = 96 << 20
_MAX_REPORTED_NOTES = 10
_FILE_OVERHEAD_BYTES = 1 << 16  # the fixed cost of opening a record, as bytes read
FileKey = tuple[str, str]  # database and source


class _FileJob(NamedTuple):
    """Describe one source file to ingest.

    `is_single_file` says that the user named the file itself, and not its folder. `name_owners` holds, by record
    name, the stored records from other files that have the names this file would take. `previous_annotator` gave its
    labels when it was last ingested. `size_bytes` estimates how much there is to read.
    """

    database: str
    entry: RecordEntry
    is_single_file: bool
    name_owners: dict[str, RecordIdentity]
    previous_annotator: str | None
    size_bytes: int

    def failure(self, reason: str) -> Failure:
        """Return the failure row that says why this file could not be ingested."""
        return file_failure(self.database, self.entry.name, path_to_text(self.entry.path), reason)


class _IngestTask(NamedTuple):
    """Hold the files that one worker writes as one pack into the store at `folder`."""

    folder: Folder
    options: Options
    jobs: list[_FileJob]

    def split(self) -> list["_IngestTask"]:
        """Divide the files among smaller tasks after a worker crash, or return none if there is only one file."""
        step = -(-len(self.jobs) // SPLIT_PART_COUNT)
        starts = range(0, len(self.jobs), step) if len(self.jobs) > 1 else ()
        return [self._replace(jobs=self.jobs[start : start + step]) for start in starts]


@dataclass
class IngestOutcome:
    """Hold what came of ingesting some files.

    `signals` holds the index rows of the listed records that are in the store and up to date. `added` and `unchanged`
    count files. `missing` names the store's records, in the same databases, whose files no longer exist.
    """

    signals: pa.Table
    added: int = 0
    unchanged: int = 0
    failures: list[Failure] = field(default_factory=list)
    missing: list[RecordName] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.added:,} ingested, {self.unchanged:,} reused, {len(self.failures):,} failed"


def _source_stamp(path: Path, files: list[str], options: Options) -> int:
    """Return a digest that changes when a record's files or the options for reading it do.

    `files` are the record's other files, such as a header's signal files.
    """
    state = source_stamp_text(path, map(text_to_path, files), options)
    return xxhash.xxh3_64_intdigest(state.encode(errors="replace"))


def _check_labels_still_exist(record: Record, job: _FileJob, options: Options) -> None:
    """Raise `InputError` if the label file that a record was last ingested with is missing.

    Otherwise the record would silently get other labels, or none. Nothing is checked if the user names an annotator.
    """
    has_changed = options.annotator is None and job.previous_annotator not in (None, record.annotator)
    if has_changed and not any(Path(f"{stem}.{job.previous_annotator}").exists() for stem in label_stems(record.path)):
        raise InputError(
            f"{record.path}: its {job.previous_annotator} labels are missing; restore them,"
            " name others with --annotator, or pass --prune if they are gone for good"
        )


def _check_name_is_free(rows: list[dict[str, Any]], job: _FileJob) -> None:
    """Raise `InputError` if the record with these index rows would take the name of a different stored record."""
    new = RecordIdentity.from_index_rows(rows)
    owner = job.name_owners.get(new.record)
    if owner and not owner.can_be_replaced_by(new):
        raise InputError(owner.conflict_message(new))


def _add_file(writer: PackWriter, job: _FileJob, options: Options) -> list[str]:
    """Add one file's records to the pack, and return the notes for the user on how they were read."""
    notes, path, catalogue_entry = [], job.entry.path, CATALOGUE.get(job.database.lower())
    state_before = source_stamp_text(path, [], options)
    fs = options.fs or (catalogue_entry.fs if catalogue_entry else None)
    for record in read_records(path, Options(fs, options.annotator)):
        if job.is_single_file:
            check_stated_rate(record, options.fs)
        _check_labels_still_exist(record, job, options)
        name, files = "/".join(filter(None, (job.entry.name, record.part))), list(map(path_to_text, record.files))
        source_columns = {"source": path_to_text(path), "source_stamp": _source_stamp(path, files, options)}
        labels = label_provenance(job.database, record.annotator)
        rows = writer.add(
            record,
            record.ecg_channels,
            record.lead_note,
            database=job.database,
            record=name,
            labels=labels,
            **source_columns,
        )
        rows[0]["source_files"] = files
        _check_name_is_free(rows, job)
        notes += [f"{path_to_text(path)}: {note}" for note in (*record.notes, record.lead_note) if note]
    if source_stamp_text(path, [], options) != state_before:
        raise InputError(f"{path}: changed while it was read")
    return notes


def _run_ingest_task(task: _IngestTask) -> tuple[list[Failure], list[str]]:
    """Write a task's files as one pack, and return the failures and the notes for the user."""
    failures, notes = [], []
    with PackWriter(task.folder) as writer:
        for job in task.jobs:
            checkpoint = writer.checkpoint()
            try:
                notes += _add_file(writer, job, task.options)
            except WriteError:
                raise
            except Exception as error:  # one file, however strange, must not stop the others
                writer.roll_back(checkpoint)
                prefix = "" if isinstance(error, InputError) else f"{path_to_text(job.entry.path)}: "
                failures.append(job.failure(prefix + describe_error(error)))
        writer.commit()
    return failures, notes


def _batch_jobs(jobs: list[_FileJob], workers: int) -> Iterator[list[_FileJob]]:
    """Yield the jobs in consecutive batches of similar total size, aiming at two batches for each worker."""
    target_bytes = np.clip(sum(job.size_bytes for job in jobs) / (2 * workers), _MIN_TASK_BYTES, _MAX_TASK_BYTES)
    batch: list[_FileJob] = []
    batch_bytes = 0
    for job in jobs:
        batch.append(job)
        batch_bytes += job.size_bytes
        if batch_bytes >= target_bytes:
            yield batch
            batch, batch_bytes = [], 0
    if batch:
        yield batch


def _collect_files(listings: list[Listing]) -> dict[FileKey, tuple[Listing, RecordEntry]]:
    """Return each readable file once, by database and path, with its listing and its entry.

    A file that several sources reach gets its name from the outermost. Raises `InputError` if two files would get the
    same name.
    """
    files: dict[FileKey, tuple[Listing, RecordEntry]] = {}
    for listing in listings:
        for entry in (entry for entry in listing.entries if not entry.problem):
            file = (listing.database, path_to_text(entry.path))
            if file not in files or len(entry.name) > len(files[file][1].name):
                files[file] = (listing, entry)
    source_by_name: dict[RecordName, str] = {}
    for (database, source), (_, entry) in files.items():
        other_source = source_by_name.setdefault((database, entry.name), source)
        if other_source != source:
            raise InputError(
                f"{source} and {other_source} would both be {database}/{entry.name}; name one as NAME=PATH"
            )
    return files


def _entry_name(identity: RecordIdentity) -> str:
    """Return the name under which a record's file is listed.

    That is the record's name, without the part that tells it from other records in the same file.
    """
    file_name = (identity.source or "").rpartition("/")[2]
    file_names = (record_stem(file_name), file_name)
    parts = identity.record.split("/")
    file_part = max((k for k, part in enumerate(parts) if part in file_names), default=len(parts) - 1)
    return "/".join(parts[: file_part + 1])


class _StoredFiles:
    """Look up what a store holds, by source file and by the name under which the file is listed.

    `by_file` gives a file's `source_files`, `source_stamp`, `annotator`, `has_current_format` and `name`. `by_name`
    gives the identities of the records under a database and entry name.
    """

    def __init__(self, store: Store) -> None:
        index = store.index()
        index = index.append_column("has_current_format", index["episodes"].is_valid())
        first_rows = index.filter(index["source_files"].is_valid()).select(
            ["source_files", "source_stamp", "annotator", "has_current_format"]
        )
        self.by_file: dict[FileKey, dict[str, Any]] = {}
        self.by_name: dict[RecordName, list[RecordIdentity]] = {}
        for identity, row in zip(record_identities(index), first_rows.to_pylist(), strict=True):
            row["name"] = _entry_name(identity)
            self.by_file[identity.database, identity.source or ""] = row
            self.by_name.setdefault((identity.database, row["name"]), []).append(identity)


def _is_unchanged(path: Path, stored_file: dict[str, Any], options: Options, keep_labels: bool) -> bool:
    """Return whether the store's copy of a file was made from the same files with the same options.

    A copy in an older format does not count, since it lacks the record's subject, episodes and notes, unless the run
    asks for no labels. With `keep_labels`, a run that asks for no labels also accepts a copy that has them.
    """
    annotators = [options.annotator]
    if keep_labels and options.annotator == NO_ANNOTATOR:
        annotators += [None, stored_file["annotator"]]
    stamps = (_source_stamp(path, stored_file["source_files"], Options(options.fs, name)) for name in annotators)
    is_outdated = not stored_file["has_current_format"] and options.annotator != NO_ANNOTATOR
    return not is_outdated and stored_file["source_stamp"] in stamps


def _estimate_size_bytes(path: Path, stored_file: dict[str, Any] | None) -> int:
    """Estimate the bytes to read for a record, including the fixed cost of opening it.

    Until a WFDB record has been ingested, its signal files are guessed from the header's name.
    """
    stem, _, suffix = str(path).rpartition(".")
    usual_signal_files = [f"{stem}.dat", f"{stem}.mat"] if suffix == "hea" else []
    total = _FILE_OVERHEAD_BYTES
    for name in {str(path), *(map(text_to_path, stored_file["source_files"]) if stored_file else usual_signal_files)}:
        with contextlib.suppress(OSError):
            total += os.path.getsize(name)  # noqa: PTH202
    return total


def _plan_jobs(
    files: dict[FileKey, tuple[Listing, RecordEntry]], store: Store, spec: Reading, force: bool, keep_labels: bool
) -> list[_FileJob]:
    """Return a job for each file that is new, changed or renamed, or for every file with `force`."""
    stored, options, jobs = _StoredFiles(store), Options(spec.fs, spec.annotator), []
    for file, (listing, entry) in files.items():
        stored_file = stored.by_file.get(file)
        name_owners = {
            identity.record: identity
            for identity in stored.by_name.get((listing.database, entry.name), ())
            if (identity.database, identity.source) not in files and not (spec.prune and identity.is_file_missing)
        }
        if stored_file and name_owners:
            # Keep the stored name, as when 100.hea is missing and 100.csv would otherwise take over the name 100.
            entry, name_owners = entry._replace(name=stored_file["name"]), {}
        if (
            stored_file
            and stored_file["name"] == entry.name
            and not force
            and _is_unchanged(entry.path, stored_file, options, keep_labels)
        ):
            continue
        annotator = stored_file["annotator"] if stored_file and not spec.prune else None
        jobs.append(
            _FileJob(
                listing.database,
                entry,
                listing.is_single_file,
                name_owners,
                annotator,
                _estimate_size_bytes(entry.path, stored_file),
            )
        )
    return jobs


def ingest_files(
    listings: list[Listing], url: str, spec: Reading, pool: Pool, force: bool = False, keep_labels: bool = False
) -> IngestOutcome:
    """Ingest the listed files that are new or have changed into the store at `url`, creating it if need be.

    `force` reads unchanged files too. With `keep_labels`, `--annotator none` does not read a stored record again just
    to drop its labels. A stored record whose file is missing is removed if it has only moved, or if `spec.prune` is
    set. A file that cannot be read is listed in the outcome's failures, and does not stop the others.
    """
    files, store = _collect_files(listings), Store(url, create=True)
    jobs = _plan_jobs(files, store, spec, force, keep_labels)
    tasks = [
        _IngestTask(store.folder, Options(spec.fs, spec.annotator), batch) for batch in _batch_jobs(jobs, pool.size)
    ]
    if tasks:
        store.upgrade()
    failed, notes = list[Failure](), list[str]()
    for task, result in pool.map(_run_ingest_task, tasks, "ingest", _IngestTask.split, on_any_worker=True):
        if isinstance(result, WorkerLost):
            result = [job.failure(f"{path_to_text(job.entry.path)}: {result}") for job in task.jobs], []
        failed += result[0]
        notes += result[1]
    for note in sorted(notes)[:_MAX_REPORTED_NOTES]:
        pool.reporter.say(f"warning: {note}")
    if len(notes) > _MAX_REPORTED_NOTES:
        pool.reporter.say(
            f"and {len(notes) - _MAX_REPORTED_NOTES:,} more warnings,"
            " which are in the column `notes` of the store's index"
        )

    index, databases = store.index(), {listing.database for listing in listings}
    records = [identity for identity in record_identities(index) if identity.database in databases]
    missing = {
        identity.name
        for identity in records
        if (identity.database, identity.source) not in files and identity.is_file_missing
    }
    forgotten = missing if spec.prune or not missing else missing & find_moved_records(records)
    if tasks or forgotten:
        store.collect_garbage(forgotten)
    good_files = files.keys() - {(failure["database"], failure["source"]) for failure in failed}
    signals = index.filter(
        is_among(
            composite_keys(index, ("database", "source")), pa.array(map(KEY_SEPARATOR.join, good_files), pa.string())
        )
    )
    listing_failures = [
        file_failure(listing.database, entry.name, path_to_text(entry.path), entry.problem)
        for listing in listings
        for entry in listing.entries
        if entry.problem
    ]
    return IngestOutcome(
        signals, len(jobs) - len(failed), len(files) - len(jobs), listing_failures + failed, sorted(missing - forgotten)
    )
