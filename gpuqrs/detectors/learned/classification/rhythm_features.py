"""Compute the label network's features that describe the rhythm around a beat; `beat_features` explains them."""

import math

from gpuqrs.detectors.learned.classification.beat_features import (
    FourNeighbours,
    RegularityFeatures,
    RrMultipleFeatures,
    RrSteadiness,
    SinusFeatures,
    TimingFeatures,
)
from gpuqrs.detectors.learned.classification.beat_measures import (
    ALTERNATING,
    JITTER,
    QRS_DISTANCE,
    SINUS_CHANGE,
    SINUS_COUNT,
    SINUS_STEADY,
    STEADY,
    SUPRAVENTRICULAR_LOGIT,
    VERY_STEADY,
    WAVES_DISTANCE,
    BeatSequence,
    total_over,
)
from gpuqrs.detectors.learned.classification.rr_intervals import BeatBlockSummary
from gpuqrs.detectors.learned.evidence import LOGIT_STEP
from gpuqrs.kernels import device_function


@device_function
def rr_interval(sequence: BeatSequence, k: int) -> float:
    """Return the RR interval that ends at beat k, in seconds, with k clamped to the list."""
    return sequence.rr_s[min(max(k, 0), sequence.candidate.size)]


@device_function
def relative_excess(interval: float, reference: float) -> float:
    """Return the share by which an interval exceeds a reference interval, soft-clipped and scaled as a feature."""
    excess = interval - reference
    return 6 * excess / (reference + abs(excess))


@device_function
def _describe_intervals(sequence: BeatSequence, k: int, reference: float, out: FourNeighbours) -> None:
    """Fill in how the two intervals on either side of beat k compare with a reference interval."""
    out.second_before = relative_excess(rr_interval(sequence, k - 1), reference)
    out.before = relative_excess(rr_interval(sequence, k), reference)
    out.after = relative_excess(rr_interval(sequence, k + 1), reference)
    out.second_after = relative_excess(rr_interval(sequence, k + 2), reference)


@device_function
def _jitter(sequence: BeatSequence, k: int, reach: int) -> float:
    """Return the mean relative change between RR intervals within `reach` beats of beat k, scaled as a feature."""
    low, high = max(k - reach, 0), min(k + reach, sequence.candidate.size)
    return 20 * total_over(sequence, JITTER, low, high) / (high - low)


@device_function
def describe_timing(sequence: BeatSequence, k: int, block: BeatBlockSummary, out: TimingFeatures) -> None:
    """Fill in the features that compare the intervals around beat k with the prevailing rhythm."""
    interval = rr_interval(sequence, k)
    _describe_intervals(sequence, k, sequence.median_rr_s[k], out.over_median)
    _describe_intervals(sequence, k, block.mean_interval, out.over_mean)
    out.over_slow = 4 * (interval / block.slow_interval - 1)
    out.over_previous = relative_excess(interval, rr_interval(sequence, k - 1))
    out.pause = relative_excess(rr_interval(sequence, k + 1), interval)
    out.mean_interval = 2 * block.mean_interval
    out.interval = 2 * min(interval, 1.5)
    out.median_over_mean = 4 * (sequence.median_rr_s[k] / block.mean_interval - 1)
    out.jitter_near = _jitter(sequence, k, 5)
    out.jitter_far = _jitter(sequence, k, 24)
    out.spread = 10 * block.spread / block.mean_interval


@device_function
def _describe_steadiness(sequence: BeatSequence, start: int, stop: int, out: RrSteadiness) -> None:
    """Fill in the shares of steady and alternating intervals among the beats start:stop, clipped to the list."""
    low, high = max(start, 0), min(stop, sequence.candidate.size)
    scale = 4 / (high - low + 1)
    out.very_steady = scale * (total_over(sequence, VERY_STEADY, low, high) + 0.5)
    out.steady = scale * (total_over(sequence, STEADY, low, high) + 0.5)
    out.alternating = scale * (total_over(sequence, ALTERNATING, low, high) + 0.5)


@device_function
def describe_regularity(sequence: BeatSequence, k: int, out: RegularityFeatures) -> None:
    """Fill in how regular the intervals and the waveforms are around beat k."""
    _describe_steadiness(sequence, k - 10, k, out.before)
    _describe_steadiness(sequence, k, k + 10, out.after)
    _describe_steadiness(sequence, k - 40, k + 40, out.around)

    interval, following = sequence.rr_s[k], sequence.rr_s[k + 1]
    nearby = sequence.rr_s[max(k - 24, 0) : min(k + 25, sequence.candidate.size)]
    shorter = not_longer = not_much_longer = same_as_next = 0
    for j in range(nearby.size):
        shorter += nearby[j] < 0.96 * interval
        not_longer += nearby[j] <= 1.04 * interval
        not_much_longer += nearby[j] < 1.2 * interval
        same_as_next += abs(nearby[j] - following) < 0.04 * following
    out.shorter = 4 * math.sqrt(shorter / nearby.size)
    out.same = 4 * math.sqrt((not_longer - shorter) / nearby.size)
    out.same_as_next = 4 * math.sqrt(same_as_next / nearby.size)
    out.a_little_longer = 4 * math.sqrt(max(not_much_longer - not_longer, 0) / nearby.size)

    low, high = max(k - 12, 0), min(k + 13, sequence.candidate.size)
    scale = 1 / (high - low)
    out.mean_supraventricular = scale * total_over(sequence, SUPRAVENTRICULAR_LOGIT, low, high) * LOGIT_STEP / 4
    out.mean_waves_distance = scale * total_over(sequence, WAVES_DISTANCE, low, high)
    out.mean_qrs_distance = scale * total_over(sequence, QRS_DISTANCE, low, high)


@device_function
def describe_multiples(sequence: BeatSequence, k: int, out: RrMultipleFeatures) -> None:
    """Fill in the features that compare the intervals nearby with multiples of beat k's and of the previous one."""
    interval, previous = sequence.rr_s[k], rr_interval(sequence, k - 1)
    nearby = sequence.rr_s[max(k - 16, 0) : min(k + 17, sequence.candidate.size)]
    twice = half = much_longer = 0
    for j in range(nearby.size):
        other = nearby[j]
        twice += (other > 1.85 * interval) & (other < 2.1 * interval)
        half += (previous > 1.85 * other) & (previous < 2.1 * other)
        much_longer += other > 1.2 * interval
    out.twice_this = 4 * math.sqrt(twice / (much_longer + 1))
    out.half_of_previous = 4 * math.sqrt(half / nearby.size)
    out.much_longer = 4 * math.sqrt(much_longer / nearby.size)


@device_function
def describe_sinus(sequence: BeatSequence, k: int, reach: int, out: SinusFeatures) -> None:
    """Fill in the rhythm of the beats of the dominant shape within `reach` beats of beat k."""
    low, high = max(k - reach, 0) + 1, min(k + reach + 1, sequence.candidate.size)
    count = total_over(sequence, SINUS_COUNT, low, high)
    out.share = 2 * count / (high - low + 1)
    out.steady = 4 * (total_over(sequence, SINUS_STEADY, low, high) + 0.5) / (count + 1)
    out.change = 20 * (total_over(sequence, SINUS_CHANGE, low, high) + 0.07) / (count + 1)
