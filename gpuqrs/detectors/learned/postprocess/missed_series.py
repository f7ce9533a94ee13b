"""Restore series of complexes that are broad and smooth, or that a band-pass filter has set ringing.

One such complex alone could be a P wave, a pulse wave or noise, so the networks may drop a whole lead of them.

A peak is *dropped* unless its logit is positive. Its *shape logit* is that from its waveform alone. `first:stop` are
one signal's candidates.
"""

from gpuqrs.detectors.learned.evidence import Evidence, may_be_spike, polarity_agreement, shape_logit, shape_similarity
from gpuqrs.detectors.learned.postprocess.missed_beats import is_tall_enough
from gpuqrs.kernels import BoolArray, Float32Array, Int64Matrix, device_function, kernel
from gpuqrs.kernels.library import list_containing
from gpuqrs.kernels.segments import ListSegment

_MIN_MEMBER_LOGIT = -2.5  # a peak with a lower shape logit is never restored
_MIN_MEAN_LOGIT = -0.5  # nearly every series of P waves or pulse waves has a lower mean shape logit
_RESTORED_LOGIT = 1.0
_SERIES_REACH_CANDIDATES = 32  # on either side
_MIN_DROPPED_MEMBERS = 4
_SAME_SHAPE_COSINE = 0.9
_SAME_HEIGHT_OCTAVES = 0.5
_SAME_CYCLE_S = 0.3  # a restored peak has no taller peak and no beat within this time
_MIN_GAP_TO_OTHER_SHAPE_S = 1.5  # and no beat of another shape within this time


@device_function
def _is_locally_tallest(evidence: Evidence, i: int, first: int, stop: int) -> bool:
    """Return whether no candidate within `_SAME_CYCLE_S` of candidate i is taller than it."""
    for step in range(-1, 2, 2):
        j = i + step
        while first <= j < stop and abs(evidence.time[j] - evidence.time[i]) < _SAME_CYCLE_S:
            if evidence.height[j] > evidence.height[i]:
                return False
            j += step
    return True


@device_function
def _are_alike(evidence: Evidence, i: int, j: int) -> bool:
    """Return whether candidates i and j are similar enough in height, polarity and shape to be of one series."""
    return (
        abs(evidence.height[j] - evidence.height[i]) < _SAME_HEIGHT_OCTAVES
        and polarity_agreement(evidence, i, j) > 0
        and shape_similarity(evidence, i, j) > _SAME_SHAPE_COSINE
    )


@device_function
def _is_in_series(evidence: Evidence, i: int, first: int, stop: int) -> bool:
    """Return whether candidate i belongs to a series of similar peaks that were dropped, with no beat in its way.

    Most of the tall dropped peaks nearby must closely resemble it, and by their mean shape logit they must be about as
    likely beats as not.
    """
    members, dropped, other_tall_peaks, total_logit = 0, 0, 0, 0.0
    for j in range(max(i - _SERIES_REACH_CANDIDATES, first), min(i + _SERIES_REACH_CANDIDATES + 1, stop)):
        is_member = _are_alike(evidence, i, j)
        if evidence.logit[j] > 0 and abs(evidence.time[j] - evidence.time[i]) < (
            _SAME_CYCLE_S if is_member else _MIN_GAP_TO_OTHER_SHAPE_S
        ):
            return False
        if is_member:
            members += 1
            dropped += evidence.logit[j] <= _RESTORED_LOGIT
            total_logit += shape_logit(evidence, j)
        elif evidence.logit[j] <= 0 and evidence.height[j] - evidence.height[i] > -_SAME_HEIGHT_OCTAVES:
            other_tall_peaks += _is_locally_tallest(evidence, j, first, stop)
    return dropped >= _MIN_DROPPED_MEMBERS and members >= other_tall_peaks and total_logit > _MIN_MEAN_LOGIT * members


@kernel
def flag_series(i: int, evidence: Evidence, totals: Int64Matrix, in_series: BoolArray) -> None:
    """Flag whether candidate i is a tall, dropped peak that belongs to a series of similar, plausible complexes."""
    in_series[i] = False
    if evidence.logit[i] <= 0 and shape_logit(evidence, i) > _MIN_MEMBER_LOGIT and not may_be_spike(evidence, i):
        offsets = evidence.timeline.offsets
        signal_index = list_containing(offsets, i)
        first, stop = offsets[signal_index], offsets[signal_index + 1]
        in_series[i] = (
            is_tall_enough(evidence, i, signal_index, totals)
            and _is_locally_tallest(evidence, i, first, stop)
            and _is_in_series(evidence, i, first, stop)
        )


@device_function
def _yields_to_other_series(evidence: Evidence, i: int, first: int, stop: int, in_series: BoolArray) -> bool:
    """Return whether a peak of another series is close to candidate i and likelier by shape; the earlier wins a tie."""
    for step in range(-1, 2, 2):
        j = i + step
        while first <= j < stop and abs(evidence.time[j] - evidence.time[i]) < _MIN_GAP_TO_OTHER_SHAPE_S:
            lead = shape_logit(evidence, j) - shape_logit(evidence, i)
            if in_series[j] and (lead > 0 or (lead == 0 and j < i)) and not _are_alike(evidence, i, j):
                return True
            j += step
    return False


@device_function
def restore_series(evidence: Evidence, segment: ListSegment, in_series: BoolArray, logits: Float32Array) -> None:
    """Write a segment's logits, with the peaks of a series restored.

    Where two series interleave, as broad complexes and their T waves do, only the likelier peaks are restored.
    """
    for i in range(segment.start, segment.stop):
        logits[i] = evidence.logit[i]
        if in_series[i] and not _yields_to_other_series(evidence, i, segment.list_start, segment.list_stop, in_series):
            logits[i] = _RESTORED_LOGIT
