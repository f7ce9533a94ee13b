"""Kernels that turn one trace into another. `Backend` defines what each computes."""

import numpy as np

from gpuqrs.backends.base import LANES, MISSING_INT16, PHASE_BITS, TILE
from gpuqrs.backends.cpu.simd import (
    Vector,
    broadcast,
    largest,
    load,
    logarithm,
    magnitude,
    maximum,
    splat,
    store,
    totals,
)
from gpuqrs.backends.jit import jit, jit_inline

_TINY = 1e-30
_LONGEST_DIRECT_BOX = 32


@jit
def _difference_integers(x: np.ndarray, out: np.ndarray) -> None:
    before, after, into = x[:-1], x[1:], out[1:]
    for i in range(into.size):
        present = (before[i] != MISSING_INT16) & (after[i] != MISSING_INT16)
        into[i] = np.float32(after[i]) - np.float32(before[i]) if present else np.float32(0)


@jit
def _difference_floats(x: np.ndarray, out: np.ndarray) -> None:
    before, after, into = x[:-1], x[1:], out[1:]
    for i in range(into.size):
        step = np.float32(after[i] - before[i])
        into[i] = step if abs(step) < np.float32(np.inf) else np.float32(0)


@jit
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


@jit
def slope(rows: np.ndarray, flat: int, out: np.ndarray) -> None:
    for r in range(rows.shape[0]):
        out[r, 0] = 0
        if rows.itemsize == 2:
            _difference_integers(rows[r], out[r])
        else:
            _difference_floats(rows[r], out[r])
        _clear_jumps(out[r], flat)


@jit
def with_margins(width: int, before: int, after: int) -> np.ndarray:
    """Scratch space for one row between zeros."""
    line = np.empty(before + width + after, np.float32)
    line[:before] = 0
    line[before + width :] = 0
    return line


@jit
def _copy_row(x: np.ndarray, r: int, line: np.ndarray, at: int, square: bool) -> None:
    width = x.shape[1]
    for i in range(0, width, LANES):
        v = load(x, r * width + i)
        store(line, at + i, v * v if square else v)


@jit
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


@jit_inline
def _dot(line: np.ndarray, table: np.ndarray, taps: int, position: int) -> Vector:
    at, phase = position >> 32, (position >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1) * taps
    products = load(line, at) * load(table, phase)
    for k in range(LANES, taps, LANES):
        products = products + load(line, at + k) * load(table, phase + k)
    return products


@jit_inline
def _interpolate(line: np.ndarray, table: np.ndarray, taps: int, step: int, out: np.ndarray) -> None:
    for j in range(0, out.size, LANES):
        p = j * step + (1 << 31 - PHASE_BITS)  # rounds to the nearest phase
        a, b = _dot(line, table, taps, p), _dot(line, table, taps, p + step)
        c, d = _dot(line, table, taps, p + 2 * step), _dot(line, table, taps, p + 3 * step)
        e, f = _dot(line, table, taps, p + 4 * step), _dot(line, table, taps, p + 5 * step)
        g, h = _dot(line, table, taps, p + 6 * step), _dot(line, table, taps, p + 7 * step)
        store(out, j, totals((a, b, c, d, e, f, g, h)))


@jit
def resample(x: np.ndarray, table: np.ndarray, step: int, lead: int, square: bool, out: np.ndarray) -> None:
    taps, beyond = table.shape[1], max((out.shape[1] * step >> 32) - x.shape[1], 0)
    line = with_margins(x.shape[1], lead, beyond + taps + 1)
    for r in range(x.shape[0]):
        _copy_row(x, r, line, lead, square)
        if step & 0xFFFFFFFF == 0:
            _decimate(line, table, step >> 32, out[r])
        elif taps == LANES:  # a constant length lets LLVM unroll the common cases
            _interpolate(line, table, LANES, step, out[r])
        elif taps == 2 * LANES:
            _interpolate(line, table, 2 * LANES, step, out[r])
        else:
            _interpolate(line, table, taps, step, out[r])


@jit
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


