"""Select the signals that a step works on, ingesting its sources first if they are not stores."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import KEY_SEPARATOR, composite_keys, factorize, is_among, record_keys
from gpuqrs._util.paths import IN_MEMORY_PREFIX, path_to_text
from gpuqrs._util.text import format_counted_noun, format_name_list
from gpuqrs.config.specs import Selecting
from gpuqrs.errors import IgnoredInputWarning, InputError
from gpuqrs.ingestion.in_memory import ingest_recordings
from gpuqrs.ingestion.leads import missing_lead_message
from gpuqrs.ingestion.omitted_leads import add_omitted_leads
from gpuqrs.ingestion.packing import ingest_files
from gpuqrs.ingestion.sources import Listing, Source, list_records, resolve_sources
from gpuqrs.readers.annotations import NO_ANNOTATOR
from gpuqrs.readers.catalogue import LABELS_ABSENT
from gpuqrs.results.failures import Failure
from gpuqrs.results.parquet import table_from_rows
from gpuqrs.results.schemas import FUSED
from gpuqrs.runtime.pool import Pool
from gpuqrs.store import INDEX_SCHEMA, RECORD_LEVEL_COLUMNS, Store, omitted_rows
from gpuqrs.store.identity import RecordIdentity, find_moved_records, record_identities

_COLUMNS_UNUSED_BY_TASKS = ["source", "source_stamp", *RECORD_LEVEL_COLUMNS]


@dataclass
class Selection:
    """Hold the signals that a step works on, and what is known of the records that they come from.

    An *item* is what a detector runs on: one lead, or all of a record's leads that are fused.

    `signals` has the index rows of the chosen leads, with each record's together, and two more columns: `store` is
    the store's URL, and `head` marks each item's first row. `channels` has every index row of the chosen records,
    including those whose samples the store omits.
    `source_records` identifies every record that the sources gave, chosen or not. `whole_folders` has the database
    and path of each folder that was read in full. `labels_are_final` says that a record without labels has lost them
    for good, as with `--prune`.
    """

    signals: pa.Table
    failures: list[Failure]
    channels: pa.Table
    source_records: list[RecordIdentity]
    whole_folders: list[tuple[str, str]]
    labels_are_final: bool

    def items(self) -> pa.Table:
        """Return one row of `signals` for each item."""
        is_first_row = self.signals["head"]
        return self.signals if pc.all(is_first_row).as_py() else self.signals.filter(is_first_row)

    def selectable_items(self) -> pa.Table:
        """Return a row for every item that the chosen records could give: each channel, and their fused leads."""
        if not self.channels.num_rows:
            return self.channels
        _, fused = _fuse_leads(self.channels)
        return pa.concat_tables([self.channels, fused.filter(fused["head"]).drop_columns("head")])

    def labelled_signals(self) -> pa.Table:
        """Return the rows of `signals` that have beat labels, and warn if that leaves out only some databases."""
        labelled = self.signals.filter(self.signals["annotator"].is_valid())
        unlabelled = set(self.signals["database"].unique().to_pylist()) - set(labelled["database"].unique().to_pylist())
        if unlabelled and labelled.num_rows:
            message = f"nothing is used from {format_name_list(sorted(unlabelled))}: no chosen record has beat labels"
            warnings.warn(message, IgnoredInputWarning, stacklevel=2)
        return labelled

    def databases(self) -> set[str]:
        """Return the names of the databases that have a chosen record or a failure."""
        return {*self.channels["database"].unique().to_pylist(), *(failure["database"] for failure in self.failures)}

    def covers(self, database: str, source: str) -> bool:
        """Return whether the file `source` lies in a folder that was read in full for this database."""
        return any(database == name and f"{source}/".startswith(f"{path}/") for name, path in self.whole_folders)

    def reject_records(self, failures: list[Failure]) -> None:
        """Remove the records that `failures` name from the selection, and add the failures to its own."""
        if failures:
            names = record_keys(table_from_rows("failures", failures))
            self.signals = self.signals.filter(~is_among(record_keys(self.signals), names))
            self.channels = self.channels.filter(~is_among(record_keys(self.channels), names))
            self.failures += failures


def _replace_column(table: pa.Table, name: str, values: Any) -> pa.Table:
    """Return `table` with new values in the column `name`, which keeps its type."""
    return table.set_column(
        table.schema.get_field_index(name), table.field(name), pa.array(values, table.field(name).type)
    )


def _read_store_index(url: str, annotator: str | None) -> pa.Table:
    """Return the index of a store that is a source, refusing one that is empty or has another annotator's labels."""
    index = Store(url).index()
    if not index.num_rows:
        raise InputError(f"{url}: the store is empty")
    annotators = set(index["annotator"].unique().to_pylist()) - {None}
    if annotator not in (None, NO_ANNOTATOR) and annotators != {annotator}:
        raise InputError(f"{url}: holds labels from {sorted(annotators)}; ingest again to use --annotator {annotator}")
    return index


