"""Place beats of the same shape on the same lobe, or deflection, of the QRS complex.

Where R and S are about equally large, which is the larger changes from beat to beat. A position that followed the
larger would hop, and add its own jitter to the RR intervals. So beats are clustered by shape, and each cluster keeps
to one lobe. The *marked* lobe is the one on which the scan placed a candidate, and the *second* is the largest other.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import Array, Backend, Points, StoredRows
from gpuqrs.engine.candidates import Candidates, SelectedBeats, Timeline
from gpuqrs.engine.joining import UNUSABLE, sample_of_point
from gpuqrs.kernels import Float32, device_function, kernel
from gpuqrs.kernels.types import width_of

MAX_LOBE_DISTANCE_S = 0.06  # between the lobes of one complex
_MIN_LOBE_RATIO = 0.4  # a beat never moves if one of its two lobes is under this share of the other
_CLUSTER_COUNT = 6  # the shapes that are tracked at once
_WEIGHT_DECAY = 0.99  # multiplies every cluster's weight at each beat that has two comparable lobes
_BALANCE_TOLERANCE = 0.9  # a beat fits a cluster whose balance is this close to its own
_WIDTH_TOLERANCE = 0.35  # and whose width is within this share, plus one sample
_HYSTERESIS = 0.2  # by how much the balance must favour the other lobe before a cluster changes over
_WARM_UP_BEATS = 64  # these are clustered once before any beat is moved


class SecondLobe:
    """Describe a candidate's second lobe, relative to its marked lobe."""

    lag: Float32  # in samples; negative if the second lobe is the earlier
    ratio: Float32  # its signed amplitude over the magnitude of the marked lobe
    marked_sign: Float32  # 1 if the marked lobe is positive, and otherwise -1


class _LobeCluster:
    """Hold the running averages of the beats of one shape, and the lobe that they are placed on."""

    weight: float  # a decaying count of its beats
    signs: float  # 2 if the earlier lobe is positive, plus 1 if the later one is; -1 for an unused cluster
    width: float  # the samples between the two lobes
    balance: float  # the logarithm of the earlier lobe's magnitude over the later one's
    uses_earlier: float  # 1 if its beats are placed on the earlier lobe, and otherwise 0


@kernel
def _measure_second_lobe(
    i: int,
    stored_rows: StoredRows,
    marked: Points,
    second: Points,
    fs: Float32,
    flatline_samples: int,
    table: Sequence[SecondLobe],
) -> None:
    """Describe candidate i's second lobe relative to its marked lobe."""
    out, half = table[i], np.float32(0.5)
    out.lag = int(second.time[i] * fs + half) - int(marked.time[i] * fs + half)
    out.ratio = second.value[i] / max(abs(marked.value[i]), np.float32(1e-30))
    out.marked_sign = 1 if marked.value[i] > 0 else -1
    if (
        abs(out.ratio) > _MIN_LOBE_RATIO
        and sample_of_point(stored_rows, second, i, np.float64(fs), flatline_samples) == UNUSABLE
    ):
        out.ratio = 0


def measure_lobes(
    backend: Backend, stored_rows: StoredRows, marked: Points, second: Points, fs: float, flatline_samples: int
) -> Array:
    """Return a scan's column `lobes`, a table of `SecondLobe`, in which a lobe that lies in a gap does not count."""
    table = backend.empty((marked.row.size, width_of(SecondLobe)), np.float32)
    _measure_second_lobe.on(backend, marked.row.size)(stored_rows, marked, second, fs, flatline_samples, table)
    return table


@device_function
def _assign_to_cluster(lobe: SecondLobe, clusters: Sequence[_LobeCluster]) -> bool:
    """Add a beat to the heaviest cluster that it fits, and return whether the beat should move to its second lobe.

    A beat that fits no cluster replaces the lightest. One with a clearly dominant lobe joins none, and stays put.
    """
    if not _MIN_LOBE_RATIO < abs(lobe.ratio) < 1 / _MIN_LOBE_RATIO or lobe.lag == 0:
        return False
    second_is_earlier, width = lobe.lag < 0, abs(float(lobe.lag))
    balance = math.log(abs(float(lobe.ratio))) * (1 if second_is_earlier else -1)
    second_is_up, marked_is_up = lobe.ratio > 0, lobe.marked_sign > 0
    signs = 2 * second_is_up + marked_is_up if second_is_earlier else 2 * marked_is_up + second_is_up
    best, lightest = -1, 0
    for k in range(len(clusters)):
        cluster = clusters[k]
        cluster.weight *= _WEIGHT_DECAY
        fits = cluster.signs == signs and abs(balance - cluster.balance) < _BALANCE_TOLERANCE
        fits = fits and abs(width - cluster.width) <= 1 + _WIDTH_TOLERANCE * cluster.width
        if fits and (best < 0 or cluster.weight > clusters[best].weight):
            best = k
        if cluster.weight < clusters[lightest].weight:
            lightest = k
    cluster = clusters[best if best >= 0 else lightest]
    if best < 0:
        cluster.weight, cluster.signs, cluster.uses_earlier = 0.0, signs, balance > 0
    cluster.weight += 1
    cluster.width += (width - cluster.width) / cluster.weight
    cluster.balance += (balance - cluster.balance) / cluster.weight
    if abs(cluster.balance) > _HYSTERESIS:
        cluster.uses_earlier = cluster.balance > 0
    return second_is_earlier == (cluster.uses_earlier > 0)


@kernel
def _move_beats(
    list_index: int,
    timeline: Timeline,
    lobes: Sequence[SecondLobe],
    all_clusters: Sequence[_LobeCluster],
    beats: SelectedBeats,
) -> None:
    """Move each beat of one list to its cluster's lobe, unless that would pass a neighbour or leave the signal."""
    first, stop = beats.offsets[list_index], beats.offsets[list_index + 1]
    clusters = all_clusters[list_index * _CLUSTER_COUNT : (list_index + 1) * _CLUSTER_COUNT]
    length = timeline.lengths[list_index % timeline.lengths.size]
    for k in range(_CLUSTER_COUNT):
        clusters[k].weight = clusters[k].width = clusters[k].balance = 0.0
        clusters[k].signs = -1.0
    for k in range(first, min(first + _WARM_UP_BEATS, stop)):
        _assign_to_cluster(lobes[beats.candidate[k]], clusters)
    for k in range(_CLUSTER_COUNT):
        clusters[k].uses_earlier = clusters[k].balance > 0
    for k in range(first, stop):
        if _assign_to_cluster(lobes[beats.candidate[k]], clusters):
            moved = beats.sample[k] + int(lobes[beats.candidate[k]].lag)
            if (beats.sample[k - 1] if k > first else -1) < moved < (beats.sample[k + 1] if k + 1 < stop else length):
                beats.sample[k] = moved


def move_to_consistent_lobes(candidates: Candidates, beats: SelectedBeats) -> SelectedBeats:
    """Move the beats in place to a consistent lobe for each shape, if the scan gave `lobes`, and return them."""
    if "lobes" in candidates.columns:
        backend, list_count = candidates.backend, beats.offsets.size - 1
        clusters = backend.empty((list_count * _CLUSTER_COUNT, width_of(_LobeCluster)), np.float64)
        _move_beats.on(backend, list_count)(candidates.timeline, candidates.columns["lobes"], clusters, beats)
    return beats
