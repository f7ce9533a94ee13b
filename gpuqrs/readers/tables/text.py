"""Parse delimited text, in the forms that people and devices save, into named columns of numbers."""

import itertools
import re
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import MAX_COMMENT_LINES, check_file_limit
from gpuqrs.readers.lead_names import is_named_ecg
from gpuqrs.readers.tables.cells import NUMBER, Column, cell_kind, detect_decimal_mark, parse_cell, split_cells
from gpuqrs.readers.tables.layout import detect_delimiter, infer_layout
from gpuqrs.readers.text import detect_encoding

_BLOCK_LINES = 50_000  # lines parsed at once
_LAYOUT_LINES = 300  # the first lines, which decide the layout
_SAMPLED_LINES = 5000  # the first lines, from which a sample decides the decimal marks
_MAX_BYTES_IN_MEMORY = 1 << 28  # the columns of a larger file are kept in temporary files
_MAX_DISTINCT_WORDS = 32  # that get a code in one text column
_SECONDS_PER_DAY = 86_400
_SETTING_LINE = re.compile(r"[A-Za-z]\w+=")
_EMPTY_QUOTED_CELLS = re.compile(r'(""[,;\t])+""\s*')

Line = tuple[int, str]  # a line's number and its text


@dataclass
class Table:
    """Hold the columns of a table as numbers, with what its other lines said.

    `values` has an array for each of `columns`, with clock times in seconds and each text cell as its number in
    `Column.word_codes`. `notes` are the lines above the header. `settings` are the lines of NAME=VALUE among the data,
    each with the index of the row that follows it. `empty_lines` has the index of the row that follows each empty line.
    `words` has the cells of each text column by its index, if they were asked for. `skipped_rows` counts the rows that
    were left out as not being ECG samples, and `comment_lines` the comments and repeated headers among the data.
    """

    columns: list[Column]
    values: list[np.ndarray]
    notes: list[str] = field(default_factory=list)
    settings: list[Line] = field(default_factory=list)
    empty_lines: list[int] = field(default_factory=list)
    words: dict[int, list[str]] = field(default_factory=dict)
    skipped_rows: int = 0
    comment_lines: int = 0


class _ParsePlan(NamedTuple):
    """Hold what is needed to parse the data lines of a text table.

    `titles` has the cells of the header rows, which are skipped if they recur. `first_line` is the number of the first
    line of data, counted from 1. `row_type_column` is the index of the column that says which rows are ECG, if there is
    one.
    """

    path: Path
    delimiter: str
    titles: list[list[str]]
    first_line: int
    row_type_column: int | None


def _file_encoding(path: Path) -> str:
    """Return a text file's encoding, or raise `InputError` if the file is really a workbook or an archive."""
    with path.open("rb") as raw:
        head = raw.read(1 << 16)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{path}: is a workbook or an archive, not text; save it as CSV, or add .zip or .gz to its name"
        )
    return detect_encoding(head)


def iter_lines(path: Path) -> Iterator[Line]:
    """Yield the number, from 1, and the text of each line of a file. A line with only empty cells has empty text."""
    with path.open(encoding=_file_encoding(path), errors="replace") as file:
        for number, line in enumerate(file, 1):
            is_empty = not line.strip(" \t\r\n,;|\x1a\xa0") or (line[0] == '"' and _EMPTY_QUOTED_CELLS.fullmatch(line))
            yield number, "" if is_empty else line.rstrip("\r\n\x1a").strip(" ")


def word_code(column: Column, word: str) -> float:
    """Return the code of a word in a text column, giving a new word the next code, or NaN if the codes are used up."""
    if word not in column.word_codes and len(column.word_codes) < _MAX_DISTINCT_WORDS:
        column.word_codes[word] = len(column.word_codes)
    return column.word_codes.get(word, np.nan)


