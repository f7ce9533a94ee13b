"""Start a run in a result folder: lock it, repair it, and delete half-written files."""

import contextlib
import errno
import platform
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpuqrs._util.files import PARTIAL_FILE_PATTERN, Damage, WriteError, describe_damage
from gpuqrs.errors import InputError, SignalWarning
from gpuqrs.results import integrity, inventory, manifest
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.manifest import Manifest
from gpuqrs.results.ownership import PART_FILE_PATTERN, SINGLE_FILE
from gpuqrs.results.parquet import read_dataset_file, write_dataset_file
from gpuqrs.results.schemas import (
    COMPLETION_DATASET_OF,
    DATASETS_WITH_ADDED_COLUMNS,
    DEPENDENT_DATASETS,
    FORMAT_VERSION,
    SCHEMAS,
)
from gpuqrs.resume.repair import repair_folder


@contextlib.contextmanager
def _lock_folder(results: ResultFolder) -> Iterator[None]:
    """Hold an exclusive lock on a local result folder, or raise `InputError` if another run holds it.

    Remote folders, and any folder on Windows, are not locked.
    """
    if not results.folder.local or platform.system() == "Windows":
        yield
        return
    import fcntl

    try:
        Path(results.folder.root).mkdir(parents=True, exist_ok=True)
        file = Path(results.folder.path(".lock")).open("a")  # noqa: SIM115
    except OSError as error:
        raise WriteError(f"cannot write to {results.folder.url}: {error.strerror}") from error
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some cluster file systems have no locks, and rely on the fencing token
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(f"{results.folder.url}: another gpuqrs run is writing to it") from None
        yield


@contextlib.contextmanager
def start_run(
    results: ResultFolder,
    step: str,
    settings: Mapping[str, Any],
    datasets: Sequence[str],
    parameters: Mapping[str, Any],
) -> Iterator[dict[str, Any]]:
    """Take the folder over for one run that may write `datasets`, and yield the run's entry in the manifest.

    `settings` must agree with those of the folder's existing results, and `parameters` are copied into the entry. A
    folder in an older format is upgraded, and a damaged one is repaired with a warning. If the block succeeds, the
    entry is marked as finished and saved, with whatever the caller has put into it.
    """
    results.check_can_run(settings, datasets)  # first, so that a refused run leaves no lock file behind
    with _lock_folder(results):
        results.check_can_run(settings, datasets)
        folder_manifest = results.manifest_or_empty()
        damage = integrity.find_damage(results) if folder_manifest["runs"] else {}
        if damage:
            message = f"{results.folder.url} was damaged: {describe_damage(damage)}; what was lost is made again"
            warnings.warn(f"{message} by any run that asks for it", SignalWarning, stacklevel=2)
        entry = manifest.add_run(folder_manifest, step, parameters)
        results.token, results.run_id = folder_manifest["token"], entry["id"]
        folder_manifest["settings"] |= settings
        _take_over(results, folder_manifest, datasets, damage)
        yield entry
        _delete_incomplete_files(results, folder_manifest)
        integrity.update_inventory(results)
        entry["finished"] = folder_manifest["has_inventory"] = True
        manifest.write_manifest(results.folder, folder_manifest)


def repair_results(results: ResultFolder) -> Damage:
    """Check a result folder in full, repair it if it is damaged, and return the damage. A sound one is left as it is.

    A repair takes the folder over as a run does, and so upgrades an older format.
    """
    with _lock_folder(results):
        if damage := integrity.find_damage(results, full=True):
            _take_over(results, results.manifest() | {"token": uuid.uuid4().hex}, (), damage)
        return damage


def _take_over(results: ResultFolder, folder_manifest: Manifest, datasets: Sequence[str], damage: Damage) -> None:
    """Save a manifest that has a new token, begin `datasets`, and mend what damage or an interrupted run has left."""
    results.known_datasets = folder_manifest["datasets"]
    if folder_manifest["format_version"] < FORMAT_VERSION:
        _add_new_columns(results, damage)
    results.known_datasets = sorted({*folder_manifest["datasets"], *datasets})
    folder_manifest.update(format_version=FORMAT_VERSION, datasets=results.known_datasets)
    manifest.write_manifest(results.folder, folder_manifest)
    for dataset in results.known_datasets:  # so that a dataset with no rows still opens, with its columns
        file = f"{dataset}/{SINGLE_FILE}"
        if file not in damage and not results.folder.exists(file):
            write_dataset_file(results.folder, file, SCHEMAS[dataset].empty_table())
    repair_folder(results, damage)
    _delete_incomplete_files(results, folder_manifest)


def _add_new_columns(results: ResultFolder, damage: Damage) -> None:
    """Rewrite an older format's files with the current schema, so that all of a dataset's files share it."""
    for dataset in DATASETS_WITH_ADDED_COLUMNS:
        for file in sorted(set(results.files(dataset)) - damage.keys()):
            write_dataset_file(results.folder, file, read_dataset_file(results.folder, file))


def _delete_incomplete_files(results: ResultFolder, folder_manifest: Manifest) -> None:
    """Delete half-written files, and the parts of any task of the manifest's runs that never completed."""
    run_ids = {run.get("id") for run in folder_manifest["runs"]}
    completed_parts = {
        completion_dataset: set(results.parts(completion_dataset)) for completion_dataset in DEPENDENT_DATASETS
    }
    for dataset in results.known_datasets or ():
        for name in results.folder.list_names(dataset):
            part = PART_FILE_PATTERN.fullmatch(name)
            is_orphan = (
                part
                and dataset in COMPLETION_DATASET_OF
                and part[1] in run_ids
                and name not in completed_parts[COMPLETION_DATASET_OF[dataset]]
            )
            if is_orphan:
                inventory.remove_file(results.folder, f"{dataset}/{name}")
            elif PARTIAL_FILE_PATTERN.fullmatch(name):
                results.folder.remove(f"{dataset}/{name}")
