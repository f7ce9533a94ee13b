"""Find the Q and S points: the largest deflections against the R peak's polarity, just before and after it."""

from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import Array, Points
from gpuqrs.engine.candidates import Candidates, SelectedBeats, Timeline
from gpuqrs.engine.stages import Trace
from gpuqrs.kernels import Float32, Float32Array, Int64Array, kernel
from gpuqrs.kernels.library import list_containing
from gpuqrs.kernels.types import width_of

HALF_QRS_S = 0.06


class _QsLags:
    """Hold the signed distances from a lobe's peak to its Q and S points, in samples at the signal's own rate."""

    q_lag: Float32
    s_lag: Float32


@kernel
def _compute_lags(
    i: int, peak_time: Float32Array, q_time: Float32Array, s_time: Float32Array, fs: Float32, out: Sequence[_QsLags]
) -> None:
    """Convert the times of candidate i's Q and S points to whole samples from its peak."""
    out[i].q_lag = np.rint((q_time[i] - peak_time[i]) * fs)
    out[i].s_lag = np.rint((s_time[i] - peak_time[i]) * fs)


def _lags_around(ecg: Trace, peaks: Points) -> Array:
    """Find the Q and S points around each peak, and return a table of `_QsLags`."""
    q_points = ecg.opposite_extremum(peaks, -HALF_QRS_S, -1 / ecg.rate)
    s_points = ecg.opposite_extremum(peaks, 1 / ecg.rate, HALF_QRS_S)
    table = ecg.backend.empty((peaks.row.size, width_of(_QsLags)), np.float32)
    _compute_lags.on(ecg.backend, peaks.row.size)(peaks.time, q_points.time, s_points.time, ecg.rows.fs, table)
    return table


def measure_lags(ecg: Trace, r_peaks: Points, may_move: bool) -> dict[str, Array]:
    """Return a scan's column `lags`, with the distances from each R peak to its Q and S points.

    If a beat may later move to its second lobe, the column `moved_lags` has the same for that lobe.
    """
    columns = {"lags": _lags_around(ecg, r_peaks)}
    if may_move:
        columns["moved_lags"] = _lags_around(ecg, ecg.second_lobe(r_peaks))
    return columns


@kernel
def _place_points(
    k: int,
    timeline: Timeline,
    beats: SelectedBeats,
    lags: Sequence[_QsLags],
    moved_lags: Sequence[_QsLags],
    q_sample: Int64Array,
    s_sample: Int64Array,
) -> None:
    """Write beat k's Q and S sample indices, from the lags of the lobe that it is on, clipped to its signal."""
    i = beats.candidate[k]
    last = timeline.lengths[list_containing(timeline.offsets, i)] - 1
    is_moved = beats.sample[k] != timeline.sample[i]
    q_sample[k] = min(max(beats.sample[k] + int(moved_lags[i].q_lag if is_moved else lags[i].q_lag), 0), last)
    s_sample[k] = min(max(beats.sample[k] + int(moved_lags[i].s_lag if is_moved else lags[i].s_lag), 0), last)


def place_q_and_s(candidates: Candidates, beats: SelectedBeats) -> dict[str, Array]:
    """Return the beats' columns `q` and `s`, the sample indices of their Q and S points."""
    backend, lags = candidates.backend, candidates.columns["lags"]
    q_sample, s_sample = (backend.empty(beats.sample.size, np.int64) for _ in range(2))
    moved_lags: Array = candidates.columns.get("moved_lags", lags)
    _place_points.on(backend, q_sample.size)(candidates.timeline, beats, lags, moved_lags, q_sample, s_sample)
    return {"q": q_sample, "s": s_sample}
