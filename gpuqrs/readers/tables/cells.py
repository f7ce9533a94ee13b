"""Split a line of text into cells, and parse a cell as a number or a clock time in any common notation."""

import csv
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError

_BLANK_CELLS = {
    "",
    "nan",
    "na",
    "n/a",
    "null",
    "none",
    "-",
    "--",
    "\\n",
    "#n/a",
    "#div/0!",
    "#value!",
    "#ref!",
    "#num!",
}
NUMBER = re.compile(r"[-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][-+]?\d+)?|[-+]?inf")
_CLOCK_TIME = re.compile(
    r"\[?(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?(?:(\d+):)?(\d+):(\d\d?(?:[.,]\d+)?)\s*([ap]m)?"
    r"(?:z|[-+]\d\d:?\d\d| \d\d/\d\d/\d{4})?\]?",
    re.IGNORECASE,
)
_GROUPED_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ",."}


@dataclass
class Column:
    """Describe one column of a table.

    `decimal` is its decimal mark. For a text column, `word_codes` gives a number to each of the first few distinct
    cells.
    """

    name: str
    unit: str
    kind: str  # number, clock or text
    decimal: str = "."
    word_codes: dict[str, int] = field(default_factory=dict)


def clean_cell(cell: str) -> str:
    """Normalise a cell's Unicode, and strip its spaces, its quotes and a spreadsheet's leading equals sign."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'").replace("μ", "µ")
        cell = cell.replace("\ufeff", "").replace("\u200b", "")
    return cell.strip().removeprefix("=").strip("'\"“”").strip()


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split a line into cleaned cells, without the empty cells at its end.

    A space as the delimiter stands for any run of white space, and a newline for a single column.
    """
    if delimiter == " ":
        cells = line.split()
    elif '"' in line and delimiter != "\n":
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [clean_cell(cell) for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def cell_kind(cell: str) -> str:
    """Return "number", "clock" or "text" for a cell, or empty text if it is blank or marks a missing value."""
    if cell.lower() in _BLANK_CELLS:
        return ""
    if NUMBER.fullmatch(cell.lower()):
        return "number"
    return "clock" if _CLOCK_TIME.fullmatch(cell) else "text"


def detect_decimal_mark(path: Path, cells: list[str], column: Column, is_beat_list: bool) -> str:
    """Return the decimal mark of a column's cells, "." or ",". The other one is taken to group thousands.

    `is_beat_list` says that the table holds beat positions, which settles some doubtful cases.
    """
    cells_with = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
    cell_with_both = next((cell for cell in cells_with[","] if "." in cell), None)
    if cell_with_both:
        return max(".,", key=cell_with_both.rfind)
    decimal_marks = [
        mark for mark in ".," if not all(_GROUPED_THOUSANDS[mark].fullmatch(cell) for cell in cells_with[mark])
    ]
    if len(decimal_marks) == 2:
        raise InputError(f"{path}: one column has both {cells_with['.'][0]!r} and {cells_with[','][0]!r}")
    if decimal_marks:
        return decimal_marks[0]
    # Every mark could be either, as in 1.024. Unmarked numbers of up to three digits show that it groups thousands.
    mark = "," if cells_with[","] else "."
    if (
        is_beat_list
        and cells_with[mark]
        and column.unit.lower() not in ("s", "sec", "seconds", "min")
        and len(cells) > 2
    ):
        return "." if mark == "," else ","  # beats are not a millisecond or a sample apart
    may_be_grouping = len(cells) > 20 and 0.02 * len(cells) < len(cells) - len(cells_with[mark]) < len(cells)
    if may_be_grouping and max(len(cell.lstrip("+-")) for cell in cells if mark not in cell) == 3:
        return "." if mark == "," else ","
    if cells_with[","] and any(cell.count(",") > 1 for cell in cells):
        return "."
    return mark


def parse_cell(cell: str, column: Column) -> float:
    """Return a cell's number, or its clock time in seconds from midnight, or NaN if it is blank or in a text column.

    A clock time's date and time zone are ignored, and one with two fields is minutes and seconds. Raise `ValueError` if
    the cell is not of its column's kind.
    """
    if column.kind == "text" or cell.lower() in _BLANK_CELLS:
        return np.nan
    if column.kind == "clock":
        match = _CLOCK_TIME.fullmatch(cell)
        if not match:
            raise ValueError
        hours = int(match[1] or 0) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1] or 0)
        return 3600 * hours + 60 * int(match[2]) + float(match[3].replace(",", "."))
    thousands_mark = "," if column.decimal == "." else "."
    integer_part = cell.partition(column.decimal)[0]
    if "_" in cell or (thousands_mark in cell and not _GROUPED_THOUSANDS[thousands_mark].fullmatch(integer_part)):
        raise ValueError
    return float(re.sub(rf"[{thousands_mark}' ]", "", cell).replace(",", "."))
