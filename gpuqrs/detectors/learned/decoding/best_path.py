"""Find the most likely sequence of beats by dynamic programming over the candidates."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, put_structs
from gpuqrs.detectors.learned.decoding import rr_tracking
from gpuqrs.detectors.learned.decoding.rr_tracking import RrTrackingBuffers, track_rr
from gpuqrs.detectors.learned.evidence import Evidence, evidence_of, list_likely_beats
from gpuqrs.engine.candidates import Candidates, Timeline
from gpuqrs.engine.sorting import MedianScratch
from gpuqrs.kernels import (
    SCRATCH,
    BoolArray,
    BoolMatrix,
    Float32Array,
    Float64Array,
    Float64Matrix,
    Int32Array,
    Int32Matrix,
    device_function,
    kernel,
)

_HOPELESS_LOGIT = -6.0  # no rhythm makes up for a logit below this
_CLEAR_LOGIT = 4.0  # beyond this magnitude, a candidate's logit leaves no uncertainty
_LOOK_BACK_S = 3.0  # the search for a beat's predecessor stops at the first beat that is further back than this
_MAX_SQUARED_DEVIATION = 0.5  # caps an RR interval's squared relative deviation from the typical one
_ON_TIME_TOLERANCE = 0.08  # the share of the typical RR interval within which a regular heart keeps time
_REGULARITY_WEIGHT = 1.5  # the weight of the cost for not keeping time, relative to the cost for an unusual interval
_ON_TIME_REWARD = 0.7  # the share of the cost for not keeping time that a beat exactly on time gains instead
_UNCERTAINTY_REACH_S = 2.5  # uncertainty is summed over this time on either side


class Prior(NamedTuple):
    """Hold one variant's decoding parameters, which `Learned` explains."""

    bias: float
    rhythm: float
    refractory: float


class _DecodingInputs(NamedTuple):
    """Hold what the path search reads of each candidate.

    `time` and `logit` are those of `Evidence`. `uncertainty` is roughly how many candidates nearby could go either way.
    `typical_rr_s` and `regularity` are those of the `LocalRr` at the candidate.
    """

    time: Float64Array
    logit: Float32Array
    uncertainty: Float64Array
    typical_rr_s: Float32Array
    regularity: Float32Array


class _RhythmScratch(NamedTuple):
    """Hold scratch space for each candidate: the list of likely beats, running totals, and the RR tracker's buffers."""

    likely: Int32Array
    totals: Float64Array
    tracking: RrTrackingBuffers


@device_function
def _sum_nearby_uncertainty(time: Float64Array, logits: Float32Array, totals: Float64Array, out: Float64Array) -> None:
    """Write into `out` roughly how many of one signal's candidates near each candidate could go either way.

    A candidate counts 1 at a logit of 0, and nothing beyond `_CLEAR_LOGIT`. `totals` is scratch space.
    """
    total = 0.0
    for i in range(time.size):
        total += max(1 - abs(logits[i]) / _CLEAR_LOGIT, 0.0) ** 2
        totals[i] = total
    low = high = 0
    for i in range(time.size):
        while time[low] < time[i] - _UNCERTAINTY_REACH_S:
            low += 1
        while high < time.size and time[high] < time[i] + _UNCERTAINTY_REACH_S:
            high += 1
        out[i] = totals[high - 1] - (totals[low - 1] if low > 0 else 0.0)


@kernel
def _measure_rhythm(
    signal_index: int,
    evidence: Evidence,
    scratch: _RhythmScratch,
    out: _DecodingInputs,
    window: MedianScratch = SCRATCH,
) -> None:
    """Compute the uncertainty, typical RR interval and regularity at each candidate, with a thread for each signal."""
    first, stop = evidence.timeline.offsets[signal_index], evidence.timeline.offsets[signal_index + 1]
    if stop == first:
        return
    _sum_nearby_uncertainty(
        evidence.time[first:stop], evidence.logit[first:stop], scratch.totals[first:stop], out.uncertainty[first:stop]
    )
    likely, local_rr = scratch.likely[first:stop], scratch.tracking.local_rr[first:stop]
    count = list_likely_beats(evidence, signal_index, likely)
    track_rr(evidence, likely[:count], first, window, scratch.tracking)
    k = 0
    for i in range(first, stop):
        k += k + 1 < count and likely[k] < i
        out.typical_rr_s[i], out.regularity[i] = local_rr[k].typical_rr_s, local_rr[k].regularity


