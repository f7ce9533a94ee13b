"""Compute the confidence intervals and paired tests of detectors from all of a result folder's scores."""

import collections
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import KEY_SEPARATOR, composite_keys, index_in, is_among
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import table_from_rows
from gpuqrs.results.schemas import DERIVED_DATASETS, FUSED, SCHEMAS, SIGNAL_KEY
from gpuqrs.scoring import uncertainty

MAX_PAIRWISE_DETECTORS = 12  # with more detectors than this, each is compared with only one other
_DETECTORS_PER_BATCH = 32  # resampling this many takes little longer than resampling one
DATASETS = DERIVED_DATASETS["signals"]
_KEY_COLUMNS = (*SIGNAL_KEY, "detector")
_COUNT_COLUMNS = ("tp", "fp", "fn")


def _encode(values: pa.Array, codes: dict[str, int]) -> np.ndarray:
    """Return the code of each text in `codes`, to which any new text is added with the next code."""
    encoded = values.dictionary_encode()
    distinct_codes = [codes.setdefault(text, len(codes)) for text in encoded.dictionary.to_pylist()]
    return np.array(distinct_codes, np.int32)[encoded.indices.to_numpy()]


class _CodedScores:
    """Collect one database's scores a file at a time, with integer codes for names so that they take little memory."""

    def __init__(self) -> None:
        self.detector_codes: dict[str, int] = {}
        self.signal_codes: dict[str, int] = {}  # by the composite key of lead, checksum and record
        self.parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []  # detectors, signals and their counts

    def add(self, scores: pa.Table) -> None:
        """Add some rows of `scores` that have the column `checksum`."""
        detectors = _encode(scores["detector"].combine_chunks(), self.detector_codes)
        signals = _encode(composite_keys(scores, ("lead", "checksum", "record")), self.signal_codes)
        counts = np.column_stack([scores[name].to_numpy() for name in _COUNT_COLUMNS])
        self.parts.append((detectors, signals, counts.astype(np.min_scalar_type(counts.max()))))


class _DatabaseScores:
    """Hold one database's counts by detector and signal.

    `counts` has the shape (detectors, signals, 3) and holds tp, fp and fn. `is_scored` says which detector has a score
    on which signal. A lead that was scored against two sets of labels counts as two signals.
    """

    def __init__(self, scores: _CodedScores) -> None:
        self.detector_names = sorted(scores.detector_codes)
        index_of_code = np.argsort([scores.detector_codes[name] for name in self.detector_names])
        records = np.array([key.split(KEY_SEPARATOR, 2)[2] for key in scores.signal_codes], object)
        self.record_of_signal = np.unique(records, return_inverse=True)[1]
        self.counts = np.zeros((index_of_code.size, records.size, 3))
        self.is_scored = np.zeros((index_of_code.size, records.size), bool)
        for detectors, signals, counts in scores.parts:
            self.counts[index_of_code[detectors], signals] = counts
            self.is_scored[index_of_code[detectors], signals] = True
        self._totals_by_batch: dict[int, np.ndarray] = {}

    def counts_by_record(self, detector_index: int, signal_mask: np.ndarray) -> np.ndarray:
        """Sum a detector's (tp, fp, fn) over the masked signals, with one row for each record that has any of them."""
        record_index = np.unique(self.record_of_signal[signal_mask], return_inverse=True)[1]
        columns = self.counts[detector_index, signal_mask].T
        return np.column_stack([np.bincount(record_index, column) for column in columns])

    def _bootstrap_totals(self, detector_indices: Sequence[int], signal_mask: np.ndarray) -> np.ndarray | None:
        """Return some detectors' bootstrap totals side by side, or None unless the mask has every signal.

        Detectors are resampled in batches, each when it is first needed.
        """
        if not signal_mask.all():
            return None
        totals = []
        for batch, position in (divmod(index, _DETECTORS_PER_BATCH) for index in detector_indices):
            if batch not in self._totals_by_batch:
                members = range(len(self.counts))[batch * _DETECTORS_PER_BATCH :][:_DETECTORS_PER_BATCH]
                counts = np.hstack([self.counts_by_record(member, signal_mask) for member in members])
                self._totals_by_batch[batch] = uncertainty.bootstrap_totals(counts)
            totals.append(self._totals_by_batch[batch][:, 3 * position : 3 * position + 3])
        return np.hstack(totals)

    def intervals(self) -> Iterator[dict[str, Any]]:
        """Yield each detector's bootstrap intervals on its own signals, and that of F1 on the signals that all have."""
        is_shared = np.asarray(self.is_scored.all(axis=0))
        for index, name in enumerate(self.detector_names):
            counts = self.counts_by_record(index, self.is_scored[index])
            totals = self._bootstrap_totals([index], self.is_scored[index])
            on_all = on_shared = uncertainty.bootstrap_intervals(counts, totals)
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
        tp, fp, fn = ((is_shared if is_shared.any() else ~is_shared) @ self.counts).T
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
                totals = self._bootstrap_totals([better, worse], in_both)
                yield {
                    "detector": self.detector_names[better],
                    "other_detector": self.detector_names[worse],
                    "records": len(better_counts),
                    **uncertainty.compare_detectors(better_counts, worse_counts, totals),
                }


def _read_scores(results: ResultFolder) -> dict[tuple[str, bool], _CodedScores]:
    """Read the scores of all completed tasks, by database and by whether leads are fused."""
    by_group: dict[tuple[str, bool], _CodedScores] = collections.defaultdict(_CodedScores)
    for part in sorted(set(results.parts("scores")) & set(results.parts("signals"))):
        scores = results.read_completed("scores", [*_KEY_COLUMNS, *_COUNT_COLUMNS], [part])
        signals = results.read_completed("signals", [*_KEY_COLUMNS, "checksum"], [part])
        signal_index = index_in(composite_keys(scores, _KEY_COLUMNS), composite_keys(signals, _KEY_COLUMNS))
        scores = scores.append_column("checksum", signals["checksum"].take(signal_index))
        fused = is_among(scores["lead"].combine_chunks(), pa.array([FUSED]))
        for database in scores["database"].unique().to_pylist():
            in_database = is_among(scores["database"].combine_chunks(), pa.array([database]))
            for is_fused in np.unique(fused[in_database]).tolist():
                by_group[database, is_fused].add(scores.filter(in_database & (fused == is_fused)))
    return by_group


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
    scores_by_group, interval_rows, comparison_rows = _read_scores(results), [], []
    for database, is_fused in sorted(scores_by_group):
        database_scores = _DatabaseScores(scores_by_group.pop((database, is_fused)))
        group = {"database": database, "fused": is_fused}
        interval_rows += [{**group, **row} for row in database_scores.intervals()]
        comparison_rows += uncertainty.add_holm_p_values([{**group, **row} for row in database_scores.comparisons()])
    results.replace_dataset("comparisons", table_from_rows("comparisons", comparison_rows))
    results.replace_dataset("intervals", table_from_rows("intervals", interval_rows))
