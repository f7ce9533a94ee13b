"""Keep the signals and labels of ingested records in a packed Zarr store.

A writer (`writer`) adds an immutable *pack* of a few arrays under `packs/`, and then one Parquet file under `index/`
that says where each signal lies. Only that file makes the pack visible, and no writer touches another's files, so
neither a crash nor a second writer can leave half a record. The newest entry for a record wins, and so does the
newest for a source file. A job *omits* the samples of channels that it does not read, but every channel has its row.

This module defines the index and `Store`. `reader` reads samples and labels, and `identity` recognises a record whose
file has been moved, copied or edited. `integrity` finds and repairs damage.
"""

import contextlib
import re
import time
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.files import Folder, PathOrUrl
from gpuqrs._util.keys import KEY_SEPARATOR, composite_keys, factorize, is_among, record_keys
from gpuqrs.errors import InputError
from gpuqrs.store.identity import RecordName

FORMAT_VERSION = 3  # earlier versions only lack some columns of the index, and open as they are
# A pack's name starts with the time when it was begun, in nanoseconds. Any other name is the user's.
_PACK_NAME = re.compile(r"(\d{20})-[0-9a-f]{8}")
# The `array` of an omitted channel starts with this. It names no array, so a reader that does not know it fails.
OMITTED_PREFIX = "omitted_"
_VERSION_KEY = "gpuqrs_store_version"
DAMAGED_INDEX_FOLDER = "index/.damaged"  # holds what a repair set aside; Parquet readers skip a name with a dot first
_RETIRED_PREFIX = ".retired-"  # with a pack's name, an empty file in `index` that says it was removed on purpose
_ABANDONED_AFTER_S = 24 * 3600  # a pack this old with no index file is taken to have lost its writer

_EPISODE = pa.struct(
    {"kind": pa.string(), "name": pa.string(), "start": pa.float64(), "stop": pa.float64(), "lead": pa.string()}
)
# The index columns that are filled on a record's first row only
RECORD_LEVEL_COLUMNS = ["source_files", "age", "sex", "diagnoses", "episodes", "notes"]
INDEX_SCHEMA = pa.schema(
    {
        "database": pa.string(),
        "record": pa.string(),
        "lead": pa.string(),
        "ecg": pa.int16(),  # rank among the record's ECG leads, or -1
        "fs": pa.float64(),
        "length": pa.int64(),
        "unit": pa.string(),
        "gain": pa.float64(),
        "baseline": pa.float64(),
        "pack": pa.string(),
        "array": pa.string(),
        "offset": pa.int64(),
        "checksum": pa.uint64(),  # of the samples, their rate and calibration, and the labels
        "content": pa.uint64(),  # of the samples and their gain, baseline and unit
        "labels": pa.string(),
        "annotator": pa.string(),
        "annotation_offset": pa.int64(),
        "annotation_count": pa.int64(),
        "annotation_fs": pa.float64(),
        "scored": pa.list_(pa.float64()),  # the ends, in seconds, of the labelled stretches; null for all
        "source": pa.string(),
        "source_files": pa.list_(pa.string()),  # on a record's first row only
        "source_stamp": pa.uint64(),  # changes when the source files or the reading options do
        # These too are on a record's first row only.
        "age": pa.float64(),
        "sex": pa.string(),
        "diagnoses": pa.list_(pa.string()),
        "episodes": pa.list_(_EPISODE),
        "notes": pa.list_(pa.string()),
    }
)


def group_metadata(**attributes: object) -> dict[str, object]:
    """Return the content of zarr.json for a Zarr group with these attributes."""
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def dimension_name(array: str) -> str:
    """Return the name that xarray gives to the dimension of the array at this path.

    Each array has its own dimension, except the two arrays of annotations, which are equally long.
    """
    name = array.rpartition("/")[2]
    return "annotation" if name.startswith("annotation") else f"{name}_sample"


def omitted_rows(index: pa.Table) -> np.ndarray:
    """Return a mask of the index rows whose samples are not in the store."""
    return np.array(pc.starts_with(index["array"], OMITTED_PREFIX), bool)


def _has_only_gained_leads(rows: pa.Table, current: pa.Table) -> bool:
    """Return whether a pack with these index rows omits leads, and all its signals are still among the current ones."""
    return bool(
        omitted_rows(rows).any()
        and is_among(rows["checksum"].combine_chunks(), current["checksum"].combine_chunks()).all()
    )


def is_store(url: PathOrUrl) -> bool:
    """Return whether a location holds a Zarr root, and so claims to be a store. `Store` checks the rest."""
    return Folder(url).exists("zarr.json")


