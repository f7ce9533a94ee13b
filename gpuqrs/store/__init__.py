"""The packed Zarr store.

A writer adds an immutable *pack* of a few arrays under `packs/`, and then one Parquet file under `index/`
that says what lies where. Only that file makes the pack visible, and no writer touches another's files, so
neither a crash nor a second writer can leave half a record. The newest entry for a record wins, and so does
the newest for a file.
"""

import contextlib
import re
import time
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.files import Folder, Place
from gpuqrs._util.keys import SEPARATOR, among, keys, numbered, record_keys
from gpuqrs.errors import InputError
from gpuqrs.store.identity import Name

FORMAT_VERSION = 3  # earlier versions only lack some columns of the index, and open as they are
_PACK = re.compile(r"(\d{20})-[0-9a-f]{8}")  # when it was begun, in nanoseconds; any other name is not ours
_VERSION_KEY = "gpuqrs_store_version"
_ABANDONED = 24 * 3600  # seconds after which a pack with no index has no writer either

_EPISODE = pa.struct(
    {"kind": pa.string(), "name": pa.string(), "start": pa.float64(), "stop": pa.float64(), "lead": pa.string()}
)
OF_THE_RECORD = ["source_files", "age", "sex", "diagnoses", "episodes", "notes"]
INDEX = pa.schema(
    {
        "database": pa.string(),
        "record": pa.string(),
        "lead": pa.string(),
        "ecg": pa.int16(),  # place among the record's ECG leads, or -1
        "fs": pa.float64(),
        "length": pa.int64(),
        "unit": pa.string(),
        "gain": pa.float64(),
        "baseline": pa.float64(),
        "pack": pa.string(),
        "array": pa.string(),
        "offset": pa.int64(),
        "checksum": pa.uint64(),  # of the samples, their calibration and the labels
        "content": pa.uint64(),  # of the samples and their gain, baseline and unit
        "labels": pa.string(),
        "annotator": pa.string(),
        "annotation_offset": pa.int64(),
        "annotation_count": pa.int64(),
        "annotation_fs": pa.float64(),
        "scored": pa.list_(pa.float64()),  # the ends, in seconds, of the labelled stretches; null for all
        "source": pa.string(),
        "source_files": pa.list_(pa.string()),  # on a record's first row only
        "source_stamp": pa.uint64(),
        # These too are on a record's first row only.
        "age": pa.float64(),
        "sex": pa.string(),
        "diagnoses": pa.list_(pa.string()),
        "episodes": pa.list_(_EPISODE),
        "notes": pa.list_(pa.string()),
    }
)


def group_metadata(**attributes: object) -> dict[str, object]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def dimension_of(array: str) -> str:
    """Its name, for xarray. Only the two arrays of annotations are equally long."""
    name = array.rpartition("/")[2]
    return "annotation" if name.startswith("annotation") else f"{name}_sample"


def is_store(url: Place) -> bool:
    return Folder(url).exists("zarr.json")


def check_room(url: Place) -> None:
    """Refuse a place that is neither a store nor free to become one."""
    folder = Folder(url)
    folder.check_name()
    taken = folder.kind() == "file" or any(not name.startswith(".") for name in folder.names())
    if is_store(url):  # asked last, since another writer may be creating it
        Store(url)
    elif taken:
        raise InputError(f"{url}: is neither empty nor a gpuqrs store; name another place with --store")


def _newest(group: np.ndarray, age: np.ndarray) -> np.ndarray:
    """Which rows are from the newest pack that has a row of their group."""
    newest = np.zeros(group.max(initial=0) + 1, np.int64)
    np.maximum.at(newest, group, age)
    return age == newest[group]


