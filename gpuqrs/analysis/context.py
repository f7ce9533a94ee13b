"""What the reference says of a moment: its rhythm, its signal quality and the heart rate."""

import numpy as np

from gpuqrs._util.rows import Row, grouped
from gpuqrs.analysis.beat_lists import BeatList
from gpuqrs.results.folder import ResultFolder
from gpuqrs.scoring.annotations import QUALITY, RHYTHM

_INTERVALS = 8  # over which the rate is taken


class Episodes:
    def __init__(self, results: ResultFolder) -> None:
        self._by_record = grouped(results.read("reference_episodes").to_pylist(), "database", "record")

    def of(self, signal: Row, kind: str) -> list[Row]:
        every = self._by_record.get((signal["database"], signal["record"]), [])
        own = (row for row in every if row["kind"] == kind and row["lead"] in (None, signal["lead"]))
        return sorted(own, key=lambda row: row["start_s"])

    def at(self, signal: Row, kind: str, times: np.ndarray) -> np.ndarray:
        """The name of the episode at each time, or an empty one."""
        own = self.of(signal, kind)
        place = np.searchsorted([row["start_s"] for row in own], times + 1e-9) - 1
        stops, names = np.array([*(row["stop_s"] for row in own), 0]), np.array([*(row["name"] for row in own), ""])
        return np.where(times < stops[place], names[place], "")

    def context(self, beats: BeatList, rows: np.ndarray) -> dict[str, np.ndarray]:
        times = beats.time[rows]
        named = {kind: self.at(beats.about, kind, times) for kind in (RHYTHM, QUALITY)}
        return named | {"bpm": local_rate(beats.time[beats.reference], times)}


def local_rate(reference: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Beats a minute over the reference intervals around each time."""
    count = min(_INTERVALS, reference.size - 1)
    if count < 1:
        return np.full(times.size, np.nan)
    first = np.clip(np.searchsorted(reference, times) - count // 2, 0, reference.size - 1 - count)
    return 60 * count / np.maximum(reference[first + count] - reference[first], 1e-3)
