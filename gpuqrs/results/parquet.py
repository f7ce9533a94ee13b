"""Read and write single Parquet files of a result folder, each named as DATASET/FILE."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from gpuqrs._util.files import Folder, encode_table
from gpuqrs.results.schemas import SCHEMAS

_MIN_COMPRESSED_BYTES = 1 << 15  # for a smaller table, starting a compressor for each column is most of the work


def table_from_rows(dataset: str, rows: Sequence[Mapping[str, Any]]) -> pa.Table:
    """Build an Arrow table with a dataset's schema from rows. Columns that a row lacks are null."""
    return pa.Table.from_pylist(rows, SCHEMAS[dataset])


def read_dataset_file(folder: Folder, file: str, columns: Sequence[str] | None = None) -> pa.Table:
    """Read one file of a dataset with the current schema, filling with nulls any column that its format lacks."""
    return folder.read_table(file, SCHEMAS[file.partition("/")[0]], columns)


def encode_dataset_file(file: str, table: pa.Table) -> memoryview:
    """Return the content of one file of a dataset, with the encodings and compression that suit it."""
    dataset = file.partition("/")[0]
    # Text may arrive dictionary-encoded, for speed. Without Arrow's own schema it reads back as strings.
    text_columns = [field.name for field in SCHEMAS[dataset] if field.type == pa.string()]
    options: dict[str, Any] = {"store_schema": False, "use_dictionary": text_columns}
    if dataset == "beats":
        delta_encodings = dict.fromkeys(("sample", "q_sample", "s_sample"), "DELTA_BINARY_PACKED")
        uncompressed = ("confidence",)  # which hardly shrinks
        options["compression"] = {name: "none" if name in uncompressed else "zstd" for name in table.column_names}
        options.update(column_encoding=delta_encodings, write_statistics=False, write_batch_size=1 << 15)
    elif table.nbytes < _MIN_COMPRESSED_BYTES:
        options["compression"] = "none"
    return encode_table(table, **options)


def write_dataset_file(folder: Folder, file: str, table: pa.Table) -> None:
    """Write atomically one file of a dataset that the inventory does not list yet."""
    folder.write(file, encode_dataset_file(file, table))
