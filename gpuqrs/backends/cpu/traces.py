"""Kernels that turn one trace into another. `Backend` defines what each computes."""

import math
from typing import NamedTuple

import numpy as np

from gpuqrs.backends import gaps, jit
from gpuqrs.backends.base import LANES, MISSING_INT16, PHASE_BITS, TILE, Cut, offset_of
from gpuqrs.backends.cpu.simd import (
    Vector,
    broadcast,
    largest,
    load,
    logarithm,
    magnitude,
    maxima,
    maximum,
    splat,
    store,
    totals,
)
from gpuqrs.backends.spans import span

_TINY = 1e-30
_LONGEST_DIRECT_BOX = 32
_GLANCE, _LOOK = 512, 32  # samples that are ruled free of gaps at once, at the first try and at the second


class Bank(NamedTuple):
    """Filter q is taps[ends[q] : ends[q + 1]]."""

    taps: np.ndarray
    ends: np.ndarray
    widths: np.ndarray


class Workspace(NamedTuple):
    """Two lines that hold a row between `margin` zeros, two plain rows, and the taps of a short box."""

    margin: int
    one: np.ndarray
    two: np.ndarray
    first: np.ndarray
    second: np.ndarray
    box: np.ndarray


def workspace(width: int, margin: int) -> Workspace:
    one, two = np.zeros((2, width + 2 * margin), np.float32)
    first, second = np.empty((2, width), np.float32)
    return Workspace(margin, one, two, first, second, np.empty(_LONGEST_DIRECT_BOX, np.float32))


@jit.inner
def _pad(row: np.ndarray, length: int) -> None:
    """The first difference, and those past the end, are zero."""
    row[0] = 0
    for i in range(length, row.size):
        row[i] = 0


@jit.inner
def _may_have_gaps(row: np.ndarray, slope: np.ndarray, zero: float) -> bool:
    """A lost sample has no slope on one side, or both. This loop vectorises."""
    found, stored_zero, later = False, row.dtype.type(zero), slope[1:]
    for i in range(min(row.size, later.size)):
        value = row[i]
        is_missing = value == MISSING_INT16 if row.itemsize == 2 else value - value != 0
        found |= (slope[i] == 0) & (later[i] == 0) & (is_missing | (value == 0) | (value == stored_zero))
    return found


@jit.inner
def _bridge_gaps(row: np.ndarray, zero: float, longest: int, slope: np.ndarray) -> None:
    samples, i = span(row), 0
    while i < row.size:
        if i % _GLANCE == 0 and not _may_have_gaps(row[i : i + _GLANCE], slope[i:], zero):
            i += _GLANCE
        elif i % _LOOK == 0 and not _may_have_gaps(row[i : i + _LOOK], slope[i:], zero):
            i += _LOOK
        elif gaps.may_be_lost(samples, i, zero):
            before, after = gaps.end_of_run(samples, i, -1, longest), gaps.end_of_run(samples, i, 1, longest)
            step = gaps.bridge(samples, before, after, longest)
            for k in range(before + 1, after + 1 if math.isfinite(step) else 0):
                slope[k] = step
            i = after
        else:
            i += 1


@jit.entry
def slope_of_integers(
    data: np.ndarray, starts: np.ndarray, lengths: np.ndarray, zeros: np.ndarray, flat: int, out: np.ndarray
) -> None:
    for r in range(out.shape[0]):
        row = data[starts[r] : starts[r] + lengths[r]]
        later, into = row[1:], out[r, 1:]
        for i in range(later.size):
            present = (row[i] != MISSING_INT16) & (later[i] != MISSING_INT16)
            into[i] = np.float32(later[i]) - np.float32(row[i]) if present else np.float32(0)
        _pad(out[r], row.size)
        _bridge_gaps(row, zeros[r], flat, out[r])


@jit.inner
def _offset(row: np.ndarray, zero: float) -> float:
    offset = offset_of(span(row), zero, math.nan)
    for i in range(row.size):
        if math.isfinite(offset):
            break
        offset = float(row[i])
    return offset


