"""Compute the tables that are made on demand: every error with its cause, counts by context, and HRV.

A *facet* is a way to break the scores down, such as by rhythm or by noise level.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import composite_keys, factorize
from gpuqrs._util.text import format_counted_noun
from gpuqrs.analysis.beat_lists import (
    KEY_COLUMNS,
    BeatBatch,
    SignalFilter,
    read_beat_batches,
    select_signals,
    split_runs,
)
from gpuqrs.analysis.causes import assign_causes
from gpuqrs.analysis.context import ReferenceEpisodes, local_heart_rate
from gpuqrs.analysis.hrv import HRV_SCHEMA, hrv_tables
from gpuqrs.analysis.stored_ecg import EcgFinder
from gpuqrs.analysis.waveform_features import AnnotatedSignal, WaveformFeatures, measure_waveforms
from gpuqrs.errors import SignalWarning
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FP, FUSED, OUTCOMES, SIGNAL_KEY, UNSCORED
from gpuqrs.scoring.annotations import SYMBOLS
from gpuqrs.species import HUMAN, species_speed_factor

_TEXT = pa.string()
_INT = pa.int64()
_FLOAT = pa.float64()
_KEY_FIELDS = dict.fromkeys(KEY_COLUMNS, _TEXT)
ERRORS_SCHEMA = pa.schema(
    _KEY_FIELDS
    | {"sample": _INT, "time_s": _FLOAT}
    | dict.fromkeys(("outcome", "cause", "reference_label", "rhythm", "quality"), _TEXT)
    | {"bpm": _FLOAT, "noise": _FLOAT}
)
# `name` is one of the facet's values, such as AFIB.
_COUNTS_SCHEMA = pa.schema(
    {"database": _TEXT, "fused": pa.bool_(), "detector": _TEXT, "facet": _TEXT, "name": _TEXT}
    | dict.fromkeys(("tp", "fp", "fn"), _INT)
)
_ECG_COLUMNS = [*SIGNAL_KEY, "fs", "samples", "content", "checksum"]  # of `signals`, to find the samples by
_HEART_RATE_BAND_STARTS_BPM = (0, 40, 60, 80, 100, 120, 150)  # for a human
_NOISE_BAND_STARTS = (0, 0.025, 0.05, 0.1, 0.15, 0.3)
_SYMBOL_OF_CODE = pa.array([symbol.strip() or None for symbol in SYMBOLS], _TEXT)
_FacetFunction = Callable[[BeatBatch, np.ndarray], dict[str, pa.Array]]  # gives each facet's values at some rows


def _band_names(values: np.ndarray, band_starts: Sequence[float]) -> pa.Array:
    """Return the lower edge of the band that holds each value, as text, or null for NaN."""
    names = pa.array([None, *(f"{start:g}" for start in band_starts)], _TEXT)
    return names.take(np.where(np.isnan(values), 0, np.searchsorted(band_starts, values, "right")))


class DerivedTableBuilder:
    """Build a result folder's derived tables, for the signals and detectors that pass `signal_filter`.

    `time_scale` is how many times faster the species' heart is than a human's.
    """

    def __init__(self, results: ResultFolder, signal_filter: SignalFilter | None = None) -> None:
        self.results, self.signal_filter = results, signal_filter or {}
        self.time_scale = species_speed_factor(results.settings().get("species", HUMAN))
        self.signals_without_ecg: set[tuple[str, ...]] = set()
        # The last signal that was measured, with its key and checksum. Its other detectors may be in the next batch,
        # and are measured against the same true beats.
        self._last_signal: tuple[Any, AnnotatedSignal] | None = None

    @functools.cached_property
    def episodes(self) -> ReferenceEpisodes:
        """Return the reference's episodes of rhythm and quality, which are read on first use."""
        return ReferenceEpisodes(self.results)

    @functools.cached_property
    def ecg_finder(self) -> EcgFinder:
        """Return the object that finds a signal's samples in the folder's stores."""
        return EcgFinder(self.results)

    def _beat_batches(self, labelled_only: bool = True) -> Iterator[BeatBatch]:
        """Yield the beat lists that pass the filter, and then warn if `signals_without_ecg` grew meanwhile."""
        count_before = len(self.signals_without_ecg)
        yield from read_beat_batches(self.results, select_signals(self.results, self.signal_filter, labelled_only))
        if len(self.signals_without_ecg) > count_before:
            warnings.warn(f"{self.results.folder.url}: {self.missing_ecg_note}", SignalWarning, stacklevel=2)

    @property
    def missing_ecg_note(self) -> str:
        """Return a note on how many signals so far had their ECG in no store, or an empty string if none."""
        if not self.signals_without_ecg:
            return ""
        count = format_counted_noun(len(self.signals_without_ecg), "signal")
        return (
            f"no store holds the samples of {count}, so their noise levels, and causes that need the ECG, are lacking"
        )

    def _measure_waveform(self, beats: BeatBatch, rows: np.ndarray, noise_only: bool = False) -> WaveformFeatures:
        """Measure the ECG around some rows of a batch, which are in ascending order, for all detectors at once.

        If no store holds a signal, add it to `signals_without_ecg` and leave its features unknown.
        """
        signals, signal_index, list_index = list[AnnotatedSignal](), np.full(rows.size, -1), beats.list_index[rows]
        spans = list(split_runs(factorize(composite_keys(beats.signals, (*SIGNAL_KEY, "checksum")))[list_index]))
        first_lists = list_index[[start for start, _ in spans]]
        signal_rows = beats.signals.select(_ECG_COLUMNS).take(first_lists).to_pylist()
        true_rows = np.flatnonzero(beats.outcome != FP)
        true_beats_s = np.sort(beats.time_keys(true_rows, self.time_scale), kind="stable").imag
        bounds = beats.list_bounds(true_rows).tolist()
        for (start, stop), index, signal_row, ecg in zip(
            spans, first_lists.tolist(), signal_rows, self.ecg_finder.find_all(signal_rows), strict=True
        ):
            signal_key = tuple(signal_row[name] for name in SIGNAL_KEY)
            if ecg is None:
                self.signals_without_ecg.add(signal_key)
                continue
            identity = signal_key, signal_row["checksum"]
            if self._last_signal is None or self._last_signal[0] != identity:
                beats_s = true_beats_s[bounds[index] : bounds[index + 1]]
                self._last_signal = identity, AnnotatedSignal(ecg, signal_row["fs"] / self.time_scale, beats_s)
            signal_index[start:stop] = len(signals)
            signals.append(self._last_signal[1])
        return measure_waveforms(signals, signal_index, beats.time_s[rows] * self.time_scale, noise_only)

    def errors_of(self, beats: BeatBatch) -> pa.Table:
        """Return a row for each false or missed beat of one batch, with its likely cause and its context."""
        rows = beats.error_rows
        if not rows.size:
            return ERRORS_SCHEMA.empty_table()
        episodes, bpm = self.episodes.names_at(beats, rows), local_heart_rate(beats, rows)
        waveform = self._measure_waveform(beats, rows)
        columns = {
            **{name: beats.signals[name].take(beats.list_index[rows]) for name in KEY_COLUMNS},
            **episodes,
            "sample": beats.sample[rows],
            "time_s": beats.time_s[rows],
            "outcome": pa.array(OUTCOMES).take(beats.outcome[rows]),
            "cause": assign_causes(beats, episodes, bpm, waveform, self.time_scale),
            "reference_label": _SYMBOL_OF_CODE.take(beats.reference_label[rows]),
            "bpm": pa.array(bpm, from_pandas=True),
            "noise": pa.array(waveform.noise_level, from_pandas=True),
        }
        return pa.table(columns, ERRORS_SCHEMA)

    def errors(self) -> pa.Table:
        """Build the table `errors`, which has a row for each false or missed beat."""
        return pa.concat_tables([ERRORS_SCHEMA.empty_table(), *map(self.errors_of, self._beat_batches())])

    def hrv(self) -> pa.Table:
        """Build the table `hrv`, which has each signal's heart-rate variability by each detector and the reference."""
        tables = hrv_tables(self._beat_batches(labelled_only=False), self.time_scale)
        return pa.concat_tables([HRV_SCHEMA.empty_table(), *tables])

    def _count_outcomes(self, facets_at: _FacetFunction) -> pa.Table:
        """Count the found, false and missed beats for each database, detector and value of each facet."""
        totals: dict[tuple[Any, ...], np.ndarray] = {}
        outcome_count = UNSCORED  # the codes of the scored outcomes are those below it
        for beats in self._beat_batches():
            rows, groups = np.flatnonzero(beats.outcome != UNSCORED), dict[tuple[str, bool, str], int]()
            keys = zip(*(beats.signals[name].to_pylist() for name in ("database", "lead", "detector")), strict=True)
            group_of_list = np.array(
                [
                    groups.setdefault((database, lead == FUSED, detector), len(groups))
                    for database, lead, detector in keys
                ]
            )
            for facet, values in facets_at(beats, rows).items():
                names = values.dictionary_encode(null_encoding="encode")
                shape = len(groups), len(names.dictionary), outcome_count
                cells = group_of_list[beats.list_index[rows]] * shape[1] + names.indices.to_numpy()
                counts = np.bincount(cells * outcome_count + beats.outcome[rows], minlength=math.prod(shape))
                for (group, name), cell_counts in zip(
                    itertools.product(groups, names.dictionary.to_pylist()),
                    counts.reshape(-1, outcome_count),
                    strict=True,
                ):
                    if cell_counts.any():
                        totals[*group, facet, name] = totals.get((*group, facet, name), 0) + cell_counts
        table_rows = [(*key, *total.tolist()) for key, total in totals.items()]
        return pa.Table.from_pylist(
            [dict(zip(_COUNTS_SCHEMA.names, row, strict=True)) for row in table_rows], _COUNTS_SCHEMA
        )

    def context_counts(self) -> pa.Table:
        """Count the found, false and missed beats by rhythm, signal quality, heart rate and beat type."""

        def facets_at(beats: BeatBatch, rows: np.ndarray) -> dict[str, pa.Array]:
            """Return the rhythm, quality, band of heart rate and beat type at some rows of a batch."""
            band_starts = [self.time_scale * start for start in _HEART_RATE_BAND_STARTS_BPM]
            return self.episodes.names_at(beats, rows) | {
                "bpm": _band_names(local_heart_rate(beats, rows), band_starts),
                "beat_type": _SYMBOL_OF_CODE.take(beats.reference_label[rows]),
            }

        return self._count_outcomes(facets_at)

    def noise_counts(self) -> pa.Table:
        """Count the found, false and missed beats by noise level, which reads all of every labelled signal."""

        def facets_at(beats: BeatBatch, rows: np.ndarray) -> dict[str, pa.Array]:
            """Return the band of noise level at some rows of a batch."""
            noise_levels = self._measure_waveform(beats, rows, noise_only=True).noise_level
            return {"noise": _band_names(noise_levels, _NOISE_BAND_STARTS)}

        return self._count_outcomes(facets_at)
