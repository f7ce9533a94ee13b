"""Estimate the running height of the beats, the *level*, and express each candidate's height relative to it.

The level is the running median of an envelope of the candidates' heights, taken in blocks of half a second. A peak's
`sides` is the energy beside it relative to its own, which is low for a QRS complex; see `Trace.measure_peaks`.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.engine.candidates import Candidates
from gpuqrs.engine.sorting import MedianScratch, fast_max, fast_min, insert_sorted, running_median
from gpuqrs.kernels import (
    SCRATCH,
    ArrayOf,
    BoolArray,
    Float32,
    Float32Array,
    Float32Matrix,
    Float64Array,
    Int64Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.library import searchsorted_int
from gpuqrs.kernels.segments import ListSegment, segment_at, segment_count

_BLOCK_S = 0.5
_CLOSING_BLOCKS = 5  # spans the longest RR interval whose dip is filled
_MEDIAN_BLOCKS = 19
_VOTING_BLOCKS = 19  # on either side of a block, for whether it is ECG
_MAX_SAMPLED_LEVELS = 63  # a whole signal's typical level is the median of at most this many
_CPU_SEGMENT_SIZE, _GPU_SEGMENT_SIZE = 128, 32  # blocks or candidates for each thread; no result depends on it
_HALO_BLOCKS = _VOTING_BLOCKS + _MEDIAN_BLOCKS // 2
_FloatScratch = Annotated[np.ndarray, ArrayOf(np.float32, scratch=_CPU_SEGMENT_SIZE + 2 * _HALO_BLOCKS)]
_IntScratch = Annotated[np.ndarray, ArrayOf(np.int32, scratch=_CPU_SEGMENT_SIZE + 2 * _HALO_BLOCKS + 1)]


class _LevelPeaks(NamedTuple):
    """Hold the candidates from which a level is estimated; a peak is sharp if its `sides` are below `noise_sides`."""

    offsets: Int64Array
    sample: Int64Array
    height: Float32Array
    sides: Float32Array
    noise_sides: Float32
    blocks_per_sample: float


class _Blocks(NamedTuple):
    """Hold an entry for each block. Signal k has the blocks offsets[k]:offsets[k + 1], of which the last is empty.

    Block b holds the candidates first_peak[b]:first_peak[b + 1]. `envelope` is the height of the tallest, with the dips
    between beats filled. A block is *occupied* if that is above zero; the others are gaps, which the level skips.
    `is_ecg` says whether most of the tall peaks within about ten seconds are sharp, as QRS complexes are.
    """

    segment_size: int
    offsets: Int64Array
    first_peak: Int64Array
    envelope: Float32Array
    is_occupied: BoolArray
    level: Float32Array
    is_ecg: BoolArray


@device_function
def _block_of(peaks: _LevelPeaks, i: int) -> int:
    """Return the index, within its signal, of the block that contains peak i."""
    return int(peaks.sample[i] * peaks.blocks_per_sample)


@device_function
def _morphological_closing(envelope: Float32Array, count: int, dilated: Float32Array) -> None:
    """Fill the dips between beats in the first `count` blocks in place, by a moving maximum and then a moving minimum.

    Unlike a moving maximum alone, this leaves steps where they are. Neither window leaves those blocks, unless there
    are too few; then zeros must follow them. `dilated` is scratch.
    """
    margin = _CLOSING_BLOCKS - 1
    window_count = max(count - margin, 1)
    for block in range(window_count):
        highest = envelope[block]
        for k in range(1, _CLOSING_BLOCKS):
            highest = fast_max(highest, envelope[block + k])
        dilated[margin + block] = highest
    for k in range(margin):
        dilated[k], dilated[margin + window_count + k] = math.inf, math.inf
    for block in range(count):
        lowest = dilated[block]
        for k in range(1, _CLOSING_BLOCKS):
            lowest = fast_min(lowest, dilated[block + k])
        envelope[block] = lowest


@kernel
def _measure_envelope(
    thread: int,
    peaks: _LevelPeaks,
    blocks: _Blocks,
    envelope: _FloatScratch = SCRATCH,
    dilated: _FloatScratch = SCRATCH,
    peak_counts: _IntScratch = SCRATCH,
) -> None:
    """Fill in the envelope and the first peaks of one segment of blocks, and start each block off as a gap.

    The envelope ends with the signal's last peak.
    """
    segment = segment_at(blocks.offsets, thread, blocks.segment_size)
    if segment.start == segment.stop:
        return
    first, stop = peaks.offsets[segment.list_index], peaks.offsets[segment.list_index + 1]
    low = max(segment.start - segment.list_start - _CLOSING_BLOCKS + 1, 0)  # the block that the scratch starts with
    size = segment.stop - segment.list_start + _CLOSING_BLOCKS - 1 - low
    for k in range(size):
        envelope[k], peak_counts[k] = 0, 0
    if low > 0:
        first += searchsorted_int(peaks.sample[first:stop], int((low - 1) / peaks.blocks_per_sample))
    for i in range(first, stop):
        k = _block_of(peaks, i) - low
        if k >= size:
            break
        if k < 0:
            first += 1
        else:
            envelope[k] = fast_max(peaks.height[i], envelope[k])
            peak_counts[k] += 1
    if first < stop:
        _morphological_closing(envelope, min(size, _block_of(peaks, stop - 1) + 1 - low), dilated)
    origin = segment.list_start + low
    for k in range(segment.start - origin):
        first += peak_counts[k]
    for block in range(segment.start, segment.stop):
        blocks.first_peak[block] = first
        first += peak_counts[block - origin]
        blocks.envelope[block], blocks.is_occupied[block] = envelope[block - origin], envelope[block - origin] > 0
        blocks.level[block], blocks.is_ecg[block] = 0, False


@device_function
def _skip_blocks(listed: Int64Array, position: int, start: int, stop: int) -> int:
    """Return where the blocks start:stop end in an ascending list of blocks, given the position where they begin."""
    return position + searchsorted_int(listed[position : min(position + stop - start, listed.size)], stop)


@device_function
def _occupied_around(occupied: Int64Array, segment: ListSegment) -> Int64Array:
    """Return the occupied blocks of a segment, and up to `_HALO_BLOCKS` more of its signal's on either side."""
    low = searchsorted_int(occupied, segment.start)
    high = _skip_blocks(occupied, low, segment.start, segment.stop)
    if low == high:
        return occupied[:0]
    for _ in range(_HALO_BLOCKS):
        if low == 0 or occupied[low - 1] < segment.list_start:
            break
        low -= 1
    for _ in range(_HALO_BLOCKS):
        if high == occupied.size or occupied[high] >= segment.list_stop:
            break
        high += 1
    return occupied[low:high]


