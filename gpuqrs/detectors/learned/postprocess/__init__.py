"""Correct known mistakes of the context networks by fixed rules: the third stage of the `learned` detector.

Each context pass builds on the one before, so without these rules a mistake could spread over a whole stretch.

A rule judges all the candidates at once, by the logits that the launch before it left. So the kernels alternate between
two arrays of logits. Most have a thread for each segment of candidates, and those with long searches one for each
candidate.
"""

import numpy as np

from gpuqrs.backends.base import Backend
from gpuqrs.detectors.learned.evidence import Evidence
from gpuqrs.detectors.learned.postprocess import false_positives, missed_beats, missed_series, signal_means
from gpuqrs.detectors.learned.postprocess.false_positives import reject_t_waves, sum_t_waves
from gpuqrs.detectors.learned.postprocess.missed_beats import (
    GAP_FLAG_COUNT,
    flag_gaps,
    restore_dropped_runs,
    sum_beat_heights,
)
from gpuqrs.detectors.learned.postprocess.missed_series import restore_series
from gpuqrs.detectors.learned.postprocess.non_ecg import merge_and_penalise, reject_faint_peaks, sum_clear_heights
from gpuqrs.detectors.learned.postprocess.signal_means import BEAT_T_WAVE, SEGMENT_CANDIDATES, store_sum
from gpuqrs.kernels import BoolArray, BoolMatrix, Float32Array, Int64Array, Int64Matrix, kernel
from gpuqrs.kernels.segments import segment_at, segment_count


@kernel
def _check_support(number: int, evidence: Evidence, logits: Float32Array, flags: BoolMatrix) -> None:
    """Write one segment's logits with split ones merged and unsupported ones lowered, and flag the gaps that result."""
    segment = segment_at(evidence.timeline.offsets, number, SEGMENT_CANDIDATES)
    merge_and_penalise(evidence, segment, logits)
    flag_gaps(evidence, segment, logits, flags)


@kernel
def _fill_gaps(number: int, evidence: Evidence, flagged: Int64Array, sums: Int64Matrix) -> None:
    """Restore one segment's dropped runs of beats in place, and sum the heights of its beats."""
    segment = segment_at(evidence.timeline.offsets, number, SEGMENT_CANDIDATES)
    restore_dropped_runs(evidence, segment, flagged)
    sum_beat_heights(evidence, segment, number, sums)
    sum_clear_heights(evidence, segment, number, sums)
    store_sum(sums, BEAT_T_WAVE, number, 0, 0)  # known later, but the running totals cover the whole table


@kernel
def _judge_waves(
    number: int, evidence: Evidence, in_series: BoolArray, totals: Int64Matrix, logits: Float32Array, sums: Int64Matrix
) -> None:
    """Write one segment's logits with series restored and faint peaks and T waves rejected, and sum its T waves."""
    segment = segment_at(evidence.timeline.offsets, number, SEGMENT_CANDIDATES)
    restore_series(evidence, segment, in_series, logits)
    reject_faint_peaks(evidence, segment, totals, logits)
    reject_t_waves(evidence, segment, logits)
    sum_t_waves(evidence, segment, number, logits, sums)


def postprocess_logits(backend: Backend, evidence: Evidence) -> None:
    """Apply each rule in turn to the logits of all the signals, in place."""
    count = evidence.logit.size
    segments = segment_count(count, evidence.timeline.lengths.size, SEGMENT_CANDIDATES)
    spare = evidence._replace(logit=backend.empty(count, np.float32))
    flags = backend.empty((GAP_FLAG_COUNT, count), np.bool_)
    in_series, sums = backend.empty(count, np.bool_), signal_means.allocate_sums(backend, segments)

    _check_support.on(backend, segments)(evidence, spare.logit, flags)
    _fill_gaps.on(backend, segments)(spare, backend.flatnonzero(flags), sums)
    totals = signal_means.running_totals(backend, sums)
    missed_beats.restore_similar_beats.on(backend, count)(spare, totals, evidence.logit)
    missed_series.flag_series.on(backend, count)(evidence, totals, in_series)
    _judge_waves.on(backend, segments)(evidence, in_series, totals, spare.logit, sums)
    totals = signal_means.running_totals(backend, sums)
    false_positives.reject_non_capturing_spikes.on(backend, count)(spare, totals, evidence.logit)
