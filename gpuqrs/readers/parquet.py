"""A signal as a Parquet table, whose columns are understood as a CSV file's are."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion
from gpuqrs.readers.record import Options, Record
from gpuqrs.readers.tables.cells import Column
from gpuqrs.readers.tables.columns import record_of
from gpuqrs.readers.tables.layout import name_and_unit
from gpuqrs.readers.tables.text import Table, word_number

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def _column(title: str, values: pa.ChunkedArray) -> tuple[Column, np.ndarray] | None:
    kind, (name, unit) = values.type, name_and_unit(title.replace("__index_level_0__", "index"))
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        ticks = values.cast(pa.int64())
        return Column(name, "", "clock"), pc.subtract(ticks, pc.min(ticks)).to_numpy() * _SECONDS[kind.unit]
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return Column(name, unit, "number"), values.cast(pa.float64(), safe=False).to_numpy()
    if pa.types.is_nested(kind):
        return None
    column, coded = (
        Column(name, "", "text"),
        values.cast(pa.string()).fill_null("").combine_chunks().dictionary_encode(),
    )
    return column, np.array([word_number(column, word) for word in coded.dictionary.to_pylist()])[
        coded.indices.to_numpy()
    ]


def read(path: Path, options: Options) -> Iterator[Record]:
    try:
        with path.open("rb") as source, pq.ParquetFile(source) as file:
            check_expansion(path, path.stat().st_size, 8 * file.metadata.num_rows * file.metadata.num_columns)
            table = file.read()
        found = list(filter(None, map(_column, table.column_names, table.columns)))
    except pa.ArrowException as error:
        raise InputError(f"{path}: not a whole Parquet file: {error}") from error
    if not found or not table.num_rows:
        raise InputError(f"{path}: has no column with a sample in each row")
    about = {
        key.decode(errors="replace"): value for key, value in (table.schema.metadata or {}).items() if len(value) < 30
    }
    notes = [f"{key}: {value.decode(errors='replace')}" for key, value in about.items()]
    yield record_of(path, Table([column for column, _ in found], [values for _, values in found], notes), options.fs)
