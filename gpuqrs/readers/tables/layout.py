"""Infer a text table's delimiter, its columns and the start of its data from its first lines.

A *note* is a line above the header, such as one that states the sampling rate. A column's *kind* is "number", "clock"
or "text".
"""

import re
from collections import Counter
from pathlib import Path

from gpuqrs.errors import InputError
from gpuqrs.readers.tables.cells import Column, cell_kind, clean_cell

HERTZ_PATTERN = "hz|hertz|herz|ヘルツ|赫兹|赫茲|헤르츠|гц|герц"
_UNIT_IN_NAME = re.compile(r"(.*?)\s*[\[(](.*)[\])]|(.+)[_ /](m?s|[uµμn]s|[muµμ]?v|sec|seconds)", re.IGNORECASE)
_UNIT_NAME = re.compile(
    r"[muµμn]?[vs]|m?secs?|\w*seconds?|min(utes)?|ohm|bpm|m?g|%|\w*volts?|mmhg|adu|.*mm:ss.*", re.IGNORECASE
)
_RATE_MENTION = re.compile(rf"\d\s*k?({HERTZ_PATTERN})(?![a-z])|^\W*(fs|sampl\w+ ?(rate|freq\w*))\b", re.IGNORECASE)


def detect_delimiter(path: Path, lines: list[str]) -> str:
    """Return the delimiter of a table, judged on the last half of its first lines, which are taken to be data.

    A space stands for any white space, and a newline for a single column.
    """
    lines = [line if line.isascii() else clean_cell(line) for line in lines]
    body = lines[len(lines) // 2 :]
    for delimiter in "\t;|,":
        if sum(delimiter in re.sub(r'"[^"]*"', "", line) for line in body) > len(body) / 2:
            break
    else:
        return " " if sum(len(line.split()) > 1 for line in body) > len(body) / 2 else "\n"
    if delimiter != "," or not all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in body):
        return delimiter
    # The data is either two columns of integers or one column with decimal commas.
    if any(re.search(r"^-0,|,0\d", line) for line in body):
        return "\n"
    header_lines = [line for line in lines if re.search(r"[^\d,\s-]", line)]
    if (
        header_lines
        and _UNIT_NAME.fullmatch(header_lines[-1].rpartition(",")[2])
        and _RATE_MENTION.search(" ".join(header_lines))
    ):
        return "\n"  # a watch's export, which ends its notes with the unit
    if header_lines and not re.search(HERTZ_PATTERN, " ".join(header_lines), re.IGNORECASE):
        return "," if "," in header_lines[-1] else "\n"
    if all(re.search(r",\d$|^[^,]*$", line) for line in body) and len(body) > 20:
        raise InputError(f"{path}: {body[0]!r} may be two columns or a decimal comma; add a header row")
    return ","


def split_name_and_unit(title: str) -> tuple[str, str]:
    """Split a column title such as "ECG (mV)" or "time_s" into its name and its unit, which may be empty."""
    match = _UNIT_IN_NAME.fullmatch(title)
    unit = (match[2] or match[4] or "") if match else ""
    return (match[1] or match[3] or "", unit) if match and _UNIT_NAME.fullmatch(unit) else (title, "")


def _column_kinds(path: Path, body: list[list[str]], header_width: int) -> list[str]:
    """Return the most common kind of cell in each column of some data rows: "number", "clock" or "text".

    There are at least `header_width` columns, since the last ones may be empty in these rows.
    """
    widths = Counter(map(len, body)).most_common(2)
    width = max(widths, key=lambda pair: (pair[1] > len(body) / 10, pair[0]))[0]
    width = max(width, header_width)
    kind_counts = [Counter(cell_kind(row[k]) for row in body if k < len(row)) for k in range(width)]
    kinds = [max(("number", "clock", "text"), key=counts.__getitem__) for counts in kind_counts]
    if set(kinds) == {"text"}:
        raise InputError(f"{path}: has no column of numbers")
    return kinds


def _is_malformed_data(row: list[str], kinds: list[str]) -> bool:
    """Return whether a row above the first valid one looks like data with a bad cell, not like a header or a note."""
    if not min(len(kinds), 2) <= len(row) <= len(kinds) or _RATE_MENTION.search(" ".join(row)):
        return False
    if len(kinds) == 1:
        return bool(re.fullmatch(r"[-+]?[.,]?\d[\d.,]*[^\s\d.,/:-]{1,3}[\d.,]*", row[0]))
    matching_columns = [k for k, cell in enumerate(row) if cell_kind(cell) == kinds[k] != "text"]
    return 0 in matching_columns or any(re.fullmatch(r"-\d.*|\d+[.,]\d{3,}", row[k]) for k in matching_columns)


