"""Read a signal from a Parquet table, whose columns are interpreted like those of a CSV file."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion
from gpuqrs.readers.record import Options, Record
from gpuqrs.readers.tables.cells import Column
from gpuqrs.readers.tables.columns import record_from_table
from gpuqrs.readers.tables.layout import split_name_and_unit
from gpuqrs.readers.tables.text import Table, word_code

if TYPE_CHECKING:  # Arrow is slow to import, and the other formats do without it
    import pyarrow as pa

_SECONDS_PER_TICK = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def _convert_column(title: str, values: "pa.ChunkedArray") -> tuple[Column, np.ndarray] | None:
    """Convert an Arrow column to a description and an array of numbers, or return None for a nested column.

    Times become seconds from the earliest one, and text becomes the codes of its distinct words.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    arrow_type, (name, unit) = values.type, split_name_and_unit(title.replace("__index_level_0__", "index"))
    if pa.types.is_timestamp(arrow_type) or pa.types.is_duration(arrow_type):
        ticks = values.cast(pa.int64())
        return Column(name, "", "clock"), pc.subtract(ticks, pc.min(ticks)).to_numpy() * _SECONDS_PER_TICK[
            arrow_type.unit
        ]
    if pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type) or pa.types.is_decimal(arrow_type):
        return Column(name, unit, "number"), values.cast(pa.float64(), safe=False).to_numpy()
    if pa.types.is_nested(arrow_type):
        return None
    column = Column(name, "", "text")
    encoded = values.cast(pa.string()).fill_null("").combine_chunks().dictionary_encode()
    word_codes = np.array([word_code(column, word) for word in encoded.dictionary.to_pylist()])
    return column, word_codes[encoded.indices.to_numpy()]


def _read_within_limit(path: Path, source: IO[bytes]) -> "pa.Table":
    """Read a Parquet file with its text as dictionaries, or raise `InputError` if it expands beyond the limit."""
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    metadata, file_bytes = pq.read_metadata(source), path.stat().st_size
    chunks = [
        metadata.row_group(group).column(k)
        for group in range(metadata.num_row_groups)
        for k in range(metadata.num_columns)
    ]
    expanded_bytes = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
    check_expansion(path, file_bytes, expanded_bytes)
    text_columns = list({chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"})
    table = pq.ParquetFile(source, metadata=metadata, read_dictionary=text_columns).read()
    for column in table.columns:
        for words in column.chunks if pa.types.is_dictionary(column.type) else ():
            lengths = pc.binary_length(words.dictionary.cast(pa.large_binary())).take(words.indices)
            expanded_bytes += pc.sum(lengths, min_count=0).as_py()
    check_expansion(path, file_bytes, expanded_bytes)
    return table


def read(path: Path, options: Options) -> Iterator[Record]:
    """Yield the record in a Parquet file. Short entries in its metadata may state the sampling rate and the unit."""
    import pyarrow as pa

    try:
        with path.open("rb") as source:
            table = _read_within_limit(path, source)
        converted = list(filter(None, map(_convert_column, table.column_names, table.columns)))
    except pa.ArrowException as error:
        raise InputError(f"{path}: not a whole Parquet file: {error}") from error
    if not converted or not table.num_rows:
        raise InputError(f"{path}: has no column with a sample in each row")
    metadata = {
        key.decode(errors="replace"): value for key, value in (table.schema.metadata or {}).items() if len(value) < 30
    }
    notes = [f"{key}: {value.decode(errors='replace')}" for key, value in metadata.items()]
    yield record_from_table(
        path, Table([column for column, _ in converted], [values for _, values in converted], notes), options.fs
    )
