"""Find every plausible peak, and score it by the waveform around it.

The networks see *patches*: short runs of samples around a peak. Each patch is divided by its peak, sign included, so
gain and polarity cannot matter.

A candidate has two positions. Its *estimate* is where the shape network puts the R peak, and its *mark* is where it is
reported if it is chosen as a beat.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Backend, Patch, PatchSource, Points, Resampler, StoredRows
from gpuqrs.detectors.learned.evidence import (
    BREADTH,
    COMPONENT_COUNT,
    FIRST_COMPONENT,
    FIRST_P_SAMPLE,
    HEIGHT_STEP,
    LOGIT_STEP,
    P_SAMPLE_COUNT,
    P_WAVE_STEP,
    POLARITY,
    SHARPNESS,
    SUMMARY_STEP,
    SUMMARY_WIDTH,
    T_WAVE,
    Evidence,
    ShapeLogits,
    evidence_of,
    round_to_int8,
    shape_dot_product,
    shape_logit,
)
from gpuqrs.detectors.learned.model import PREFILTER_NETWORK, RESCORING_NETWORK, Model
from gpuqrs.detectors.learned.morphology import rescoring
from gpuqrs.engine.candidates import Candidates
from gpuqrs.engine.detector import ScanResult
from gpuqrs.engine.lobes import SecondLobe, describe_second_lobe
from gpuqrs.engine.stages import FLATLINE_S, WORKING_RATE_HZ, RowBatch, r_peak_filter
from gpuqrs.filters import fir
from gpuqrs.kernels import (
    BoolArray,
    Float32,
    Float32Array,
    Float32Matrix,
    Int8Matrix,
    Int64Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.types import width_of

# The patches that make up the networks' input
QRS_PATCH = Patch(first=-16.0, size=32, column=0, signed=True)  # the QRS band
P_T_PATCH = Patch(first=-15.0, size=32, column=32, signed=True)  # the band of P and T waves
NEAR_ENVELOPE_PATCH = Patch(
    first=-12.0, size=24, column=64, signed=False
)  # the QRS band's largest magnitude in short blocks
FAR_ENVELOPE_PATCH = Patch(first=-8.0, size=16, column=88, signed=False)  # the same in long blocks
# The unfiltered slope tells a pacing spike from a narrow complex.
SLOPE_PATCH = Patch(first=-7.0, size=16, column=104, signed=True)
INPUT_WIDTH = SLOPE_PATCH.column + SLOPE_PATCH.size
_P_T_DECIMATION = 4
_NEAR_BLOCK_SAMPLES = 8
_FAR_BLOCK_SAMPLES = 64

# The shape network's outputs. All are logits except `LAG`, which is the time from the peak to the beat's R peak.
BEAT, VENTRICULAR, SUPRAVENTRICULAR, LAG, SPIKE, FIBRILLATION = range(6)
LAG_UNIT_S = 0.02
_MAX_LAG_S = 0.1

MIN_PREFILTER_LOGIT = (
    -5.0
)  # the prefilter, a tiny network that spares the shape network most peaks, drops those below this
MIN_CANDIDATE_LOGIT = -4.5  # a peak below this logit from the shape network is no candidate
_TALLEST_REACH_S = 0.6  # a peak that is the tallest within this time is exempt from both limits

# Columns of the networks' input that the summary is computed from
_P_T_CENTRE = P_T_PATCH.column - int(P_T_PATCH.first)
_P_WAVE_START = _P_T_CENTRE - 8
_T_WAVE_START = _P_T_CENTRE + 5
_T_SAMPLE_COUNT = 8
_SHARPNESS_START = SLOPE_PATCH.column + 3
_SHARPNESS_STOP = SLOPE_PATCH.column + 13

# The later networks were fitted on times that were rounded to this step, and heights rounded to `HEIGHT_STEP`.
_TIME_STEP_S = 0.001

_REFINE_ABOVE_LOGIT = 2.0  # a candidate above this is marked on the signal's largest deflection
_REFINE_RADIUS_S = 0.07  # how far from the network's estimate that deflection is sought


@functools.cache
def _band_filters() -> tuple[np.ndarray, Resampler]:
    """Return the filters from the slope to the QRS band, and to the band of P and T waves at a quarter of the rate."""
    qrs_band = fir.cascade(
        fir.complement(fir.gaussian(0.028 * WORKING_RATE_HZ)), fir.butterworth(WORKING_RATE_HZ, 3, high_hz=35)
    )
    p_t_band = fir.cascade(fir.complement(fir.gaussian(0.09 * WORKING_RATE_HZ)), fir.gaussian(0.016 * WORKING_RATE_HZ))
    return fir.adapt_to_slope(fir.trim(qrs_band, 0.003)), fir.decimator(fir.adapt_to_slope(p_t_band), _P_T_DECIMATION)


def extract_peak_patches(rows: RowBatch) -> tuple[Points, Array]:
    """Return the peaks of the QRS band, and a matrix with the networks' input for each."""
    backend, slope, (qrs_taps, p_t_decimator) = rows.backend, rows.slope(WORKING_RATE_HZ), _band_filters()
    qrs_band, p_t_band = slope.filter(qrs_taps).show("QRS band"), slope.decimate(p_t_decimator).show("P and T band")
    peaks = qrs_band.peaks(spacing_s=0.1, floor=0.05, reach_s=0.5, include_masked=True)
    inputs = backend.empty((peaks.row.size, INPUT_WIDTH), np.float32)
    sources = [
        PatchSource(trace.data, trace.rate, patch)
        for trace, patch in ((qrs_band, QRS_PATCH), (p_t_band, P_T_PATCH), (slope, SLOPE_PATCH))
    ]
    for block, patch in ((_NEAR_BLOCK_SAMPLES, NEAR_ENVELOPE_PATCH), (_FAR_BLOCK_SAMPLES, FAR_ENVELOPE_PATCH)):
        sources.append(PatchSource(backend.block_peak(qrs_band.data, block, 0), qrs_band.rate / block, patch))
    backend.patches(sources, peaks, inputs)
    return peaks, inputs


