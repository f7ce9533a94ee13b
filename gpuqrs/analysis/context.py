"""Look up the rhythm, the signal quality and the heart rate that the reference annotations give at any time."""

import numpy as np

from gpuqrs._util.rows import Row, group_rows_by
from gpuqrs.analysis.beat_lists import BeatList
from gpuqrs.results.folder import ResultFolder
from gpuqrs.scoring.annotations import QUALITY, RHYTHM

_HEART_RATE_INTERVALS = 8  # the local heart rate is taken over this many RR intervals


class ReferenceEpisodes:
    """Hold a result folder's annotated episodes of rhythm and of signal quality, by record."""

    def __init__(self, results: ResultFolder) -> None:
        self._by_record = group_rows_by(results.read("reference_episodes").to_pylist(), "database", "record")

    def for_signal(self, signal_row: Row, kind: str) -> list[Row]:
        """Return the episodes of one kind, rhythm or quality, that apply to a signal, in time order."""
        of_record = self._by_record.get((signal_row["database"], signal_row["record"]), [])
        episodes = (row for row in of_record if row["kind"] == kind and row["lead"] in (None, signal_row["lead"]))
        return sorted(episodes, key=lambda row: row["start_s"])

    def names_at(self, signal_row: Row, kind: str, times_s: np.ndarray) -> np.ndarray:
        """Return the name of the episode that covers each time, or an empty string where none does."""
        episodes = self.for_signal(signal_row, kind)
        index = np.searchsorted([row["start_s"] for row in episodes], times_s + 1e-9) - 1
        # A time before the first episode has the index -1, which finds these sentinels.
        stops_s = np.array([*(row["stop_s"] for row in episodes), 0])
        names = np.array([*(row["name"] for row in episodes), ""])
        return np.where(times_s < stops_s[index], names[index], "")

    def context_at(self, beats: BeatList, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return the columns `rhythm`, `quality` and `bpm` for some rows of a beat list."""
        times_s = beats.time_s[rows]
        names = {kind: self.names_at(beats.signal_row, kind, times_s) for kind in (RHYTHM, QUALITY)}
        return names | {"bpm": _local_heart_rate(beats.time_s[beats.reference_rows], times_s)}


def _local_heart_rate(reference_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Return the beats a minute over the reference RR intervals around each time, or NaN if there is no interval."""
    count = min(_HEART_RATE_INTERVALS, reference_s.size - 1)
    if count < 1:
        return np.full(times_s.size, np.nan)
    first = np.clip(np.searchsorted(reference_s, times_s) - count // 2, 0, reference_s.size - 1 - count)
    return 60 * count / np.maximum(reference_s[first + count] - reference_s[first], 1e-3)
