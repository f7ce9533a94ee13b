"""Merge the candidates of a record's leads, weighting each lead by its signal quality at that moment.

Candidates are clustered by non-maximum suppression. A candidate is a *seed* unless a likelier seed is close to it on
any lead, and every other one joins the likeliest seed that is close. Each cluster becomes one fused candidate.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuqrs.detectors.learned.evidence import SATURATED_LOGIT, Evidence, evidence_of
from gpuqrs.engine.candidates import Candidates, SelectedBeats, Timeline, collect_beats
from gpuqrs.kernels import BoolMatrix, Float32Array, Float64Array, Int8Array, Int64Array, device_function, kernel
from gpuqrs.kernels.library import list_containing, searchsorted_float, searchsorted_int

_SAME_BEAT_S = 0.12  # candidates this close, on any leads, are fused into one
_ABSENT_LOGIT = -4.0  # what a lead contributes where it has no candidate
_QUALITY_REACH_S = 3.0  # a lead's quality is judged over this time on either side
_FIRST_LEAD_BONUS = 1.0  # the first lead's head start, as a logit, in choosing the candidate that represents a cluster
_COPIED_COLUMNS = ("time", "height", "by_shape", "summary", "inverse_norm", "lobes")  # from that candidate
# Each round settles the candidates that waited for a likelier neighbour. These settle a chain of four clusters with
# falling logits, and any candidate that is further down such a chain is dropped.
_SUPPRESSION_ROUNDS = 7
_SUPPRESSED, _UNDECIDED, _SEED = range(-1, 2)  # a candidate's state during those rounds


class _LeadGroups(NamedTuple):
    """Hold the candidates of several records, where record k is signals leads[k]:leads[k + 1]."""

    evidence: Evidence
    leads: Int64Array


@device_function
def _record_of(groups: _LeadGroups, i: int) -> int:
    """Return the index of the record that has candidate i."""
    return list_containing(groups.leads, list_containing(groups.evidence.timeline.offsets, i))


@device_function
def _first_at_or_after(time: Float64Array, low: int, high: int, time_s: float) -> int:
    """Return the first of the candidates low:high that is not before `time_s`, or `high` if there is none."""
    return low + searchsorted_float(time[low:high], time_s)


@device_function
def _likeliest_nearby(groups: _LeadGroups, record: int, i: int, states: Int8Array, state: int) -> int:
    """Return the likeliest candidate in a given state that is close to candidate i on any lead, or -1 if there is none.

    Candidate i counts too. Of equally likely candidates, the one with the lowest index is taken.
    """
    time, logit, offsets = groups.evidence.time, groups.evidence.logit, groups.evidence.timeline.offsets
    best = i if states[i] == state else -1
    for lead in range(groups.leads[record], groups.leads[record + 1]):
        j = _first_at_or_after(time, offsets[lead], offsets[lead + 1], time[i] - _SAME_BEAT_S)
        while j < offsets[lead + 1] and time[j] < time[i] + _SAME_BEAT_S:
            if states[j] == state and (best < 0 or logit[j] > logit[best] or (logit[j] == logit[best] and j < best)):
                best = j
            j += 1
    return best


@kernel
def _suppress(i: int, groups: _LeadGroups, states: Int8Array, next_states: Int8Array) -> None:
    """Run one round of the suppression for candidate i."""
    next_states[i] = states[i]
    if states[i] == _UNDECIDED:
        record = _record_of(groups, i)
        if _likeliest_nearby(groups, record, i, states, _SEED) >= 0:
            next_states[i] = _SUPPRESSED
        elif _likeliest_nearby(groups, record, i, states, _UNDECIDED) == i:
            next_states[i] = _SEED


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


@kernel
def _fuse_cluster(
    seed: int, groups: _LeadGroups, states: Int8Array, is_chosen: BoolMatrix, fused_logits: Float32Array
) -> None:
    """Flag the candidate that represents a seed's cluster, and write the fused logit at that candidate's index.

    There is a thread for each candidate, and `is_chosen` has one row. The fused logit is the mean of the leads' best
    logits, weighted by their quality. The ranking that chooses the candidate favours the first lead.
    """
    if states[seed] != _SEED:
        return
    evidence, record = groups.evidence, _record_of(groups, seed)
    time_s, total, total_weight, chosen, best_rank = evidence.time[seed], 0.0, 0.0, seed, -math.inf
    for lead in range(groups.leads[record], groups.leads[record + 1]):
        low, high = evidence.timeline.offsets[lead], evidence.timeline.offsets[lead + 1]
        logit, i = _ABSENT_LOGIT, _first_at_or_after(evidence.time, low, high, time_s - _SAME_BEAT_S)
        while i < high and evidence.time[i] < time_s + _SAME_BEAT_S:
            if i == seed or (states[i] != _SEED and _likeliest_nearby(groups, record, i, states, _SEED) == seed):
                logit = max(logit, min(evidence.logit[i], 1.5 * SATURATED_LOGIT))
                bonus = _FIRST_LEAD_BONUS if lead == groups.leads[record] else 0.0
                rank = min(evidence.logit[i], 0.0) + bonus + 1e-3 * evidence.logit[i]
                if rank > best_rank:
                    chosen, best_rank = i, rank
            i += 1
        weight = _lead_quality(evidence, low, high, time_s)
        total += weight * logit
        total_weight += weight
    is_chosen[0, chosen] = True
    fused_logits[chosen] = total / total_weight


@kernel
def _merge_leads(k: int, by_lead: SelectedBeats, leads: Int64Array, merged: Int64Array) -> None:
    """Put chosen candidate k in its place among those of its record, in order of sample and then of lead."""
    its_lead = list_containing(by_lead.offsets, k)
    record = list_containing(leads, its_lead)
    position = by_lead.offsets[leads[record]] + k - by_lead.offsets[its_lead]
    for lead in range(leads[record], leads[record + 1]):
        if lead != its_lead:
            samples = by_lead.sample[by_lead.offsets[lead] : by_lead.offsets[lead + 1]]
            position += searchsorted_int(samples, by_lead.sample[k] + (lead < its_lead))
    merged[position] = by_lead.candidate[k]


def fuse_leads(candidates: Candidates, leads: np.ndarray) -> Candidates:
    """Return candidates with one fused signal for each record, where record k is signals leads[k]:leads[k + 1]."""
    backend, count = candidates.backend, candidates.count
    groups = _LeadGroups(evidence_of(candidates), backend.put(leads))
    states, next_states = backend.zeros(count, np.int8), backend.empty(count, np.int8)  # zero is `_UNDECIDED`
    for _ in range(_SUPPRESSION_ROUNDS):
        _suppress.on(backend, count)(groups, states, next_states)
        states, next_states = next_states, states
    is_chosen, fused_logits = backend.zeros((1, count), np.bool_), backend.empty(count, np.float32)
    _fuse_cluster.on(backend, count)(groups, states, is_chosen, fused_logits)
    by_lead = collect_beats(candidates, is_chosen)
    chosen = backend.empty(by_lead.sample.size, np.int64)
    _merge_leads.on(backend, chosen.size)(by_lead, groups.leads, chosen)
    lengths = candidates.lengths[leads[:-1]]
    (offsets,) = backend.take([by_lead.offsets], groups.leads)
    sample, logit, *copied = backend.take(
        [candidates.timeline.sample, fused_logits, *(candidates.columns[name] for name in _COPIED_COLUMNS)], chosen
    )
    timeline = Timeline(offsets, backend.put(lengths), sample, candidates.timeline.fs)
    return Candidates(backend, lengths, timeline, dict(zip(_COPIED_COLUMNS, copied, strict=True), logit=logit))
