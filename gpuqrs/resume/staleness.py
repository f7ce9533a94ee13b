"""Which of a ledger's rows still stand. A row goes only on proof that it is out of date, or to make way for
one that the user asks for."""

import functools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import among, keys, numbered, places, record_keys
from gpuqrs._util.text import listed
from gpuqrs.errors import InputError
from gpuqrs.ingestion.selection import Selection
from gpuqrs.plugins.annotations import AnnotationFolder
from gpuqrs.plugins.watching import digest_of
from gpuqrs.readers.catalogue import ABSENT
from gpuqrs.results.failures import Failure, of_signal
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SCHEMAS, SIGNAL, SIGNAL_LEDGERS
from gpuqrs.resume import revisions
from gpuqrs.resume.units import Unit
from gpuqrs.runtime.progress import Reporter

_INPUT = ("checksum", "content", "annotator", "labels", "fs")


class _Verdict(NamedTuple):
    """For each row: whether its input has provably changed, and whether it answers for the present one."""

    changed: np.ndarray
    serves: np.ndarray


class Progress(NamedTuple):
    """`done[i, u]` says whether item i has unit u. `held` are all the ledger's rows that stand."""

    done: np.ndarray
    held: pa.Table
    failures: list[Failure]
    unflagged: pa.Table | None = None  # finished rows whose `fitted` column has to be worked out again


def _read(results: ResultFolder, ledger: str, *more: str) -> pa.Table:
    return results.ledger(ledger, [*SIGNAL, *SIGNAL_LEDGERS[ledger], *_INPUT, *more])


def _judge(ledger: str, held: pa.Table, selection: Selection) -> _Verdict:
    offered = selection.every_item()
    place = places(keys(held, SIGNAL), keys(offered, SIGNAL))
    found = place >= 0
    now = offered.select(_INPUT).take(pa.array(place, mask=~found))

    def known(test: Any, column: str) -> np.ndarray:
        return test(held[column], now[column]).fill_null(False).to_numpy()

    had_labels, has_labels = (pc.not_equal(t["labels"], ABSENT).fill_null(False).to_numpy() for t in (held, now))
    other_samples, other_rate = known(pc.not_equal, "content"), known(pc.not_equal, "fs")
    # Labels that are not there, or not needed, are no sign that the beats are wrong.
    labels_unused = ~has_labels | (ledger == "denoising")
    labels_away = had_labels & ~has_labels
    same_samples = known(pc.equal, "content") | (labels_away & ~other_samples)
    serves = known(pc.equal, "checksum") | (labels_unused & same_samples & ~other_rate)
    if selection.labels_are_final and ledger != "denoising":
        other_samples = other_samples | labels_away
        serves = serves & ~labels_away
    # Another --annotator or --fs is another way to read the record, and no proof that the first was wrong.
    other_reading = other_rate | (had_labels != has_labels) | known(pc.not_equal, "annotator")
    other_reading |= held["labels"].is_null().to_numpy() & ~has_labels  # format 1's denoising does not say
    lead_is_gone = ~found & among(record_keys(held), record_keys(offered))
    return _Verdict(lead_is_gone | (found & ~serves & (other_samples | ~other_reading)), serves)


def _withdraw(results: ResultFolder, ledger: str, rows: pa.Table, why: str, reporter: Reporter) -> None:
    if rows.num_rows:
        reporter.say(f"withdrawing {rows.num_rows:,} results from {ledger}: {why}")
        revisions.withdraw(results, ledger, rows, [*SIGNAL, *SIGNAL_LEDGERS[ledger]])


def withdraw_changed(results: ResultFolder, ledger: str, selection: Selection, reporter: Reporter) -> None:
    """For a ledger that this run does not add to: what it has learnt about the records holds there too."""
    held = _read(results, ledger)
    if held.num_rows:
        _withdraw(
            results, ledger, held.filter(_judge(ledger, held, selection).changed), "their record has changed", reporter
        )


def _unreadable_annotations(
    held: pa.Table, rows: np.ndarray, unit: np.ndarray, units: Sequence[Unit[Any]]
) -> dict[int, InputError]:
    """Those of `rows` that came from an annotation file which is not there now, and so cannot be made again."""
    problems = {}
    for row in rows.tolist():
        variant = units[unit[row]].variant
        if variant and isinstance(variant.method, AnnotationFolder):
            try:
                variant.method.file_of(held["database"][row].as_py(), held["record"][row].as_py())
            except InputError as error:
                problems[row] = error
    return problems


