"""Changes to rows that are already written. They span many files, so they are noted first and finished later
if a run stops among them."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.files import Folder
from gpuqrs._util.keys import keys, places
from gpuqrs.results.ownership import JOURNAL, WHOLE
from gpuqrs.results.parquet import read_file, write_file


class Edit(NamedTuple):
    """In `files`, the rows whose `columns` give one of `keys` are dropped, or get that key's `values`.

    Doing an edit twice must equal doing it once.
    """

    files: Sequence[str]
    columns: Sequence[str]
    keys: Sequence[str]
    values: Mapping[str, Sequence[Any]] | None = None


def _changed(table: pa.Table, place: np.ndarray, values: Mapping[str, Sequence[Any]] | None) -> pa.Table:
    if values is None:
        return table.filter(place < 0)
    for column, listed in values.items():
        field = table.field(column)
        new = pa.array(listed, field.type).take(np.maximum(place, 0))
        table = table.set_column(
            table.schema.get_field_index(column), field, pc.if_else(place >= 0, new, table[column])
        )
    return table


def _perform(folder: Folder, edit: Edit) -> None:
    wanted = pa.array(edit.keys, pa.string())
    for file in edit.files:
        try:
            table = read_file(folder, file)
        except FileNotFoundError:  # an earlier try at this edit emptied it
            continue
        place = places(keys(table, edit.columns), wanted)
        if not (place >= 0).any():
            continue
        table = _changed(table, place, edit.values)
        if table.num_rows or file.endswith(WHOLE):
            write_file(folder, file, table)
        else:
            folder.remove(file)


def apply(folder: Folder, edits: Sequence[Edit]) -> None:
    for done, edit in enumerate(edits):
        folder.write_json(JOURNAL, [waiting._asdict() for waiting in edits[done:]])
        _perform(folder, edit)
    folder.remove(JOURNAL)


def finish(folder: Folder) -> None:
    with contextlib.suppress(FileNotFoundError):
        apply(folder, [Edit(**noted) for noted in folder.read_json(JOURNAL)])
