"""Find the damage in a store, and take the damaged records out of its index so that the next ingest reads them."""

import contextlib
import warnings

import numpy as np
import pyarrow as pa

from gpuqrs._util.files import Damage, describe_damage
from gpuqrs._util.keys import is_among, record_keys
from gpuqrs._util.signals import PIECE_SAMPLES
from gpuqrs.errors import InputError, SignalWarning
from gpuqrs.store import DAMAGED_INDEX_FOLDER, INDEX_SCHEMA, Store, omitted_rows
from gpuqrs.store.reader import StoreReader


def _find_damaged_rows(reader: StoreReader, rows: pa.Table) -> tuple[np.ndarray, Damage]:
    """Read the samples and labels of a pack's index rows, and return a mask of those that fail, with the causes."""
    is_damaged, damage = np.zeros(rows.num_rows, bool), {}
    for k, (row, is_omitted) in enumerate(zip(rows.to_pylist(), omitted_rows(rows), strict=True)):
        part = "labels"
        try:
            reader.annotations(row)
            part, signal = "samples", reader.signal(row)
            for start in range(0, 0 if is_omitted else len(signal), PIECE_SAMPLES):
                signal[start : start + PIECE_SAMPLES]
        except InputError:
            is_damaged[k] = True
            damage[f"{row['database']}/{row['record']}"] = f"has missing or damaged {part} in packs/{row['pack']}"
    return is_damaged, damage


def open_for_writing(url: str) -> Store:
    """Open or create a store. Any damaged index file is set aside with a warning, so that its records are read anew."""
    store = Store(url, create=True)
    if damage := check_store(store, full=False, repair=True):
        message = f"{store.folder.url} was damaged: {describe_damage(damage)}; its records have to be ingested again"
        warnings.warn(message, SignalWarning, stacklevel=2)
    return store


def check_store(store: Store, full: bool, repair: bool) -> Damage:
    """Return what is wrong with a store's index files and, with `full`, with each record's samples and labels.

    With `repair`, what is damaged leaves the index. The index files that listed it are kept in `index/.damaged`.
    """
    folder = store.folder
    damage = {}
    for pack in store.lost_packs():
        damage[f"index/{pack}.parquet"] = "is missing"
        if repair:
            folder.write(f"{DAMAGED_INDEX_FOLDER}/{pack}", b"")
    for pack in store.visible_packs():
        file, kept_file = f"index/{pack}.parquet", f"{DAMAGED_INDEX_FOLDER}/{pack}"
        with contextlib.suppress(FileNotFoundError):  # another writer has removed it since the listing
            try:
                rows = folder.read_table(file, INDEX_SCHEMA)
            except InputError:
                damage[file] = "cannot be read"
                if repair:
                    folder.move(file, kept_file)
                continue
            if not full:
                continue
            is_damaged, record_damage = _find_damaged_rows(StoreReader(folder.url), rows)
            damage |= record_damage
            if repair and record_damage:
                store.upgrade()
                folder.write(kept_file, folder.read(file))
                keys = record_keys(rows)
                store.write_pack_index(pack, rows.filter(~is_among(keys, keys.filter(is_damaged))))
    if repair and damage:
        store.collect_garbage()
    return damage
