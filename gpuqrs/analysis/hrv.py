"""Heart-rate variability in the time domain (Task Force 1996), from normal-to-normal intervals."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gpuqrs.analysis.beat_lists import BeatList
from gpuqrs.readers.catalogue import ABSENT, UNAUDITED
from gpuqrs.results.schemas import FN, SIGNAL, UNSCORED
from gpuqrs.scoring.annotations import CLASS_OF_CODE, N

REFERENCE = "reference"  # stands as the detector
MEASURES = ("mean_nn_ms", "sdnn_ms", "rmssd_ms", "sdsd_ms", "pnn50")
_LONGEST = 3.0  # seconds; a longer interval spans a pause or lost signal
_NEARBY, _TOLERANCE = 11, 0.2


def _by_intervals(intervals: np.ndarray) -> np.ndarray:
    from scipy.ndimage import median_filter

    usual = median_filter(intervals, _NEARBY, mode="mirror") if intervals.size else intervals
    return np.abs(intervals - usual) <= _TOLERANCE * usual


def measures(times: np.ndarray, codes: np.ndarray | None, pace: float) -> dict[str, Any]:
    """Without the beats' `codes`, an interval is normal if it is close to those around it."""
    intervals = 1000 * np.diff(times)
    if codes is None:
        is_kept = _by_intervals(intervals)
    else:
        is_normal = (CLASS_OF_CODE[codes] == N) | (codes == 0)
        is_kept = is_normal[1:] & is_normal[:-1]
    is_kept &= intervals <= 1000 * _LONGEST / pace
    kept, changes = intervals[is_kept], np.diff(intervals)[is_kept[1:] & is_kept[:-1]]
    found: dict[str, Any] = {"intervals": kept.size}
    if kept.size > 1:
        found |= {"mean_nn_ms": kept.mean(), "sdnn_ms": kept.std(ddof=1)}
    if changes.size > 1:
        found |= {"rmssd_ms": np.sqrt(np.mean(changes**2)), "sdsd_ms": changes.std(ddof=1)}
        found["pnn50"] = 100 * np.count_nonzero(np.abs(changes) > 50.0001) / kept.size
    return found


def _of_detector(beats: BeatList, has_classes: bool, pace: float) -> dict[str, Any]:
    """Over the stretches that are scored, so that it covers what the reference does."""
    is_used = (beats.outcome != FN) & ((beats.outcome != UNSCORED) | (beats.about["labels"] == ABSENT))
    if beats.label.any():
        normal_by, codes = "labels", beats.label[is_used]
    else:
        normal_by, codes = (REFERENCE, beats.reference_label[is_used]) if has_classes else ("intervals", None)
    return {"normal_by": normal_by, **measures(beats.sample[is_used] / beats.fs, codes, pace)}


def rows_of(lists: Iterable[BeatList], pace: float) -> Iterator[dict[str, Any]]:
    seen = set()
    for beats in lists:
        has_classes = beats.about["labels"] not in (ABSENT, UNAUDITED)
        row = beats.key | _of_detector(beats, has_classes, pace)
        if beats.about["labels"] != ABSENT:
            codes = beats.reference_label[beats.reference] if has_classes else None
            truth = measures(beats.time[beats.reference], codes, pace)
            both = (name for name in ("sdnn", "rmssd") if f"{name}_ms" in row.keys() & truth.keys())
            row |= {f"{name}_error_ms": row[f"{name}_ms"] - truth[f"{name}_ms"] for name in both}
            if (signal := tuple(row[name] for name in SIGNAL)) not in seen:
                seen.add(signal)
                yield beats.key | truth | {"detector": REFERENCE, "normal_by": "labels" if has_classes else "intervals"}
        yield row
