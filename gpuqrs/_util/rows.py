"""Name the types of query results, and group their rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]


Fetch = Callable[..., list[Any]]  # SQL and its parameters to rows


def grouped(rows: Sequence[Row], *names: str) -> dict[Any, list[Row]]:
    """Rows by the value of one column, or the values of several, in order of first appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[names[0]] if len(names) == 1 else tuple(row[name] for name in names), []).append(row)
    return groups
