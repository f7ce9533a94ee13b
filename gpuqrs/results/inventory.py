"""Keep the inventory of a result folder, which gives the size and digest of every file in its datasets.

Workers cannot share one file, so each task adds a *receipt* for its parts, and a run merges the receipts into the main
list when it starts and ends. Before a file is rewritten or deleted, a *notice* makes its next state acceptable too, so
that a crash on either side of the change is not taken for damage.

The inventory's folder also holds a copy of each single-file dataset, and of the columns that say which results each
completion part has. Only a repair reads those.
"""

import contextlib
import json
import uuid
from collections.abc import Mapping
from typing import NamedTuple

import pyarrow as pa
import xxhash

from gpuqrs._util.files import PARTIAL_FILE_PATTERN, Folder
from gpuqrs.errors import InputError
from gpuqrs.results.ownership import INVENTORY_FOLDER, SINGLE_FILE
from gpuqrs.results.parquet import encode_dataset_file
from gpuqrs.results.schemas import RESULT_KEY_COLUMNS

MAIN_LIST = f"{INVENTORY_FOLDER}/all.json"


class FileState(NamedTuple):
    """Hold a file's size in bytes and the XXH3 digest of its content."""

    size: int
    digest: str


ABSENT = FileState(-1, "")


class Inventory(NamedTuple):
    """Hold the acceptable states of each recorded file, by DATASET/FILE.

    `sources` are the inventory's own files that were read, and `unreadable` those among them that are damaged.
    """

    states: dict[str, list[FileState]]
    sources: list[str]
    unreadable: list[str]


def state_of(content: bytes | memoryview) -> FileState:
    """Return the size and digest of a file's content."""
    return FileState(len(content), xxhash.xxh3_64_hexdigest(content))


def read_state(folder: Folder, file: str) -> FileState:
    """Read a whole file and return its size and digest, or `ABSENT` if it does not exist."""
    try:
        return state_of(folder.read(file))
    except FileNotFoundError:
        return ABSENT


def copy_of(file: str) -> str:
    """Return the name under which the inventory keeps its copy of a file, or of the file's key columns."""
    return f"{INVENTORY_FOLDER}/copies/{file.replace('/', '.')}.copy"


def receipt_of(part: str) -> str:
    """Return the name of the receipt of the task whose files are called `part`."""
    return f"{INVENTORY_FOLDER}/{part.removesuffix('.parquet')}.json"


def read_inventory(folder: Folder) -> Inventory:
    """Read the main list, the receipts and the notices. A folder of an older format has none of them."""
    names = [f"{INVENTORY_FOLDER}/{name}" for name in folder.list_names(INVENTORY_FOLDER) if name.endswith(".json")]
    inventory = Inventory({}, sorted(names, key=lambda name: "/notice-" in name), [])
    for source in inventory.sources:
        try:
            entries = {file: FileState(*state) for file, state in folder.read_json(source).items()}
        except FileNotFoundError:  # a run has merged it since the listing
            return read_inventory(folder)
        except (InputError, AttributeError, TypeError):
            inventory.unreadable.append(source)
            continue
        for file, state in entries.items():
            if file in inventory.states or "/notice-" not in source:
                inventory.states.setdefault(file, []).append(state)
    return inventory


def write_main_list(folder: Folder, states: Mapping[str, FileState], merged: Inventory) -> None:
    """Write the main list, and then delete the receipts and notices of the inventory that it replaces."""
    is_unchanged = merged.states == {file: [state] for file, state in states.items()}
    if merged.sources != [MAIN_LIST] or merged.unreadable or not is_unchanged:
        folder.write(MAIN_LIST, json.dumps(states, sort_keys=True).encode())  # unindented, since it may be large
    # Notices go last, since a receipt without its notice would be out of date.
    for source in merged.sources:
        if source != MAIN_LIST:
            folder.remove(source)
    for name in filter(PARTIAL_FILE_PATTERN.fullmatch, folder.list_names(INVENTORY_FOLDER)):
        folder.remove(f"{INVENTORY_FOLDER}/{name}")


def write_key_copy(folder: Folder, file: str, table: pa.Table) -> None:
    """Keep the columns that say which results a completion part holds. Any other file needs no such copy."""
    if columns := RESULT_KEY_COLUMNS.get(file.partition("/")[0]):
        folder.write_table(copy_of(file), table.select(columns), store_schema=False)


def _write_notice(folder: Folder, file: str, state: FileState) -> None:
    """Record that a file is about to change to this state."""
    folder.write_json(f"{INVENTORY_FOLDER}/notice-{uuid.uuid4().hex}.json", {file: state})


def rewrite_file(folder: Folder, file: str, table: pa.Table) -> None:
    """Create or replace a dataset's file outside any task, and keep the inventory true of it."""
    content = encode_dataset_file(file, table)
    if file.endswith(SINGLE_FILE):
        with contextlib.suppress(FileNotFoundError):
            if folder.read(file) == bytes(content):
                return
    _write_notice(folder, file, state_of(content))
    if file.endswith(SINGLE_FILE):
        folder.write(copy_of(file), content)
    else:
        write_key_copy(folder, file, table)
    folder.write(file, content)


def remove_file(folder: Folder, file: str) -> None:
    """Delete a dataset's file, and keep the inventory true of it."""
    _write_notice(folder, file, ABSENT)
    folder.remove(file)
    folder.remove(copy_of(file))