def with_rhythm_columns(candidates: Candidates) -> Candidates:
    """Return the candidates with the columns that every variant's path search needs.

    They are `uncertainty`, `interval` (the typical RR interval) and `regularity`, which `_DecodingInputs` explains.
    """
    backend, count, evidence = candidates.backend, candidates.count, evidence_of(candidates)
    scratch = _RhythmScratch(
        backend.empty(count, np.int32), backend.empty(count, np.float64), rr_tracking.allocate_buffers(backend, count)
    )
    uncertainty = backend.empty(count, np.float64)
    typical_rr_s = backend.empty(count, np.float32)
    regularity = backend.empty(count, np.float32)
    inputs = _DecodingInputs(evidence.time, evidence.logit, uncertainty, typical_rr_s, regularity)
    _measure_rhythm.on(backend, candidates.signal_count)(evidence, scratch, inputs)
    return candidates.with_columns(uncertainty=uncertainty, interval=typical_rr_s, regularity=regularity)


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
    added.
    """
    score[first] = 0.0
    for i in range(first + 1, last + 1):
        score[i], predecessor[i] = -math.inf, first
        if inputs.logit[i] + prior.bias < _HOPELESS_LOGIT and i < last:
            continue
        typical_rr_s, deviation_weight = inputs.typical_rr_s[i], prior.rhythm * min(inputs.uncertainty[i], 2.0)
        timing_weight = (
            _REGULARITY_WEIGHT * prior.rhythm * inputs.regularity[i] ** 2 * min(inputs.uncertainty[i] + 0.5, 2.0)
        )
        for j in range(i - 1, first - 1, -1):
            rr_s = inputs.time[i] - inputs.time[j]
            if rr_s > prior.refractory and score[j] > -math.inf:
                squared_deviation = (2 * (rr_s - typical_rr_s) / (rr_s + typical_rr_s)) ** 2
                cost = deviation_weight * min(squared_deviation, _MAX_SQUARED_DEVIATION) + timing_weight * (
                    squared_deviation / (squared_deviation + _ON_TIME_TOLERANCE**2) - _ON_TIME_REWARD
                )
                value = score[j] + inputs.logit[i] + prior.bias - cost
                if value > score[i]:
                    score[i] = value
                    predecessor[i] = j
                if rr_s > _LOOK_BACK_S and keep[j]:
                    break
    for i in range(first + 1, last):
        keep[i] = False
    i = predecessor[last]
    while i > first:
        keep[i] = True
        i = predecessor[i]


@kernel
def _find_path(
    list_index: int,
    timeline: Timeline,
    all_inputs: _DecodingInputs,
    variants: Sequence[Prior],
    scores: Float64Matrix,
    predecessors: Int32Matrix,
    kept: BoolMatrix,
) -> None:
    """Flag the beats of one signal under one variant's prior, with one thread for each such pair.

    Beats are first chosen by their logits alone. The rhythm then revises only the uncertain runs that lie between two
    clear beats, whose logits exceed `_CLEAR_LOGIT`; the signal's first candidate counts as clear if it was chosen.
    `scores` and `predecessors` are scratch space, with a row for each variant that can run at the same time.
    """
    variant, signal_index = list_index // timeline.lengths.size, list_index % timeline.lengths.size
    prior, start, stop = variants[variant], timeline.offsets[signal_index], timeline.offsets[signal_index + 1]
    inputs = _DecodingInputs(
        all_inputs.time[start:stop],
        all_inputs.logit[start:stop],
        all_inputs.uncertainty[start:stop],
        all_inputs.typical_rr_s[start:stop],
        all_inputs.regularity[start:stop],
    )
    score, predecessor, keep = (
        scores[variant % len(scores)][start:stop],
        predecessors[variant % len(predecessors)][start:stop],
        kept[variant][start:stop],
    )
    _best_by_logit(inputs, prior, score, predecessor, keep)
    # Between two clear beats the choices depend on nothing else, so only uncertain runs are solved again.
    first, is_uncertain = 0, False
    for last in range(1, keep.size):
        if keep[last] and inputs.logit[last] > _CLEAR_LOGIT:
            if keep[first] and is_uncertain:
                _best_by_rhythm(inputs, prior, first, last, score, predecessor, keep)
            first, is_uncertain = last, False
        elif inputs.logit[last] + prior.bias > -_CLEAR_LOGIT / 2:
            is_uncertain = True


def best_paths(candidates: Candidates, priors: Sequence[Prior]) -> Array:
    """Return flags of shape (variants, candidates) that mark the most likely beats under each prior."""
    backend = candidates.backend
    shape = (backend.concurrent_threads(len(priors)), candidates.count)
    columns = candidates.columns
    inputs = _DecodingInputs(
        time=columns["time"],
        logit=columns["logit"],
        uncertainty=columns["uncertainty"],
        typical_rr_s=columns["interval"],
        regularity=columns["regularity"],
    )
    scores, predecessors = (backend.empty(shape, dtype) for dtype in (np.float64, np.int32))
    keep = backend.empty((len(priors), candidates.count), np.bool_)
    launch = _find_path.on(backend, len(priors) * candidates.signal_count)
    launch(candidates.timeline, inputs, put_structs(backend, priors), scores, predecessors, keep)
    return keep
