"""The derived tables: every error with its cause, counts by context, and heart-rate variability."""

import functools
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.text import counted
from gpuqrs.analysis import hrv
from gpuqrs.analysis.beat_lists import KEY, BeatList, Only, lists_of, signals_of
from gpuqrs.analysis.causes import causes_of
from gpuqrs.analysis.context import Episodes
from gpuqrs.analysis.stored_ecg import Recordings
from gpuqrs.analysis.waves import Look, Waves
from gpuqrs.errors import SignalWarning
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FP, FUSED, OUTCOMES, SIGNAL, UNSCORED
from gpuqrs.scoring.annotations import SYMBOLS
from gpuqrs.species import HUMAN, pace_of

_TEXT, _INT, _REAL = pa.string(), pa.int64(), pa.float64()
_KEY = dict.fromkeys(KEY, _TEXT)
ERRORS = pa.schema(
    _KEY
    | {"sample": _INT, "time_s": _REAL}
    | dict.fromkeys(("outcome", "cause", "reference_label", "rhythm", "quality"), _TEXT)
    | {"bpm": _REAL, "noise": _REAL}
)
HRV = pa.schema(
    _KEY
    | {"normal_by": _TEXT, "intervals": _INT}
    | dict.fromkeys((*hrv.MEASURES, "sdnn_error_ms", "rmssd_error_ms"), _REAL)
)
COUNTS = pa.schema(
    {"database": _TEXT, "fused": pa.bool_(), "detector": _TEXT, "facet": _TEXT, "name": _TEXT}
    | dict.fromkeys(("tp", "fp", "fn"), _INT)
)
RATE_BANDS = (0, 40, 60, 80, 100, 120, 150)  # where each starts; a human's beats a minute
NOISE_BANDS = (0, 0.025, 0.05, 0.1, 0.15, 0.3)
_SYMBOLS = np.array([symbol.strip() for symbol in SYMBOLS])
Facets = Callable[[BeatList, np.ndarray], dict[str, np.ndarray]]


def _banded(values: np.ndarray, bands: Sequence[float]) -> np.ndarray:
    """As text, like every other facet."""
    starts = np.array([*(f"{start:g}" for start in bands), ""])
    return starts[np.where(np.isnan(values), -1, np.searchsorted(bands, values, "right") - 1)]


def _column(values: np.ndarray) -> pa.Array:
    return pa.array(values, mask=values == "") if values.dtype.kind == "U" else pa.array(values, from_pandas=True)


class Explainer:
    """Works on the signals and detectors that `only` leaves."""

    def __init__(self, results: ResultFolder, only: Only | None = None) -> None:
        self.results, self.only = results, only or {}
        self.pace = pace_of(results.settings().get("species", HUMAN))
        self.without_ecg: set[tuple[str, ...]] = set()
        self._last: tuple[Any, Waves | None] = (None, None)

    @functools.cached_property
    def episodes(self) -> Episodes:
        return Episodes(self.results)

    @functools.cached_property
    def recordings(self) -> Recordings:
        return Recordings(self.results)

    def _lists(self, labelled: bool = True) -> Iterator[BeatList]:
        before = len(self.without_ecg)
        yield from lists_of(self.results, signals_of(self.results, self.only, labelled))
        if len(self.without_ecg) > before:
            warnings.warn(f"{self.results.folder.url}: {self.caveat}", SignalWarning, stacklevel=2)

    @property
    def caveat(self) -> str:
        count = counted(len(self.without_ecg), "signal")
        text = (
            f"no store holds the samples of {count}, so their noise levels, and causes that need the ECG, are lacking"
        )
        return text * bool(self.without_ecg)

    def _look(self, beats: BeatList, rows: np.ndarray, noise_only: bool = False) -> Look:
        signal = tuple(beats.about[name] for name in SIGNAL)
        if self._last[0] != (signal, beats.about["checksum"]):
            ecg, true = self.recordings.find(beats.about), np.sort(beats.time[beats.outcome != FP])
            waves = None if ecg is None else Waves(ecg, beats.fs / self.pace, true * self.pace)
            self._last = (signal, beats.about["checksum"]), waves
        if (waves := self._last[1]) is None:
            self.without_ecg.add(signal)
            return Look.unknown(rows.size)
        return waves.look(beats.time[rows] * self.pace, noise_only)

    def errors_of(self, beats: BeatList) -> pa.Table:
        rows = beats.wrong
        if not rows.size:
            return ERRORS.empty_table()
        context, look = self.episodes.context(beats, rows), self._look(beats, rows)
        columns = context | {
            "sample": beats.sample[rows],
            "time_s": beats.time[rows],
            "outcome": np.array(OUTCOMES)[beats.outcome[rows]],
            "cause": causes_of(beats, context, look, self.pace),
            "reference_label": _SYMBOLS[beats.reference_label[rows]],
            "noise": look.noise,
        }
        keys = {name: pa.repeat(value, rows.size) for name, value in beats.key.items()}
        return pa.table(keys | {name: _column(values) for name, values in columns.items()}, ERRORS)

    def errors(self) -> pa.Table:
        return pa.concat_tables([ERRORS.empty_table(), *map(self.errors_of, self._lists())])

    def hrv(self) -> pa.Table:
        return pa.Table.from_pylist(list(hrv.rows_of(self._lists(labelled=False), self.pace)), HRV)

    def _counts(self, facets: Facets) -> pa.Table:
        totals: dict[tuple[Any, ...], Counter[str]] = {}
        for beats in self._lists():
            rows = np.flatnonzero(beats.outcome != UNSCORED)
            group = beats.about["database"], beats.about["lead"] == FUSED, beats.about["detector"]
            for facet, values in facets(beats, rows).items():
                names = pa.array(values, _TEXT).dictionary_encode()
                cells = UNSCORED * names.indices.to_numpy() + beats.outcome[rows]
                counts = np.bincount(cells, minlength=UNSCORED * len(names.dictionary)).reshape(-1, UNSCORED)
                for name, own in zip(names.dictionary.to_pylist(), counts.tolist(), strict=True):
                    totals.setdefault((*group, facet, name or None), Counter()).update(
                        dict(zip(OUTCOMES, own, strict=False))
                    )
        return pa.Table.from_pylist(
            [dict(zip(COUNTS.names, key, strict=False)) | own for key, own in totals.items()], COUNTS
        )

    def context_counts(self) -> pa.Table:
        def facets(beats: BeatList, rows: np.ndarray) -> dict[str, np.ndarray]:
            context = self.episodes.context(beats, rows)
            context["bpm"] = _banded(context["bpm"], [self.pace * start for start in RATE_BANDS])
            return context | {"beat_type": _SYMBOLS[beats.reference_label[rows]]}

        return self._counts(facets)

    def noise_counts(self) -> pa.Table:
        return self._counts(lambda beats, rows: {"noise": _banded(self._look(beats, rows, True).noise, NOISE_BANDS)})
