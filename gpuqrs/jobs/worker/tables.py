"""On a worker: from detected beats to the rows of each result dataset."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs.engine.detector import Beats
from gpuqrs.jobs.variants import Variant
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.readers.catalogue import UNAUDITED
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import FUSED, OUTCOMES, SCHEMAS, SIGNAL
from gpuqrs.scoring import metrics
from gpuqrs.scoring.annotations import CLASSES, SYMBOLS, Annotations
from gpuqrs.scoring.matching import UNMATCHED, Match, match
from gpuqrs.scoring.unlabelled import heart_rates

_TP, _FP, _FN, _UNSCORED = range(len(OUTCOMES))
_STRIP_SECONDS, _STRIP_RATE = 6.0, 180.0
_ASCII, _SYMBOLS = pa.array([chr(code) for code in range(128)]), pa.array(list(SYMBOLS.ljust(64)))
_CLASS_NAMES = [*CLASSES, "none"]


def score_row(pairs: Match, classifies: bool, table: np.ndarray | None = None) -> dict[str, Any]:
    counts = metrics.counts(pairs, table)
    return {**counts, **metrics.ratios(counts), **({} if classifies else dict.fromkeys(metrics.CLASS_COUNTS))}


def match_item(batch: Batch, item: int, beats: Beats, k: int, protocol: str) -> Match:
    """Item `item` of the batch against list k of `beats`."""
    reference, own = batch.reference(item), beats.span(k)
    assert reference is not None
    label = beats.columns["label"][own] if "label" in beats.columns else None
    found = Annotations.of_beats(beats.sample[own], float(batch.fs[item]), label)
    return match(reference, found, int(batch.lengths[item]), protocol)


def _coded(codes: np.ndarray, names: pa.Array, missing: np.ndarray | None = None) -> pa.Array:
    return pa.DictionaryArray.from_arrays(pa.array(codes.astype(np.int32), mask=missing), names, safe=False)


class Tables:
    """Collects one task's rows. The rows of `beats` follow the order of those in `signals`."""

    def __init__(self, batch: Batch, protocol: str, device: str) -> None:
        self.batch, self.protocol, self.device = batch, protocol, device
        self._names = {name: batch.items[name].combine_chunks().dictionary_encode() for name in SIGNAL}
        self._rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._tables: dict[str, list[pa.Table]] = defaultdict(list)

    def finish(self) -> dict[str, pa.Table]:
        tables = {name: pa.concat_tables(parts) for name, parts in self._tables.items()}
        return {**tables, **{name: table_of(name, rows) for name, rows in self._rows.items()}}

    def add(self, variant: Variant, fingerprint: str, items: np.ndarray, beats: Beats) -> None:
        detector = variant.label
        counts, total = np.diff(beats.offsets), beats.sample.size
        columns = {
            "item": np.repeat(items, counts),
            "sample": beats.sample,
            "outcome": np.full(total, _UNSCORED, np.int8),
            "reference": np.zeros(total, np.uint8),
            "error_ms": np.full(total, np.nan, np.float32),
            **beats.columns,
        }
        missed = [
            self._score(variant, int(items[k]), beats, k, columns)
            for k in np.flatnonzero(self.batch.labelled[items]).tolist()
        ]
        if missed:
            places, added = np.concatenate([m["place"] for m in missed]), {**columns}
            for name, values in columns.items():
                extra = np.concatenate([m[name] for m in missed]) if name in missed[0] else 0
                added[name] = np.insert(values, places, extra)
            columns = added
        self._tables["beats"].append(self._beats(detector, columns))
        self._tables["signals"].append(self._signals(variant, fingerprint, items, beats))
        if beats.unreadable.size:
            k, start, stop = beats.unreadable.T
            keyed = {**self._keys(items[k], detector), "start": start, "stop": stop}
            self._tables["unreadable"].append(pa.table(keyed).cast(SCHEMAS["unreadable"]))

    def _keys(self, items: np.ndarray, detector: str) -> dict[str, pa.Array]:
        keys = {name: _coded(array.indices.to_numpy()[items], array.dictionary) for name, array in self._names.items()}
        return {**keys, "detector": _coded(np.zeros(items.size, np.int32), pa.array([detector]))}

    def _beats(self, detector: str, columns: dict[str, np.ndarray]) -> pa.Table:
        total, missed = columns["sample"].size, columns["outcome"] == _FN

        def optional(name: str, kind: pa.DataType) -> pa.Array:
            return pa.array(columns[name], kind, mask=missed) if name in columns else pa.nulls(total, kind)

        label = columns.get("label", np.zeros(total, np.uint8))
        return pa.table(
            {
                **self._keys(columns["item"], detector),
                "sample": columns["sample"],
                "outcome": _coded(columns["outcome"], pa.array(OUTCOMES)),
                "reference_label": _coded(columns["reference"], _SYMBOLS, columns["reference"] == 0),
                "error_ms": pa.array(columns["error_ms"], mask=columns["outcome"] != _TP),
                "label": _coded(label, _ASCII, label == 0),
                "confidence": optional("confidence", pa.float32()),
                "q_sample": optional("q", pa.int64()),
                "s_sample": optional("s", pa.int64()),
            }
        )

    def _signals(self, variant: Variant, fingerprint: str, items: np.ndarray, beats: Beats) -> pa.Table:
        own, fs = self.batch.items.take(items), self.batch.fs[items]
        rates = (pa.array(row, mask=np.isnan(row)) for row in heart_rates(beats.offsets, beats.sample, fs))
        labelled, fitted = self.batch.labelled[items], np.full(items.size, None)
        fitted[labelled] = [self.batch.fitted(item, variant) for item in items[labelled].tolist()]
        constants = {"detector": variant.label, "fingerprint": fingerprint, "device": self.device}
        columns = {
            **{name: own[name] for name in (*SIGNAL, "fs", "labels", "checksum", "content", "annotator")},
            **{name: pa.repeat(text, items.size) for name, text in constants.items()},
            **dict(zip(("mean_bpm", "min_bpm", "max_bpm", "rmssd_ms"), rates, strict=True)),
            "first_lead": (own["ecg"].to_numpy() == 0) & (own["lead"].to_numpy() != FUSED),
            "samples": own["length"],
            "beats": np.diff(beats.offsets),
            "fitted": pa.array(fitted, pa.bool_()),
        }
        return pa.table(columns, SCHEMAS["signals"])

    def _score(
        self, variant: Variant, item: int, beats: Beats, k: int, columns: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Fill in the outcomes of one signal's beats, and return the rows of those that it missed."""
        pairs, own, fs = match_item(self.batch, item, beats, k, self.protocol), beats.span(k), self.batch.fs[item]
        row = {name: self.batch.items[name][item].as_py() for name in (*SIGNAL, "labels")}
        key, table = {**row, "detector": variant.label}, metrics.confusion(pairs)
        classifies = "label" in beats.columns and row["labels"] != UNAUDITED  # such labels call every beat normal
        about = {"protocol": self.protocol, "fitted": self.batch.fitted(item, variant)}
        self._rows["scores"].append({**key, **about, **score_row(pairs, classifies, table)})
        for a, b in np.argwhere(table) if classifies else ():
            cell = {"reference": _CLASS_NAMES[a], "called": _CLASS_NAMES[b], "beats": table[a, b]}
            self._rows["confusion"].append({**key, **cell})
        paired, false, found = pairs.of_test >= 0, pairs.of_test == UNMATCHED, pairs.test.sample
        partner, lost = pairs.of_test[paired], np.flatnonzero(pairs.of_reference == UNMATCHED)
        columns["outcome"][own][paired], columns["outcome"][own][false] = _TP, _FP
        columns["reference"][own][paired] = pairs.reference.code[partner]
        columns["error_ms"][own][paired] = (found[paired] - pairs.reference.sample[partner]) * (1000 / fs)
        sample = pairs.reference.sample[lost]
        self._add_strip(key, item, np.sort(np.append(found[false], sample)))
        return {
            "place": own.start + np.searchsorted(found, sample),
            "item": np.full(lost.size, item),
            "sample": sample,
            "outcome": np.full(lost.size, _FN),
            "reference": pairs.reference.code[lost],
        }

    def _add_strip(self, key: dict[str, Any], item: int, errors: np.ndarray) -> None:
        """Keep the few seconds with the most errors, so that a report needs no store."""
        if not errors.size:
            return
        fs, length = self.batch.fs[item], int(self.batch.lengths[item])
        span, step = round(_STRIP_SECONDS * fs), max(int(fs / _STRIP_RATE), 1)
        crowd = np.searchsorted(errors, errors + 0.8 * span) - np.arange(errors.size)
        first = int(crowd.argmax())
        middle = (errors[first] + errors[first + crowd[first] - 1]) // 2
        start = int(np.clip(middle - span // 2, 0, max(length - span, 0)))
        values = self.batch.millivolts(item)[start : start + span][::step].astype(np.float32)
        self._rows["strips"].append({**key, "errors": crowd[first], "start": start, "step": step, "values": values})
