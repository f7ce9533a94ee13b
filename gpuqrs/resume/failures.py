"""The rows of `failures`: making them, and keeping each until what it is about has been tried again."""

from collections.abc import Collection
from typing import Any

from gpuqrs._util.paths import is_gone
from gpuqrs.ingestion.selection import Selection
from gpuqrs.results.failures import INGEST, Failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import FUSED, SIGNAL


def _settled(
    old: list[Failure], step: str, selection: Selection, keys: Collection[dict[str, Any]], new: list[Failure]
) -> list[bool]:
    def names(table: Any) -> set[tuple[str, ...]]:
        return set(zip(*(table[name].to_pylist() for name in SIGNAL), strict=True))

    tried = names(selection.items()) | {tuple(row.get(name) for name in SIGNAL) for row in new}
    channels = names(selection.channels)
    records = {signal[:2] for signal in tried | channels}
    databases = {database for database, _ in records}
    asked = {name: {None, *(key.get(name) for key in keys)} for name in ("detector", "noise")}

    def is_settled(row: Failure) -> bool:
        signal = (row["database"], row["record"], row["lead"])
        if row["step"] == INGEST:
            # A file that could not be read may since have been deleted or renamed.
            vanished = (
                row["source"] is None or is_gone(row["source"]) or selection.covers(row["database"], row["source"])
            )
            return signal[:2] in records or (row["database"] in databases and vanished)
        if row["step"] != step or any(row[name] not in values for name, values in asked.items()):
            return False
        no_such_lead = signal[:2] in records and signal not in channels and row["lead"] != FUSED
        return signal in tried or (no_such_lead and (*signal[:2], None) not in tried)

    return [is_settled(row) for row in old]


def update(
    results: ResultFolder, step: str, selection: Selection, keys: Collection[dict[str, Any]], new: list[Failure]
) -> None:
    """`keys` are those of the units that this run tried on the selection."""
    old = results.read("failures").to_pylist()
    settled = _settled(old, step, selection, keys, new) if old else []
    kept = [row for row, is_settled in zip(old, settled, strict=True) if not is_settled]
    distinct = {tuple(row.values()): row for row in table_of("failures", kept + new).to_pylist()}
    results.replace("failures", table_of("failures", [distinct[key] for key in sorted(distinct, key=repr)]))
