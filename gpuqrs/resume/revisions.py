"""Withdrawing, renaming and amending rows, in every dataset that holds them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from gpuqrs._util.keys import SEPARATOR, among, keys, record_keys
from gpuqrs.analysis import statistics
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import LEDGERS, OF_RECORDS, RECORD, SCHEMAS, SIGNAL_LEDGERS
from gpuqrs.resume import journal
from gpuqrs.resume.journal import Edit

Name = tuple[str, str]
_MIRRORED = {"lead": "other_lead", "detector": "other_detector"}  # the other side of a row of `agreement`


def _files(ledger: str, rows: pa.Table) -> list[str]:
    """Where the rows that belong to these ledger rows lie. The ledger's own files come first."""
    parts = rows["part"].unique().to_pylist()
    return [f"{dataset}/{part}" for dataset in (ledger, *LEDGERS[ledger]) for part in parts]


def withdraw(results: ResultFolder, ledger: str, rows: pa.Table, columns: Sequence[str]) -> None:
    """Remove all that belongs to these ledger rows, which `columns` identify."""
    gone = keys(rows, columns).unique().to_pylist()
    edits = [Edit(_files(ledger, rows), columns, gone)]
    if ledger == "signals":
        statistics.invalidate(results)
        # A pair lies in the part of whichever of its two sides came later.
        sides = (columns, [_MIRRORED.get(name, name) for name in columns])
        edits += [Edit(results.files("agreement"), side, gone) for side in sides]
    journal.apply(results.folder, edits)


def amend(
    results: ResultFolder, ledger: str, rows: pa.Table, columns: Sequence[str], values: Mapping[str, Sequence[Any]]
) -> None:
    """Give each of these ledger rows its new values, there and wherever the same columns are repeated."""
    files = [file for file in _files(ledger, rows) if values.keys() <= set(SCHEMAS[file.partition("/")[0]].names)]
    journal.apply(results.folder, [Edit(files, columns, keys(rows, columns).to_pylist(), values)])


def _files_of_records(results: ResultFolder, names: list[str]) -> list[str]:
    files = []
    for ledger in SIGNAL_LEDGERS:
        held = results.ledger(ledger, RECORD)
        files += _files(ledger, held.filter(among(record_keys(held), pa.array(names))))
    others = ("stress_superseded", "failures", *OF_RECORDS, "origins")
    return [*files, *(file for dataset in others for file in results.files(dataset))]


def withdraw_records(results: ResultFolder, names: Sequence[Name]) -> None:
    gone = list(map(SEPARATOR.join, names))
    statistics.invalidate(results)
    journal.apply(results.folder, [Edit(_files_of_records(results, gone), RECORD, gone)])


def rename_records(results: ResultFolder, new_names: Mapping[Name, Name]) -> None:
    old = list(map(SEPARATOR.join, new_names))
    new = [record for _, record in new_names.values()]
    files = _files_of_records(results, old)
    edits = [Edit(files, RECORD, old, {"record": new})]
    if new_names.keys() & set(new_names.values()):  # done twice, that edit would pass a name on twice
        parked = [f"/{record}" for record in new]  # no record's name begins with a slash
        between = [SEPARATOR.join((database, f"/{record}")) for database, record in new_names.values()]
        edits = [Edit(files, RECORD, old, {"record": parked}), Edit(files, RECORD, between, {"record": new})]
    statistics.invalidate(results)
    journal.apply(results.folder, edits)


def set_old_stress_aside(results: ResultFolder) -> int:
    """Move the rows whose SNR is on format 1's scale to `stress_superseded`, and say how many there were."""
    held = results.ledger("stress", ["schedule"])
    old = held.filter(held["schedule"].is_null())
    for part in old["part"].unique().to_pylist():
        results.folder.write(f"stress_superseded/{part}", results.folder.read(f"stress/{part}"))
        results.folder.remove(f"stress/{part}")
    return old.num_rows
