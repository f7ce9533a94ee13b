"""Find the runs of beats that are in atrial fibrillation, from each beat's logit of it."""

from typing import Annotated

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.engine.candidates import SelectedBeats
from gpuqrs.kernels import SCRATCH, ArrayOf, BoolArray, Float32Array, UInt8Array, kernel
from gpuqrs.kernels.segments import segment_at, segment_count

_SEGMENT_BEATS = 512
_HALO_BEATS = 256  # a segment's search also covers this many beats on either side
_MAX_BEAT_LOGIT = 3.0  # the most evidence, either way, that one beat can add
_TRANSITION_COST = 25.0  # for starting or ending an episode: about eight beats of the strongest evidence
_MIN_BEATS = 6  # a signal with fewer beats has no episode
# Bits that say whether the best path into a state, out of fibrillation or in it, comes from that same state
_STAYS_OUT = 1
_STAYS_IN = 2
_NORMAL, _SUPRAVENTRICULAR = b"NS"
_Transitions = Annotated[np.ndarray, ArrayOf(np.uint8, scratch=_SEGMENT_BEATS + 2 * _HALO_BEATS)]


@kernel
def _find_episodes(
    segment_index: int,
    kept: SelectedBeats,
    logits: Float32Array,
    in_fibrillation: BoolArray,
    label: UInt8Array,
    transitions: _Transitions = SCRATCH,
) -> None:
    """Flag one segment's beats that are in fibrillation, by a two-state Viterbi search over it and its halos.

    A search of the whole list gives the same flags, unless the evidence favours neither state throughout a halo. S
    labels in an episode become N, since no beat can be early where none has an expected time.
    """
    segment = segment_at(kept.offsets, segment_index, _SEGMENT_BEATS)
    low, high = max(segment.start - _HALO_BEATS, segment.list_start), min(segment.stop + _HALO_BEATS, segment.list_stop)
    advantage = 0.0  # the score of the best path that ends in fibrillation, less that of the best that does not
    for k in range(low, high):
        transitions[k - low] = _STAYS_OUT * (advantage < _TRANSITION_COST) + _STAYS_IN * (advantage > -_TRANSITION_COST)
        advantage = min(max(advantage, -_TRANSITION_COST), _TRANSITION_COST) + min(
            max(logits[k], -_MAX_BEAT_LOGIT), _MAX_BEAT_LOGIT
        )
    is_in = advantage > 0
    for k in range(high - 1, segment.start - 1, -1):
        if k < segment.stop:
            in_fibrillation[k] = is_in and segment.list_stop - segment.list_start >= _MIN_BEATS
            if in_fibrillation[k] and label[k] == _SUPRAVENTRICULAR:
                label[k] = _NORMAL
        is_in = transitions[k - low] & _STAYS_IN != 0 if is_in else transitions[k - low] & _STAYS_OUT == 0


def mark_fibrillation(backend: Backend, kept: SelectedBeats, logits: Array, label: Array) -> Array:
    """Return whether each beat is in an episode, given the beats' fibrillation logits, and relabel S as N there."""
    in_fibrillation = backend.empty(logits.size, np.bool_)
    threads = segment_count(logits.size, kept.offsets.size - 1, _SEGMENT_BEATS)
    _find_episodes.on(backend, threads)(kept, logits, in_fibrillation, label)
    return in_fibrillation