def _is_malformed_first_row(above: list[str], row: list[str], below: list[str], kinds: list[str]) -> bool:
    """Return whether a row is a first data row with a bad cell, judged by the rows above and below it.

    It is if it has digits wherever numbers belong, and either follows titles with a unit or shares a label with the row
    below.
    """
    if len(row) != len(kinds) or _RATE_MENTION.search(" ".join(row)):
        return False
    has_digits = all(re.search(r"\d", cell) for cell, kind in zip(row, kinds, strict=True) if kind != "text")
    shares_label = any(
        cell and cell == cell_below and kind == "text"
        for cell, cell_below, kind in zip(row, below, kinds, strict=False)
    )
    follows_titles = _is_title_row(above, len(kinds)) and any(split_name_and_unit(title)[1] for title in above)
    return has_digits and (shares_label or follows_titles)


def _first_data_row(rows: list[list[str]], widths: list[int], kinds: list[str]) -> int:
    """Return the index of the first row of data.

    A malformed row counts as data, so that it is reported and not taken for a header. `widths` has the number of cells
    in each row, including the empty ones at its end.
    """

    def cells_fit(row: list[str]) -> list[bool]:
        """Return whether each cell of a row is blank or of its column's kind, leaving out the text columns."""
        return [cell_kind(cell) in (kind, "") for cell, kind in zip(row, kinds, strict=False) if kind != "text"]

    def is_data(n: int) -> bool:
        """Return whether row `n` is valid data."""
        row, is_wide_enough = rows[n], max(len(rows[n]), widths[n]) >= min(len(kinds), 2)
        is_filled = any(cell.strip("-") for cell in row) or (len(kinds) == 1 and row == [""])
        return is_wide_enough and is_filled and set(cells_fit(row)) == {True}

    start = next(filter(is_data, range(len(rows))), 0)
    while start and _is_malformed_data(rows[start - 1], kinds):
        start -= 1
    if start and _is_malformed_first_row(rows[start - 2] if start > 1 else [], rows[start - 1], rows[start], kinds):
        start -= 1
    # A row with numbers in it, under a full row of names, is data with a bad cell and not a second header.
    if start > 1 and len(rows[start - 2]) >= len(kinds) > 1 and set(map(cell_kind, rows[start - 2])) == {"text"}:
        has_number = "number" in map(cell_kind, rows[start - 1])
        if has_number and not _RATE_MENTION.search(" ".join(rows[start - 1])):
            start -= 1
    return start


def _is_title_row(row: list[str], width: int) -> bool:
    """Return whether a row can be the titles of `width` columns, unlike a note such as "Unit,µV" or "fs,360"."""
    text = " ".join(row)
    if _RATE_MENTION.search(text):
        return False
    return len(row) == 1 and not re.search(r"[,;\t:=]", text) if width == 1 else len(row) >= width


def infer_layout(path: Path, rows: list[list[str]], widths: list[int]) -> tuple[list[Column], int, int]:
    """Return a table's columns, the number of rows before its header, and the number of rows before its data.

    `rows` has the cells of the first lines, and `widths` the number of cells in each, including the empty ones at its
    end. The header is a row of titles, which a row of units may follow.
    """
    header_widths = [len(row) for row in rows[: len(rows) // 2] if len(row) == widths[-1] and all(map(cell_kind, row))]
    kinds = _column_kinds(path, rows[len(rows) // 2 :], max(header_widths, default=0))
    width, data_start = len(kinds), _first_data_row(rows, widths, kinds)
    numbered = [str(k) for k in range(width)]
    if width > 1 and rows[data_start] in (numbered, ["", *numbered[:-1]]):  # pandas's default header
        return [Column("", "", kind) for kind in kinds], data_start, data_start + 1
    header_start, names, units = data_start, [""] * width, [""] * width
    if header_start > 1 and _is_title_row(rows[header_start - 2], width) and len(rows[header_start - 1]) <= width:
        cells = [cell.strip("[]()-") for cell in rows[header_start - 1]]
        if any(map(_UNIT_NAME.fullmatch, cells)) or not any(cells):
            header_start, units = header_start - 1, (cells + units)[:width]
    if header_start and _is_title_row(rows[header_start - 1], width):
        header_start -= 1
        names = [cell.lstrip("#% ") for cell in rows[header_start][:width]]
    titles = map(split_name_and_unit, names)
    columns = [
        Column(name, unit or unit_in_title, kind)
        for (name, unit_in_title), unit, kind in zip(titles, units, kinds, strict=True)
    ]
    return columns, header_start, data_start
