"""Measure beats without a reference: their heart rates, and the agreement between two lists."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.backends.reduction import reduce_segments, segment_or_list_at, segment_size
from gpuqrs.kernels import SCRATCH, ArrayOf, Float64Array, Int64Array, Int64Matrix, kernel
from gpuqrs.kernels.segments import segment_count
from gpuqrs.kernels.types import width_of
from gpuqrs.scoring.pairing_rule import NEVER, ComparedLists, forms_pair, next_beats_at, sample_at, second_sample_at

_WINDOW_INTERVALS = 8  # RR intervals that are averaged for the lowest and highest heart rates; a power of two
_MAX_WINDOW_SPAN = 64  # the most intervals that such a window may span, counting the gaps that it skips
_MAX_RR_S = 5.0  # a longer RR interval is taken for a gap in the recording
_SEGMENT_BEATS = 64  # for each GPU thread
_RingBuffer = Annotated[np.ndarray, ArrayOf(np.int64, scratch=_WINDOW_INTERVALS)]


class HeartRateColumns:
    """Name the columns of a table of heart rates. A value is NaN where there are too few beats for it."""

    mean_bpm: float
    min_bpm: float
    max_bpm: float
    rmssd_ms: float  # the root mean square of the differences between successive RR intervals


class _IntervalTotals:
    """Hold the sums, and then the maxima, from which heart rates follow. Times are in samples."""

    count: int
    duration: int
    difference_count: int
    squared_differences: int
    longest_window: int
    shortest_window_margin: int  # `NEVER` less the shortest window, so that it too is a maximum


_SUM_COLUMNS = list(_IntervalTotals.__annotations__).index("longest_window")


@kernel
def _total_intervals(
    number: int,
    offsets: Int64Array,
    size: int,
    sample: Int64Array,
    max_rr: int,
    table: Sequence[_IntervalTotals],
    recent_rr: _RingBuffer = SCRATCH,
    recent_beats: _RingBuffer = SCRATCH,
) -> None:
    """Write the totals of the RR intervals that end in one segment, skipping those of more than `max_rr` samples.

    The thread starts early enough to fill its first window. The ring buffers hold the latest intervals, and the beats
    that end them.
    """
    segment = segment_or_list_at(offsets, number, size)
    first, earlier_count = max(segment.start, segment.list_start + 1), 0
    while first > max(segment.list_start + 1, segment.start - _MAX_WINDOW_SPAN) and earlier_count < _WINDOW_INTERVALS:
        first -= 1
        earlier_count += sample[first] - sample[first - 1] <= max_rr
    for slot in range(_WINDOW_INTERVALS):
        recent_rr[slot], recent_beats[slot] = 0, -NEVER
    count = duration = difference_count = squared_differences = window = longest_window = slot = 0
    shortest_window, previous_rr = NEVER, -1
    for i in range(first, segment.stop):
        rr = sample[i] - sample[i - 1]
        if rr > max_rr:
            previous_rr = -1
            continue
        window += rr - recent_rr[slot]
        recent_rr[slot], recent_beats[slot] = rr, i
        slot = (slot + 1) & (_WINDOW_INTERVALS - 1)
        if i >= segment.start:
            count, duration = count + 1, duration + rr
            if i - recent_beats[slot] < _MAX_WINDOW_SPAN:
                longest_window, shortest_window = max(longest_window, window), min(shortest_window, window)
            if previous_rr >= 0:
                squared_differences += (rr - previous_rr) * (rr - previous_rr)
                difference_count += 1
        previous_rr = rr
    out = table[number]
    out.count, out.duration = count, duration
    out.difference_count, out.squared_differences = difference_count, squared_differences
    out.longest_window, out.shortest_window_margin = longest_window, NEVER - shortest_window


@kernel
def _compute_rates(k: int, all_totals: Sequence[_IntervalTotals], fs: float, table: Sequence[HeartRateColumns]) -> None:
    """Compute list k's mean, lowest and highest heart rate and its RMSSD, from the totals of its RR intervals."""
    totals, out = all_totals[k], table[k]
    shortest_window = NEVER - totals.shortest_window_margin
    has_window = 0 < shortest_window < NEVER
    out.mean_bpm = 60 * fs * totals.count / totals.duration if totals.duration > 0 else math.nan
    out.min_bpm = 60 * fs * _WINDOW_INTERVALS / totals.longest_window if has_window else math.nan
    out.max_bpm = 60 * fs * _WINDOW_INTERVALS / shortest_window if has_window else math.nan
    count = totals.difference_count
    out.rmssd_ms = 1000 * math.sqrt(totals.squared_differences / count) / fs if count > 0 else math.nan


