"""Compute the confidence intervals and paired tests of detectors from all of a result folder's scores."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import composite_keys, factorize, index_in
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_from_rows
from gpuqrs.results.schemas import FUSED, SCHEMAS, SIGNAL_KEY
from gpuqrs.scoring import uncertainty

MAX_PAIRWISE_DETECTORS = 12  # with more detectors than this, each is compared with only one other
DATASETS = ("intervals", "comparisons")
_KEY_COLUMNS = (*SIGNAL_KEY, "detector")


class _DatabaseScores:
    """Hold one database's counts by detector and signal.

    `counts` has the shape (detectors, signals, 3) and holds tp, fp and fn. `is_scored` says which detector has a score
    on which signal. A lead that was scored against two sets of labels counts as two signals.
    """

    def __init__(self, scores: pa.Table) -> None:
        signal_index = factorize(composite_keys(scores, ("record", "lead", "checksum")))
        names, detector_index = np.unique(scores["detector"].to_numpy(), return_inverse=True)
        self.detector_names: list[str] = names.tolist()
        self.record_of_signal = np.zeros(signal_index.max() + 1, np.int64)
        self.record_of_signal[signal_index] = factorize(composite_keys(scores, ("record",)))
        self.counts = np.zeros((names.size, self.record_of_signal.size, 3))
        self.counts[detector_index, signal_index] = np.column_stack(
            [scores[name].to_numpy() for name in ("tp", "fp", "fn")]
        )
        self.is_scored = np.zeros((names.size, self.record_of_signal.size), bool)
        self.is_scored[detector_index, signal_index] = True

    def counts_by_record(self, detector_index: int, signal_mask: np.ndarray) -> np.ndarray:
        """Sum a detector's (tp, fp, fn) over the masked signals, with one row for each record that has any of them."""
        record_index = np.unique(self.record_of_signal[signal_mask], return_inverse=True)[1]
        columns = self.counts[detector_index, signal_mask].T
        return np.column_stack([np.bincount(record_index, column) for column in columns])

    def intervals(self) -> Iterator[dict[str, Any]]:
        """Yield each detector's bootstrap intervals on its own signals, and that of F1 on the signals that all have."""
        is_shared = np.asarray(self.is_scored.all(axis=0))
        for index, name in enumerate(self.detector_names):
            on_all = on_shared = uncertainty.bootstrap_intervals(self.counts_by_record(index, self.is_scored[index]))
            if (is_shared != self.is_scored[index]).any():
                on_shared = uncertainty.bootstrap_intervals(self.counts_by_record(index, is_shared))
            yield {
                "detector": name,
                **on_all,
                "shared_f1_low": on_shared.get("f1_low"),
                "shared_f1_high": on_shared.get("f1_high"),
            }

    def comparisons(self) -> Iterator[dict[str, Any]]:
        """Yield a paired test for each two detectors, on the signals that those two share.

        The first of a pair has the higher F1 on the signals that all detectors share, or on its own if none is shared.
        With more than `MAX_PAIRWISE_DETECTORS`, only the best is compared with each of the others. A test needs two
        records.
        """
        is_shared = self.is_scored.all(axis=0)
        tp, fp, fn = self.counts[:, is_shared if is_shared.any() else slice(None)].sum(axis=1).T
        ranked = np.argsort((fp + fn) / np.maximum(tp + fp + fn, 1), kind="stable").tolist()
        pairs: Iterable[tuple[int, int]]
        if len(ranked) <= MAX_PAIRWISE_DETECTORS:
            pairs = itertools.combinations(ranked, 2)
        else:
            pairs = ((ranked[0], other) for other in ranked[1:])
        for better, worse in pairs:
            in_both = self.is_scored[better] & self.is_scored[worse]
            better_counts, worse_counts = (self.counts_by_record(index, in_both) for index in (better, worse))
            if len(better_counts) > 1:
                yield {
                    "detector": self.detector_names[better],
                    "other_detector": self.detector_names[worse],
                    "records": len(better_counts),
                    **uncertainty.compare_detectors(better_counts, worse_counts),
                }


def invalidate(results: ResultFolder) -> None:
    """Empty the datasets `intervals` and `comparisons`.

    Call this before scores change, so that a run that stops early leaves no statistics of the old scores.
    """
    for dataset in filter(results.has_dataset, DATASETS):
        results.replace_dataset(dataset, SCHEMAS[dataset].empty_table())


def refresh_detector_statistics(results: ResultFolder) -> None:
    """Compute and write the datasets `intervals` and `comparisons`, unless they are up to date.

    `intervals` is written last, so any row in it proves that both are up to date.
    """
    if results.read("intervals").num_rows or not results.parts("scores"):
        return
    scored_parts = sorted(set(results.parts("scores")) & set(results.parts("signals")))
    scores = results.read("scores")
    signals = results.read_completed("signals", [*_KEY_COLUMNS, "checksum"], scored_parts)
    signal_index = index_in(composite_keys(scores, _KEY_COLUMNS), composite_keys(signals, _KEY_COLUMNS))
    scores = scores.append_column("checksum", signals["checksum"].take(signal_index))
    scores = scores.sort_by([("database", "ascending"), ("record", "ascending")])
    databases, fused = scores["database"].to_numpy(), scores["lead"].to_numpy() == FUSED
    interval_rows, comparison_rows = [], []
    for database, is_fused in sorted(set(zip(databases, fused.tolist(), strict=True))):
        database_scores = _DatabaseScores(scores.filter((databases == database) & (fused == is_fused)))
        group = {"database": database, "fused": is_fused}
        interval_rows += [{**group, **row} for row in database_scores.intervals()]
        comparison_rows += uncertainty.add_holm_p_values([{**group, **row} for row in database_scores.comparisons()])
    results.replace_dataset("comparisons", table_from_rows("comparisons", comparison_rows))
    results.replace_dataset("intervals", table_from_rows("intervals", interval_rows))
