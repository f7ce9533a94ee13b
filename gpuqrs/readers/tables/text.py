"""Delimited text as people save it, turned into named columns of numbers."""

import itertools
import re
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs.errors import InputError
from gpuqrs.readers.lead_names import is_named_ecg
from gpuqrs.readers.tables.cells import NUMBER, Column, decimal_mark, kind_of, split, value_of
from gpuqrs.readers.tables.layout import delimiter_of, layout_of
from gpuqrs.readers.text import encoding_of

_BLOCK = 50_000  # lines parsed at once
_HEAD, _SAMPLED = 300, 5000  # lines that decide the layout, and the decimal marks
_LARGEST_IN_MEMORY = 1 << 28  # bytes; a larger file goes through temporary ones
_MOST_WORDS = 32
_DAY = 86_400
_SETTING = re.compile(r"[A-Za-z]\w+=")
_ALL_EMPTY = re.compile(r'(""[,;\t])+""\s*')

Line = tuple[int, str]


@dataclass
class Table:
    """`values` has an array for each of `columns`, with clock times in seconds and words as their numbers.

    `notes` are the lines above the header, and `settings` the lines of NAME= among the data, each with the row that
    follows it. `blanks` has the row that follows each empty line. `words` are text columns' cells, if they were asked
    for. `others` counts the rows that said they were no ECG.
    """

    columns: list[Column]
    values: list[np.ndarray]
    notes: list[str] = field(default_factory=list)
    settings: list[Line] = field(default_factory=list)
    blanks: list[int] = field(default_factory=list)
    words: dict[int, list[str]] = field(default_factory=dict)
    others: int = 0


class _Plan(NamedTuple):
    """`first` is the number of the data's first line. The column `kinds`, if any, says which rows are ECG."""

    path: Path
    delimiter: str
    titles: list[list[str]]
    first: int
    kinds: int | None


def _encoding(path: Path) -> str:
    with path.open("rb") as raw:
        head = raw.read(1 << 16)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{path}: is a workbook or an archive, not text; save it as CSV, or add .zip or .gz to its name"
        )
    return encoding_of(head)


def lines_of(path: Path) -> Iterator[Line]:
    """A line with no cell that holds anything comes as empty text."""
    with path.open(encoding=_encoding(path), errors="replace") as file:
        for number, line in enumerate(file, 1):
            is_empty = not line.strip(" \t\r\n,;|\x1a\xa0") or (line[0] == '"' and _ALL_EMPTY.fullmatch(line))
            yield number, "" if is_empty else line.rstrip("\r\n\x1a").strip(" ")


def word_number(column: Column, word: str) -> float:
    if word not in column.words and len(column.words) < _MOST_WORDS:
        column.words[word] = len(column.words)
    return column.words.get(word, np.nan)


def _row(plan: _Plan, table: Table, line: Line, cells: list[str]) -> list[float]:
    (number, text), columns, row = line, table.columns, []
    if any(map(NUMBER.fullmatch, cells[len(columns) :])):
        raise InputError(f"{plan.path}: line {number} has {len(cells)} columns, not {len(columns)}")
    if plan.delimiter not in " \n" and text.count(plan.delimiter) + 1 < sum(c.kind != "text" for c in columns):
        raise InputError(f"{plan.path}: line {number} has too few columns; the file may be truncated")
    for k, (cell, column) in enumerate(zip(cells + [""] * len(columns), columns, strict=False)):
        try:
            row.append(word_number(column, cell) if column.kind == "text" else value_of(cell, column))
        except ValueError:
            raise InputError(f"{plan.path}: line {number}: {cell[:40]!r} is not a {column.kind}") from None
        if k in table.words:
            table.words[k].append(cell)
    return row


def _parse(plan: _Plan, table: Table, block: list[Line], done: int) -> np.ndarray:
    """Some lines, after `done` rows. This way reads what it can, and names the line that it cannot."""
    if all(c.kind == "number" and c.decimal == "." for c in table.columns) and all(text for _, text in block):
        try:
            mark = None if plan.delimiter == " " else "," if plan.delimiter == "\n" else plan.delimiter
            values = np.loadtxt([text for _, text in block], delimiter=mark, ndmin=2, comments=None)
            if values.shape[1] == len(table.columns):
                return values
        except ValueError:
            pass
    rows: list[list[float]] = []
    for number, text in block:
        cells = split(text, plan.delimiter) if text else []
        if not text:
            table.blanks.append(done + len(rows))
        elif _SETTING.match(text):
            table.settings.append((done + len(rows), text))
        elif cells in plan.titles or (text.startswith("#") and kind_of(cells[0]) == "text"):
            continue
        elif plan.kinds is not None and not is_named_ecg([*cells, *[""] * plan.kinds, ""][plan.kinds]):
            table.others += 1
        else:
            rows.append(_row(plan, table, (number, text), cells))
    return np.array(rows).reshape(-1, len(table.columns))


def _by_lines(plan: _Plan, table: Table) -> Iterator[Sequence[np.ndarray]]:
    lines, done = itertools.islice(lines_of(plan.path), plan.first - 1, None), 0
    while block := list(itertools.islice(lines, _BLOCK)):
        values = _parse(plan, table, block, done)
        done += len(values)
        yield list(values.T)