def _without_labels(index: pa.Table) -> pa.Table:
    """Return index rows that say that their records have no labels, for `--annotator none`.

    A labelled record's checksum is increased by one, so that its unlabelled results differ from its labelled ones.
    """
    checksums = index["checksum"].to_numpy() + index["annotator"].is_valid().to_numpy().astype(np.uint64)
    index = _replace_column(_replace_column(index, "checksum", checksums), "labels", [LABELS_ABSENT] * index.num_rows)
    return _replace_column(index, "annotator", [None] * index.num_rows)


def _fuse_leads(index: pa.Table) -> tuple[np.ndarray, pa.Table]:
    """Make one item of each record's ECG leads that share its first lead's sampling rate.

    Returns those leads' row indices in `index`, and their rows. Each row has the lead name "fused", the sums of the
    item's digests as its `checksum` and `content`, and the column `head`.
    """
    record_codes, ecg_rank = factorize(record_keys(index)), index["ecg"].to_numpy()
    fs, first_lead_fs = index["fs"].to_numpy(), np.zeros(record_codes.max() + 1)
    first_lead_fs[record_codes[ecg_rank == 0]] = fs[ecg_rank == 0]
    rows = np.flatnonzero((ecg_rank >= 0) & (fs == first_lead_fs[record_codes]))
    table = _replace_column(index.take(rows), "lead", pa.repeat(FUSED, rows.size))
    for name in ("checksum", "content"):
        sums = np.zeros(first_lead_fs.size, np.uint64)
        np.add.at(sums, record_codes[rows], table[name].fill_null(0).to_numpy())
        table = _replace_column(table, name, pa.array(sums[record_codes[rows]], mask=table[name].is_null().to_numpy()))
    return rows, table.append_column("head", pa.array(ecg_rank[rows] == 0))


def _match_lead(index: pa.Table, lead: str) -> np.ndarray:
    """Return a mask of the index rows that one of `--leads` reads: "first", "all", "fused" or a name in any case."""
    ecg_rank = index["ecg"].to_numpy()
    if lead in ("first", "all", FUSED):
        return ecg_rank == 0 if lead == "first" else ecg_rank >= 0
    return pc.equal(pc.utf8_lower(index["lead"]), lead.lower()).to_numpy()


def _match_records(index: pa.Table, spec: Selecting) -> np.ndarray:
    """Return a mask of the index rows of the records that `spec` asks for."""
    if not spec.records:
        return np.ones(index.num_rows, bool)
    names = zip(index["record"].to_pylist(), index["database"].to_pylist(), strict=True)
    return np.array([spec.matches(*name) for name in names], bool)