@jit.entry
def slope_of_floats(
    data: np.ndarray, starts: np.ndarray, lengths: np.ndarray, zeros: np.ndarray, flat: int, out: np.ndarray
) -> None:
    for r in range(out.shape[0]):
        row = data[starts[r] : starts[r] + lengths[r]]
        later, into, offset = row[1:], out[r, 1:], _offset(row, math.nan)
        for i in range(later.size):
            step = np.float32(later[i] - offset) - np.float32(row[i] - offset)
            into[i] = step if abs(step) < np.float32(np.inf) else np.float32(0)
        _pad(out[r], row.size)
        _bridge_gaps(row, zeros[r], flat, out[r])


@jit.entry
def level(cut: Cut, out: np.ndarray) -> None:
    for r in range(out.shape[0]):
        row = cut.data[cut.starts[r] : cut.starts[r] + cut.lengths[r]]
        offset = _offset(row, cut.zeros[r])
        for i in range(row.size):
            value = np.float32(row[i] - offset)
            if math.isfinite(value) and not (row.itemsize == 2 and row[i] == MISSING_INT16):
                out[r, i] = value


@jit.inner
def _clear_jumps(d: np.ndarray, flat: int) -> None:
    # A run of `flat` zeros holds a multiple of `flat`, so only those places need a look.
    probe, pending = 0, -1
    while probe < d.size:
        low, high = max(probe - LANES, 0), min(probe + 1, d.size - LANES)
        before, after = largest(magnitude(load(d, low))), largest(magnitude(load(d, high)))
        if d[probe] == 0 and (flat <= 2 * LANES or before == 0 or after == 0):
            start, stop = probe, probe
            while start > 0 and d[start - 1] == 0:
                start -= 1
            while stop < d.size and d[stop] == 0:
                stop += 1
            if stop - start >= flat:
                # The jump after a run is cleared late, or it would lengthen the run that follows it.
                if pending >= 0:
                    d[pending] = 0
                if start > 0:
                    d[start - 1] = 0
                pending = stop if stop < d.size else -1
            probe = stop
        probe += flat
    if pending >= 0:
        d[pending] = 0


@jit.entry
def clear_jumps(slope: np.ndarray, flat: int) -> None:
    for r in range(slope.shape[0]):
        _clear_jumps(slope[r], flat)


@jit.inner
def _copy_row(x: np.ndarray, r: int, line: np.ndarray, at: int, square: bool) -> None:
    width = x.shape[1]
    for i in range(0, width, LANES):
        v = load(x, r * width + i)
        store(line, at + i, v * v if square else v)


@jit.inner
def _decimate(line: np.ndarray, table: np.ndarray, step: int, out: np.ndarray) -> None:
    for j in range(0, out.size, LANES):
        a = b = c = d = e = f = g = h = splat(0)
        for k in range(0, table.shape[1], LANES):
            taps, at = load(table, k), j * step + k
            a, b = a + taps * load(line, at), b + taps * load(line, at + step)
            c, d = c + taps * load(line, at + 2 * step), d + taps * load(line, at + 3 * step)
            e, f = e + taps * load(line, at + 4 * step), f + taps * load(line, at + 5 * step)
            g, h = g + taps * load(line, at + 6 * step), h + taps * load(line, at + 7 * step)
        store(out, j, totals((a, b, c, d, e, f, g, h)))


@jit.inner
def _dot(line: np.ndarray, table: np.ndarray, taps: int, position: int) -> Vector:
    at, phase = position >> 32, (position >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1) * taps
    products = load(line, at) * load(table, phase)
    for k in range(LANES, taps, LANES):
        products = products + load(line, at + k) * load(table, phase + k)
    return products


