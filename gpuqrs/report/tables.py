"""What the terminal and the report show alike. Columns map a heading to "column:format", or to a function."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from gpuqrs._util.rows import Row

Columns = Mapping[str, str | Callable[[Row], str]]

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