def _files_have_changed(dependencies: pa.ChunkedArray, is_in_run: np.ndarray, reporter: Reporter) -> np.ndarray:
    """For each row, whether a file that its detector used then is different now."""
    texts = dependencies.filter(is_in_run).drop_null().unique().to_pylist()
    used, digest_now = {text: json.loads(text) for text in texts}, functools.cache(digest_of)
    changed = {text: [path for path, then in files.items() if digest_now(path) != then] for text, files in used.items()}
    if paths := sorted({path for own in changed.values() for path in own}):
        reporter.say(f"a detector's files have changed: {listed(paths)}")
    stale = pa.array([text for text, own in changed.items() if own], pa.string())
    return among(dependencies.combine_chunks(), stale) & is_in_run


def find_done(
    results: ResultFolder,
    ledger: str,
    step: str,
    selection: Selection,
    units: Sequence[Unit[Any]],
    reporter: Reporter,
    keeps_beats: bool,
    force: bool,
) -> Progress:
    """Withdraw what is out of date or is to be replaced, and say what is left."""
    items, unit_columns = selection.items(), SIGNAL_LEDGERS[ledger]
    has_detectors = "detector" in unit_columns
    held = _read(
        results,
        ledger,
        "fingerprint",
        *["fitted", "dependencies"] * has_detectors,
        *["beats_kept"] * (ledger == "signals"),
    )
    done = np.zeros((items.num_rows, len(units)), bool)
    if not held.num_rows:
        return Progress(done, held, [])
    unit_keys = keys(pa.Table.from_pylist([unit.key for unit in units], SCHEMAS[ledger]), unit_columns)
    item, unit = places(keys(held, SIGNAL), keys(items, SIGNAL)), places(keys(held, unit_columns), unit_keys)
    asked, (changed, serves) = (item >= 0) & (unit >= 0), _judge(ledger, held, selection)

    fingerprints = pa.array([u.fingerprint for u in units]).take(np.maximum(unit, 0))
    other_method = (unit >= 0) & pc.not_equal(held["fingerprint"], fingerprints).to_numpy()
    if has_detectors:
        other_method |= _files_have_changed(held["dependencies"], unit >= 0, reporter)
    unreadable = _unreadable_annotations(held, np.flatnonzero(other_method & ~changed), unit, units)
    other_method[list(unreadable)] = False
    row = numbered(keys(held, [*SIGNAL, *unit_columns]))
    stale = changed | other_method | (np.bincount(row)[row] > 1)
    replaced = asked & ~stale & ~serves
    _withdraw(results, ledger, held.filter(stale), "their record or detector has changed", reporter)
    _withdraw(
        results, ledger, held.filter(replaced), "they are now asked for with other labels or another rate", reporter
    )
    if force:
        _withdraw(results, ledger, held.filter(asked & ~stale & ~replaced), "they are forced to run again", reporter)
        replaced |= asked & ~stale
    if ledger == "signals" and keeps_beats:
        without_beats = asked & ~stale & ~replaced & ~held["beats_kept"].fill_null(True).to_numpy()
        _withdraw(results, ledger, held.filter(without_beats), "their beats are now asked for", reporter)
        replaced |= without_beats

    current = asked & ~stale & ~replaced
    done[item[current], unit[current]] = True
    unflagged = None
    if has_detectors:  # rows from format 1, or from before these parameters were known to come from tuning
        built_in = np.array([bool(u.variant and u.variant.chain) for u in units])[unit]
        tuned = np.array([bool(u.variant and u.variant.tuned_on) for u in units])[unit]
        unsure = held["fitted"].is_null().to_numpy() | (tuned & ~held["fitted"].fill_null(False).to_numpy())
        doubtful = current & built_in & unsure & pc.not_equal(held["labels"], ABSENT).to_numpy()
        if doubtful.any():
            about = held.append_column("item", pa.array(item)).append_column("unit", pa.array(unit))
            unflagged = about.filter(doubtful)
    unchecked = [(held.slice(row, 1).to_pylist()[0], error) for row, error in unreadable.items() if current[row]]
    failed = [of_signal(row, step, error, row["detector"]) for row, error in unchecked]
    return Progress(done, held.filter(~stale & ~replaced), failed, unflagged)
