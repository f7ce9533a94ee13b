"""The packed Zarr store.

A writer adds an immutable *pack* of a few arrays under `packs/`, and then one Parquet file under `index/`
that says what lies where. Only that file makes the pack visible, and no writer touches another's files, so
neither a crash nor a second writer can leave half a record. The newest entry for a record wins.
"""

import time
from pathlib import Path

import numpy as np
import pyarrow as pa

from gpuqrs._files import Folder
from gpuqrs._keys import numbered, record_keys
from gpuqrs.errors import InputError

FORMAT_VERSION = 1
_VERSION_KEY = "gpuqrs_store_version"
_ABANDONED = 24 * 3600  # seconds after which a pack with no index has no writer either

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
        "labels": pa.string(),
        "annotator": pa.string(),
        "annotation_offset": pa.int64(),
        "annotation_count": pa.int64(),
        "annotation_fs": pa.float64(),
        "source": pa.string(),
        "source_files": pa.list_(pa.string()),  # on a record's first row only
        "source_stamp": pa.uint64(),
    }
)


def group_metadata(**attributes: object) -> dict[str, object]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def is_store(url: str | Path) -> bool:
    return Folder(url).exists("zarr.json")


class Store:
    def __init__(self, url: str | Path, create: bool = False) -> None:
        self.folder = Folder(url)
        if create and not self.folder.exists("zarr.json"):
            if any(
                name != "zarr.json" and not name.startswith(".") for name in self.folder.names()
            ) and not self.folder.exists("zarr.json"):
                raise InputError(f"{url}: is neither empty nor a gpuqrs store")
            self.folder.write_json("zarr.json", group_metadata(**{_VERSION_KEY: FORMAT_VERSION}))
        attributes = self.folder.read_json("zarr.json").get("attributes", {}) if is_store(url) else {}
        if _VERSION_KEY not in attributes:
            raise InputError(f"{url}: is not a gpuqrs store")
        if attributes[_VERSION_KEY] != FORMAT_VERSION:
            raise InputError(f"{url}: has store format {attributes[_VERSION_KEY]}; upgrade gpuqrs to read it")
        for name in ("packs/zarr.json", "index/zarr.json") if create else ():
            if not self.folder.exists(name):
                self.folder.write_json(name, group_metadata())

    def index(self) -> pa.Table:
        """One row per signal, with each record's rows together and in channel order."""
        tables = []
        for name in self.folder.names("index", ".parquet"):  # pack names sort by age
            try:
                tables.append(self.folder.read_table(f"index/{name}"))
            except FileNotFoundError:  # another writer has replaced it since the listing
                return self.index()
        table = pa.concat_tables([INDEX.empty_table(), *tables]).combine_chunks()
        if not table.num_rows:
            return table
        record = numbered(record_keys(table))
        age = np.repeat(np.arange(len(tables)), [part.num_rows for part in tables])
        newest = np.zeros(record.max() + 1, np.int64)
        np.maximum.at(newest, record, age)
        current = age == newest[record]
        return table if current.all() else table.filter(current)

    def prune(self) -> None:
        """Delete packs whose records have all been replaced, and those that a crashed writer left."""
        indexed = {name.removesuffix(".parquet") for name in self.folder.names("index", ".parquet")}
        for pack in indexed - set(self.index()["pack"].unique().to_pylist()):
            self.folder.remove(f"index/{pack}.parquet")
            self.folder.remove(f"packs/{pack}")
        for pack in set(self.folder.names("packs")) - indexed:
            born = pack.partition("-")[0]
            if born.isdigit() and time.time() - int(born) / 1e9 > _ABANDONED:
                self.folder.remove(f"packs/{pack}")
