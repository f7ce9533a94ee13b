"""Measure the signs of atrial fibrillation at each beat, and find the runs of beats that are in it."""

import math
from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.detectors.learned.classification.beat_features import AtrialFeatures
from gpuqrs.detectors.learned.classification.rr_intervals import RrEntry
from gpuqrs.detectors.learned.evidence import FIRST_P_SAMPLE, LOGIT_STEP, P_SAMPLE_COUNT, P_WAVE_STEP, Evidence
from gpuqrs.engine.candidates import SelectedBeats
from gpuqrs.kernels import BoolArray, Float32Array, Int64Array, UInt8Array, device_function, kernel

# Each reach is a number of beats on either side.
_RR_PAIR_REACH = 6
_NEAR_REACH = 3
_FAR_REACH = 12
_MAX_BEAT_LOGIT = 3.0  # the most evidence, either way, that one beat can add
_TRANSITION_COST = 25.0  # for starting or ending an episode: about eight beats of the strongest evidence
_MIN_BEATS = 6  # a signal with fewer beats has no episode
# Bits that say whether the best path into a state, out of fibrillation or in it, comes from that same state
_STAYS_OUT = 1
_STAYS_IN = 2
_NORMAL, _SUPRAVENTRICULAR = b"NS"


class FibrillationSigns:
    """Hold one beat's signs of atrial fibrillation, in which neither P waves nor pairs of RR intervals repeat.

    `p_size` grows with the P wave's amplitude, and `p_repeats` is its similarity to the previous beat's.
    `rr_pair_novelty` is the relative distance from the beat's two intervals to the most similar pair nearby.
    """

    p_size: float
    p_repeats: float
    rr_pair_novelty: float


@device_function
def _p_wave_dot_product(evidence: Evidence, i: int, j: int) -> float:
    """Return the dot product of the P waves of candidates i and j."""
    total = 0
    for column in range(FIRST_P_SAMPLE, FIRST_P_SAMPLE + P_SAMPLE_COUNT):
        total += int(evidence.summary[i, column]) * int(evidence.summary[j, column])
    return total * P_WAVE_STEP * P_WAVE_STEP


@device_function
def p_wave_similarity(evidence: Evidence, i: int, j: int) -> float:
    """Return 1 if candidates i and j have the same P wave, and less if its shape or size differs."""
    return (
        2
        * _p_wave_dot_product(evidence, i, j)
        / (_p_wave_dot_product(evidence, i, i) + _p_wave_dot_product(evidence, j, j) + 1e-4)
    )


@device_function
def measure_signs(
    evidence: Evidence, beats: Int64Array, rr_entries: Sequence[RrEntry], k: int, out: FibrillationSigns
) -> None:
    """Fill in the signs of fibrillation at the k-th of a list's `beats`."""
    out.p_size = math.sqrt(math.sqrt(_p_wave_dot_product(evidence, beats[k], beats[k])))
    out.p_repeats = p_wave_similarity(evidence, beats[k], beats[max(k - 1, 0)]) if k > 0 else 0.0
    interval, following, nearest = rr_entries[k].interval, rr_entries[k + 1].interval, 1.0
    for j in range(max(k - _RR_PAIR_REACH, 0), min(k + _RR_PAIR_REACH + 1, beats.size)):
        if j != k:
            nearest = min(nearest, abs(rr_entries[j].interval - interval) + abs(rr_entries[j + 1].interval - following))
    out.rr_pair_novelty = min(nearest / (interval + following), 0.12)


@device_function
def describe_atria(
    evidence: Evidence,
    beats: Int64Array,
    signs: Sequence[FibrillationSigns],
    k: int,
    dominant: int,
    out: AtrialFeatures,
) -> None:
    """Fill in the atrial features of the k-th of a list's `beats`, whose dominant beat is candidate `dominant`."""
    out.by_shape = evidence.by_shape[beats[k]].fibrillation * LOGIT_STEP / 3
    out.p_size = 5 * signs[k].p_size
    out.p_like_dominant = 2 * p_wave_similarity(evidence, beats[k], dominant)
    out.p_like_before = 2 * signs[k].p_repeats
    out.p_like_after = 2 * signs[min(k + 1, beats.size - 1)].p_repeats
    out.rr_pair_novelty = 20 * signs[k].rr_pair_novelty
    low, high = max(k - _FAR_REACH, 0), min(k + _FAR_REACH + 1, beats.size)
    total_logit = size = repeats = best_near = novelty = 0.0
    for j in range(low, high):
        total_logit += evidence.by_shape[beats[j]].fibrillation
        size += signs[j].p_size
        repeats += signs[j].p_repeats
        novelty += signs[j].rr_pair_novelty
        best_near = max(best_near, signs[j].p_repeats) if abs(j - k) <= _NEAR_REACH else best_near
    out.mean_by_shape = total_logit * LOGIT_STEP / (3 * (high - low))
    out.mean_p_size = 5 * size / (high - low)
    out.mean_p_repeats = 3 * repeats / (high - low)
    out.best_p_repeat = 3 * best_near
    out.mean_rr_pair_novelty = 40 * novelty / (high - low)
    out.beats_seen = (high - low) / _FAR_REACH


@kernel
def _find_episodes(
    list_index: int,
    kept: SelectedBeats,
    logits: Float32Array,
    transitions: UInt8Array,
    in_fibrillation: BoolArray,
    label: UInt8Array,
) -> None:
    """Flag the beats in fibrillation by a two-state Viterbi search, with one thread for each list of beats.

    S labels in an episode become N, since no beat can be early where none has an expected time. `transitions` is
    scratch space.
    """
    first, stop = kept.offsets[list_index], kept.offsets[list_index + 1]
    advantage = 0.0  # the score of the best path that ends in fibrillation, less that of the best that does not
    for k in range(first, stop):
        transitions[k] = _STAYS_OUT * (advantage < _TRANSITION_COST) + _STAYS_IN * (advantage > -_TRANSITION_COST)
        advantage = min(max(advantage, -_TRANSITION_COST), _TRANSITION_COST) + min(
            max(logits[k], -_MAX_BEAT_LOGIT), _MAX_BEAT_LOGIT
        )
    is_in = advantage > 0
    for k in range(stop - 1, first - 1, -1):
        in_fibrillation[k] = is_in and stop - first >= _MIN_BEATS
        if in_fibrillation[k] and label[k] == _SUPRAVENTRICULAR:
            label[k] = _NORMAL
        is_in = transitions[k] & _STAYS_IN != 0 if is_in else transitions[k] & _STAYS_OUT == 0


def mark_fibrillation(backend: Backend, kept: SelectedBeats, logits: Array, label: Array) -> Array:
    """Return whether each beat is in an episode, given the beats' fibrillation logits, and relabel S as N there."""
    transitions, in_fibrillation = backend.empty(logits.size, np.uint8), backend.empty(logits.size, np.bool_)
    _find_episodes.on(backend, kept.offsets.size - 1)(kept, logits, transitions, in_fibrillation, label)
    return in_fibrillation
