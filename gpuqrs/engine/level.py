"""Estimate the running height of the beats, the *level*, and express each candidate's height relative to it.

The level is the running median of an envelope of the candidates' heights, taken in blocks of half a second. A peak's
`sides` is the energy beside it relative to its own, which is low for a QRS complex; see `Trace.measure_peaks`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.engine.candidates import Candidates, Timeline
from gpuqrs.engine.sorting import MedianScratch, insert_sorted, running_median
from gpuqrs.kernels import (
    SCRATCH,
    Float32,
    Float32Array,
    Float32Matrix,
    Float64Array,
    Int32Array,
    Int64Array,
    device_function,
    kernel,
)

_BLOCK_S = 0.5
_CLOSING_BLOCKS = 5  # spans the longest RR interval whose dip is filled
_MEDIAN_BLOCKS = 19
_MAX_SAMPLED_LEVELS = 63  # a whole signal's typical level is the median of at most this many


class _LevelPeaks(NamedTuple):
    """Hold the candidates from which a level is estimated; a peak is sharp if its `sides` are below `noise_sides`."""

    sample: Int64Array
    height: Float32Array
    sides: Float32Array
    noise_sides: Float32
    blocks_per_sample: float


class _LevelScratch(NamedTuple):
    """Hold the working arrays of the level's estimate, with an entry for each block.

    `envelope` starts as the height of each block's tallest peak, and `spare` holds intermediate values. `level` and
    `votes` leave out the blocks in gaps, and `compact_index` gives each block's index in them. `votes` is the running
    total of +1 for each tall, sharp peak and -1 for each tall, blunt one, where tall means above half the level.
    """

    envelope: Float32Array
    spare: Float32Array
    level: Float32Array
    compact_index: Int32Array
    votes: Int32Array


@device_function
def _block_of(peaks: _LevelPeaks, i: int) -> int:
    """Return the index of the block that contains peak i."""
    return int(peaks.sample[i] * peaks.blocks_per_sample)


@device_function
def _morphological_closing(envelope: Float32Array, dilated: Float32Array) -> None:
    """Fill the envelope's dips between beats in place, by a moving maximum and then a moving minimum.

    Unlike a moving maximum alone, this leaves steps where they are. `dilated` is scratch.
    """
    span = min(_CLOSING_BLOCKS, envelope.size)
    window_count = envelope.size - span + 1
    for block in range(window_count):
        dilated[block] = envelope[block]
    for k in range(1, span):
        shifted = envelope[k:]
        for block in range(window_count):
            dilated[block] = max(dilated[block], shifted[block])
    for block in range(envelope.size):
        envelope[block] = dilated[min(block, window_count - 1)]
    for k in range(1, span):
        shifted = envelope[k:]
        for block in range(window_count):
            shifted[block] = min(shifted[block], dilated[block])


@device_function
def _estimate_level(peaks: _LevelPeaks, blocks: _LevelScratch, window: Float32Array) -> int:
    """Fill in `blocks.level` and `blocks.compact_index` for one signal, and return the number of levels.

    There is a level for each block that is not in a gap between peaks, and always at least one.
    """
    envelope = blocks.envelope[: _block_of(peaks, peaks.sample.size - 1) + 1]
    for block in range(envelope.size):
        envelope[block] = 0
    for i in range(peaks.sample.size):
        block = _block_of(peaks, i)
        envelope[block] = max(envelope[block], peaks.height[i])
    _morphological_closing(envelope, blocks.spare)
    count = 0
    for block in range(envelope.size):  # drop the empty blocks, so that gaps do not drag the median down
        blocks.compact_index[block] = count
        envelope[count] = envelope[block]
        count += envelope[block] > 0
    count = max(count, 1)
    running_median(envelope[:count], _MEDIAN_BLOCKS, window, blocks.level)
    return count


@device_function
def _is_ecg(votes: Int32Array, block: int) -> bool:
    """Return whether most of the tall peaks within about ten seconds of a block are sharp, as QRS complexes are."""
    return votes[min(block + _MEDIAN_BLOCKS, votes.size - 1)] > votes[max(block - _MEDIAN_BLOCKS, 0)]


@device_function
def _apply_noise_floor(
    peaks: _LevelPeaks, blocks: _LevelScratch, count: int, floor: float, window: Float32Array
) -> None:
    """Raise the level to at least `floor` times the signal's typical level wherever there is only noise.

    A stretch is taken for noise unless most of its tall peaks are sharp. The typical level is the median over the other
    stretches, so a signal that is all noise is left alone. `count` is the number of levels.
    """
    level, votes = blocks.level[:count], blocks.votes[: count + 1]
    lowest = highest = level[0]
    for block in range(count):
        lowest, highest = min(lowest, level[block]), max(highest, level[block])
    if lowest >= floor * highest:
        return
    for block in range(count + 1):
        votes[block] = 0
    for i in range(peaks.sample.size):
        block = min(blocks.compact_index[_block_of(peaks, i)], count - 1)
        if peaks.height[i] > 0.5 * level[block]:
            votes[block + 1] += 1 if peaks.sides[i] < peaks.noise_sides else -1
    for block in range(count):
        votes[block + 1] += votes[block]
    ecg_levels, ecg_count = blocks.spare, 0
    for block in range(count):
        if _is_ecg(votes, block):
            ecg_levels[ecg_count] = level[block]
            ecg_count += 1
    sampled_count = 0
    for k in range(0, ecg_count, ecg_count // _MAX_SAMPLED_LEVELS + 1):
        insert_sorted(window, sampled_count, ecg_levels[k])
        sampled_count += 1
    for block in range(count):
        if sampled_count > 0 and not _is_ecg(votes, block):
            level[block] = max(level[block], floor * window[sampled_count // 2])


@kernel
def _divide_by_level(
    thread: int,
    timeline: Timeline,
    all_peaks: _LevelPeaks,
    floors: Float64Array,
    block_offsets: Int64Array,
    scratch: _LevelScratch,
    out: Float32Matrix,
    window: MedianScratch = SCRATCH,
) -> None:
    """Divide one signal's candidate heights by its level, with a thread for each noise floor and signal."""
    signal_count = timeline.lengths.size
    row, signal = thread // signal_count, thread % signal_count
    first, stop = timeline.offsets[signal], timeline.offsets[signal + 1]
    if stop == first:
        return
    peaks = _LevelPeaks(
        all_peaks.sample[first:stop],
        all_peaks.height[first:stop],
        all_peaks.sides[first:stop],
        all_peaks.noise_sides,
        all_peaks.blocks_per_sample,
    )
    first_block = row * block_offsets[signal_count] + block_offsets[signal]
    blocks = _LevelScratch(
        scratch.envelope[first_block:],
        scratch.spare[first_block:],
        scratch.level[first_block:],
        scratch.compact_index[first_block:],
        scratch.votes[first_block:],
    )
    count = _estimate_level(peaks, blocks, window)
    _apply_noise_floor(peaks, blocks, count, floors[row], window)
    for i in range(stop - first):
        level = blocks.level[min(blocks.compact_index[_block_of(peaks, i)], count - 1)]
        out[row, first + i] = peaks.height[i] / max(level, np.float32(1e-30))


def _compute_relative_heights(candidates: Candidates, floors: list[float], noise_sides: float) -> Array:
    """Return a table of (floors, candidates) with each candidate's height divided by the level."""
    backend, timeline, columns = candidates.backend, candidates.timeline, candidates.columns
    blocks_per_sample = 1 / (_BLOCK_S * timeline.fs)
    block_offsets = np.append(0, np.cumsum((candidates.lengths * blocks_per_sample).astype(np.int64) + 2))
    dtypes = (np.float32, np.float32, np.float32, np.int32, np.int32)
    scratch = _LevelScratch(*(backend.empty(len(floors) * int(block_offsets[-1]), dtype) for dtype in dtypes))
    peaks = _LevelPeaks(
        timeline.sample, columns["height"], columns["sides"], float(np.float16(noise_sides)), blocks_per_sample
    )
    out = backend.empty((len(floors), candidates.count), np.float32)
    launch = _divide_by_level.on(backend, len(floors) * candidates.signal_count)
    launch(timeline, peaks, backend.put(np.array(floors, np.float64)), backend.put(block_offsets), scratch, out)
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
