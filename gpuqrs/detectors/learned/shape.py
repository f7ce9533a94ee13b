"""Every plausible peak, scored by the waveform around it.

Each patch is divided by its own peak, sign included, so gain and polarity cannot matter.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Backend, Patch, Points, Resampler
from gpuqrs.backends.language import Codes, Doubles, Flags, Floats, FloatTable, Ints, helper, kernel, width_of
from gpuqrs.detectors.learned.evidence import (
    BREADTH,
    FIRST_P,
    FIRST_SHAPE,
    ODDS_STEP,
    P_SAMPLES,
    P_STEP,
    SHAPE_STEP,
    SHAPES,
    SHARPNESS,
    T_WAVE,
    ByShape,
)
from gpuqrs.detectors.learned.model import Model
from gpuqrs.engine.detector import Found
from gpuqrs.engine.lists import Candidates, Timeline
from gpuqrs.engine.stages import WORKING_RATE, Rows, wave_filter
from gpuqrs.filters import fir

# The network's input: the QRS band, the band of P and T waves, the largest magnitudes near and far, and the
# unfiltered slope, which tells a pacing spike from a narrow complex
FAST = Patch(first=-16.0, size=32, column=0, signed=True)
SLOW = Patch(first=-15.0, size=32, column=32, signed=True)
NEAR = Patch(first=-12.0, size=24, column=64, signed=False)
FAR = Patch(first=-8.0, size=16, column=88, signed=False)
SHARP = Patch(first=-7.0, size=16, column=104, signed=True)
INPUTS = SHARP.column + SHARP.size
BEAT, VENTRICULAR, SUPRAVENTRICULAR, LAG, SPIKE, FIBRILLATION = range(6)  # its outputs
LAG_UNIT = 0.02  # seconds
LEAST_ODDS = -4.5  # a peak less likely than this is no candidate, unless it is the tallest nearby
SIEVE_ODDS = -5.0  # the same for the sieve, a tiny network that spares the large one most peaks
_NEARBY = 0.6  # seconds
_SLOW_MIDDLE = SLOW.column - int(SLOW.first)
_P_WAVE, _T_WAVE, _T_SAMPLES = _SLOW_MIDDLE - 8, _SLOW_MIDDLE + 5, 8  # where they start among the inputs
_SHARP_START, _SHARP_STOP = SHARP.column + 3, SHARP.column + 13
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
    backend.patches(slope.data, slope.rate, peaks, SHARP, inputs)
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


@helper
def _is_tallest(peaks: Points, n: int, step: int) -> bool:
    """Among the peaks nearby on one side."""
    k = n + step
    while 0 <= k < peaks.row.size and peaks.row[k] == peaks.row[n] and abs(peaks.time[k] - peaks.time[n]) < _NEARBY:
        if abs(peaks.value[k]) > abs(peaks.value[n]):
            return False
        k += step
    return True


@kernel
def _sift(n: int, peaks: Points, outputs: FloatTable, tallest: Flags, passes: Flags) -> None:
    """The tallest peaks always pass: they are the witnesses of what lies in a stretch with no beats."""
    tallest[n] = _is_tallest(peaks, n, -1) and _is_tallest(peaks, n, 1)
    passes[n] = tallest[n] or outputs[n, BEAT] > SIEVE_ODDS


def sift(backend: Backend, peaks: Points, inputs: Array, model: Model) -> tuple[Array, Array]:
    """The peaks that pass the sieve, and for every peak whether it is the tallest nearby."""
    tallest, passes = (backend.empty(peaks.row.size, np.bool_) for _ in range(2))
    _sift.on(backend, passes.size)(peaks, backend.network(inputs, model.networks["sieve"]), tallest, passes)
    return backend.flatnonzero(passes), tallest


class _Scored(NamedTuple):
    """A row for each peak that passed the sieve."""

    peak: Ints
    inputs: FloatTable
    outputs: FloatTable
    summaries: FloatTable


@kernel
def _mark_plausible(n: int, scored: _Scored, tallest: Flags, plausible: Flags) -> None:
    plausible[n] = scored.outputs[n, BEAT] > LEAST_ODDS or tallest[scored.peak[n]]


@kernel
def _estimate(n: int, peaks: Points, scored: _Scored, kept: Ints, out: Points) -> None:
    lag, furthest = scored.outputs[kept[n], LAG] * np.float32(LAG_UNIT), np.float32(_FURTHEST)
    peak = scored.peak[kept[n]]
    out.row[n] = peaks.row[peak]
    out.time[n] = peaks.time[peak] + min(max(lag, -furthest), furthest)
    out.value[n] = peaks.value[peak]


@helper
def _summarise(inputs: Floats, linear: Floats, summary: Codes, n: int) -> None:
    """`linear` is in code units already: the noise level, then principal components."""
    for d in range(FIRST_SHAPE + SHAPES):
        summary[n, d] = int(_byte(linear[d]))
    energy, per_step = np.float32(0), np.float32(1 / SHAPE_STEP)
    for k in range(_SHARP_START, _SHARP_STOP):
        energy += inputs[k] * inputs[k]
    highest = lowest = inputs[_T_WAVE]
    for k in range(_T_WAVE, _T_WAVE + _T_SAMPLES):
        highest, lowest = max(highest, inputs[k]), min(lowest, inputs[k])
    summary[n, SHARPNESS] = int(_byte(math.sqrt(energy) * per_step))
    summary[n, BREADTH] = int(_byte(inputs[_SLOW_MIDDLE] * per_step))
    summary[n, T_WAVE] = int(_byte(math.sqrt(highest - lowest) * per_step))
    for d in range(P_SAMPLES):  # curvature, which leaves the baseline and most of the last T wave out
        k = _P_WAVE + d
        curvature = inputs[k] - np.float32(0.5) * (inputs[k - 1] + inputs[k + 1])
        summary[n, FIRST_P + d] = int(_byte(curvature * np.float32(1 / P_STEP)))


@kernel
def _encode(n: int, scored: _Scored, kept: Ints, estimate: Points, exact: Points, out: _Columns) -> None:
    """A clear beat is placed on the signal's own peak, and a doubtful one where the network thinks that is.

    Decisions use the network's estimate throughout, which keeps to one lobe of a many-lobed complex.
    """
    odds, by_shape, per_step = scored.outputs[kept[n]], out.by_shape[n], np.float32(1 / ODDS_STEP)
    if not odds[BEAT] > _CLEAR:
        exact.time[n], exact.value[n] = estimate.time[n], 0  # with no lobe of its own, it is never moved to another
    out.shift[n] = _byte((estimate.time[n] - exact.time[n]) * np.float32(1 / _TIME_STEP))
    by_shape.beat = int(_byte(odds[BEAT] * per_step))
    by_shape.ventricular = int(_byte(odds[VENTRICULAR] * per_step))
    by_shape.supraventricular = int(_byte(odds[SUPRAVENTRICULAR] * per_step))
    by_shape.spike = int(_byte(odds[SPIKE] * per_step))
    by_shape.fibrillation = int(_byte(odds[FIBRILLATION] * per_step))
    out.height[n] = np.rint(math.log2(abs(estimate.value[n])) * np.float32(1 / _HEIGHT_STEP)) * np.float32(_HEIGHT_STEP)
    _summarise(scored.inputs[kept[n]], scored.summaries[kept[n]], out.summary, n)


def scan(rows: Rows, model: Model) -> Found:
    backend, (peaks, inputs) = rows.backend, describe(rows)
    sifted, tallest = sift(backend, peaks, inputs, model)
    inputs = backend.take(inputs, sifted)
    scored = _Scored(sifted, inputs, *(backend.network(inputs, model.networks[name]) for name in ("shape", "summary")))
    plausible = backend.empty(sifted.size, np.bool_)
    _mark_plausible.on(backend, plausible.size)(scored, tallest, plausible)
    kept = backend.flatnonzero(plausible)
    estimate = Points(*(backend.empty(kept.size, column.dtype) for column in peaks))
    _estimate.on(backend, kept.size)(peaks, scored, kept, estimate)
    wave = rows.slope(WORKING_RATE).filter(wave_filter(WORKING_RATE))
    exact = wave.extremum(estimate, _REFINE)
    columns = _Columns(
        by_shape=backend.empty((kept.size, width_of(ByShape)), np.int8),
        summary=backend.empty((kept.size, FIRST_P + P_SAMPLES), np.int8),
        height=backend.empty(kept.size, np.float32),
        shift=backend.empty(kept.size, np.float32),
    )
    _encode.on(backend, kept.size)(scored, kept, estimate, exact, columns)
    return Found(exact, columns._asdict() | wave.lobes(exact))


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
