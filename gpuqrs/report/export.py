"""Write a query's result to a file: CSV, JSON and Parquet a batch at a time, and LaTeX and Markdown whole."""

import csv
import decimal
import json
import math
from collections.abc import Callable
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from gpuqrs._util.files import escape_formula
from gpuqrs.report import markup
from gpuqrs.report.tables import Table


def _to_json_value(value: Any) -> Any:
    """Convert decimals to plain numbers, and NaN and infinities to None, also within lists."""
    if isinstance(value, list):
        return [_to_json_value(item) for item in value]
    if isinstance(value, decimal.Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(batches: pa.RecordBatchReader, file: IO[str]) -> None:
    """Write rows as CSV with a header, escaping any text that a spreadsheet would run as a formula."""
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    csv.writer(file, lineterminator="\n").writerow(map(escape_formula, batches.schema.names))
    for batch in batches:
        writer.writerows(zip(*(map(escape_formula, column.to_pylist()) for column in batch.columns), strict=True))


def write_json(batches: pa.RecordBatchReader, file: IO[str]) -> None:
    """Write rows as one JSON array of objects, with null for the numbers that JSON lacks."""
    file.write("[")
    for i, row in enumerate(row for batch in batches for row in batch.to_pylist()):
        text = json.dumps({name: _to_json_value(value) for name, value in row.items()}, default=str)
        file.write(("," if i else "") + "\n" + text)
    file.write("\n]\n")


def write_parquet(batches: pa.RecordBatchReader, file: IO[bytes]) -> None:
    """Write rows as a Parquet file that is compressed with Zstandard."""
    with pq.ParquetWriter(file, batches.schema, compression="zstd") as writer:
        for batch in batches:
            writer.write_batch(batch)


def _format_value(value: Any) -> str:
    """Format a value for people to read: a float to six significant digits, and a null as a dash."""
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def as_table(batches: pa.RecordBatchReader, max_rows: int | None = None) -> Table:
    """Format rows as a table for people to read.

    Reading stops soon after `max_rows`. The table has more rows than that only if the query does, so the caller can
    tell whether to say that it is cut short.
    """
    rows: list[tuple[Any, ...]] = []
    for batch in batches:
        columns = batch.slice(0, max_rows and max_rows + 1).columns
        rows += zip(*(column.to_pylist() for column in columns), strict=True)
        if max_rows and len(rows) > max_rows:
            break
    left_aligned = [pa.types.is_string(column_type) for column_type in batches.schema.types]
    return Table("", batches.schema.names, [[*map(_format_value, row)] for row in rows], left_aligned)


WRITERS: dict[str, Callable[[pa.RecordBatchReader, Any], Any]] = {
    "csv": write_csv,
    "json": write_json,
    "parquet": write_parquet,
    "latex": lambda batches, file: file.write(markup.as_latex(as_table(batches))),
    "markdown": lambda batches, file: file.write(markup.as_markdown(as_table(batches))),
}
