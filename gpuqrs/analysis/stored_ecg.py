"""Find the ECG samples behind a result folder's rows in the stores that its runs used."""

import functools
from collections.abc import Callable, Sequence

import pyarrow as pa

from gpuqrs._util.keys import KEY_SEPARATOR, record_keys
from gpuqrs._util.rows import Row
from gpuqrs._util.signals import Signal, map_samples
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FUSED
from gpuqrs.store import RECORD_LEVEL_COLUMNS, Store, is_store, omitted_rows
from gpuqrs.store.reader import StoreReader, to_millivolts

_INDEX_COLUMNS = [  # those that identify a signal, and those that locate and scale its samples
    *("lead", "ecg", "length", "fs", "content", "checksum"),
    *("pack", "array", "offset", "baseline", "gain", "unit"),
]


class _IndexedStore:
    """Hold a store's reader and its index, whose rows can be looked up by record."""

    def __init__(self, url: str) -> None:
        index = Store(url).index().drop_columns(RECORD_LEVEL_COLUMNS)
        index = index.filter(~omitted_rows(index))
        self.reader, self.index = StoreReader(url), index.select(_INDEX_COLUMNS).combine_chunks()
        self.leads = index["lead"].to_pylist()
        self.row_numbers_by_record: dict[str, list[int]] = {}
        for row_number, key in enumerate(record_keys(index).to_pylist()):
            self.row_numbers_by_record.setdefault(key, []).append(row_number)

    def find(self, signal_rows: Sequence[Row]) -> list[Signal | None]:
        """Return the ECG of each row of `signals` in millivolts, or None if this store does not hold it."""
        candidates = [
            (position, row_number)
            for position, row in enumerate(signal_rows)
            for row_number in self.row_numbers_by_record.get(row["database"] + KEY_SEPARATOR + row["record"], ())
            if row["lead"] in (FUSED, self.leads[row_number])
        ]
        index_rows = self.index.take(pa.array([row_number for _, row_number in candidates], pa.int64())).to_pylist()
        found: list[Signal | None] = [None] * len(signal_rows)
        for (position, _), row in zip(candidates, index_rows, strict=True):
            if found[position] is None and _is_same_signal(signal_rows[position], row):
                found[position] = map_samples(functools.partial(to_millivolts, row=row), self.reader.signal(row))
        return found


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
        return self.find_all([signal_row])[0]

    def find_all(self, signal_rows: Sequence[Row]) -> list[Signal | None]:
        """Return what `find` does for each of many rows, with one look-up in each store's index."""
        found: list[Signal | None] = [None] * len(signal_rows)
        for url in self.store_urls:
            missing = [position for position, ecg in enumerate(found) if ecg is None]
            if missing and (store := self._open_store(url)):
                for position, ecg in zip(missing, store.find([signal_rows[k] for k in missing]), strict=True):
                    found[position] = ecg
        return found
