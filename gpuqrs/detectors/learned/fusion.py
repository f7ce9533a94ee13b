"""Merge the candidates of a record's leads, weighting each lead by its signal quality at that moment."""

import math
from typing import NamedTuple

import numpy as np

from gpuqrs.detectors.learned.evidence import SATURATED_LOGIT, Evidence, evidence_of
from gpuqrs.engine.candidates import Candidates, Timeline
from gpuqrs.kernels import BoolArray, Float32Array, Float64Array, Int64Array, block_range, device_function, kernel
from gpuqrs.kernels.library import searchsorted_float

_SAME_BEAT_S = 0.12  # candidates this close, on any leads, are fused into one
_ABSENT_LOGIT = -4.0  # what a lead contributes where it has no candidate
_QUALITY_REACH_S = 3.0  # a lead's quality is judged over this time on either side
_FIRST_LEAD_BONUS = 1.0  # the first lead's head start, as a logit, in choosing the candidate that represents a cluster
_COPIED_COLUMNS = ("time", "height", "by_shape", "summary", "inverse_norm", "lobes")  # from that candidate


class _FusionScratch(NamedTuple):
    """Hold the scratch arrays for fusing leads, each with an entry for every candidate.

    `key`, `order` and `spare` serve for sorting, and `is_fused` marks the candidates that are already in a cluster.
    `chosen` and `logit` describe a record's fused candidates, listed from where its candidates begin: each has the time
    and shape of its `chosen` candidate.
    """

    key: Float64Array
    order: Int64Array
    spare: Int64Array
    is_fused: BoolArray
    chosen: Int64Array
    logit: Float32Array


@device_function
def _argsort(key: Float64Array, order: Int64Array, spare: Int64Array) -> None:
    """Fill `order` with the indices that sort `key` in ascending order, by a stable merge sort."""
    for k in range(key.size):
        order[k] = k
    run = 1
    while run < key.size:
        for low in range(0, key.size, 2 * run):
            middle, high = min(low + run, key.size), min(low + 2 * run, key.size)
            left, right = low, middle
            for k in range(low, high):
                from_left = right == high or (left < middle and key[order[left]] <= key[order[right]])
                spare[k] = order[left] if from_left else order[right]
                left += from_left
                right += not from_left
        for k in range(key.size):
            order[k] = spare[k]
        run *= 2


@device_function
def _first_at_or_after(time: Float64Array, low: int, high: int, time_s: float) -> int:
    """Return the first of the candidates low:high that is not before `time_s`, or `high` if there is none."""
    return low + searchsorted_float(time[low:high], time_s)


@device_function
def _lead_quality(evidence: Evidence, low: int, high: int, time_s: float) -> float:
    """Return the signal quality around `time_s` of the lead whose candidates are low:high.

    It is near 1 where all the lead's beats are clear, and near 0 in noise or silence.
    """
    confidence = uncertainty = 0.0
    for i in range(
        _first_at_or_after(evidence.time, low, high, time_s - _QUALITY_REACH_S),
        _first_at_or_after(evidence.time, low, high, time_s + _QUALITY_REACH_S),
    ):
        confidence += min(max(evidence.logit[i] / SATURATED_LOGIT, 0.0), 1.0) ** 2
        uncertainty += max(1 - abs(evidence.logit[i]) / SATURATED_LOGIT, 0.0)
    return 0.02 + (confidence / (confidence + uncertainty + 0.5)) ** 2