def heart_rates(backend: Backend, offsets: Array, sample: Array, fs: float, longest: int = 0) -> Array:
    """Return a table on the backend with each list's mean, lowest and highest heart rate in bpm, and RMSSD in ms.

    List k is sample[offsets[k]:offsets[k + 1]]. An interval longer than `_MAX_RR_S` is left out of everything. The
    lowest and highest rates are means over `_WINDOW_INTERVALS` RR intervals, within `_MAX_WINDOW_SPAN` in a row.
    `longest` is about the most beats that a list has, if that is known.
    """
    list_count, size = offsets.size - 1, segment_size(backend, _SEGMENT_BEATS)
    segments = segment_count(sample.size, list_count, size)
    totals = backend.empty((segments, width_of(_IntervalTotals)), np.int64)
    _total_intervals.on(backend, segments)(offsets, size, sample, int(_MAX_RR_S * fs), totals)
    totals = reduce_segments(backend, offsets, sample.size, size, totals, _SUM_COLUMNS, longest)
    table = backend.empty((list_count, width_of(HeartRateColumns)), np.float64)
    _compute_rates.on(backend, list_count)(totals, fs, table)
    return table


class ListPairs(NamedTuple):
    """Say which lists of beats to compare: first[k] with second[k], with a matching `window` in seconds."""

    first: Int64Array
    second: Int64Array
    window: float


class _RatedLists(NamedTuple):
    """Hold lists of beats, of which list k is sample[offsets[k]:offsets[k + 1]], at the sampling rate fs[k]."""

    offsets: Int64Array
    sample: Int64Array
    fs: Float64Array


@kernel
def _count_pair_matches(
    number: int, merged_offsets: Int64Array, size: int, beats: _RatedLists, pairs: ListPairs, matched: Int64Matrix
) -> None:
    """Count the matching beats in one segment of a pair of lists, at the first list's sampling rate.

    `merged_offsets` counts the beats of both lists of each pair, and a segment has `size` of them.
    """
    segment = segment_or_list_at(merged_offsets, number, size)
    first, second = pairs.first[segment.list_index], pairs.second[segment.list_index]
    lists = ComparedLists(
        beats.sample[beats.offsets[first] : beats.offsets[first + 1]],
        beats.sample[beats.offsets[second] : beats.offsets[second + 1]],
        beats.fs[first] / beats.fs[second],
        int(pairs.window * beats.fs[first] + 0.5 + 1e-9),
    )
    entry = next_beats_at(lists, segment.start - segment.list_start)
    i, j, count = entry.first, entry.second, 0
    while i + j < segment.stop - segment.list_start:
        first_at, second_at = sample_at(lists.first, i), second_sample_at(lists, j)
        next_first, next_second = sample_at(lists.first, i + 1), second_sample_at(lists, j + 1)
        if forms_pair(first_at, second_at, next_first, next_second, lists.window):
            i, j, count = i + 1, j + 1, count + 1
        elif second_at < first_at:
            j += 1
        else:
            i += 1
    matched[number, 0] = count


def count_matches(
    backend: Backend, offsets: np.ndarray, sample: np.ndarray, fs: np.ndarray, pairs: ListPairs
) -> np.ndarray:
    """Return, for each pair of lists, how many beats match by the EC57 rule.

    The arguments are on the host. List k is sample[offsets[k]:offsets[k + 1]], which is sorted, at the rate fs[k].
    """
    counts, size = np.diff(offsets), segment_size(backend, _SEGMENT_BEATS)
    merged_offsets = np.append(0, np.cumsum(counts[pairs.first] + counts[pairs.second]))
    beat_count = int(merged_offsets[-1])
    segments = segment_count(beat_count, pairs.first.size, size)
    matched, beats = backend.empty((segments, 1), np.int64), _RatedLists(*map(backend.put, (offsets, sample, fs)))
    merged_offsets, first, second = map(backend.put, (merged_offsets, pairs.first, pairs.second))
    pairs = ListPairs(first, second, pairs.window)
    _count_pair_matches.on(backend, segments)(merged_offsets, size, beats, pairs, matched)
    totals = reduce_segments(backend, merged_offsets, beat_count, size, matched, 1, 2 * int(counts.max(initial=0)))
    return backend.download([totals])[0][:, 0]
