"""Compute heart-rate variability (HRV) in the time domain from normal-to-normal intervals (Task Force 1996)."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import composite_keys
from gpuqrs.analysis.beat_lists import KEY_COLUMNS, BeatBatch
from gpuqrs.readers.catalogue import LABELS_ABSENT, LABELS_UNAUDITED
from gpuqrs.results.schemas import FN, SIGNAL_KEY, UNSCORED
from gpuqrs.scoring.annotations import CLASS_OF_CODE, N

_REFERENCE = "reference"  # names the reference annotations in the columns `detector` and `normal_by`
_MEASURES = ("mean_nn_ms", "sdnn_ms", "rmssd_ms", "sdsd_ms", "pnn50", "sdnn_error_ms", "rmssd_error_ms")
HRV_SCHEMA = pa.schema(
    dict.fromkeys((*KEY_COLUMNS, "normal_by"), pa.string())
    | {"intervals": pa.int64()}
    | dict.fromkeys(_MEASURES, pa.float64())
)
_MAX_INTERVAL_S = 3.0  # a longer interval spans a pause or lost signal
_MEDIAN_WINDOW_INTERVALS = 11
_NORMAL_TOLERANCE = 0.2  # as a share of the local median


def _is_near_local_median(intervals: np.ndarray, list_index: np.ndarray) -> np.ndarray:
    """Return whether each RR interval is within the tolerance of the median of those around it in its list.

    Each list is mirrored at its ends.
    """
    half, sizes = _MEDIAN_WINDOW_INTERVALS // 2, np.bincount(list_index)
    padded_sizes = np.where(sizes > 0, sizes + 2 * half, 0)  # with `half` more intervals at either end
    starts, padded_starts = np.cumsum(sizes) - sizes, np.cumsum(padded_sizes) - padded_sizes
    padded_lists = np.repeat(np.arange(sizes.size), padded_sizes)
    period = np.maximum(2 * sizes - 2, 1)[padded_lists]
    phase = (np.arange(padded_lists.size) - padded_starts[padded_lists] - half) % period
    padded = intervals[starts[padded_lists] + np.minimum(phase, period - phase)]
    window_starts = np.arange(intervals.size) + (padded_starts - starts)[list_index]
    windows = padded[window_starts[:, None] + np.arange(_MEDIAN_WINDOW_INTERVALS)]
    windows.sort(axis=1)
    return np.abs(intervals - windows[:, half]) <= _NORMAL_TOLERANCE * windows[:, half]


def _mean_and_sd(values: np.ndarray, list_index: np.ndarray, list_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the sample standard deviation of each list's values, or NaN if it has fewer than two."""
    counts = np.bincount(list_index, minlength=list_count)
    counts = np.where(counts > 1, counts, np.nan)
    means = np.bincount(list_index, values, list_count) / counts
    return means, np.sqrt(np.bincount(list_index, (values - means[list_index]) ** 2, list_count) / (counts - 1))


def _measure_hrv(
    list_index: np.ndarray, times_s: np.ndarray, codes: np.ndarray, has_codes: np.ndarray, time_scale: float
) -> dict[str, np.ndarray]:
    """Return each list's number of normal-to-normal intervals, and the HRV measures of those intervals.

    `has_codes` has a flag for each list, and the other arrays a value for each beat. `codes` are WFDB codes; a beat
    with the code 0 has no label and counts as normal. In a list without codes, an interval is normal if it is close to
    those around it. Intervals over `_MAX_INTERVAL_S / time_scale` never count. A measure is NaN if there are too few
    intervals for it.
    """
    first_beats, list_count = np.flatnonzero(list_index[1:] == list_index[:-1]), has_codes.size
    rr_ms, rr_lists = 1000 * np.diff(times_s)[first_beats], list_index[first_beats]
    is_normal_beat = (CLASS_OF_CODE[codes] == N) | (codes == 0)
    is_nn, lacks_codes = is_normal_beat[first_beats] & is_normal_beat[first_beats + 1], ~has_codes[rr_lists]
    is_nn[lacks_codes] = _is_near_local_median(rr_ms[lacks_codes], rr_lists[lacks_codes])
    is_nn &= rr_ms <= 1000 * _MAX_INTERVAL_S / time_scale
    is_pair = is_nn[1:] & is_nn[:-1] & (rr_lists[1:] == rr_lists[:-1])
    differences_ms, pair_lists = np.diff(rr_ms)[is_pair], rr_lists[1:][is_pair]
    intervals = np.bincount(rr_lists[is_nn], minlength=list_count)
    mean_nn_ms, sdnn_ms = _mean_and_sd(rr_ms[is_nn], rr_lists[is_nn], list_count)
    sdsd_ms = _mean_and_sd(differences_ms, pair_lists, list_count)[1]
    large_differences = np.bincount(pair_lists[np.abs(differences_ms) > 50.0001], minlength=list_count)
    return {
        "intervals": intervals,
        "mean_nn_ms": mean_nn_ms,
        "sdnn_ms": sdnn_ms,
        "rmssd_ms": np.sqrt(_mean_and_sd(differences_ms**2, pair_lists, list_count)[0]),
        "sdsd_ms": sdsd_ms,
        "pnn50": 100 * large_differences / np.where(np.isnan(sdsd_ms), np.nan, intervals),
    }


