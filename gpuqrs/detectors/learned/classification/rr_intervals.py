"""Measure the RR intervals of each list of beats, and find the dominant beat of each block of them.

A *list* is the beats that one variant chose in one signal. A *block* is `BEATS_PER_BLOCK` consecutive beats of a list,
and its *dominant beat* is the one that best represents their usual shape.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Backend
from gpuqrs.detectors.learned.evidence import MAX_RR_S, SAME_BEAT_S, Evidence, shape_similarity
from gpuqrs.engine.candidates import SelectedBeats
from gpuqrs.engine.sorting import fast_max, fast_min
from gpuqrs.kernels import SCRATCH, ArrayOf, Float32Array, Float64Array, Int32Array, Int64Array, device_function, kernel
from gpuqrs.kernels.segments import first_segment, segment_at, segment_count
from gpuqrs.kernels.types import width_of

BEATS_PER_BLOCK = 128
_SAMPLED_BEATS = 25  # the dominant beat is sought among about this many beats of the block and its neighbours
_MAX_SAMPLED_BEATS = 2 * _SAMPLED_BEATS
_MEDIAN_SPAN = 11  # the number of RR intervals in the running median
_MedianScratch = Annotated[np.ndarray, ArrayOf(np.float32, scratch=BEATS_PER_BLOCK + _MEDIAN_SPAN)]
_SelectionScratch = Annotated[np.ndarray, ArrayOf(np.float64, scratch=BEATS_PER_BLOCK)]


class BeatBlockSummary:
    """Hold a block's dominant beat and RR statistics, taken over the block and its two neighbours."""

    dominant: float  # the dominant beat's index among the candidates
    typical_dissimilarity: float  # the lower tertile of 1 less the beats' similarity to it
    mean_interval: float
    slow_interval: float  # the 85th percentile of the intervals
    spread: float  # their 60th percentile less their 40th


class RrTables(NamedTuple):
    """Hold the RR measurements of all the lists of beats.

    `rr_s` has the interval that ends at each beat, and one more after each list's last beat. `median_rr_s` is the
    running median interval at each beat, and `list_index` is each beat's list. Blocks are numbered as segments are.
    """

    rr_s: Float64Array
    median_rr_s: Float32Array
    list_index: Int32Array
    blocks: Sequence[BeatBlockSummary]


@device_function
def block_of(kept: SelectedBeats, rr_tables: RrTables, beat: int) -> BeatBlockSummary:
    """Return the summary of the block that a beat is in."""
    list_index = rr_tables.list_index[beat]
    position = (beat - kept.offsets[list_index]) // BEATS_PER_BLOCK
    return rr_tables.blocks[first_segment(kept.offsets, list_index, BEATS_PER_BLOCK) + position]


@device_function
def _median_input(evidence: Evidence, beats: Int64Array, k: int) -> float:
    """Return input k of a list's running median: the clipped time from beat k to the next, in seconds.

    The last beat repeats the interval before it. A list that is shorter than the median's span is padded with the least
    and the greatest interval, in numbers that leave its median as it is.
    """
    if k >= beats.size:
        return SAME_BEAT_S if k - beats.size < _MEDIAN_SPAN // 2 - beats.size // 2 else MAX_RR_S
    if beats.size == 1:
        return 1.0
    k = min(k, beats.size - 2)
    return min(max(evidence.time[beats[k + 1]] - evidence.time[beats[k]], SAME_BEAT_S), MAX_RR_S)


@device_function
def _median_of_eleven(x: Float32Array, i: int) -> np.float32:
    """Return the median of x[i : i + 11] without branching, by keeping the six least values in order."""
    first = second = third = fourth = fifth = sixth = np.float32(math.inf)
    for j in range(_MEDIAN_SPAN):
        value = x[i + j]
        sixth = fast_min(sixth, fast_max(fifth, value))
        fifth = fast_min(fifth, fast_max(fourth, value))
        fourth = fast_min(fourth, fast_max(third, value))
        third = fast_min(third, fast_max(second, value))
        second = fast_min(second, fast_max(first, value))
        first = fast_min(first, value)
    return sixth


