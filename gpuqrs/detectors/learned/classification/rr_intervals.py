"""Measure the RR intervals of each list of beats, and find the dominant beat of each block of them.

A *list* is the beats that one variant chose in one signal. A *block* is `BEATS_PER_BLOCK` consecutive beats of a list,
and its *dominant beat* is the one that best represents their usual shape.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Backend
from gpuqrs.detectors.learned.evidence import MAX_RR_S, Evidence, running_median_rr, shape_similarity
from gpuqrs.engine.candidates import SelectedBeats
from gpuqrs.engine.sorting import MedianScratch, insertion_sort
from gpuqrs.kernels import SCRATCH, ArrayOf, Float32Array, Float64Array, Int32Array, Int64Array, device_function, kernel
from gpuqrs.kernels.types import width_of

BEATS_PER_BLOCK = 128
_SAMPLED_BEATS = 25  # the dominant beat is sought among about this many beats of the block and its neighbours
_MAX_SAMPLED_BEATS = 2 * _SAMPLED_BEATS
_MEDIAN_SPAN = 11  # the number of RR intervals in the running median
_UNUSED = -1  # in place of the list of a block that has no beats
_SortingScratch = Annotated[np.ndarray, ArrayOf(np.float64, scratch=BEATS_PER_BLOCK)]


class RrEntry:
    """Hold the RR interval that ends at a beat, in seconds, and running totals over the beats before it.

    `jitter` sums the capped relative changes between intervals. The other totals count the intervals that
    `RrSteadiness` describes.
    """

    interval: float
    jitter: float
    very_steady: float
    steady: float
    alternating: float


class BeatBlockSummary:
    """Hold a block's dominant beat and RR statistics, taken over the block and its two neighbours."""

    dominant: float  # the dominant beat's index among the candidates
    typical_dissimilarity: float  # the lower tertile of 1 less the beats' similarity to it
    mean_interval: float
    slow_interval: float  # the 85th percentile of the intervals
    spread: float  # their 60th percentile less their 40th


class RrTables(NamedTuple):
    """Hold the RR measurements of all the lists of beats.

    `rr_entries` has an entry for each beat, and one more after each list's last beat. `median_rr_s` is the running
    median interval at each beat, and `list_index` is each beat's list.
    """

    rr_entries: Sequence[RrEntry]
    median_rr_s: Float32Array
    list_index: Int32Array
    blocks: Sequence[BeatBlockSummary]


@device_function
def first_block(offsets: Int64Array, list_index: int) -> int:
    """Return the index of a list's first block.

    Each list has room for one block for every `BEATS_PER_BLOCK` beats, and one more.
    """
    return offsets[list_index] // BEATS_PER_BLOCK + list_index


@kernel
def _measure_intervals(
    list_index: int,
    evidence: Evidence,
    kept: SelectedBeats,
    out: RrTables,
    intervals: Float32Array,
    list_of_block: Int32Array,
    window: MedianScratch = SCRATCH,
) -> None:
    """Fill in a list's RR entries and running median, and mark its blocks, with one thread for each list.

    The running median stands in for the intervals before the first beat and after the last. `intervals` is scratch
    space.
    """
    first, stop = kept.offsets[list_index], kept.offsets[list_index + 1]
    beats, median_rr_s, rr_entries, count = (
        kept.candidate[first:stop],
        out.median_rr_s[first:stop],
        out.rr_entries[first + list_index :],
        stop - first,
    )
    for block in range(first_block(kept.offsets, list_index), first_block(kept.offsets, list_index + 1)):
        list_of_block[block] = (
            list_index if (block - first_block(kept.offsets, list_index)) * BEATS_PER_BLOCK < count else _UNUSED
        )
    if count == 0:
        return
    for k in range(1, count):
        gap = evidence.time[beats[k]] - evidence.time[beats[k - 1]]
        intervals[first + k - 1] = gap
        rr_entries[k].interval = min(gap, MAX_RR_S)
    running_median_rr(intervals[first:stop], _MEDIAN_SPAN, window, median_rr_s)
    rr_entries[0].interval, rr_entries[count].interval = median_rr_s[0], median_rr_s[count - 1]
    rr_entries[0].jitter = rr_entries[0].very_steady = rr_entries[0].steady = rr_entries[0].alternating = 0.0
    for k in range(count):
        entry, next_entry = rr_entries[k], rr_entries[k + 1]
        change, change_over_two = (
            abs(next_entry.interval / entry.interval - 1),
            abs(next_entry.interval / rr_entries[max(k - 1, 0)].interval - 1),
        )
        next_entry.jitter = entry.jitter + min(abs(next_entry.interval - entry.interval) / median_rr_s[k], 0.15)
        next_entry.very_steady = entry.very_steady + (change < 0.03)
        next_entry.steady = entry.steady + (change < 0.08)
        next_entry.alternating = entry.alternating + (change_over_two < 0.04)
        out.list_index[first + k] = list_index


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