class _ShapeColumns(NamedTuple):
    """Hold the columns that the morphology stage gives each candidate.

    The field names are the columns' keys. `Evidence` explains them, and the `rescoring` module explains `query`.
    """

    by_shape: Sequence[ShapeLogits]
    summary: Int8Matrix
    query: Int8Matrix
    height: Float32Array


@device_function
def _is_tallest(peaks: Points, n: int, step: int) -> bool:
    """Return whether no peak close before (`step` -1) or after (`step` 1) peak n is taller than it."""
    k = n + step
    while (
        0 <= k < peaks.row.size
        and peaks.row[k] == peaks.row[n]
        and abs(peaks.time[k] - peaks.time[n]) < _TALLEST_REACH_S
    ):
        if abs(peaks.value[k]) > abs(peaks.value[n]):
            return False
        k += step
    return True


class _PeakFlags(NamedTuple):
    """Hold whether each peak is the tallest nearby, passes the prefilter, and needs rescoring."""

    is_tallest: BoolArray
    is_passed: BoolArray
    is_uncertain: BoolArray


@kernel
def _flag_prefiltered(n: int, peaks: Points, outputs: Float32Matrix, flags: _PeakFlags) -> None:
    """Flag whether peak n is the tallest nearby, and whether it passes the prefilter.

    The tallest peaks always pass, so that later stages can tell what a stretch without beats contains.
    """
    flags.is_tallest[n] = _is_tallest(peaks, n, -1) and _is_tallest(peaks, n, 1)
    flags.is_passed[n] = flags.is_tallest[n] or outputs[n, BEAT] > MIN_PREFILTER_LOGIT
    flags.is_uncertain[n] = False


class _ScoredPeaks(NamedTuple):
    """Hold the inputs and outputs of the shape and summary networks.

    `inputs` has a row for every peak. The other fields have one for each peak that passed the prefilter, and
    `peak_index` says which peak that is.
    """

    inputs: Float32Matrix
    peak_index: Int64Array
    outputs: Float32Matrix
    summaries: Float32Matrix


@kernel
def _mark_plausible(n: int, scored: _ScoredPeaks, flags: _PeakFlags, is_plausible: BoolArray) -> None:
    """Flag whether the n-th peak that passed the prefilter becomes a candidate, and whether it needs rescoring."""
    peak, logit = scored.peak_index[n], scored.outputs[n, BEAT]
    is_plausible[n] = logit > MIN_CANDIDATE_LOGIT or flags.is_tallest[peak]
    flags.is_uncertain[peak] = MIN_CANDIDATE_LOGIT < logit < rescoring.CLEAR_BEAT_LOGIT


