"""Keeping `requested`, so that a detector has its row in the summaries even if it has no results."""

import hashlib
from collections.abc import Sequence
from typing import Any

import pyarrow.compute as pc

from gpuqrs.config.specs import Selecting
from gpuqrs.ingestion.selection import Selection
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import FUSED, SCHEMAS

_KEY = [name for name in SCHEMAS["requested"].names if name not in ("awaited", "request")]


def note(
    results: ResultFolder,
    step: str,
    spec: Selecting,
    selection: Selection,
    keys: Sequence[dict[str, Any]],
    finished: bool,
) -> None:
    """Before a run's tasks and after them. What one run left unfinished, only the same or a larger one settles."""
    request = hashlib.sha256(repr((spec.sources, spec.records, spec.leads)).encode()).hexdigest()[:16]
    items = selection.items()
    is_fusion = pc.equal(items["lead"], FUSED)
    counts = {
        (size["values"], is_fused): size["counts"]
        for is_fused in (False, True)
        for size in items["database"].filter(pc.equal(is_fusion, is_fused)).value_counts().to_pylist()
    }
    rows = {tuple(row[name] for name in _KEY): row for row in results.read("requested").to_pylist()}
    for database in selection.databases():
        for is_fused in {lead == FUSED for lead in spec.leads}:
            count = counts.get((database, is_fused), 0)
            for key in keys:
                new = {"step": step, "database": database, "fused": is_fused, **key}
                name = tuple(new.get(column) for column in _KEY)
                old = rows.get(name)
                if old is None or old["awaited"] <= count or (count and old["request"] == request):
                    rows[name] = {**new, "awaited": 0} if finished else {**new, "awaited": count, "request": request}
    results.replace("requested", table_of("requested", [rows[name] for name in sorted(rows, key=repr)]))
