"""Turn scored beat lists into the rows of each result dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs.config.variants import Variant
from gpuqrs.engine.candidates import STRETCH_KINDS, UNREADABLE
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.beat_rows import BeatRows, beat_rows
from gpuqrs.jobs.worker.list_scoring import ScoredLists
from gpuqrs.readers.catalogue import LABELS_UNAUDITED
from gpuqrs.results.parquet import table_from_rows
from gpuqrs.results.schemas import FN, FP, FUSED, OUTCOMES, SCHEMAS, SIGNAL_KEY
from gpuqrs.resume.units import WorkUnit
from gpuqrs.scoring import metrics
from gpuqrs.scoring.annotations import CLASSES, SYMBOLS
from gpuqrs.scoring.protocols import Protocol
from gpuqrs.scoring.unlabelled import HeartRateColumns

_STRIP_DURATION_S = 6.0
_STRIP_RATE_HZ = 180.0  # a strip keeps every n-th sample, for the largest n that leaves at least this rate
# The text that each integer code stands for
_ASCII_CHARACTERS = pa.array([chr(code) for code in range(128)])
_WFDB_SYMBOLS = pa.array(list(SYMBOLS.ljust(64)))
_CLASS_NAMES = pa.array([*CLASSES, "none"])
_OUTCOME_NAMES = pa.array(OUTCOMES)
_INTERVAL_KIND_NAMES = pa.array(STRETCH_KINDS)


def _masked_array(values: np.ndarray, is_null: np.ndarray) -> pa.Array:
    """Return an Arrow array with nulls where `is_null` is set, ten times as fast as `pa.array(mask=)` does."""
    validity = pa.py_buffer(np.packbits(~is_null, bitorder="little"))
    buffers = [validity, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), values.size, buffers)


def _dictionary_array(codes: np.ndarray, names: pa.Array, is_null: np.ndarray | None = None) -> pa.Array:
    """Return a dictionary-encoded Arrow array of `names[codes]`, without checking that the codes are in range."""
    return pa.DictionaryArray.from_arrays(
        pa.array(codes) if is_null is None else _masked_array(codes, is_null), names, safe=False
    )


def _nan_to_null(values: np.ndarray) -> pa.Array:
    """Return an Arrow array with a null in the place of each NaN."""
    return _masked_array(values, np.isnan(values))


def score_columns(tallies: np.ndarray, fs: np.ndarray, scores_classes: np.ndarray) -> dict[str, pa.Array]:
    """Return the count and ratio columns of beat lists; the counts by class are null unless `scores_classes` is set."""
    counts = metrics.count_columns(tallies, fs)
    columns = {name: _nan_to_null(values) for name, values in {**counts, **metrics.ratio_columns(counts)}.items()}
    return {**columns, **{name: _masked_array(counts[name], ~scores_classes) for name in metrics.CLASS_COUNTS}}


def dataset_table(dataset: str, columns: dict[str, Any]) -> pa.Table:
    """Build a table with a dataset's schema from these columns, and ignore those that the schema lacks."""
    return pa.table([columns[name] for name in SCHEMAS[dataset].names], schema=SCHEMAS[dataset])


