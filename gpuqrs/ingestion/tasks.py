"""Read source files into a store in parallel, so that a file that fails does not stop the others.

A *job* is one file to read. A *task* is a list of jobs, which one worker writes to the store as one *pack* of arrays.
"""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util.files import Folder, WriteError
from gpuqrs._util.paths import path_to_text, text_to_path
from gpuqrs._util.text import describe_error
from gpuqrs.errors import InputError
from gpuqrs.readers.discovery import RecordEntry
from gpuqrs.results.failures import Failure, file_failure
from gpuqrs.runtime.pool import SPLIT_PART_COUNT, Pool, WorkerLost
from gpuqrs.store.writer import PackWriter

# The range of the total size of the source files that one task aims for
_MIN_TASK_BYTES = 16 << 20
_MAX_TASK_BYTES = 96 << 20
_FILE_OVERHEAD_BYTES = 1 << 16  # the fixed cost of opening a record, as bytes read
_READ_AHEAD_BYTES = 1 << 20
# A function that adds a job's records to a pack, and returns the notes for the user on how they were read
AddFile = Callable[[PackWriter, Any], list[str]]


@dataclass
class FileJob:
    """Describe one source file to read. `file_sizes` gives the bytes in each file that it is likely to read."""

    database: str
    entry: RecordEntry
    file_sizes: dict[str, int]

    def failure(self, reason: str) -> Failure:
        """Return the failure row that says why this file could not be ingested."""
        return file_failure(self.database, self.entry.name, path_to_text(self.entry.path), reason)


class _IngestTask(NamedTuple):
    """Hold the files that one worker writes as one pack into the store at `folder`."""

    folder: Folder
    add_file: AddFile
    jobs: list[FileJob]

    def split(self) -> list["_IngestTask"]:
        """Divide the files among smaller tasks after a worker crash, or return none if there is only one file."""
        step = -(-len(self.jobs) // SPLIT_PART_COUNT)
        starts = range(0, len(self.jobs), step) if len(self.jobs) > 1 else ()
        return [self._replace(jobs=self.jobs[start : start + step]) for start in starts]


def measure_files(path: Path, stored_files: list[str] | None) -> dict[str, int]:
    """Return the size of each file that a record is likely to read: `path`, and the `source_files` that a store lists.

    Until a WFDB record has been ingested, its signal files are guessed from the header's name.
    """
    stem, _, suffix = str(path).rpartition(".")
    usual_signal_files = [f"{stem}.dat", f"{stem}.mat"] if suffix == "hea" else []
    sizes = {}
    for name in (str(path), *(usual_signal_files if stored_files is None else map(text_to_path, stored_files))):
        with contextlib.suppress(OSError):
            sizes[name] = os.stat(name).st_size  # noqa: PTH116
    return sizes


def _read_ahead(jobs: list[FileJob]) -> None:
    """Ask the system to fetch the start of each file, so that a disk serves many small ones at once and not in turn."""
    if hasattr(os, "posix_fadvise"):
        for name in (name for job in jobs for name, size in job.file_sizes.items() if size):  # a pipe has no size
            with contextlib.suppress(OSError), open(name, "rb", buffering=0) as file:  # noqa: PTH123
                os.posix_fadvise(file.fileno(), 0, _READ_AHEAD_BYTES, os.POSIX_FADV_WILLNEED)


def _run_ingest_task(task: _IngestTask) -> tuple[list[Failure], list[str]]:
    """Write a task's files as one pack, and return the failures and the notes for the user."""
    failures, notes = [], []
    _read_ahead(task.jobs)
    with PackWriter(task.folder) as writer:
        for job in task.jobs:
            checkpoint = writer.checkpoint()
            try:
                notes += task.add_file(writer, job)
            except WriteError:
                raise
            except Exception as error:  # one file, however strange, must not stop the others
                writer.roll_back(checkpoint)
                prefix = "" if isinstance(error, InputError) else f"{path_to_text(job.entry.path)}: "
                failures.append(job.failure(prefix + describe_error(error)))
        writer.commit()
    return failures, notes


def _batch_jobs(jobs: Sequence[FileJob], workers: int) -> Iterator[list[FileJob]]:
    """Yield the jobs in consecutive batches of similar total size, aiming at two batches for each worker."""
    sizes = [sum(job.file_sizes.values()) + _FILE_OVERHEAD_BYTES for job in jobs]
    target_bytes = np.clip(sum(sizes) / (2 * workers), _MIN_TASK_BYTES, _MAX_TASK_BYTES)
    batch: list[FileJob] = []
    batch_bytes = 0
    for job, size_bytes in zip(jobs, sizes, strict=True):
        batch.append(job)
        batch_bytes += size_bytes
        if batch_bytes >= target_bytes:
            yield batch
            batch, batch_bytes = [], 0
    if batch:
        yield batch


def run_jobs(jobs: Sequence[FileJob], add_file: AddFile, folder: Folder, pool: Pool) -> tuple[list[Failure], list[str]]:
    """Add each job's file to the store at `folder` with `add_file`, and return the failures and the notes."""
    tasks = [_IngestTask(folder, add_file, batch) for batch in _batch_jobs(jobs, pool.size)]
    failures, notes = list[Failure](), list[str]()
    for task, result in pool.map(_run_ingest_task, tasks, "ingest", _IngestTask.split, on_any_worker=True):
        if isinstance(result, WorkerLost):
            result = [job.failure(f"{path_to_text(job.entry.path)}: {result}") for job in task.jobs], []
        failures += result[0]
        notes += result[1]
    return failures, notes
