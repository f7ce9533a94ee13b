"""Every plausible peak, scored by the waveform around it.

Each patch is divided by its own peak, sign included, so gain and polarity cannot matter.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Patch, Points, Resampler
from gpuqrs.backends.language import Codes, Doubles, Flags, Floats, FloatTable, Ints, helper, kernel
from gpuqrs.detectors.learned.evidence import FIRST_SHAPE, ODDS_STEP, SHAPES, ByShape
from gpuqrs.detectors.learned.model import Model
from gpuqrs.engine.detector import Found
from gpuqrs.engine.lists import Candidates, Timeline
from gpuqrs.engine.stages import WORKING_RATE, Rows, wave_filter
from gpuqrs.filters import fir

# The network's input: the QRS band, the band of P and T waves, and the largest magnitudes near and far
FAST = Patch(first=-16.0, size=32, column=0, signed=True)
SLOW = Patch(first=-15.0, size=32, column=32, signed=True)
NEAR = Patch(first=-12.0, size=24, column=64, signed=False)
FAR = Patch(first=-8.0, size=16, column=88, signed=False)
INPUTS = FAR.column + FAR.size
BEAT, VENTRICULAR, SUPRAVENTRICULAR, LAG = range(4)  # its outputs
LAG_UNIT = 0.02  # seconds
LEAST_ODDS = -4.5  # a peak less likely than this is no candidate
_HEIGHT_STEP, _TIME_STEP = 1 / 256, 0.001  # the later networks were fitted on values rounded to these
_CLEAR, _REFINE, _FURTHEST = 2.0, 0.07, 0.1  # log-odds, and seconds
_SLOW_STEP, _NEAR_BLOCK, _FAR_BLOCK = 4, 8, 64


@functools.cache
def _filters() -> tuple[np.ndarray, Resampler]:
    """From slope to the QRS band, and to the band of P and T waves at a quarter of the rate."""
    fast = fir.chain(fir.complement(fir.gaussian(0.028 * WORKING_RATE)), fir.butterworth(WORKING_RATE, 3, high=35))
    slow = fir.chain(fir.complement(fir.gaussian(0.09 * WORKING_RATE)), fir.gaussian(0.016 * WORKING_RATE))
    return fir.on_slope(fir.trim(fast, 0.003)), fir.decimator(fir.on_slope(slow), _SLOW_STEP)


def describe(rows: Rows) -> tuple[Points, Array]:
    """The peaks, and the network's input for each."""
    backend, slope, (fast_taps, slow_taps) = rows.backend, rows.slope(WORKING_RATE), _filters()
    fast, slow = slope.filter(fast_taps).show("QRS band"), slope.decimate(slow_taps).show("P and T band")
    peaks = fast.peaks(0.1, 0.05, 0.5)
    inputs = backend.empty((peaks.row.size, INPUTS), np.float32)
    backend.patches(fast.data, fast.rate, peaks, FAST, inputs)
    backend.patches(slow.data, slow.rate, peaks, SLOW, inputs)
    for block, patch in ((_NEAR_BLOCK, NEAR), (_FAR_BLOCK, FAR)):
        backend.patches(backend.block_peak(fast.data, block, 0), fast.rate / block, peaks, patch, inputs)
    return peaks, inputs


class _Columns(NamedTuple):
    """`shift` is from where a candidate is placed to the network's estimate, in steps of `_TIME_STEP`."""

    by_shape: Sequence[ByShape]
    summary: Codes
    height: Floats
    shift: Floats


@helper
def _byte(value: np.float32) -> np.float32:
    return min(max(np.rint(value), np.float32(-127)), np.float32(127))


@kernel
def _mark_plausible(n: int, outputs: FloatTable, plausible: Flags) -> None:
    plausible[n] = outputs[n, BEAT] > LEAST_ODDS


@kernel
def _estimate(n: int, peaks: Points, outputs: FloatTable, kept: Ints, out: Points) -> None:
    lag, furthest = outputs[kept[n], LAG] * np.float32(LAG_UNIT), np.float32(_FURTHEST)
    out.row[n] = peaks.row[kept[n]]
    out.time[n] = peaks.time[kept[n]] + min(max(lag, -furthest), furthest)
    out.value[n] = peaks.value[kept[n]]


@kernel
def _encode(
    n: int, outputs: FloatTable, kept: Ints, summaries: FloatTable, estimate: Points, exact: Points, out: _Columns
) -> None:
    """A clear beat is placed on the signal's own peak, and a doubtful one where the network thinks that is.

    Decisions use the network's estimate throughout, which keeps to one lobe of a many-lobed complex.
    """
    odds, by_shape, per_step = outputs[kept[n]], out.by_shape[n], np.float32(1 / ODDS_STEP)
    if not odds[BEAT] > _CLEAR:
        exact.time[n] = estimate.time[n]
    out.shift[n] = _byte((estimate.time[n] - exact.time[n]) * np.float32(1 / _TIME_STEP))
    by_shape.beat = int(_byte(odds[BEAT] * per_step))
    by_shape.ventricular = int(_byte(odds[VENTRICULAR] * per_step))
    by_shape.supraventricular = int(_byte(odds[SUPRAVENTRICULAR] * per_step))
    out.height[n] = np.rint(math.log2(abs(estimate.value[n])) * np.float32(1 / _HEIGHT_STEP)) * np.float32(_HEIGHT_STEP)
    for d in range(FIRST_SHAPE + SHAPES):
        out.summary[n, d] = int(_byte(summaries[n, d]))


def scan(rows: Rows, model: Model) -> Found:
    backend, (peaks, inputs) = rows.backend, describe(rows)
    outputs, plausible = backend.network(inputs, model.networks["shape"]), backend.empty(peaks.row.size, np.bool_)
    _mark_plausible.on(backend, plausible.size)(outputs, plausible)
    kept = backend.flatnonzero(plausible)
    # The summary is linear, and already in code units: the noise level, then principal components.
    summaries = backend.network(backend.take(inputs, kept), model.networks["summary"])
    estimate = Points(*(backend.empty(kept.size, column.dtype) for column in peaks))
    _estimate.on(backend, kept.size)(peaks, outputs, kept, estimate)
    exact = rows.slope(WORKING_RATE).filter(wave_filter(WORKING_RATE)).extremum(estimate, _REFINE)
    columns = _Columns(
        by_shape=backend.empty((kept.size, 3), np.int8),
        summary=backend.empty((kept.size, FIRST_SHAPE + SHAPES), np.int8),
        height=backend.empty(kept.size, np.float32),
        shift=backend.empty(kept.size, np.float32),
    )
    _encode.on(backend, kept.size)(outputs, kept, summaries, estimate, exact, columns)
    return Found(exact, columns._asdict())


@kernel
def _begin(i: int, timeline: Timeline, shift: Floats, by_shape: Sequence[ByShape], time: Doubles, odds: Floats) -> None:
    time[i] = timeline.sample[i] / timeline.fs + _TIME_STEP * shift[i]
    odds[i] = by_shape[i].beat * ODDS_STEP


def with_first_odds(candidates: Candidates) -> Candidates:
    """A scan's candidates with the columns of `Evidence`."""
    backend, columns = candidates.backend, dict(candidates.columns)
    time, odds = backend.empty(candidates.count, np.float64), backend.empty(candidates.count, np.float32)
    _begin.on(backend, candidates.count)(candidates.timeline, columns.pop("shift"), columns["by_shape"], time, odds)
    return dataclasses.replace(candidates, columns={**columns, "time": time, "odds": odds})