class TableBuilder:
    """Build the result tables of one task of `evaluate`.

    The beat lists in `beats` follow the order of the rows of `signals`, which lets a later task find them again.
    """

    def __init__(self, batch: Batch, units: Sequence[WorkUnit[Variant]], protocol: Protocol, device: str) -> None:
        self.batch, self.units, self.protocol, self.device = batch, units, protocol, device
        self._signal_names = {name: batch.items[name].combine_chunks().dictionary_encode() for name in SIGNAL_KEY}
        self._detector_labels = pa.array([unit.work.label for unit in units])

    def build(self, scored: Sequence[ScoredLists], keeps_beats: bool) -> dict[str, pa.Table]:
        """Return the task's tables by dataset name.

        `signals` is always among them, `scores` and `confusion` are if any signal has labels, and the datasets that
        derive from single beats are if `keeps_beats` is set.
        """
        item, unit, counts, heart_rates, tallies, has_classes, omits_classes, seconds, dependencies = (
            np.concatenate([getattr(lists, name) for lists in scored]) for name in ScoredLists._fields[:9]
        )
        item_rows = self.batch.items.take(item)
        columns = {
            **{name: item_rows[name] for name in (*SIGNAL_KEY, "fs", "labels", "checksum", "content", "annotator")},
            **{name: _nan_to_null(heart_rates[:, k]) for k, name in enumerate(HeartRateColumns.__annotations__)},
            "detector": self._detector_labels.take(unit),
            "fingerprint": pa.array([unit.fingerprint for unit in self.units]).take(unit),
            "device": pa.repeat(self.device, item.size),
            "protocol": pa.repeat(self.protocol.name, item.size),
            "window_ms": pa.repeat(1000 * self.protocol.window, item.size),
            "seconds": _nan_to_null(seconds),
            "dependencies": pa.array(dependencies, pa.string()),
            "first_lead": (item_rows["ecg"].to_numpy() == 0) & (item_rows["lead"].to_numpy() != FUSED),
            "samples": item_rows["length"],
            "beats": counts,
            "beats_kept": pa.repeat(keeps_beats, item.size),
            "classes_kept": ~omits_classes,
            "fitted": self.batch.fitted_flags(item, unit, [unit.work for unit in self.units]),
        }
        tables, is_labelled = {"signals": dataset_table("signals", columns)}, self.batch.is_labelled[item]
        if is_labelled.any():
            # Unaudited labels call every beat normal, so classes cannot be scored against them.
            scores_classes = is_labelled & has_classes & (item_rows["labels"].to_numpy() != LABELS_UNAUDITED)
            scores = score_columns(tallies, self.batch.fs[item], scores_classes)
            tables["scores"] = dataset_table("scores", {**columns, **scores}).filter(is_labelled)
            tables["confusion"] = self._confusion_table(
                item[scores_classes], unit[scores_classes], tallies[scores_classes]
            )
        return {**tables, **self._beat_level_tables(scored)} if keeps_beats else tables

    def _key_columns(self, item: np.ndarray, unit: np.ndarray, row_counts: np.ndarray | int = 1) -> dict[str, pa.Array]:
        """Return the database, record, lead and detector columns for beat lists that have `row_counts` rows each."""
        encoded = {
            name: (array.indices.to_numpy()[item], array.dictionary) for name, array in self._signal_names.items()
        }
        encoded["detector"] = unit.astype(np.int32), self._detector_labels
        return {
            name: _dictionary_array(np.repeat(codes, row_counts), names) for name, (codes, names) in encoded.items()
        }

    def _confusion_table(self, item: np.ndarray, unit: np.ndarray, tallies: np.ndarray) -> pa.Table:
        """Return a row for each non-zero cell of each beat list's confusion matrix of beat classes."""
        matrices = metrics.confusion_matrices(tallies)
        k, reference, called = np.nonzero(matrices)
        classes = {"reference": _CLASS_NAMES.take(reference), "called": _CLASS_NAMES.take(called)}
        return dataset_table(
            "confusion", {**self._key_columns(item[k], unit[k]), **classes, "beats": matrices[k, reference, called]}
        )

    def _beat_level_tables(self, scored: Sequence[ScoredLists]) -> dict[str, pa.Table]:
        """Return the `beats`, `unreadable`, `episodes` and `strips` tables, which need the beats to have been kept."""
        beat_tables, interval_tables, strips = [], [], []
        for lists in scored:
            assert lists.beats
            rows = beat_rows(lists, float(self.batch.fs[lists.item[0]]))
            beat_tables.append(self._beats_table(lists, rows))
            k, kind, start, stop = lists.beats.stretches.T
            columns = {"kind": _INTERVAL_KIND_NAMES.take(kind), "start": start, "stop": stop}
            interval_tables.append(pa.table({**self._key_columns(lists.item[k], lists.unit[k]), **columns}))
            error_rows = np.flatnonzero((rows.outcome == FP) | (rows.outcome == FN))
            error_offsets = np.searchsorted(error_rows, np.append(0, np.cumsum(rows.counts)))
            for k in np.flatnonzero(np.diff(error_offsets)).tolist():
                error_samples = rows.sample[error_rows[error_offsets[k] : error_offsets[k + 1]]]
                strips.append(self._strip_row(lists.item[k], lists.unit[k], error_samples))
        intervals = pa.concat_tables(interval_tables)
        is_unreadable = pc.equal(intervals["kind"], STRETCH_KINDS[UNREADABLE])
        return {
            "beats": pa.concat_tables(beat_tables),
            "unreadable": intervals.filter(is_unreadable).drop_columns("kind"),
            "episodes": intervals.filter(pc.invert(is_unreadable)),
            "strips": table_from_rows("strips", strips),
        }

    def _beats_table(self, scored: ScoredLists, rows: BeatRows) -> pa.Table:
        """Return a `beats` row for each detection and each missed beat."""
        row_count, is_missed = rows.sample.size, rows.outcome == FN

        def detector_column(name: str, arrow_type: pa.DataType) -> pa.Array:
            """Return an optional output of the detector, which is null at missed beats, or throughout if absent."""
            if name in rows.columns:
                return _masked_array(rows.columns[name], is_missed)
            return pa.nulls(row_count, arrow_type)

        def label_column(codes: np.ndarray | None, names: pa.Array) -> pa.Array:
            """Return the labels that the codes stand for, which are null at code 0, or throughout without codes."""
            if codes is None:
                return pa.nulls(row_count, pa.dictionary(pa.int8(), pa.string()))
            return _dictionary_array(codes.view(np.int8), names, codes == 0)

        return pa.table(
            {
                **self._key_columns(scored.item, scored.unit, rows.counts),
                "sample": rows.sample,
                "outcome": _dictionary_array(rows.outcome, _OUTCOME_NAMES),
                "reference_label": label_column(rows.reference, _WFDB_SYMBOLS),
                "error_ms": pa.nulls(row_count, pa.float32()) if rows.error_ms is None else _nan_to_null(rows.error_ms),
                "label": label_column(rows.columns.get("label"), _ASCII_CHARACTERS),
                "confidence": detector_column("confidence", pa.float32()),
                "q_sample": detector_column("q", pa.int64()),
                "s_sample": detector_column("s", pa.int64()),
            }
        )

    def _strip_row(self, item: int, unit: int, error_samples: np.ndarray) -> dict[str, Any]:
        """Return the few seconds of a signal with the most errors, so that a report can plot them without the store."""
        row = self.batch.row(item)
        span, step = round(_STRIP_DURATION_S * row["fs"]), max(int(row["fs"] / _STRIP_RATE_HZ), 1)
        # For each error, count the errors in a window that begins with it and leaves a margin within the strip.
        error_counts = np.searchsorted(error_samples, error_samples + 0.8 * span) - np.arange(error_samples.size)
        first = int(error_counts.argmax())
        middle = int(error_samples[first] + error_samples[first + error_counts[first] - 1]) // 2
        start = min(max(middle - span // 2, 0), max(row["length"] - span, 0))
        values = self.batch.millivolts(item)[start : start + span][::step].astype(np.float32)
        fields = {"detector": self.units[unit].work.label, "errors": error_counts[first], "start": start, "step": step}
        return {**{name: row[name] for name in SIGNAL_KEY}, **fields, "values": values}
