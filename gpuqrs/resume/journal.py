"""Edit rows that are already written, through a write-ahead journal.

An edit spans many files, so it is recorded in the journal first. If a run stops part of the way through, the next run
finishes it.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.files import Folder
from gpuqrs._util.keys import composite_keys, index_in
from gpuqrs.results.inventory import remove_file, rewrite_file
from gpuqrs.results.ownership import JOURNAL_FILE, SINGLE_FILE
from gpuqrs.results.parquet import read_dataset_file


class Edit(NamedTuple):
    """Describe the deletion or update of some rows in several Parquet files.

    In each of `files`, the rows whose composite key over `columns` is one of `keys` are deleted if `values` is None.
    Otherwise `values` maps each column to change to its new values, one for each key.

    An edit must be idempotent, since it is repeated after a crash. The field names are the keys of the journal's
    JSON.
    """

    files: Sequence[str]
    columns: Sequence[str]
    keys: Sequence[str]
    values: Mapping[str, Sequence[Any]] | None = None


def _edit_table(table: pa.Table, key_index: np.ndarray, values: Mapping[str, Sequence[Any]] | None) -> pa.Table:
    """Return `table` with the matched rows deleted, or updated if there are `values`.

    `key_index` gives each row's index among the edit's keys, or -1 for a row that the edit leaves alone.
    """
    if values is None:
        return table.filter(key_index < 0)
    for column, value_by_key in values.items():
        field = table.field(column)
        new_values = pa.array(value_by_key, field.type).take(np.maximum(key_index, 0))
        table = table.set_column(
            table.schema.get_field_index(column), field, pc.if_else(key_index >= 0, new_values, table[column])
        )
    return table


def _edit_files(folder: Folder, edit: Edit) -> None:
    """Apply one edit to each of its files, and delete any part file that is left without rows."""
    edited_keys = pa.array(edit.keys, pa.string())
    for file in edit.files:
        try:
            table = read_dataset_file(folder, file)
        except FileNotFoundError:  # an earlier try at this edit emptied it
            continue
        key_index = index_in(composite_keys(table, edit.columns), edited_keys)
        if not (key_index >= 0).any():
            continue
        table = _edit_table(table, key_index, edit.values)
        if table.num_rows or file.endswith(SINGLE_FILE):
            rewrite_file(folder, file, table)
        else:
            remove_file(folder, file)


def apply_edits(folder: Folder, edits: Sequence[Edit]) -> None:
    """Apply edits in order, recording in the journal before each one those that remain."""
    for done_count, edit in enumerate(edits):
        folder.write_json(JOURNAL_FILE, [pending._asdict() for pending in edits[done_count:]])
        _edit_files(folder, edit)
    folder.remove(JOURNAL_FILE)


def finish_pending_edits(folder: Folder) -> None:
    """Apply the edits that an interrupted run left in the journal, if there are any."""
    with contextlib.suppress(FileNotFoundError):
        apply_edits(folder, [Edit(**fields) for fields in folder.read_json(JOURNAL_FILE)])
