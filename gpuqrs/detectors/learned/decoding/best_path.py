"""Find the most likely sequence of beats by dynamic programming over the candidates.

Each thread decides one segment of a signal's candidates, by searching a *window* that reaches past it on both sides.
The window ends at the nearest *anchor*, a clear beat with no rival, since the choices on its two sides are independent.
Where there is no anchor within `_MAX_HALO` candidates, the window ends there instead.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, put_structs
from gpuqrs.detectors.learned.decoding.rr_tracking import CLEAR_LOGIT
from gpuqrs.engine.candidates import Candidates
from gpuqrs.engine.seams import enforce_refractory
from gpuqrs.kernels import (
    SCRATCH,
    ArrayOf,
    BoolArray,
    BoolMatrix,
    Float32Array,
    Float64Array,
    Int32Array,
    Int64Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.segments import segment_at, segment_count

_SEGMENT_CANDIDATES = 64
_MAX_HALO = 48
_MAX_WINDOW = _SEGMENT_CANDIDATES + 2 * _MAX_HALO
_HOPELESS_LOGIT = -6.0  # no rhythm makes up for a logit below this
_LOOK_BACK_S = 3.0  # every candidate within this time is tried as a beat's predecessor
_MAX_SQUARED_DEVIATION = 0.5  # caps an RR interval's squared relative deviation from the typical one
_ON_TIME_TOLERANCE = 0.08  # the share of the typical RR interval within which a regular heart keeps time
_REGULARITY_WEIGHT = 1.5  # the weight of the cost for not keeping time, relative to the cost for an unusual interval
_ON_TIME_REWARD = 0.7  # the share of the cost for not keeping time that a beat exactly on time gains instead


class Prior(NamedTuple):
    """Hold one variant's decoding parameters, which `Learned` explains."""

    bias: float
    rhythm: float
    refractory: float


class _DecodingInputs(NamedTuple):
    """Hold what the path search reads of each candidate.

    `time` and `logit` are those of `Evidence`. The others are those of `rr_tracking.with_rhythm_columns`.
    """

    time: Float64Array
    logit: Float32Array
    uncertainty: Float64Array
    typical_rr_s: Float32Array
    regularity: Float32Array


class _SearchWindow(NamedTuple):
    """Locate a segment within its window, and say whether the signal goes on beyond each end of that window."""

    segment_start: int
    segment_stop: int
    starts_within_signal: bool
    ends_within_signal: bool


@device_function
def _best_in_cluster(
    inputs: _DecodingInputs,
    prior: Prior,
    first: int,
    stop: int,
    score: Float64Array,
    predecessor: Int32Array,
    keep: BoolArray,
) -> None:
    """Flag in `keep` the subset of candidates first:stop with the greatest summed logit that obeys the refractory time.

    The bias is added to each logit. `score` and `predecessor` are scratch space for the best path that ends at each
    candidate.
    """
    time, start = inputs.time, first
    best_end, best_end_score = -1, 0.0  # the end of the best path that any later beat may follow
    last, last_score = -1, 0.0
    for i in range(first, stop):
        keep[i] = False
        while time[start] < time[i] - prior.refractory:
            if score[start] > best_end_score:
                best_end, best_end_score = start, score[start]
            start += 1
        score[i] = inputs.logit[i] + prior.bias + best_end_score
        predecessor[i] = best_end
        if score[i] > last_score:
            last, last_score = i, score[i]
    while last >= 0:
        keep[last] = True
        last = predecessor[last]


@device_function
def _best_by_logit(
    inputs: _DecodingInputs, prior: Prior, score: Float64Array, predecessor: Int32Array, keep: BoolArray
) -> None:
    """Flag in `keep` the beats that maximise the summed logit, with no two closer than the refractory time.

    The bias is added to each logit. Most candidates have no other that close, so only the *clusters* of those that do
    need a search.
    """
    time, first = inputs.time, 0
    for i in range(time.size):
        keep[i] = inputs.logit[i] + prior.bias > 0
        if i + 1 == time.size or time[i] < time[i + 1] - prior.refractory:
            if i > first:
                _best_in_cluster(inputs, prior, first, i + 1, score, predecessor, keep)
            first = i + 1


@device_function
def _best_by_rhythm(
    inputs: _DecodingInputs,
    prior: Prior,
    first: int,
    last: int,
    score: Float64Array,
    predecessor: Int32Array,
    keep: BoolArray,
) -> None:
    """Choose the beats between the clear beats `first` and `last` again, with a cost for unusual RR intervals.

    That cost grows with the uncertainty nearby. Where the confident beats keep time, a second and sharper cost is
    added. A beat's predecessor is either within `_LOOK_BACK_S`, or is the one *distant* candidate: the best-scored of
    the earlier ones, counting from the last that its logit alone made a beat.
    """
    score[first], recent, distant = 0.0, first, first
    for i in range(first + 1, last + 1):
        score[i], predecessor[i] = -math.inf, first
        if inputs.logit[i] + prior.bias < _HOPELESS_LOGIT and i < last:
            continue
        typical_rr_s, deviation_weight = inputs.typical_rr_s[i], prior.rhythm * min(inputs.uncertainty[i], 2.0)
        timing_weight = (
            _REGULARITY_WEIGHT * prior.rhythm * inputs.regularity[i] ** 2 * min(inputs.uncertainty[i] + 0.5, 2.0)
        )
        while inputs.time[recent] < inputs.time[i] - _LOOK_BACK_S:
            if score[recent] > -math.inf and (keep[recent] or score[recent] > score[distant]):
                distant = recent
            recent += 1
        gain = inputs.logit[i] + prior.bias
        best_score, best, greatest_gain = -math.inf, first, gain + timing_weight * _ON_TIME_REWARD
        for k in range(i - 1, max(recent - 2, first - 1), -1):
            j = k if k >= recent else distant
            rr_s = inputs.time[i] - inputs.time[j]
            if rr_s > prior.refractory and score[j] + greatest_gain > best_score:
                squared_deviation = (2 * (rr_s - typical_rr_s) / (rr_s + typical_rr_s)) ** 2
                cost = deviation_weight * min(squared_deviation, _MAX_SQUARED_DEVIATION) + timing_weight * (
                    squared_deviation / (squared_deviation + _ON_TIME_TOLERANCE**2) - _ON_TIME_REWARD
                )
                if score[j] + gain - cost > best_score:
                    best_score, best = score[j] + gain - cost, j
        score[i], predecessor[i] = best_score, best
    for i in range(first + 1, last):
        keep[i] = False
    i = predecessor[last]
    while i > first:
        keep[i] = True
        i = predecessor[i]


