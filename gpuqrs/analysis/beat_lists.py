"""Read a result folder's beats back as one list for each signal and detector."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gpuqrs._util.keys import is_among
from gpuqrs._util.rows import Row, group_rows_by
from gpuqrs.errors import InputError
from gpuqrs.readers.catalogue import LABELS_ABSENT
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FN, FP, OUTCOMES, SIGNAL_KEY, TP
from gpuqrs.scoring.annotations import SYMBOLS

KEY_COLUMNS = (*SIGNAL_KEY, "detector")  # together they identify a beat list
SignalFilter = Mapping[str, Sequence[str]]  # from a column of `signals` to the values that are allowed in it
_FLOAT_COLUMNS = ("error_ms", "confidence")
_NUMERIC_COLUMNS = ("sample", *_FLOAT_COLUMNS)
_CODED_COLUMNS = ("outcome", "reference_label", "label")  # text in the files, and integer codes in a `BeatList`


@dataclass(frozen=True)
class BeatList:
    """Hold one detector's detections and missed beats on one signal, in time order.

    `signal_row` is their row of the dataset `signals`. The arrays are the columns of `beats`. `outcome` indexes
    `OUTCOMES`, and `error_ms` is a matched detection's time less its reference beat's. The two labels are WFDB codes,
    or 0 where there is none.
    """

    signal_row: Row
    sample: np.ndarray
    outcome: np.ndarray
    error_ms: np.ndarray
    confidence: np.ndarray
    reference_label: np.ndarray
    label: np.ndarray

    @property
    def key(self) -> dict[str, str]:
        """Return the database, record, lead and detector, by column name."""
        return {name: self.signal_row[name] for name in KEY_COLUMNS}

    @property
    def fs(self) -> float:
        """Return the signal's sampling rate in hertz."""
        return self.signal_row["fs"]

    @functools.cached_property
    def time_s(self) -> np.ndarray:
        """Return each row's time: that of the reference beat where there is one, and otherwise of the detection."""
        return (self.sample - np.rint(np.nan_to_num(self.error_ms) * (self.fs / 1000))) / self.fs

    @functools.cached_property
    def reference_rows(self) -> np.ndarray:
        """Return the indices of the rows that have a reference beat, in the order of that beat's time."""
        rows = np.flatnonzero((self.outcome == TP) | (self.outcome == FN))
        return rows[np.argsort(self.time_s[rows], kind="stable")]

    @functools.cached_property
    def error_rows(self) -> np.ndarray:
        """Return the indices of the false and the missed beats."""
        return np.flatnonzero((self.outcome == FP) | (self.outcome == FN))


def _to_codes(column: pa.DictionaryArray, names: Sequence[str]) -> np.ndarray:
    """Return the index in `names` of each value of a text column, and 0 for a null.

    The column's dictionary may hold values that no row uses, and those need not be among the names.
    """
    code_of_entry = [names.index(entry) if entry in names else 0 for entry in column.dictionary.to_pylist()]
    codes = np.array([*code_of_entry, 0], np.uint8)
    return codes[column.indices.fill_null(len(column.dictionary)).to_numpy()]


def _read_part(results: ResultFolder, part: str) -> dict[tuple[str, ...], dict[str, np.ndarray]]:
    """Read one file of the dataset `beats`, and return the columns of each beat list in it, by the list's key.

    The rows of one list are contiguous in the file.
    """
    file = f"beats/{part}"
    if not results.folder.exists(file):
        return {}
    text_names = [*KEY_COLUMNS, *_CODED_COLUMNS]
    try:
        source = pq.ParquetFile(pa.BufferReader(results.folder.read(file)), read_dictionary=text_names)
        table = source.read([*text_names, *_NUMERIC_COLUMNS]).unify_dictionaries()
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{results.folder.url}/{file}: cannot be read: {error}") from error
    if not table.num_rows:
        return {}
    text = {name: table[name].combine_chunks() for name in text_names}
    columns = {name: table[name].to_numpy() for name in _NUMERIC_COLUMNS}
    columns |= {name: _to_codes(text[name], OUTCOMES if name == "outcome" else SYMBOLS) for name in _CODED_COLUMNS}
    key_changes = np.any([np.diff(text[name].indices.to_numpy()) for name in KEY_COLUMNS], axis=0)
    boundaries = [0, *(np.flatnonzero(key_changes) + 1).tolist(), table.num_rows]
    keys = zip(*(text[name].take(boundaries[:-1]).to_pylist() for name in KEY_COLUMNS), strict=True)
    return {
        key: {name: values[start:stop] for name, values in columns.items()}
        for key, (start, stop) in zip(keys, itertools.pairwise(boundaries), strict=True)
    }


def select_signals(
    results: ResultFolder, signal_filter: SignalFilter, labelled_only: bool = False
) -> list[dict[str, Any]]:
    """Return the rows of `signals` that pass a filter and whose beats were kept, each with its file name as `part`."""
    rows = results.read_completed(
        "signals", [*KEY_COLUMNS, "fs", "samples", "labels", "content", "checksum", "beats_kept"]
    )
    is_selected = rows["beats_kept"].fill_null(True).to_numpy()
    if labelled_only:
        is_selected = is_selected & (rows["labels"].to_numpy() != LABELS_ABSENT)
    for name, values in signal_filter.items():
        is_selected = is_selected & is_among(rows[name].combine_chunks(), pa.array(values, pa.string()))
    return rows.filter(is_selected).to_pylist()


def read_beat_lists(results: ResultFolder, signal_rows: Sequence[Row]) -> Iterator[BeatList]:
    """Yield the beat list of each row that `select_signals` returned.

    One file is in memory at a time, and within a file the lists of one signal follow each other.
    """
    empty_columns = {
        name: np.empty(0, np.float32 if name in _FLOAT_COLUMNS else np.int64)
        for name in (*_NUMERIC_COLUMNS, *_CODED_COLUMNS)
    }
    for part, rows in group_rows_by(signal_rows, "part").items():
        columns_by_key = _read_part(results, part)
        for key, (signal_row,) in sorted(group_rows_by(rows, *KEY_COLUMNS).items()):
            yield BeatList(signal_row, **columns_by_key.get(key, empty_columns))
