"""Which files in a result folder are ours. Nothing else there is ever read, changed or deleted."""

import contextlib
import re
from collections.abc import Collection, Iterable

from gpuqrs._util.files import Folder
from gpuqrs.errors import InputError

MANIFEST, JOURNAL, REPORT, TUNED = "gpuqrs.json", ".gpuqrs-journal.json", "report.html", "tuned.json"
WHOLE = "all.parquet"  # a small dataset's one file; in a large one, an empty file that shows the columns
PART = re.compile(r"part-([0-9a-f]{12})-(?:direct|\d{5,}(?:-\d+)*)\.parquet")  # the group is the run's id
# Files with names that a user may have chosen too, and what ours always hold
_SIGNATURES = {REPORT: (b"<title>gpuqrs: ",), TUNED: (b'"detector"', b'"parameters"', b'"held_out"')}


def _refuse(folder: Folder, name: str) -> InputError:
    return InputError(f"{folder.url}/{name}: is not from gpuqrs, and would be lost; move it or use another --out")


def check_file(folder: Folder, name: str) -> None:
    """Refuse to write the report or the tuned parameters over something else."""
    with contextlib.suppress(FileNotFoundError):
        if folder.kind(name) == "directory" or not all(mark in folder.read(name) for mark in _SIGNATURES[name]):
            raise _refuse(folder, name)


def check_datasets(folder: Folder, datasets: Iterable[str], ours: Collection[str]) -> None:
    """Refuse to begin a dataset where its first file would replace one of the user's."""
    if folder.kind() == "file":
        raise InputError(f"{folder.url}: is a file, not a folder")
    for dataset in (name for name in datasets if name not in ours):
        if folder.kind(dataset) == "file":
            raise _refuse(folder, dataset)
        if folder.exists(f"{dataset}/{WHOLE}"):
            raise _refuse(folder, f"{dataset}/{WHOLE}")


def foreign_files(folder: Folder, datasets: Iterable[str]) -> list[str]:
    """The user's files among ours, which other Parquet readers would take for part of the dataset."""
    return [
        f"{dataset}/{name}"
        for dataset in datasets
        for name in folder.names(dataset)
        if name != WHOLE and not PART.fullmatch(name) and not name.startswith((".", "_"))
    ]