def _by_arrow(plan: _Plan, table: Table) -> Iterator[Sequence[np.ndarray]]:
    """Many times faster, for a table of plain numbers. Anything else raises `pa.ArrowException`."""
    import pyarrow.csv as csv

    names, done = [f"f{k}" for k in range(len(table.columns))], 0
    options = {
        "read_options": csv.ReadOptions(skip_rows=plan.first - 1, autogenerate_column_names=True),
        "parse_options": csv.ParseOptions(
            delimiter="\x1f" if plan.delimiter == "\n" else plan.delimiter, ignore_empty_lines=False
        ),
        "convert_options": csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.float64()),
            null_values=[""],
            quoted_strings_can_be_null=False,
            decimal_point=table.columns[0].decimal,
        ),
    }
    with plan.path.open("rb") as file:
        is_small = plan.path.stat().st_size <= _LARGEST_IN_MEMORY
        for batch in [csv.read_csv(file, **options)] if is_small else csv.open_csv(file, **options):
            own, surplus = batch.columns[: len(names)], batch.columns[len(names) :]
            if len(own) < len(names) or any(column.null_count < batch.num_rows for column in surplus):
                raise pa.ArrowInvalid("the columns are not those of the header")
            values = [column.to_numpy(zero_copy_only=False) for column in own]
            if all(column.null_count for column in own):
                is_blank = np.all([column.is_null().to_numpy(zero_copy_only=False) for column in own], axis=0)
                table.blanks += (done + np.cumsum(~is_blank)[is_blank]).tolist()
                values = [column[~is_blank] for column in values]
            done += values[0].size
            yield values


def _gathered(blocks: Iterable[Sequence[np.ndarray]], count: int, in_memory: bool) -> list[np.ndarray]:
    if in_memory:
        parts = list(zip(*blocks, strict=True)) or [(np.empty(0),)] * count
        return [own[0] if len(own) == 1 else np.concatenate(own) for own in parts]
    spools = [tempfile.TemporaryFile() for _ in range(count)]  # noqa: SIM115
    for block in blocks:
        for spool, values in zip(spools, block, strict=True):
            spool.write(values.tobytes())
            spool.flush()
    return [np.memmap(spool, np.float64, "r+") for spool in spools]


def _values(plan: _Plan, table: Table) -> list[np.ndarray]:
    columns, in_memory = table.columns, plan.path.stat().st_size <= _LARGEST_IN_MEMORY
    is_plain = {(column.kind, column.decimal) for column in columns} in ({("number", ".")}, {("number", ",")})
    if is_plain and plan.delimiter != " " and _encoding(plan.path) in ("utf-8", "utf-8-sig", "cp1252"):
        try:
            return _gathered(_by_arrow(plan, table), len(columns), in_memory)
        except pa.ArrowException:
            del table.blanks[table.blanks.count(0) :]
    return _gathered(_by_lines(plan, table), len(columns), in_memory)


def _column_of_kinds(columns: list[Column], rows: list[list[str]]) -> int | None:
    for k in (k for k, column in enumerate(columns) if column.kind == "text"):
        words = Counter(row[k] for row in rows if k < len(row))
        if (
            sum(count for word, count in words.items() if re.search("(?i)e[ck]g", word) and is_named_ecg(word))
            > len(rows) / 10
        ):
            return k
    return None


def read_table(path: Path, skip: int = 0, keep_words: bool = False) -> Table:
    """From the line after the first `skip`."""
    filled = (line for line in itertools.islice(lines_of(path), skip, None) if line[1])
    lines = list(itertools.islice(filled, _SAMPLED))
    if not lines:
        raise InputError(f"{path}: is empty")
    head = [text for _, text in lines[:_HEAD]]
    delimiter = delimiter_of(path, head)
    columns, top, start = layout_of(
        path, [split(text, delimiter) for text in head], [text.count(delimiter) + 1 for text in head]
    )
    titles = [split(text, delimiter) for text in head[top:start]]
    sample = [split(text, delimiter) for _, text in lines[start :: len(lines) // 200 + 1]]
    for k, column in enumerate(columns):
        cells = [row[k] for row in sample if k < len(row) and kind_of(row[k]) == "number"]
        column.decimal = decimal_mark(path, cells, column, keep_words) if column.kind == "number" else "."
    above = lines[start - 1][0] if start else skip
    plan = _Plan(
        path, delimiter, titles, lines[start][0] if start < len(lines) else above + 1, _column_of_kinds(columns, sample)
    )
    words: dict[int, list[str]] = {k: [] for k, c in enumerate(columns) if keep_words and c.kind == "text"}
    table = Table(columns, [], head[:top], blanks=[0] * (plan.first - above - 1), words=words)
    table.values = _values(plan, table)
    for k, column in enumerate(columns):
        if column.kind == "clock":  # past midnight, or past the hour where only minutes are given
            steps = np.diff(table.values[k], prepend=table.values[k][0])
            table.values[k] = table.values[k] + np.cumsum(
                _DAY * (steps < -_DAY / 2) + 3600 * (np.abs(steps + 3599) <= 1)
            )
    return table