@device_function
def _fuse_cluster(
    evidence: Evidence, seed: int, first_lead: int, stop_lead: int, scratch: _FusionScratch, slot: int
) -> None:
    """Fuse the unused candidates that are close to `seed` on any lead, and store the result in `slot`.

    The fused logit is the mean of the leads' best logits, weighted by their quality. The time and shape come from the
    best-ranked candidate, and the ranking favours the first lead.
    """
    time_s, total, total_weight, best_rank = evidence.time[seed], 0.0, 0.0, -math.inf
    scratch.chosen[slot] = seed
    for lead in range(first_lead, stop_lead):
        low, high = evidence.timeline.offsets[lead], evidence.timeline.offsets[lead + 1]
        logit, i = _ABSENT_LOGIT, _first_at_or_after(evidence.time, low, high, time_s - _SAME_BEAT_S)
        while i < high and evidence.time[i] < time_s + _SAME_BEAT_S:
            if not scratch.is_fused[i]:
                scratch.is_fused[i] = True
                logit = max(logit, min(evidence.logit[i], 1.5 * SATURATED_LOGIT))
                rank = min(evidence.logit[i], 0.0) + _FIRST_LEAD_BONUS * (lead == first_lead) + 1e-3 * evidence.logit[i]
                if rank > best_rank:
                    scratch.chosen[slot], best_rank = i, rank
            i += 1
        weight = _lead_quality(evidence, low, high, time_s)
        total += weight * logit
        total_weight += weight
    scratch.logit[slot] = total / total_weight


@kernel
def _fuse_record(
    record: int, evidence: Evidence, leads: Int64Array, scratch: _FusionScratch, counts: Int64Array
) -> None:
    """Cluster one record's candidates across its leads, starting from the likeliest candidate.

    There is one thread for each record. It writes the number of clusters into `counts[record + 1]`, and leaves the
    indices that sort them by sample in `scratch.order`.
    """
    first, stop = evidence.timeline.offsets[leads[record]], evidence.timeline.offsets[leads[record + 1]]
    key, order, spare = scratch.key[first:stop], scratch.order[first:stop], scratch.spare[first:stop]
    for i in range(first, stop):
        scratch.key[i], scratch.is_fused[i] = -evidence.logit[i], False
    _argsort(key, order, spare)
    count = 0
    for k in range(order.size):
        if not scratch.is_fused[first + order[k]]:
            _fuse_cluster(evidence, first + order[k], leads[record], leads[record + 1], scratch, first + count)
            count += 1
    for k in range(count):
        key[k] = evidence.timeline.sample[scratch.chosen[first + k]]
    _argsort(key[:count], order, spare)
    counts[record + 1] = count


@kernel
def _compact(
    record: int,
    evidence: Evidence,
    leads: Int64Array,
    scratch: _FusionScratch,
    offsets: Int64Array,
    chosen: Int64Array,
    logits: Float32Array,
) -> None:
    """Copy one record's fused candidates, in order of sample, from the scratch arrays into lists without gaps."""
    first = evidence.timeline.offsets[leads[record]]
    for k in block_range(offsets[record + 1] - offsets[record]):
        chosen[offsets[record] + k] = scratch.chosen[first + scratch.order[first + k]]
        logits[offsets[record] + k] = scratch.logit[first + scratch.order[first + k]]


def fuse_leads(candidates: Candidates, leads: np.ndarray) -> Candidates:
    """Return candidates with one fused signal for each record, where record k is signals leads[k]:leads[k + 1]."""
    backend, evidence, record_count = candidates.backend, evidence_of(candidates), leads.size - 1
    dtypes = (np.float64, np.int64, np.int64, np.bool_, np.int64, np.float32)
    scratch = _FusionScratch(*(backend.empty(candidates.count, dtype) for dtype in dtypes))
    counts, bounds = backend.zeros(record_count + 1, np.int64), backend.put(leads)
    _fuse_record.on(backend, record_count)(evidence, bounds, scratch, counts)
    offsets = backend.cumsum(counts)
    total = int(backend.download([offsets[record_count:]])[0][0])
    chosen, logits = backend.empty(total, np.int64), backend.empty(total, np.float32)
    _compact.on(backend, record_count)(evidence, bounds, scratch, offsets, chosen, logits)
    lengths = candidates.lengths[leads[:-1]]
    timeline = Timeline(
        offsets, backend.put(lengths), backend.take(evidence.timeline.sample, chosen), evidence.timeline.fs
    )
    columns = {name: backend.take(candidates.columns[name], chosen) for name in _COPIED_COLUMNS}
    return Candidates(backend, lengths, timeline, {**columns, "logit": logits})
