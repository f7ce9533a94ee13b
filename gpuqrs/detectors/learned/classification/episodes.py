"""List a signal's episodes: unreadable stretches, pauses and atrial fibrillation.

*Gap k* is the time between beats k - 1 and k. The signal's ends stand in for the beats before the first and after the
last.

Each thread takes a segment of a signal's candidates, and writes the starts and stops of episodes that fall to it into
its own slots of one array. A start takes three slots (list, kind, sample) and a stop takes one. The slots are ordered
by list, kind and segment, so the used ones, taken four at a time, are the episodes, however many segments each spans.
"""

from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.detectors.learned.evidence import LONG_GAP_S, Evidence, evidence_of
from gpuqrs.engine.candidates import FIBRILLATION, PAUSE, STRETCH_KINDS, UNREADABLE, Candidates, SelectedBeats, Timeline
from gpuqrs.kernels import BoolArray, Float64Array, Int64Array, device_function, kernel
from gpuqrs.kernels.library import searchsorted_int
from gpuqrs.kernels.segments import ListSegment, first_segment, segment_at, segment_count

_UNREADABLE_UNCERTAINTY = 1.5  # the signal is unreadable around a candidate with more summed uncertainty than this
_MAX_PAUSE_S = 60.0  # in a longer gap, the lead has probably come off
_PAUSE_DROP_OCTAVES = 1.5  # the waves in a pause are at least this far below the beats on either side
_AFTER_BEAT_S = 0.7  # this time after a beat holds its T wave, and is exempt from the tests for a pause
_BEFORE_BEAT_S = 0.3  # so is this time before a beat, which holds its P wave
_SEGMENT_CANDIDATES = 256
_SPARE_EPISODES = 3  # a segment has room for an episode of each kind for each of its candidates, and for this many more
_HALO_GAPS = 2  # gaps on either side of a segment that may reach into it, since a beat can lie off its candidate
_SLOTS_PER_EPISODE = 4
_KIND_COUNT = len(STRETCH_KINDS)


class _SignalBeats(NamedTuple):
    """Hold the beats that one variant chose in one signal.

    The signal has the candidates first:stop, and `length` samples. `candidate` and `sample` have an entry for each
    beat.
    """

    first: int
    stop: int
    length: int
    candidate: Int64Array
    sample: Int64Array


class _Slots(NamedTuple):
    """Hold the slots into which the episodes are written, and a flag for each that is used."""

    value: Int64Array
    is_used: BoolArray


class _SegmentOutput(NamedTuple):
    """Hold the slots that one segment has for the episodes of one kind in one list."""

    slots: _Slots
    list_index: int
    kind: int


@device_function
def _append(out: _SegmentOutput, slot: int, value: int) -> int:
    """Write a value into a slot, and return the next slot."""
    out.slots.value[slot], out.slots.is_used[slot] = value, True
    return slot + 1


@device_function
def _append_start(out: _SegmentOutput, slot: int, sample: int) -> int:
    """Write an episode's list, kind and first sample from `slot` on, and return the next slot."""
    slot = _append(out, slot, out.list_index)
    slot = _append(out, slot, out.kind)
    return _append(out, slot, sample)


@device_function
def _is_long_gap(evidence: Evidence, signal: _SignalBeats, k: int) -> bool:
    """Return whether gap k is longer than `LONG_GAP_S`, or is the whole of a signal of more than two seconds."""
    samples = _stop_of_gap(signal, k) - _start_of_gap(signal, k)
    return samples > LONG_GAP_S * evidence.timeline.fs or samples == signal.length > 2 * evidence.timeline.fs


@device_function
def _start_of_gap(signal: _SignalBeats, k: int) -> int:
    """Return the first sample of gap k."""
    return signal.sample[k - 1] + 1 if k > 0 else 0


@device_function
def _stop_of_gap(signal: _SignalBeats, k: int) -> int:
    """Return the sample just after gap k."""
    return signal.sample[k] if k < signal.sample.size else signal.length


