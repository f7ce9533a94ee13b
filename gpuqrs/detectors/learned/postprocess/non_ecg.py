"""Lower the logits in stretches that may hold no ECG, where the context networks would make beats of noise.

A peak's *shape logit* is that from its waveform alone. `first:stop` are one signal's candidates.
"""

from gpuqrs.detectors.learned.evidence import HEIGHT_STEP, SATURATED_LOGIT, Evidence, shape_logit
from gpuqrs.detectors.learned.postprocess.missed_beats import merged_logit
from gpuqrs.detectors.learned.postprocess.signal_means import CLEAR_BEAT_HEIGHT, signal_mean, store_sum
from gpuqrs.kernels import Float32Array, Int64Matrix, device_function
from gpuqrs.kernels.segments import ListSegment

_CLEAR_SHAPE_LOGIT = 5.0  # above this shape logit, a beat is clear from its shape alone
_FAINT_DROP_OCTAVES = 4.3  # a peak this far below the clear beats, a twentieth of their size, is faint
_SUPPORT_LOGIT = 3.5  # a supporting beat exceeds this by shape or by context, and is positive by both
_SUPPORT_REACH_S = 20.0  # supporting beats are counted over this time on either side
_SUPPORT_PERIOD_S = 12.0  # an ECG has at least one of them in this time, on average
_UNSUPPORTED_PENALTY = 2.0  # subtracted from the logit where there are fewer


@device_function
def _is_supporting_beat(evidence: Evidence, i: int, first: int, stop: int) -> bool:
    """Return whether shape and context agree that candidate i is a beat, and one of them is confident."""
    logit = merged_logit(evidence, i, first, stop)
    return max(logit, shape_logit(evidence, i)) > _SUPPORT_LOGIT and min(logit, shape_logit(evidence, i)) > 0


@device_function
def merge_and_penalise(evidence: Evidence, segment: ListSegment, logits: Float32Array) -> None:
    """Write each `merged_logit` of a segment, lowered if the candidate has too few supporting beats around it.

    `_is_supporting_beat` defines those, and they keep their own logits. Beats that hide in noise can be inferred only
    where some others are certain. Elsewhere there may be no ECG at all.
    """
    first, stop = segment.list_start, segment.list_stop
    low = high = first
    support = 0  # the number of supporting beats among the candidates low:high
    for i in range(segment.start, segment.stop):
        logits[i] = merged_logit(evidence, i, first, stop)
        if _is_supporting_beat(evidence, i, first, stop):
            continue
        if high <= i:  # the window is too far behind to be worth sliding, so it starts again here
            low, high, support = i, i, 0
            while low > first and evidence.time[low - 1] >= evidence.time[i] - _SUPPORT_REACH_S:
                low -= 1
                support += _is_supporting_beat(evidence, low, first, stop)
        while evidence.time[low] < evidence.time[i] - _SUPPORT_REACH_S:
            support -= _is_supporting_beat(evidence, low, first, stop)
            low += 1
        while high < stop and evidence.time[high] < evidence.time[i] + _SUPPORT_REACH_S:
            support += _is_supporting_beat(evidence, high, first, stop)
            high += 1
        if support * _SUPPORT_PERIOD_S < evidence.time[high - 1] - evidence.time[low]:
            logits[i] = min(logits[i], shape_logit(evidence, i)) - _UNSUPPORTED_PENALTY


@device_function
def sum_clear_heights(evidence: Evidence, segment: ListSegment, number: int, sums: Int64Matrix) -> None:
    """Store the sum of the heights of a segment's clear beats, in units of `HEIGHT_STEP`."""
    total, count = 0, 0
    for i in range(segment.start, segment.stop):
        total += (shape_logit(evidence, i) > _CLEAR_SHAPE_LOGIT) * int(evidence.height[i] / HEIGHT_STEP)
        count += shape_logit(evidence, i) > _CLEAR_SHAPE_LOGIT
    store_sum(sums, CLEAR_BEAT_HEIGHT, number, total, count)


@device_function
def reject_faint_peaks(evidence: Evidence, segment: ListSegment, totals: Int64Matrix, logits: Float32Array) -> None:
    """Reject peaks that are far smaller than the signal's clear beats, unless clear beats of their size are nearby.

    In a long stretch with the lead off, the networks would otherwise end up trusting the most beat-like noise peaks.
    """
    clear_height = signal_mean(totals, CLEAR_BEAT_HEIGHT, evidence.timeline.offsets, segment.list_index) * HEIGHT_STEP
    for i in range(segment.start, segment.stop):
        if evidence.height[i] < clear_height - _FAINT_DROP_OCTAVES:
            clear_neighbours = 0  # a real ECG that is this faint has several
            for j in range(max(i - 6, segment.list_start), min(i + 7, segment.list_stop)):
                is_near = (
                    abs(evidence.time[j] - evidence.time[i]) < 5 and abs(evidence.height[j] - evidence.height[i]) < 2
                )
                clear_neighbours += is_near and shape_logit(evidence, j) > _CLEAR_SHAPE_LOGIT
            if clear_neighbours < 3:
                logits[i] = min(logits[i], -SATURATED_LOGIT)
