"""Bringing records into a store: in parallel, and only those that are new or have changed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash

from gpuqrs._files import Folder, WriteError
from gpuqrs._keys import among, keys
from gpuqrs.errors import InputError, describe
from gpuqrs.readers import check_stated_rate, read_records
from gpuqrs.readers.catalogue import CATALOGUE, provenance
from gpuqrs.readers.discovery import Entry, state_of
from gpuqrs.readers.record import Options
from gpuqrs.store import Store
from gpuqrs.store.writer import PackWriter
from gpuqrs.workflows.pool import Pool, WorkerLost
from gpuqrs.workflows.sources import Listing, list_records, resolve_all
from gpuqrs.workflows.specs import Reading

_SMALLEST_TASK, _LARGEST_TASK = 16 << 20, 96 << 20  # bytes of source files
_OPENING_COST = 1 << 16  # what opening a record costs, as bytes read


class _Job(NamedTuple):
    """`rivals` maps a record name that another existing file holds to that file and its first checksum."""

    database: str
    entry: Entry
    single: bool
    rivals: dict[str, tuple[str, int]]


class _Task(NamedTuple):
    folder: Folder
    options: Options
    jobs: list[_Job]


@dataclass
class Ingested:
    """`signals` holds the index rows of the listed records that are in the store and up to date."""

    signals: pa.Table
    added: int = 0
    unchanged: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.added:,} ingested, {self.unchanged:,} reused, {len(self.failures):,} failed"


def _failure(database: str, record: str, reason: str) -> dict[str, Any]:
    return {"database": database, "record": record, "step": "ingest", "reason": reason}


def _stamp(path: Path, files: list[str], options: Options) -> tuple[int, int]:
    state, size = state_of(path, files, options)
    return xxhash.xxh3_64_intdigest(state.encode(errors="replace")), size


def _add(writer: PackWriter, job: _Job, options: Options) -> None:
    path, known = job.entry.path, CATALOGUE.get(job.database.lower())
    before = state_of(path, [], options)
    rate = options.fs or (known.fs if known else None)
    for record in read_records(path, Options(rate, options.annotator)):
        if job.single:
            check_stated_rate(record, options.fs)
        name, files = "/".join(filter(None, (job.entry.name, record.part))), list(map(str, record.files))
        origin = {"source": str(path), "source_stamp": _stamp(path, files, options)[0]}
        labels = provenance(job.database, record.annotator)
        rows = writer.add(record, database=job.database, record=name, labels=labels, **origin)
        rows[0]["source_files"] = files
        if name in job.rivals and job.rivals[name][1] != rows[0]["checksum"]:
            raise InputError(
                f"{path}: the store has another record {job.database}/{name}, from {job.rivals[name][0]};"
                " give this source its own database name as NAME=PATH"
            )
    if state_of(path, [], options) != before:
        raise InputError(f"{path}: changed while it was read")


def _ingest(task: _Task) -> list[dict[str, Any]]:
    failures = []
    with PackWriter(task.folder) as writer:
        for job in task.jobs:
            mark = writer.mark()
            try:
                _add(writer, job, task.options)
            except WriteError:
                raise
            except Exception as error:  # one file, however strange, must not stop the others
                writer.undo(mark)
                reason = describe(error) if isinstance(error, InputError) else f"{job.entry.path}: {describe(error)}"
                failures.append(_failure(job.database, job.entry.name, reason))
        writer.commit()
    return failures


def _batches(jobs: list[tuple[_Job, int]], workers: int) -> Iterator[list[_Job]]:
    target = np.clip(sum(size for _, size in jobs) / (2 * workers), _SMALLEST_TASK, _LARGEST_TASK)
    batch: list[_Job] = []
    held = 0
    for job, size in jobs:
        batch.append(job)
        held += size
        if held >= target:
            yield batch
            batch, held = [], 0
    if batch:
        yield batch


def _held(store: Store) -> tuple[dict[tuple[str, str], Any], dict[tuple[str, str], Any]]:
    """Each record's first index row, by (database, source file) and by (database, record)."""
    index = store.index().select(["database", "record", "source", "source_files", "source_stamp", "checksum"])
    by_source, by_name = {}, {}
    for row in index.filter(index["source_files"].is_valid()).to_pylist():
        by_source[row["database"], row["source"]] = row
        by_name[row["database"], row["record"]] = row
    return by_source, by_name


def ingest(listings: list[Listing], url: str, spec: Reading, pool: Pool, force: bool = False) -> Ingested:
    store, options = Store(url, create=True), Options(spec.fs, spec.annotator)
    by_source, by_name = _held(store)
    wanted: dict[tuple[str, str], str] = {}
    jobs, failures, unchanged = [], [], 0
    for listing in listings:
        for entry in listing.entries:
            key, source = (listing.database, entry.name), str(entry.path)
            if entry.problem:
                failures.append(_failure(*key, entry.problem))
                continue
            if key in wanted:
                if wanted[key] != source:
                    raise InputError(f"{source} and {wanted[key]} would both be {'/'.join(key)}; name one as NAME=PATH")
                continue
            wanted[key], held = source, by_source.get((listing.database, source))
            stamp, size = _stamp(entry.path, held["source_files"] if held else [], options)
            if held and held["source_stamp"] == stamp and held["record"].startswith(entry.name) and not force:
                unchanged += 1
                continue
            namesake, rivals = by_name.get(key), {}
            if namesake and namesake["source"] != source and Path(namesake["source"]).exists():
                rivals[entry.name] = (namesake["source"], namesake["checksum"])
            size = size if held else size + _sibling_size(entry.path)
            jobs.append((_Job(listing.database, entry, listing.single, rivals), size + _OPENING_COST))
    tasks = [_Task(store.folder, options, batch) for batch in _batches(jobs, pool.size)]
    known = len(failures)
    for task, result in pool.map(_ingest, tasks, "ingest"):
        lost = isinstance(result, WorkerLost)
        failures += [_failure(job.database, job.entry.name, str(result)) for job in task.jobs] if lost else result
    if tasks:
        store.prune()
    for failure in failures[known:]:
        del wanted[failure["database"], failure["record"]]
    index = store.index()
    good = pa.table([[database for database, _ in wanted], list(wanted.values())], names=["database", "source"])
    signals = index.filter(among(keys(index, good.column_names), keys(good, good.column_names)))
    return Ingested(signals, len(jobs) - len(failures) + known, unchanged, failures)


def ingest_sources(spec: Reading, url: str, pool: Pool, force: bool) -> Ingested:
    sources = resolve_all(spec)
    for source in sources:
        if source.kind == "store":
            raise InputError(f"{source.place}: is a store already, and can be evaluated as it is")
    return ingest([list_records(source, spec, pool.reporter) for source in sources], url, spec, pool, force)


def _sibling_size(path: Path) -> int:
    """The size of a header's usual signal files, as a guess at the work before it has been read."""
    files = [path.with_suffix(suffix) for suffix in (".dat", ".mat")] if path.suffix == ".hea" else []
    return sum(file.stat().st_size for file in files if file.exists())
