"""Decide which rows of a completion dataset are still valid, and withdraw the others.

A row is *withdrawn*, that is deleted with the rows that depend on it, only on proof that it is out of date, or to make
way for one that the user asks for. Each row is the result of one *work unit*, such as a detector, on one *item*: a
lead, or a record's fused leads.
"""

import functools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import composite_keys, factorize, index_in, is_among, record_keys
from gpuqrs._util.text import format_name_list
from gpuqrs.errors import InputError
from gpuqrs.ingestion.selection import Selection
from gpuqrs.plugins.annotations import AnnotationFolder
from gpuqrs.plugins.dependencies import content_digest
from gpuqrs.readers.catalogue import LABELS_ABSENT
from gpuqrs.results.failures import Failure, signal_failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SCHEMAS, SIGNAL_KEY, UNIT_KEY_COLUMNS
from gpuqrs.resume import row_edits
from gpuqrs.resume.units import WorkUnit
from gpuqrs.runtime.progress import Reporter

_INPUT_COLUMNS = ("checksum", "content", "annotator", "labels", "fs")  # what a row records of its input signal


class _InputComparison(NamedTuple):
    """Hold two masks that compare each row's recorded input with the signal as this run has it.

    `changed` marks the rows whose input has provably changed, and `is_valid` those that hold for the present input. A
    row can be neither, as when its signal is not in this run or was read with another annotator.
    """

    changed: np.ndarray
    is_valid: np.ndarray


class CompletedWork(NamedTuple):
    """Hold what a result folder already has of the work that a run asks for.

    `done[i, j]` says whether item i has a valid row for work unit j. `valid_rows` are all the rows that remain in the
    completion dataset, asked for or not. `failures` are for reused rows that could not be checked, because their
    annotation file cannot be found. `needs_fitted_flag` holds the reused rows whose column `fitted`, which says that
    the detector was trained or tuned on the record, has to be worked out again. It has their indices in the columns
    `item` and `unit`, and is None if there are none.
    """

    done: np.ndarray
    valid_rows: pa.Table
    failures: list[Failure]
    needs_fitted_flag: pa.Table | None = None


def _read_rows(results: ResultFolder, completion_dataset: str, *extra_columns: str) -> pa.Table:
    """Read the columns of a completion dataset that identify each row and its input, and any `extra_columns`."""
    return results.read_completed(
        completion_dataset, [*SIGNAL_KEY, *UNIT_KEY_COLUMNS[completion_dataset], *_INPUT_COLUMNS, *extra_columns]
    )


def _compare_inputs(completion_dataset: str, rows: pa.Table, selection: Selection) -> _InputComparison:
    """Compare the input that each row records with the same signal in the selection."""
    available = selection.selectable_items()
    signal_index = index_in(composite_keys(rows, SIGNAL_KEY), composite_keys(available, SIGNAL_KEY))
    found = signal_index >= 0
    current_inputs = available.select(_INPUT_COLUMNS).take(pa.array(signal_index, mask=~found))

    def compare(comparison: Any, column: str) -> np.ndarray:
        """Compare a column's recorded and current values, giving False wherever either is null."""
        return comparison(rows[column], current_inputs[column]).fill_null(False).to_numpy()

    had_labels, has_labels = (
        pc.not_equal(table["labels"], LABELS_ABSENT).fill_null(False).to_numpy() for table in (rows, current_inputs)
    )
    samples_differ, rate_differs = compare(pc.not_equal, "content"), compare(pc.not_equal, "fs")
    # Labels that are missing, or not needed, are no sign that the beats are wrong.
    labels_unused = ~has_labels | (completion_dataset == "denoising")
    labels_missing = had_labels & ~has_labels
    same_samples = compare(pc.equal, "content") | (labels_missing & ~samples_differ)
    is_valid = compare(pc.equal, "checksum") | (labels_unused & same_samples & ~rate_differs)
    if selection.labels_are_final and completion_dataset != "denoising":
        samples_differ = samples_differ | labels_missing
        is_valid = is_valid & ~labels_missing
    # Another --annotator or --fs is another way to read the record, and no proof that the first was wrong.
    read_differently = rate_differs | (had_labels != has_labels) | compare(pc.not_equal, "annotator")
    read_differently |= rows["labels"].is_null().to_numpy() & ~has_labels  # format 1's denoising does not say
    lead_is_gone = ~found & is_among(record_keys(rows), record_keys(available))
    changed = lead_is_gone | (found & ~is_valid & (samples_differ | ~read_differently))
    return _InputComparison(changed, is_valid)


