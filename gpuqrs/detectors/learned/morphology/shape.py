"""Every plausible peak, scored by the waveform around it.

Each patch is divided by its own peak, sign included, so gain and polarity cannot matter.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Backend, Patch, Points, Resampler, Source
from gpuqrs.detectors.learned.evidence import (
    BREADTH,
    FIRST_P,
    FIRST_SHAPE,
    ODDS_STEP,
    P_SAMPLES,
    P_STEP,
    POLARITY,
    SHAPE_STEP,
    SHAPES,
    SHARPNESS,
    SUMMARY_WIDTH,
    T_WAVE,
    ByShape,
    Evidence,
    as_byte,
    evidence_of,
    odds_by_shape,
    shape_product,
)
from gpuqrs.detectors.learned.model import Model
from gpuqrs.detectors.learned.morphology import rescoring
from gpuqrs.engine.detector import Found
from gpuqrs.engine.lists import Candidates
from gpuqrs.engine.stages import WORKING_RATE, Rows, wave_filter
from gpuqrs.filters import fir
from gpuqrs.kernels import BoolArray, Float32Array, Float32Matrix, Int8Matrix, Int64Array, device_function, kernel
from gpuqrs.kernels.types import width_of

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
    peaks = fast.peaks(spacing=0.1, floor=0.05, reach=0.5, hidden=True)
    inputs = backend.empty((peaks.row.size, INPUTS), np.float32)
    sources = [Source(x.data, x.rate, patch) for x, patch in ((fast, FAST), (slow, SLOW), (slope, SHARP))]
    for block, patch in ((_NEAR_BLOCK, NEAR), (_FAR_BLOCK, FAR)):
        sources.append(Source(backend.block_peak(fast.data, block, 0), fast.rate / block, patch))
    backend.patches(sources, peaks, inputs)
    return peaks, inputs


class _Columns(NamedTuple):
    by_shape: Sequence[ByShape]
    summary: Int8Matrix
    query: Int8Matrix
    height: Float32Array


@device_function
def _is_tallest(peaks: Points, n: int, step: int) -> bool:
    """Among the peaks nearby on one side."""
    k = n + step
    while 0 <= k < peaks.row.size and peaks.row[k] == peaks.row[n] and abs(peaks.time[k] - peaks.time[n]) < _NEARBY:
        if abs(peaks.value[k]) > abs(peaks.value[n]):
            return False
        k += step
    return True


@kernel
def _sift(n: int, peaks: Points, outputs: Float32Matrix, tallest: BoolArray, passes: BoolArray) -> None:
    """The tallest peaks always pass: they are the witnesses of what lies in a stretch with no beats."""
    tallest[n] = _is_tallest(peaks, n, -1) and _is_tallest(peaks, n, 1)
    passes[n] = tallest[n] or outputs[n, BEAT] > SIEVE_ODDS


def sift(backend: Backend, peaks: Points, inputs: Array, model: Model) -> tuple[Array, Array]:
    """The peaks that pass the sieve, and for every peak whether it is the tallest nearby."""
    tallest, passes = (backend.empty(peaks.row.size, np.bool_) for _ in range(2))
    _sift.on(backend, passes.size)(peaks, backend.network(inputs, model.networks["sieve"]), tallest, passes)
    return backend.flatnonzero(passes), tallest


class _Scored(NamedTuple):
    """`inputs` has a row for every peak, and the others for each `peak` that passed the sieve."""

    inputs: Float32Matrix
    peak: Int64Array
    outputs: Float32Matrix
    summaries: Float32Matrix


@kernel
def _mark_plausible(n: int, scored: _Scored, tallest: BoolArray, plausible: BoolArray) -> None:
    plausible[n] = scored.outputs[n, BEAT] > LEAST_ODDS or tallest[scored.peak[n]]


class _Doubts(NamedTuple):
    """For each candidate: its peak, and whether that needs a second look."""

    peak: Int64Array
    is_doubtful: BoolArray


@device_function
def _summarise(inputs: Float32Array, linear: Float32Array, summary: Int8Matrix, n: int) -> None:
    """`linear` is in code units already: the noise level, then principal components."""
    for d in range(FIRST_SHAPE + SHAPES):
        summary[n, d] = as_byte(linear[d])
    energy, per_step = np.float32(0), np.float32(1 / SHAPE_STEP)
    for k in range(_SHARP_START, _SHARP_STOP):
        energy += inputs[k] * inputs[k]
    highest = lowest = inputs[_T_WAVE]
    for k in range(_T_WAVE, _T_WAVE + _T_SAMPLES):
        highest, lowest = max(highest, inputs[k]), min(lowest, inputs[k])
    summary[n, SHARPNESS] = as_byte(math.sqrt(energy) * per_step)
    summary[n, BREADTH] = as_byte(inputs[_SLOW_MIDDLE] * per_step)
    summary[n, T_WAVE] = as_byte(math.sqrt(highest - lowest) * per_step)
    for d in range(P_SAMPLES):  # curvature, which leaves the baseline and most of the last T wave out
        k = _P_WAVE + d
        curvature = inputs[k] - np.float32(0.5) * (inputs[k - 1] + inputs[k + 1])
        summary[n, FIRST_P + d] = as_byte(curvature * np.float32(1 / P_STEP))


@kernel
def _encode(
    n: int, peaks: Points, scored: _Scored, kept: Int64Array, estimate: Points, doubts: _Doubts, out: _Columns
) -> None:
    odds, by_shape, per_step = scored.outputs[kept[n]], out.by_shape[n], np.float32(1 / ODDS_STEP)
    peak, lag, furthest = scored.peak[kept[n]], odds[LAG] * np.float32(LAG_UNIT), np.float32(_FURTHEST)
    estimate.row[n] = peaks.row[peak]
    estimate.time[n] = peaks.time[peak] + min(max(lag, -furthest), furthest)
    estimate.value[n] = peaks.value[peak]
    doubts.peak[n] = peak
    doubts.is_doubtful[n] = LEAST_ODDS < odds[BEAT] < rescoring.PLAIN_ODDS
    by_shape.beat = as_byte(odds[BEAT] * per_step)
    by_shape.ventricular = as_byte(odds[VENTRICULAR] * per_step)
    by_shape.supraventricular = as_byte(odds[SUPRAVENTRICULAR] * per_step)
    by_shape.spike = as_byte(odds[SPIKE] * per_step)
    by_shape.fibrillation = as_byte(odds[FIBRILLATION] * per_step)
    out.height[n] = np.rint(math.log2(abs(peaks.value[peak])) * np.float32(1 / _HEIGHT_STEP)) * np.float32(_HEIGHT_STEP)
    _summarise(scored.inputs[peak], scored.summaries[kept[n]], out.summary, n)
    out.summary[n, POLARITY] = 1 if peaks.value[peak] > 0 else -1
    for d in range(rescoring.WIDTH):
        out.query[n, d] = 0


def judge(backend: Backend, peaks: Points, inputs: Array, model: Model) -> Found:
    """The plausible peaks, each where the network thinks that its R peak is."""
    sifted, tallest = sift(backend, peaks, inputs, model)
    outputs, summaries = (backend.network(inputs, model.networks[name], sifted) for name in ("shape", "summary"))
    scored, plausible = _Scored(inputs, sifted, outputs, summaries), backend.empty(sifted.size, np.bool_)
    _mark_plausible.on(backend, sifted.size)(scored, tallest, plausible)
    kept = backend.flatnonzero(plausible)
    estimate = Points(*(backend.empty(kept.size, column.dtype) for column in peaks))
    columns = _Columns(
        by_shape=backend.empty((kept.size, width_of(ByShape)), np.int8),
        summary=backend.empty((kept.size, SUMMARY_WIDTH), np.int8),
        query=backend.empty((kept.size, rescoring.WIDTH), np.int8),
        height=backend.empty(kept.size, np.float32),
    )
    doubts = _Doubts(backend.empty(kept.size, np.int64), backend.empty(kept.size, np.bool_))
    _encode.on(backend, kept.size)(peaks, scored, kept, estimate, doubts, columns)
    if network := model.networks.get("scrutiny"):
        asked = backend.flatnonzero(doubts.is_doubtful)
        rescoring.scrutinise(backend, network, inputs, doubts.peak, asked, columns.by_shape, columns.query)
    return Found(estimate, columns._asdict())


@kernel
def _place(n: int, by_shape: Sequence[ByShape], estimate: Points, exact: Points, shift: Float32Array) -> None:
    """A clear beat is placed on the signal's own peak, and a doubtful one where the network thinks that is.

    Decisions use the network's estimate throughout, which keeps to one lobe of a many-lobed complex. `shift` leads
    back to it, in steps of `_TIME_STEP`.
    """
    if not by_shape[n].beat * ODDS_STEP > _CLEAR:
        exact.time[n], exact.value[n] = estimate.time[n], 0  # with no lobe of its own, it is never moved to another
    shift[n] = as_byte((estimate.time[n] - exact.time[n]) * np.float32(1 / _TIME_STEP))


def scan(rows: Rows, model: Model) -> Found:
    backend = rows.backend
    estimate, columns = judge(backend, *describe(rows), model)
    wave = rows.slope(WORKING_RATE).filter(wave_filter(WORKING_RATE))
    exact, shift = wave.extremum(estimate, _REFINE), backend.empty(estimate.row.size, np.float32)
    _place.on(backend, shift.size)(columns["by_shape"], estimate, exact, shift)
    return Found(exact, {**columns, "shift": shift, **wave.lobes(exact)})


@kernel
def _begin(i: int, shift: Float32Array, out: Evidence) -> None:
    out.time[i] = out.timeline.sample[i] / out.timeline.fs + _TIME_STEP * shift[i]
    out.to_unit[i] = 1 / math.sqrt(1 + shape_product(out.summary, i, i))
    out.odds[i] = odds_by_shape(out, i)


def with_first_odds(candidates: Candidates) -> Candidates:
    """A scan's candidates with the columns of `Evidence`."""
    backend, kinds = candidates.backend, {"time": np.float64, "to_unit": np.float32, "odds": np.float32}
    begun = candidates.with_columns(**{name: backend.empty(candidates.count, kind) for name, kind in kinds.items()})
    _begin.on(backend, candidates.count)(begun.columns.pop("shift"), evidence_of(begun))
    return begun
