"""Reject T waves and pacing spikes that the context networks took for beats.

Such peaks come as regularly as beats. The networks can take that for proof, and keep a whole series of them.

A peak's *shape logit* is that from its waveform alone. `first:stop` are one signal's candidates.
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
from gpuqrs.detectors.learned.postprocess.signal_means import BEAT_T_WAVE, signal_mean, store_sum
from gpuqrs.kernels import Float32Array, Int64Matrix, device_function, kernel
from gpuqrs.kernels.library import list_containing
from gpuqrs.kernels.segments import ListSegment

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
_RUN_REACH_CANDIDATES = 64  # on either side; spikes further away do not count towards a run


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
def reject_t_waves(evidence: Evidence, segment: ListSegment, logits: Float32Array) -> None:
    """Reset the logit of each recurring T wave to its shape logit, which is negative.

    A wave recurs if several others nearby have about its height, and the same lag after their beats.
    """
    first, stop = segment.list_start, segment.list_stop
    for i in range(segment.start, segment.stop):
        lag = _lag_as_t_wave(evidence, i, first) if logits[i] > max(shape_logit(evidence, i), _HARMLESS_LOGIT) else 0.0
        if lag > 0:
            repeats = 0
            for j in range(max(i - _REPEAT_REACH_CANDIDATES, first), min(i + _REPEAT_REACH_CANDIDATES + 1, stop)):
                if j != i and abs(evidence.height[j] - evidence.height[i]) < _SAME_HEIGHT_OCTAVES:
                    repeats += abs(_lag_as_t_wave(evidence, j, first) - lag) < _SAME_LAG_S
                    if repeats >= _MIN_T_REPEATS:
                        logits[i] = shape_logit(evidence, i)
                        break


@device_function
def _is_clean_spike(evidence: Evidence, i: int) -> bool:
    """Return whether candidate i could be a pacing spike, and has little noise around it."""
    return may_be_spike(evidence, i) and evidence.summary[i, NOISE] * SUMMARY_STEP < _MAX_SPIKE_NOISE


@device_function
def sum_t_waves(evidence: Evidence, segment: ListSegment, number: int, logits: Float32Array, sums: Int64Matrix) -> None:
    """Store the sum of the T waves of a segment's confident beats, in units of `SUMMARY_STEP`."""
    total, count = 0, 0
    for i in range(segment.start, segment.stop):
        total += (logits[i] > CONFIDENT_LOGIT) * evidence.summary[i, T_WAVE]
        count += logits[i] > CONFIDENT_LOGIT
    store_sum(sums, BEAT_T_WAVE, number, total, count)


@device_function
def _count_flat_spikes(evidence: Evidence, start: int, stop: int, step: int, flat_t_wave: float) -> int:
    """Count the spikes with a T wave below `flat_t_wave`, from candidate `start` to `stop` or any other beat.

    The count ends at `_MIN_NON_CAPTURING_RUN`.
    """
    count, j = 0, start
    while j != stop and count < _MIN_NON_CAPTURING_RUN:
        if _is_clean_spike(evidence, j) and evidence.summary[j, T_WAVE] * SUMMARY_STEP < flat_t_wave:
            count += 1
        elif evidence.logit[j] > CONFIDENT_LOGIT:
            break
        j += step
    return count


@kernel
def reject_non_capturing_spikes(i: int, evidence: Evidence, totals: Int64Matrix, logits: Float32Array) -> None:
    """Write candidate i's logit, or reject it if it is a pacing spike in a run of spikes that no T wave follows.

    Such a run, in a lead whose beats have T waves, comes from a pacemaker that fails to capture the heart. A spike in
    it that is no confident beat is rejected even with a wave after it, which may be a P wave.
    """
    logits[i] = evidence.logit[i]
    if _is_clean_spike(evidence, i):
        offsets = evidence.timeline.offsets
        signal_index = list_containing(offsets, i)
        mean_t_wave = max(signal_mean(totals, BEAT_T_WAVE, offsets, signal_index), 0.0) * SUMMARY_STEP
        flat_t_wave = min(_MAX_FLAT_T_WAVE, _MAX_FLAT_T_WAVE_SHARE * mean_t_wave)
        if evidence.summary[i, T_WAVE] * SUMMARY_STEP < flat_t_wave or evidence.logit[i] <= CONFIDENT_LOGIT:
            first = max(i - _RUN_REACH_CANDIDATES, offsets[signal_index])
            stop = min(i + _RUN_REACH_CANDIDATES + 1, offsets[signal_index + 1])
            earlier = _count_flat_spikes(evidence, i - 1, first - 1, -1, flat_t_wave)
            if earlier + _count_flat_spikes(evidence, i, stop, 1, flat_t_wave) >= _MIN_NON_CAPTURING_RUN:
                logits[i] = -SATURATED_LOGIT
