"""The datasets that are derived from a whole folder's rows: intervals and tests."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import keys, numbered, places
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import FUSED, SCHEMAS, SIGNAL
from gpuqrs.scoring import uncertainty

MOST_PAIRWISE = 12  # of more detectors than this, each is set against only one other
DATASETS = ("intervals", "comparisons")
_DETECTOR = (*SIGNAL, "detector")


class _Scores:
    """One database's counts by detector and signal. Under other labels, a lead is another signal."""

    def __init__(self, scores: pa.Table) -> None:
        signal = numbered(keys(scores, ("record", "lead", "checksum")))
        names, detector = np.unique(scores["detector"].to_numpy(), return_inverse=True)
        self.names: list[str] = names.tolist()
        self.record = np.zeros(signal.max() + 1, np.int64)
        self.record[signal] = numbered(keys(scores, ("record",)))
        self.counts = np.zeros((names.size, self.record.size, 3))
        self.counts[detector, signal] = np.column_stack([scores[name].to_numpy() for name in ("tp", "fp", "fn")])
        self.has = np.zeros((names.size, self.record.size), bool)
        self.has[detector, signal] = True

    def per_record(self, detector: int, used: np.ndarray) -> np.ndarray:
        """(tp, fp, fn) for each record that has one of the signals `used`."""
        record = np.unique(self.record[used], return_inverse=True)[1]
        return np.column_stack([np.bincount(record, column) for column in self.counts[detector, used].T])

    def intervals(self) -> Iterator[dict[str, Any]]:
        shared = np.asarray(self.has.all(axis=0))
        for detector, name in enumerate(self.names):
            own = common = uncertainty.intervals(self.per_record(detector, self.has[detector]))
            if (shared != self.has[detector]).any():
                common = uncertainty.intervals(self.per_record(detector, shared))
            yield {
                "detector": name,
                **own,
                "shared_f1_low": common.get("f1_low"),
                "shared_f1_high": common.get("f1_high"),
            }

    def comparisons(self) -> Iterator[dict[str, Any]]:
        """The better of two comes first. Each pair is judged on the signals that those two share."""
        shared = self.has.all(axis=0)
        tp, fp, fn = self.counts[:, shared if shared.any() else slice(None)].sum(axis=1).T
        ranked = np.argsort((fp + fn) / np.maximum(tp + fp + fn, 1), kind="stable").tolist()
        few = len(ranked) <= MOST_PAIRWISE
        for a, b in itertools.combinations(ranked, 2) if few else ((ranked[0], other) for other in ranked[1:]):
            first, second = (self.per_record(detector, self.has[a] & self.has[b]) for detector in (a, b))
            if len(first) > 1:
                pair = {"detector": self.names[a], "other_detector": self.names[b], "records": len(first)}
                yield {**pair, **uncertainty.compare(first, second)}


def invalidate(results: ResultFolder) -> None:
    """Call this before scores change, so that a run that stops leaves no statistics of other rows."""
    for dataset in filter(results.holds, DATASETS):
        results.replace(dataset, SCHEMAS[dataset].empty_table())


def refresh_detector_statistics(results: ResultFolder) -> None:
    """Work them out, unless they still stand. Intervals are written last, so their rows are the proof."""
    if results.read("intervals").num_rows or not results.parts("scores"):
        return
    scores, signals = results.read("scores"), results.ledger("signals", [*_DETECTOR, "checksum"])
    signal = places(keys(scores, _DETECTOR), keys(signals, _DETECTOR))
    scores = scores.append_column("checksum", signals["checksum"].take(signal))
    scores = scores.sort_by([("database", "ascending"), ("record", "ascending")])
    databases, fused = scores["database"].to_numpy(), scores["lead"].to_numpy() == FUSED
    bounds, tests = [], []
    for database, is_fused in sorted(set(zip(databases, fused.tolist(), strict=True))):
        own = _Scores(scores.filter((databases == database) & (fused == is_fused)))
        group = {"database": database, "fused": is_fused}
        bounds += [{**group, **row} for row in own.intervals()]
        tests += uncertainty.with_holm([{**group, **row} for row in own.comparisons()])
    results.replace("comparisons", table_of("comparisons", tests))
    results.replace("intervals", table_of("intervals", bounds))
