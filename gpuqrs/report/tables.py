"""Format rows as tables of text, and define the columns that the terminal and the report share."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from gpuqrs._util.rows import Row

# Each heading maps to "column", to "column:format", or to a function that formats a row's cell.
Columns = Mapping[str, str | Callable[[Row], str]]

DETECTION_COLUMNS = {"FP": "fp:,", "FN": "fn:,", "Se": "se:.2f", "+P": "ppv:.2f", "F1": "f1:.2f"}
BEAT_CLASS_COLUMNS = {
    "V Se": "veb_se:.1f",
    "V +P": "veb_ppv:.1f",
    "V FPR": "veb_fpr:.3f",
    "S Se": "sveb_se:.1f",
    "S +P": "sveb_ppv:.1f",
}
HEART_RATE_COLUMNS = {
    "records": "records:,",
    "signals": "signals:,",
    "hours": "hours:,.2f",
    "beats": "beats:,",
    "median bpm": "median_bpm:.0f",
    "slowest": "slowest_bpm:.0f",
    "fastest": "fastest_bpm:.0f",
}


class Table(NamedTuple):
    """Hold a table whose cells are text that is ready to print.

    `left_aligned` has a flag for each column. A table with a title but no rows shows only its notes.
    """

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    left_aligned: Sequence[bool]
    notes: Sequence[str] = ()


def format_cell(row: Row, spec: str) -> str:
    """Format the value of a row that "column" or "column:format" names, with a dash for a null."""
    name, _, number_format = spec.partition(":")
    return "-" if row[name] is None else format(row[name], number_format)


def tabulate(title: str, rows: Sequence[Row], columns: Columns, notes: Sequence[str] = ()) -> Table:
    """Format some columns of rows as a table; those that have a format hold numbers, and are aligned right."""
    cells = [
        [format_cell(row, spec) if isinstance(spec, str) else spec(row) for spec in columns.values()] for row in rows
    ]
    left_aligned = [not isinstance(spec, str) or ":" not in spec for spec in columns.values()]
    return Table(title, list(columns), cells, left_aligned, notes)
