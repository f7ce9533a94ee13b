"""List the likely and trusted beats, so that a context pass can find those around any candidate at once.

A *likely* beat has a positive logit, and a *trusted* one a logit above `TRUSTED_LOGIT`. Each segment of candidates
counts its own uncertain candidates and beats. The running totals of those counts say where it writes them, in one array
that holds the three lists end to end.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gpuqrs.detectors.learned.context.exemplars import BEATS_PER_GROUP
from gpuqrs.detectors.learned.context.neighbour_features import SEGMENT_CANDIDATES, CandidateTotals
from gpuqrs.detectors.learned.evidence import Evidence, flag_likely_beats
from gpuqrs.kernels import BoolArray, Int32Array, Int64Array, Int64Matrix, device_function, kernel
from gpuqrs.kernels.segments import ListSegment, first_segment, segment_at

TRUSTED_LOGIT = 3.5  # a likely beat above this is trusted, and can be an exemplar
UNCERTAIN, LIKELY, TRUSTED, LIST_COUNT = range(4)  # the lists, in order


class CandidateList(NamedTuple):
    """Hold a list of candidate indices. Those of segment k are candidate[offsets[k] : offsets[k + 1]]."""

    candidate: Int32Array
    offsets: Int64Array


class ContextIndex(NamedTuple):
    """Hold the lists and running totals through which one pass finds a candidate's neighbours.

    - `likely`, `trusted`: the likely and the trusted beats.
    - `signal_index`, `before`, `group`: for an uncertain candidate, its signal, the number of that signal's likely
      beats that precede it, and its row in `Exemplars`.
    - `totals`: the running totals at each candidate.
    """

    likely: CandidateList
    trusted: CandidateList
    signal_index: Int32Array
    before: Int32Array
    group: Int32Array
    totals: Sequence[CandidateTotals]


class CandidateFlags(NamedTuple):
    """Hold whether each candidate is uncertain and whether it is a likely beat, and each segment's counts.

    `counts` has a row for each list. Segment k's count is at k + 1, after a zero, so that the running totals through
    one row after another are the lists' offsets.
    """

    is_uncertain: BoolArray
    is_likely: BoolArray
    counts: Int64Matrix


@device_function
def count_list_members(evidence: Evidence, segment: ListSegment, number: int, out: CandidateFlags) -> None:
    """Flag the likely beats of the segment with a given number, and count what it adds to each list.

    Its uncertain candidates must have been flagged.
    """
    flag_likely_beats(evidence, segment, out.is_likely)
    uncertain_count = likely_count = trusted_count = 0
    for i in range(segment.start, segment.stop):
        uncertain_count += out.is_uncertain[i]
        likely_count += out.is_likely[i]
        trusted_count += out.is_likely[i] & (evidence.logit[i] > TRUSTED_LOGIT)
    out.counts[UNCERTAIN, number + 1] = uncertain_count
    out.counts[LIKELY, number + 1] = likely_count
    out.counts[TRUSTED, number + 1] = trusted_count
    if number == 0:
        out.counts[UNCERTAIN, 0] = out.counts[LIKELY, 0] = out.counts[TRUSTED, 0] = 0


@device_function
def _signal_start(beats: CandidateList, evidence: Evidence, signal_index: int) -> int:
    """Return the position in a list at which a signal's beats begin."""
    return beats.offsets[first_segment(evidence.timeline.offsets, signal_index, SEGMENT_CANDIDATES)]


@device_function
def beats_of_signal(beats: CandidateList, evidence: Evidence, signal_index: int) -> Int32Array:
    """Return the part of a list that belongs to one signal."""
    return beats.candidate[
        _signal_start(beats, evidence, signal_index) : _signal_start(beats, evidence, signal_index + 1)
    ]


@kernel
def fill_index(
    number: int, evidence: Evidence, flags: CandidateFlags, uncertain: CandidateList, out: ContextIndex
) -> None:
    """Write one segment's part of each list, and the places of its uncertain candidates among the beats."""
    segment = segment_at(evidence.timeline.offsets, number, SEGMENT_CANDIDATES)
    signal_index = segment.list_index
    first_likely = _signal_start(out.likely, evidence, signal_index)
    first_trusted = _signal_start(out.trusted, evidence, signal_index)
    first_group = first_segment(evidence.timeline.offsets, signal_index, BEATS_PER_GROUP)
    next_likely, next_trusted = out.likely.offsets[number], out.trusted.offsets[number]
    next_uncertain = uncertain.offsets[number]
    for i in range(segment.start, segment.stop):
        if flags.is_uncertain[i]:
            uncertain.candidate[next_uncertain] = i
            next_uncertain += 1
            out.signal_index[i], out.before[i] = signal_index, next_likely - first_likely
            out.group[i] = first_group + (next_trusted - first_trusted) // BEATS_PER_GROUP
        if flags.is_likely[i]:
            out.likely.candidate[next_likely] = i
            next_likely += 1
            if evidence.logit[i] > TRUSTED_LOGIT:
                out.trusted.candidate[next_trusted] = i
                next_trusted += 1
