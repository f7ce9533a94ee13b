"""On a worker: from scored lists of beats to the rows of each result dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs.config.variants import Variant
from gpuqrs.engine.lists import KINDS, UNREADABLE
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.beat_rows import BeatRows, beat_rows
from gpuqrs.jobs.worker.scored import Scored
from gpuqrs.readers.catalogue import UNAUDITED
from gpuqrs.results.parquet import table_of
from gpuqrs.results.schemas import FN, FP, FUSED, OUTCOMES, SCHEMAS, SIGNAL
from gpuqrs.resume.units import Unit
from gpuqrs.scoring import metrics
from gpuqrs.scoring.annotations import CLASSES, SYMBOLS
from gpuqrs.scoring.protocols import Protocol
from gpuqrs.scoring.unlabelled import Rates

_STRIP_SECONDS, _STRIP_RATE = 6.0, 180.0
_ASCII, _SYMBOLS = pa.array([chr(code) for code in range(128)]), pa.array(list(SYMBOLS.ljust(64)))
_CLASS_NAMES, _OUTCOMES, _KINDS = pa.array([*CLASSES, "none"]), pa.array(OUTCOMES), pa.array(KINDS)


def _masked(values: np.ndarray, missing: np.ndarray) -> pa.Array:
    """Arrow's own `mask=` takes ten times as long."""
    present = pa.py_buffer(np.packbits(~missing, bitorder="little"))
    buffers = [present, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), values.size, buffers)


def _coded(codes: np.ndarray, names: pa.Array, missing: np.ndarray | None = None) -> pa.Array:
    return pa.DictionaryArray.from_arrays(
        pa.array(codes) if missing is None else _masked(codes, missing), names, safe=False
    )


def _with_nulls(values: np.ndarray) -> pa.Array:
    return _masked(values, np.isnan(values))


def score_columns(tallies: np.ndarray, fs: np.ndarray, classifies: np.ndarray) -> dict[str, pa.Array]:
    counts = metrics.count_columns(tallies, fs)
    columns = {name: _with_nulls(values) for name, values in {**counts, **metrics.ratio_columns(counts)}.items()}
    return {**columns, **{name: _masked(counts[name], ~classifies) for name in metrics.CLASS_COUNTS}}


def table_with(dataset: str, columns: dict[str, Any]) -> pa.Table:
    """Of whichever of these columns the dataset has."""
    return pa.table([columns[name] for name in SCHEMAS[dataset].names], schema=SCHEMAS[dataset])


