"""One line's cells, and one cell's value, as people write them."""

import csv
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError

_BLANKS = {"", "nan", "na", "n/a", "null", "none", "-", "--", "\\n", "#n/a", "#div/0!", "#value!", "#ref!", "#num!"}
NUMBER = re.compile(r"[-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][-+]?\d+)?|[-+]?inf")
_CLOCK = re.compile(
    r"\[?(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?(?:(\d+):)?(\d+):(\d\d?(?:[.,]\d+)?)\s*([ap]m)?"
    r"(?:z|[-+]\d\d:?\d\d| \d\d/\d\d/\d{4})?\]?",
    re.IGNORECASE,
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ",."}


@dataclass
class Column:
    """`words` numbers the first few distinct cells of a text column."""

    name: str
    unit: str
    kind: str  # number, clock or text
    decimal: str = "."
    words: dict[str, int] = field(default_factory=dict)


def clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'").replace("μ", "µ")
        cell = cell.replace("\ufeff", "").replace("\u200b", "")
    return cell.strip().removeprefix("=").strip("'\"“”").strip()


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = line.split()
    elif '"' in line and delimiter != "\n":
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [clean(cell) for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def kind_of(cell: str) -> str:
    if cell.lower() in _BLANKS:
        return ""
    return "number" if NUMBER.fullmatch(cell.lower()) else "clock" if _CLOCK.fullmatch(cell) else "text"


def decimal_mark(path: Path, cells: list[str], column: Column, of_beats: bool) -> str:
    """Which of point and comma is the decimal mark in a column; the other groups thousands."""
    marked = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
    both = next((cell for cell in marked[","] if "." in cell), None)
    if both:
        return max(".,", key=both.rfind)
    decimal = [mark for mark in ".," if not all(_GROUPED[mark].fullmatch(cell) for cell in marked[mark])]
    if len(decimal) == 2:
        raise InputError(f"{path}: one column has both {marked['.'][0]!r} and {marked[','][0]!r}")
    if decimal:
        return decimal[0]
    # Every marked value, such as 1.024, could be either. Whole numbers beside them show that it is grouping.
    mark = "," if marked[","] else "."
    if of_beats and marked[mark] and column.unit.lower() not in ("s", "sec", "seconds", "min") and len(cells) > 2:
        return "." if mark == "," else ","  # beats are not a millisecond or a sample apart
    grouping = len(cells) > 20 and 0.02 * len(cells) < len(cells) - len(marked[mark]) < len(cells)
    if grouping and max(len(cell.lstrip("+-")) for cell in cells if mark not in cell) == 3:
        return "." if mark == "," else ","
    if marked[","] and any(cell.count(",") > 1 for cell in cells):
        return "."
    return mark


def value_of(cell: str, column: Column) -> float:
    if column.kind == "text" or cell.lower() in _BLANKS:
        return np.nan
    if column.kind == "clock":
        found = _CLOCK.fullmatch(cell)
        if not found:
            raise ValueError
        hours = int(found[1] or 0) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1] or 0)
        return 3600 * hours + 60 * int(found[2]) + float(found[3].replace(",", "."))
    grouping = "," if column.decimal == "." else "."
    whole = cell.partition(column.decimal)[0]
    if "_" in cell or (grouping in cell and not _GROUPED[grouping].fullmatch(whole)):
        raise ValueError
    return float(re.sub(rf"[{grouping}' ]", "", cell).replace(",", "."))
