"""Find the files of a result folder that are missing, truncated or changed.

The quick check compares a listing with the inventory's sizes, and the full one also compares digests. Files that the
inventory does not list, as in a folder of an older format, are checked as far as the rows of their task allow.
"""

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gpuqrs._util.files import Damage, Folder, describe_damage
from gpuqrs.errors import InputError
from gpuqrs.readers.catalogue import LABELS_ABSENT
from gpuqrs.results import inventory
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.inventory import ABSENT, FileState
from gpuqrs.results.ownership import JOURNAL_FILE, PART_FILE_PATTERN, SINGLE_FILE
from gpuqrs.results.parquet import read_dataset_file
from gpuqrs.results.schemas import COMPLETION_DATASET_OF, DEPENDENT_DATASETS

_MISSING, _UNREADABLE = "is missing", "cannot be read"


def completion_part_of(file: str) -> str:
    """Return the file that marks as complete the task that wrote a part."""
    dataset, _, name = file.partition("/")
    return f"{COMPLETION_DATASET_OF.get(dataset, dataset)}/{name}"


def list_sizes(results: ResultFolder) -> dict[str, int]:
    """Return the size of each file that gpuqrs wrote in the folder's datasets, by DATASET/FILE."""
    return {
        f"{dataset}/{name}": size
        for dataset in results.manifest()["datasets"]
        for name, size in results.folder.list_sizes(dataset).items()
        if name == SINGLE_FILE or PART_FILE_PATTERN.fullmatch(name)
    }


def check_json(folder: Folder, name: str) -> Damage:
    """Return the fault of a JSON file that is missing or cannot be parsed."""
    try:
        folder.read_json(name)
    except FileNotFoundError:
        return {name: _MISSING}
    except InputError:
        return {name: _UNREADABLE}
    return {}


def _compare_with_inventory(folder: Folder, file: str, size: int, states: list[FileState], full: bool) -> str | None:
    """Return how a file differs from all its acceptable states, or None if it matches one."""
    if all(size != state.size for state in states):
        return _MISSING if size == ABSENT.size else f"has {size:,} bytes instead of {max(states).size:,}"
    return "fails its checksum" if full and inventory.read_state(folder, file) not in states else None


def _is_readable(folder: Folder, file: str, full: bool) -> bool:
    """Return whether a file ends as Parquet files do and, with `full`, whether all its rows can be decoded."""
    if not full:
        return folder.read(file, start=-4) == b"PAR1"
    content = pa.BufferReader(folder.read(file))
    try:
        for _ in pq.ParquetFile(content).iter_batches():
            pass
    except (pa.ArrowException, OSError):
        return False
    return True


def _check_rows(folder: Folder, completion_part: str, sizes: dict[str, int], full: bool) -> Damage:
    """Return the parts that a completion part's rows imply, and that are missing or, with `full`, lack rows."""
    dataset, _, part = completion_part.partition("/")
    if dataset != "signals":
        counts = read_dataset_file(folder, completion_part, ["evaluations"])["evaluations"]
        curves = f"{DEPENDENT_DATASETS[dataset][0]}/{part}"
        return {curves: _MISSING} if pc.max(counts).as_py() and curves not in sizes else {}
    rows = read_dataset_file(folder, completion_part, ["labels", "beats", "beats_kept"])
    expected_counts = {
        f"scores/{part}": pc.sum(pc.not_equal(rows["labels"], LABELS_ABSENT)).as_py(),
        f"beats/{part}": pc.sum(rows["beats"].filter(rows["beats_kept"].fill_null(True))).as_py(),
    }
    damage = {}
    for file, expected in expected_counts.items():
        if expected and file not in sizes:
            damage[file] = _MISSING
        elif expected and full and (found := read_dataset_file(folder, file, ["lead"]).num_rows) < expected:
            damage[file] = f"has {found:,} rows instead of at least {expected:,}"
    return damage


def _check_unrecorded(folder: Folder, files: list[str], sizes: dict[str, int], full: bool) -> Damage:
    """Return the damage among valid files that the inventory does not list."""
    damage = {file: _UNREADABLE for file in files if sizes[file] < 4 or not _is_readable(folder, file, full)}
    if files and folder.exists(JOURNAL_FILE):  # an edit is half done, so a task's parts need not agree
        return damage
    damaged_tasks = set(map(completion_part_of, damage))
    for file in files:
        if DEPENDENT_DATASETS.get(file.partition("/")[0]) and not file.endswith(SINGLE_FILE):
            try:
                damage |= {} if file in damaged_tasks else _check_rows(folder, file, sizes, full)
            except InputError:
                damage[file] = _UNREADABLE
    return damage


