"""Writing a query's answer to a file; as CSV, JSON or Parquet, a batch at a time."""

import csv
import decimal
import json
import math
from collections.abc import Callable
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from gpuqrs._util.files import inert
from gpuqrs.report import markup
from gpuqrs.report.tables import Table


def _finite(value: Any) -> Any:
    if isinstance(value, list):
        return [_finite(item) for item in value]
    if isinstance(value, decimal.Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(batches: pa.RecordBatchReader, file: IO[str]) -> None:
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    csv.writer(file, lineterminator="\n").writerow(map(inert, batches.schema.names))
    for batch in batches:
        writer.writerows(zip(*(map(inert, column.to_pylist()) for column in batch.columns), strict=True))


def write_json(batches: pa.RecordBatchReader, file: IO[str]) -> None:
    """One array of objects, with null for numbers that JSON lacks."""
    file.write("[")
    for n, row in enumerate(row for batch in batches for row in batch.to_pylist()):
        file.write(("," if n else "") + "\n" + json.dumps({k: _finite(v) for k, v in row.items()}, default=str))
    file.write("\n]\n")


def write_parquet(batches: pa.RecordBatchReader, file: IO[bytes]) -> None:
    with pq.ParquetWriter(file, batches.schema, compression="zstd") as writer:
        for batch in batches:
            writer.write_batch(batch)


def cell_of(value: Any) -> str:
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def as_table(batches: pa.RecordBatchReader, most: int | None = None) -> Table:
    """For people to read. It stops soon after `most` rows."""
    rows: list[tuple[Any, ...]] = []
    for batch in batches:
        rows += zip(*(column.to_pylist() for column in batch.slice(0, most and most + 1).columns), strict=True)
        if most and len(rows) > most:
            break
    left = [pa.types.is_string(kind) for kind in batches.schema.types]
    return Table("", batches.schema.names, [[*map(cell_of, row)] for row in rows], left)


WRITERS: dict[str, Callable[[pa.RecordBatchReader, Any], Any]] = {
    "csv": write_csv,
    "json": write_json,
    "parquet": write_parquet,
    "latex": lambda batches, file: file.write(markup.as_latex(as_table(batches))),
    "markdown": lambda batches, file: file.write(markup.as_markdown(as_table(batches))),
}
