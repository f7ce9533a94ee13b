"""Delimited text as people save it, turned into named columns of numbers."""

import csv
import itertools
import re
import tempfile
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.text import encoding_of

_BLOCK = 50_000  # lines parsed at once; the first block also decides the layout
_HEAD = 300
_BLANKS = {"", "nan", "na", "n/a", "null", "none", "-", "--", "\\n", "#n/a", "#div/0!", "#value!", "#ref!", "#num!"}
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][-+]?\d+)?|[-+]?inf")
_CLOCK = re.compile(
    r"\[?(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?(?:(\d+):)?(\d+):(\d\d?(?:[.,]\d+)?)\s*([ap]m)?"
    r"(?:z|[-+]\d\d:?\d\d| \d\d/\d\d/\d{4})?\]?",
    re.IGNORECASE,
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ",."}
_UNIT_IN_NAME = re.compile(r"(.*?)\s*[\[(](.*)[\])]|(.+)[_ /](m?s|[uµμn]s|[muµμ]?v|sec|seconds)", re.IGNORECASE)
_UNITS = re.compile(
    r"[muµμn]?[vs]|m?secs?|\w*seconds?|min(utes)?|ohm|bpm|m?g|%|\w*volts?|mmhg|adu|.*mm:ss.*", re.IGNORECASE
)
_RATE_WORDS = re.compile(r"\d\s*(hz|hertz)\b|^\W*(fs|sampl\w+ ?(rate|freq\w*))\b", re.IGNORECASE)
_DAY = 86_400

Line = tuple[int, str]


@dataclass
class Column:
    name: str
    unit: str
    kind: str  # number, clock or text
    decimal: str = "."