def _detector_hrv(
    beats: BeatBatch, is_labelled: np.ndarray, reference_has_classes: np.ndarray, time_scale: float
) -> dict[str, np.ndarray]:
    """Return the HRV of each list's detections, with `normal_by` to say how normal beats were told from others.

    They are told by the detector's own "labels" if it gives any, or else by the classes of the "reference", or else by
    the "intervals" alone. On a labelled signal only the scored stretches count, so that the measures cover what the
    reference's do.
    """
    is_used = (beats.outcome != FN) & ((beats.outcome != UNSCORED) | ~is_labelled[beats.list_index])
    has_labels = np.bincount(beats.list_index[beats.label != 0], minlength=is_labelled.size) > 0
    list_index = beats.list_index[is_used]
    codes = np.where(has_labels[list_index], beats.label[is_used], beats.reference_label[is_used])
    times_s = beats.sample[is_used] / beats.fs[list_index]
    normal_by = np.select([has_labels, reference_has_classes], ["labels", _REFERENCE], "intervals")
    return {"normal_by": normal_by} | _measure_hrv(list_index, times_s, codes, normal_by != "intervals", time_scale)


def _reference_hrv(beats: BeatBatch, has_classes: np.ndarray, time_scale: float) -> dict[str, np.ndarray]:
    """Return the other columns of `hrv` than the signal's key for each list's reference beats."""
    rows, unknown = beats.reference_rows, np.full(has_classes.size, np.nan)
    return {
        "detector": np.full(has_classes.size, _REFERENCE),
        "normal_by": np.where(has_classes, "labels", "intervals"),
        **_measure_hrv(
            beats.list_index[rows], beats.time_s[rows], beats.reference_label[rows], has_classes, time_scale
        ),
        "sdnn_error_ms": unknown,
        "rmssd_error_ms": unknown,
    }


def _to_table(beats: BeatBatch, columns: dict[str, np.ndarray]) -> pa.Table:
    """Return a row of `hrv` for each list, with nulls for NaNs. Keys that are not in `columns` are the list's."""
    keys = {name: beats.signals[name] for name in KEY_COLUMNS}
    return pa.table(keys | {name: pa.array(values, from_pandas=True) for name, values in columns.items()}, HRV_SCHEMA)


def hrv_tables(batches: Iterable[BeatBatch], time_scale: float) -> Iterator[pa.Table]:
    """Yield each batch's rows of `hrv`: one for each beat list, after one for each labelled signal's reference."""
    seen_signals = set()
    for beats in batches:
        labels = beats.signals["labels"].to_numpy()
        is_labelled = labels != LABELS_ABSENT
        has_classes = is_labelled & (labels != LABELS_UNAUDITED)
        detected = _detector_hrv(beats, is_labelled, has_classes, time_scale)
        reference = _reference_hrv(beats, has_classes, time_scale)
        for name in ("sdnn", "rmssd"):
            detected[f"{name}_error_ms"] = detected[f"{name}_ms"] - reference[f"{name}_ms"]
        order = []  # of the detectors' rows, and of the references' that follow them
        for index, signal_key in enumerate(composite_keys(beats.signals, SIGNAL_KEY).to_pylist()):
            if is_labelled[index] and signal_key not in seen_signals:
                seen_signals.add(signal_key)
                order.append(labels.size + index)
            order.append(index)
        yield pa.concat_tables([_to_table(beats, detected), _to_table(beats, reference)]).take(order)
