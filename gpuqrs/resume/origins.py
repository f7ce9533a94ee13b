"""Keeping `origins`, which ties a result folder's rows to the files that they came from."""

from collections.abc import Iterable

import pyarrow as pa

from gpuqrs._util.keys import SEPARATOR, among, keys, record_keys
from gpuqrs._util.text import counted, listed
from gpuqrs.ingestion.selection import Selection
from gpuqrs.results.failures import of_file
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SCHEMAS, SIGNAL, SIGNAL_LEDGERS
from gpuqrs.resume import revisions
from gpuqrs.runtime.progress import Reporter
from gpuqrs.store import Store, is_store
from gpuqrs.store.identity import Known, Name, known_records, reconcile


def _read(results: ResultFolder) -> tuple[list[Known], set[Name]]:
    """The records, and those that were missing when last looked for."""
    table = results.read("origins")
    held = list(map(Known._make, zip(*(table[name].to_pylist() for name in Known._fields), strict=True)))
    return held, {known.name for known, missing in zip(held, table["missing"].to_pylist(), strict=True) if missing}


def _write(results: ResultFolder, records: Iterable[Known], missing: set[Name]) -> None:
    ordered = sorted(records, key=lambda known: known.name)
    columns = {name: [getattr(known, name) for known in ordered] for name in Known._fields}
    columns["missing"] = [known.name in missing for known in ordered]
    results.replace("origins", pa.table(columns, SCHEMAS["origins"]))


def trace_older_rows(results: ResultFolder, stores: Iterable[str]) -> None:
    """Format 1 kept no origins. Its stores still know them, until they are next written to."""
    if results.read("origins").num_rows:
        return
    signal = [*SIGNAL, "checksum"]
    rows = pa.concat_tables([results.ledger(ledger, signal) for ledger in SIGNAL_LEDGERS])
    if not rows.num_rows:
        return
    names = zip(rows["database"].to_pylist(), rows["record"].to_pylist(), strict=True)
    traced = {name: Known(*name, None, None, None) for name in names}
    for url in filter(is_store, stores):
        index = Store(url).index(former_names=True)
        scored = record_keys(index.filter(among(keys(index, signal), keys(rows, signal))))
        traced.update((known.name, known) for known in known_records(index.filter(among(record_keys(index), scored))))
    _write(results, traced.values(), set())


def _names(names: Iterable[Name]) -> str:
    return listed("/".join(name) for name in sorted(names))


def track(results: ResultFolder, selection: Selection, prune: bool, reporter: Reporter) -> None:
    """Let rows follow their files, notice those whose files are missing, and refuse namesakes."""
    held, was_missing = _read(results)
    changes = reconcile(held, selection.offered)
    read, databases = {(known.database, known.source) for known in selection.offered}, selection.databases()
    missing = {
        known.name
        for known in changes.unseen
        if known.database in databases and (known.is_away or (known.database, known.source) in read)
    }
    if missing and prune:
        reporter.say(f"withdrawing {counted(len(missing), 'record')} whose files are gone: {_names(missing)}")
        revisions.withdraw_records(results, sorted(missing))
        held, missing = [known for known in held if known.name not in missing], set()
        changes = reconcile(held, selection.offered)
    if missing:
        reporter.say(f"warning: the files of {_names(missing)} are missing; their results are kept unless you --prune")
    if changes.renamed:
        reporter.say(
            f"results follow {counted(len(changes.renamed), 'record')} now called {_names(changes.renamed.values())}"
        )
        revisions.rename_records(results, changes.renamed)

    chosen = set(record_keys(selection.channels).unique().to_pylist())
    records = {known.name: known for known in held if known.name not in changes.renamed}
    followed, refused = set(changes.renamed.values()), []
    for known in selection.offered:
        is_chosen = SEPARATOR.join(known.name) in chosen
        if known.name in changes.refused:
            reason = changes.refused[known.name].refusal(known)
            refused += [of_file(*known.name, known.source, reason)] * is_chosen
        elif is_chosen or known.name in records or known.name in followed:
            records[known.name] = known
    selection.refuse(refused)
    _write(results, records.values(), missing | {name for name in was_missing if name[0] not in databases})
