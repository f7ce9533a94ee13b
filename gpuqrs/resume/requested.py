"""Maintain the `requested` dataset, so that a detector has its row in the summaries even if it has no results."""

import hashlib
from collections.abc import Sequence
from typing import Any

import pyarrow.compute as pc

from gpuqrs.config.specs import Selecting
from gpuqrs.ingestion.selection import Selection
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_from_rows
from gpuqrs.results.schemas import FUSED, SCHEMAS

_KEY_COLUMNS = [name for name in SCHEMAS["requested"].names if name not in ("awaited", "request")]


def update_requested(
    results: ResultFolder,
    step: str,
    spec: Selecting,
    selection: Selection,
    unit_keys: Sequence[dict[str, Any]],
    finished: bool,
) -> None:
    """Record which work units a run asks for in each database, and how many signals still await them.

    Call this before a run's tasks, and again after them with `finished`, which sets `awaited` to 0. The count that an
    interrupted run left is replaced only by the same request, or by one with at least as many signals.
    """
    request_digest = hashlib.sha256(repr((spec.sources, spec.records, spec.leads)).encode()).hexdigest()[:16]
    items = selection.items()
    item_is_fused = pc.equal(items["lead"], FUSED)
    item_counts = {
        (entry["values"], is_fused): entry["counts"]
        for is_fused in (False, True)
        for entry in items["database"].filter(pc.equal(item_is_fused, is_fused)).value_counts().to_pylist()
    }
    rows = {tuple(row[name] for name in _KEY_COLUMNS): row for row in results.read("requested").to_pylist()}
    for database in selection.databases():
        for is_fused in {lead == FUSED for lead in spec.leads}:
            item_count = item_counts.get((database, is_fused), 0)
            for unit_key in unit_keys:
                new_row = {"step": step, "database": database, "fused": is_fused, **unit_key}
                row_key = tuple(new_row.get(column) for column in _KEY_COLUMNS)
                old_row = rows.get(row_key)
                if (
                    old_row is None
                    or old_row["awaited"] <= item_count
                    or (item_count and old_row["request"] == request_digest)
                ):
                    rows[row_key] = (
                        {**new_row, "awaited": 0}
                        if finished
                        else {**new_row, "awaited": item_count, "request": request_digest}
                    )
    results.replace_dataset(
        "requested", table_from_rows("requested", [rows[row_key] for row_key in sorted(rows, key=repr)])
    )