def _parse_row(plan: _ParsePlan, table: Table, line: Line, cells: list[str]) -> list[float]:
    """Convert the cells of one line to a number for each column, or raise an `InputError` that names the line.

    The cells of text columns are also appended to `table.words`, if they were asked for.
    """
    (line_number, text), columns, row = line, table.columns, []
    if any(map(NUMBER.fullmatch, cells[len(columns) :])):
        raise InputError(f"{plan.path}: line {line_number} has {len(cells)} columns, not {len(columns)}")
    if plan.delimiter not in " \n" and text.count(plan.delimiter) + 1 < sum(
        column.kind != "text" for column in columns
    ):
        raise InputError(f"{plan.path}: line {line_number} has too few columns; the file may be truncated")
    for k, (cell, column) in enumerate(zip(cells + [""] * len(columns), columns, strict=False)):
        try:
            row.append(word_code(column, cell) if column.kind == "text" else parse_cell(cell, column))
        except ValueError:
            raise InputError(f"{plan.path}: line {line_number}: {cell[:40]!r} is not a {column.kind}") from None
        if k in table.words:
            table.words[k].append(cell)
    return row


def _parse_block(plan: _ParsePlan, table: Table, block: list[Line], rows_before: int) -> np.ndarray:
    """Parse a block of lines into an array of shape (rows, columns), and note in the table the lines that are not data.

    Plain numbers go through `np.loadtxt`. Anything else is parsed cell by cell, so that an error can name its line.
    `rows_before` is the number of data rows in earlier blocks.
    """
    if all(column.kind == "number" and column.decimal == "." for column in table.columns) and all(
        text for _, text in block
    ):
        try:
            delimiter = None if plan.delimiter == " " else "," if plan.delimiter == "\n" else plan.delimiter
            values = np.loadtxt([text for _, text in block], delimiter=delimiter, ndmin=2, comments=None)
            if values.shape[1] == len(table.columns):
                return values
        except ValueError:
            pass
    rows: list[list[float]] = []
    for line_number, text in block:
        cells = split_cells(text, plan.delimiter) if text else []
        if not text:
            table.empty_lines.append(rows_before + len(rows))
        elif _SETTING_LINE.match(text):
            table.settings.append((rows_before + len(rows), text))
        elif cells in plan.titles or (text.startswith("#") and cell_kind(cells[0]) == "text"):
            table.comment_lines += 1
        elif plan.row_type_column is not None and not is_named_ecg(
            [*cells, *[""] * plan.row_type_column, ""][plan.row_type_column]
        ):
            table.skipped_rows += 1
        else:
            rows.append(_parse_row(plan, table, (line_number, text), cells))
    check_file_limit(plan.path, "comment lines", table.comment_lines + len(table.settings), MAX_COMMENT_LINES)
    return np.array(rows).reshape(-1, len(table.columns))


def _parse_with_python(plan: _ParsePlan, table: Table) -> Iterator[Sequence[np.ndarray]]:
    """Yield the columns of each block of lines, by the slow parser that accepts every supported notation."""
    lines, rows_before = itertools.islice(iter_lines(plan.path), plan.first_line - 1, None), 0
    while block := list(itertools.islice(lines, _BLOCK_LINES)):
        values = _parse_block(plan, table, block, rows_before)
        rows_before += len(values)
        yield list(values.T)