@device_function
def _is_pause(evidence: Evidence, uncertainty: Float64Array, signal: _SignalBeats, k: int) -> bool:
    """Return whether gap k is a pause: recorded throughout, and with nothing but small waves and pacing spikes in it.

    The caller checks that the gap is long. One over `_MAX_PAUSE_S`, or in a signal without beats, is no pause. A long
    time without any candidate shows that samples were missing or flat.
    """
    beats, start, stop = (
        signal.candidate,
        _start_of_gap(signal, k) / evidence.timeline.fs,
        _stop_of_gap(signal, k) / evidence.timeline.fs,
    )
    if beats.size == 0 or stop - start > _MAX_PAUSE_S:
        return False
    max_height = (
        evidence.height[beats[max(k - 1, 0)]] + evidence.height[beats[min(k, beats.size - 1)]]
    ) / 2 - _PAUSE_DROP_OCTAVES
    last_seen_s = start
    for i in range(beats[k - 1] + 1 if k > 0 else signal.first, beats[k] if k < beats.size else signal.stop):
        is_tall = evidence.height[i] > max_height and evidence.by_shape[i].spike <= 0
        is_inside = start + _AFTER_BEAT_S < evidence.time[i] < stop - _BEFORE_BEAT_S
        if evidence.time[i] - last_seen_s > LONG_GAP_S or (
            is_inside and (is_tall or uncertainty[i] > _UNREADABLE_UNCERTAINTY)
        ):
            return False
        last_seen_s = evidence.time[i]
    return stop - last_seen_s <= LONG_GAP_S


@device_function
def _next_unreadable_gap(evidence: Evidence, uncertainty: Float64Array, signal: _SignalBeats, k: int, stop: int) -> int:
    """Return the first of the gaps k:stop that is long and is not a pause, or `stop` if there is none."""
    while k < stop and not (_is_long_gap(evidence, signal, k) and not _is_pause(evidence, uncertainty, signal, k)):
        k += 1
    return k


@device_function
def _next_uncertain_candidate(uncertainty: Float64Array, i: int, stop: int) -> int:
    """Return the first of the candidates i:stop that has much uncertainty around it, or `stop` if there is none."""
    while i < stop and not uncertainty[i] > _UNREADABLE_UNCERTAINTY:
        i += 1
    return i


@device_function
def _list_unreadable(
    evidence: Evidence,
    uncertainty: Float64Array,
    signal: _SignalBeats,
    segment: ListSegment,
    first_beat: int,
    stop_beat: int,
    out: _SegmentOutput,
) -> None:
    """Write the starts and stops of unreadable stretches that lie from a segment's first candidate to the next one's.

    The stretches are the union of the long gaps that are not pauses, and of one second on either side of each candidate
    with much uncertainty around it. The segment has the beats first_beat:stop_beat.
    """
    samples, one_second, past_end = evidence.timeline.sample, int(evidence.timeline.fs), signal.length + 1
    low = 0 if segment.is_first else samples[segment.start] if segment.start < signal.stop else past_end
    high = samples[segment.stop] if segment.stop < signal.stop else past_end
    i = signal.first + searchsorted_int(samples[signal.first : segment.start], low - one_second)
    stop_candidate = segment.stop + searchsorted_int(samples[segment.stop : signal.stop], high + one_second)
    stop_gap = min(stop_beat + _HALO_GAPS, signal.sample.size) + 1
    i = _next_uncertain_candidate(uncertainty, i, stop_candidate)
    k = _next_unreadable_gap(evidence, uncertainty, signal, max(first_beat - _HALO_GAPS, 0), stop_gap)
    slot, covered_until = 0, -1
    while i < stop_candidate or k < stop_gap:  # take the two kinds of stretch in order of their starts
        if k == stop_gap or (i < stop_candidate and samples[i] - one_second < _start_of_gap(signal, k)):
            start, stop = max(samples[i] - one_second, 0), min(samples[i] + one_second, signal.length)
            i = _next_uncertain_candidate(uncertainty, i + 1, stop_candidate)
        else:
            start, stop = _start_of_gap(signal, k), _stop_of_gap(signal, k)
            k = _next_unreadable_gap(evidence, uncertainty, signal, k + 1, stop_gap)
        if start > covered_until and low <= covered_until < high:
            slot = _append(out, slot, covered_until)
        if start > covered_until and low <= start < high:
            slot = _append_start(out, slot, start)
        covered_until = max(covered_until, stop)
    if low <= covered_until < high:
        _append(out, slot, covered_until)


@device_function
def _list_pauses(
    evidence: Evidence,
    uncertainty: Float64Array,
    signal: _SignalBeats,
    first_gap: int,
    stop_gap: int,
    out: _SegmentOutput,
) -> None:
    """Write the pauses among the gaps first_gap:stop_gap."""
    slot = 0
    for k in range(first_gap, stop_gap):
        if _is_long_gap(evidence, signal, k) and _is_pause(evidence, uncertainty, signal, k):
            slot = _append_start(out, slot, _start_of_gap(signal, k))
            slot = _append(out, slot, _stop_of_gap(signal, k))


