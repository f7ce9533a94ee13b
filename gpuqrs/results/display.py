"""What the terminal and the report show alike. Columns map a heading to "column:format", or to a function."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

Row = Mapping[str, Any]
Fetch = Callable[..., list[Any]]  # SQL and its parameters to rows
Columns = Mapping[str, str | Callable[[Row], str]]
_MOST_LISTED = 5

DETECTION = {"FP": "fp:,", "FN": "fn:,", "Se": "se:.2f", "+P": "ppv:.2f", "F1": "f1:.2f"}
BEAT_CLASSES = {
    "V Se": "veb_se:.1f",
    "V +P": "veb_ppv:.1f",
    "V FPR": "veb_fpr:.3f",
    "S Se": "sveb_se:.1f",
    "S +P": "sveb_ppv:.1f",
}
HEART_RATES = {
    "records": "records:,",
    "signals": "signals:,",
    "hours": "hours:,.2f",
    "beats": "beats:,",
    "median bpm": "median_bpm:.0f",
    "slowest": "slowest_bpm:.0f",
    "fastest": "fastest_bpm:.0f",
}


def grouped(rows: Sequence[Row], *names: str) -> dict[Any, list[Row]]:
    """Rows by the value of one column, or the values of several, in order of first appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[names[0]] if len(names) == 1 else tuple(row[name] for name in names), []).append(row)
    return groups


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Iterable[str], total: int = 0) -> str:
    """The first few names, and how many more there are. `total` counts those that are not given too."""
    given = list(names)
    shown = given[:_MOST_LISTED]
    more = max(total, len(given)) - len(shown)
    return ", ".join(shown) + f" and {more:,} more" * (more > 0)


class Table(NamedTuple):
    """Ready to print. One with a title but no rows shows only its notes."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Sequence[bool]
    notes: Sequence[str] = ()


def cell(row: Row, spec: str) -> str:
    name, _, style = spec.partition(":")
    return "-" if row[name] is None else format(row[name], style)


def tabulate(title: str, rows: Sequence[Row], columns: Columns, notes: Sequence[str] = ()) -> Table:
    """Columns with a format are numbers, and go to the right."""
    cells = [[cell(row, spec) if isinstance(spec, str) else spec(row) for spec in columns.values()] for row in rows]
    left = [not isinstance(spec, str) or ":" not in spec for spec in columns.values()]
    return Table(title, list(columns), cells, left, notes)
