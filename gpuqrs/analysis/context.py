"""Look up the rhythm, the signal quality and the heart rate that the reference annotations give at any time."""

import numpy as np
import pyarrow as pa

from gpuqrs._util.rows import Row, group_rows_by
from gpuqrs.analysis.beat_lists import BeatBatch, list_time_keys
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import SIGNAL_KEY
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

    def names_at(self, beats: BeatBatch, rows: np.ndarray) -> dict[str, pa.Array]:
        """Return the `rhythm` and the `quality` at some rows of a batch, which are null where no episode applies."""
        signal_rows = beats.signals.select(SIGNAL_KEY).to_pylist() if self._by_record else []
        list_index, times_s, names = beats.list_index[rows], beats.time_s[rows], {}
        keys = list_time_keys(list_index, times_s + 1e-9)
        for kind in (RHYTHM, QUALITY):
            spans, episode_names = [(-1, 0.0, 0.0)], [None]  # a sentinel, which comes before every list
            for index, signal_row in enumerate(signal_rows):
                for episode in self.for_signal(signal_row, kind):
                    spans.append((index, episode["start_s"], episode["stop_s"]))
                    episode_names.append(episode["name"] or None)
            episode_lists, starts_s, stops_s = np.array(spans).T
            latest = np.searchsorted(list_time_keys(episode_lists, starts_s), keys) - 1
            is_covered = (episode_lists[latest] == list_index) & (times_s < stops_s[latest])
            names[kind] = pa.array(episode_names, pa.string()).take(np.where(is_covered, latest, 0))
        return names


def local_heart_rate(beats: BeatBatch, rows: np.ndarray) -> np.ndarray:
    """Return the beats a minute over the reference RR intervals around some rows, or NaN if there is no interval."""
    reference, bounds = beats.time_keys(beats.reference_rows), beats.list_bounds(beats.reference_rows)
    has_interval = (np.diff(bounds) > 1)[beats.list_index[rows]]
    rows, bpm = rows[has_interval], np.full(rows.size, np.nan)
    start, last = bounds[beats.list_index[rows]], bounds[beats.list_index[rows] + 1] - 1
    count = np.minimum(_HEART_RATE_INTERVALS, last - start)
    first = np.clip(np.searchsorted(reference, beats.time_keys(rows)) - count // 2, start, last - count)
    bpm[has_interval] = 60 * count / np.maximum(reference.imag[first + count] - reference.imag[first], 1e-3)
    return bpm
