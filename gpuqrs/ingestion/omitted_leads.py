"""Add to a store the samples of leads that an earlier job omitted, by reading their source files again.

The index has a row for every channel, omitted or not. Adding a lead only changes where a record's samples lie: its
labels, digests and source stamp stay as they are, and so every result stays valid.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.files import WriteError
from gpuqrs._util.keys import composite_keys, factorize, index_in
from gpuqrs._util.paths import is_source_missing, text_to_path
from gpuqrs.errors import InputError
from gpuqrs.ingestion.reading import read_records
from gpuqrs.ingestion.tasks import FileJob, measure_files, run_jobs
from gpuqrs.readers.annotations import NO_ANNOTATOR
from gpuqrs.readers.discovery import RecordEntry
from gpuqrs.readers.record import Options
from gpuqrs.results.failures import Failure
from gpuqrs.runtime.pool import Pool
from gpuqrs.store import INDEX_SCHEMA, OMITTED_PREFIX, Store, omitted_rows
from gpuqrs.store.reader import StoreReader
from gpuqrs.store.writer import PackWriter

Row = dict[str, Any]  # of a store's index
_FILE_KEY = ("database", "source")
_SAMPLE_COLUMNS = ("lead", "fs", "length", "content")  # the index columns that show a channel to be unchanged
_LOCATION_COLUMNS = ("pack", "array", "offset", "annotation_offset")


@dataclass
class _StoredFileJob(FileJob):
    """Describe a source file whose records lie in the pack named `pack`, without the `leads` that are to be added."""

    source: str
    pack: str
    leads: set[str]


@dataclass
class _LeadAdder:
    """Pack stored records again with more leads, keeping the index rows of the pack that was last used."""

    reader: StoreReader
    _pack: str = ""
    _records_by_file: dict[tuple[str, str], list[list[Row]]] = field(default_factory=dict)

    def _stored_records(self, job: _StoredFileJob) -> list[list[Row]]:
        """Return the index rows of each record that came from a job's file, in the file's order."""
        if job.pack != self._pack:
            rows = self.reader.folder.read_table(f"index/{job.pack}.parquet", INDEX_SCHEMA).to_pylist()
            self._pack, self._records_by_file = job.pack, {}
            for row in rows:
                records = self._records_by_file.setdefault((row["database"], row["source"]), [])
                if row["source_files"] is not None:
                    records.append([])
                records[-1].append(row)
        return self._records_by_file[job.database, job.source]

    def _add_records(self, writer: PackWriter, job: _StoredFileJob, fs: float | None) -> None:
        """Add a file's stored records to the pack, or raise `InputError` if it no longer holds their samples."""
        path, pending = job.entry.path, self._stored_records(job)[::-1]
        for record in read_records(path, Options(fs, NO_ANNOTATOR)):
            if not pending or (record.part and not pending[-1][0]["record"].endswith(f"/{record.part}")):
                continue
            stored = pending[-1]
            record.annotations = self.reader.annotations(stored[0])
            ecg_channels = sorted(
                (k for k, row in enumerate(stored) if row["ecg"] >= 0), key=lambda k: stored[k]["ecg"]
            )
            omitted = {
                k
                for k, row in enumerate(stored)
                if row["array"].startswith(OMITTED_PREFIX) and row["lead"] not in job.leads
            }
            rows = writer.add(record, ecg_channels, "", omitted, labels=stored[0]["labels"])
            if _describe_samples(rows) != _describe_samples(stored):
                break
            for row, stored_row in zip(rows, pending.pop(), strict=True):
                row.update(stored_row | {name: row[name] for name in _LOCATION_COLUMNS})
        if pending:
            raise InputError(f"{path}: has changed since it was ingested")

    def __call__(self, writer: PackWriter, job: _StoredFileJob) -> list[str]:
        """Add a job's records to the pack. Their notes were shown when they were first read, so none is returned."""
        if is_source_missing(job.source):
            raise InputError(f"{job.source}: no longer exists")
        checkpoint = writer.checkpoint()
        try:
            self._add_records(writer, job, None)
        except InputError:  # the rate may have come from --fs or the catalogue
            writer.roll_back(checkpoint)
            self._add_records(writer, job, self._stored_records(job)[0][0]["fs"])
        return []


def _describe_samples(rows: list[Row]) -> list[list[Any]]:
    """Return the name, rate, length and digest of each channel in these index rows."""
    return [[row[name] for name in _SAMPLE_COLUMNS] for row in rows]


def _plan_jobs(index: pa.Table, is_lacking: np.ndarray) -> list[_StoredFileJob]:
    """Return a job for each source file that has a row in the mask `is_lacking`."""
    file_codes = factorize(composite_keys(index, _FILE_KEY))
    other_files = index["source_files"].take(np.unique(file_codes, return_index=True)[1]).to_pylist()
    jobs: dict[int, _StoredFileJob] = {}
    rows = index.select([*_FILE_KEY, "record", "pack", "lead"]).filter(is_lacking)
    columns = [column.to_pylist() for column in rows.columns]
    for code, database, source, record, pack, lead in zip(file_codes[is_lacking].tolist(), *columns, strict=True):
        if code not in jobs:
            entry = RecordEntry(Path(text_to_path(source)), record)
            file_sizes = measure_files(entry.path, other_files[code])
            jobs[code] = _StoredFileJob(database, entry, file_sizes, source, pack, set())
        jobs[code].leads.add(lead)
    return list(jobs.values())


def add_omitted_leads(
    url: str, index: pa.Table, is_needed: np.ndarray, pool: Pool
) -> tuple[pa.Table, int, list[Failure]]:
    """Add to the store at `url` the omitted samples of those rows of `index` that are in the mask `is_needed`.

    `index` may be part of the store's. Returns the same rows as they then are, the number of files that were read, and
    a failure for each file that still lacks a needed row's samples.
    """
    is_lacking = is_needed & omitted_rows(index)
    if not is_lacking.any():
        return index, 0, []
    store, jobs = Store(url), _plan_jobs(index, is_lacking)
    try:
        failures, _ = run_jobs(jobs, _LeadAdder(StoreReader(url)), store.folder, pool)
        store.collect_garbage()
    except WriteError as error:
        raise WriteError(
            f"{url}: lacks some of the leads that this job needs, and cannot take them: {error}"
        ) from error
    current, key_columns = store.index(), ("database", "record", "lead", "checksum")
    positions = index_in(composite_keys(index, key_columns), composite_keys(current, key_columns))
    # A row that another writer has replaced meanwhile stays as it was.
    positions = np.where(positions >= 0, positions, current.num_rows + np.arange(index.num_rows))
    index = pa.concat_tables([current, index]).take(positions)
    failure_by_file = {(failure["database"], failure["source"]): failure for failure in failures}
    unresolved = [
        failure_by_file.get((job.database, job.source))
        or job.failure(f"{job.source}: another writer has replaced it in the store; try again")
        for job in _plan_jobs(index, is_needed & omitted_rows(index))
    ]
    return index, len(jobs), unresolved
