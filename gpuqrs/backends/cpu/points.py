"""Kernels that find points in a trace or work on each point. `Backend` defines what each computes."""

from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import LANES, SQUASH, Patch, PatchSource, PeakRule, Points
from gpuqrs.backends.cpu import simd16
from gpuqrs.backends.cpu.simd8 import Vector, greater, load, magnitude, maximum, prefetch, splat, store, trailing_zeros
from gpuqrs.kernels.cpu import jit

_POINTS_AT_ONCE = 32  # whose rows of patches stay in the nearest cache
_PATCH_ROW = np.dtype([("rate", float), *Patch.__annotations__.items()], align=True)


@jit.inner
def _vertex(left: float, middle: float, right: float) -> float:
    """Offset of the parabola's vertex, or 0 where the middle sample is no extremum."""
    curvature = left - middle - middle + right
    if curvature == 0 or (middle > left) != (middle >= right):
        return np.float32(0)
    return np.float32(0.5) * (left - right) / curvature


@jit.inner
def _peak_lanes(size: np.ndarray, tops: np.ndarray, at: int, scale: Vector, rule: PeakRule) -> tuple[int, int]:
    """For the vector of magnitudes that starts `at`: a bit for each peak, and for each maximum that may be hidden."""
    half = (rule.radius + 1) // 2
    here, before, after = simd16.load(size, at), simd16.load(tops, at - half), simd16.load(tops, at + 1)
    closely = greater(here, maximum(before, simd16.splat(rule.floor) * scale)) & ~greater(after, here)
    before = maximum(before, simd16.load(tops, at - rule.radius))
    after = maximum(after, simd16.load(tops, at + rule.radius + 1 - half))
    widely = greater(here, before) & ~greater(after, here)
    stands_out = greater(here, simd16.splat(rule.share) * (scale + maximum(before, after)))
    return closely & widely, closely & stands_out & ~widely


@jit.inner
def _list_lanes(lanes: int, first: int, out: np.ndarray, count: int) -> int:
    while lanes:
        out[count] = first + trailing_zeros(lanes)
        count += 1
        lanes &= lanes - 1
    return count


@jit.inner
def _add_hidden(found: np.ndarray, count: int, hidden: np.ndarray, gap: int) -> int:
    """Put those that are far from the first `count` peaks among them, in order. Gives the new count."""
    far = k = 0
    for i in hidden:
        while k < count and found[k] < i - gap:
            k += 1
        hidden[far] = i
        far += k == count or found[k] > i + gap
    total = count + far
    while far:
        if count and found[count - 1] > hidden[far - 1]:
            count -= 1
            found[count + far] = found[count]
        else:
            far -= 1
            found[count + far] = hidden[far]
    return total


