"""Lower the logits in stretches that may hold no ECG, where the context networks would make beats of noise.

A peak's *shape logit* is that from its waveform alone. The rules change `evidence.logit` in place, and `first:stop` are
one signal's candidates.
"""

from gpuqrs.detectors.learned.evidence import SATURATED_LOGIT, Evidence, shape_logit
from gpuqrs.kernels import device_function

_CLEAR_SHAPE_LOGIT = 5.0  # above this shape logit, a beat is clear from its shape alone
_FAINT_DROP_OCTAVES = 4.3  # a peak this far below the clear beats, a twentieth of their size, is faint
_SUPPORT_LOGIT = 3.5  # a supporting beat exceeds this by shape or by context, and is positive by both
_SUPPORT_REACH_S = 20.0  # supporting beats are counted over this time on either side
_SUPPORT_PERIOD_S = 12.0  # an ECG has at least one of them in this time, on average
_UNSUPPORTED_PENALTY = 2.0  # subtracted from the logit where there are fewer


@device_function
def _is_supporting_beat(evidence: Evidence, i: int) -> bool:
    """Return whether shape and context agree that candidate i is a beat, and one of them is confident."""
    return (
        max(evidence.logit[i], shape_logit(evidence, i)) > _SUPPORT_LOGIT
        and min(evidence.logit[i], shape_logit(evidence, i)) > 0
    )


@device_function
def penalise_unsupported(evidence: Evidence, first: int, stop: int) -> None:
    """Lower the logits of candidates that have too few supporting beats around them.

    `_is_supporting_beat` defines those, and they keep their own logits. Beats that hide in noise can be inferred only
    where some others are certain. Elsewhere there may be no ECG at all.
    """
    low = high = first
    support = 0  # the number of supporting beats among the candidates low:high
    for i in range(first, stop):
        while high < stop and evidence.time[high] < evidence.time[i] + _SUPPORT_REACH_S:
            support += _is_supporting_beat(evidence, high)
            high += 1
        while evidence.time[low] < evidence.time[i] - _SUPPORT_REACH_S:
            support -= _is_supporting_beat(evidence, low)
            low += 1
        if support * _SUPPORT_PERIOD_S < evidence.time[high - 1] - evidence.time[low] and not _is_supporting_beat(
            evidence, i
        ):
            evidence.logit[i] = min(evidence.logit[i], shape_logit(evidence, i)) - _UNSUPPORTED_PENALTY


@device_function
def reject_faint_peaks(evidence: Evidence, first: int, stop: int) -> None:
    """Reject peaks that are far smaller than the signal's clear beats, unless clear beats of their size are nearby.

    In a long stretch with the lead off, the networks would otherwise end up trusting the most beat-like noise peaks.
    """
    total, count = 0.0, 0
    for i in range(first, stop):
        total += (shape_logit(evidence, i) > _CLEAR_SHAPE_LOGIT) * evidence.height[i]
        count += shape_logit(evidence, i) > _CLEAR_SHAPE_LOGIT
    for i in range(first, stop):
        if count > 0 and evidence.height[i] < total / count - _FAINT_DROP_OCTAVES:
            clear_neighbours = 0  # a real ECG that is this faint has several
            for j in range(max(i - 6, first), min(i + 7, stop)):
                is_near = (
                    abs(evidence.time[j] - evidence.time[i]) < 5 and abs(evidence.height[j] - evidence.height[i]) < 2
                )
                clear_neighbours += is_near and shape_logit(evidence, j) > _CLEAR_SHAPE_LOGIT
            if clear_neighbours < 3:
                evidence.logit[i] = min(evidence.logit[i], -SATURATED_LOGIT)
