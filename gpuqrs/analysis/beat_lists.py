"""A result folder's beats, read back as one list for each signal and detector."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gpuqrs._util.keys import among
from gpuqrs._util.rows import Row, grouped
from gpuqrs.errors import InputError
from gpuqrs.readers.catalogue import ABSENT
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FN, FP, OUTCOMES, SIGNAL, TP
from gpuqrs.scoring.annotations import SYMBOLS

KEY = (*SIGNAL, "detector")
Only = Mapping[str, Sequence[str]]  # the values that some columns of `signals` are to have
_NUMBERS, _CODED = ("sample", "error_ms", "confidence"), ("outcome", "reference_label", "label")


@dataclass(frozen=True)
class BeatList:
    """Detections and missed beats in time order. `about` is their row of `signals`. Labels are WFDB codes, or 0."""

    about: Row
    sample: np.ndarray
    outcome: np.ndarray
    error_ms: np.ndarray
    confidence: np.ndarray
    reference_label: np.ndarray
    label: np.ndarray

    @property
    def key(self) -> dict[str, str]:
        return {name: self.about[name] for name in KEY}

    @property
    def fs(self) -> float:
        return self.about["fs"]

    @functools.cached_property
    def time(self) -> np.ndarray:
        """In seconds: of the reference beat where there is one, and otherwise of the detection."""
        return (self.sample - np.rint(np.nan_to_num(self.error_ms) * (self.fs / 1000))) / self.fs

    @functools.cached_property
    def reference(self) -> np.ndarray:
        """The rows that have a reference beat, in the order of its time."""
        rows = np.flatnonzero((self.outcome == TP) | (self.outcome == FN))
        return rows[np.argsort(self.time[rows], kind="stable")]

    @functools.cached_property
    def wrong(self) -> np.ndarray:
        return np.flatnonzero((self.outcome == FP) | (self.outcome == FN))


def _codes(column: pa.DictionaryArray, names: Sequence[str]) -> np.ndarray:
    """Each value's place among the names, and 0 for a null. The dictionary may hold values that are not used."""
    places = np.array(
        [*(names.index(own) if own in names else 0 for own in column.dictionary.to_pylist()), 0], np.uint8
    )
    return places[column.indices.fill_null(len(column.dictionary)).to_numpy()]


def _read_part(results: ResultFolder, part: str) -> dict[tuple[str, ...], dict[str, np.ndarray]]:
    """Each list's columns. Its rows lie together."""
    file = f"beats/{part}"
    if not results.folder.exists(file):
        return {}
    try:
        source = pq.ParquetFile(pa.BufferReader(results.folder.read(file)), read_dictionary=[*KEY, *_CODED])
        table = source.read([*KEY, *_CODED, *_NUMBERS]).unify_dictionaries()
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{results.folder.url}/{file}: cannot be read: {error}") from error
    if not table.num_rows:
        return {}
    text = {name: table[name].combine_chunks() for name in (*KEY, *_CODED)}
    columns = {name: table[name].to_numpy() for name in _NUMBERS}
    columns |= {name: _codes(text[name], OUTCOMES if name == "outcome" else SYMBOLS) for name in _CODED}
    changes = np.any([np.diff(text[name].indices.to_numpy()) for name in KEY], axis=0)
    ends = [0, *(np.flatnonzero(changes) + 1).tolist(), table.num_rows]
    keys = zip(*(text[name].take(ends[:-1]).to_pylist() for name in KEY), strict=True)
    return {
        key: {name: values[start:stop] for name, values in columns.items()}
        for key, (start, stop) in zip(keys, itertools.pairwise(ends), strict=True)
    }


def signals_of(results: ResultFolder, only: Only, labelled: bool = False) -> list[dict[str, Any]]:
    """The rows of `signals` whose beats were kept, each with its `part`."""
    rows = results.ledger("signals", [*KEY, "fs", "samples", "labels", "content", "checksum", "beats_kept"])
    wanted = rows["beats_kept"].fill_null(True).to_numpy()
    if labelled:
        wanted = wanted & (rows["labels"].to_numpy() != ABSENT)
    for name, values in only.items():
        wanted = wanted & among(rows[name].combine_chunks(), pa.array(values, pa.string()))
    return rows.filter(wanted).to_pylist()


def lists_of(results: ResultFolder, signals: Sequence[Row]) -> Iterator[BeatList]:
    """One file is in memory at a time, and within it a signal's lists come together."""
    nothing = {name: np.empty(0, np.float32 if name in _NUMBERS[1:] else np.int64) for name in (*_NUMBERS, *_CODED)}
    for part, rows in grouped(signals, "part").items():
        found = _read_part(results, part)
        for key, (about,) in sorted(grouped(rows, *KEY).items()):
            yield BeatList(about, **found.get(key, nothing))
