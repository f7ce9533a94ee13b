"""Read a result folder's beats back in batches of *beat lists*, each one detector's beats on one signal.

A batch is analysed as a whole, so that many short records cost little more than one long record.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gpuqrs._util.keys import composite_keys, factorize, index_in, is_among
from gpuqrs.errors import InputError
from gpuqrs.readers.catalogue import LABELS_ABSENT
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.integrity import check_is_whole
from gpuqrs.results.schemas import FN, FP, OUTCOMES, SIGNAL_KEY, TP
from gpuqrs.scoring.annotations import SYMBOLS

KEY_COLUMNS = (*SIGNAL_KEY, "detector")  # together they identify a beat list
SignalFilter = Mapping[str, Sequence[str]]  # from a column of `signals` to the values that are allowed in it
_NUMERIC_COLUMNS = ("sample", "error_ms", "confidence")
_CODED_COLUMNS = ("outcome", "reference_label", "label")  # text in the files, and integer codes in a `BeatBatch`
_BATCH_BEATS = 1 << 16  # a batch ends with the list that brings it to about this size


def list_time_keys(list_index: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return keys that sort by beat list and then by time, as NumPy sorts complex numbers by real part first."""
    keys = np.empty(times.size, complex)
    keys.real, keys.imag = list_index, times
    return keys


@dataclass(frozen=True)
class BeatBatch:
    """Hold the detections and missed beats of some beat lists, one list after another, each in time order.

    `signals` has each list's row of the dataset `signals`, and `list_index` says which list each beat is in. The other
    arrays are the columns of `beats`. `outcome` indexes `OUTCOMES`, and `error_ms` is a matched detection's time less
    its reference beat's. The two labels are WFDB codes, or 0 where there is none.
    """

    signals: pa.Table
    list_index: np.ndarray
    sample: np.ndarray
    outcome: np.ndarray
    error_ms: np.ndarray
    confidence: np.ndarray
    reference_label: np.ndarray
    label: np.ndarray

    @functools.cached_property
    def fs(self) -> np.ndarray:
        """Return each list's sampling rate in hertz."""
        return self.signals["fs"].to_numpy()

    @functools.cached_property
    def time_s(self) -> np.ndarray:
        """Return each row's time: that of the reference beat where there is one, and otherwise of the detection."""
        fs = self.fs[self.list_index]
        return (self.sample - np.rint(np.nan_to_num(self.error_ms) * (fs / 1000).astype(np.float32))) / fs

    @functools.cached_property
    def reference_rows(self) -> np.ndarray:
        """Return the indices of the rows that have a reference beat, by list and then by that beat's time."""
        rows = np.flatnonzero((self.outcome == TP) | (self.outcome == FN))
        return rows[np.argsort(self.time_keys(rows), kind="stable")]

    @functools.cached_property
    def error_rows(self) -> np.ndarray:
        """Return the indices of the false and the missed beats."""
        return np.flatnonzero((self.outcome == FP) | (self.outcome == FN))

    def time_keys(self, rows: np.ndarray, time_scale: float = 1.0) -> np.ndarray:
        """Return the `list_time_keys` of some rows, with their times multiplied by `time_scale`."""
        return list_time_keys(self.list_index[rows], self.time_s[rows] * time_scale)

    def list_bounds(self, rows: np.ndarray) -> np.ndarray:
        """Return where each list starts among some rows, which are in order of list, and where the last one stops."""
        return np.searchsorted(self.list_index[rows], np.arange(self.signals.num_rows + 1))


def _to_codes(column: pa.DictionaryArray, names: Sequence[str]) -> np.ndarray:
    """Return the index in `names` of each value of a text column, and 0 for a null.

    The column's dictionary may hold values that no row uses, and those need not be among the names.
    """
    code_of_entry = [names.index(entry) if entry in names else 0 for entry in column.dictionary.to_pylist()]
    codes = np.array([*code_of_entry, 0], np.uint8)
    return codes[column.indices.fill_null(len(column.dictionary)).to_numpy()]