@jit
def convolve(x: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    line = with_margins(x.shape[1], taps.size, taps.size)
    for r in range(x.shape[0]):
        _copy_row(x, r, line, taps.size, False)
        _slide(line, taps.size + taps.size // 2, taps, out[r])


@jit
def _box(line: np.ndarray, start: int, width: int, gain: float, out: np.ndarray) -> None:
    """Centred moving sum times `gain`, at a cost per sample that is bounded whatever the width."""
    newest = start + width // 2
    if width <= _LONGEST_DIRECT_BOX:
        _slide(line, newest, np.full(width, gain, np.float32), out)
        return
    running = 0.0
    for i in range(newest - width, newest):
        running += line[i]
    entering, leaving = line[newest:], line[newest - width :]
    for i in range(out.size):
        running += np.float64(entering[i]) - leaving[i]
        out[i] = running * gain


@jit
def bank_energy(x: np.ndarray, bank: np.ndarray, ends: np.ndarray, widths: np.ndarray, out: np.ndarray) -> None:
    width, margin = x.shape[1], max(widths.max(), np.diff(ends).max())
    line, power = with_margins(width, margin, margin), with_margins(width, margin, margin)
    work = np.empty((1, width), np.float32)
    for r in range(x.shape[0]):
        _copy_row(x, r, line, margin, False)
        out[r] = 0
        for q in range(widths.size):
            taps = bank[ends[q] : ends[q + 1]]
            _slide(line, margin + taps.size // 2, taps, work[0])
            _copy_row(work, 0, power, margin, True)
            _box(power, margin, widths[q], widths[q] ** -0.5, work[0])
            for i in range(0, width, LANES):
                store(out, r * width + i, load(out, r * width + i) + load(work, i))


@jit
def block_peak(x: np.ndarray, block: int, reach: int, out: np.ndarray) -> None:
    width, blocks = x.shape[1], out.shape[1]
    own = with_margins(blocks, reach, reach + LANES)
    widened = np.empty(blocks + LANES, np.float32)
    for r in range(x.shape[0]):
        for b in range(blocks):
            top = splat(0)
            for i in range(b * block, min((b + 1) * block, width), LANES):
                top = maximum(top, magnitude(load(x, r * width + i)))
            own[reach + b] = largest(top)
        for b in range(0, blocks, LANES):
            top = load(own, b)
            for k in range(1, 2 * reach + 1):
                top = maximum(top, load(own, b + k))
            store(widened, b, top)
        for b in range(blocks):
            out[r, b] = widened[b]


@jit
def shannon(x: np.ndarray, scale: np.ndarray, block: int, out: np.ndarray) -> None:
    width = x.shape[1]
    for r in range(x.shape[0]):
        for b in range(scale.shape[1]):
            gain = splat(1 / max(scale[r, b], _TINY))
            for i in range(r * width + b * block, r * width + min((b + 1) * block, width), LANES):
                a = load(x, i) * gain
                power = maximum(a * a, splat(_TINY))
                store(out, i, splat(0) - power * logarithm(power))


@jit
def guided(x: np.ndarray, radius: int, scale: np.ndarray, block: int, epsilon: float, out: np.ndarray) -> None:
    width, span = x.shape[1], 2 * radius + 1
    one, two = with_margins(width, span, span), with_margins(width, span, span)
    first, second = np.empty(width, np.float32), np.empty(width, np.float32)
    for r in range(x.shape[0]):
        _copy_row(x, r, one, span, False)
        _copy_row(x, r, two, span, True)
        _box(one, span, span, 1 / span, first)
        _box(two, span, span, 1 / span, second)
        for b in range(scale.shape[1]):
            regulariser = splat(max(epsilon * scale[r, b] ** 2, _TINY))
            for i in range(b * block, min((b + 1) * block, width), LANES):
                mean = load(first, i)
                variance = maximum(load(second, i) - mean * mean, splat(0))
                a = variance / (variance + regulariser)  # Jain et al., eq. 33
                store(one, span + i, a)
                store(two, span + i, mean - a * mean)
        _box(one, span, span, 1 / span, first)
        _box(two, span, span, 1 / span, second)
        for i in range(0, width, LANES):
            store(out, r * width + i, load(first, i) * load(x, r * width + i) + load(second, i))  # eq. 34
