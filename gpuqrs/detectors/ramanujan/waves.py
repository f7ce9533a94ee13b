"""The Q and S points: the deepest turns against the marked lobe, on either side of it."""

from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import Array, Points
from gpuqrs.engine.lists import Candidates, Kept, Timeline
from gpuqrs.engine.stages import Trace
from gpuqrs.kernels import Float32, Float32Array, Int64Array, kernel
from gpuqrs.kernels.library import list_containing
from gpuqrs.kernels.types import width_of

HALF_QRS = 0.06  # seconds


class _Lags:
    """In samples from a lobe."""

    q: Float32
    s: Float32


@kernel
def _relate(n: int, lobe: Float32Array, q: Float32Array, s: Float32Array, fs: Float32, out: Sequence[_Lags]) -> None:
    out[n].q = np.rint((q[n] - lobe[n]) * fs)
    out[n].s = np.rint((s[n] - lobe[n]) * fs)


def _lags(wave: Trace, lobes: Points) -> Array:
    q, s = wave.opposite(lobes, -HALF_QRS, -1 / wave.rate), wave.opposite(lobes, 1 / wave.rate, HALF_QRS)
    table = wave.backend.empty((lobes.row.size, width_of(_Lags)), np.float32)
    _relate.on(wave.backend, lobes.row.size)(lobes.time, q.time, s.time, wave.rows.fs, table)
    return table


def lags(wave: Trace, r_peaks: Points, may_move: bool) -> dict[str, Array]:
    """A scan's columns. A mark that may move to the second lobe needs that lobe's too."""
    return {"lags": _lags(wave, r_peaks)} | ({"moved_lags": _lags(wave, wave.second_lobe(r_peaks))} if may_move else {})


@kernel
def _place(
    k: int, timeline: Timeline, kept: Kept, own: Sequence[_Lags], moved: Sequence[_Lags], q: Int64Array, s: Int64Array
) -> None:
    i = kept.candidate[k]
    last = timeline.lengths[list_containing(timeline.offsets, i)] - 1
    is_moved = kept.sample[k] != timeline.sample[i]
    q[k] = min(max(kept.sample[k] + int(moved[i].q if is_moved else own[i].q), 0), last)
    s[k] = min(max(kept.sample[k] + int(moved[i].s if is_moved else own[i].s), 0), last)


def points(candidates: Candidates, kept: Kept) -> dict[str, Array]:
    backend, own = candidates.backend, candidates.columns["lags"]
    q, s = (backend.empty(kept.sample.size, np.int64) for _ in range(2))
    moved: Array = candidates.columns.get("moved_lags", own)
    _place.on(backend, q.size)(candidates.timeline, kept, own, moved, q, s)
    return {"q": q, "s": s}
