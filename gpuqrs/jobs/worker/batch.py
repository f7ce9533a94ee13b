"""Decode a task's signals once from their stores, straight into the backend's upload buffers."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import composite_keys, factorize
from gpuqrs._util.signals import Signal, map_samples
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Backend
from gpuqrs.config.variants import Variant
from gpuqrs.detectors import fitting
from gpuqrs.engine.signals import HostSignals, ResidentSignals, Signals, StagingBuffer
from gpuqrs.errors import GpuqrsError
from gpuqrs.jobs.worker.external import ExternalInput
from gpuqrs.readers.lead_names import MILLIVOLTS_BY_UNIT
from gpuqrs.readers.record import MISSING_VALUE
from gpuqrs.results.schemas import FUSED
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import GroundTruth
from gpuqrs.scoring.protocols import Protocol
from gpuqrs.store.reader import StoreReader, sample_dtype, to_millivolts

_ARRAY_KEY = ("store", "pack", "array")  # the columns that identify the Zarr array in which a signal lies
_MAX_BUFFERED_SAMPLES = 1 << 23  # a longer signal is read in pieces, as it is needed
_NOT_BUFFERED = -1
_ROWS_PER_BLOCK = 64  # this many rows of the table are converted to dictionaries at a time


class Batch:
    """Hold a task's signals and reference annotations, which `read` loads from their stores.

    `table` has a row for each lead. An item is one lead, or several to fuse: item i has the rows
    `row_offsets[i]:row_offsets[i + 1]`, of which the first has `head` set. `items` holds those first rows, and `fs`,
    `lengths`, `is_labelled` and `is_fused` have an entry for each item.
    """

    def __init__(self, table: pa.Table, backend: Backend | None = None) -> None:
        self.table, self.backend = table, backend or get_backend("cpu")
        first_rows = np.flatnonzero(table["head"].to_numpy())
        self.row_offsets, self.items = np.append(first_rows, table.num_rows), table.take(first_rows)
        self.fs, self.lengths = self.items["fs"].to_numpy(), self.items["length"].to_numpy()
        self.is_labelled = self.items["annotator"].is_valid().to_numpy()
        self.is_fused = self.items["lead"].to_numpy() == FUSED
        self._row_length, self._row_baseline = table["length"].to_numpy(), table["baseline"].to_numpy()
        self._reader = functools.cache(StoreReader)
        self._buffers: list[StagingBuffer] = []  # one for each sample type
        self._buffer_index = np.full(table.num_rows, _NOT_BUFFERED)
        self._buffer_start = np.zeros(table.num_rows, np.int64)
        self._row_blocks: dict[int, list[dict[str, Any]]] = {}
        self._references: dict[int, Annotations | None] = {}

    def _table_row(self, row_index: int) -> dict[str, Any]:
        """Return a row of the table as a dictionary.

        Rows are converted a block at a time, since most tasks need those of only a few of their signals.
        """
        block, index_in_block = divmod(int(row_index), _ROWS_PER_BLOCK)
        if block not in self._row_blocks:
            self._row_blocks[block] = self.table.slice(block * _ROWS_PER_BLOCK, _ROWS_PER_BLOCK).to_pylist()
        return self._row_blocks[block][index_in_block]

    def row(self, item: int, lead: int = 0) -> dict[str, Any]:
        """Return the table's row for one lead of an item, as a dictionary."""
        return self._table_row(self.row_offsets[item] + lead)

    def read(self) -> dict[int, Exception]:
        """Read the short signals and the reference annotations, and return the error of each item that fails.

        The signals are read in the order in which they are stored.
        """
        row_item = np.repeat(np.arange(self.fs.size), np.diff(self.row_offsets))
        row_array = factorize(composite_keys(self.table, _ARRAY_KEY))
        offset, names = self.table["offset"].to_numpy(), self.table["array"].combine_chunks().dictionary_encode()
        dtypes = np.array([sample_dtype(name).name for name in names.dictionary.to_pylist()])[names.indices.to_numpy()]
        order, errors = np.lexsort((offset, row_array)), dict[int, Exception]()
        order = order[self._row_length[order] <= _MAX_BUFFERED_SAMPLES]
        for dtype in np.unique(dtypes[order]):
            rows = order[dtypes[order] == dtype]
            lengths = self._row_length[rows]
            self._buffer_index[rows], self._buffer_start[rows] = len(self._buffers), np.cumsum(lengths) - lengths
            self._buffers.append(StagingBuffer(self.backend, int(lengths.sum()), np.dtype(dtype)))
            has_gap = (np.diff(row_array[rows]) != 0) | (np.diff(offset[rows]) != lengths[:-1])
            for adjacent_rows in np.split(rows, np.flatnonzero(has_gap) + 1):
                errors.update({int(row_item[row_index]): error for row_index, error in self._decode(adjacent_rows)})
        for item in np.flatnonzero(self.is_labelled).tolist():
            try:
                self._references[item] = self._reader(self.row(item)["store"]).annotations(self.row(item))
            except GpuqrsError as error:
                errors[item] = error
        return errors

    def _decode(self, rows: np.ndarray) -> Iterator[tuple[int, Exception]]:
        """Decode signals that are adjacent in one array into their buffer, and yield each failed row with its error.

        A read that fails is halved until the rows at fault stand alone.
        """
        first, last = rows[0], rows[-1]
        store, pack, name, offset = (self.table[column][first].as_py() for column in (*_ARRAY_KEY, "offset"))
        buffer = self._buffers[self._buffer_index[first]]
        out = buffer.host[self._buffer_start[first] : self._buffer_start[last] + self._row_length[last]]
        try:
            self._reader(store).read_into(pack, name, offset, out)
        except GpuqrsError as error:
            if rows.size == 1:
                yield first, error
            else:
                for half in np.array_split(rows, 2):
                    yield from self._decode(half)

    def _row_samples(self, row_index: int) -> Signal:
        """Return a row's samples as stored: a view of its buffer, or for a long signal an object that reads lazily."""
        if self._buffer_index[row_index] != _NOT_BUFFERED:
            start = self._buffer_start[row_index]
            return self._buffers[self._buffer_index[row_index]].host[start : start + self._row_length[row_index]]
        row = self._table_row(row_index)
        return self._reader(row["store"]).signal(row)

    def groups(self, needed: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the items that need any work, in groups that can go through the engine together.

        `needed[i, u]` says whether item i needs unit u. The items of a group have one rate, lie in one buffer, need
        the same units, and are either all fused or all single leads.
        """
        group_keys = np.column_stack([self.fs, self.is_fused, self._buffer_index[self.row_offsets[:-1]], needed])
        is_waiting = needed.any(axis=1)
        while is_waiting.any():
            in_group = (group_keys == group_keys[is_waiting.argmax()]).all(axis=1)
            is_waiting &= ~in_group
            yield np.flatnonzero(in_group)

    def _rows_of(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the items' rows in the table, and the offsets of each item's rows among those."""
        lead_counts = self.row_offsets[items + 1] - self.row_offsets[items]
        offsets = np.append(0, np.cumsum(lead_counts))
        return np.repeat(self.row_offsets[items] - offsets[:-1], lead_counts) + np.arange(offsets[-1]), offsets

    def signals(self, items: np.ndarray) -> tuple[Signals, np.ndarray | None]:
        """Return the leads of a group's items, and the offsets of each item's leads if they are fused, else None."""
        rows, offsets = self._rows_of(items)
        fs, baselines, buffer_index = self.fs[items[0]], self._row_baseline[rows], self._buffer_index[rows[0]]
        lead_offsets = offsets if self.is_fused[items[0]] else None
        if buffer_index != _NOT_BUFFERED and (self._buffer_index[rows] == buffer_index).all():
            buffer = self._buffers[buffer_index]
            return ResidentSignals(
                buffer, self._buffer_start[rows], self._row_length[rows], fs, baselines
            ), lead_offsets
        return HostSignals([self._row_samples(row_index) for row_index in rows.tolist()], fs, baselines), lead_offsets

    def truth(self, items: np.ndarray, protocol: Protocol) -> GroundTruth:
        """Return the reference beats of a group's items, ready to be matched on the backend."""
        annotations = [self._references.get(item) for item in items.tolist()]
        return GroundTruth(self.backend, annotations, self.lengths[items], float(self.fs[items[0]]), protocol)

    def lead_count(self, item: int) -> int:
        """Return how many leads an item has, which is one unless it is fused."""
        return int(self.row_offsets[item + 1] - self.row_offsets[item])

    def stored_samples(self, item: int, lead: int = 0) -> Signal:
        """Return one lead of an item in the type and units in which it is stored."""
        return self._row_samples(self.row_offsets[item] + lead)

    def convert_to_millivolts(self, stored: np.ndarray, item: int, lead: int = 0) -> np.ndarray:
        """Convert samples from the stored units of one lead of an item to millivolts."""
        return to_millivolts(stored, self.row(item, lead))

    def millivolts(self, item: int, lead: int = 0) -> Signal:
        """Return one lead of an item in millivolts, converted as it is sliced."""
        return map_samples(
            lambda stored: self.convert_to_millivolts(stored, item, lead), self.stored_samples(item, lead)
        )

    def external_input(self, items: np.ndarray) -> ExternalInput:
        """Return a group's signals in the form in which an external detector is run on them."""

        def record_name(k: int) -> tuple[str, str]:
            """Return the database and the record of the group's k-th item."""
            return self.row(items[k])["database"], self.row(items[k])["record"]

        return ExternalInput(
            fs=float(self.fs[items[0]]),
            lengths=self.lengths[items],
            millivolts=lambda k: self.millivolts(items[k])[:],
            record_name=record_name,
            padded_matrix=lambda signal_indices: self._padded_matrix(items[list(signal_indices)]),
        )

    @functools.cached_property
    def _millivolts_per_stored_unit(self) -> np.ndarray:
        """Return, for each row of the table, the factor that converts its stored samples to millivolts."""
        units = self.table["unit"].combine_chunks().dictionary_encode()
        factors = np.array([MILLIVOLTS_BY_UNIT.get(unit.lower(), 1.0) for unit in units.dictionary.to_pylist()])
        return factors[units.indices.to_numpy()] / self.table["gain"].to_numpy()

    def _padded_matrix(self, items: np.ndarray) -> np.ndarray:
        """Return a float32 row of millivolts for each item, padded with zeros, with NaN for missing samples."""
        matrix, row_indices = np.zeros((items.size, self.lengths[items].max()), np.float32), self.row_offsets[items]
        for row, row_index in zip(matrix, row_indices.tolist(), strict=True):
            stored = self._row_samples(row_index)[:]
            np.subtract(stored, self._row_baseline[row_index], out=row[: stored.size])
            if stored.dtype == np.int16 and stored.min(initial=0) == MISSING_VALUE["int16"]:
                row[: stored.size][stored == MISSING_VALUE["int16"]] = np.nan
        matrix *= self._millivolts_per_stored_unit[row_indices, None].astype(np.float32)
        return matrix

    def _match_fingerprints(self, fingerprints: fitting.Fingerprints, items: np.ndarray) -> np.ndarray:
        """Return, for every item, whether it is among `items` and a lead of it has one of the content fingerprints."""
        matches, is_wanted = np.zeros(self.fs.size, bool), np.isin(np.arange(self.fs.size), items)
        for group in self.groups(is_wanted[:, None]):
            if fingerprints.has_rate(self.fs[group[0]]):
                (rows, offsets), (signals, _) = self._rows_of(group), self.signals(group)
                lead_matches = fingerprints.recognise(self.backend, signals, self.table["gain"].to_numpy()[rows])
                matches[group] = np.logical_or.reduceat(lead_matches, offsets[:-1])
        return matches

    def fitted_flags(self, item: np.ndarray, unit: np.ndarray, variants: Sequence[Variant]) -> pa.Array:
        """Return, for each k, whether `variants[unit[k]]` was fitted on the record of `item[k]`.

        A flag is null where that cannot be known, and for a record without labels, which is not looked at.
        """
        is_labelled, was_fitted = self.is_labelled[item], np.zeros((len(variants), self.fs.size), bool)
        matching_items = functools.cache(lambda fingerprints: self._match_fingerprints(fingerprints, item[is_labelled]))
        for unit_index, variant in enumerate(variants):
            for fingerprints in fitting.fingerprints_seen_by(variant.fitted, variant.tuned_on):
                was_fitted[unit_index] |= matching_items(fingerprints)
        is_unknown = np.array([variant.tuned_on is None for variant in variants])[unit] & ~was_fitted[unit, item]
        return pa.array(was_fitted[unit, item], mask=is_unknown | ~is_labelled)

    def reference(self, item: int) -> Annotations | None:
        """Return an item's reference annotations, or None if it has none."""
        return self._references.get(item)
