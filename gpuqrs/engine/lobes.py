"""Keeping a mark on one lobe of the QRS complex.

Where R and S are about equally large, the larger changes from beat to beat. A mark that followed it would hop, and
add its own jitter to the intervals. So beats are sorted into shapes, and each shape keeps to a lobe.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import Array, Backend, Cut, Points
from gpuqrs.engine.joining import UNUSABLE, sample_of
from gpuqrs.engine.lists import Candidates, Kept, Timeline
from gpuqrs.kernels import Float32, device_function, kernel
from gpuqrs.kernels.types import width_of

RADIUS = 0.06  # seconds between the lobes of one complex, at most
_CONTENDS = 0.4  # a second lobe that is smaller than this share of the first never takes the mark
_SHAPES = 6  # that are remembered at once
_MEMORY = 0.99  # of a shape's weight, from one beat to the next
_SAME_BALANCE, _SAME_WIDTH = 0.9, 0.35
_HYSTERESIS = 0.2  # by how much the balance must favour the other lobe before the mark moves over
_OPENING = 64  # beats that are looked at before the first is marked


class Lobes:
    """A candidate's second lobe, beside the one that it is marked on."""

    lag: Float32  # in samples
    size: Float32  # signed, over the magnitude of the marked lobe
    marked_sign: Float32


class _Shape:
    """`balance` is the logarithm of the earlier lobe over the later one."""

    weight: float
    signs: float
    width: float
    balance: float
    marks_earlier: float


@kernel
def _relate(n: int, cut: Cut, marked: Points, second: Points, fs: Float32, flat: int, table: Sequence[Lobes]) -> None:
    out, half = table[n], np.float32(0.5)
    out.lag = int(second.time[n] * fs + half) - int(marked.time[n] * fs + half)
    out.size = second.value[n] / max(abs(marked.value[n]), np.float32(1e-30))
    out.marked_sign = 1 if marked.value[n] > 0 else -1
    if abs(out.size) > _CONTENDS and sample_of(cut, second, n, fs, flat) == UNUSABLE:
        out.size = 0


def lobes_of(backend: Backend, cut: Cut, marked: Points, second: Points, fs: float, flat: int) -> Array:
    """A scan's column `lobes`. A second lobe that lies in a gap does not count."""
    table = backend.empty((marked.row.size, width_of(Lobes)), np.float32)
    _relate.on(backend, marked.row.size)(cut, marked, second, fs, flat, table)
    return table


@device_function
def _takes_second_lobe(lobes: Lobes, shapes: Sequence[_Shape]) -> bool:
    """Count a beat in with the commonest shape that it fits, and follow that."""
    if not _CONTENDS < abs(lobes.size) < 1 / _CONTENDS or lobes.lag == 0:
        return False
    is_earlier, width = lobes.lag < 0, abs(float(lobes.lag))
    balance = math.log(abs(float(lobes.size))) * (1 if is_earlier else -1)
    second_is_up, marked_is_up = lobes.size > 0, lobes.marked_sign > 0
    signs = 2 * second_is_up + marked_is_up if is_earlier else 2 * marked_is_up + second_is_up
    best, rarest = -1, 0
    for k in range(len(shapes)):
        shape = shapes[k]
        shape.weight *= _MEMORY
        fits = shape.signs == signs and abs(balance - shape.balance) < _SAME_BALANCE
        fits = fits and abs(width - shape.width) <= 1 + _SAME_WIDTH * shape.width
        if fits and (best < 0 or shape.weight > shapes[best].weight):
            best = k
        if shape.weight < shapes[rarest].weight:
            rarest = k
    shape = shapes[best if best >= 0 else rarest]
    if best < 0:
        shape.weight, shape.signs, shape.marks_earlier = 0.0, signs, balance > 0
    shape.weight += 1
    shape.width += (width - shape.width) / shape.weight
    shape.balance += (balance - shape.balance) / shape.weight
    if abs(shape.balance) > _HYSTERESIS:
        shape.marks_earlier = shape.balance > 0
    return is_earlier == (shape.marks_earlier > 0)


@kernel
def _steady(number: int, timeline: Timeline, lobes: Sequence[Lobes], every: Sequence[_Shape], kept: Kept) -> None:
    first, stop = kept.offsets[number], kept.offsets[number + 1]
    shapes, length = every[number * _SHAPES : (number + 1) * _SHAPES], timeline.lengths[number % timeline.lengths.size]
    for k in range(_SHAPES):
        shapes[k].weight = shapes[k].width = shapes[k].balance = 0.0
        shapes[k].signs = -1.0
    for k in range(first, min(first + _OPENING, stop)):
        _takes_second_lobe(lobes[kept.candidate[k]], shapes)
    for k in range(_SHAPES):
        shapes[k].marks_earlier = shapes[k].balance > 0
    for k in range(first, stop):
        if _takes_second_lobe(lobes[kept.candidate[k]], shapes):
            moved = kept.sample[k] + int(lobes[kept.candidate[k]].lag)
            if (kept.sample[k - 1] if k > first else -1) < moved < (kept.sample[k + 1] if k + 1 < stop else length):
                kept.sample[k] = moved


def steadied(candidates: Candidates, kept: Kept) -> Kept:
    """Move the beats' samples, if the scan gave `lobes`."""
    if "lobes" in candidates.columns:
        backend, lists = candidates.backend, kept.offsets.size - 1
        shapes = backend.empty((lists * _SHAPES, width_of(_Shape)), np.float64)
        _steady.on(backend, lists)(candidates.timeline, candidates.columns["lobes"], shapes, kept)
    return kept
