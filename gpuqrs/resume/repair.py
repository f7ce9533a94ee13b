"""Repair a result folder, so that it holds only whole tasks and the next run remakes the others.

A damaged single-file dataset is restored from the inventory's copy. A task with a damaged part is set aside whole, and
its results are listed in `failures` until they are made again, so that no summary counts as complete without them.
"""

import contextlib
from collections.abc import Iterator

import pyarrow as pa

from gpuqrs._util.files import Damage
from gpuqrs._util.keys import composite_keys, is_among
from gpuqrs.errors import InputError
from gpuqrs.results import integrity, inventory
from gpuqrs.results.failures import LOST_REASON, Failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.ownership import DAMAGED_FOLDER, JOURNAL_FILE, PART_FILE_PATTERN, SINGLE_FILE
from gpuqrs.results.parquet import table_from_rows, write_dataset_file
from gpuqrs.results.schemas import DEPENDENT_DATASETS, DERIVED_DATASETS, RESULT_KEY_COLUMNS, SCHEMAS, SIGNAL_KEY
from gpuqrs.resume import journal

_STEP_OF_DATASET = {"signals": "evaluate", "stress": "stress", "denoising": "denoise", "study_runs": "study"}


def _restore_single_file(results: ResultFolder, file: str, acceptable: list[inventory.FileState]) -> bool:
    """Put the inventory's copy in the place of a damaged file, or else an empty table, and return if it was a copy."""
    folder = results.folder
    has_copy = inventory.read_state(folder, inventory.copy_of(file)) in set(acceptable) - {inventory.ABSENT}
    folder.move(file, f"{DAMAGED_FOLDER}/{file}")
    if has_copy:
        folder.write(file, folder.read(inventory.copy_of(file)))
    else:
        write_dataset_file(folder, file, SCHEMAS[file.partition("/")[0]].empty_table())
    return has_copy


def _lost_results(results: ResultFolder, completion_part: str) -> Iterator[Failure]:
    """Yield a failure row for each result of a task, read from whichever of its files still names them."""
    dataset, _, part = completion_part.partition("/")
    if dataset not in RESULT_KEY_COLUMNS:
        return
    for file in (inventory.copy_of(completion_part), completion_part, f"scores/{part}"):
        with contextlib.suppress(FileNotFoundError, InputError):
            for row in results.folder.read_table(file, SCHEMAS[dataset], RESULT_KEY_COLUMNS[dataset]).to_pylist():
                if dataset == "study_runs":
                    problem = f"{row['problem']}/{row['dimension']}"
                    row.update(database="study", record=problem, detector=row["optimizer"])
                yield {**row, "step": _STEP_OF_DATASET[dataset], "reason": LOST_REASON}
            return


def _withdraw_unpaired_agreement(results: ResultFolder) -> None:
    """Delete the rows of `agreement` that compare a beat list with one that the folder has lost."""
    sides = ([*SIGNAL_KEY, "detector"], ["database", "record", "other_lead", "other_detector"])
    present = composite_keys(results.read_completed("signals", sides[0]), sides[0])
    pairs, edits = results.read("agreement"), []
    for side in sides:
        keys = composite_keys(pairs, side)
        if lost_keys := keys.filter(~is_among(keys, present)).unique().to_pylist():
            edits.append(journal.Edit(results.files("agreement"), side, lost_keys))
    journal.apply_edits(results.folder, edits)


def repair_folder(results: ResultFolder, damage: Damage) -> None:
    """Restore or set aside the damaged files, finish any interrupted edit, and bring the inventory up to date.

    The caller must hold the folder. The inventory forgets a file last, so a repair that is interrupted starts again.
    """
    folder, recorded = results.folder, inventory.read_inventory(results.folder)
    emptied = {
        file
        for file in damage
        if file.endswith(SINGLE_FILE) and not _restore_single_file(results, file, recorded.states.get(file, []))
    }
    # Without its journal an edit cannot be finished, so the tasks that it has begun to change are lost too.
    half_edited = [file for file, states in recorded.states.items() if len(states) > 1 and JOURNAL_FILE in damage]
    lost_tasks = sorted(
        set(map(integrity.completion_part_of, filter(PART_FILE_PATTERN.search, [*damage, *half_edited])))
    )
    affected = {task.partition("/")[0] for task in lost_tasks}
    for source, derived in DERIVED_DATASETS.items():
        if source in affected or any(f"{dataset}/{SINGLE_FILE}" in emptied for dataset in derived):
            for dataset in filter(results.has_dataset, derived):
                results.replace_dataset(dataset, SCHEMAS[dataset].empty_table())
    if lost := [row for task in lost_tasks for row in _lost_results(results, task)]:
        rows = pa.concat_tables([results.read("failures"), table_from_rows("failures", lost)])
        results.replace_dataset("failures", rows.group_by(rows.column_names, use_threads=False).aggregate([]))
    set_aside = set()
    for task in lost_tasks:
        completion_dataset, _, part = task.partition("/")
        if task not in recorded.states:  # or nothing would show the loss if this repair were interrupted
            folder.write_json(inventory.receipt_of(part), {task: inventory.state_of(b"")})
        for dataset in (completion_dataset, *DEPENDENT_DATASETS.get(completion_dataset, ())):
            folder.move(f"{dataset}/{part}", f"{DAMAGED_FOLDER}/{dataset}/{part}")
            set_aside.add(f"{dataset}/{part}")
    if JOURNAL_FILE in damage:
        folder.move(JOURNAL_FILE, f"{DAMAGED_FOLDER}/{JOURNAL_FILE}")
    journal.finish_pending_edits(folder)
    if "signals" in affected or JOURNAL_FILE in damage:
        _withdraw_unpaired_agreement(results)
    integrity.update_inventory(results, frozenset(emptied | set_aside))
    for task in lost_tasks:
        folder.remove(inventory.copy_of(task))