@device_function
def _list_fibrillation(
    signal: _SignalBeats, in_fibrillation: BoolArray, first_beat: int, stop_beat: int, out: _SegmentOutput
) -> None:
    """Write the starts and stops of the episodes of fibrillation that begin or end with the beats first_beat:stop_beat.

    An episode runs from its first beat to the beat after its last, or to the signal's ends.
    """
    slot = 0
    for k in range(first_beat, stop_beat):
        if in_fibrillation[k] and (k == 0 or not in_fibrillation[k - 1]):
            slot = _append_start(out, slot, signal.sample[k] if k > 0 else 0)
        if in_fibrillation[k] and (k + 1 == signal.sample.size or not in_fibrillation[k + 1]):
            slot = _append(out, slot, _stop_of_gap(signal, k + 1))


@device_function
def _room_before(candidate: int, segment_index: int) -> int:
    """Return the slots, for one kind and variant, of the segments before one that starts at a given candidate."""
    return _SLOTS_PER_EPISODE * (candidate + _SPARE_EPISODES * segment_index)


@device_function
def _output_of(
    timeline: Timeline, segment: ListSegment, segment_index: int, variant: int, kind: int, slots: _Slots
) -> _SegmentOutput:
    """Return the slots that a segment has for one variant's episodes of one kind."""
    offsets, signal_index, signal_count = timeline.offsets, segment.list_index, timeline.lengths.size
    variant_room = _room_before(timeline.sample.size, first_segment(offsets, signal_count, _SEGMENT_CANDIDATES))
    signal_start = _room_before(segment.list_start, first_segment(offsets, signal_index, _SEGMENT_CANDIDATES))
    signal_stop = _room_before(segment.list_stop, first_segment(offsets, signal_index + 1, _SEGMENT_CANDIDATES))
    start = _KIND_COUNT * (variant * variant_room + signal_start) + kind * (signal_stop - signal_start)
    start += _room_before(segment.start, segment_index) - signal_start
    stop = start + _room_before(segment.stop - segment.start, 1)
    own_slots = _Slots(slots.value[start:stop], slots.is_used[start:stop])
    return _SegmentOutput(own_slots, variant * signal_count + signal_index, kind)


@kernel
def _list_segment_episodes(
    thread: int,
    evidence: Evidence,
    uncertainty: Float64Array,
    kept: SelectedBeats,
    in_fibrillation: BoolArray,
    slots: _Slots,
) -> None:
    """Write the starts and stops of episodes that fall to one segment of candidates, for one variant."""
    timeline = evidence.timeline
    segments = first_segment(timeline.offsets, timeline.lengths.size, _SEGMENT_CANDIDATES)
    variant, segment_index = thread // segments, thread % segments
    segment = segment_at(timeline.offsets, segment_index, _SEGMENT_CANDIDATES)
    list_index = variant * timeline.lengths.size + segment.list_index
    first, stop = kept.offsets[list_index], kept.offsets[list_index + 1]
    beats, length = kept.candidate[first:stop], timeline.lengths[segment.list_index]
    signal = _SignalBeats(segment.list_start, segment.list_stop, length, beats, kept.sample[first:stop])
    first_beat, stop_beat = searchsorted_int(beats, segment.start), searchsorted_int(beats, segment.stop)

    out = _output_of(timeline, segment, segment_index, variant, UNREADABLE, slots)
    _list_unreadable(evidence, uncertainty, signal, segment, first_beat, stop_beat, out)
    out = _output_of(timeline, segment, segment_index, variant, PAUSE, slots)
    _list_pauses(evidence, uncertainty, signal, 0 if segment.is_first else first_beat + 1, stop_beat + 1, out)
    out = _output_of(timeline, segment, segment_index, variant, FIBRILLATION, slots)
    _list_fibrillation(signal, in_fibrillation[first:stop], first_beat, stop_beat, out)


def list_episodes(candidates: Candidates, kept: SelectedBeats, in_fibrillation: Array) -> Array:
    """Return the episodes of every list of beats as rows of (list, kind, start, stop), with times in samples."""
    backend, variant_count = candidates.backend, (kept.offsets.size - 1) // max(candidates.signal_count, 1)
    segments = segment_count(candidates.count, candidates.signal_count, _SEGMENT_CANDIDATES)
    slot_count = variant_count * _KIND_COUNT * _SLOTS_PER_EPISODE * (candidates.count + _SPARE_EPISODES * segments)
    slots = _Slots(backend.empty(slot_count, np.int64), backend.zeros(slot_count, np.bool_))
    launch = _list_segment_episodes.on(backend, variant_count * segments)
    launch(evidence_of(candidates), candidates.columns["uncertainty"], kept, in_fibrillation, slots)
    return backend.take([slots.value], backend.flatnonzero(slots.is_used))[0].reshape(-1, _SLOTS_PER_EPISODE)