@device_function
def _median_window_start(k: int, beat_count: int) -> int:
    """Return where the running median's window for beat k starts. Near a list's ends, the window stops moving."""
    return max(min(k - _MEDIAN_SPAN // 2, beat_count - _MEDIAN_SPAN), 0)


@kernel
def _measure_intervals(
    block_index: int,
    evidence: Evidence,
    kept: SelectedBeats,
    out: RrTables,
    inputs: _MedianScratch = SCRATCH,
    medians: _MedianScratch = SCRATCH,
) -> None:
    """Fill in the RR interval, the running median and the list index of each beat of one block.

    The running median stands in for the intervals before a list's first beat and after its last.
    """
    block = segment_at(kept.offsets, block_index, BEATS_PER_BLOCK)
    if block.start == block.stop:
        return
    first = block.list_start
    beats, rr_s = kept.candidate[first : block.list_stop], out.rr_s[first + block.list_index :]
    start, stop = block.start - first, block.stop - first
    low, high = _median_window_start(start, beats.size), _median_window_start(stop - 1, beats.size) + 1
    for j in range(high - low + _MEDIAN_SPAN - 1):
        inputs[j] = _median_input(evidence, beats, low + j)
    for j in range(high - low):
        medians[j] = _median_of_eleven(inputs, j)
    for k in range(start, stop):
        out.list_index[first + k] = block.list_index
        out.median_rr_s[first + k] = medians[_median_window_start(k, beats.size) - low]
        rr_s[k] = min(evidence.time[beats[k]] - evidence.time[beats[k - 1]], MAX_RR_S) if k > 0 else medians[0]
    if stop == beats.size:
        rr_s[stop] = medians[high - low - 1]


@device_function
def _find_dominant_beat(
    evidence: Evidence, beats: Int64Array, stride: int, weights: Float64Array, votes: Float64Array
) -> int:
    """Return the candidate, among every `stride`-th beat, that is most like the others.

    `weights` has an entry for each of those beats, and scales both its vote and its own score. `votes` is scratch
    space.
    """
    for i in range(weights.size):
        votes[i] = 0
        for j in range(i):
            affinity = max(shape_similarity(evidence, beats[i * stride], beats[j * stride]) - 0.7, 0.0) ** 2
            votes[i] += affinity * weights[j]
            votes[j] += affinity * weights[i]
    best = 0
    for i in range(weights.size):
        best = i if votes[i] * math.sqrt(weights[i]) > votes[best] * math.sqrt(weights[best]) else best
    return beats[best * stride]


@device_function
def _partition(values: Float64Array, pivot: float, with_equal: bool) -> int:
    """Move the values below `pivot`, and those equal to it if `with_equal`, to the front, and return their number."""
    count = 0
    for k in range(values.size):
        value = values[k]
        values[k] = values[count]
        values[count] = value
        count += (not value > pivot) if with_equal else value < pivot
    return count


@device_function
def _quickselect(values: Float64Array, rank: int) -> float:
    """Return the value that sorting would put at index `rank`, and move it there, with no greater value before it."""
    low, high = 0, values.size
    while low <= rank:
        pivot = values[rank]
        split = low + _partition(values[low:high], pivot, False)
        if rank < split:
            high = split
        else:
            low = split + _partition(values[split:high], pivot, True)
    return values[rank]


@kernel
def _describe_block(
    block_index: int, evidence: Evidence, kept: SelectedBeats, rr_tables: RrTables, scratch: _SelectionScratch = SCRATCH
) -> None:
    """Summarise one block from its own beats and those of the blocks on either side."""
    block, out = segment_at(kept.offsets, block_index, BEATS_PER_BLOCK), rr_tables.blocks[block_index]
    if block.start == block.stop:
        return
    low, high = max(block.start - BEATS_PER_BLOCK, block.list_start), min(block.stop + BEATS_PER_BLOCK, block.list_stop)
    beats, median_rr_s = kept.candidate[low:high], rr_tables.median_rr_s[low:high]
    rr_s = rr_tables.rr_s[low + block.list_index :]
    stride = beats.size // _SAMPLED_BEATS | 1
    sampled = scratch[: (beats.size + stride - 1) // stride]
    # A beat has full weight if it is not early, and not ventricular by its shape.
    for i in range(sampled.size):
        k = i * stride
        sampled[i] = min(rr_s[k] / median_rr_s[k], 1.0) ** 4 * (
            0.3 if evidence.by_shape[beats[k]].ventricular > 0 else 1.0
        )
    dominant = _find_dominant_beat(evidence, beats, stride, sampled, scratch[_MAX_SAMPLED_BEATS:])
    for i in range(sampled.size):
        sampled[i] = 1 - shape_similarity(evidence, beats[i * stride], dominant)
    out.dominant = dominant
    out.typical_dissimilarity = _quickselect(sampled, sampled.size // 3)

    total, intervals = 0.0, scratch[: (beats.size + 2) // 3]
    for k in range(beats.size):
        total += rr_s[k]
    for k in range(intervals.size):
        intervals[k] = rr_s[3 * k]
    out.mean_interval = total / beats.size
    slow_rank, upper_rank, lower_rank = intervals.size * 17 // 20, intervals.size * 3 // 5, intervals.size * 2 // 5
    out.slow_interval = _quickselect(intervals, slow_rank)
    upper = _quickselect(intervals[: slow_rank + 1], upper_rank)
    lower = _quickselect(intervals[: upper_rank + 1], lower_rank)
    out.spread = upper - lower


def compute_rr_tables(backend: Backend, evidence: Evidence, kept: SelectedBeats) -> RrTables:
    """Return the RR intervals and the block summaries of every list of beats."""
    beat_count, list_count = kept.sample.size, kept.offsets.size - 1
    block_count = segment_count(beat_count, list_count, BEATS_PER_BLOCK)
    rr_tables = RrTables(
        rr_s=backend.empty(beat_count + list_count, np.float64),
        median_rr_s=backend.empty(beat_count, np.float32),
        list_index=backend.empty(beat_count, np.int32),
        blocks=backend.empty((block_count, width_of(BeatBlockSummary)), np.float64),
    )
    _measure_intervals.on(backend, block_count)(evidence, kept, rr_tables)
    _describe_block.on(backend, block_count)(evidence, kept, rr_tables)
    return rr_tables
