"""From sources to the signals that a step works on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._keys import numbered, record_keys
from gpuqrs.errors import InputError
from gpuqrs.readers import NO_ANNOTATOR
from gpuqrs.readers.catalogue import ABSENT
from gpuqrs.readers.record import no_such_lead
from gpuqrs.results.schemas import FUSED
from gpuqrs.store import Store
from gpuqrs.workflows.ingest import ingest
from gpuqrs.workflows.pool import Pool
from gpuqrs.workflows.sources import Listing, list_records, resolve_all
from gpuqrs.workflows.specs import Selecting

_NOT_NEEDED = ["source", "source_files", "source_stamp"]


@dataclass
class Selection:
    """`signals` has index rows, with each record's together, and two more columns: `store` and `head`.

    An *item* is one lead, or all the leads that are fused; `head` marks each item's first row.
    """

    signals: pa.Table
    failures: list[dict[str, Any]]

    def items(self) -> pa.Table:
        return self.signals.filter(self.signals["head"])


def _put(table: pa.Table, name: str, values: Any) -> pa.Table:
    return table.set_column(
        table.schema.get_field_index(name), table.field(name), pa.array(values, table.field(name).type)
    )


def _from_store(url: str, annotator: str | None) -> pa.Table:
    index = Store(url).index()
    if not index.num_rows:
        raise InputError(f"{url}: the store is empty")
    held = set(index["annotator"].unique().to_pylist()) - {None}
    if annotator == NO_ANNOTATOR:
        changed = index["checksum"].to_numpy() + index["annotator"].is_valid().to_numpy().astype(np.uint64)
        index = _put(_put(index, "checksum", changed), "labels", [ABSENT] * index.num_rows)
        return _put(index, "annotator", [None] * index.num_rows)
    if annotator and held != {annotator}:
        raise InputError(f"{url}: holds labels from {sorted(held)}; ingest again to use --annotator {annotator}")
    return index


def _fused(index: pa.Table, record: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, pa.Table]:
    """The ECG leads that have their record's first lead's rate, as one item with one checksum."""
    fs, first_fs = index["fs"].to_numpy(), np.zeros(record.max() + 1)
    first_fs[record[rank == 0]] = fs[rank == 0]
    rows = np.flatnonzero((rank >= 0) & (fs == first_fs[record]))
    sums = np.zeros(first_fs.size, np.uint64)
    np.add.at(sums, record[rows], index["checksum"].to_numpy()[rows])
    table = _put(_put(index.take(rows), "checksum", sums[record[rows]]), "lead", [FUSED] * rows.size)
    return rows, table.append_column("head", pa.array(rank[rows] == 0))


def _choose_leads(index: pa.Table, leads: list[str], step: str) -> Selection:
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
    if FUSED in leads:
        more, fused = _fused(index, record, rank)
        table = pa.concat_tables([table, fused]).take(np.argsort(record[np.append(rows, more)], kind="stable"))
    return Selection(table.drop_columns(_NOT_NEEDED).combine_chunks(), failures)


def _span(record: np.ndarray, number: int) -> tuple[int, int]:
    start, stop = np.searchsorted(record, [number, number + 1])
    return int(start), int(stop - start)


def select(spec: Selecting, default_store: str, pool: Pool, step: str) -> Selection:
    """Ingest what is not a store yet, and pick the records and leads."""
    tables, listings, failures = [], [], []
    for source in resolve_all(spec):
        if source.kind == "store":
            tables.append((source.place, _from_store(source.place, spec.annotator)))
        else:
            listings.append(list_records(source, spec, pool.reporter))
    if spec.records:
        listings = [_narrowed(listing, spec) for listing in listings]
    if any(listing.entries for listing in listings):
        url = spec.store or default_store
        done = ingest(listings, url, spec, pool)
        pool.reporter.say(f"store {url}: {done}")
        tables.append((Store(url).folder.url, done.signals))
        failures = done.failures
    parts = [table.append_column("store", pa.repeat(url, table.num_rows)) for url, table in tables]
    index = pa.concat_tables(parts).combine_chunks() if parts else None
    if index is not None and spec.records:
        names = zip(index["record"].to_pylist(), index["database"].to_pylist(), strict=True)
        index = index.filter(pa.array([spec.matches(*name) for name in names], pa.bool_()))
    if index is None or not (index.num_rows or failures):
        raise InputError(f"no record is named {', '.join(spec.records)}")
    if not index.num_rows:
        return Selection(index.drop_columns(_NOT_NEEDED).append_column("head", pa.array([], pa.bool_())), failures)
    if len(parts) > 1 and len(record_keys(index).unique()) < sum(index["source_files"].is_valid().to_numpy()):
        raise InputError("two of the sources hold records of the same database and name")
    selection = _choose_leads(index, spec.leads, step)
    selection.failures += failures
    return selection


def _narrowed(listing: Listing, spec: Selecting) -> Listing:
    """Files that hold several records, as MAT files may, are narrowed after they are read."""
    entries = [
        entry
        for entry in listing.entries
        if spec.matches(entry.name, listing.database) or any(r.startswith(f"{entry.name}/") for r in spec.records)
    ]
    return Listing(listing.database, listing.single, entries)
