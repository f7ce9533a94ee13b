"""One file of a dataset, named as DATASET/FILE."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from gpuqrs._util.files import Folder
from gpuqrs.results.schemas import SCHEMAS

_TINY = 1 << 15  # bytes; for less, starting a compressor for each column is most of the work


def table_of(dataset: str, rows: Sequence[Mapping[str, Any]]) -> pa.Table:
    return pa.Table.from_pylist(rows, SCHEMAS[dataset])


def read_file(folder: Folder, file: str, columns: Sequence[str] | None = None) -> pa.Table:
    """With today's columns, whichever format it was written in."""
    return folder.read_table(file, SCHEMAS[file.partition("/")[0]], columns)


def write_file(folder: Folder, file: str, table: pa.Table) -> None:
    dataset = file.partition("/")[0]
    # Text may arrive dictionary-encoded, for speed. Without Arrow's own schema it reads back as strings.
    text = [field.name for field in SCHEMAS[dataset] if field.type == pa.string()]
    options: dict[str, Any] = {"store_schema": False, "use_dictionary": text}
    if dataset == "beats":
        deltas = dict.fromkeys(("sample", "q_sample", "s_sample"), "DELTA_BINARY_PACKED")
        plain = ("confidence",)  # which hardly shrinks
        options["compression"] = {name: "none" if name in plain else "zstd" for name in table.column_names}
        options.update(column_encoding=deltas, write_statistics=False, write_batch_size=1 << 15)
    elif table.nbytes < _TINY:
        options["compression"] = "none"
    folder.write_table(file, table, **options)