def _withdraw_and_report(
    results: ResultFolder, completion_dataset: str, rows: pa.Table, reason: str, reporter: Reporter
) -> None:
    """Withdraw these rows, if there are any, and tell the user how many and why."""
    if rows.num_rows:
        reporter.say(f"withdrawing {rows.num_rows:,} results from {completion_dataset}: {reason}")
        row_edits.withdraw_rows(results, completion_dataset, rows, [*SIGNAL_KEY, *UNIT_KEY_COLUMNS[completion_dataset]])


def withdraw_changed_records(
    results: ResultFolder, completion_dataset: str, selection: Selection, reporter: Reporter
) -> None:
    """Withdraw the rows whose record has changed, from a completion dataset that this run does not add to.

    What a run finds out about the records holds for the results of the other steps too.
    """
    rows = _read_rows(results, completion_dataset)
    if rows.num_rows:
        changed = _compare_inputs(completion_dataset, rows, selection).changed
        _withdraw_and_report(results, completion_dataset, rows.filter(changed), "their record has changed", reporter)


def _find_unreadable_annotations(
    rows: pa.Table, row_indices: np.ndarray, unit_index: np.ndarray, units: Sequence[WorkUnit[Any]]
) -> dict[int, InputError]:
    """Return, by row index, the error for each of `row_indices` whose annotation file cannot be found.

    Such a row came from a folder of annotation files that stands in for a detector, and could not be made again.
    `unit_index` gives each row's index in `units`.
    """
    errors = {}
    for row_index in row_indices.tolist():
        variant = units[unit_index[row_index]].variant
        if variant and isinstance(variant.method, AnnotationFolder):
            try:
                variant.method.annotation_file(rows["database"][row_index].as_py(), rows["record"][row_index].as_py())
            except InputError as error:
                errors[row_index] = error
    return errors


def _dependencies_changed(dependencies: pa.ChunkedArray, is_in_run: np.ndarray, reporter: Reporter) -> np.ndarray:
    """Return a mask of the rows whose detector used a file that has changed since.

    `dependencies` holds each row's JSON object of paths and digests. Only the rows in `is_in_run` are checked.
    """
    json_texts = dependencies.filter(is_in_run).drop_null().unique().to_pylist()
    saved_digests = {text: json.loads(text) for text in json_texts}
    current_digest = functools.cache(content_digest)
    changed_by_text = {
        text: [path for path, digest in files.items() if current_digest(path) != digest]
        for text, files in saved_digests.items()
    }
    if paths := sorted({path for changed_paths in changed_by_text.values() for path in changed_paths}):
        reporter.say(f"a detector's files have changed: {format_name_list(paths)}")
    stale_texts = pa.array([text for text, changed_paths in changed_by_text.items() if changed_paths], pa.string())
    return is_among(dependencies.combine_chunks(), stale_texts) & is_in_run


