"""Correct known mistakes of the context networks by fixed rules: the third stage of the `learned` detector.

Each context pass builds on the one before, so without these rules a mistake could spread over a whole stretch.
"""

from gpuqrs.detectors.learned.evidence import Evidence, mean_beat_height
from gpuqrs.detectors.learned.postprocess.false_positives import reject_non_capturing_spikes, reject_t_waves
from gpuqrs.detectors.learned.postprocess.missed_beats import (
    merge_split_logits,
    restore_dropped_runs,
    restore_similar_beats,
)
from gpuqrs.detectors.learned.postprocess.missed_series import restore_series
from gpuqrs.detectors.learned.postprocess.non_ecg import penalise_unsupported, reject_faint_peaks
from gpuqrs.kernels import kernel

# P waves resemble each other too, so similarity restores no peak that is further than this below the signal's beats.
_MAX_RESTORED_DROP_OCTAVES = 1.0


@kernel
def postprocess_logits(signal_index: int, evidence: Evidence) -> None:
    """Apply each rule in turn to a signal's logits, in place, with one thread for each signal."""
    first, stop = evidence.timeline.offsets[signal_index], evidence.timeline.offsets[signal_index + 1]
    merge_split_logits(evidence, first, stop)
    penalise_unsupported(evidence, first, stop)
    restore_dropped_runs(evidence, first, stop)
    min_height = mean_beat_height(evidence, first, stop) - _MAX_RESTORED_DROP_OCTAVES
    restore_similar_beats(evidence, first, stop, min_height)
    restore_series(evidence, first, stop, min_height)
    reject_faint_peaks(evidence, first, stop)
    reject_t_waves(evidence, first, stop)
    reject_non_capturing_spikes(evidence, first, stop)