def _find_lost_without_inventory(results: ResultFolder, sizes: dict[str, int]) -> Damage:
    """Return the files that a folder without an inventory must once have had.

    A run that finishes leaves a single file in each dataset, and no part without its completion part.
    """
    manifest = results.manifest()
    if not manifest["runs"] or not manifest["runs"][-1]["finished"] or results.folder.exists(JOURNAL_FILE):
        return {}
    run_ids = {run.get("id") for run in manifest["runs"]}  # format 1 kept only the last run's
    parts = (file for file in sizes if (part := PART_FILE_PATTERN.search(file)) and run_ids & {part[1], None})
    expected = set(map(completion_part_of, parts))
    if manifest["format_version"] > 1 and all(run["finished"] for run in manifest["runs"]):
        expected |= {f"{dataset}/{SINGLE_FILE}" for dataset in manifest["datasets"]}
    if manifest.get("has_inventory"):
        expected.add(inventory.MAIN_LIST)
    return dict.fromkeys(expected - sizes.keys(), _MISSING)


def _find_damage_once(results: ResultFolder, full: bool) -> Damage:
    """Compare the folder with its inventory, which a run may be changing meanwhile."""
    folder = results.folder
    recorded, sizes = inventory.read_inventory(folder), list_sizes(results)
    damage = dict.fromkeys(recorded.unreadable, _UNREADABLE)
    if inventory.MAIN_LIST not in recorded.sources or inventory.MAIN_LIST in damage:
        damage = _find_lost_without_inventory(results, sizes) | damage
    damage |= {name: fault for name, fault in check_json(folder, JOURNAL_FILE).items() if fault != _MISSING}
    for file, states in recorded.states.items():
        if fault := _compare_with_inventory(folder, file, sizes.get(file, ABSENT.size), states, full):
            damage[file] = fault
    unrecorded = [
        file
        for file in sorted(sizes.keys() - recorded.states.keys())
        if file.endswith(SINGLE_FILE) or completion_part_of(file) in sizes
    ]
    return dict(sorted((_check_unrecorded(folder, unrecorded, sizes, full) | damage).items()))


def find_damage(results: ResultFolder, full: bool = False) -> Damage:
    """Return what is wrong with each damaged file of a result folder. With `full`, every byte is read.

    A run may change a file between the reading of the inventory and the listing, so only a fault that shows twice
    counts.
    """
    damage = _find_damage_once(results, full)
    again = _find_damage_once(results, full) if damage else {}
    return {file: fault for file, fault in damage.items() if file in again}


def check_is_whole(results: ResultFolder) -> None:
    """Raise `InputError` if the quick check finds damage, so that no reader takes part of the rows for all."""
    if damage := find_damage(results):
        raise InputError(
            f"{results.folder.url} is damaged: {describe_damage(damage)}; run the job again to remake what was lost,"
            " or `gpuqrs check DIR --repair` to read the rest"
        )


def update_inventory(results: ResultFolder, forget: frozenset[str] = frozenset()) -> None:
    """Merge the receipts and notices into the main list, and add the valid files that it lacks.

    The files in `forget` are recorded as they are found. Any other damaged file stays recorded as it should be.
    """
    folder = results.folder
    recorded, sizes = inventory.read_inventory(folder), list_sizes(results)
    states = {}
    for file in recorded.states.keys() | sizes.keys():
        acceptable = [] if file in forget else recorded.states.get(file, [])
        matching = {state for state in acceptable if state.size == sizes.get(file, ABSENT.size)}
        if len(matching) == 1:
            states[file] = matching.pop()
        elif acceptable:
            found = inventory.read_state(folder, file)
            states[file] = found if found in acceptable else max(acceptable)
        elif file in sizes and file.endswith(SINGLE_FILE):
            content = folder.read(file)
            states[file] = inventory.state_of(content)
            if pq.read_metadata(pa.BufferReader(content)).num_rows:
                folder.write(inventory.copy_of(file), content)
        elif file in sizes and completion_part_of(file) in sizes:
            states[file] = inventory.read_state(folder, file)
            if file == completion_part_of(file):
                inventory.write_key_copy(folder, file, read_dataset_file(folder, file))
    inventory.write_main_list(folder, {file: state for file, state in states.items() if state != ABSENT}, recorded)
