"""Withdraw, rename and amend rows that are already written, in every dataset that holds them.

To *withdraw* a row is to delete it. Withdrawing rows of `signals`, or withdrawing or renaming records, also discards
the confidence intervals and tests that were computed from the scores.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from gpuqrs._util.keys import KEY_SEPARATOR, composite_keys, is_among, record_keys
from gpuqrs.analysis import statistics
from gpuqrs.errors import InputError
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.inventory import remove_file
from gpuqrs.results.schemas import DEPENDENT_DATASETS, RECORD_DATASETS, RECORD_KEY, SCHEMAS, UNIT_KEY_COLUMNS
from gpuqrs.resume import journal
from gpuqrs.resume.journal import Edit

RecordName = tuple[str, str]  # database and record
_OTHER_SIDE_COLUMNS = {"lead": "other_lead", "detector": "other_detector"}  # the other side of a row of `agreement`


def _files_of_rows(completion_dataset: str, rows: pa.Table) -> list[str]:
    """Return the files that hold these rows of a completion dataset and the rows that depend on them.

    `rows` needs the column `part`. The completion dataset's files come first. The others may not exist, since a task
    writes no file for an empty table.
    """
    parts = rows["part"].unique().to_pylist()
    return [
        f"{dataset}/{part}"
        for dataset in (completion_dataset, *DEPENDENT_DATASETS[completion_dataset])
        for part in parts
    ]


def withdraw_rows(results: ResultFolder, completion_dataset: str, rows: pa.Table, columns: Sequence[str]) -> None:
    """Delete these rows of a completion dataset, which `columns` identify, and every row that depends on them."""
    withdrawn_keys = composite_keys(rows, columns).unique().to_pylist()
    edits = [Edit(_files_of_rows(completion_dataset, rows), columns, withdrawn_keys)]
    if completion_dataset == "signals":
        statistics.invalidate(results)
        # A pair lies in the part of whichever of its two sides came later.
        sides = (columns, [_OTHER_SIDE_COLUMNS.get(name, name) for name in columns])
        edits += [Edit(results.files("agreement"), side, withdrawn_keys) for side in sides]
    journal.apply_edits(results.folder, edits)


def amend_rows(
    results: ResultFolder,
    completion_dataset: str,
    rows: pa.Table,
    columns: Sequence[str],
    values: Mapping[str, Sequence[Any]],
) -> None:
    """Set new values in these rows of a completion dataset, and in each dependent dataset that has every such column.

    `columns` identify the rows. `values` maps each column to change to its new values, one for each row.
    """
    files = [
        file
        for file in _files_of_rows(completion_dataset, rows)
        if values.keys() <= set(SCHEMAS[file.partition("/")[0]].names)
    ]
    journal.apply_edits(results.folder, [Edit(files, columns, composite_keys(rows, columns).to_pylist(), values)])


def _files_of_records(results: ResultFolder, wanted_keys: list[str]) -> list[str]:
    """Return every file that may hold rows of the records with these composite keys."""
    files = []
    for completion_dataset in UNIT_KEY_COLUMNS:
        completed = results.read_completed(completion_dataset, RECORD_KEY)
        files += _files_of_rows(
            completion_dataset, completed.filter(is_among(record_keys(completed), pa.array(wanted_keys)))
        )
    other_datasets = ("stress_superseded", "failures", *RECORD_DATASETS, "origins")
    return [*files, *(file for dataset in other_datasets for file in results.files(dataset))]


def withdraw_records(results: ResultFolder, names: Sequence[RecordName]) -> None:
    """Delete all the rows of these records from every dataset."""
    withdrawn_keys = list(map(KEY_SEPARATOR.join, names))
    statistics.invalidate(results)
    journal.apply_edits(results.folder, [Edit(_files_of_records(results, withdrawn_keys), RECORD_KEY, withdrawn_keys)])


def rename_records(results: ResultFolder, new_names: Mapping[RecordName, RecordName]) -> None:
    """Rename records in every dataset. `new_names` maps each old name to a new one in the same database."""
    old_keys = list(map(KEY_SEPARATOR.join, new_names))
    new_records = [record for _, record in new_names.values()]
    files = _files_of_records(results, old_keys)
    edits = [Edit(files, RECORD_KEY, old_keys, {"record": new_records})]
    if new_names.keys() & set(new_names.values()):
        # One record takes another's old name, so repeating that edit after a crash would rename it again.
        # Going through temporary names makes each of the two steps idempotent.
        temporary_records = [f"/{record}" for record in new_records]  # no record's name begins with a slash
        temporary_keys = [KEY_SEPARATOR.join((database, f"/{record}")) for database, record in new_names.values()]
        edits = [
            Edit(files, RECORD_KEY, old_keys, {"record": temporary_records}),
            Edit(files, RECORD_KEY, temporary_keys, {"record": new_records}),
        ]
    statistics.invalidate(results)
    journal.apply_edits(results.folder, edits)


def has_superseded_stress_rows(results: ResultFolder) -> bool:
    """Return whether any row of `stress` lacks a schedule, and so has its SNR on format 1's scale."""
    for part in results.parts("stress"):
        with contextlib.suppress(InputError):  # the part is damaged, and the run will set it aside
            if results.read_completed("stress", ["schedule"], [part])["schedule"].null_count:
                return True
    return False


def move_superseded_stress_rows(results: ResultFolder) -> int:
    """Move the `stress` rows whose SNR is on format 1's scale to `stress_superseded`, and return their number."""
    completed = results.read_completed("stress", ["schedule"])
    superseded = completed.filter(completed["schedule"].is_null())
    for part in superseded["part"].unique().to_pylist():
        results.folder.write(f"stress_superseded/{part}", results.folder.read(f"stress/{part}"))
        remove_file(results.folder, f"stress/{part}")
    return superseded.num_rows