def _choose_leads(index: pa.Table, leads: list[str], step: str) -> tuple[pa.Table, list[Failure]]:
    """Return the rows of `Selection.signals` for these `leads`, and a failure for each lead that a record lacks.

    Each of `leads` is "first", "all", "fused" or a channel's name in any case.
    """
    record_codes = factorize(record_keys(index))
    chosen, failures = np.zeros(index.num_rows, bool), []
    for lead in dict.fromkeys(leads):
        is_match = _match_lead(index, lead)
        chosen |= is_match & (lead != FUSED)
        for record_code in np.setdiff1d(record_codes, record_codes[is_match]):
            rows = index.slice(*_record_span(record_codes, record_code)).to_pylist()
            reason = missing_lead_message("first" if lead == FUSED else lead, [row["lead"] for row in rows])
            name = {"database": rows[0]["database"], "record": rows[0]["record"]}
            failures.append({**name, "lead": lead, "step": step, "reason": f"{rows[0]['source']}: {reason}"})
    rows = np.flatnonzero(chosen)
    table = (index if chosen.all() else index.take(rows)).append_column("head", pa.array(np.ones(rows.size, bool)))
    if FUSED in leads and index.num_rows:
        fused_rows, fused = _fuse_leads(index)
        table = pa.concat_tables([table, fused]).take(
            np.argsort(record_codes[np.append(rows, fused_rows)], kind="stable")
        )
    return table.drop_columns(_COLUMNS_UNUSED_BY_TASKS).combine_chunks(), failures


def _record_span(record_codes: np.ndarray, record_code: int) -> tuple[int, int]:
    """Return the first row and the number of rows of one record, given each row's record code in sorted order."""
    start, stop = np.searchsorted(record_codes, [record_code, record_code + 1])
    return int(start), int(stop - start)


def _with_needed_leads(url: str, index: pa.Table, spec: Selecting, pool: Pool) -> pa.Table:
    """Add to a store the omitted leads that `spec` reads, and return the rows of `index` as they then are.

    Raises `InputError` if a source file can no longer give them.
    """
    leads = spec.leads_to_read()
    is_needed = omitted_rows(index)
    if leads is not None:
        is_needed &= np.any([_match_lead(index, lead) for lead in leads], axis=0)
    if not is_needed.any():
        return index
    index, file_count, failures = add_omitted_leads(url, index, is_needed & _match_records(index, spec), pool)
    if failures:
        raise InputError(
            f"{url}: lacks leads that this job needs, and cannot add them from"
            f" {format_counted_noun(len(failures), 'source file')}. The first: {failures[0]['reason']}."
            " Restore the files, or run `gpuqrs ingest SOURCE --store STORE` on them as they are,"
            " with --prune if some are gone for good"
        )
    if file_count:
        pool.reporter.say(f"store {url}: added leads from {format_counted_noun(file_count, 'file')}")
    return index


def _sources_left_empty(
    spec: Selecting, index: pa.Table, failures: list[Failure], listings: dict[Source, Listing]
) -> list[str]:
    """Name the sources that gave neither a row of `index`, which has the chosen records, nor a failure.

    `listings` has the files of each source that has any. Recordings in memory count by database.
    """
    files = set(zip(index["database"].to_pylist(), index["source"].to_pylist(), strict=True))
    files |= {(failure["database"], failure["source"]) for failure in failures}
    used = set(index["store"].unique().to_pylist())
    used |= {
        source.location
        for source, listing in listings.items()
        if any((listing.database, path_to_text(entry.path)) in files for entry in listing.entries)
    }
    in_memory = {recording.database for recording in spec.recordings()}
    in_memory -= {database for database, source in files if source.startswith(IN_MEMORY_PREFIX)}
    empty = [path_to_text(source.location) for source in resolve_sources(spec) if source.location not in used]
    return empty + [f"the recordings of the database {database}" for database in sorted(in_memory)]


