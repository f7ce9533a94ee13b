"""Atrial fibrillation: the signs of it at each beat, and the runs of beats that are in it."""

import math
from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.detectors.learned.classification.beat_features import Atria
from gpuqrs.detectors.learned.classification.rr_intervals import Tick
from gpuqrs.detectors.learned.evidence import FIRST_P, ODDS_STEP, P_SAMPLES, P_STEP, Evidence
from gpuqrs.engine.lists import Kept
from gpuqrs.kernels import BoolArray, Float32Array, Int64Array, UInt8Array, device_function, kernel

_PAIRS, _NEAR, _FAR = 6, 3, 12  # beats on either side
_STRONGEST = 3.0  # log-odds that one beat can add
_CHANGE = 25.0  # the cost of starting or ending an episode: some eight beats of the strongest evidence
_FEWEST = 6  # beats in a signal, below which no rhythm is told
_STAYS_OUT, _STAYS_IN = 1, 2
_NORMAL, _SUPRAVENTRICULAR = b"NS"


class Signs:
    """Of one beat. In fibrillation P waves do not repeat, and neither do pairs of intervals."""

    p_size: float
    p_repeats: float
    pair_is_new: float


@device_function
def _p_product(e: Evidence, i: int, j: int) -> float:
    total = 0
    for d in range(FIRST_P, FIRST_P + P_SAMPLES):
        total += int(e.summary[i, d]) * int(e.summary[j, d])
    return total * P_STEP * P_STEP


@device_function
def p_likeness(e: Evidence, i: int, j: int) -> float:
    """1 for the same P wave, and less for another shape or size."""
    return 2 * _p_product(e, i, j) / (_p_product(e, i, i) + _p_product(e, j, j) + 1e-4)


@device_function
def measure_signs(e: Evidence, beats: Int64Array, ticks: Sequence[Tick], k: int, out: Signs) -> None:
    out.p_size = math.sqrt(math.sqrt(_p_product(e, beats[k], beats[k])))
    out.p_repeats = p_likeness(e, beats[k], beats[max(k - 1, 0)]) if k > 0 else 0.0
    own, following, nearest = ticks[k].interval, ticks[k + 1].interval, 1.0
    for j in range(max(k - _PAIRS, 0), min(k + _PAIRS + 1, beats.size)):
        if j != k:
            nearest = min(nearest, abs(ticks[j].interval - own) + abs(ticks[j + 1].interval - following))
    out.pair_is_new = min(nearest / (own + following), 0.12)


@device_function
def describe_atria(e: Evidence, beats: Int64Array, signs: Sequence[Signs], k: int, dominant: int, out: Atria) -> None:
    out.by_shape = e.by_shape[beats[k]].fibrillation * ODDS_STEP / 3
    out.p_size = 5 * signs[k].p_size
    out.p_like_dominant = 2 * p_likeness(e, beats[k], dominant)
    out.p_like_before = 2 * signs[k].p_repeats
    out.p_like_after = 2 * signs[min(k + 1, beats.size - 1)].p_repeats
    out.pair_is_new = 20 * signs[k].pair_is_new
    low, high = max(k - _FAR, 0), min(k + _FAR + 1, beats.size)
    odds = size = repeats = best_near = new_pairs = 0.0
    for j in range(low, high):
        odds += e.by_shape[beats[j]].fibrillation
        size += signs[j].p_size
        repeats += signs[j].p_repeats
        new_pairs += signs[j].pair_is_new
        best_near = max(best_near, signs[j].p_repeats) if abs(j - k) <= _NEAR else best_near
    out.mean_by_shape = odds * ODDS_STEP / (3 * (high - low))
    out.mean_p_size = 5 * size / (high - low)
    out.mean_p_repeats = 3 * repeats / (high - low)
    out.best_p_repeat = 3 * best_near
    out.mean_pair_is_new = 40 * new_pairs / (high - low)
    out.beats_seen = (high - low) / _FAR


@kernel
def _segment(
    owner: int, kept: Kept, odds: Float32Array, steps: UInt8Array, fibrillates: BoolArray, label: UInt8Array
) -> None:
    """The best path through the two states. No beat of an episode is early, since none has a proper time."""
    first, stop = kept.offsets[owner], kept.offsets[owner + 1]
    lead = 0.0  # of the best path that ends in fibrillation over the best that does not
    for k in range(first, stop):
        steps[k] = _STAYS_OUT * (lead < _CHANGE) + _STAYS_IN * (lead > -_CHANGE)
        lead = min(max(lead, -_CHANGE), _CHANGE) + min(max(odds[k], -_STRONGEST), _STRONGEST)
    is_in = lead > 0
    for k in range(stop - 1, first - 1, -1):
        fibrillates[k] = is_in and stop - first >= _FEWEST
        if fibrillates[k] and label[k] == _SUPRAVENTRICULAR:
            label[k] = _NORMAL
        is_in = steps[k] & _STAYS_IN != 0 if is_in else steps[k] & _STAYS_OUT == 0


def settle(backend: Backend, kept: Kept, odds: Array, label: Array) -> Array:
    """Whether each beat is in an episode, from its own log-odds. S labels there become N."""
    steps, fibrillates = backend.empty(odds.size, np.uint8), backend.empty(odds.size, np.bool_)
    _segment.on(backend, kept.offsets.size - 1)(kept, odds, steps, fibrillates, label)
    return fibrillates
