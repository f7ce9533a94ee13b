"""Ingest source files into a store, reading only those that are new or have changed."""

import functools
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa
import xxhash

from gpuqrs._util.keys import KEY_SEPARATOR, composite_keys, is_among, record_keys
from gpuqrs._util.paths import path_to_text, text_to_path
from gpuqrs.config.specs import Reading
from gpuqrs.errors import InputError
from gpuqrs.ingestion.leads import is_lead_needed
from gpuqrs.ingestion.reading import check_stated_rate, read_records
from gpuqrs.ingestion.sources import Listing
from gpuqrs.ingestion.tasks import FileJob, measure_files, run_jobs
from gpuqrs.readers.annotations import NO_ANNOTATOR
from gpuqrs.readers.catalogue import CATALOGUE, label_provenance
from gpuqrs.readers.discovery import RecordEntry, extend_source_stamp, source_stamp_text
from gpuqrs.readers.formats import label_stems, record_stem
from gpuqrs.readers.record import Options, Record
from gpuqrs.results.failures import Failure, file_failure
from gpuqrs.runtime.pool import Pool
from gpuqrs.store import Store, omitted_rows
from gpuqrs.store.identity import RecordIdentity, RecordName, find_moved_records, record_identities
from gpuqrs.store.integrity import open_for_writing
from gpuqrs.store.writer import PackWriter

_MAX_REPORTED_NOTES = 10
FileKey = tuple[str, str]  # database and source


@dataclass
class _FileJob(FileJob):
    """Describe one source file to ingest.

    `is_single_file` says that the user named the file itself, and not its folder. `name_owners` holds, by record
    name, the stored records from other files that have the names this file would take. `previous_annotator` gave its
    labels when it was last ingested. `leads` are those whose samples to store, or None for every channel.
    """

    is_single_file: bool
    name_owners: dict[str, RecordIdentity]
    previous_annotator: str | None
    leads: list[str] | None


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


def _digest(stamp_text: str) -> int:
    """Return the digest of a source stamp that a store keeps."""
    return xxhash.xxh3_64_intdigest(stamp_text.encode(errors="replace"))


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
    owner = job.name_owners.get(rows[0]["record"])
    if owner and not owner.can_be_replaced_by(new := RecordIdentity.from_index_rows(rows)):
        raise InputError(owner.conflict_message(new))


def _add_file(writer: PackWriter, job: _FileJob, options: Options) -> list[str]:
    """Add one file's records to the pack, and return the notes for the user on how they were read."""
    notes, path, catalogue_entry = [], job.entry.path, CATALOGUE.get(job.database.lower())
    state_before = source_stamp_text(path, options)
    fs = options.fs or (catalogue_entry.fs if catalogue_entry else None)
    for record in read_records(path, Options(fs, options.annotator)):
        if job.is_single_file:
            check_stated_rate(record, options.fs)
        _check_labels_still_exist(record, job, options)
        name, files = "/".join(filter(None, (job.entry.name, record.part))), list(map(path_to_text, record.files))
        stamp = _digest(extend_source_stamp(state_before, map(str, record.files)))
        ranks = {k: rank for rank, k in enumerate(record.ecg_channels)}
        omitted = {
            k
            for k, channel in enumerate(record.channels)
            if not is_lead_needed(job.leads, channel.name, ranks.get(k, -1))
        }
        labels = label_provenance(job.database, record.annotator)
        rows = writer.add(
            record,
            record.ecg_channels,
            record.lead_note,
            omitted,
            database=job.database,
            record=name,
            labels=labels,
            source=path_to_text(path),
            source_stamp=stamp,
        )
        rows[0]["source_files"] = files
        _check_name_is_free(rows, job)
        notes += [f"{path_to_text(path)}: {note}" for note in (*record.notes, record.lead_note) if note]
    if source_stamp_text(path, options) != state_before:
        raise InputError(f"{path}: changed while it was read")
    return notes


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
    gives the identities of the records under a database and entry name. `partial_records` gives the names of the
    stored leads of each record that has omitted ones.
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
        is_omitted, keys = omitted_rows(index), record_keys(index)
        is_partial = is_among(keys, keys.filter(is_omitted))
        self.partial_records: dict[str, list[str]] = {key: [] for key in keys.filter(is_omitted).unique().to_pylist()}
        stored = is_partial & ~is_omitted
        for key, lead in zip(keys.filter(stored).to_pylist(), index["lead"].filter(stored).to_pylist(), strict=True):
            self.partial_records[key].append(lead)

    def vanished_records(self, database: str, files: Collection[FileKey]) -> list[RecordIdentity]:
        """Return a database's records whose files are missing. Those among the listed `files` need no check."""
        records = (record for name, group in self.by_name.items() if name[0] == database for record in group)
        return [record for record in records if (database, record.source) not in files and record.is_file_missing]

    def leads_to_keep(self, replaced: Iterable[RecordIdentity], leads: list[str] | None) -> list[str] | None:
        """Return `leads` and those that the store has of the `replaced` records, or None for every channel.

        A file that is read again, because it has changed or moved, thus never leaves the store with fewer leads.
        """
        for identity in replaced:
            stored_leads = self.partial_records.get(KEY_SEPARATOR.join(identity.name))
            if leads is None or stored_leads is None:
                return None
            leads = list(dict.fromkeys([*leads, *stored_leads]))
        return leads


