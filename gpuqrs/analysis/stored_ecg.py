"""Finding the samples behind a folder's results."""

import functools
from collections.abc import Callable

import pyarrow as pa

from gpuqrs._util.keys import SEPARATOR, record_keys
from gpuqrs._util.rows import Row
from gpuqrs._util.signals import Signal, mapped
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FUSED
from gpuqrs.store import OF_THE_RECORD, Store, is_store
from gpuqrs.store.reader import StoreReader, to_millivolts


class _Index:
    def __init__(self, url: str) -> None:
        self.reader, self.table = StoreReader(url), Store(url).index().drop_columns(OF_THE_RECORD)
        self.places: dict[str, list[int]] = {}
        for place, key in enumerate(record_keys(self.table).to_pylist()):
            self.places.setdefault(key, []).append(place)

    def rows(self, database: str, record: str) -> list[Row]:
        return self.table.take(pa.array(self.places.get(database + SEPARATOR + record, []), pa.int64())).to_pylist()


def _is_same(signal: Row, row: Row) -> bool:
    """Leads that were fused are shown by the first."""
    if (row["length"], row["fs"]) != (signal["samples"], signal["fs"]):
        return False
    if signal["lead"] == FUSED:
        return row["ecg"] == 0
    digest = "content" if signal["content"] and row["content"] else "checksum"
    return row["lead"] == signal["lead"] and row[digest] == signal[digest]


class Recordings:
    """Looks in the folder's own store, and then in those that its runs used, latest first."""

    def __init__(self, results: ResultFolder) -> None:
        runs = reversed(results.manifest()["runs"])
        used = (url for run in runs for url in run.get("stores") or filter(None, [run.get("asked", {}).get("store")]))
        self.stores = list(dict.fromkeys([f"{results.folder.url}/store", *used]))
        self._index: Callable[[str], _Index | None] = functools.cache(
            lambda url: _Index(url) if is_store(url) else None
        )

    def find(self, signal: Row) -> Signal | None:
        """For a row of `signals`: millivolts, read as they are sliced. None if no store has the very same samples."""
        for index in filter(None, map(self._index, self.stores)):
            for row in index.rows(signal["database"], signal["record"]):
                if _is_same(signal, row):
                    return mapped(functools.partial(to_millivolts, row=row), index.reader.signal(row))
        return None
