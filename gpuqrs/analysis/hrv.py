"""Compute heart-rate variability (HRV) in the time domain from normal-to-normal intervals (Task Force 1996)."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gpuqrs.analysis.beat_lists import BeatList
from gpuqrs.readers.catalogue import LABELS_ABSENT, LABELS_UNAUDITED
from gpuqrs.results.schemas import FN, SIGNAL_KEY, UNSCORED
from gpuqrs.scoring.annotations import CLASS_OF_CODE, N

_REFERENCE = "reference"  # names the reference annotations in the columns `detector` and `normal_by`
HRV_MEASURES = ("mean_nn_ms", "sdnn_ms", "rmssd_ms", "sdsd_ms", "pnn50")
_MAX_INTERVAL_S = 3.0  # a longer interval spans a pause or lost signal
_MEDIAN_WINDOW_INTERVALS = 11
_NORMAL_TOLERANCE = 0.2  # as a share of the local median


def _is_near_local_median(intervals: np.ndarray) -> np.ndarray:
    """Return whether each RR interval is within the tolerance of the median of those around it."""
    from scipy.ndimage import median_filter

    medians = median_filter(intervals, _MEDIAN_WINDOW_INTERVALS, mode="mirror") if intervals.size else intervals
    return np.abs(intervals - medians) <= _NORMAL_TOLERANCE * medians


def _measure_hrv(times_s: np.ndarray, codes: np.ndarray | None, time_scale: float) -> dict[str, Any]:
    """Return the number of normal-to-normal intervals between some beats, and the HRV measures of those intervals.

    `codes` are the beats' WFDB codes; a beat with the code 0 has no label and counts as normal. Without codes, an
    interval is normal if it is close to those around it. Intervals over `_MAX_INTERVAL_S / time_scale` never count. A
    measure is left out if there are too few intervals for it.
    """
    rr_ms = 1000 * np.diff(times_s)
    if codes is None:
        is_nn = _is_near_local_median(rr_ms)
    else:
        is_normal_beat = (CLASS_OF_CODE[codes] == N) | (codes == 0)
        is_nn = is_normal_beat[1:] & is_normal_beat[:-1]
    is_nn &= rr_ms <= 1000 * _MAX_INTERVAL_S / time_scale
    nn_ms, differences_ms = rr_ms[is_nn], np.diff(rr_ms)[is_nn[1:] & is_nn[:-1]]
    measures: dict[str, Any] = {"intervals": nn_ms.size}
    if nn_ms.size > 1:
        measures |= {"mean_nn_ms": nn_ms.mean(), "sdnn_ms": nn_ms.std(ddof=1)}
    if differences_ms.size > 1:
        measures |= {"rmssd_ms": np.sqrt(np.mean(differences_ms**2)), "sdsd_ms": differences_ms.std(ddof=1)}
        measures["pnn50"] = 100 * np.count_nonzero(np.abs(differences_ms) > 50.0001) / nn_ms.size
    return measures


def _detector_hrv(beats: BeatList, reference_has_classes: bool, time_scale: float) -> dict[str, Any]:
    """Return the HRV of a detector's beats, with `normal_by` to say how normal beats were told from others.

    They are told by the detector's own "labels" if it gives any, or else by the classes of the "reference", or else by
    the "intervals" alone. On a labelled signal only the scored stretches count, so that the measures cover what the
    reference's do.
    """
    is_used = (beats.outcome != FN) & ((beats.outcome != UNSCORED) | (beats.signal_row["labels"] == LABELS_ABSENT))
    if beats.label.any():
        normal_by, codes = "labels", beats.label[is_used]
    elif reference_has_classes:
        normal_by, codes = _REFERENCE, beats.reference_label[is_used]
    else:
        normal_by, codes = "intervals", None
    return {"normal_by": normal_by, **_measure_hrv(beats.sample[is_used] / beats.fs, codes, time_scale)}


def hrv_rows(beat_lists: Iterable[BeatList], time_scale: float) -> Iterator[dict[str, Any]]:
    """Yield the rows of the table `hrv`: one for each beat list, and one for each labelled signal's reference."""
    seen_signals = set()
    for beats in beat_lists:
        has_classes = beats.signal_row["labels"] not in (LABELS_ABSENT, LABELS_UNAUDITED)
        row = beats.key | _detector_hrv(beats, has_classes, time_scale)
        if beats.signal_row["labels"] != LABELS_ABSENT:
            codes = beats.reference_label[beats.reference_rows] if has_classes else None
            reference = _measure_hrv(beats.time_s[beats.reference_rows], codes, time_scale)
            in_both = (name for name in ("sdnn", "rmssd") if f"{name}_ms" in row.keys() & reference.keys())
            row |= {f"{name}_error_ms": row[f"{name}_ms"] - reference[f"{name}_ms"] for name in in_both}
            if (signal_key := tuple(row[name] for name in SIGNAL_KEY)) not in seen_signals:
                seen_signals.add(signal_key)
                normal_by = "labels" if has_classes else "intervals"
                yield beats.key | reference | {"detector": _REFERENCE, "normal_by": normal_by}
        yield row