@device_function
def _count_votes(peaks: _LevelPeaks, first: int, stop: int, level: np.float32) -> int:
    """Return how many more of the peaks first:stop are sharp than blunt, among those above half the level."""
    votes = 0
    for i in range(first, stop):
        votes += (peaks.height[i] > 0.5 * level) * (1 if peaks.sides[i] < peaks.noise_sides else -1)
    return votes


@kernel
def _estimate_level(
    thread: int,
    peaks: _LevelPeaks,
    blocks: _Blocks,
    occupied: Int64Array,
    envelope: _FloatScratch = SCRATCH,
    level: _FloatScratch = SCRATCH,
    total_votes: _IntScratch = SCRATCH,
    window: MedianScratch = SCRATCH,
) -> None:
    """Fill in `level` and `is_ecg` for the occupied blocks of one segment. `occupied` lists those of all signals."""
    segment = segment_at(blocks.offsets, thread, blocks.segment_size)
    nearby = _occupied_around(occupied, segment)
    for k in range(nearby.size):
        envelope[k] = blocks.envelope[nearby[k]]
    running_median(envelope[: nearby.size], _MEDIAN_BLOCKS, window, level)
    total_votes[0] = 0
    for k in range(nearby.size):
        first, stop = blocks.first_peak[nearby[k]], blocks.first_peak[nearby[k] + 1]
        total_votes[k + 1] = total_votes[k] + _count_votes(peaks, first, stop, level[k])
    for k in range(nearby.size):
        if segment.start <= nearby[k] < segment.stop:
            votes = total_votes[min(k + _VOTING_BLOCKS, nearby.size)] - total_votes[max(k - _VOTING_BLOCKS, 0)]
            blocks.level[nearby[k]], blocks.is_ecg[nearby[k]] = level[k], votes > 0


