"""Maintain the `failures` dataset, keeping each failure until the work that it is about has been tried again."""

from collections.abc import Collection
from typing import Any

from gpuqrs._util.paths import is_source_missing
from gpuqrs.ingestion.selection import Selection
from gpuqrs.results.failures import INGEST_STEP, Failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_from_rows
from gpuqrs.results.schemas import FUSED, SIGNAL_KEY


def _find_superseded(
    old_failures: list[Failure],
    step: str,
    selection: Selection,
    unit_keys: Collection[dict[str, Any]],
    new_failures: list[Failure],
) -> list[bool]:
    """Return, for each old failure, whether this run has tried the same work again or made it irrelevant."""

    def signal_names(table: Any) -> set[tuple[str, ...]]:
        """Return the (database, record, lead) of each row of a table."""
        return set(zip(*(table[name].to_pylist() for name in SIGNAL_KEY), strict=True))

    tried_signals = signal_names(selection.items()) | {
        tuple(row.get(name) for name in SIGNAL_KEY) for row in new_failures
    }
    existing_signals = signal_names(selection.channels)
    records = {signal[:2] for signal in tried_signals | existing_signals}
    databases = {database for database, _ in records}
    tried_values = {name: {None, *(key.get(name) for key in unit_keys)} for name in ("detector", "noise")}

    def is_superseded(row: Failure) -> bool:
        """Return whether this run supersedes one old failure."""
        signal = (row["database"], row["record"], row["lead"])
        if row["step"] == INGEST_STEP:
            # A file that could not be read may since have been deleted or renamed, or its folder read again.
            file_is_accounted_for = (
                row["source"] is None
                or is_source_missing(row["source"])
                or selection.covers(row["database"], row["source"])
            )
            return signal[:2] in records or (row["database"] in databases and file_is_accounted_for)
        if row["step"] != step or any(row[name] not in values for name, values in tried_values.items()):
            return False
        no_such_lead = signal[:2] in records and signal not in existing_signals and row["lead"] != FUSED
        return signal in tried_signals or (no_such_lead and (*signal[:2], None) not in tried_signals)

    return [is_superseded(row) for row in old_failures]


def update_failures(
    results: ResultFolder,
    step: str,
    selection: Selection,
    unit_keys: Collection[dict[str, Any]],
    new_failures: list[Failure],
) -> None:
    """Rewrite `failures` with this run's new failures and the old ones that it has not superseded.

    `unit_keys` are the keys of the work units that this run tried on the selection.
    """
    old_failures = results.read("failures").to_pylist()
    superseded = _find_superseded(old_failures, step, selection, unit_keys, new_failures) if old_failures else []
    kept = [row for row, is_superseded in zip(old_failures, superseded, strict=True) if not is_superseded]
    distinct = {tuple(row.values()): row for row in table_from_rows("failures", kept + new_failures).to_pylist()}
    results.replace_dataset(
        "failures", table_from_rows("failures", [distinct[key] for key in sorted(distinct, key=repr)])
    )
