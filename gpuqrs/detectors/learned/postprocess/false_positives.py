"""Reject T waves and pacing spikes that the context networks took for beats.

Such peaks come as regularly as beats. The networks can take that for proof, and keep a whole series of them.

A peak's *shape logit* is that from its waveform alone. The rules change `evidence.logit` in place, and `first:stop` are
one signal's candidates.
"""

from gpuqrs.detectors.learned.evidence import (
    BREADTH,
    BROAD_WAVE_BREADTH,
    CONFIDENT_LOGIT,
    NOISE,
    SATURATED_LOGIT,
    SUMMARY_STEP,
    T_WAVE,
    Evidence,
    may_be_spike,
    shape_logit,
)
from gpuqrs.kernels import device_function

_HARMLESS_LOGIT = -4.0  # a candidate at or below this needs no rejecting
_MIN_T_LAG_S = 0.15  # a T wave's lag is counted from its beat
_MAX_T_LAG_S = 0.7
_MIN_T_DROP_OCTAVES = 0.5  # a T wave is at least this far below its beat
_SAME_LAG_S = 0.05
_SAME_HEIGHT_OCTAVES = 0.6
_MIN_T_REPEATS = 3  # other waves with the same lag and height
_REPEAT_REACH_CANDIDATES = 16  # on either side

_MAX_FLAT_T_WAVE = 0.25  # a spike without capture has a smaller T wave than this
_MAX_FLAT_T_WAVE_SHARE = 0.7  # and smaller than this share of the mean T wave of the signal's beats
_MAX_SPIKE_NOISE = 0.45  # in more noise than this, no peak is taken for a pacing spike
_MIN_NON_CAPTURING_RUN = 4  # spikes in a row


@device_function
def _lag_as_t_wave(evidence: Evidence, i: int, first: int) -> float:
    """Return the seconds since the previous beat if candidate i could be that beat's T wave, and otherwise 0.

    It could be if it is broad, lower than the beat, at a T wave's lag, and no beat by its shape.
    """
    if shape_logit(evidence, i) >= 0 or evidence.summary[i, BREADTH] * SUMMARY_STEP <= BROAD_WAVE_BREADTH:
        return 0.0
    j = i - 1
    while j >= first and evidence.time[i] - evidence.time[j] < _MAX_T_LAG_S:
        if evidence.logit[j] > CONFIDENT_LOGIT and shape_logit(evidence, j) > 0:
            lag = evidence.time[i] - evidence.time[j]
            return lag if lag > _MIN_T_LAG_S and evidence.height[i] < evidence.height[j] - _MIN_T_DROP_OCTAVES else 0.0
        j -= 1
    return 0.0


@device_function
def reject_t_waves(evidence: Evidence, first: int, stop: int) -> None:
    """Reset the logit of each recurring T wave to its shape logit, which is negative.

    A wave recurs if several others nearby have about its height, and the same lag after their beats.
    """
    for i in range(first, stop):
        lag = (
            _lag_as_t_wave(evidence, i, first)
            if evidence.logit[i] > max(shape_logit(evidence, i), _HARMLESS_LOGIT)
            else 0.0
        )
        if lag > 0:
            repeats = 0
            for j in range(max(i - _REPEAT_REACH_CANDIDATES, first), min(i + _REPEAT_REACH_CANDIDATES + 1, stop)):
                if j != i and abs(evidence.height[j] - evidence.height[i]) < _SAME_HEIGHT_OCTAVES:
                    repeats += abs(_lag_as_t_wave(evidence, j, first) - lag) < _SAME_LAG_S
            if repeats >= _MIN_T_REPEATS:
                evidence.logit[i] = shape_logit(evidence, i)


@device_function
def _is_clean_spike(evidence: Evidence, i: int) -> bool:
    """Return whether candidate i could be a pacing spike, and has little noise around it."""
    return may_be_spike(evidence, i) and evidence.summary[i, NOISE] * SUMMARY_STEP < _MAX_SPIKE_NOISE


@device_function
def reject_non_capturing_spikes(evidence: Evidence, first: int, stop: int) -> None:
    """Reject runs of pacing spikes that no T wave follows, in a lead whose beats have T waves.

    Such a run comes from a pacemaker that fails to capture the heart.
    """
    total, count = 0.0, 0
    for i in range(first, stop):
        total += (evidence.logit[i] > CONFIDENT_LOGIT) * evidence.summary[i, T_WAVE] * SUMMARY_STEP
        count += evidence.logit[i] > CONFIDENT_LOGIT
    flat_t_wave = min(_MAX_FLAT_T_WAVE, _MAX_FLAT_T_WAVE_SHARE * total / max(count, 1))
    # The number of spikes without a T wave since the last beat, and the first candidate that may still need rejecting
    run_length, start = 0, first
    for i in range(first, stop):
        if _is_clean_spike(evidence, i) and evidence.summary[i, T_WAVE] * SUMMARY_STEP < flat_t_wave:
            run_length += 1
        elif evidence.logit[i] > CONFIDENT_LOGIT:
            run_length, start = 0, i + 1
        if run_length >= _MIN_NON_CAPTURING_RUN:
            for k in range(start, i + 1):
                if _is_clean_spike(evidence, k):  # even with a wave after it, which may be a P wave
                    evidence.logit[k] = -SATURATED_LOGIT
            start = i + 1
