"""Compute the tables that are made on demand: every error with its cause, counts by context, and HRV.

A *facet* is a way to break the scores down, such as by rhythm or by noise level.
"""

import functools
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.text import format_counted_noun
from gpuqrs.analysis import hrv
from gpuqrs.analysis.beat_lists import KEY_COLUMNS, BeatList, SignalFilter, read_beat_lists, select_signals
from gpuqrs.analysis.causes import assign_causes
from gpuqrs.analysis.context import ReferenceEpisodes
from gpuqrs.analysis.stored_ecg import EcgFinder
from gpuqrs.analysis.waveform_features import WaveformAnalyser, WaveformFeatures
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
HRV_SCHEMA = pa.schema(
    _KEY_FIELDS
    | {"normal_by": _TEXT, "intervals": _INT}
    | dict.fromkeys((*hrv.HRV_MEASURES, "sdnn_error_ms", "rmssd_error_ms"), _FLOAT)
)
# `name` is one of the facet's values, such as AFIB.
_COUNTS_SCHEMA = pa.schema(
    {"database": _TEXT, "fused": pa.bool_(), "detector": _TEXT, "facet": _TEXT, "name": _TEXT}
    | dict.fromkeys(("tp", "fp", "fn"), _INT)
)
_HEART_RATE_BAND_STARTS_BPM = (0, 40, 60, 80, 100, 120, 150)  # for a human
_NOISE_BAND_STARTS = (0, 0.025, 0.05, 0.1, 0.15, 0.3)
_SYMBOL_OF_CODE = np.array([symbol.strip() for symbol in SYMBOLS])
_FacetFunction = Callable[[BeatList, np.ndarray], dict[str, np.ndarray]]  # gives each facet's values at some rows


def _band_names(values: np.ndarray, band_starts: Sequence[float]) -> np.ndarray:
    """Return the lower edge of the band that holds each value, as text, or an empty string for NaN."""
    names = np.array([*(f"{start:g}" for start in band_starts), ""])
    return names[np.where(np.isnan(values), -1, np.searchsorted(band_starts, values, "right") - 1)]


def _to_nullable_column(values: np.ndarray) -> pa.Array:
    """Convert an array to an Arrow column in which empty strings and NaNs are nulls."""
    return pa.array(values, mask=values == "") if values.dtype.kind == "U" else pa.array(values, from_pandas=True)


