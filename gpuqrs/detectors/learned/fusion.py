"""Merging the candidates of a record's leads, each lead weighted by how clear it is at that moment."""

import math
from typing import NamedTuple

import numpy as np

from gpuqrs.detectors.learned.evidence import SURE, Evidence, evidence_of
from gpuqrs.engine.lists import Candidates, Timeline
from gpuqrs.kernels import BoolArray, Float32Array, Float64Array, Int64Array, block_range, device_function, kernel
from gpuqrs.kernels.library import searchsorted_float

_SAME_BEAT = 0.12  # seconds between leads
_ABSENT = -4.0  # the log-odds of a lead that has no candidate there
_NEARBY = 3.0  # seconds either side over which a lead's clarity is judged
_FIRST_LEAD = 1.0  # head start in log-odds for the lead that supplies a beat's time and shape
_OF_THE_CHOSEN = ("time", "height", "by_shape", "summary", "to_unit", "lobes")


class _Merging(NamedTuple):
    """Scratch, with an entry for each candidate. A merged beat has the time and shape of its `chosen` one."""

    key: Float64Array
    order: Int64Array
    spare: Int64Array
    taken: BoolArray
    chosen: Int64Array
    odds: Float32Array


@device_function
def _order_by(key: Float64Array, order: Int64Array, spare: Int64Array) -> None:
    """Fill `order` with the keys' places from least to greatest, equal ones in turn: a merge sort."""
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
def _first_from(time: Float64Array, low: int, high: int, moment: float) -> int:
    return low + searchsorted_float(time[low:high], moment)


@device_function
def _clarity(e: Evidence, low: int, high: int, at: float) -> float:
    """Of the lead with the candidates low:high: near 1 where its beats are all sure, near 0 in noise or silence."""
    sure = doubt = 0.0
    for i in range(_first_from(e.time, low, high, at - _NEARBY), _first_from(e.time, low, high, at + _NEARBY)):
        sure += min(max(e.odds[i] / SURE, 0.0), 1.0) ** 2
        doubt += max(1 - abs(e.odds[i]) / SURE, 0.0)
    return 0.02 + (sure / (sure + doubt + 0.5)) ** 2


@device_function
def _gather_around(e: Evidence, seed: int, first_lead: int, stop_lead: int, m: _Merging, into: int) -> None:
    """Make one beat of the free candidates that are close to `seed` on any lead."""
    at, total, weights, merit = e.time[seed], 0.0, 0.0, -math.inf
    m.chosen[into] = seed
    for lead in range(first_lead, stop_lead):
        low, high = e.timeline.offsets[lead], e.timeline.offsets[lead + 1]
        odds, i = _ABSENT, _first_from(e.time, low, high, at - _SAME_BEAT)
        while i < high and e.time[i] < at + _SAME_BEAT:
            if not m.taken[i]:
                m.taken[i] = True
                odds = max(odds, min(e.odds[i], 1.5 * SURE))
                rank = min(e.odds[i], 0.0) + _FIRST_LEAD * (lead == first_lead) + 1e-3 * e.odds[i]
                if rank > merit:
                    m.chosen[into], merit = i, rank
            i += 1
        weight = _clarity(e, low, high, at)
        total += weight * odds
        weights += weight
    m.odds[into] = total / weights


@kernel
def _merge(record: int, e: Evidence, leads: Int64Array, m: _Merging, counts: Int64Array) -> None:
    """The surest candidate gathers its neighbours first. Leaves the beats' `order` by sample."""
    first, stop = e.timeline.offsets[leads[record]], e.timeline.offsets[leads[record + 1]]
    key, order, spare = m.key[first:stop], m.order[first:stop], m.spare[first:stop]
    for i in range(first, stop):
        m.key[i], m.taken[i] = -e.odds[i], False
    _order_by(key, order, spare)
    count = 0
    for k in range(order.size):
        if not m.taken[first + order[k]]:
            _gather_around(e, first + order[k], leads[record], leads[record + 1], m, first + count)
            count += 1
    for k in range(count):
        key[k] = e.timeline.sample[m.chosen[first + k]]
    _order_by(key[:count], order, spare)
    counts[record + 1] = count


@kernel
def _close_up(
    record: int,
    e: Evidence,
    leads: Int64Array,
    m: _Merging,
    offsets: Int64Array,
    chosen: Int64Array,
    odds: Float32Array,
) -> None:
    first = e.timeline.offsets[leads[record]]
    for k in block_range(offsets[record + 1] - offsets[record]):
        chosen[offsets[record] + k] = m.chosen[first + m.order[first + k]]
        odds[offsets[record] + k] = m.odds[first + m.order[first + k]]


def merge(candidates: Candidates, leads: np.ndarray) -> Candidates:
    """One signal per record, where record k is signals leads[k]:leads[k + 1]."""
    backend, e, records = candidates.backend, evidence_of(candidates), leads.size - 1
    kinds = (np.float64, np.int64, np.int64, np.bool_, np.int64, np.float32)
    merging = _Merging(*(backend.empty(candidates.count, kind) for kind in kinds))
    counts, bounds = backend.zeros(records + 1, np.int64), backend.put(leads)
    _merge.on(backend, records)(e, bounds, merging, counts)
    offsets = backend.cumsum(counts)
    total = int(backend.download([offsets[records:]])[0][0])
    chosen, odds = backend.empty(total, np.int64), backend.empty(total, np.float32)
    _close_up.on(backend, records)(e, bounds, merging, offsets, chosen, odds)
    lengths = candidates.lengths[leads[:-1]]
    timeline = Timeline(offsets, backend.put(lengths), backend.take(e.timeline.sample, chosen), e.timeline.fs)
    columns = {name: backend.take(candidates.columns[name], chosen) for name in _OF_THE_CHOSEN}
    return Candidates(backend, lengths, timeline, {**columns, "odds": odds})
