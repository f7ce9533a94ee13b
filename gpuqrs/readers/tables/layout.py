"""What the first lines of a text table show: its delimiter, its columns, and where its data starts."""

import re
from collections import Counter
from pathlib import Path

from gpuqrs.errors import InputError
from gpuqrs.readers.tables.cells import Column, clean, kind_of

HERTZ = "hz|hertz|herz|ヘルツ|赫兹|赫茲|헤르츠|гц|герц"
_UNIT_IN_NAME = re.compile(r"(.*?)\s*[\[(](.*)[\])]|(.+)[_ /](m?s|[uµμn]s|[muµμ]?v|sec|seconds)", re.IGNORECASE)
_UNITS = re.compile(
    r"[muµμn]?[vs]|m?secs?|\w*seconds?|min(utes)?|ohm|bpm|m?g|%|\w*volts?|mmhg|adu|.*mm:ss.*", re.IGNORECASE
)
_RATE_WORDS = re.compile(rf"\d\s*k?({HERTZ})(?![a-z])|^\W*(fs|sampl\w+ ?(rate|freq\w*))\b", re.IGNORECASE)


def delimiter_of(path: Path, lines: list[str]) -> str:
    """Judged on the last half of the lines, which are data. A newline stands for a single column."""
    lines = [line if line.isascii() else clean(line) for line in lines]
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
    if titles and _UNITS.fullmatch(titles[-1].rpartition(",")[2]) and _RATE_WORDS.search(" ".join(titles)):
        return "\n"  # a watch's export, which ends its notes with the unit
    if titles and not re.search(HERTZ, " ".join(titles), re.IGNORECASE):
        return "," if "," in titles[-1] else "\n"
    if all(re.search(r",\d$|^[^,]*$", line) for line in body) and len(body) > 20:
        raise InputError(f"{path}: {body[0]!r} may be two columns or a decimal comma; add a header row")
    return ","


def name_and_unit(title: str) -> tuple[str, str]:
    found = _UNIT_IN_NAME.fullmatch(title)
    unit = (found[2] or found[4] or "") if found else ""
    return (found[1] or found[3] or "", unit) if found and _UNITS.fullmatch(unit) else (title, "")


def _column_kinds(path: Path, body: list[list[str]], titled: int) -> list[str]:
    """A header of `titled` names counts where the last columns are empty so far."""
    widths = Counter(map(len, body)).most_common(2)
    width = max(widths, key=lambda pair: (pair[1] > len(body) / 10, pair[0]))[0]
    width = max(width, titled)
    seen = [Counter(kind_of(row[k]) for row in body if k < len(row)) for k in range(width)]
    kinds = [max(("number", "clock", "text"), key=counts.__getitem__) for counts in seen]
    if set(kinds) == {"text"}:
        raise InputError(f"{path}: has no column of numbers")
    return kinds


def _is_bad_data(row: list[str], kinds: list[str]) -> bool:
    """A row above the first good one that no header or note would be."""
    if not min(len(kinds), 2) <= len(row) <= len(kinds) or _RATE_WORDS.search(" ".join(row)):
        return False
    if len(kinds) == 1:
        return bool(re.fullmatch(r"[-+]?[.,]?\d[\d.,]*[^\s\d.,/:-]{1,3}[\d.,]*", row[0]))
    fitting = [k for k, cell in enumerate(row) if kind_of(cell) == kinds[k] != "text"]
    return 0 in fitting or any(re.fullmatch(r"-\d.*|\d+[.,]\d{3,}", row[k]) for k in fitting)


def _is_bad_first_row(above: list[str], row: list[str], below: list[str], kinds: list[str]) -> bool:
    """It has digits wherever numbers belong, and follows titles with a unit or shares a label with the data."""
    if len(row) != len(kinds) or _RATE_WORDS.search(" ".join(row)):
        return False
    has_digits = all(re.search(r"\d", cell) for cell, kind in zip(row, kinds, strict=True) if kind != "text")
    shares_label = any(
        own and own == other and kind == "text" for own, other, kind in zip(row, below, kinds, strict=False)
    )
    follows_titles = _is_title(above, len(kinds)) and any(name_and_unit(title)[1] for title in above)
    return has_digits and (shares_label or follows_titles)


def _first_data_row(rows: list[list[str]], widths: list[int], kinds: list[str]) -> int:
    """`widths` count the empty cells at a row's end too."""

    def fitting(row: list[str]) -> list[bool]:
        return [kind_of(cell) in (kind, "") for cell, kind in zip(row, kinds, strict=False) if kind != "text"]

    def is_data(n: int) -> bool:
        row, is_whole = rows[n], max(len(rows[n]), widths[n]) >= min(len(kinds), 2)
        is_filled = any(cell.strip("-") for cell in row) or (len(kinds) == 1 and row == [""])
        return is_whole and is_filled and set(fitting(row)) == {True}

    start = next(filter(is_data, range(len(rows))), 0)
    while start and _is_bad_data(rows[start - 1], kinds):
        start -= 1
    if start and _is_bad_first_row(rows[start - 2] if start > 1 else [], rows[start - 1], rows[start], kinds):
        start -= 1
    # A row with numbers in it, under a full row of names, is data with a bad cell and not a second header.
    if start > 1 and len(rows[start - 2]) >= len(kinds) > 1 and set(map(kind_of, rows[start - 2])) == {"text"}:
        start -= "number" in map(kind_of, rows[start - 1]) and not _RATE_WORDS.search(" ".join(rows[start - 1]))
    return start


def _is_title(row: list[str], width: int) -> bool:
    """A note such as "Unit,µV" or "fs,360" is no row of column names."""
    text = " ".join(row)
    if _RATE_WORDS.search(text):
        return False
    return len(row) == 1 and not re.search(r"[,;\t:=]", text) if width == 1 else len(row) >= width


def layout_of(path: Path, rows: list[list[str]], widths: list[int]) -> tuple[list[Column], int, int]:
    """The columns, and how many rows come before the header and before the data."""
    headers = [len(row) for row in rows[: len(rows) // 2] if len(row) == widths[-1] and all(map(kind_of, row))]
    kinds = _column_kinds(path, rows[len(rows) // 2 :], max(headers, default=0))
    width, start = len(kinds), _first_data_row(rows, widths, kinds)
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
    titles = map(name_and_unit, names)
    columns = [Column(n, u or inner, kind) for (n, inner), u, kind in zip(titles, units, kinds, strict=True)]
    return columns, top, start
