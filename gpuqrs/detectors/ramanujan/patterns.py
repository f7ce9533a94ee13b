"""Label beats N, S or V from their RR intervals and their pattern in the Ramanujan filter bank.

This keeps the paper's two ideas: an ectopic beat comes early, and a ventricular one has another pattern. A beat's
*pattern* is the output of some of the bank's filters at its peak. The *dominant* pattern is a running estimate of the
pattern of the beats that are not early, and the *usual distance* is how far from it those beats typically lie. Two
linear classifiers decide from its features.

Both estimates start afresh for each segment of `_SEGMENT_BEATS` beats, `_LEAD_IN_BEATS` beforehand, so that the
segments can run in parallel.
"""

import functools
import json
import math
from collections.abc import Sequence
from importlib import resources
from typing import Annotated

import numpy as np

from gpuqrs.backends.base import Array, Network, Patch, PatchSource, Points
from gpuqrs.engine.candidates import Candidates, SelectedBeats
from gpuqrs.engine.stages import WORKING_RATE_HZ, RowBatch, r_peak_filter
from gpuqrs.filters.ramanujan import ramanujan_filter
from gpuqrs.kernels import (
    SCRATCH,
    ArrayOf,
    Float32,
    Float32Array,
    Float32Matrix,
    Float64Array,
    Int64Array,
    UInt8Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.library import list_containing
from gpuqrs.kernels.segments import segment_at, segment_count
from gpuqrs.kernels.types import width_of

NORMAL, SUPRAVENTRICULAR, VENTRICULAR = b"NSV"
CLASSES = ("ventricular", "supraventricular")  # in the order of the classifiers
PATTERN_SIZE = 16  # one value for each period and phase
_PERIODS = (5, 7, 9, 11, 13, 15, 19, 23)  # in samples at the working rate
_PHASES = (0, 0.3)  # as shares of a period
_BEAT_PATCH = Patch(first=-24.0, size=48, column=0, signed=False)  # the samples around a peak that the filters see
_NEARBY_BEATS = 24  # on each side of a beat, for the statistics of its rhythm
_SEGMENT_BEATS = 512  # one thread compares this many beats with the dominant pattern
_LEAD_IN_BEATS = 128  # it follows the dominant pattern from this many beats earlier
_WARM_UP_BEATS = 64  # the dominant pattern first settles on this many, counted from there
_MAX_RR_S = 3.0  # a longer interval counts as this
_PREMATURE_LOG_RATIO = 0.08  # a beat that is this much earlier than the mean leaves the dominant pattern alone
_SAME_RR_LOG_RATIO = 0.08  # intervals that are this close count as equal
_WARM_UP_RATE = 0.25  # by how much a beat moves the dominant pattern during the warm-up
_TRACKING_RATE = 0.05  # and by how much afterwards
_DISTANCE_OFFSET = 0.05  # added to a distance before its logarithm is taken
_Pattern = Annotated[np.ndarray, ArrayOf(np.float64, scratch=PATTERN_SIZE)]


class LabelFeatures:
    """Hold one beat's features for the classifiers; the field names are the keys of the file of weights.

    All are natural logarithms of ratios except `irregularity`. Those of intervals are clipped, and never negative.
    Means of intervals are geometric.
    """

    distance: Float32  # the pattern's distance from the dominant one, over the dominant one's norm
    surprise: Float32  # that distance over the usual distance
    under_mean: Float32  # the mean of the nearby intervals over the interval before the beat
    under_long: Float32  # the mean of the longer nearby intervals over the interval before the beat
    under_last: Float32  # the previous interval over the interval before the beat
    pause: Float32  # the interval after the beat over the interval before it
    dip: Float32  # the smaller of `under_last` and `pause`
    irregularity: Float32  # the share of nearby intervals that equal neither of the two before them
    under_long_if_regular: Float32  # `under_long` times 1 - `irregularity`
    under_mean_if_regular: Float32  # `under_mean` times 1 - `irregularity`


@functools.cache
def _pattern_filters() -> Network:
    """Return the filters that turn a beat's patch into its pattern, as a network with one linear layer."""
    matrix = np.zeros((_BEAT_PATCH.size, len(_PERIODS), len(_PHASES)), np.float32)
    for k, period in enumerate(_PERIODS):
        for j, phase in enumerate(_PHASES):
            first = _BEAT_PATCH.size // 2 - period // 2 + round(phase * period)
            matrix[first : first + period, k, j] = ramanujan_filter(period, 1)
    return Network.from_layers([(matrix.reshape(-1, PATTERN_SIZE), np.zeros(PATTERN_SIZE, np.float32))])


@functools.cache
def _load_weights() -> np.ndarray:
    """Load the classifiers that `python -m training.ramanujan` fitted.

    There is a row for each class, with a weight for each feature and then the threshold.
    """
    fitted = json.loads((resources.files("gpuqrs.detectors") / "data" / "ramanujan-labels.json").read_text())
    return np.array([[fitted[name][key] for key in (*LabelFeatures.__annotations__, "threshold")] for name in CLASSES])


def measure_patterns(rows: RowBatch, peaks: Points, amplitudes: Array) -> dict[str, Array]:
    """Return a scan's columns `size`, each R peak's amplitude, and `pattern`, the filters' outputs in units of it."""
    backend, ecg = rows.backend, rows.slope(WORKING_RATE_HZ).filter(r_peak_filter(WORKING_RATE_HZ))
    patches = backend.empty((peaks.row.size, _BEAT_PATCH.size), np.float32)
    backend.patches([PatchSource(ecg.data, ecg.rate, _BEAT_PATCH)], peaks._replace(value=amplitudes), patches)
    return {"pattern": backend.network(patches, _pattern_filters()), "size": amplitudes}


@kernel
def _compute_log_rr(k: int, beats: SelectedBeats, time: Float64Array, log_rr: Float64Array) -> None:
    """Write the logarithm of the interval before beat k. A list's first beat takes the interval after it."""
    list_index = list_containing(beats.offsets, k)
    first = beats.offsets[list_index]
    later = min(max(k, first + 1), beats.offsets[list_index + 1] - 1)
    rr_s = time[beats.candidate[later]] - time[beats.candidate[max(later - 1, first)]]
    log_rr[k] = math.log(min(max(rr_s, 0.01), _MAX_RR_S))


@kernel
def _write_rr_features(
    beat: int, offsets: Int64Array, all_log_rr: Float64Array, table: Sequence[LabelFeatures]
) -> None:
    """Write one beat's features of timing, given the logarithm of the interval before each beat."""
    list_index = list_containing(offsets, beat)
    log_rr, k, out = all_log_rr[offsets[list_index] : offsets[list_index + 1]], beat - offsets[list_index], table[beat]
    first = max(min(k - _NEARBY_BEATS, log_rr.size - 2 * _NEARBY_BEATS - 1), 0)
    nearby = log_rr[first : min(first + 2 * _NEARBY_BEATS + 1, log_rr.size)]
    mean = long_total = long_count = change_count = 0.0
    for j in range(nearby.size):
        mean += nearby[j] / nearby.size
    for j in range(nearby.size):
        if nearby[j] >= mean - 1e-9:
            long_total += nearby[j]
            long_count += 1
        if j >= 2 and min(abs(nearby[j] - nearby[j - 1]), abs(nearby[j] - nearby[j - 2])) > _SAME_RR_LOG_RATIO:
            change_count += 1
    current = log_rr[k]
    out.under_mean = min(max(mean - current, 0.0), 0.4)
    out.under_long = min(max(long_total / long_count - current, 0.0), 0.6)
    out.under_last = min(max(log_rr[max(k - 1, 0)] - current, 0.0), 0.4)
    out.pause = min(max(log_rr[min(k + 1, log_rr.size - 1)] - current, 0.0), 0.6)
    out.dip = min(out.pause, out.under_last)
    out.irregularity = change_count / nearby.size
    out.under_long_if_regular = out.under_long * (1 - out.irregularity)
    out.under_mean_if_regular = out.under_mean * (1 - out.irregularity)


@device_function
def _distance_from(dominant: Float64Array, pattern: Float32Array, amplitude: float) -> float:
    """Return a beat's distance from the dominant pattern, divided by the dominant pattern's norm."""
    squared_distance = squared_norm = 1e-60
    for j in range(PATTERN_SIZE):
        squared_distance += (amplitude * pattern[j] - dominant[j]) ** 2
        squared_norm += dominant[j] ** 2
    return math.sqrt(squared_distance / squared_norm)


@kernel
def _compare_with_dominant(
    number: int,
    beats: SelectedBeats,
    patterns: Float32Matrix,
    amplitudes: Float32Array,
    table: Sequence[LabelFeatures],
    dominant: _Pattern = SCRATCH,
) -> None:
    """Write the features of distance from the dominant pattern for one segment's beats, which have those of timing.

    Each beat that is not premature moves the dominant pattern and the usual distance towards its own by bounded steps,
    so that both behave like running medians. The warm-up's beats do so twice, the first time by larger steps.
    """
    segment = segment_at(beats.offsets, number, _SEGMENT_BEATS)
    if segment.start == segment.stop:
        return
    first = max(segment.start - _LEAD_IN_BEATS, segment.list_start)
    for j in range(PATTERN_SIZE):
        dominant[j] = abs(amplitudes[beats.candidate[first]]) * patterns[beats.candidate[first], j]
    usual_distance, warm_up_count = 0.5, min(_WARM_UP_BEATS, segment.stop - first)
    for step in range(-warm_up_count, segment.stop - first):
        k, rate = first + step + (warm_up_count if step < 0 else 0), _WARM_UP_RATE if step < 0 else _TRACKING_RATE
        pattern, amplitude, out = patterns[beats.candidate[k]], abs(amplitudes[beats.candidate[k]]), table[k]
        distance = _distance_from(dominant, pattern, amplitude)
        if first + step >= segment.start:
            out.distance = math.log(min(distance, 10.0) + _DISTANCE_OFFSET)
            out.surprise = out.distance - math.log(usual_distance + _DISTANCE_OFFSET)
        if out.under_mean <= _PREMATURE_LOG_RATIO:
            share = rate * min(1.0, usual_distance / distance)
            for j in range(PATTERN_SIZE):
                dominant[j] += (np.float64(amplitude) * pattern[j] - dominant[j]) * share
            usual_distance = max(usual_distance * (1 + 0.7 * rate * (1 if distance > usual_distance else -1)), 1e-3)


def compute_features(candidates: Candidates, beats: SelectedBeats) -> Array:
    """Return a table with a row of `LabelFeatures` for each beat."""
    backend, columns, count = candidates.backend, candidates.columns, beats.sample.size
    table, log_rr = backend.empty((count, width_of(LabelFeatures)), np.float32), backend.empty(count, np.float64)
    _compute_log_rr.on(backend, count)(beats, columns["time"], log_rr)
    _write_rr_features.on(backend, count)(beats.offsets, log_rr, table)
    segments = segment_count(count, beats.offsets.size - 1, _SEGMENT_BEATS)
    _compare_with_dominant.on(backend, segments)(beats, columns["pattern"], columns["size"], table)
    return table


@device_function
def _exceeds_threshold(features: Float32Array, weights: Float64Array) -> bool:
    """Return whether the weighted sum of a beat's features exceeds the threshold, the last entry of `weights`."""
    total = 0.0
    for j in range(features.size):
        total += weights[j] * features[j]
    return total > weights[features.size]


@kernel
def _label_beat(
    k: int, features: Float32Matrix, ventricular: Float64Array, supraventricular: Float64Array, label: UInt8Array
) -> None:
    """Label beat k from the two classifiers' weights, with V taking precedence over S."""
    if _exceeds_threshold(features[k], ventricular):
        label[k] = VENTRICULAR
    else:
        label[k] = SUPRAVENTRICULAR if _exceeds_threshold(features[k], supraventricular) else NORMAL


def classify(candidates: Candidates, beats: SelectedBeats) -> Array:
    """Return each beat's label from its pattern and intervals, as the ASCII code of N, S or V."""
    backend, label = candidates.backend, candidates.backend.empty(beats.sample.size, np.uint8)
    ventricular, supraventricular = map(backend.put, _load_weights())
    _label_beat.on(backend, label.size)(compute_features(candidates, beats), ventricular, supraventricular, label)
    return label