@kernel
def _find_typical_level(
    signal: int, blocks: _Blocks, ecg_blocks: Int64Array, out: Float32Array, window: MedianScratch = SCRATCH
) -> None:
    """Write the median level of evenly spaced blocks among those of one signal that are ECG, or 0 if none is."""
    first = searchsorted_int(ecg_blocks, blocks.offsets[signal])
    stop = _skip_blocks(ecg_blocks, first, blocks.offsets[signal], blocks.offsets[signal + 1])
    count, window[0] = 0, 0
    for k in range(first, stop, (stop - first) // _MAX_SAMPLED_LEVELS + 1):
        insert_sorted(window, count, blocks.level[ecg_blocks[k]])
        count += 1
    out[signal] = window[count // 2]


@kernel
def _divide_by_level(
    thread: int, peaks: _LevelPeaks, blocks: _Blocks, typical: Float32Array, floors: Float64Array, out: Float32Matrix
) -> None:
    """Divide the heights of one segment of candidates by the level, with a thread for each segment and noise floor.

    Where there is only noise, the level is first raised to at least the floor times the signal's typical level.
    """
    segment, row = segment_at(peaks.offsets, thread // floors.size, blocks.segment_size), thread % floors.size
    first_block, tiny = blocks.offsets[segment.list_index], np.float32(1e-30)
    noise_floor = max(np.float32(floors[row] * typical[segment.list_index]), tiny)
    for i in range(segment.start, segment.stop):
        block = first_block + _block_of(peaks, i)
        out[row, i] = peaks.height[i] / max(blocks.level[block], tiny if blocks.is_ecg[block] else noise_floor)


def _compute_relative_heights(candidates: Candidates, floors: list[float], noise_sides: float) -> Array:
    """Return a table of (floors, candidates) with each candidate's height divided by the level."""
    backend, timeline, columns = candidates.backend, candidates.timeline, candidates.columns
    blocks_per_sample, signal_count = 1 / (_BLOCK_S * timeline.fs), candidates.signal_count
    sharp_below = float(np.float16(noise_sides))
    peaks = _LevelPeaks(
        timeline.offsets, timeline.sample, columns["height"], columns["sides"], sharp_below, blocks_per_sample
    )
    offsets = np.append(0, np.cumsum((candidates.lengths * blocks_per_sample).astype(np.int64) + 2))
    block_count, dtypes = int(offsets[-1]), (np.int64, np.float32, np.bool_, np.float32, np.bool_)
    segment_size = _CPU_SEGMENT_SIZE if backend.shares_memory else _GPU_SEGMENT_SIZE
    blocks = _Blocks(segment_size, backend.put(offsets), *(backend.empty(block_count, dtype) for dtype in dtypes))
    threads = segment_count(block_count, signal_count, segment_size)
    _measure_envelope.on(backend, threads)(peaks, blocks)
    _estimate_level.on(backend, threads)(peaks, blocks, backend.flatnonzero(blocks.is_occupied))
    typical = backend.empty(signal_count, np.float32)
    _find_typical_level.on(backend, signal_count)(blocks, backend.flatnonzero(blocks.is_ecg), typical)
    out = backend.empty((len(floors), candidates.count), np.float32)
    threads = segment_count(candidates.count, signal_count, segment_size) * len(floors)
    _divide_by_level.on(backend, threads)(peaks, blocks, typical, backend.put(np.array(floors, np.float64)), out)
    return out


def relative_heights(candidates: Candidates, floors: Sequence[float], noise_sides: float) -> tuple[Array, list[int]]:
    """Divide each candidate's `height` by the median height of the beats in the ten seconds around it.

    A centred median ignores a spike and follows a step in amplitude at once. In stretches of noise, whose peaks mostly
    have `sides` above `noise_sides`, the median is raised to at least a share of its typical value elsewhere. `floors`
    has that share for each variant.

    The result is a table of (distinct floors, candidates), and the index of the row for each of `floors`.
    """
    row_of = {floor: row for row, floor in enumerate(dict.fromkeys(floors))}
    distinct = list(row_of)
    table = candidates.cached("levels", distinct, lambda: _compute_relative_heights(candidates, distinct, noise_sides))
    return table, [row_of[floor] for floor in floors]