@dataclass
class Table:
    """`values` has one column for each of `columns`, with clock times in seconds and text as NaN.

    `notes` are the lines above the header, and `words` the cells of text columns, if they were asked for.
    """

    columns: list[Column]
    values: np.ndarray
    notes: list[str]
    words: dict[int, list[str]] = field(default_factory=dict)


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'").replace("μ", "µ")
        cell = cell.replace("\ufeff", "").replace("\u200b", "")
    return cell.strip().removeprefix("=").strip("'\"“”").strip()


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = line.split()
    elif '"' in line and delimiter != "\n":
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [_clean(cell) for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _kind(cell: str) -> str:
    if cell.lower() in _BLANKS:
        return ""
    return "number" if _NUMBER.fullmatch(cell.lower()) else "clock" if _CLOCK.fullmatch(cell) else "text"


def _delimiter(path: Path, lines: list[str]) -> str:
    """Judged on the last half of the lines, which are data. A newline stands for a single column."""
    body = lines[len(lines) // 2 :]
    for mark in "\t;|,":
        if sum(mark in re.sub(r'"[^"]*"', "", line) for line in body) > len(body) / 2:
            break
    else:
        return " " if sum(len(line.split()) > 1 for line in body) > len(body) / 2 else "\n"
    if mark != "," or not all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in body):
        return mark
    # Either two columns of integers or one with decimal commas.
    if any(re.search(r"^-0,|,0\d", line) for line in body):
        return "\n"
    titles = [line for line in lines if re.search(r"[^\d,\s-]", line)]
    if titles and not re.search(r"hertz|hz", " ".join(titles), re.IGNORECASE):
        return "," if "," in titles[-1] else "\n"
    if all(re.search(r",\d$|^[^,]*$", line) for line in body) and len(body) > 20:
        raise InputError(f"{path}: {body[0]!r} may be two columns or a decimal comma; add a header row")
    return ","


def _decimal_mark(path: Path, cells: list[str]) -> str:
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
    grouping = len(cells) > 20 and 0.02 * len(cells) < len(cells) - len(marked[mark]) < len(cells)
    if grouping and max(len(cell.lstrip("+-")) for cell in cells if mark not in cell) == 3:
        return "." if mark == "," else ","
    if marked[","] and any(cell.count(",") > 1 for cell in cells):
        return "."
    return mark


def _name_and_unit(title: str) -> tuple[str, str]:
    found = _UNIT_IN_NAME.fullmatch(title)
    unit = (found[2] or found[4] or "") if found else ""
    return (found[1] or found[3] or "", unit) if found and _UNITS.fullmatch(unit) else (title, "")


def _column_kinds(path: Path, body: list[list[str]]) -> list[str]:
    widths = Counter(map(len, body)).most_common(2)
    width = max(widths, key=lambda pair: (pair[1] > len(body) / 10, pair[0]))[0]
    seen = [Counter(_kind(row[k]) for row in body if k < len(row)) for k in range(width)]
    kinds = [max(("number", "clock", "text"), key=counts.__getitem__) for counts in seen]
    if set(kinds) == {"text"}:
        raise InputError(f"{path}: has no column of numbers")
    return kinds


def _first_data_row(rows: list[list[str]], kinds: list[str]) -> int:
    def fitting(row: list[str]) -> list[bool]:
        return [_kind(cell) in (kind, "") for cell, kind in zip(row, kinds, strict=False) if kind != "text"]

    def is_data(row: list[str]) -> bool:
        return len(row) >= min(len(kinds), 2) and any(cell.strip("-") for cell in row) and set(fitting(row)) == {True}

    start = next((n for n, row in enumerate(rows) if is_data(row)), 0)
    # A row with numbers in it, under a full row of names, is data with a bad cell and not a second header.
    if start > 1 and len(rows[start - 2]) >= len(kinds) > 1 and set(map(_kind, rows[start - 2])) == {"text"}:
        start -= "number" in map(_kind, rows[start - 1]) and not _RATE_WORDS.search(" ".join(rows[start - 1]))
    return start


def _is_title(row: list[str], width: int) -> bool:
    """A note such as "Unit,µV" or "fs,360" is no row of column names."""
    text = " ".join(row)
    if _RATE_WORDS.search(text):
        return False
    return len(row) == 1 and not re.search(r"[,;\t:=]", text) if width == 1 else len(row) >= width


def _layout(path: Path, rows: list[list[str]]) -> tuple[list[Column], int, int]:
    """The columns, and how many rows come before the header and before the data."""
    kinds = _column_kinds(path, rows[len(rows) // 2 :])
    width, start = len(kinds), _first_data_row(rows, kinds)
    numbered = [str(k) for k in range(width)]
    if width > 1 and rows[start] in (numbered, ["", *numbered[:-1]]):  # pandas's default header
        return [Column("", "", kind) for kind in kinds], start, start + 1
    top, names, units = start, [""] * width, [""] * width
    if top > 1 and _is_title(rows[top - 2], width) and len(rows[top - 1]) <= width:
        cells = [cell.strip("[]()-") for cell in rows[top - 1]]
        if any(map(_UNITS.fullmatch, cells)) or not any(cells):
            top, units = top - 1, (cells + units)[:width]
    if top and _is_title(rows[top - 1], width):
        top -= 1
        names = [cell.lstrip("#% ") for cell in rows[top][:width]]
    titles = map(_name_and_unit, names)
    columns = [Column(n, u or inner, kind) for (n, inner), u, kind in zip(titles, units, kinds, strict=True)]
    return columns, top, start


def _value(cell: str, column: Column) -> float:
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


def _parse(
    path: Path,
    block: list[Line],
    delimiter: str,
    columns: list[Column],
    titles: list[list[str]],
    words: dict[int, list[str]],
) -> np.ndarray:
    if all(c.kind == "number" and c.decimal == "." for c in columns):
        try:
            mark = None if delimiter == " " else "," if delimiter == "\n" else delimiter
            values = np.loadtxt([text for _, text in block], delimiter=mark, ndmin=2, comments=None)
            if values.shape[1] == len(columns):
                return values
        except ValueError:
            pass  # the slow way below reads what it can, and names the line that it cannot
    rows = []
    for number, text in block:
        cells = _split(text, delimiter)
        if cells in titles or (text.startswith("#") and _kind(cells[0]) == "text"):
            continue
        if any(map(_NUMBER.fullmatch, cells[len(columns) :])):
            raise InputError(f"{path}: line {number} has {len(cells)} columns, not {len(columns)}")
        if delimiter not in " \n" and text.count(delimiter) + 1 < sum(c.kind != "text" for c in columns):
            raise InputError(f"{path}: line {number} has too few columns; the file may be truncated")
        row = []
        for k, (cell, column) in enumerate(zip(cells + [""] * len(columns), columns, strict=False)):
            try:
                row.append(_value(cell, column))
            except ValueError:
                raise InputError(f"{path}: line {number}: {cell[:40]!r} is not a {column.kind}") from None
            if k in words:
                words[k].append(cell)
        rows.append(row)
    return np.array(rows).reshape(-1, len(columns))


def _lines(path: Path) -> Iterator[Line]:
    with path.open("rb") as raw:
        head = raw.read(1 << 16)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: is a workbook or an archive, not text; save or unpack it as CSV")
    with path.open(encoding=encoding_of(head), errors="replace") as file:
        for number, line in enumerate(file, 1):
            if line.strip(" \t\r\n,;|\x1a\xa0") and not re.fullmatch(r'(""[,;\t])+""\s*', line):
                yield number, line.rstrip("\r\n\x1a").strip(" ")


def read_table(path: Path, keep_words: bool = False) -> Table:
    """Read in blocks into a temporary file, so that a day-long export needs little memory."""
    lines = _lines(path)
    block = list(itertools.islice(lines, _BLOCK))
    if not block:
        raise InputError(f"{path}: is empty")
    head = [text for _, text in block[:_HEAD]]
    delimiter = _delimiter(path, head)
    columns, top, start = _layout(path, [_split(text, delimiter) for text in head])
    titles, block = [_split(text, delimiter) for text in head[top:start]], block[start:]
    sample = [_split(text, delimiter) for _, text in block[:: len(block) // 200 + 1]]
    for k, column in enumerate(columns):
        cells = [row[k] for row in sample if k < len(row) and _kind(row[k]) == "number"]
        column.decimal = _decimal_mark(path, cells) if column.kind == "number" else "."
    words: dict[int, list[str]] = {k: [] for k, c in enumerate(columns) if keep_words and c.kind == "text"}
    with tempfile.TemporaryFile() as spool:
        while block:
            spool.write(_parse(path, block, delimiter, columns, titles, words).tobytes())
            block = list(itertools.islice(lines, _BLOCK))
        spool.flush()
        values = np.memmap(spool, np.float64, "r+").reshape(-1, len(columns))
    for k, column in enumerate(columns):
        if column.kind == "clock":  # past midnight, or past the hour where only minutes are given
            steps = np.diff(values[:, k], prepend=values[0, k])
            values[:, k] += np.cumsum(_DAY * (steps < 2 - _DAY) + 3600 * (np.abs(steps + 3599) <= 1))
    return Table(columns, values, head[:top], words)
