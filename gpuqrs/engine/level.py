"""How tall a beat is around each candidate: the yardstick for thresholds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.engine.lists import Candidates, Timeline
from gpuqrs.engine.ordering import Window, insert_in_order, running_median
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

_BLOCK = 0.5  # seconds
_LONGEST_RR = 5  # blocks
_MEDIAN = 19  # blocks
_PROBES = 63  # from which the usual level of a whole signal is taken


class _Peaks(NamedTuple):
    """One signal's candidates. A peak is sharp if its `sides` are below `blunt`."""

    sample: Int64Array
    height: Float32Array
    sides: Float32Array
    blunt: Float32
    blocks_per_sample: float


class _Blocks(NamedTuple):
    """Scratch, with an entry for each block. `place` is a block's number once those in gaps are left out."""

    top: Float32Array
    wide: Float32Array
    level: Float32Array
    place: Int32Array
    votes: Int32Array


@device_function
def _block_of(peaks: _Peaks, i: int) -> int:
    return int(peaks.sample[i] * peaks.blocks_per_sample)


@device_function
def _close(top: Float32Array, wide: Float32Array) -> None:
    """Fill the dips between beats. Unlike a moving maximum, a closing leaves steps where they are."""
    span = min(_LONGEST_RR, top.size)
    windows = top.size - span + 1
    for b in range(windows):
        wide[b] = top[b]
    for k in range(1, span):
        shifted = top[k:]
        for b in range(windows):
            wide[b] = max(wide[b], shifted[b])
    for b in range(top.size):
        top[b] = wide[min(b, windows - 1)]
    for k in range(1, span):
        shifted = top[k:]
        for b in range(windows):
            shifted[b] = min(shifted[b], wide[b])


@device_function
def _follow_level(peaks: _Peaks, blocks: _Blocks, window: Float32Array) -> int:
    """Fill in `level` and `place`, and give the number of levels."""
    top = blocks.top[: _block_of(peaks, peaks.sample.size - 1) + 1]
    for b in range(top.size):
        top[b] = 0
    for i in range(peaks.sample.size):
        b = _block_of(peaks, i)
        top[b] = max(top[b], peaks.height[i])
    _close(top, blocks.wide)
    count = 0
    for b in range(top.size):  # gaps leave the timeline, so that they do not drag the median down
        blocks.place[b] = count
        top[count] = top[b]
        count += top[b] > 0
    count = max(count, 1)
    running_median(top[:count], _MEDIAN, window, blocks.level)
    return count


@device_function
def _is_ecg(votes: Int32Array, b: int) -> bool:
    return votes[min(b + _MEDIAN, votes.size - 1)] > votes[max(b - _MEDIAN, 0)]


@device_function
def _hold_up_in_noise(peaks: _Peaks, blocks: _Blocks, count: int, floor: float, window: Float32Array) -> None:
    """Where tall peaks are mostly blunt there is only noise, and the level may not follow it all the way down."""
    level, votes = blocks.level[:count], blocks.votes[: count + 1]
    lowest = highest = level[0]
    for b in range(count):
        lowest, highest = min(lowest, level[b]), max(highest, level[b])
    if lowest >= floor * highest:
        return
    for b in range(count + 1):
        votes[b] = 0
    for i in range(peaks.sample.size):
        b = min(blocks.place[_block_of(peaks, i)], count - 1)
        if peaks.height[i] > 0.5 * level[b]:
            votes[b + 1] += 1 if peaks.sides[i] < peaks.blunt else -1
    for b in range(count):
        votes[b + 1] += votes[b]
    typical, found = blocks.wide, 0
    for b in range(count):
        if _is_ecg(votes, b):
            typical[found] = level[b]
            found += 1
    probes = 0
    for k in range(0, found, found // _PROBES + 1):
        insert_in_order(window, probes, typical[k])
        probes += 1
    for b in range(count):
        if probes > 0 and not _is_ecg(votes, b):
            level[b] = max(level[b], floor * window[probes // 2])


@kernel
def _relate(
    number: int,
    timeline: Timeline,
    every: _Peaks,
    floors: Float64Array,
    block_offsets: Int64Array,
    scratch: _Blocks,
    out: Float32Matrix,
    window: Window = SCRATCH,
) -> None:
    """One signal under one floor."""
    signals = timeline.lengths.size
    row, s = number // signals, number % signals
    first, stop = timeline.offsets[s], timeline.offsets[s + 1]
    if stop == first:
        return
    peaks = _Peaks(
        every.sample[first:stop],
        every.height[first:stop],
        every.sides[first:stop],
        every.blunt,
        every.blocks_per_sample,
    )
    own = row * block_offsets[signals] + block_offsets[s]
    blocks = _Blocks(
        scratch.top[own:], scratch.wide[own:], scratch.level[own:], scratch.place[own:], scratch.votes[own:]
    )
    count = _follow_level(peaks, blocks, window)
    _hold_up_in_noise(peaks, blocks, count, floors[row], window)
    for i in range(stop - first):
        level = blocks.level[min(blocks.place[_block_of(peaks, i)], count - 1)]
        out[row, first + i] = peaks.height[i] / max(level, np.float32(1e-30))


def _related(candidates: Candidates, floors: list[float], blunt: float) -> Array:
    backend, timeline, columns = candidates.backend, candidates.timeline, candidates.columns
    per_sample = 1 / (_BLOCK * timeline.fs)
    block_offsets = np.append(0, np.cumsum((candidates.lengths * per_sample).astype(np.int64) + 2))
    kinds = (np.float32, np.float32, np.float32, np.int32, np.int32)
    scratch = _Blocks(*(backend.empty(len(floors) * int(block_offsets[-1]), kind) for kind in kinds))
    peaks = _Peaks(timeline.sample, columns["height"], columns["sides"], float(np.float16(blunt)), per_sample)
    out = backend.empty((len(floors), candidates.count), np.float32)
    launch = _relate.on(backend, len(floors) * candidates.signals)
    launch(timeline, peaks, backend.put(np.array(floors, np.float64)), backend.put(block_offsets), scratch, out)
    return out


def relative_heights(candidates: Candidates, floors: Sequence[float], blunt: float) -> tuple[Array, list[int]]:
    """Each candidate's `height` over the median height of the beats in the ten seconds around it.

    A centred median ignores a spike and follows a step in amplitude at once. In stretches of noise, whose
    peaks mostly have `sides` above `blunt`, it stays above a floor times its usual value. Gives a table with a row
    for each distinct floor, and each floor's row.
    """
    row_of = {floor: row for row, floor in enumerate(dict.fromkeys(floors))}
    distinct = list(row_of)
    table = candidates.remembered("levels", distinct, lambda: _related(candidates, distinct, blunt))
    return table, [row_of[floor] for floor in floors]
