"""From sources to the signals that a step works on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import SEPARATOR, among, keys, numbered, record_keys
from gpuqrs._util.paths import as_text
from gpuqrs.config.specs import Selecting
from gpuqrs.errors import InputError
from gpuqrs.ingestion.leads import no_such_lead
from gpuqrs.ingestion.memory import pack_recordings
from gpuqrs.ingestion.packing import pack
from gpuqrs.ingestion.sources import Listing, list_records, resolve_all
from gpuqrs.readers.annotations import NO_ANNOTATOR
from gpuqrs.readers.catalogue import ABSENT
from gpuqrs.results.failures import Failure
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import FUSED
from gpuqrs.runtime.pool import Pool
from gpuqrs.store import INDEX, OF_THE_RECORD, Store
from gpuqrs.store.identity import Known, known_records, moved_away

_NOT_NEEDED = ["source", "source_stamp", *OF_THE_RECORD]


@dataclass
class Selection:
    """`signals` has index rows, with each record's together, and two more columns: `store` and `head`.

    An *item* is one lead, or all the leads that are fused; `head` marks each item's first row.
    """

    signals: pa.Table
    failures: list[Failure]
    channels: pa.Table  # every index row of the chosen records
    offered: list[Known]  # every record that the sources gave, chosen or not
    folders: list[tuple[str, str]]  # the database and path of those that were read in full
    labels_are_final: bool  # a record that has none now has lost them for good

    def items(self) -> pa.Table:
        return self.signals.filter(self.signals["head"])

    def every_item(self) -> pa.Table:
        """All that could have been chosen of these records: each channel, and the leads fused."""
        if not self.channels.num_rows:
            return self.channels
        _, fused = _fused(self.channels)
        return pa.concat_tables([self.channels, fused.filter(fused["head"]).drop_columns("head")])

    def databases(self) -> set[str]:
        return {*self.channels["database"].unique().to_pylist(), *(failure["database"] for failure in self.failures)}

    def covers(self, database: str, source: str) -> bool:
        return any(database == name and f"{source}/".startswith(f"{path}/") for name, path in self.folders)

    def refuse(self, failures: list[Failure]) -> None:
        """Take records out again."""
        if failures:
            names = record_keys(table_of("failures", failures))
            self.signals = self.signals.filter(~among(record_keys(self.signals), names))
            self.channels = self.channels.filter(~among(record_keys(self.channels), names))
            self.failures += failures


def _put(table: pa.Table, name: str, values: Any) -> pa.Table:
    return table.set_column(
        table.schema.get_field_index(name), table.field(name), pa.array(values, table.field(name).type)
    )


def _from_store(url: str, annotator: str | None) -> pa.Table:
    index = Store(url).index()
    if not index.num_rows:
        raise InputError(f"{url}: the store is empty")
    held = set(index["annotator"].unique().to_pylist()) - {None}
    if annotator not in (None, NO_ANNOTATOR) and held != {annotator}:
        raise InputError(f"{url}: holds labels from {sorted(held)}; ingest again to use --annotator {annotator}")
    return index


def _without_labels(index: pa.Table) -> pa.Table:
    changed = index["checksum"].to_numpy() + index["annotator"].is_valid().to_numpy().astype(np.uint64)
    index = _put(_put(index, "checksum", changed), "labels", [ABSENT] * index.num_rows)
    return _put(index, "annotator", [None] * index.num_rows)


def _fused(index: pa.Table) -> tuple[np.ndarray, pa.Table]:
    """The ECG leads that have their record's first lead's rate, as one item with one checksum."""
    record, rank = numbered(record_keys(index)), index["ecg"].to_numpy()
    fs, first_fs = index["fs"].to_numpy(), np.zeros(record.max() + 1)
    first_fs[record[rank == 0]] = fs[rank == 0]
    rows = np.flatnonzero((rank >= 0) & (fs == first_fs[record]))
    table = _put(index.take(rows), "lead", pa.repeat(FUSED, rows.size))
    for name in ("checksum", "content"):
        sums = np.zeros(first_fs.size, np.uint64)
        np.add.at(sums, record[rows], table[name].fill_null(0).to_numpy())
        table = _put(table, name, pa.array(sums[record[rows]], mask=table[name].is_null().to_numpy()))
    return rows, table.append_column("head", pa.array(rank[rows] == 0))


def _choose_leads(index: pa.Table, leads: list[str], step: str) -> tuple[pa.Table, list[Failure]]:
    record, rank = numbered(record_keys(index)), index["ecg"].to_numpy()
    chosen, failures = np.zeros(index.num_rows, bool), []
    for lead in dict.fromkeys(leads):
        if lead in ("first", "all", FUSED):
            own = rank >= 0 if lead == "all" else rank == 0
        else:
            own = pc.equal(pc.utf8_lower(index["lead"]), lead.lower()).to_numpy()
        chosen |= own & (lead != FUSED)
        for lacking in np.setdiff1d(record, record[own]):
            rows = index.slice(*_span(record, lacking)).to_pylist()
            reason = no_such_lead("first" if lead == FUSED else lead, [row["lead"] for row in rows])
            name = {"database": rows[0]["database"], "record": rows[0]["record"]}
            failures.append({**name, "lead": lead, "step": step, "reason": f"{rows[0]['source']}: {reason}"})
    rows = np.flatnonzero(chosen)
    table = (index if chosen.all() else index.take(rows)).append_column("head", pa.array(np.ones(rows.size, bool)))
    if FUSED in leads and index.num_rows:
        more, fused = _fused(index)
        table = pa.concat_tables([table, fused]).take(np.argsort(record[np.append(rows, more)], kind="stable"))
    return table.drop_columns(_NOT_NEEDED).combine_chunks(), failures


def _span(record: np.ndarray, number: int) -> tuple[int, int]:
    start, stop = np.searchsorted(record, [number, number + 1])
    return int(start), int(stop - start)


def _gather(spec: Selecting, store: str, pool: Pool) -> tuple[pa.Table, list[Failure]]:
    """The index rows of all the sources, after ingesting those that are not stores yet."""
    tables, listings, failures = [("", INDEX.empty_table())], [], []
    for source in resolve_all(spec):
        if source.kind == "store":
            tables.append((source.place, _from_store(source.place, spec.annotator)))
        else:
            listings.append(list_records(source, spec, pool.reporter))
    if spec.records:
        listings = [_narrowed(listing, spec) for listing in listings]
    if any(listing.entries for listing in listings):
        done = pack(listings, store, spec, pool, keep_labels=True)
        pool.reporter.say(f"store {store}: {done}")
        tables.append((Store(store).folder.url, done.signals))
        failures = done.failures
    if spec.recordings():
        rows, _ = pack_recordings(spec.recordings(), store)
        tables.append((Store(store).folder.url, rows))
    parts = [table.append_column("store", pa.repeat(url, table.num_rows)) for url, table in tables]
    return pa.concat_tables(parts).combine_chunks(), failures


def _check_each_counts_once(index: pa.Table) -> None:
    firsts = index.filter(index["source_files"].is_valid())
    if len(record_keys(firsts).unique()) < firsts.num_rows:
        raise InputError("two of the sources hold records of the same database and name")
    files = firsts.filter(firsts["source_stamp"].is_valid())
    if len(keys(files, ("database", "source")).unique()) < len(keys(files, ("database", "source", "store")).unique()):
        raise InputError("two of the sources hold the same file under different names, so it would count twice")


def select(spec: Selecting, store: str, pool: Pool, step: str) -> Selection:
    """Ingest what is not a store yet, and pick the records and leads."""
    index, failures = _gather(spec, store, pool)
    offered = known_records(index)
    if moved := moved_away(offered):  # a store of format 1 may have them under both names
        offered = [known for known in offered if known.name not in moved]
        index = index.filter(~among(record_keys(index), pa.array(map(SEPARATOR.join, moved))))
    if spec.records:
        names = zip(index["record"].to_pylist(), index["database"].to_pylist(), strict=True)
        index = index.filter(pa.array([spec.matches(*name) for name in names], pa.bool_()))
    if not (index.num_rows or failures):
        raise InputError(f"no record is named {', '.join(spec.records)}")
    if len(spec.sources) > 1:
        _check_each_counts_once(index)
    if spec.annotator == NO_ANNOTATOR:
        index = _without_labels(index)
    signals, lacking = _choose_leads(index, spec.leads, step)
    whole = [] if spec.records else [source for source in resolve_all(spec) if source.kind == "folder"]
    folders = [(source.database, as_text(source.place)) for source in whole]
    labels_are_final = spec.prune and spec.annotator != NO_ANNOTATOR
    return Selection(signals, lacking + failures, index, offered, folders, labels_are_final)


def _narrowed(listing: Listing, spec: Selecting) -> Listing:
    """Files that hold several records, as MAT files may, are narrowed after they are read."""
    entries = [
        entry
        for entry in listing.entries
        if spec.matches(entry.name, listing.database) or any(r.startswith(f"{entry.name}/") for r in spec.records)
    ]
    return Listing(listing.database, listing.single, entries)
