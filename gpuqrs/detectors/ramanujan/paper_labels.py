"""Label beats by the Ramanujan paper's own rule, from the peaks and valleys of the filter bank's envelope."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Points
from gpuqrs.detectors.ramanujan.patterns import NORMAL, SUPRAVENTRICULAR, VENTRICULAR
from gpuqrs.engine.candidates import Candidates, SelectedBeats
from gpuqrs.engine.peak_rules import PeakHeights, SelectionRules, penalised_height
from gpuqrs.engine.stages import Trace, magnitude_ratio
from gpuqrs.kernels import Float32, Float32Array, UInt8Array, device_function, kernel
from gpuqrs.kernels.segments import segment_at, segment_count

_VALLEY_SEARCH_S = 0.4  # a peak's valley is the envelope's lowest point within this time before it
_SEGMENT_BEATS = 64  # for each thread


class _ValleyRule(NamedTuple):
    """Hold what the paper's rule needs besides the peaks' heights."""

    valley: Float32Array  # for each candidate, its valley's energy over its peak's
    is_amplitude: bool  # whether the peaks' heights are amplitudes rather than energies
    min_rises: Float32Array  # for each variant, its parameter `label_step`


def measure_valleys(envelope: Trace, peaks: Points) -> dict[str, Array]:
    """Return the column `valley`: the envelope's lowest energy shortly before each peak, divided by the peak's."""
    valleys = envelope.opposite_extremum(peaks, -_VALLEY_SEARCH_S, 0)
    return {"valley": magnitude_ratio(envelope.backend, valleys.value, peaks.value)}


@device_function
def label_from_rises(peak_rise: Float32, valley_rise: Float32, min_rise: Float32) -> int:
    """Return a beat's label, as an ASCII code, from how far its peak and valley lie above the previous beat's.

    A raised valley marks an atrial premature beat (S), and with a raised peak too a ventricular one (V).
    """
    if valley_rise >= min_rise:
        return VENTRICULAR if peak_rise >= min_rise else SUPRAVENTRICULAR
    return NORMAL


@kernel
def _label_beats(
    number: int,
    heights: PeakHeights,
    variants: Sequence[SelectionRules],
    beats: SelectedBeats,
    rule: _ValleyRule,
    label: UInt8Array,
) -> None:
    """Label one segment of a list of beats, starting from the beat before it."""
    segment = segment_at(beats.offsets, number, _SEGMENT_BEATS)
    variant = segment.list_index // ((beats.offsets.size - 1) // rule.min_rises.size)
    last_peak = last_valley = np.float32(math.inf)
    for k in range(max(segment.start - 1, segment.list_start), segment.stop):
        i = beats.candidate[k]
        peak = np.float32(2) * penalised_height(heights, variants[variant], i)  # the paper's curve runs from -1 to 1
        valley = peak * (math.sqrt(rule.valley[i]) if rule.is_amplitude else rule.valley[i])
        if k >= segment.start:
            label[k] = label_from_rises(peak - last_peak, valley - last_valley, rule.min_rises[variant])
        last_peak, last_valley = peak, valley


def classify(
    candidates: Candidates,
    beats: SelectedBeats,
    heights: PeakHeights,
    rules: Array,
    min_rises: list[float],
    is_amplitude: bool,
) -> Array:
    """Return each beat's label by the paper's rule, as the ASCII code of N, S or V.

    `heights` and `rules` are those by which the beats were selected, and `min_rises` has each variant's `label_step`.
    `is_amplitude` says whether the heights are amplitudes rather than energies.
    """
    backend, label = candidates.backend, candidates.backend.empty(beats.sample.size, np.uint8)
    rule = _ValleyRule(candidates.columns["valley"], is_amplitude, backend.put(np.array(min_rises, np.float32)))
    segments = segment_count(label.size, beats.offsets.size - 1, _SEGMENT_BEATS)
    _label_beats.on(backend, segments)(heights, rules, beats, rule, label)
    return label