def find_completed_work(
    results: ResultFolder,
    completion_dataset: str,
    step: str,
    selection: Selection,
    units: Sequence[WorkUnit[Any]],
    reporter: Reporter,
    keeps_beats: bool,
    force: bool,
) -> CompletedWork:
    """Withdraw the rows that are stale or are to be replaced, and return which of the requested work is already done.

    A row is stale if its input, its work unit's fingerprint or its detector's files have changed, or if it has a
    duplicate. A requested row is replaced if the run uses other labels or another sampling rate, if `force` is set,
    or if `keeps_beats` or its unit asks for beats or classes that were not kept.
    """
    items, unit_columns = selection.items(), UNIT_KEY_COLUMNS[completion_dataset]
    has_detectors = "detector" in unit_columns
    extra_columns = ["fingerprint"]
    if has_detectors:
        extra_columns += ["fitted", "dependencies"]
    if completion_dataset == "signals":
        extra_columns += ["beats_kept", "classes_kept"]
    rows = _read_rows(results, completion_dataset, *extra_columns)
    done = np.zeros((items.num_rows, len(units)), bool)
    if not rows.num_rows:
        return CompletedWork(done, rows, [])

    def withdraw_where(mask: np.ndarray, reason: str) -> None:
        """Withdraw the rows that `mask` selects, and tell the user why."""
        _withdraw_and_report(results, completion_dataset, rows.filter(mask), reason, reporter)

    # Each row's item and work unit in this run, or -1 where the run does not include it
    unit_keys = composite_keys(
        pa.Table.from_pylist([unit.key for unit in units], SCHEMAS[completion_dataset]), unit_columns
    )
    item_index = index_in(composite_keys(rows, SIGNAL_KEY), composite_keys(items, SIGNAL_KEY))
    unit_index = index_in(composite_keys(rows, unit_columns), unit_keys)
    requested = (item_index >= 0) & (unit_index >= 0)
    input_changed, input_is_valid = _compare_inputs(completion_dataset, rows, selection)

    fingerprints = pa.array([unit.fingerprint for unit in units]).take(np.maximum(unit_index, 0))
    method_changed = (unit_index >= 0) & pc.not_equal(rows["fingerprint"], fingerprints).to_numpy()
    if has_detectors:
        method_changed |= _dependencies_changed(rows["dependencies"], unit_index >= 0, reporter)
    unreadable = _find_unreadable_annotations(rows, np.flatnonzero(method_changed & ~input_changed), unit_index, units)
    method_changed[list(unreadable)] = False
    key_codes = factorize(composite_keys(rows, [*SIGNAL_KEY, *unit_columns]))
    is_duplicate = np.bincount(key_codes)[key_codes] > 1
    stale = input_changed | method_changed | is_duplicate
    replaced = requested & ~stale & ~input_is_valid
    withdraw_where(stale, "their record or detector has changed")
    withdraw_where(replaced, "they are now asked for with other labels or another rate")
    if force:
        withdraw_where(requested & ~stale & ~replaced, "they are forced to run again")
        replaced |= requested & ~stale
    if completion_dataset == "signals":
        keeps_classes = np.array([unit.keeps_classes for unit in units])[unit_index]
        for output, is_wanted in (("beats", keeps_beats), ("classes", keeps_classes)):
            lacking = is_wanted & requested & ~stale & ~replaced & ~rows[f"{output}_kept"].fill_null(True).to_numpy()
            withdraw_where(lacking, f"their {output} are now asked for")
            replaced |= lacking

    reused = requested & ~stale & ~replaced
    done[item_index[reused], unit_index[reused]] = True
    unflagged_rows = None
    if has_detectors:  # rows from format 1, or from before these parameters were known to come from tuning
        built_in = np.array([bool(unit.variant and unit.variant.chain) for unit in units])[unit_index]
        tuned = np.array([bool(unit.variant and unit.variant.tuned_on) for unit in units])[unit_index]
        flag_unknown = rows["fitted"].is_null().to_numpy() | (tuned & ~rows["fitted"].fill_null(False).to_numpy())
        needs_flag = reused & built_in & flag_unknown & pc.not_equal(rows["labels"], LABELS_ABSENT).to_numpy()
        if needs_flag.any():
            indexed_rows = rows.append_column("item", pa.array(item_index)).append_column("unit", pa.array(unit_index))
            unflagged_rows = indexed_rows.filter(needs_flag)
    unchecked = [(rows.slice(i, 1).to_pylist()[0], error) for i, error in unreadable.items() if reused[i]]
    failures = [signal_failure(row, step, error, row["detector"]) for row, error in unchecked]
    return CompletedWork(done, rows.filter(~stale & ~replaced), failures, unflagged_rows)