def check_store_location(url: PathOrUrl) -> None:
    """Raise `InputError` unless a location is a readable store, or is empty and so free to become one."""
    folder = Folder(url)
    folder.check_name()
    is_occupied = folder.kind() == "file" or any(not name.startswith(".") for name in folder.list_names())
    if is_store(url):  # asked last, since another writer may be creating it
        Store(url)
    elif is_occupied:
        raise InputError(f"{url}: is neither empty nor a gpuqrs store; name another place with --store")


def _is_from_newest_pack(group_codes: np.ndarray, pack_number: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that come from the newest pack with any row of their group.

    Both arguments have one entry for each row. Packs are numbered from oldest to newest.
    """
    newest = np.zeros(group_codes.max(initial=0) + 1, np.int64)
    np.maximum.at(newest, group_codes, pack_number)
    return pack_number == newest[group_codes]


class Store:
    """Open a store, read its index and remove what is out of date.

    With `create`, an empty or absent location becomes a new store.
    """

    def __init__(self, url: PathOrUrl, create: bool = False) -> None:
        self.folder = Folder(url)
        self.folder.check_name()
        if create and not is_store(url):
            check_store_location(url)
            self._write_root_metadata()
        metadata = self.folder.read_json("zarr.json") if is_store(url) else {}
        self._version = metadata.get("attributes", {}).get(_VERSION_KEY)
        if self._version is None:
            raise InputError(f"{url}: is not a gpuqrs store")
        if self._version not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{url}: has store format {self._version}; upgrade gpuqrs to read it")
        if create and not self.folder.exists("packs/zarr.json"):
            self.folder.write_json("packs/zarr.json", group_metadata())

    def _write_root_metadata(self, **extra_metadata: Any) -> None:
        """Write the store's root zarr.json with the current format version and any extra entries."""
        self.folder.write_json("zarr.json", group_metadata(**{_VERSION_KEY: FORMAT_VERSION}) | extra_metadata)
        self._version = FORMAT_VERSION

    @staticmethod
    def restore_root(folder: Folder) -> None:
        """Write the root metadata of a store that has lost it, as the oldest format's, which any writer upgrades."""
        folder.write_json("zarr.json", group_metadata(**{_VERSION_KEY: 1}))

    def write_pack_index(self, pack: str, rows: pa.Table) -> None:
        """Replace a pack's index file."""
        self.folder.write_table(f"index/{pack}.parquet", rows, write_page_checksum=True)

    def upgrade(self) -> None:
        """Bring a store of an older format up to the current one.

        Call this before writing, so that an older gpuqrs refuses the store instead of misreading it. Old packs become
        as readable by xarray, and their index by any Parquet reader, as new ones are.
        """
        if self._version != FORMAT_VERSION:
            for pack, rows in self._read_pack_indexes().items():
                self.write_pack_index(pack, rows)
                for name, metadata in self._read_array_metadata(pack).items():
                    self.folder.write_json(f"{name}/zarr.json", metadata | {"dimension_names": [dimension_name(name)]})
            self.folder.remove("index/zarr.json")
            self._write_root_metadata()

    def _read_array_metadata(self, pack: str) -> dict[str, Any]:
        """Return the Zarr metadata of a pack's arrays by path, skipping damaged ones, which a read will report."""
        metadata_by_path = {}
        for name in (f"packs/{pack}/{entry}" for entry in self.folder.list_names(f"packs/{pack}") if "." not in entry):
            with contextlib.suppress(FileNotFoundError, InputError):
                metadata_by_path[name] = self.folder.read_json(f"{name}/zarr.json")
        return metadata_by_path

    def _consolidate_metadata(self) -> None:
        """List the visible packs in the root's metadata, where xarray and `lost_packs` look."""
        listed_packs = None
        while (packs := self.visible_packs()) != listed_packs:  # again, if another writer has added one meanwhile
            nodes = {name: group_metadata() for name in ("packs", *(f"packs/{pack}" for pack in packs))}
            for pack in packs:
                nodes |= self._read_array_metadata(pack)
            self._write_root_metadata(
                consolidated_metadata={"kind": "inline", "must_understand": False, "metadata": nodes}
            )
            listed_packs = packs

    def visible_packs(self) -> list[str]:
        """Return the names of the packs that have an index file, oldest first."""
        stems = [name.removesuffix(".parquet") for name in self.folder.list_names("index") if name.endswith(".parquet")]
        return list(filter(_PACK_NAME.fullmatch, stems))

    def _listed_packs(self) -> set[str]:
        """Return the packs that the root's metadata lists."""
        nodes = (self.folder.read_json("zarr.json").get("consolidated_metadata") or {}).get("metadata", {})
        return set(filter(_PACK_NAME.fullmatch, (name.removeprefix("packs/") for name in nodes)))

    def lost_packs(self) -> list[str]:
        """Return the packs that the root's metadata lists, but whose index file is gone though no writer removed it."""
        lost = self._listed_packs() - set(self.visible_packs())
        lost = {pack for pack in lost if not self.folder.exists(f"index/{_RETIRED_PREFIX}{pack}")}
        return sorted(lost & self._listed_packs()) if lost else []  # another writer may have rewritten the list

    def _read_pack_indexes(self) -> dict[str, pa.Table]:
        """Return the index rows of each visible pack by its name, oldest first."""
        try:
            return {
                pack: self.folder.read_table(f"index/{pack}.parquet", INDEX_SCHEMA) for pack in self.visible_packs()
            }
        except FileNotFoundError:  # another writer has removed it since the listing
            return self._read_pack_indexes()

    @staticmethod
    def _find_current_rows(packs: dict[str, pa.Table], by_file: bool = True) -> tuple[pa.Table, np.ndarray]:
        """Concatenate the packs' index rows, and return them with a mask of those that no newer pack replaces.

        A row is replaced by a newer entry for its record or, with `by_file`, for its source file.
        """
        table = pa.concat_tables([INDEX_SCHEMA.empty_table(), *packs.values()]).combine_chunks()
        pack_number = np.repeat(np.arange(len(packs)), [pack_index.num_rows for pack_index in packs.values()])
        is_current = _is_from_newest_pack(factorize(record_keys(table)), pack_number)
        is_from_file = table["source_stamp"].is_valid().to_numpy()
        if by_file and is_from_file.any():
            is_current &= (
                _is_from_newest_pack(factorize(composite_keys(table, ("database", "source"))), pack_number)
                | ~is_from_file
            )
        return table, is_current

    def index(self, include_former_names: bool = False) -> pa.Table:
        """Return the current index: one row per channel, ECG or not, with each record's together and in channel order.

        With `include_former_names`, a file that format 1 stored under two names is listed under both.
        Raises `InputError` if an index file is missing or damaged.
        """
        if lost := self.lost_packs():
            raise InputError(f"{self.folder.url}/index/{lost[0]}.parquet is missing; see `gpuqrs check --help`")
        table, is_current = self._find_current_rows(self._read_pack_indexes(), by_file=not include_former_names)
        return table if is_current.all() else table.filter(is_current)

    def _remove_arrays(self, pack: str) -> None:
        """Delete a pack's arrays, unless a repair has set its index file aside."""
        if not self.folder.exists(f"{DAMAGED_INDEX_FOLDER}/{pack}"):
            self.folder.remove_tree(f"packs/{pack}")

    def collect_garbage(self, forget: Collection[RecordName] = ()) -> None:
        """Remove the records in `forget`, the entries that newer ones replace, and what a crashed writer left.

        A pack's arrays are deleted only once none of its records remains. If those have only gained leads, another job
        may still be reading the arrays, so they are left as a crashed writer's are. This also upgrades an older store,
        and rewrites the list of packs that xarray reads.
        """
        packs, retired = self._read_pack_indexes(), []
        table, is_current = self._find_current_rows(packs)
        is_current &= ~is_among(record_keys(table), pa.array(map(KEY_SEPARATOR.join, forget), pa.string()))
        start, current = 0, table.select(["checksum"]).filter(is_current)
        for pack, rows in packs.items():  # oldest first, so that a stop halfway brings no old entry back
            kept = is_current[start : start + rows.num_rows]
            start += rows.num_rows
            if not kept.any():
                retired.append(f"index/{_RETIRED_PREFIX}{pack}")
                self.folder.write(retired[-1], b"")
                self.folder.remove(f"index/{pack}.parquet")
                if not _has_only_gained_leads(rows, current):
                    self._remove_arrays(pack)
            elif not kept.all():
                self.upgrade()
                self.write_pack_index(pack, rows.filter(kept))
        for pack in set(self.folder.list_names("packs")) - packs.keys():
            name_match = _PACK_NAME.fullmatch(pack)
            if (
                name_match
                and time.time() - int(name_match[1]) / 1e9 > _ABANDONED_AFTER_S
                and not self.folder.exists(f"index/{pack}.parquet")
            ):
                self._remove_arrays(pack)
        self.upgrade()
        self._consolidate_metadata()
        for marker in retired:
            self.folder.remove(marker)
