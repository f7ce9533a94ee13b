"""Keep the refractory time across the *seams* between segments whose beats were chosen separately.

Neighbouring segments look past their seam, and so nearly always agree on the beats there. They can differ in a long run
of close peaks that are about equally good, where one takes the even peaks and the other the odd ones.
"""

from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.engine.candidates import Candidates
from gpuqrs.kernels import BoolMatrix, Float64Array, Int64Array, kernel
from gpuqrs.kernels.segments import segment_at, segment_count


@kernel
def _mend_seam(
    thread: int, offsets: Int64Array, size: int, time: Float64Array, refractory_s: Float64Array, is_beat: BoolMatrix
) -> None:
    """Drop the beats at a segment's start that follow the last beat before it too closely, under one variant.

    A thread looks at most half a segment to either side of its seam, so no two share a candidate.
    """
    variant, segment = thread % refractory_s.size, segment_at(offsets, thread // refractory_s.size, size)
    if segment.is_first or segment.stop == segment.start:
        return
    flags, after = is_beat[variant], segment.start
    for before in range(segment.start - 1, segment.start - size // 2, -1):
        end_s = time[before] + refractory_s[variant]
        if end_s < time[segment.start]:
            return
        if flags[before]:
            while after < min(segment.start + size // 2, segment.stop) and time[after] < end_s:
                flags[after] = False
                after += 1
            return


def enforce_refractory(candidates: Candidates, is_beat: Array, refractory_s: Sequence[float], size: int) -> Array:
    """Mend a table of (variants, candidates) that was decided in segments of `size` candidates, and return it.

    `refractory_s` has each variant's least time between beats.
    """
    backend, offsets = candidates.backend, candidates.timeline.offsets
    if candidates.count > size:
        threads = len(refractory_s) * segment_count(candidates.count, candidates.signal_count, size)
        refractory = backend.put(np.array(refractory_s, np.float64))
        _mend_seam.on(backend, threads)(offsets, size, candidates.columns["time"], refractory, is_beat)
    return is_beat