@device_function
def _summarise(inputs: Float32Array, projection: Float32Array, summary: Int8Matrix, n: int) -> None:
    """Fill row n of `summary`, except for its polarity, from one peak's network input.

    `projection` is the summary network's output, already in units of `SUMMARY_STEP`: the noise level, and then the
    principal components.
    """
    for column in range(FIRST_COMPONENT + COMPONENT_COUNT):
        summary[n, column] = round_to_int8(projection[column])
    energy, per_step = np.float32(0), np.float32(1 / SUMMARY_STEP)
    for k in range(_SHARPNESS_START, _SHARPNESS_STOP):
        energy += inputs[k] * inputs[k]
    highest = lowest = inputs[_T_WAVE_START]
    for k in range(_T_WAVE_START, _T_WAVE_START + _T_SAMPLE_COUNT):
        highest, lowest = max(highest, inputs[k]), min(lowest, inputs[k])
    summary[n, SHARPNESS] = round_to_int8(math.sqrt(energy) * per_step)
    summary[n, BREADTH] = round_to_int8(inputs[_P_T_CENTRE] * per_step)
    summary[n, T_WAVE] = round_to_int8(math.sqrt(highest - lowest) * per_step)
    for column in range(P_SAMPLE_COUNT):  # curvature leaves out the baseline and most of the previous T wave
        k = _P_WAVE_START + column
        curvature = inputs[k] - np.float32(0.5) * (inputs[k - 1] + inputs[k + 1])
        summary[n, FIRST_P_SAMPLE + column] = round_to_int8(curvature * np.float32(1 / P_WAVE_STEP))


@kernel
def _encode_candidate(
    n: int,
    peaks: Points,
    scored: _ScoredPeaks,
    kept: Int64Array,
    is_uncertain: BoolArray,
    rescored: rescoring.RescoredPeaks,
    estimate: Points,
    out: _ShapeColumns,
) -> None:
    """Write candidate n's estimated position and quantised columns. Unless it was rescored, its query is zeros.

    `kept[n]` is its row among the peaks that passed the prefilter.
    """
    outputs, by_shape, per_step = scored.outputs[kept[n]], out.by_shape[n], np.float32(1 / LOGIT_STEP)
    peak, lag, max_lag = scored.peak_index[kept[n]], outputs[LAG] * np.float32(LAG_UNIT_S), np.float32(_MAX_LAG_S)
    estimate.row[n] = peaks.row[peak]
    estimate.time[n] = peaks.time[peak] + min(max(lag, -max_lag), max_lag)
    estimate.value[n] = peaks.value[peak]
    by_shape.beat = round_to_int8(outputs[BEAT] * per_step)
    by_shape.ventricular = round_to_int8(outputs[VENTRICULAR] * per_step)
    by_shape.supraventricular = round_to_int8(outputs[SUPRAVENTRICULAR] * per_step)
    by_shape.spike = round_to_int8(outputs[SPIKE] * per_step)
    by_shape.fibrillation = round_to_int8(outputs[FIBRILLATION] * per_step)
    out.height[n] = np.rint(math.log2(abs(peaks.value[peak])) * np.float32(1 / HEIGHT_STEP)) * np.float32(HEIGHT_STEP)
    _summarise(scored.inputs[peak], scored.summaries[kept[n]], out.summary, n)
    out.summary[n, POLARITY] = 1 if peaks.value[peak] > 0 else -1
    for column in range(rescoring.QUERY_WIDTH):
        out.query[n, column] = 0
    if is_uncertain[peak] and rescored.peak_index.size > 0:
        rescoring.store_rescoring(rescored, peak, by_shape, out.query[n])


