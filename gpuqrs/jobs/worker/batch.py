"""On a worker: a task's signals, read from their stores at most once."""

import functools
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._keys import keys, numbered
from gpuqrs._signals import Signal, mapped
from gpuqrs.detectors import fitting
from gpuqrs.engine import scanning
from gpuqrs.errors import GpuqrsError
from gpuqrs.jobs.variants import Variant
from gpuqrs.jobs.worker.detection import in_millivolts
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.store.reader import StoreReader, to_physical

_ARRAY = ("store", "pack", "array")


class Batch:
    """Item i is rows ends[i]:ends[i + 1] of `table`: one lead, or several to fuse."""

    def __init__(self, table: pa.Table) -> None:
        self.table, heads = table, np.flatnonzero(table["head"].to_numpy())
        self.ends, self.items = np.append(heads, table.num_rows), table.take(heads)
        self.fs, self.lengths = self.items["fs"].to_numpy(), self.items["length"].to_numpy()
        self.labelled = self.items["annotator"].is_valid().to_numpy()
        self._signals: dict[int, Signal] = {}
        self._references: dict[int, Annotations | None] = {}
        self._fitted: dict[tuple[Any, ...], bool | None] = {}

    @functools.cached_property
    def _rows(self) -> list[dict[str, Any]]:
        return self.items.to_pylist()

    def row(self, item: int) -> dict[str, Any]:
        return self._rows[item]

    def read(self) -> dict[int, Exception]:
        """Read every short signal and every reference, in the order in which they are stored."""
        reader = functools.cache(StoreReader)
        item, array = np.repeat(np.arange(self.fs.size), np.diff(self.ends)), numbered(keys(self.table, _ARRAY))
        offset, length = (self.table[name].to_numpy() for name in ("offset", "length"))
        order = np.lexsort((offset, array))
        problems: dict[int, Exception] = {}
        for rows in np.split(order, np.flatnonzero(np.diff(array[order])) + 1):
            store, pack, name = (self.table[column][rows[0]].as_py() for column in _ARRAY)
            found = reader(store).signals(pack, name, offset[rows].tolist(), length[rows].tolist())
            for r, signal in zip(rows.tolist(), found, strict=True):
                if isinstance(signal, Exception):
                    problems[int(item[r])] = signal
                else:
                    self._signals[r] = signal
        labelled = np.flatnonzero(self.labelled)
        for i, row in zip(labelled.tolist(), self.items.take(labelled).to_pylist(), strict=True):
            try:
                self._references[i] = reader(row["store"]).annotations(row)
            except GpuqrsError as error:
                problems[i] = error
        return problems

    def signals(self, items: np.ndarray) -> tuple[scanning.Signals, np.ndarray]:
        """The leads of items that share a rate, and where each item's leads start among them."""
        counts = self.ends[items + 1] - self.ends[items]
        starts = np.append(0, np.cumsum(counts))
        rows = np.repeat(self.ends[items] - starts[:-1], counts) + np.arange(starts[-1])
        zeros = self.table["baseline"].to_numpy()[rows].tolist()
        return scanning.Signals([self._signals[r] for r in rows.tolist()], self.fs[items[0]], zeros), starts

    def lead_count(self, item: int) -> int:
        return int(self.ends[item + 1] - self.ends[item])

    def millivolts(self, item: int, lead: int = 0) -> Signal:
        r = int(self.ends[item]) + lead
        baseline, gain, unit = (self.table[name][r].as_py() for name in ("baseline", "gain", "unit"))
        return mapped(lambda stored: in_millivolts(to_physical(stored, baseline, gain), unit), self._signals[r])

    def fitted(self, item: int, variant: Variant) -> bool | None:
        """Whether the variant was fitted on this item's record. Only labelled records are looked at."""
        key = (item, variant.fitted, variant.tuned_on)
        if self.labelled[item] and key not in self._fitted:
            leads = [self.millivolts(item, lead) for lead in range(self.lead_count(item))]
            self._fitted[key] = fitting.was_fitted(leads, self.fs[item], variant.fitted, variant.tuned_on)
        return self._fitted.get(key)

    def reference(self, item: int) -> Annotations | None:
        return self._references.get(item)