@jit.inner
def _interpolate(line: np.ndarray, table: np.ndarray, taps: int, step: int, out: np.ndarray) -> None:
    for j in range(0, out.size, LANES):
        p = j * step + (1 << 31 - PHASE_BITS)  # rounds to the nearest phase
        a, b = _dot(line, table, taps, p), _dot(line, table, taps, p + step)
        c, d = _dot(line, table, taps, p + 2 * step), _dot(line, table, taps, p + 3 * step)
        e, f = _dot(line, table, taps, p + 4 * step), _dot(line, table, taps, p + 5 * step)
        g, h = _dot(line, table, taps, p + 6 * step), _dot(line, table, taps, p + 7 * step)
        store(out, j, totals((a, b, c, d, e, f, g, h)))


@jit.entry
def decimate(
    table: np.ndarray, step: int, lead: int, square: bool, line: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    for r in range(x.shape[0]):
        _copy_row(x, r, line, lead, square)
        _decimate(line, table, step >> 32, out[r])


@jit.entry
def interpolate(
    table: np.ndarray, step: int, lead: int, square: bool, line: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    taps = table.shape[1]
    for r in range(x.shape[0]):
        _copy_row(x, r, line, lead, square)
        if taps == LANES:  # a constant length lets LLVM unroll the common cases
            _interpolate(line, table, LANES, step, out[r])
        elif taps == 2 * LANES:
            _interpolate(line, table, 2 * LANES, step, out[r])
        elif taps == 4 * LANES:
            _interpolate(line, table, 4 * LANES, step, out[r])
        else:
            _interpolate(line, table, taps, step, out[r])


@jit.inner
def _slide(line: np.ndarray, start: int, taps: np.ndarray, out: np.ndarray) -> None:
    """out[i] = Σ taps[k] line[start + i - k], with a tile of outputs held in registers."""
    paired = taps.size // (2 * LANES) * (2 * LANES)
    for i in range(0, out.size, TILE):
        a = b = c = d = e = f = g = h = splat(0)
        for pair in range(paired // 2):  # taps a vector apart need the same loads, which halves those
            k = pair + (pair & -LANES)
            near, far, at = broadcast(taps, k), broadcast(taps, k + LANES), start + i - k
            v0, v1, v2, v3 = load(line, at), load(line, at + 8), load(line, at + 16), load(line, at + 24)
            a, b = a + far * load(line, at - 8) + near * v0, b + far * v0 + near * v1
            c, d = c + far * v1 + near * v2, d + far * v2 + near * v3
            v4, v5, v6 = load(line, at + 32), load(line, at + 40), load(line, at + 48)
            e, f = e + far * v3 + near * v4, f + far * v4 + near * v5
            g, h = g + far * v5 + near * v6, h + far * v6 + near * load(line, at + 56)
        for k in range(paired, taps.size):
            tap, at = broadcast(taps, k), start + i - k
            a, b = a + tap * load(line, at), b + tap * load(line, at + 8)
            c, d = c + tap * load(line, at + 16), d + tap * load(line, at + 24)
            e, f = e + tap * load(line, at + 32), f + tap * load(line, at + 40)
            g, h = g + tap * load(line, at + 48), h + tap * load(line, at + 56)
        for lane, v in enumerate((a, b, c, d, e, f, g, h)):
            store(out, i + LANES * lane, v)


@jit.entry
def convolve(x: np.ndarray, taps: np.ndarray, line: np.ndarray, out: np.ndarray) -> None:
    for r in range(x.shape[0]):
        _copy_row(x, r, line, taps.size, False)
        _slide(line, taps.size + taps.size // 2, taps, out[r])


@jit.inner
def _box(line: np.ndarray, space: Workspace, width: int, gain: float, out: np.ndarray) -> None:
    """Centred moving sum times `gain`, at a cost per sample that is bounded whatever the width."""
    newest = space.margin + width // 2
    if width <= _LONGEST_DIRECT_BOX:
        for k in range(width):
            space.box[k] = gain
        _slide(line, newest, space.box[:width], out)
        return
    running = 0.0
    for i in range(newest - width, newest):
        running += line[i]
    entering, leaving = line[newest:], line[newest - width :]
    for i in range(out.size):
        running += np.float64(entering[i]) - leaving[i]
        out[i] = running * gain


@jit.entry
def bank_energy(x: np.ndarray, bank: Bank, space: Workspace, out: np.ndarray) -> None:
    """Adds to `out`."""
    width, margin = x.shape[1], space.margin
    line, power, work = space.one, space.two, space.first
    for r in range(x.shape[0]):
        _copy_row(x, r, line, margin, False)
        for q in range(bank.widths.size):
            taps = bank.taps[bank.ends[q] : bank.ends[q + 1]]
            _slide(line, margin + taps.size // 2, taps, work)
            for i in range(0, width, LANES):
                store(power, margin + i, load(work, i) * load(work, i))
            _box(power, space, bank.widths[q], bank.widths[q] ** -0.5, work)
            for i in range(0, width, LANES):
                store(out, r * width + i, load(out, r * width + i) + load(work, i))


@jit.inner
def _tops(x: np.ndarray, start: int, block: int, stop: int) -> Vector:
    top = splat(0)
    for i in range(start, min(start + block, stop), LANES):
        top = maximum(top, magnitude(load(x, i)))
    return top


@jit.entry
def block_peak(x: np.ndarray, block: int, reach: int, own: np.ndarray, widened: np.ndarray, out: np.ndarray) -> None:
    width, blocks = x.shape[1], out.shape[1]
    for r in range(x.shape[0]):
        for b in range(0, blocks, LANES):
            i, stop = r * width + b * block, (r + 1) * width
            t0, t1 = _tops(x, i, block, stop), _tops(x, i + block, block, stop)
            t2, t3 = _tops(x, i + 2 * block, block, stop), _tops(x, i + 3 * block, block, stop)
            t4, t5 = _tops(x, i + 4 * block, block, stop), _tops(x, i + 5 * block, block, stop)
            t6, t7 = _tops(x, i + 6 * block, block, stop), _tops(x, i + 7 * block, block, stop)
            store(own, reach + b, maxima((t0, t1, t2, t3, t4, t5, t6, t7)))
        for b in range(0, blocks, LANES):
            top = load(own, b)
            for k in range(1, 2 * reach + 1):
                top = maximum(top, load(own, b + k))
            store(widened, b, top)
        for b in range(blocks):
            out[r, b] = widened[b]


@jit.entry
def shannon(x: np.ndarray, scale: np.ndarray, block: int, out: np.ndarray) -> None:
    width = x.shape[1]
    for r in range(x.shape[0]):
        for b in range(scale.shape[1]):
            gain = splat(1 / max(scale[r, b], _TINY))
            for i in range(r * width + b * block, r * width + min((b + 1) * block, width), LANES):
                a = load(x, i) * gain
                power = maximum(a * a, splat(_TINY))
                store(out, i, splat(0) - power * logarithm(power))


@jit.inner
def _means(space: Workspace) -> None:
    """Of the two lines into the two rows, over a window as wide as the margin."""
    _box(space.one, space, space.margin, 1 / space.margin, space.first)
    _box(space.two, space, space.margin, 1 / space.margin, space.second)


@jit.entry
def guided(x: np.ndarray, scale: np.ndarray, block: int, epsilon: float, space: Workspace, out: np.ndarray) -> None:
    width = x.shape[1]
    margin, one, two, first, second, _ = space
    for r in range(x.shape[0]):
        _copy_row(x, r, one, margin, False)
        _copy_row(x, r, two, margin, True)
        _means(space)
        for b in range(scale.shape[1]):
            regulariser = splat(max(epsilon * scale[r, b] ** 2, _TINY))
            for i in range(b * block, min((b + 1) * block, width), LANES):
                mean = load(first, i)
                variance = maximum(load(second, i) - mean * mean, splat(0))
                a = variance / (variance + regulariser)  # Jain et al., eq. 33
                store(one, margin + i, a)
                store(two, margin + i, mean - a * mean)
        _means(space)
        for i in range(0, width, LANES):
            store(out, r * width + i, load(first, i) * load(x, r * width + i) + load(second, i))  # eq. 34
