"""Limits on the context networks. Each pass believes the one before, so a mistake can spread over a whole stretch."""

from gpuqrs.detectors.learned.evidence import Evidence, usual_height
from gpuqrs.detectors.learned.postprocess.false_positives import dismiss_bare_spikes, dismiss_t_waves
from gpuqrs.detectors.learned.postprocess.missed_beats import join_split_odds, restore_kin, restore_lost_runs
from gpuqrs.detectors.learned.postprocess.missed_series import restore_series
from gpuqrs.detectors.learned.postprocess.non_ecg import dismiss_faint, doubt_the_unsupported
from gpuqrs.kernels import kernel

_LOWEST_RESTORED = 1.0  # octaves below the signal's beats; P waves have kin too


@kernel
def guard(s: int, e: Evidence) -> None:
    first, stop = e.timeline.offsets[s], e.timeline.offsets[s + 1]
    join_split_odds(e, first, stop)
    doubt_the_unsupported(e, first, stop)
    restore_lost_runs(e, first, stop)
    lowest = usual_height(e, first, stop) - _LOWEST_RESTORED
    restore_kin(e, first, stop, lowest)
    restore_series(e, first, stop, lowest)
    dismiss_faint(e, first, stop)
    dismiss_t_waves(e, first, stop)
    dismiss_bare_spikes(e, first, stop)