def _parse_with_arrow(plan: _ParsePlan, table: Table) -> Iterator[Sequence[np.ndarray]]:
    """Yield the columns of each block of lines, by Arrow's CSV parser, which is many times faster than Python.

    It reads only plain numbers, and raises `pa.ArrowException` on anything else.
    """
    import pyarrow as pa
    import pyarrow.csv as csv

    names, rows_before = [f"f{k}" for k in range(len(table.columns))], 0
    options = {
        "read_options": csv.ReadOptions(skip_rows=plan.first_line - 1, autogenerate_column_names=True),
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
        is_small = plan.path.stat().st_size <= _MAX_BYTES_IN_MEMORY
        for batch in [csv.read_csv(file, **options)] if is_small else csv.open_csv(file, **options):
            named_columns, surplus = batch.columns[: len(names)], batch.columns[len(names) :]
            if len(named_columns) < len(names) or any(column.null_count < batch.num_rows for column in surplus):
                raise pa.ArrowInvalid("the columns are not those of the header")
            values = [column.to_numpy(zero_copy_only=False) for column in named_columns]
            if all(column.null_count for column in named_columns):
                is_blank = np.all([column.is_null().to_numpy(zero_copy_only=False) for column in named_columns], axis=0)
                table.empty_lines += (rows_before + np.cumsum(~is_blank)[is_blank]).tolist()
                values = [column[~is_blank] for column in values]
            rows_before += values[0].size
            yield values


def _concatenate_blocks(blocks: Iterable[Sequence[np.ndarray]], column_count: int, in_memory: bool) -> list[np.ndarray]:
    """Join blocks of columns into whole columns, either in memory or memory-mapped from temporary files."""
    if in_memory:
        parts_by_column = list(zip(*blocks, strict=True)) or [(np.empty(0),)] * column_count
        return [parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in parts_by_column]
    temp_files = [tempfile.TemporaryFile() for _ in range(column_count)]  # noqa: SIM115
    for block in blocks:
        for temp_file, values in zip(temp_files, block, strict=True):
            temp_file.write(values.tobytes())
            temp_file.flush()
    return [np.memmap(temp_file, np.float64, "r+") for temp_file in temp_files]


def _parse_columns(plan: _ParsePlan, table: Table) -> list[np.ndarray]:
    """Parse all the data of a table into an array for each column, with Arrow if it can and otherwise in Python."""
    columns, in_memory = table.columns, plan.path.stat().st_size <= _MAX_BYTES_IN_MEMORY
    is_plain = {(column.kind, column.decimal) for column in columns} in ({("number", ".")}, {("number", ",")})
    if is_plain and plan.delimiter != " " and _file_encoding(plan.path) in ("utf-8", "utf-8-sig", "cp1252"):
        import pyarrow as pa

        try:
            return _concatenate_blocks(_parse_with_arrow(plan, table), len(columns), in_memory)
        except pa.ArrowException:
            # Forget the empty lines that Arrow found after the first row, since Python will find them again.
            del table.empty_lines[table.empty_lines.count(0) :]
    return _concatenate_blocks(_parse_with_python(plan, table), len(columns), in_memory)


def _find_row_type_column(columns: list[Column], rows: list[list[str]]) -> int | None:
    """Return the index of the first text column that calls over a tenth of the rows ECG, or None if none does."""
    for k in (k for k, column in enumerate(columns) if column.kind == "text"):
        words = Counter(row[k] for row in rows if k < len(row))
        ecg_rows = sum(count for word, count in words.items() if re.search("(?i)e[ck]g", word) and is_named_ecg(word))
        if ecg_rows > len(rows) / 10:
            return k
    return None


def read_table(path: Path, skip: int = 0, keep_words: bool = False) -> Table:
    """Read a delimited text file as a table, ignoring its first `skip` lines.

    `keep_words` is for lists of beats: it keeps the cells of the text columns, and reads doubtful numbers such as 1.024
    as beat positions.

    If a text column says which rows are ECG, the other rows are left out.
    """
    non_empty = (line for line in itertools.islice(iter_lines(path), skip, None) if line[1])
    lines = list(itertools.islice(non_empty, _SAMPLED_LINES))
    if not lines:
        raise InputError(f"{path}: is empty")
    head = [text for _, text in lines[:_LAYOUT_LINES]]
    delimiter = detect_delimiter(path, head)
    columns, header_start, data_start = infer_layout(
        path, [split_cells(text, delimiter) for text in head], [text.count(delimiter) + 1 for text in head]
    )
    titles = [split_cells(text, delimiter) for text in head[header_start:data_start]]
    sampled_rows = [split_cells(text, delimiter) for _, text in lines[data_start :: len(lines) // 200 + 1]]
    for k, column in enumerate(columns):
        cells = [row[k] for row in sampled_rows if k < len(row) and cell_kind(row[k]) == "number"]
        column.decimal = detect_decimal_mark(path, cells, column, keep_words) if column.kind == "number" else "."
    last_header_line = lines[data_start - 1][0] if data_start else skip
    first_line = lines[data_start][0] if data_start < len(lines) else last_header_line + 1
    plan = _ParsePlan(path, delimiter, titles, first_line, _find_row_type_column(columns, sampled_rows))
    words: dict[int, list[str]] = {k: [] for k, column in enumerate(columns) if keep_words and column.kind == "text"}
    table = Table(
        columns, [], head[:header_start], empty_lines=[0] * (plan.first_line - last_header_line - 1), words=words
    )
    table.values = _parse_columns(plan, table)
    for k, column in enumerate(columns):
        if column.kind == "clock":  # unwrap at midnight, and at the hour if only minutes are given
            steps = np.diff(table.values[k], prepend=table.values[k][0])
            table.values[k] = table.values[k] + np.cumsum(
                _SECONDS_PER_DAY * (steps < -_SECONDS_PER_DAY / 2) + 3600 * (np.abs(steps + 3599) <= 1)
            )
    return table
