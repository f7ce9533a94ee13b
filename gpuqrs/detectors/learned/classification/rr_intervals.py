"""The intervals of a list of beats, and the dominant beat of each block of them."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Backend
from gpuqrs.detectors.learned.evidence import LONGEST_INTERVAL, Evidence, likeness, usual_intervals
from gpuqrs.engine.lists import Kept
from gpuqrs.engine.ordering import Window, sort
from gpuqrs.kernels import SCRATCH, ArrayOf, Float32Array, Float64Array, Int32Array, Int64Array, device_function, kernel
from gpuqrs.kernels.types import width_of

BLOCK = 128  # beats that share one dominant beat
_PANEL = 25  # beats, from the block and its neighbours, among which the dominant one is sought
_LARGEST_PANEL = 2 * _PANEL
_USUAL_OF = 11  # intervals
_UNUSED = -1
_Sorting = Annotated[np.ndarray, ArrayOf(np.float64, private=BLOCK)]


class Tick:
    """The interval that ends at a beat, and running totals over the beats before it."""

    interval: float
    jitter: float
    very_steady: float
    steady: float
    alternating: float


class Block:
    dominant: float  # its candidate's number
    usual_unlikeness: float
    mean_interval: float
    slow_interval: float
    spread: float


class Tempo(NamedTuple):
    """`ticks` has one more entry for each list, after its last beat. `owner` is each beat's list."""

    ticks: Sequence[Tick]
    usual: Float32Array
    owner: Int32Array
    blocks: Sequence[Block]


@device_function
def first_block(offsets: Int64Array, owner: int) -> int:
    """A list has room for a block for every `BLOCK` beats, and one more."""
    return offsets[owner] // BLOCK + owner


@kernel
def _time_beats(
    owner: int,
    e: Evidence,
    kept: Kept,
    out: Tempo,
    intervals: Float32Array,
    owner_of_block: Int32Array,
    window: Window = SCRATCH,
) -> None:
    first, stop = kept.offsets[owner], kept.offsets[owner + 1]
    beats, usual, ticks, n = kept.candidate[first:stop], out.usual[first:stop], out.ticks[first + owner :], stop - first
    for block in range(first_block(kept.offsets, owner), first_block(kept.offsets, owner + 1)):
        owner_of_block[block] = owner if (block - first_block(kept.offsets, owner)) * BLOCK < n else _UNUSED
    if n == 0:
        return
    for k in range(1, n):
        gap = e.time[beats[k]] - e.time[beats[k - 1]]
        intervals[first + k - 1] = gap
        ticks[k].interval = min(gap, LONGEST_INTERVAL)
    usual_intervals(intervals[first:stop], _USUAL_OF, window, usual)
    ticks[0].interval, ticks[n].interval = usual[0], usual[n - 1]
    ticks[0].jitter = ticks[0].very_steady = ticks[0].steady = ticks[0].alternating = 0.0
    for k in range(n):
        now, then = ticks[k], ticks[k + 1]
        step, skip = abs(then.interval / now.interval - 1), abs(then.interval / ticks[max(k - 1, 0)].interval - 1)
        then.jitter = now.jitter + min(abs(then.interval - now.interval) / usual[k], 0.15)
        then.very_steady = now.very_steady + (step < 0.03)
        then.steady = now.steady + (step < 0.08)
        then.alternating = now.alternating + (skip < 0.04)
        out.owner[first + k] = owner


@device_function
def _dominant(e: Evidence, beats: Int64Array, stride: int, weights: Float64Array, votes: Float64Array) -> int:
    """Of every `stride`-th beat, the one most like the others that have weight."""
    for a in range(weights.size):
        votes[a] = 0
        for b in range(a):
            alike = max(likeness(e, beats[a * stride], beats[b * stride]) - 0.7, 0.0) ** 2
            votes[a] += alike * weights[b]
            votes[b] += alike * weights[a]
    best = 0
    for a in range(weights.size):
        best = a if votes[a] * math.sqrt(weights[a]) > votes[best] * math.sqrt(weights[best]) else best
    return beats[best * stride]


@kernel
def _describe_block(
    number: int, e: Evidence, kept: Kept, tempo: Tempo, owner_of_block: Int32Array, scratch: _Sorting = SCRATCH
) -> None:
    """From its own beats and those of the blocks on either side."""
    owner, out = owner_of_block[number], tempo.blocks[number]
    if owner == _UNUSED:
        return
    start = kept.offsets[owner] + (number - first_block(kept.offsets, owner)) * BLOCK
    low, high = max(start - BLOCK, kept.offsets[owner]), min(start + 2 * BLOCK, kept.offsets[owner + 1])
    beats, usual, ticks = kept.candidate[low:high], tempo.usual[low:high], tempo.ticks[low + owner :]
    stride = beats.size // _PANEL | 1
    panel = scratch[: (beats.size + stride - 1) // stride]
    for a in range(panel.size):  # a beat has weight if it is on time, and not ventricular by its shape
        k = a * stride
        panel[a] = min(ticks[k].interval / usual[k], 1.0) ** 4 * (0.3 if e.by_shape[beats[k]].ventricular > 0 else 1.0)
    dominant = _dominant(e, beats, stride, panel, scratch[_LARGEST_PANEL:])
    for a in range(panel.size):
        panel[a] = 1 - likeness(e, beats[a * stride], dominant)
    sort(panel)
    out.dominant, out.usual_unlikeness = dominant, panel[panel.size // 3]

    total, intervals = 0.0, scratch[: (beats.size + 2) // 3]
    for k in range(beats.size):
        total += ticks[k].interval
    for k in range(intervals.size):
        intervals[k] = ticks[3 * k].interval
    sort(intervals)
    out.mean_interval = total / beats.size
    out.slow_interval = intervals[intervals.size * 17 // 20]
    out.spread = intervals[intervals.size * 3 // 5] - intervals[intervals.size * 2 // 5]


def tempo_of(backend: Backend, e: Evidence, kept: Kept) -> Tempo:
    beats, lists = kept.sample.size, kept.offsets.size - 1
    owner_of_block = backend.empty(beats // BLOCK + lists, np.int32)
    tempo = Tempo(
        ticks=backend.empty((beats + lists, width_of(Tick)), np.float64),
        usual=backend.empty(beats, np.float32),
        owner=backend.empty(beats, np.int32),
        blocks=backend.empty((owner_of_block.size, width_of(Block)), np.float64),
    )
    _time_beats.on(backend, lists)(e, kept, tempo, backend.empty(beats, np.float32), owner_of_block)
    _describe_block.on(backend, owner_of_block.size)(e, kept, tempo, owner_of_block)
    return tempo
