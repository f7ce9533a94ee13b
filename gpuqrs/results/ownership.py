"""Tell the files that gpuqrs wrote in a result folder from the user's, which are never read, changed or deleted."""

import contextlib
import re
from collections.abc import Collection, Iterable

from gpuqrs._util.files import Folder
from gpuqrs.errors import InputError

MANIFEST_FILE = "gpuqrs.json"
JOURNAL_FILE = ".gpuqrs-journal.json"
INVENTORY_FOLDER = "gpuqrs-inventory"
DAMAGED_FOLDER = "gpuqrs-damaged"  # where a repair sets files aside
REPORT_FILE = "report.html"
TUNED_FILE = "tuned.json"
SINGLE_FILE = "all.parquet"  # a small dataset's one file; in a large one, an empty file that shows the columns
# The name of one task's file in a dataset. The group captures the run's id.
PART_FILE_PATTERN = re.compile(r"part-([0-9a-f]{12})-(?:direct|\d{5,}(?:-\d+)*)\.parquet")
# For each file whose name a user may have chosen too, the bytes that the one from gpuqrs always contains
_SIGNATURES = {REPORT_FILE: (b"<title>gpuqrs: ",), TUNED_FILE: (b'"detector"', b'"parameters"', b'"held_out"')}


def _foreign_file_error(folder: Folder, name: str) -> InputError:
    """Return the error for a user's file that gpuqrs would have to overwrite."""
    return InputError(f"{folder.url}/{name}: is not from gpuqrs, and would be lost; move it or use another --out")


def check_can_overwrite(folder: Folder, name: str) -> None:
    """Raise `InputError` if the report or the tuned parameters would overwrite a file that is not from gpuqrs."""
    with contextlib.suppress(FileNotFoundError):
        if folder.kind(name) == "directory" or not all(
            signature in folder.read(name) for signature in _SIGNATURES[name]
        ):
            raise _foreign_file_error(folder, name)


def check_datasets_are_free(folder: Folder, datasets: Iterable[str], known_datasets: Collection[str]) -> None:
    """Raise `InputError` if beginning one of `datasets` would overwrite a user's file.

    `known_datasets` are those that earlier runs have begun, which need no check.
    """
    if folder.kind() == "file":
        raise InputError(f"{folder.url}: is a file, not a folder")
    for dataset in (name for name in datasets if name not in known_datasets):
        if folder.kind(dataset) == "file":
            raise _foreign_file_error(folder, dataset)
        if folder.exists(f"{dataset}/{SINGLE_FILE}"):
            raise _foreign_file_error(folder, f"{dataset}/{SINGLE_FILE}")


def list_foreign_files(folder: Folder, datasets: Iterable[str]) -> list[str]:
    """Return the user's files inside these datasets, which other Parquet readers would take for part of them."""
    return [
        f"{dataset}/{name}"
        for dataset in datasets
        for name in folder.list_names(dataset)
        if name != SINGLE_FILE and not PART_FILE_PATTERN.fullmatch(name) and not name.startswith((".", "_"))
    ]