class Store:
    def __init__(self, url: Place, create: bool = False) -> None:
        self.folder = Folder(url)
        self.folder.check_name()
        if create and not is_store(url):
            check_room(url)
            self._declare_format()
        metadata = self.folder.read_json("zarr.json") if is_store(url) else {}
        self._version = metadata.get("attributes", {}).get(_VERSION_KEY)
        if self._version is None:
            raise InputError(f"{url}: is not a gpuqrs store")
        if self._version not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{url}: has store format {self._version}; upgrade gpuqrs to read it")
        if create and not self.folder.exists("packs/zarr.json"):
            self.folder.write_json("packs/zarr.json", group_metadata())

    def _declare_format(self, **more: Any) -> None:
        self.folder.write_json("zarr.json", group_metadata(**{_VERSION_KEY: FORMAT_VERSION}) | more)
        self._version = FORMAT_VERSION

    def upgrade(self) -> None:
        """Call this before writing, so that an older gpuqrs refuses the store instead of misreading it.

        Its packs become as open to xarray, and its index to any Parquet reader, as new ones are.
        """
        if self._version != FORMAT_VERSION:
            for pack, rows in self._packs().items():
                self.folder.write_table(f"index/{pack}.parquet", rows)
                for name, metadata in self._arrays_of(pack).items():
                    self.folder.write_json(f"{name}/zarr.json", metadata | {"dimension_names": [dimension_of(name)]})
            self.folder.remove("index/zarr.json")
            self._declare_format()

    def _arrays_of(self, pack: str) -> dict[str, Any]:
        """Their metadata by path. One that is damaged is left for a read to report."""
        found = {}
        for name in (f"packs/{pack}/{own}" for own in self.folder.names(f"packs/{pack}") if "." not in own):
            with contextlib.suppress(FileNotFoundError, InputError):
                found[name] = self.folder.read_json(f"{name}/zarr.json")
        return found

    def _consolidate(self) -> None:
        """List the visible packs in the root's metadata, where xarray looks. gpuqrs itself never reads that."""
        listed = None
        while (packs := self._visible()) != listed:  # again, if another writer has added one meanwhile
            nodes = {name: group_metadata() for name in ("packs", *(f"packs/{pack}" for pack in packs))}
            for pack in packs:
                nodes |= self._arrays_of(pack)
            self._declare_format(consolidated_metadata={"kind": "inline", "must_understand": False, "metadata": nodes})
            listed = packs

    def _visible(self) -> list[str]:
        stems = [name.removesuffix(".parquet") for name in self.folder.names("index") if name.endswith(".parquet")]
        return list(filter(_PACK.fullmatch, stems))

    def _packs(self) -> dict[str, pa.Table]:
        """Each visible pack's index, oldest first."""
        try:
            return {pack: self.folder.read_table(f"index/{pack}.parquet", INDEX) for pack in self._visible()}
        except FileNotFoundError:  # another writer has removed it since the listing
            return self._packs()

    @staticmethod
    def _current(packs: dict[str, pa.Table], by_file: bool = True) -> tuple[pa.Table, np.ndarray]:
        table = pa.concat_tables([INDEX.empty_table(), *packs.values()]).combine_chunks()
        age = np.repeat(np.arange(len(packs)), [part.num_rows for part in packs.values()])
        current = _newest(numbered(record_keys(table)), age)
        from_file = table["source_stamp"].is_valid().to_numpy()
        if by_file and from_file.any():
            current &= _newest(numbered(keys(table, ("database", "source"))), age) | ~from_file
        return table, current

    def index(self, former_names: bool = False) -> pa.Table:
        """One row per signal, with each record's rows together and in channel order.

        With `former_names`, a file that format 1 stored under two names is listed under both.
        """
        table, current = self._current(self._packs(), by_file=not former_names)
        return table if current.all() else table.filter(current)

    def tidy(self, forget: Collection[Name] = ()) -> None:
        """Drop the records in `forget` and those that were replaced, and what a crashed writer left."""
        packs = self._packs()
        table, current = self._current(packs)
        current &= ~among(record_keys(table), pa.array(map(SEPARATOR.join, forget), pa.string()))
        start = 0
        for pack, rows in packs.items():  # oldest first, so that a stop halfway brings no old entry back
            kept = current[start : start + rows.num_rows]
            start += rows.num_rows
            if not kept.any():
                self.folder.remove(f"index/{pack}.parquet")
                self.folder.remove_tree(f"packs/{pack}")
            elif not kept.all():
                self.upgrade()
                self.folder.write_table(f"index/{pack}.parquet", rows.filter(kept))
        for pack in set(self.folder.names("packs")) - packs.keys():
            ours = _PACK.fullmatch(pack)
            if (
                ours
                and time.time() - int(ours[1]) / 1e9 > _ABANDONED
                and not self.folder.exists(f"index/{pack}.parquet")
            ):
                self.folder.remove_tree(f"packs/{pack}")
        self.upgrade()
        self._consolidate()