class Tables:
    """One task's rows. Those of `beats` follow the order of those in `signals`."""

    def __init__(self, batch: Batch, units: Sequence[Unit[Variant]], protocol: Protocol, device: str) -> None:
        self.batch, self.units, self.protocol, self.device = batch, units, protocol, device
        self._names = {name: batch.items[name].combine_chunks().dictionary_encode() for name in SIGNAL}
        self._labels = pa.array([unit.work.label for unit in units])

    def of(self, scored: Sequence[Scored], keeps_beats: bool) -> dict[str, pa.Table]:
        item, unit, counts, rates, tallies, has_labels, seconds, dependencies = (
            np.concatenate([getattr(own, name) for own in scored]) for name in Scored._fields[:8]
        )
        own = self.batch.items.take(item)
        columns = {
            **{name: own[name] for name in (*SIGNAL, "fs", "labels", "checksum", "content", "annotator")},
            **{name: _with_nulls(rates[:, k]) for k, name in enumerate(Rates.__annotations__)},
            "detector": self._labels.take(unit),
            "fingerprint": pa.array([unit.fingerprint for unit in self.units]).take(unit),
            "device": pa.repeat(self.device, item.size),
            "protocol": pa.repeat(self.protocol.name, item.size),
            "window_ms": pa.repeat(1000 * self.protocol.window, item.size),
            "seconds": _with_nulls(seconds),
            "dependencies": pa.array(dependencies, pa.string()),
            "first_lead": (own["ecg"].to_numpy() == 0) & (own["lead"].to_numpy() != FUSED),
            "samples": own["length"],
            "beats": counts,
            "beats_kept": pa.repeat(keeps_beats, item.size),
            "fitted": self.batch.fitted(item, unit, [unit.work for unit in self.units]),
        }
        tables, labelled = {"signals": table_with("signals", columns)}, self.batch.labelled[item]
        if labelled.any():
            # Unaudited labels call every beat normal.
            classifies = labelled & has_labels & (own["labels"].to_numpy() != UNAUDITED)
            scores = score_columns(tallies, self.batch.fs[item], classifies)
            tables["scores"] = table_with("scores", {**columns, **scores}).filter(labelled)
            tables["confusion"] = self._confusion(item[classifies], unit[classifies], tallies[classifies])
        return {**tables, **self._of_beats(scored)} if keeps_beats else tables

    def _keys(self, item: np.ndarray, unit: np.ndarray, counts: np.ndarray | int = 1) -> dict[str, pa.Array]:
        """For lists of `counts` rows each."""
        codes = {name: (array.indices.to_numpy()[item], array.dictionary) for name, array in self._names.items()}
        codes["detector"] = unit.astype(np.int32), self._labels
        return {name: _coded(np.repeat(own, counts), names) for name, (own, names) in codes.items()}

    def _confusion(self, item: np.ndarray, unit: np.ndarray, tallies: np.ndarray) -> pa.Table:
        table = metrics.confusion(tallies)
        k, reference, called = np.nonzero(table)
        cells = {"reference": _CLASS_NAMES.take(reference), "called": _CLASS_NAMES.take(called)}
        return table_with("confusion", {**self._keys(item[k], unit[k]), **cells, "beats": table[k, reference, called]})

    def _of_beats(self, scored: Sequence[Scored]) -> dict[str, pa.Table]:
        beats, stretches, strips = [], [], []
        for own in scored:
            assert own.beats
            rows = beat_rows(own, float(self.batch.fs[own.item[0]]))
            beats.append(self._beats(own, rows))
            k, kind, start, stop = own.beats.stretches.T
            about = {"kind": _KINDS.take(kind), "start": start, "stop": stop}
            stretches.append(pa.table({**self._keys(own.item[k], own.unit[k]), **about}))
            wrong = np.flatnonzero((rows.outcome == FP) | (rows.outcome == FN))
            ends = np.searchsorted(wrong, np.append(0, np.cumsum(rows.counts)))
            for k in np.flatnonzero(np.diff(ends)).tolist():
                strips.append(self._strip(own.item[k], own.unit[k], rows.sample[wrong[ends[k] : ends[k + 1]]]))
        flagged = pa.concat_tables(stretches)
        is_unreadable = pc.equal(flagged["kind"], KINDS[UNREADABLE])
        return {
            "beats": pa.concat_tables(beats),
            "unreadable": flagged.filter(is_unreadable).drop_columns("kind"),
            "episodes": flagged.filter(pc.invert(is_unreadable)),
            "strips": table_of("strips", strips),
        }

    def _beats(self, scored: Scored, rows: BeatRows) -> pa.Table:
        total, missed = rows.sample.size, rows.outcome == FN

        def optional(name: str, kind: pa.DataType) -> pa.Array:
            return _masked(rows.columns[name], missed) if name in rows.columns else pa.nulls(total, kind)

        def text(codes: np.ndarray | None, names: pa.Array) -> pa.Array:
            if codes is None:
                return pa.nulls(total, pa.dictionary(pa.int8(), pa.string()))
            return _coded(codes.view(np.int8), names, codes == 0)

        return pa.table(
            {
                **self._keys(scored.item, scored.unit, rows.counts),
                "sample": rows.sample,
                "outcome": _coded(rows.outcome, _OUTCOMES),
                "reference_label": text(rows.reference, _SYMBOLS),
                "error_ms": pa.nulls(total, pa.float32()) if rows.error_ms is None else _with_nulls(rows.error_ms),
                "label": text(rows.columns.get("label"), _ASCII),
                "confidence": optional("confidence", pa.float32()),
                "q_sample": optional("q", pa.int64()),
                "s_sample": optional("s", pa.int64()),
            }
        )

    def _strip(self, item: int, unit: int, errors: np.ndarray) -> dict[str, Any]:
        """The few seconds with the most errors, so that a report needs no store."""
        row = self.batch.row(item)
        span, step = round(_STRIP_SECONDS * row["fs"]), max(int(row["fs"] / _STRIP_RATE), 1)
        crowd = np.searchsorted(errors, errors + 0.8 * span) - np.arange(errors.size)
        first = int(crowd.argmax())
        middle = int(errors[first] + errors[first + crowd[first] - 1]) // 2
        start = min(max(middle - span // 2, 0), max(row["length"] - span, 0))
        values = self.batch.millivolts(item)[start : start + span][::step].astype(np.float32)
        about = {"detector": self.units[unit].work.label, "errors": crowd[first], "start": start, "step": step}
        return {**{name: row[name] for name in SIGNAL}, **about, "values": values}
