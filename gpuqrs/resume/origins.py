"""Maintain the `origins` dataset, which ties a result folder's rows to the files that they came from."""

from collections.abc import Iterable

import pyarrow as pa

from gpuqrs._util.keys import KEY_SEPARATOR, composite_keys, is_among, record_keys
from gpuqrs._util.text import format_counted_noun, format_name_list
from gpuqrs.errors import InputError
from gpuqrs.ingestion.selection import Selection
from gpuqrs.results.failures import file_failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SCHEMAS, SIGNAL_KEY, UNIT_KEY_COLUMNS
from gpuqrs.resume import row_edits
from gpuqrs.runtime.progress import Reporter
from gpuqrs.store import Store, is_store
from gpuqrs.store.identity import RecordIdentity, RecordName, reconcile, record_identities


def _read_origins(results: ResultFolder) -> tuple[list[RecordIdentity], set[RecordName]]:
    """Return the records in `origins`, and the names of those whose files were missing when last looked for."""
    table = results.read("origins")
    columns = [table[name].to_pylist() for name in RecordIdentity._fields]
    recorded = list(map(RecordIdentity._make, zip(*columns, strict=True)))
    missing_flags = table["missing"].to_pylist()
    return recorded, {identity.name for identity, is_missing in zip(recorded, missing_flags, strict=True) if is_missing}


def _write_origins(results: ResultFolder, records: Iterable[RecordIdentity], missing: set[RecordName]) -> None:
    """Replace `origins` with these records, sorted by name, and flag those that are in `missing`."""
    ordered = sorted(records, key=lambda identity: identity.name)
    columns = {name: [getattr(identity, name) for identity in ordered] for name in RecordIdentity._fields}
    columns["missing"] = [identity.name in missing for identity in ordered]
    results.replace_dataset("origins", pa.table(columns, SCHEMAS["origins"]))


def backfill_origins(results: ResultFolder, stores: Iterable[str]) -> None:
    """Create `origins` for a folder of format 1, which kept none, from the stores at these URLs.

    Those stores still know each record's file until they are next written to. A record that is in none of them gets a
    row with only its name. Nothing is done if `origins` already has rows.
    """
    if results.read("origins").num_rows:
        return
    key_columns = [*SIGNAL_KEY, "checksum"]
    rows = pa.concat_tables(
        [results.read_completed(completion_dataset, key_columns) for completion_dataset in UNIT_KEY_COLUMNS]
    )
    if not rows.num_rows:
        return
    names = zip(rows["database"].to_pylist(), rows["record"].to_pylist(), strict=True)
    traced = {name: RecordIdentity(*name, None, None, None) for name in names}
    for url in filter(is_store, stores):
        try:
            index = Store(url).index(include_former_names=True)
        except InputError:  # it is damaged, which the run will mend or report
            continue
        scored_records = record_keys(
            index.filter(is_among(composite_keys(index, key_columns), composite_keys(rows, key_columns)))
        )
        traced.update(
            (identity.name, identity)
            for identity in record_identities(index.filter(is_among(record_keys(index), scored_records)))
        )
    _write_origins(results, traced.values(), set())


def _format_names(names: Iterable[RecordName]) -> str:
    """Format the first few record names for a message, each as DATABASE/RECORD."""
    return format_name_list("/".join(name) for name in sorted(names))


def update_origins(results: ResultFolder, selection: Selection, prune: bool, reporter: Reporter) -> None:
    """Match the folder's records with those that the sources hold, and update its rows and `origins` to suit.

    The rows of a record whose file has moved get its new name. If a record's file is missing or no longer holds it, the
    user is warned, or with `prune` its rows are deleted. A different record that would take an existing record's name
    is removed from `selection` and added to its failures.
    """
    recorded, was_missing = _read_origins(results)
    changes = reconcile(recorded, selection.source_records)
    files_read = {(identity.database, identity.source) for identity in selection.source_records}
    databases = selection.databases()
    missing = {
        identity.name
        for identity in changes.unseen
        if identity.database in databases
        and (identity.is_file_missing or (identity.database, identity.source) in files_read)
    }
    if missing and prune:
        reporter.say(
            f"withdrawing {format_counted_noun(len(missing), 'record')} whose files are gone: {_format_names(missing)}"
        )
        row_edits.withdraw_records(results, sorted(missing))
        recorded, missing = [identity for identity in recorded if identity.name not in missing], set()
        changes = reconcile(recorded, selection.source_records)
    if missing:
        names = _format_names(missing)
        reporter.say(f"warning: the files of {names} are missing; their results are kept unless you --prune")
    if changes.renamed:
        count = format_counted_noun(len(changes.renamed), "record")
        reporter.say(f"results follow {count} now called {_format_names(changes.renamed.values())}")
        row_edits.rename_records(results, changes.renamed)

    chosen = set(record_keys(selection.channels).unique().to_pylist())
    records = {identity.name: identity for identity in recorded if identity.name not in changes.renamed}
    new_names, refused = set(changes.renamed.values()), []
    for identity in selection.source_records:
        is_chosen = KEY_SEPARATOR.join(identity.name) in chosen
        if identity.name in changes.refused:
            reason = changes.refused[identity.name].conflict_message(identity)
            if is_chosen:
                refused.append(file_failure(*identity.name, identity.source, reason))
        elif is_chosen or identity.name in records or identity.name in new_names:
            records[identity.name] = identity
    selection.reject_records(refused)
    _write_origins(results, records.values(), missing | {name for name in was_missing if name[0] not in databases})
