"""On a worker: a task's signals, decoded once from their stores, straight into the backend's upload buffers."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import keys, numbered
from gpuqrs._util.signals import Signal, mapped
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Backend
from gpuqrs.config.variants import Variant
from gpuqrs.detectors import fitting
from gpuqrs.engine.signals import Buffer, OnHost, Resident, Signals
from gpuqrs.errors import GpuqrsError
from gpuqrs.jobs.worker.external import Given
from gpuqrs.readers.lead_names import MILLIVOLTS
from gpuqrs.readers.record import MISSING
from gpuqrs.results.schemas import FUSED
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import Truth
from gpuqrs.scoring.protocols import Protocol
from gpuqrs.store.reader import StoreReader, dtype_of, to_millivolts

_ARRAY = ("store", "pack", "array")
_LONGEST_HELD = 1 << 23  # samples; a longer signal is read in pieces, as it is needed
_NOT_HELD = -1
_ROWS_AT_ONCE = 64


class Batch:
    """Item i is rows ends[i]:ends[i + 1] of `table`: one lead, or several to fuse."""

    def __init__(self, table: pa.Table, backend: Backend | None = None) -> None:
        self.table, self.backend = table, backend or get_backend("cpu")
        heads = np.flatnonzero(table["head"].to_numpy())
        self.ends, self.items = np.append(heads, table.num_rows), table.take(heads)
        self.fs, self.lengths = self.items["fs"].to_numpy(), self.items["length"].to_numpy()
        self.labelled = self.items["annotator"].is_valid().to_numpy()
        self.fused = self.items["lead"].to_numpy() == FUSED
        self._length, self._baseline = table["length"].to_numpy(), table["baseline"].to_numpy()
        self._reader = functools.cache(StoreReader)
        self._buffers: list[Buffer] = []
        self._buffer, self._start = np.full(table.num_rows, _NOT_HELD), np.zeros(table.num_rows, np.int64)
        self._blocks: dict[int, list[dict[str, Any]]] = {}
        self._references: dict[int, Annotations | None] = {}

    def _row(self, r: int) -> dict[str, Any]:
        """Made a block at a time: most tasks need the rows of few of their signals."""
        block, place = divmod(int(r), _ROWS_AT_ONCE)
        if block not in self._blocks:
            self._blocks[block] = self.table.slice(block * _ROWS_AT_ONCE, _ROWS_AT_ONCE).to_pylist()
        return self._blocks[block][place]

    def row(self, item: int, lead: int = 0) -> dict[str, Any]:
        return self._row(self.ends[item] + lead)

    def read(self) -> dict[int, Exception]:
        """Read every short signal and every reference, in the order in which they are stored. Gives the failures."""
        item, array = np.repeat(np.arange(self.fs.size), np.diff(self.ends)), numbered(keys(self.table, _ARRAY))
        offset, names = self.table["offset"].to_numpy(), self.table["array"].combine_chunks().dictionary_encode()
        dtypes = np.array([dtype_of(name).name for name in names.dictionary.to_pylist()])[names.indices.to_numpy()]
        order, problems = np.lexsort((offset, array)), dict[int, Exception]()
        order = order[self._length[order] <= _LONGEST_HELD]
        for dtype in np.unique(dtypes[order]):
            rows = order[dtypes[order] == dtype]
            lengths = self._length[rows]
            self._buffer[rows], self._start[rows] = len(self._buffers), np.cumsum(lengths) - lengths
            self._buffers.append(Buffer(self.backend, int(lengths.sum()), np.dtype(dtype)))
            breaks = (np.diff(array[rows]) != 0) | (np.diff(offset[rows]) != lengths[:-1])
            for run in np.split(rows, np.flatnonzero(breaks) + 1):
                problems.update({int(item[r]): error for r, error in self._decode(run)})
        for i in np.flatnonzero(self.labelled).tolist():
            try:
                self._references[i] = self._reader(self.row(i)["store"]).annotations(self.row(i))
            except GpuqrsError as error:
                problems[i] = error
        return problems

    def _decode(self, run: np.ndarray) -> Iterator[tuple[int, Exception]]:
        """Rows that follow each other in one array. Yields those that cannot be read."""
        first, last = run[0], run[-1]
        store, pack, name, offset = (self.table[column][first].as_py() for column in (*_ARRAY, "offset"))
        out = self._buffers[self._buffer[first]].host[self._start[first] : self._start[last] + self._length[last]]
        try:
            self._reader(store).read_into(pack, name, offset, out)
        except GpuqrsError as error:
            if run.size == 1:
                yield first, error
            for half in np.array_split(run, 2) if run.size > 1 else ():
                yield from self._decode(half)

    def _stored(self, r: int) -> Signal:
        if self._buffer[r] != _NOT_HELD:
            return self._buffers[self._buffer[r]].host[self._start[r] : self._start[r] + self._length[r]]
        row = self._row(r)
        return self._reader(row["store"]).signal(row)

    def groups(self, need: np.ndarray) -> Iterator[np.ndarray]:
        """Items that can go through the engine together: one rate, one buffer, the same units, fused or not."""
        kinds = np.column_stack([self.fs, self.fused, self._buffer[self.ends[:-1]], need])
        waiting = need.any(axis=1)
        while waiting.any():
            alike = (kinds == kinds[waiting.argmax()]).all(axis=1)
            waiting &= ~alike
            yield np.flatnonzero(alike)

    def _rows_of(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The items' rows, and where each item's start among them."""
        counts = self.ends[items + 1] - self.ends[items]
        starts = np.append(0, np.cumsum(counts))
        return np.repeat(self.ends[items] - starts[:-1], counts) + np.arange(starts[-1]), starts

    def signals(self, items: np.ndarray) -> tuple[Signals, np.ndarray | None]:
        """The leads of a group's items, and if they are to be fused, where each item's start among them."""
        rows, starts = self._rows_of(items)
        fs, zeros, buffer = self.fs[items[0]], self._baseline[rows], self._buffer[rows[0]]
        leads = starts if self.fused[items[0]] else None
        if buffer != _NOT_HELD and (self._buffer[rows] == buffer).all():
            return Resident(self._buffers[buffer], self._start[rows], self._length[rows], fs, zeros), leads
        return OnHost([self._stored(r) for r in rows.tolist()], fs, zeros), leads

    def truth(self, items: np.ndarray, protocol: Protocol) -> Truth:
        marks = [self._references.get(item) for item in items.tolist()]
        return Truth(self.backend, marks, self.lengths[items], float(self.fs[items[0]]), protocol)

    def lead_count(self, item: int) -> int:
        return int(self.ends[item + 1] - self.ends[item])

    def stored(self, item: int, lead: int = 0) -> Signal:
        return self._stored(self.ends[item] + lead)

    def in_millivolts(self, stored: np.ndarray, item: int, lead: int = 0) -> np.ndarray:
        return to_millivolts(stored, self.row(item, lead))

    def millivolts(self, item: int, lead: int = 0) -> Signal:
        return mapped(lambda stored: self.in_millivolts(stored, item, lead), self.stored(item, lead))

    def given(self, items: np.ndarray) -> Given:
        """A group's signals, for an outside detector."""

        def name(k: int) -> tuple[str, str]:
            return self.row(items[k])["database"], self.row(items[k])["record"]

        return Given(
            fs=float(self.fs[items[0]]),
            lengths=self.lengths[items],
            millivolts=lambda k: self.millivolts(items[k])[:],
            name=name,
            rows=lambda places: self._as_rows(items[list(places)]),
        )

    @functools.cached_property
    def _to_millivolts(self) -> np.ndarray:
        """Each row's factor."""
        units = self.table["unit"].combine_chunks().dictionary_encode()
        factors = np.array([MILLIVOLTS.get(unit.lower(), 1.0) for unit in units.dictionary.to_pylist()])
        return factors[units.indices.to_numpy()] / self.table["gain"].to_numpy()

    def _as_rows(self, items: np.ndarray) -> np.ndarray:
        """Float32 millivolts, padded with zeros."""
        out, own = np.zeros((items.size, self.lengths[items].max()), np.float32), self.ends[items]
        for row, r in zip(out, own.tolist(), strict=True):
            stored = self._stored(r)[:]
            np.subtract(stored, self._baseline[r], out=row[: stored.size])
            if stored.dtype == np.int16 and stored.min(initial=0) == MISSING["int16"]:
                row[: stored.size][stored == MISSING["int16"]] = np.nan
        out *= self._to_millivolts[own, None].astype(np.float32)
        return out

    def _recognised(self, marks: fitting.Marks, items: np.ndarray) -> np.ndarray:
        """For each item, whether it is among `items` and one of its leads has one of the marks."""
        found, wanted = np.zeros(self.fs.size, bool), np.isin(np.arange(self.fs.size), items)
        for group in self.groups(wanted[:, None]):
            if marks.has_rate(self.fs[group[0]]):
                (rows, starts), (signals, _) = self._rows_of(group), self.signals(group)
                by_lead = marks.recognise(self.backend, signals, self.table["gain"].to_numpy()[rows])
                found[group] = np.logical_or.reduceat(by_lead, starts[:-1])
        return found

    def fitted(self, item: np.ndarray, unit: np.ndarray, variants: Sequence[Variant]) -> pa.Array:
        """For each pair, whether that variant was fitted on that item's record.

        It is null where nobody can tell, and for a record without labels, which is not looked at.
        """
        labelled, seen = self.labelled[item], np.zeros((len(variants), self.fs.size), bool)
        recognised = functools.cache(lambda marks: self._recognised(marks, item[labelled]))
        for u, variant in enumerate(variants):
            for marks in fitting.seen_by(variant.fitted, variant.tuned_on):
                seen[u] |= recognised(marks)
        is_unknown = np.array([variant.tuned_on is None for variant in variants])[unit] & ~seen[unit, item]
        return pa.array(seen[unit, item], mask=is_unknown | ~labelled)

    def reference(self, item: int) -> Annotations | None:
        return self._references.get(item)
