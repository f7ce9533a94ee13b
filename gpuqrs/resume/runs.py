"""Start a run in a result folder: lock it, finish interrupted edits, and delete half-written files."""

import contextlib
import errno
import platform
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpuqrs._util.files import PARTIAL, WriteError
from gpuqrs.errors import InputError
from gpuqrs.results import manifest
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.ownership import MANIFEST, PART, WHOLE
from gpuqrs.results.parquet import read_file, write_file
from gpuqrs.results.schemas import FORMAT_VERSION, LEDGER_OF, LEDGERS, SCHEMAS, WIDER_THAN_IN_OLDER_FORMATS
from gpuqrs.resume import journal


@contextlib.contextmanager
def _lock(results: ResultFolder) -> Iterator[None]:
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
        except OSError as error:  # some cluster file systems have no locks; the token still fences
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
    """Take the folder over for one run, which may write `datasets`.

    What is put into the yielded entry is saved in the manifest.
    """
    results.check(settings, datasets)  # a refusal leaves not even the lock behind
    with _lock(results):
        results.check(settings, datasets)
        held = results.manifest_or_empty()
        results.known_datasets = held["datasets"]
        if held["format_version"] < FORMAT_VERSION:
            _add_new_columns(results)
        entry = manifest.add_run(held, step, parameters)
        results.token, results.run_id = held["token"], entry["id"]
        results.known_datasets = sorted({*held["datasets"], *datasets})
        held.update(
            format_version=FORMAT_VERSION, datasets=results.known_datasets, settings=held["settings"] | {**settings}
        )
        results.folder.write_json(MANIFEST, held)
        for dataset in datasets:  # so that a dataset with no rows still opens, with its columns
            if not results.folder.exists(f"{dataset}/{WHOLE}"):
                results.replace(dataset, SCHEMAS[dataset].empty_table())
        journal.finish(results.folder)
        run_ids = {run.get("id") for run in held["runs"]}
        _sweep(results, run_ids)
        yield entry
        _sweep(results, run_ids)
        entry["finished"] = True
        results.folder.write_json(MANIFEST, held)


def _add_new_columns(results: ResultFolder) -> None:
    """From an older format, so that all of a dataset's files have the same columns for any reader."""
    for dataset in WIDER_THAN_IN_OLDER_FORMATS:
        for file in results.files(dataset):
            write_file(results.folder, file, read_file(results.folder, file))


def _sweep(results: ResultFolder, run_ids: set[str]) -> None:
    """Delete what this folder's runs left half done."""
    done = {ledger: set(results.parts(ledger)) for ledger in LEDGERS}
    for dataset in results.known_datasets or ():
        for name in results.folder.names(dataset):
            part = PART.fullmatch(name)
            orphan = part and dataset in LEDGER_OF and part[1] in run_ids and name not in done[LEDGER_OF[dataset]]
            if orphan or PARTIAL.fullmatch(name):
                results.folder.remove(f"{dataset}/{name}")