def _read_part(results: ResultFolder, part: str) -> tuple[pa.Array, np.ndarray, dict[str, np.ndarray]]:
    """Read one file of the dataset `beats`, in which the rows of each beat list are contiguous.

    Returns each list's composite key, the rows at which the lists start and the last one stops, and the columns.
    """
    file, text_names = f"beats/{part}", [*KEY_COLUMNS, *_CODED_COLUMNS]
    table = None
    if results.folder.exists(file):
        try:
            source = pq.ParquetFile(pa.BufferReader(results.folder.read(file)), read_dictionary=text_names)
            table = source.read([*text_names, *_NUMERIC_COLUMNS]).unify_dictionaries()
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{results.folder.url}/{file}: cannot be read: {error}") from error
    if table is None or not table.num_rows:
        no_beats = {name: np.empty(0, np.int64) for name in (*_NUMERIC_COLUMNS, *_CODED_COLUMNS)}
        return pa.array([], pa.string()), np.zeros(1, int), no_beats
    text = {name: table[name].combine_chunks() for name in text_names}
    columns = {name: table[name].to_numpy() for name in _NUMERIC_COLUMNS}
    columns |= {name: _to_codes(text[name], OUTCOMES if name == "outcome" else SYMBOLS) for name in _CODED_COLUMNS}
    key_changes = np.any([np.diff(text[name].indices.to_numpy()) for name in KEY_COLUMNS], axis=0)
    bounds = np.r_[0, np.flatnonzero(key_changes) + 1, table.num_rows]
    first_rows = pa.table({name: text[name].take(bounds[:-1]) for name in KEY_COLUMNS})
    return composite_keys(first_rows, KEY_COLUMNS), bounds, columns


def select_signals(results: ResultFolder, signal_filter: SignalFilter, labelled_only: bool = False) -> pa.Table:
    """Return the rows of `signals` that pass a filter and whose beats were kept, each with its file name as `part`."""
    check_is_whole(results)  # the viewer stays open for long, and a lost part of `beats` would read as no beats
    columns = [*KEY_COLUMNS, "fs", "samples", "labels", "content", "checksum", "beats_kept"]
    value_sets = {name: pa.array(values, pa.string()) for name, values in signal_filter.items()}
    selected = [results.read_completed("signals", columns, [])]
    for part in results.parts("signals"):  # one at a time, since all the rows of a large sweep would fill the memory
        rows = results.read_completed("signals", columns, [part])
        is_selected = rows["beats_kept"].fill_null(True).to_numpy()
        if labelled_only:
            is_selected = is_selected & ~is_among(rows["labels"].combine_chunks(), pa.array([LABELS_ABSENT]))
        for name, values in value_sets.items():
            is_selected = is_selected & is_among(rows[name].combine_chunks(), values)
        selected.append(rows.filter(is_selected))
    return pa.concat_tables(selected).combine_chunks()


def split_runs(values: np.ndarray) -> Iterator[tuple[int, int]]:
    """Return the start and the stop of each run of equal values."""
    changes = (values[1:] != values[:-1]).nonzero()[0] + 1
    return itertools.pairwise([0, *changes.tolist(), values.size] if values.size else [])


def read_beat_batches(results: ResultFolder, signals: pa.Table) -> Iterator[BeatBatch]:
    """Yield the beat lists of the rows that `select_signals` returned, in batches.

    One file is in memory at a time, and within a file the lists of one signal follow each other.
    """
    for part_start, part_stop in split_runs(factorize(signals["part"].combine_chunks())):
        of_part = signals[part_start:part_stop].sort_by([(name, "ascending") for name in KEY_COLUMNS])
        keys, bounds, columns = _read_part(results, of_part["part"][0].as_py())
        in_file = index_in(composite_keys(of_part, KEY_COLUMNS), keys)  # -1 for a list without beats
        starts, sizes = bounds[in_file], np.append(np.diff(bounds), 0)[in_file]
        offsets = np.cumsum(sizes) - sizes
        for first, stop in split_runs(offsets // _BATCH_BEATS):
            list_index = np.repeat(np.arange(stop - first), sizes[first:stop])
            rows = (starts - offsets)[first:stop][list_index] + offsets[first] + np.arange(list_index.size)
            yield BeatBatch(of_part[first:stop], list_index, **{name: values[rows] for name, values in columns.items()})
