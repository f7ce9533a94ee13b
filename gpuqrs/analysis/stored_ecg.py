"""Find the ECG samples behind a result folder's rows in the stores that its runs used."""

import functools
from collections.abc import Callable

import pyarrow as pa

from gpuqrs._util.keys import KEY_SEPARATOR, record_keys
from gpuqrs._util.rows import Row
from gpuqrs._util.signals import Signal, map_samples
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FUSED
from gpuqrs.store import RECORD_LEVEL_COLUMNS, Store, is_store
from gpuqrs.store.reader import StoreReader, to_millivolts


class _IndexedStore:
    """Hold a store's reader and its index, whose rows can be looked up by record."""

    def __init__(self, url: str) -> None:
        self.reader, self.index = StoreReader(url), Store(url).index().drop_columns(RECORD_LEVEL_COLUMNS)
        self.row_numbers_by_record: dict[str, list[int]] = {}
        for row_number, key in enumerate(record_keys(self.index).to_pylist()):
            self.row_numbers_by_record.setdefault(key, []).append(row_number)

    def rows_of_record(self, database: str, record: str) -> list[Row]:
        """Return the rows of the index for one record, one for each stored lead."""
        row_numbers = self.row_numbers_by_record.get(database + KEY_SEPARATOR + record, [])
        return self.index.take(pa.array(row_numbers, pa.int64())).to_pylist()


def _is_same_signal(signal_row: Row, index_row: Row) -> bool:
    """Return whether a row of a store's index holds the samples that a row of `signals` was computed from.

    A record's first ECG lead stands in for its fused leads, and then only the length and the rate are compared.
    """
    if (index_row["length"], index_row["fs"]) != (signal_row["samples"], signal_row["fs"]):
        return False
    if signal_row["lead"] == FUSED:
        return index_row["ecg"] == 0
    digest_column = "content" if signal_row["content"] and index_row["content"] else "checksum"
    return index_row["lead"] == signal_row["lead"] and index_row[digest_column] == signal_row[digest_column]


class EcgFinder:
    """Find signals in a result folder's own store, and then in the stores that its runs used, latest first."""

    def __init__(self, results: ResultFolder) -> None:
        urls = [f"{results.folder.url}/store"]
        for run in reversed(results.manifest()["runs"]):
            urls += run.get("stores") or filter(None, [run.get("asked", {}).get("store")])
        self.store_urls = list(dict.fromkeys(urls))
        self._open_store: Callable[[str], _IndexedStore | None] = functools.cache(
            lambda url: _IndexedStore(url) if is_store(url) else None
        )

    def find(self, signal_row: Row) -> Signal | None:
        """Return the ECG of a row of `signals` in millivolts, or None if no store holds it.

        For fused leads this is the record's first ECG lead. The samples are read only when the signal is sliced.
        """
        for store in filter(None, map(self._open_store, self.store_urls)):
            for row in store.rows_of_record(signal_row["database"], signal_row["record"]):
                if _is_same_signal(signal_row, row):
                    return map_samples(functools.partial(to_millivolts, row=row), store.reader.signal(row))
        return None
