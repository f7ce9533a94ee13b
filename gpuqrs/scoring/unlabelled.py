"""Measure beats without a reference: their heart rates, and the agreement between two lists."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.kernels import SCRATCH, ArrayOf, Float64Array, Int64Array, device_function, kernel
from gpuqrs.kernels.types import width_of
from gpuqrs.scoring.matching import NEVER, forms_pair

_WINDOW_INTERVALS = 8  # consecutive RR intervals that are averaged for the lowest and highest heart rates
_MAX_RR_S = 5.0  # a longer RR interval is taken for a gap in the recording
_RecentIntervals = Annotated[np.ndarray, ArrayOf(np.float64, scratch=_WINDOW_INTERVALS)]


class HeartRateColumns:
    """Name the columns of a table of heart rates. A value is NaN where there are too few beats for it."""

    mean_bpm: float
    min_bpm: float
    max_bpm: float
    rmssd_ms: float  # the root mean square of the differences between successive RR intervals


@kernel
def _measure_rates(
    list_index: int,
    offsets: Int64Array,
    sample: Int64Array,
    fs: float,
    table: Sequence[HeartRateColumns],
    recent: _RecentIntervals = SCRATCH,
) -> None:
    """Compute each list's mean, lowest and highest heart rate and its RMSSD, skipping gaps in the recording.

    One thread handles one list. `recent` is its ring buffer of the latest RR intervals.
    """
    total_s = window_s = squared_differences = longest_window_s = 0.0
    shortest_window_s, count, difference_count, previous_rr_s = math.inf, 0, 0, -1.0
    for i in range(offsets[list_index] + 1, offsets[list_index + 1]):
        rr_s = (sample[i] - sample[i - 1]) / fs
        if rr_s > _MAX_RR_S:
            previous_rr_s = -1.0
            continue
        window_s += rr_s - (recent[count % _WINDOW_INTERVALS] if count >= _WINDOW_INTERVALS else 0.0)
        recent[count % _WINDOW_INTERVALS] = rr_s
        total_s += rr_s
        count += 1
        if count >= _WINDOW_INTERVALS:
            longest_window_s, shortest_window_s = max(longest_window_s, window_s), min(shortest_window_s, window_s)
        if previous_rr_s >= 0:
            squared_differences += (rr_s - previous_rr_s) ** 2
            difference_count += 1
        previous_rr_s = rr_s
    out, has_full_window = table[list_index], count >= _WINDOW_INTERVALS and shortest_window_s > 0
    out.mean_bpm = 60 * count / total_s if total_s > 0 else math.nan
    out.min_bpm = 60 * _WINDOW_INTERVALS / longest_window_s if has_full_window else math.nan
    out.max_bpm = 60 * _WINDOW_INTERVALS / shortest_window_s if has_full_window else math.nan
    out.rmssd_ms = 1000 * math.sqrt(squared_differences / difference_count) if difference_count > 0 else math.nan


def heart_rates(backend: Backend, offsets: Array, sample: Array, fs: float) -> Array:
    """Return a table on the backend with each list's mean, lowest and highest heart rate in bpm, and RMSSD in ms.

    List k is sample[offsets[k]:offsets[k + 1]]. The lowest and highest rates are means over `_WINDOW_INTERVALS` RR
    intervals, and an interval longer than `_MAX_RR_S` is left out of everything.
    """
    table = backend.empty((offsets.size - 1, width_of(HeartRateColumns)), np.float64)
    _measure_rates.on(backend, offsets.size - 1)(offsets, sample, fs, table)
    return table


class ListPairs(NamedTuple):
    """Say which lists of beats to compare: first[k] with second[k], with a matching `window` in seconds."""

    first: Int64Array
    second: Int64Array
    window: float


@device_function
def _rescaled_sample(sample: Int64Array, k: int, scale: float) -> int:
    """Return the sample index of beat k at another sampling rate, or `NEVER` if the list has ended."""
    return int(sample[k] * scale + 0.5) if k < sample.size else NEVER


@kernel
def _count_pair_matches(
    pair: int, offsets: Int64Array, sample: Int64Array, fs: Float64Array, pairs: ListPairs, matched: Int64Array
) -> None:
    """Count the matching beats of two lists, at the first list's sampling rate. One thread handles one pair."""
    first, second = pairs.first, pairs.second
    first_beats = sample[offsets[first[pair]] : offsets[first[pair] + 1]]
    second_beats = sample[offsets[second[pair]] : offsets[second[pair] + 1]]
    scale, window = fs[first[pair]] / fs[second[pair]], int(pairs.window * fs[first[pair]] + 0.5 + 1e-9)
    i = j = count = 0
    while i < first_beats.size and j < second_beats.size:
        first_at, next_first = first_beats[i], first_beats[i + 1] if i + 1 < first_beats.size else NEVER
        second_at, next_second = _rescaled_sample(second_beats, j, scale), _rescaled_sample(second_beats, j + 1, scale)
        paired = (
            forms_pair(first_at, second_at, next_first, next_second, window)
            if first_at <= second_at
            else forms_pair(second_at, first_at, next_second, next_first, window)
        )
        count += paired
        i += paired or first_at <= second_at
        j += paired or first_at > second_at
    matched[pair] = count


def count_matches(
    backend: Backend, offsets: np.ndarray, sample: np.ndarray, fs: np.ndarray, pairs: ListPairs
) -> np.ndarray:
    """Return, for each pair of lists, how many beats match by the EC57 rule.

    The arguments are on the host. List k is sample[offsets[k]:offsets[k + 1]], at the rate fs[k].
    """
    matched = backend.empty(pairs.first.size, np.int64)
    offsets, sample, fs, first, second = map(backend.put, (offsets, sample, fs, pairs.first, pairs.second))
    _count_pair_matches.on(backend, first.size)(offsets, sample, fs, ListPairs(first, second, pairs.window), matched)
    return backend.download([matched])[0]