class DerivedTableBuilder:
    """Build a result folder's derived tables, for the signals and detectors that pass `signal_filter`.

    `time_scale` is how many times faster the species' heart is than a human's.
    """

    def __init__(self, results: ResultFolder, signal_filter: SignalFilter | None = None) -> None:
        self.results, self.signal_filter = results, signal_filter or {}
        self.time_scale = species_speed_factor(results.settings().get("species", HUMAN))
        self.signals_without_ecg: set[tuple[str, ...]] = set()
        # The last signal's key and analyser, which serve each of that signal's detectors in turn
        self._cached_analyser: tuple[Any, WaveformAnalyser | None] = (None, None)

    @functools.cached_property
    def episodes(self) -> ReferenceEpisodes:
        """Return the reference's episodes of rhythm and quality, which are read on first use."""
        return ReferenceEpisodes(self.results)

    @functools.cached_property
    def ecg_finder(self) -> EcgFinder:
        """Return the object that finds a signal's samples in the folder's stores."""
        return EcgFinder(self.results)

    def _beat_lists(self, labelled_only: bool = True) -> Iterator[BeatList]:
        """Yield the beat lists that pass the filter, and then warn if `signals_without_ecg` grew meanwhile."""
        count_before = len(self.signals_without_ecg)
        yield from read_beat_lists(self.results, select_signals(self.results, self.signal_filter, labelled_only))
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

    def _measure_waveform(self, beats: BeatList, rows: np.ndarray, noise_only: bool = False) -> WaveformFeatures:
        """Measure the ECG around some rows of a beat list.

        If no store holds the signal, add it to `signals_without_ecg` and return unknown features.
        """
        signal_key = tuple(beats.signal_row[name] for name in SIGNAL_KEY)
        cache_key = signal_key, beats.signal_row["checksum"]
        if self._cached_analyser[0] != cache_key:
            ecg, true_beats_s = self.ecg_finder.find(beats.signal_row), np.sort(beats.time_s[beats.outcome != FP])
            analyser = None
            if ecg is not None:
                analyser = WaveformAnalyser(ecg, beats.fs / self.time_scale, true_beats_s * self.time_scale)
            self._cached_analyser = cache_key, analyser
        if (analyser := self._cached_analyser[1]) is None:
            self.signals_without_ecg.add(signal_key)
            return WaveformFeatures.unknown(rows.size)
        return analyser.measure(beats.time_s[rows] * self.time_scale, noise_only)

    def errors_of(self, beats: BeatList) -> pa.Table:
        """Return a row for each false or missed beat of one beat list, with its likely cause and its context."""
        rows = beats.error_rows
        if not rows.size:
            return ERRORS_SCHEMA.empty_table()
        context, waveform = self.episodes.context_at(beats, rows), self._measure_waveform(beats, rows)
        columns = context | {
            "sample": beats.sample[rows],
            "time_s": beats.time_s[rows],
            "outcome": np.array(OUTCOMES)[beats.outcome[rows]],
            "cause": assign_causes(beats, context, waveform, self.time_scale),
            "reference_label": _SYMBOL_OF_CODE[beats.reference_label[rows]],
            "noise": waveform.noise_level,
        }
        keys = {name: pa.repeat(value, rows.size) for name, value in beats.key.items()}
        return pa.table(keys | {name: _to_nullable_column(values) for name, values in columns.items()}, ERRORS_SCHEMA)

    def errors(self) -> pa.Table:
        """Build the table `errors`, which has a row for each false or missed beat."""
        return pa.concat_tables([ERRORS_SCHEMA.empty_table(), *map(self.errors_of, self._beat_lists())])

    def hrv(self) -> pa.Table:
        """Build the table `hrv`, which has each signal's heart-rate variability by each detector and the reference."""
        rows = hrv.hrv_rows(self._beat_lists(labelled_only=False), self.time_scale)
        return pa.Table.from_pylist(list(rows), HRV_SCHEMA)

    def _count_outcomes(self, facets_at: _FacetFunction) -> pa.Table:
        """Count the found, false and missed beats for each database, detector and value of each facet."""
        totals: dict[tuple[Any, ...], Counter[str]] = {}
        outcome_count = UNSCORED  # the codes of the scored outcomes are those below it
        for beats in self._beat_lists():
            rows = np.flatnonzero(beats.outcome != UNSCORED)
            group = beats.signal_row["database"], beats.signal_row["lead"] == FUSED, beats.signal_row["detector"]
            for facet, values in facets_at(beats, rows).items():
                names = pa.array(values, _TEXT).dictionary_encode()
                cells = outcome_count * names.indices.to_numpy() + beats.outcome[rows]
                counts = np.bincount(cells, minlength=outcome_count * len(names.dictionary)).reshape(-1, outcome_count)
                for name, name_counts in zip(names.dictionary.to_pylist(), counts.tolist(), strict=True):
                    total = totals.setdefault((*group, facet, name or None), Counter())
                    total.update(dict(zip(OUTCOMES, name_counts, strict=False)))
        return pa.Table.from_pylist(
            [dict(zip(_COUNTS_SCHEMA.names, key, strict=False)) | total for key, total in totals.items()],
            _COUNTS_SCHEMA,
        )

    def context_counts(self) -> pa.Table:
        """Count the found, false and missed beats by rhythm, signal quality, heart rate and beat type."""

        def facets_at(beats: BeatList, rows: np.ndarray) -> dict[str, np.ndarray]:
            """Return the rhythm, quality, band of heart rate and beat type at some rows of a beat list."""
            context = self.episodes.context_at(beats, rows)
            band_starts = [self.time_scale * start for start in _HEART_RATE_BAND_STARTS_BPM]
            context["bpm"] = _band_names(context["bpm"], band_starts)
            return context | {"beat_type": _SYMBOL_OF_CODE[beats.reference_label[rows]]}

        return self._count_outcomes(facets_at)

    def noise_counts(self) -> pa.Table:
        """Count the found, false and missed beats by noise level, which reads all of every labelled signal."""

        def facets_at(beats: BeatList, rows: np.ndarray) -> dict[str, np.ndarray]:
            """Return the band of noise level at some rows of a beat list."""
            noise_levels = self._measure_waveform(beats, rows, noise_only=True).noise_level
            return {"noise": _band_names(noise_levels, _NOISE_BAND_STARTS)}

        return self._count_outcomes(facets_at)