@kernel
def _describe_block(
    block_index: int,
    evidence: Evidence,
    kept: SelectedBeats,
    rr_tables: RrTables,
    list_of_block: Int32Array,
    scratch: _SortingScratch = SCRATCH,
) -> None:
    """Summarise one block from its own beats and those of the blocks on either side."""
    list_index, out = list_of_block[block_index], rr_tables.blocks[block_index]
    if list_index == _UNUSED:
        return
    start = kept.offsets[list_index] + (block_index - first_block(kept.offsets, list_index)) * BEATS_PER_BLOCK
    low, high = (
        max(start - BEATS_PER_BLOCK, kept.offsets[list_index]),
        min(start + 2 * BEATS_PER_BLOCK, kept.offsets[list_index + 1]),
    )
    beats, median_rr_s, rr_entries = (
        kept.candidate[low:high],
        rr_tables.median_rr_s[low:high],
        rr_tables.rr_entries[low + list_index :],
    )
    stride = beats.size // _SAMPLED_BEATS | 1
    sampled = scratch[: (beats.size + stride - 1) // stride]
    # A beat has full weight if it is not early, and not ventricular by its shape.
    for i in range(sampled.size):
        k = i * stride
        sampled[i] = min(rr_entries[k].interval / median_rr_s[k], 1.0) ** 4 * (
            0.3 if evidence.by_shape[beats[k]].ventricular > 0 else 1.0
        )
    dominant = _find_dominant_beat(evidence, beats, stride, sampled, scratch[_MAX_SAMPLED_BEATS:])
    for i in range(sampled.size):
        sampled[i] = 1 - shape_similarity(evidence, beats[i * stride], dominant)
    insertion_sort(sampled)
    out.dominant, out.typical_dissimilarity = dominant, sampled[sampled.size // 3]

    total, intervals = 0.0, scratch[: (beats.size + 2) // 3]
    for k in range(beats.size):
        total += rr_entries[k].interval
    for k in range(intervals.size):
        intervals[k] = rr_entries[3 * k].interval
    insertion_sort(intervals)
    out.mean_interval = total / beats.size
    out.slow_interval = intervals[intervals.size * 17 // 20]
    out.spread = intervals[intervals.size * 3 // 5] - intervals[intervals.size * 2 // 5]


def compute_rr_tables(backend: Backend, evidence: Evidence, kept: SelectedBeats) -> RrTables:
    """Return the RR intervals and the block summaries of every list of beats."""
    beat_count, list_count = kept.sample.size, kept.offsets.size - 1
    list_of_block = backend.empty(beat_count // BEATS_PER_BLOCK + list_count, np.int32)
    rr_tables = RrTables(
        rr_entries=backend.empty((beat_count + list_count, width_of(RrEntry)), np.float64),
        median_rr_s=backend.empty(beat_count, np.float32),
        list_index=backend.empty(beat_count, np.int32),
        blocks=backend.empty((list_of_block.size, width_of(BeatBlockSummary)), np.float64),
    )
    _measure_intervals.on(backend, list_count)(
        evidence, kept, rr_tables, backend.empty(beat_count, np.float32), list_of_block
    )
    _describe_block.on(backend, list_of_block.size)(evidence, kept, rr_tables, list_of_block)
    return rr_tables
