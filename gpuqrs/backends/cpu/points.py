"""Find points in a trace, or work on each point, on the CPU. `Backend` defines what each entry point computes."""

from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import LANES, SOFTSIGN_COEFFICIENT, Patch, PatchSource, PeakRule, Points
from gpuqrs.backends.cpu import simd16
from gpuqrs.backends.cpu.simd8 import Vector, greater, load, magnitude, maximum, prefetch, splat, store, trailing_zeros
from gpuqrs.kernels.cpu import jit

_POINTS_AT_ONCE = 32  # few enough that their rows of patches stay in the L1 cache
_PATCH_DTYPE = np.dtype([("rate", float), *Patch.__annotations__.items()], align=True)


@jit.inner
def _vertex_offset(left: float, middle: float, right: float) -> float:
    """Return the offset in samples of a parabola's vertex from the middle of three samples.

    The offset is 0 if the middle sample is no extremum.
    """
    curvature = left - middle - middle + right
    if curvature == 0 or (middle > left) != (middle >= right):
        return np.float32(0)
    return np.float32(0.5) * (left - right) / curvature


@jit.inner
def _peak_masks(
    magnitudes: np.ndarray, window_maxima: np.ndarray, start: int, scale: Vector, rule: PeakRule
) -> tuple[int, int]:
    """Return two bit masks for the vector of magnitudes at `start`: its peaks, and its candidates for masked peaks."""
    half_radius = (rule.radius + 1) // 2
    centre = simd16.load(magnitudes, start)
    before = simd16.load(window_maxima, start - half_radius)
    after = simd16.load(window_maxima, start + 1)
    is_near_max = greater(centre, maximum(before, simd16.splat(rule.floor) * scale)) & ~greater(after, centre)
    before = maximum(before, simd16.load(window_maxima, start - rule.radius))
    after = maximum(after, simd16.load(window_maxima, start + rule.radius + 1 - half_radius))
    is_wide_max = greater(centre, before) & ~greater(after, centre)
    stands_out = greater(centre, simd16.splat(rule.share) * (scale + maximum(before, after)))
    return is_near_max & is_wide_max, is_near_max & stands_out & ~is_wide_max


@jit.inner
def _append_set_bits(mask: int, first: int, out: np.ndarray, count: int) -> int:
    """Append `first` plus the position of each set bit of `mask` to `out[:count]`, and return the new count."""
    while mask:
        out[count] = first + trailing_zeros(mask)
        count += 1
        mask &= mask - 1
    return count


@jit.inner
def _merge_masked_peaks(indices: np.ndarray, count: int, masked: np.ndarray, gap: int) -> int:
    """Merge into the sorted peaks `indices[:count]` each of `masked` that is over `gap` samples from them all.

    Return the new count. `masked` is overwritten.
    """
    kept = k = 0
    for i in masked:
        while k < count and indices[k] < i - gap:
            k += 1
        masked[kept] = i
        kept += k == count or indices[k] > i + gap
    total = count + kept
    while kept:
        if count and indices[count - 1] > masked[kept - 1]:
            count -= 1
            indices[count + kept] = indices[count]
        else:
            kept -= 1
            indices[count + kept] = masked[kept]
    return total


