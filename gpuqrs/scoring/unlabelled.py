"""What can be said of beats without a reference: heart rates, and agreement between two lists."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.kernels import SCRATCH, ArrayOf, Float64Array, Int64Array, device_function, kernel
from gpuqrs.kernels.types import width_of
from gpuqrs.scoring.matching import NEVER, pairs_with

_RUN = 8  # intervals over which the lowest and highest rates are taken
_LONGEST_INTERVAL = 5.0  # seconds; a longer one is a gap in the recording
_Recent = Annotated[np.ndarray, ArrayOf(np.float64, private=_RUN)]


class Rates:
    """NaN where there are too few beats."""

    mean_bpm: float
    min_bpm: float
    max_bpm: float
    rmssd_ms: float


@kernel
def _measure(
    number: int, offsets: Int64Array, sample: Int64Array, fs: float, table: Sequence[Rates], recent: _Recent = SCRATCH
) -> None:
    total = running = squares = longest = 0.0
    shortest, count, steps, previous = math.inf, 0, 0, -1.0
    for i in range(offsets[number] + 1, offsets[number + 1]):
        interval = (sample[i] - sample[i - 1]) / fs
        if interval > _LONGEST_INTERVAL:
            previous = -1.0
            continue
        running += interval - (recent[count % _RUN] if count >= _RUN else 0.0)
        recent[count % _RUN] = interval
        total += interval
        count += 1
        if count >= _RUN:
            longest, shortest = max(longest, running), min(shortest, running)
        if previous >= 0:
            squares += (interval - previous) ** 2
            steps += 1
        previous = interval
    out, has_a_run = table[number], count >= _RUN and shortest > 0
    out.mean_bpm = 60 * count / total if total > 0 else math.nan
    out.min_bpm = 60 * _RUN / longest if has_a_run else math.nan
    out.max_bpm = 60 * _RUN / shortest if has_a_run else math.nan
    out.rmssd_ms = 1000 * math.sqrt(squares / steps) if steps > 0 else math.nan


def heart_rates(backend: Backend, offsets: Array, sample: Array, fs: float) -> Array:
    """A row of `Rates` for each list, on the backend."""
    table = backend.empty((offsets.size - 1, width_of(Rates)), np.float64)
    _measure.on(backend, offsets.size - 1)(offsets, sample, fs, table)
    return table


class Pairs(NamedTuple):
    """List first[k] is set against list second[k], within so many seconds."""

    first: Int64Array
    second: Int64Array
    window: float


@device_function
def _scaled(sample: Int64Array, k: int, scale: float) -> int:
    return int(sample[k] * scale + 0.5) if k < sample.size else NEVER


@kernel
def _count(
    pair: int, offsets: Int64Array, sample: Int64Array, fs: Float64Array, pairs: Pairs, matched: Int64Array
) -> None:
    first, second = pairs.first, pairs.second
    own = sample[offsets[first[pair]] : offsets[first[pair] + 1]]
    other = sample[offsets[second[pair]] : offsets[second[pair] + 1]]
    scale, window = fs[first[pair]] / fs[second[pair]], int(pairs.window * fs[first[pair]] + 0.5 + 1e-9)
    i = j = count = 0
    while i < own.size and j < other.size:
        a, next_a = own[i], own[i + 1] if i + 1 < own.size else NEVER
        b, next_b = _scaled(other, j, scale), _scaled(other, j + 1, scale)
        paired = pairs_with(a, b, next_a, next_b, window) if a <= b else pairs_with(b, a, next_b, next_a, window)
        count += paired
        i += paired or a <= b
        j += paired or a > b
    matched[pair] = count


def count_matches(
    backend: Backend, offsets: np.ndarray, sample: np.ndarray, fs: np.ndarray, pairs: Pairs
) -> np.ndarray:
    """For each pair of lists, how many beats match by the EC57 rule."""
    matched = backend.empty(pairs.first.size, np.int64)
    offsets, sample, fs, first, second = map(backend.put, (offsets, sample, fs, pairs.first, pairs.second))
    _count.on(backend, first.size)(offsets, sample, fs, Pairs(first, second, pairs.window), matched)
    return backend.download([matched])[0]
