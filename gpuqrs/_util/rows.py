"""Name the types of query results, and group their rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]
FetchRows = Callable[..., list[Any]]  # takes SQL and its parameters, and returns the rows


def group_rows_by(rows: Sequence[Row], *columns: str) -> dict[Any, list[Row]]:
    """Group rows by their value in one column, or their tuple of values in several, in order of first appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        key = row[columns[0]] if len(columns) == 1 else tuple(row[column] for column in columns)
        groups.setdefault(key, []).append(row)
    return groups