@jit.entry
def peaks(
    x: np.ndarray,
    rate_hz: float,
    rule: PeakRule,
    scale: np.ndarray,
    block_samples: int,
    magnitudes: np.ndarray,
    window_maxima: np.ndarray,
    indices: np.ndarray,
    out: Points,
) -> int:
    """Write the peaks of every row into `out`, and return their number.

    Three arrays are scratch space for one row: `magnitudes` for its zero-padded magnitudes, `window_maxima` for the
    largest of them in the half radius from each on, and `indices` for the lists of peaks and of masked peaks.
    """
    rows, width = x.shape
    row, time, value = out
    found, masked, count = indices[0], indices[1], 0
    for r in range(rows):
        for i in range(0, width, simd16.LANES):
            store(magnitudes, rule.radius + i, magnitude(simd16.load(x, r * width + i)))
        for i in range(0, width + 2 * rule.radius, simd16.LANES):
            largest = simd16.load(magnitudes, i)
            for k in range(1, (rule.radius + 1) // 2):
                largest = maximum(largest, simd16.load(magnitudes, i + k))
            store(window_maxima, i, largest)
        n_found = n_masked = block = 0
        for i in range(0, width, simd16.LANES):
            # A block is a multiple of eight samples, so each half of the vector has a single scale.
            block += i >= (block + 1) * block_samples
            first_half = splat(scale[r, block])
            block += i + LANES >= (block + 1) * block_samples
            peak_bits, masked_bits = _peak_masks(
                magnitudes, window_maxima, rule.radius + i, simd16.concatenate(first_half, splat(scale[r, block])), rule
            )
            # Most vectors hold one peak or none, which this takes without a branch.
            found[n_found] = i + trailing_zeros(peak_bits | 1 << simd16.LANES)
            n_found = _append_set_bits(peak_bits & peak_bits - 1, i, found, n_found + (peak_bits != 0))
            n_masked = _append_set_bits(masked_bits, i, masked, n_masked)
        for i in found[: _merge_masked_peaks(found, n_found, masked[:n_masked], rule.gap)]:
            offset = _vertex_offset(x[r, i - 1], x[r, i], x[r, i + 1]) if 0 < i < width - 1 else 0
            row[count], time[count], value[count] = r, (i + offset) / rate_hz, x[r, i]
            count += 1
    return count


@jit.entry
def crossings(x: np.ndarray, rate_hz: float, found: np.ndarray, out: Points) -> int:
    """Write every row's upward zero crossings into `out`, and return their number. `found` is scratch for a row."""
    rows, width = x.shape
    row, time, value = out
    count = 0
    for r in range(rows):
        samples, n_found = x[r], 0
        for i in range(width - 1):
            found[n_found] = i
            n_found += (samples[i] < 0) & (samples[i + 1] >= 0)
        for i in found[:n_found]:
            rise = samples[i + 1] - samples[i]
            row[count], time[count], value[count] = r, (i - samples[i] / rise) / rate_hz, rise
            count += 1
    return count


@jit.entry
def extremum(x: np.ndarray, rate_hz: float, points: Points, first: int, last: int, signed: bool, out: Points) -> None:
    """Write the time and value of the extremum from `first` to `last` samples after each point into `out`."""
    row, point_time, polarity = points
    width = x.shape[1]
    _, time, value = out
    for n in range(row.size):
        r, centre = row[n], int(point_time[n] * rate_hz + 0.5)
        low, high = min(max(centre + first, 0), width - 1), min(max(centre + last, 0), width - 1)
        sign = np.float32(-1 if polarity[n] > 0 else 1)
        best, best_height = low, np.float32(-np.inf)
        for i in range(low, high + 1):
            sample = x[np.uintp(r), np.uintp(i)]
            height = sign * sample if signed else abs(sample)
            best = i if height > best_height else best
            best_height = max(best_height, height)
        offset = _vertex_offset(x[r, best - 1], x[r, best], x[r, best + 1]) if 0 < best < width - 1 else 0
        time[n], value[n] = (best + offset) / rate_hz, x[r, best]


@jit.entry
def second_lobe(x: np.ndarray, rate_hz: float, points: Points, radius: int, out: Points) -> None:
    """Write the time and value of the largest other lobe within `radius` samples of each point into `out`."""
    row, point_time, _ = points
    width = x.shape[1]
    _, time, value = out
    for n in range(row.size):
        r, centre = row[n], int(point_time[n] * rate_hz + 0.5)
        best, best_height, last = -1, np.float32(0), min(centre + radius, width - 2)
        for start in range(max(centre - radius, 1), last + 1, LANES):
            first = min(start, width - 1 - LANES)
            index = r * width + first
            left, middle, right = load(x, index - 1), load(x, index), load(x, index + 1)
            is_positive = greater(middle, splat(0))
            lobe_bits = ~(greater(middle, left) ^ is_positive) & (greater(right, middle) ^ is_positive)
            while lobe_bits:
                i = first + trailing_zeros(lobe_bits)
                height = abs(x[r, i]) if (start <= i) & (i <= last) & (abs(i - centre) > 1) else np.float32(0)
                best = i if height > best_height else best
                best_height = max(best_height, height)
                lobe_bits &= lobe_bits - 1
        time[n], value[n] = point_time[n], 0
        if best >= 0:
            time[n] = (best + _vertex_offset(x[r, best - 1], x[r, best], x[r, best + 1])) / rate_hz
            value[n] = x[r, best]


@jit.entry
def gather(x: np.ndarray, rate_hz: float, points: Points, shift: int, value: np.ndarray) -> None:
    """Write the value `shift` samples after the sample nearest to each point into `value`."""
    row, time, _ = points
    for n in range(row.size):
        i = min(max(int(time[n] * rate_hz + 0.5) + shift, 0), x.shape[1] - 1)
        value[n] = x[np.uintp(row[n]), np.uintp(i)]


@jit.inner
def _write_patch(
    x: np.ndarray, rate_hz: float, patch: Patch, points: Points, n: int, edge_buffer: np.ndarray, out: np.ndarray
) -> None:
    """Write point n's patch of one trace into row n of `out`, interpolating between an early and a late sample."""
    width, count, row, value = x.shape[1], patch.size, points.row[n], points.value[n]
    position = points.time[n] * rate_hz + patch.first
    start = int(np.floor(position))
    gain = np.float32(1) / (value if patch.signed else abs(value))
    late_weight = simd16.splat((position - start) * gain)
    early_weight = simd16.splat(gain) - late_weight
    source, first = x, row * width + start
    if start < 0 or start + count >= width:
        for k in range(count + 1):
            edge_buffer[0, k] = x[row, start + k] if 0 <= start + k < width else 0
        source, first = edge_buffer, 0
    for step in range(0, count, simd16.LANES):
        k = min(step, count - simd16.LANES)
        prefetch(out, (n + _POINTS_AT_ONCE) * out.shape[1] + patch.column + k)
        interpolated = early_weight * simd16.load(source, first + k) + late_weight * simd16.load(source, first + k + 1)
        store(
            out,
            n * out.shape[1] + patch.column + k,
            interpolated / (simd16.splat(1) + simd16.splat(SOFTSIGN_COEFFICIENT) * magnitude(interpolated)),
        )


def patch_table(sources: Sequence[PatchSource]) -> np.ndarray:
    """Pack each source's rate and patch into a structured array, which compiled code can index."""
    return np.array([(source.rate_hz, *source.patch) for source in sources], _PATCH_DTYPE)


@jit.entry
def patches(
    traces: tuple[np.ndarray, ...], table: np.ndarray, points: Points, edge_buffer: np.ndarray, out: np.ndarray
) -> None:
    """Write every trace's patch around each point into that point's row of `out`.

    `table` comes from `patch_table`. `edge_buffer` is scratch space for a patch that reaches beyond its row.
    """
    for first in range(0, points.row.size, _POINTS_AT_ONCE):
        for k in range(table.size):
            x, entry = traces[k], table[k]
            rate_hz, patch = entry["rate"], Patch(entry["first"], entry["size"], entry["column"], entry["signed"])
            for n in range(first, min(first + _POINTS_AT_ONCE, points.row.size)):
                _write_patch(x, rate_hz, patch, points, n, edge_buffer, out)
