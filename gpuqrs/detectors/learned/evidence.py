"""Define what is known of each candidate, and the small measurements that several stages take of it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs._util.signals import slice_into_pieces
from gpuqrs.backends.base import Backend
from gpuqrs.engine.candidates import Candidates, Timeline
from gpuqrs.kernels import BoolArray, Float32Array, Float64Array, Int8, Int8Matrix, device_function
from gpuqrs.kernels.library import dot_int8
from gpuqrs.kernels.segments import ListSegment

# Quantisation steps: the value that one unit of a stored int8 stands for
LOGIT_STEP = 1 / 8  # in `Evidence.by_shape`
SUMMARY_STEP = 1 / 32  # in `Evidence.summary`, except for the P wave and the polarity
P_WAVE_STEP = 1 / 256  # in the P-wave columns of `Evidence.summary`
HEIGHT_STEP = 1 / 256  # `Evidence.height` is a float, but a multiple of this

# The columns of `Evidence.summary`. All but the polarity describe the waveform divided by its peak, sign included.
NOISE = 0  # the mean magnitude of the QRS band around the peak
FIRST_COMPONENT = 1  # where the waveform's principal components start
COMPONENT_COUNT = 14
QRS_COMPONENT_COUNT = 8  # the first components describe the QRS complex, and the rest the waves around it
SHARPNESS = 15  # the size of the unfiltered slope at the peak
BREADTH = 16  # the value of the P and T band at the peak, which is large for a broad wave
T_WAVE = 17  # the square root of that band's range where the T wave would be
FIRST_P_SAMPLE = 18  # where the samples of that band's curvature start, taken where the P wave would be
P_SAMPLE_COUNT = 6
POLARITY = FIRST_P_SAMPLE + P_SAMPLE_COUNT  # the sign of the peak: 1 or -1
SUMMARY_WIDTH = POLARITY + 1

SATURATED_LOGIT = 8.0  # beyond this magnitude, differences between logits do not matter
CONFIDENT_LOGIT = 2.0  # above this, a candidate is a confident beat, which others are measured against
BROAD_WAVE_BREADTH = 0.45  # T waves exceed this breadth, as do three in four of the P waves that look like beats
SAME_BEAT_S = 0.2  # peaks that are closer than this cannot both be beats
MAX_RR_S = 3.0  # longer RR intervals are clipped to this
LONG_GAP_S = 3.0  # a longer time without a beat needs an explanation
LN_2 = 0.6931471805599453
_MIN_SPIKE_LOGIT = -4.0  # above this spike logit, a peak may be a pacing spike
_RIVAL_HALO = 8  # the candidates beyond a segment's ends that can displace its likely beats
_FEATURE_BATCH_ROWS = 1 << 15  # the candidates or beats whose features the CPU holds at once


class ShapeLogits:
    """Hold one candidate's logits from the morphology stage alone, in units of `LOGIT_STEP`.

    They say whether the peak is a beat, a ventricular beat, a supraventricular beat, a pacing spike, and a beat in
    atrial fibrillation.
    """

    beat: Int8
    ventricular: Int8
    supraventricular: Int8
    spike: Int8
    fibrillation: Int8


class Evidence(NamedTuple):
    """Hold what is known of every candidate in a batch of signals, as arrays with one row for each candidate.

    - `timeline`: each candidate's sample, and the range of candidates that each signal has.
    - `time`: the shape network's estimate of the R peak's time, in seconds.
    - `height`: the base-2 logarithm of the peak's magnitude, so that differences are in octaves.
    - `by_shape`: the logits from the morphology stage.
    - `summary`: the quantised description of the waveform, whose columns are named above.
    - `inverse_norm`: the factor that scales the principal components in `summary` to a length of 1.
    - `logit`: the latest log-odds that the candidate is a beat, which the context and postprocess stages revise.
    """

    timeline: Timeline
    time: Float64Array
    height: Float32Array
    by_shape: Sequence[ShapeLogits]
    summary: Int8Matrix
    inverse_norm: Float32Array
    logit: Float32Array


def evidence_of(candidates: Candidates) -> Evidence:
    """Gather the candidates' columns into an `Evidence` for kernels to use, without copying them."""
    columns = candidates.columns
    return Evidence(
        timeline=candidates.timeline,
        time=columns["time"],
        height=columns["height"],
        by_shape=columns["by_shape"],
        summary=columns["summary"],
        inverse_norm=columns["inverse_norm"],
        logit=columns["logit"],
    )


def feature_batches(backend: Backend, count: int) -> Iterator[slice]:
    """Split `count` candidates or beats into slices whose features are computed together.

    The features of each take half a kilobyte. A GPU gets longer slices, to save launches.
    """
    return slice_into_pieces(count, _FEATURE_BATCH_ROWS * (1 if backend.shares_memory else 8))


@device_function
def shape_logit(evidence: Evidence, i: int) -> float:
    """Return the logit that candidate i is a beat, judged by its waveform alone."""
    return evidence.by_shape[i].beat * LOGIT_STEP


@device_function
def may_be_spike(evidence: Evidence, i: int) -> bool:
    """Return whether candidate i could be a pacing spike."""
    return evidence.by_shape[i].spike * LOGIT_STEP > _MIN_SPIKE_LOGIT


@device_function
def soft_clip(x: float, limit: float) -> float:
    """Compress `x` smoothly into the range from -`limit` to `limit`, leaving small values almost unchanged."""
    return limit * x / (limit + abs(x))


@device_function
def round_to_int8(value: np.float32) -> int:
    """Round a value to the nearest integer from -127 to 127."""
    return int(min(max(np.rint(value), np.float32(-127)), np.float32(127)))


@device_function
def shape_dot_product(summary: Int8Matrix, i: int, j: int) -> np.int32:
    """Return the dot product of the quantised principal components of candidates i and j."""
    return dot_int8(summary[i][FIRST_COMPONENT:], summary[j][FIRST_COMPONENT:], COMPONENT_COUNT)


@device_function
def shape_similarity(evidence: Evidence, i: int, j: int) -> float:
    """Return the cosine similarity of the waveforms of candidates i and j, ignoring their polarity."""
    return np.float32(shape_dot_product(evidence.summary, i, j)) * evidence.inverse_norm[i] * evidence.inverse_norm[j]


@device_function
def polarity_agreement(evidence: Evidence, i: int, j: int) -> int:
    """Return 1 if candidates i and j have the same polarity, and otherwise -1."""
    return evidence.summary[i, POLARITY] * evidence.summary[j, POLARITY]


@device_function
def relative_height(height: Float32Array, i: int, j: int) -> float:
    """Return how much taller candidate i is than candidate j, soft-clipped and scaled as a network input."""
    return 2 * soft_clip(height[i] - height[j], 3)


@device_function
def flag_likely_beats(evidence: Evidence, segment: ListSegment, is_likely: BoolArray) -> None:
    """Flag the *likely* beats among one segment of candidates: those with a positive logit.

    Of any that are within `SAME_BEAT_S` of each other, only the likeliest is flagged.
    """
    for i in range(segment.start, segment.stop):
        is_likely[i] = False
    stop, best = min(segment.stop + _RIVAL_HALO, segment.list_stop), -1
    for i in range(max(segment.start - _RIVAL_HALO, segment.list_start), stop + 1):
        if i == stop or evidence.logit[i] > 0:
            if i == stop or best < 0 or evidence.time[i] - evidence.time[best] > SAME_BEAT_S:
                if segment.start <= best < segment.stop:
                    is_likely[best] = True
                best = i
            elif evidence.logit[i] > evidence.logit[best]:
                best = i