def _is_unchanged(path: Path, stored_file: dict[str, Any], options: Options, keep_labels: bool) -> bool:
    """Return whether the store's copy of a file was made from the same files with the same options.

    A copy in an older format does not count, since it lacks the record's subject, episodes and notes, unless the run
    asks for no labels. With `keep_labels`, a run that asks for no labels also accepts a copy that has them.
    """
    annotators = [options.annotator]
    if keep_labels and options.annotator == NO_ANNOTATOR:
        annotators += [None, stored_file["annotator"]]
    files = list(map(text_to_path, stored_file["source_files"]))
    stamps = (
        _digest(extend_source_stamp(source_stamp_text(path, Options(options.fs, name)), files)) for name in annotators
    )
    is_outdated = not stored_file["has_current_format"] and options.annotator != NO_ANNOTATOR
    return not is_outdated and stored_file["source_stamp"] in stamps


def _plan_jobs(
    files: dict[FileKey, tuple[Listing, RecordEntry]],
    store: Store,
    spec: Reading,
    force: bool,
    keep_labels: bool,
    leads: list[str] | None,
) -> list[_FileJob]:
    """Return a job for each file that is new, changed or renamed, or for every file with `force`."""
    stored, options, jobs = _StoredFiles(store), Options(spec.fs, spec.annotator), []
    # A new file may be a stored record's, under another name.
    leads_of_new_file = functools.cache(
        lambda database: stored.leads_to_keep(stored.vanished_records(database, files), leads)
    )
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
        file_sizes = measure_files(entry.path, stored_file["source_files"] if stored_file else None)
        replaced = stored.by_name.get((listing.database, stored_file["name"] if stored_file else entry.name))
        kept_leads = stored.leads_to_keep(replaced, leads) if replaced else leads_of_new_file(listing.database)
        jobs.append(
            _FileJob(listing.database, entry, file_sizes, listing.is_single_file, name_owners, annotator, kept_leads)
        )
    return jobs


def ingest_files(
    listings: list[Listing],
    url: str,
    spec: Reading,
    pool: Pool,
    force: bool = False,
    keep_labels: bool = False,
    leads: list[str] | None = None,
) -> IngestOutcome:
    """Ingest the listed files that are new or have changed into the store at `url`, creating it if need be.

    `force` reads unchanged files too. With `keep_labels`, `--annotator none` does not read a stored record again just
    to drop its labels. A stored record whose file is missing is removed if it has only moved, or if `spec.prune` is
    set. A file that cannot be read is listed in the outcome's failures, and does not stop the others.

    With `leads`, the samples of other channels are omitted. Unchanged files are left as they are, whichever they lack.
    """
    files, store = _collect_files(listings), open_for_writing(url)
    jobs = _plan_jobs(files, store, spec, force, keep_labels, leads)
    if jobs:
        store.upgrade()
    add_file = functools.partial(_add_file, options=Options(spec.fs, spec.annotator))
    failed, notes = run_jobs(jobs, add_file, store.folder, pool)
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
    if jobs or forgotten:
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