@device_function
def _is_anchor(inputs: _DecodingInputs, prior: Prior, i: int) -> bool:
    """Return whether candidate i is a clear beat with no other candidate within the refractory time.

    It must have a candidate of the same signal on each side.
    """
    time, logit = inputs.time, inputs.logit[i]
    is_clear = logit > CLEAR_LOGIT and logit + prior.bias > 0
    return is_clear and time[i - 1] < time[i] - prior.refractory and time[i] < time[i + 1] - prior.refractory


@device_function
def _revise_uncertain_runs(
    inputs: _DecodingInputs,
    prior: Prior,
    window: _SearchWindow,
    score: Float64Array,
    predecessor: Int32Array,
    keep: BoolArray,
) -> None:
    """Choose a window's beats again by the rhythm, in each uncertain run that lies between two clear beats.

    A beat is clear if its logit exceeds `CLEAR_LOGIT`. So that a long run is revised too, the window's first and last
    beats count as clear where the signal goes on beyond them. The signal's first candidate does if it was chosen. Runs
    that lie outside the segment are left to other threads.
    """
    first, final = 0, keep.size - 1
    while window.starts_within_signal and first < final and not keep[first]:
        first += 1
    while window.ends_within_signal and first < final and not keep[final]:
        final -= 1
    is_uncertain = False
    for last in range(first + 1, final + 1):
        if keep[last] and (inputs.logit[last] > CLEAR_LOGIT or (window.ends_within_signal and last == final)):
            if is_uncertain and keep[first] and last > window.segment_start and first < window.segment_stop - 1:
                _best_by_rhythm(inputs, prior, first, last, score, predecessor, keep)
            first, is_uncertain = last, False
        elif inputs.logit[last] + prior.bias > -CLEAR_LOGIT / 2:
            is_uncertain = True


@kernel
def _find_path(
    thread: int,
    offsets: Int64Array,
    segments_each: int,
    all_inputs: _DecodingInputs,
    variants: Sequence[Prior],
    kept: BoolMatrix,
    score: Annotated[np.ndarray, ArrayOf(np.float64, scratch=_MAX_WINDOW)] = SCRATCH,
    predecessor: Annotated[np.ndarray, ArrayOf(np.int32, scratch=_MAX_WINDOW)] = SCRATCH,
    keep: Annotated[np.ndarray, ArrayOf(np.bool_, scratch=_MAX_WINDOW)] = SCRATCH,
) -> None:
    """Flag the beats of one segment under one variant's prior, with a thread for each such pair.

    Beats are first chosen by their logits alone, and the rhythm then revises the uncertain runs.
    """
    variant, segment = thread // segments_each, segment_at(offsets, thread % segments_each, _SEGMENT_CANDIDATES)
    if segment.stop == segment.start:
        return
    prior, start, stop = variants[variant], segment.start, min(segment.stop + 1, segment.list_stop)
    while start > max(segment.start - _MAX_HALO, segment.list_start):
        start -= 1
        if start > segment.list_start and _is_anchor(all_inputs, prior, start):
            break
    while stop < min(segment.stop + _MAX_HALO, segment.list_stop) and not _is_anchor(all_inputs, prior, stop - 1):
        stop += 1
    inputs = _DecodingInputs(
        all_inputs.time[start:stop],
        all_inputs.logit[start:stop],
        all_inputs.uncertainty[start:stop],
        all_inputs.typical_rr_s[start:stop],
        all_inputs.regularity[start:stop],
    )
    _best_by_logit(inputs, prior, score, predecessor, keep)
    window = _SearchWindow(
        segment.start - start, segment.stop - start, start > segment.list_start, stop < segment.list_stop
    )
    _revise_uncertain_runs(inputs, prior, window, score, predecessor, keep[: stop - start])
    out, in_segment = kept[variant][segment.start : segment.stop], keep[window.segment_start :]
    for i in range(out.size):
        out[i] = in_segment[i]


def best_paths(candidates: Candidates, priors: Sequence[Prior]) -> Array:
    """Return flags of shape (variants, candidates) that mark the most likely beats under each prior."""
    backend, columns, offsets = candidates.backend, candidates.columns, candidates.timeline.offsets
    inputs = _DecodingInputs(
        time=columns["time"],
        logit=columns["logit"],
        uncertainty=columns["uncertainty"],
        typical_rr_s=columns["interval"],
        regularity=columns["regularity"],
    )
    keep, variants = backend.empty((len(priors), candidates.count), np.bool_), put_structs(backend, priors)
    segments_each = segment_count(candidates.count, candidates.signal_count, _SEGMENT_CANDIDATES)
    _find_path.on(backend, len(priors) * segments_each)(offsets, segments_each, inputs, variants, keep)
    return enforce_refractory(candidates, keep, [prior.refractory for prior in priors], _SEGMENT_CANDIDATES)