def score_peaks(backend: Backend, peaks: Points, inputs: Array, model: Model) -> ScanResult:
    """Score the peaks, and return the plausible ones as candidates, each at its estimated R peak."""
    flags = _PeakFlags(*(backend.empty(peaks.row.size, np.bool_) for _ in _PeakFlags._fields))
    prefilter = model.networks[PREFILTER_NETWORK]
    _flag_prefiltered.on(backend, peaks.row.size)(peaks, backend.network(inputs, prefilter), flags)
    passed = backend.flatnonzero(flags.is_passed)
    outputs, summaries = (backend.network(inputs, model.networks[name], passed) for name in ("shape", "summary"))
    scored, is_plausible = _ScoredPeaks(inputs, passed, outputs, summaries), backend.empty(passed.size, np.bool_)
    _mark_plausible.on(backend, passed.size)(scored, flags, is_plausible)
    kept = backend.flatnonzero(is_plausible)
    estimate = Points(*(backend.empty(kept.size, column.dtype) for column in peaks))
    columns = _ShapeColumns(
        by_shape=backend.empty((kept.size, width_of(ShapeLogits)), np.int8),
        summary=backend.empty((kept.size, SUMMARY_WIDTH), np.int8),
        query=backend.empty((kept.size, rescoring.QUERY_WIDTH), np.int8),
        height=backend.empty(kept.size, np.float32),
    )
    rescored = rescoring.rescore_uncertain(backend, model.networks.get(RESCORING_NETWORK), inputs, flags.is_uncertain)
    _encode_candidate.on(backend, kept.size)(peaks, scored, kept, flags.is_uncertain, rescored, estimate, columns)
    return ScanResult(estimate, columns._asdict())


@kernel
def _place_mark(
    n: int,
    by_shape: Sequence[ShapeLogits],
    estimate: Points,
    marks: Points,
    second: Points,
    stored_rows: StoredRows,
    fs: Float32,
    flatline_samples: int,
    shift: Float32Array,
    lobes: Sequence[SecondLobe],
) -> None:
    """Choose where candidate n is marked, and store the shift from there to its estimate, and its `second` lobe.

    `marks` arrives with the signal's largest deflection near each estimate. A clear beat stays there, and an uncertain
    one moves to the estimate. Decisions use the estimate throughout, since it keeps to one lobe of a many-lobed
    complex. `shift` is in units of `_TIME_STEP_S`.
    """
    if not by_shape[n].beat * LOGIT_STEP > _REFINE_ABOVE_LOGIT:
        # A value of 0 says that the mark is on no lobe, so it is never moved to another.
        marks.time[n], marks.value[n] = estimate.time[n], 0
    shift[n] = round_to_int8((estimate.time[n] - marks.time[n]) * np.float32(1 / _TIME_STEP_S))
    describe_second_lobe(n, stored_rows, marks, second, fs, flatline_samples, lobes[n])


def scan(rows: RowBatch, model: Model) -> ScanResult:
    """Run the morphology stage on a batch of samples, and return the candidates' marks and columns."""
    backend = rows.backend
    estimate, columns = score_peaks(backend, *extract_peak_patches(rows), model)
    wave = rows.slope(WORKING_RATE_HZ).filter(r_peak_filter(WORKING_RATE_HZ))
    marks, shift = wave.extremum(estimate, _REFINE_RADIUS_S), backend.empty(estimate.row.size, np.float32)
    second, lobes = wave.second_lobe(marks), backend.empty((shift.size, width_of(SecondLobe)), np.float32)
    _place_mark.on(backend, shift.size)(
        columns["by_shape"], estimate, marks, second, rows.cut, rows.fs, round(FLATLINE_S * rows.fs), shift, lobes
    )
    return ScanResult(marks, {**columns, "shift": shift, "lobes": lobes})


@kernel
def _initialise_evidence(i: int, shift: Float32Array, evidence: Evidence) -> None:
    """Fill in candidate i's estimated time, its inverse norm, and its first logit, which is its shape logit."""
    evidence.time[i] = evidence.timeline.sample[i] / evidence.timeline.fs + _TIME_STEP_S * shift[i]
    evidence.inverse_norm[i] = 1 / math.sqrt(1 + shape_dot_product(evidence.summary, i, i))
    evidence.logit[i] = shape_logit(evidence, i)


def with_initial_logits(candidates: Candidates) -> Candidates:
    """Return a scan's candidates with the remaining columns of `Evidence`, and without the `shift` column."""
    backend = candidates.backend
    dtypes = {"time": np.float64, "inverse_norm": np.float32, "logit": np.float32}
    columns = {name: backend.empty(candidates.count, dtype) for name, dtype in dtypes.items()}
    initialised = candidates.with_columns(**columns)
    _initialise_evidence.on(backend, candidates.count)(initialised.columns.pop("shift"), evidence_of(initialised))
    return initialised