def _gather_index(spec: Selecting, store: str, pool: Pool) -> tuple[pa.Table, list[Failure], dict[Source, Listing]]:
    """Return the index rows of all the sources, with a column `store`, the failures, and the files that were listed.

    Sources that are not stores themselves are first ingested into `store`. Every store is given the leads that `spec`
    reads.
    """
    tables, listings, failures = [("", INDEX_SCHEMA.empty_table())], dict[Source, Listing](), []
    for source in resolve_sources(spec):
        if source.kind == "store":
            tables.append((source.location, _read_store_index(source.location, spec.annotator)))
        else:
            listings[source] = list_records(source, spec, pool.reporter)
    if spec.records:
        listings = {source: _filter_listing(listing, spec) for source, listing in listings.items()}
    if any(listing.entries for listing in listings.values()):
        outcome = ingest_files([*listings.values()], store, spec, pool, keep_labels=True, leads=spec.leads_to_read())
        pool.reporter.say(f"store {store}: {outcome}")
        tables.append((Store(store).folder.url, outcome.signals))
        failures = outcome.failures
    if spec.recordings():
        rows, _ = ingest_recordings(spec.recordings(), store)
        tables.append((Store(store).folder.url, rows))
    tables = [(url, _with_needed_leads(url, table, spec, pool)) for url, table in tables]
    parts = [table.append_column("store", pa.repeat(url, table.num_rows)) for url, table in tables]
    return pa.concat_tables(parts).combine_chunks(), failures, listings


def _check_no_duplicates(index: pa.Table) -> None:
    """Raise `InputError` if two sources give the same record name, or the same file under different names."""
    first_rows = index.filter(index["source_files"].is_valid())
    if len(record_keys(first_rows).unique()) < first_rows.num_rows:
        raise InputError("two of the sources hold records of the same database and name")
    files = first_rows.filter(first_rows["source_stamp"].is_valid())
    if len(composite_keys(files, ("database", "source")).unique()) < len(
        composite_keys(files, ("database", "source", "store")).unique()
    ):
        raise InputError("two of the sources hold the same file under different names, so it would count twice")


def select_signals(spec: Selecting, store: str, pool: Pool, step: str) -> Selection:
    """Ingest the sources that are not stores into `store`, and choose the records and leads that `spec` asks for.

    A record that lacks a requested lead gets a failure, whose column `step` is set to `step`.
    """
    index, failures, listings = _gather_index(spec, store, pool)
    source_records = record_identities(index)
    if moved := find_moved_records(source_records):  # a store of format 1 may have them under both names
        source_records = [identity for identity in source_records if identity.name not in moved]
        index = index.filter(~is_among(record_keys(index), pa.array(map(KEY_SEPARATOR.join, moved))))
    if spec.records:
        index = index.filter(_match_records(index, spec))
    if not (index.num_rows or failures):
        raise InputError(f"no record is named {', '.join(spec.records)}")
    if spec.records and (empty_sources := _sources_left_empty(spec, index, failures, listings)):
        message = f"nothing is used from {format_name_list(empty_sources)}: no record there matches"
        warnings.warn(f"{message} {format_name_list(spec.records)}", IgnoredInputWarning, stacklevel=2)
    if len(spec.sources) > 1:
        _check_no_duplicates(index)
    if spec.annotator == NO_ANNOTATOR:
        index = _without_labels(index)
    signals, lead_failures = _choose_leads(index, spec.leads, step)
    folder_sources = [] if spec.records else [source for source in resolve_sources(spec) if source.kind == "folder"]
    folders = [(source.database, path_to_text(source.location)) for source in folder_sources]
    labels_are_final = spec.prune and spec.annotator != NO_ANNOTATOR
    return Selection(signals, lead_failures + failures, index, source_records, folders, labels_are_final)


def _filter_listing(listing: Listing, spec: Selecting) -> Listing:
    """Return a listing with only the files that may hold a record that `spec.records` asks for.

    Files that hold several records, as MAT files may, are filtered again after they are read.
    """
    entries = [
        entry
        for entry in listing.entries
        if spec.matches(entry.name, listing.database)
        or any(pattern.startswith(f"{entry.name}/") for pattern in spec.records)
    ]
    return Listing(listing.database, listing.is_single_file, entries)