@jit.entry
def peaks(
    x: np.ndarray,
    rate: float,
    rule: PeakRule,
    scale: np.ndarray,
    block: int,
    size: np.ndarray,
    tops: np.ndarray,
    places: np.ndarray,
    out: Points,
) -> int:
    """Gives the count.

    For one row, `size` is scratch for the magnitudes, `tops` for the largest in the half radius from each on, and
    `places` for two lists of peaks.
    """
    rows, width = x.shape
    row, time, value = out
    found, hidden, count = places[0], places[1], 0
    for r in range(rows):
        for i in range(0, width, simd16.LANES):
            store(size, rule.radius + i, magnitude(simd16.load(x, r * width + i)))
        for i in range(0, width + 2 * rule.radius, simd16.LANES):
            top = simd16.load(size, i)
            for k in range(1, (rule.radius + 1) // 2):
                top = maximum(top, simd16.load(size, i + k))
            store(tops, i, top)
        n = n_hidden = b = 0
        for i in range(0, width, simd16.LANES):
            b += i >= (b + 1) * block
            first_half = splat(scale[r, b])
            b += i + LANES >= (b + 1) * block
            lanes, lesser = _peak_lanes(
                size, tops, rule.radius + i, simd16.concatenate(first_half, splat(scale[r, b])), rule
            )
            # Most vectors hold one peak or none, which this takes without a branch.
            found[n] = i + trailing_zeros(lanes | 1 << simd16.LANES)
            n = _list_lanes(lanes & lanes - 1, i, found, n + (lanes != 0))
            n_hidden = _list_lanes(lesser, i, hidden, n_hidden)
        for i in found[: _add_hidden(found, n, hidden[:n_hidden], rule.gap)]:
            offset = _vertex(x[r, i - 1], x[r, i], x[r, i + 1]) if 0 < i < width - 1 else 0
            row[count], time[count], value[count] = r, (i + offset) / rate, x[r, i]
            count += 1
    return count


@jit.entry
def crossings(x: np.ndarray, rate: float, found: np.ndarray, out: Points) -> int:
    rows, width = x.shape
    row, time, value = out
    count = 0
    for r in range(rows):
        line, n = x[r], 0
        for i in range(width - 1):
            found[n] = i
            n += (line[i] < 0) & (line[i + 1] >= 0)
        for i in found[:n]:
            rise = line[i + 1] - line[i]
            row[count], time[count], value[count] = r, (i - line[i] / rise) / rate, rise
            count += 1
    return count


@jit.entry
def extremum(x: np.ndarray, rate: float, at: Points, first: int, last: int, signed: bool, out: Points) -> None:
    row, near, polarity = at
    width = x.shape[1]
    _, time, value = out
    for n in range(row.size):
        r, centre = row[n], int(near[n] * rate + 0.5)
        low, high = min(max(centre + first, 0), width - 1), min(max(centre + last, 0), width - 1)
        sign = np.float32(-1 if polarity[n] > 0 else 1)
        best, top = low, np.float32(-np.inf)
        for i in range(low, high + 1):
            v = x[np.uintp(r), np.uintp(i)]
            size = sign * v if signed else abs(v)
            best = i if size > top else best
            top = max(top, size)
        offset = _vertex(x[r, best - 1], x[r, best], x[r, best + 1]) if 0 < best < width - 1 else 0
        time[n], value[n] = (best + offset) / rate, x[r, best]


@jit.entry
def second_lobe(x: np.ndarray, rate: float, at: Points, radius: int, out: Points) -> None:
    row, near, _ = at
    width = x.shape[1]
    _, time, value = out
    for n in range(row.size):
        r, centre = row[n], int(near[n] * rate + 0.5)
        best, top, last = -1, np.float32(0), min(centre + radius, width - 2)
        for start in range(max(centre - radius, 1), last + 1, LANES):
            first = min(start, width - 1 - LANES)
            at = r * width + first
            left, middle, right = load(x, at - 1), load(x, at), load(x, at + 1)
            is_up = greater(middle, splat(0))
            lobes = ~(greater(middle, left) ^ is_up) & (greater(right, middle) ^ is_up)
            while lobes:
                i = first + trailing_zeros(lobes)
                size = abs(x[r, i]) if (start <= i) & (i <= last) & (abs(i - centre) > 1) else np.float32(0)
                best = i if size > top else best
                top = max(top, size)
                lobes &= lobes - 1
        time[n], value[n] = near[n], 0
        if best >= 0:
            time[n], value[n] = (best + _vertex(x[r, best - 1], x[r, best], x[r, best + 1])) / rate, x[r, best]


@jit.entry
def gather(x: np.ndarray, rate: float, at: Points, shift: int, value: np.ndarray) -> None:
    row, time, _ = at
    for n in range(row.size):
        i = min(max(int(time[n] * rate + 0.5) + shift, 0), x.shape[1] - 1)
        value[n] = x[np.uintp(row[n]), np.uintp(i)]


@jit.inner
def _patch(x: np.ndarray, rate: float, patch: Patch, at: Points, n: int, edge: np.ndarray, out: np.ndarray) -> None:
    width, count, row, value = x.shape[1], patch.size, at.row[n], at.value[n]
    position = at.time[n] * rate + patch.first
    start = int(np.floor(position))
    gain = np.float32(1) / (value if patch.signed else abs(value))
    late = simd16.splat((position - start) * gain)
    early = simd16.splat(gain) - late
    source, first = x, row * width + start
    if start < 0 or start + count >= width:
        for k in range(count + 1):
            edge[0, k] = x[row, start + k] if 0 <= start + k < width else 0
        source, first = edge, 0
    for step in range(0, count, simd16.LANES):
        k = min(step, count - simd16.LANES)
        prefetch(out, (n + _POINTS_AT_ONCE) * out.shape[1] + patch.column + k)
        v = early * simd16.load(source, first + k) + late * simd16.load(source, first + k + 1)
        store(out, n * out.shape[1] + patch.column + k, v / (simd16.splat(1) + simd16.splat(SQUASH) * magnitude(v)))


def patch_table(sources: Sequence[PatchSource]) -> np.ndarray:
    return np.array([(source.rate, *source.patch) for source in sources], _PATCH_ROW)


@jit.entry
def patches(traces: tuple[np.ndarray, ...], table: np.ndarray, at: Points, edge: np.ndarray, out: np.ndarray) -> None:
    """`table` has a row for each trace. `edge` is scratch for a patch that reaches beyond its row."""
    for first in range(0, at.row.size, _POINTS_AT_ONCE):
        for k in range(table.size):
            x, own = traces[k], table[k]
            rate, patch = own["rate"], Patch(own["first"], own["size"], own["column"], own["signed"])
            for n in range(first, min(first + _POINTS_AT_ONCE, at.row.size)):
                _patch(x, rate, patch, at, n, edge, out)
