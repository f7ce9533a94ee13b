"""Place beats of the same shape on the same lobe, or deflection, of the QRS complex.

Where R and S are about equally large, which is the larger changes from beat to beat. A position that followed the
larger would hop, and add its own jitter to the RR intervals. So beats are clustered by shape, and each cluster keeps
to one lobe. The *marked* lobe is the one on which the scan placed a candidate, and the *second* is the largest other.

Beats are clustered in segments of 64, counted from a signal's first beat. A cluster takes the lobe that is larger on
average in the beats of its shape, over its own segment and the eight on either side.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Backend, Points, StoredRows
from gpuqrs.engine.candidates import Candidates, SelectedBeats, Timeline
from gpuqrs.engine.joining import UNUSABLE, sample_of_point
from gpuqrs.kernels import Float32, Int8Array, device_function, kernel
from gpuqrs.kernels.segments import first_segment, segment_at, segment_count
from gpuqrs.kernels.types import width_of

MAX_LOBE_DISTANCE_S = 0.06  # between the lobes of one complex
_MIN_LOBE_RATIO = 0.4  # a beat never moves if one of its two lobes is under this share of the other
_SEGMENT_BEATS = 64
_REACH_SEGMENTS = 8  # on either side of a cluster, over which its lobes are compared
_CLUSTER_COUNT = 6  # the shapes that one segment can hold
_BALANCE_TOLERANCE = 0.9  # a beat fits a cluster whose balance is this close to its own
_WIDTH_TOLERANCE = 0.35  # and whose width is within this share, plus one sample
_NO_CLUSTER = -1


class SecondLobe:
    """Describe a candidate's second lobe, relative to its marked lobe."""

    lag: Float32  # in samples; negative if the second lobe is the earlier
    ratio: Float32  # its signed amplitude over the magnitude of the marked lobe
    marked_sign: Float32  # 1 if the marked lobe is positive, and otherwise -1


class _LobeCluster:
    """Hold the averages of one segment's beats of one shape."""

    count: float  # of its beats; 0 for an unused cluster, and those come last
    first_beat: float  # the index of the first of them
    signs: float  # 2 if the earlier lobe is positive, plus 1 if the later one is
    width: float  # the samples between the two lobes
    balance: float  # the logarithm of the earlier lobe's magnitude over the later one's


class _Clustering(NamedTuple):
    """Hold `_CLUSTER_COUNT` clusters for each segment, and which of its segment's clusters each beat joined, if any."""

    clusters: Sequence[_LobeCluster]
    cluster_of_beat: Int8Array


@device_function
def describe_second_lobe(
    i: int, stored_rows: StoredRows, marked: Points, second: Points, fs: Float32, flatline_samples: int, out: SecondLobe
) -> None:
    """Describe candidate i's second lobe relative to its marked lobe."""
    half = np.float32(0.5)
    out.lag = int(second.time[i] * fs + half) - int(marked.time[i] * fs + half)
    out.ratio = second.value[i] / max(abs(marked.value[i]), np.float32(1e-30))
    out.marked_sign = 1 if marked.value[i] > 0 else -1
    if (
        abs(out.ratio) > _MIN_LOBE_RATIO
        and sample_of_point(stored_rows, second, i, np.float64(fs), flatline_samples) == UNUSABLE
    ):
        out.ratio = 0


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
    """Write candidate i's row of the table of second lobes."""
    describe_second_lobe(i, stored_rows, marked, second, fs, flatline_samples, table[i])


def measure_lobes(
    backend: Backend, stored_rows: StoredRows, marked: Points, second: Points, fs: float, flatline_samples: int
) -> Array:
    """Return a scan's column `lobes`, a table of `SecondLobe`, in which a lobe that lies in a gap does not count."""
    table = backend.empty((marked.row.size, width_of(SecondLobe)), np.float32)
    _measure_second_lobe.on(backend, marked.row.size)(stored_rows, marked, second, fs, flatline_samples, table)
    return table


@device_function
def _fits(cluster: _LobeCluster, signs: float, width: float, balance: float) -> bool:
    """Return whether two lobes with these signs, width and balance have a cluster's shape."""
    has_balance = abs(balance - cluster.balance) < _BALANCE_TOLERANCE
    has_width = abs(width - cluster.width) <= 1 + _WIDTH_TOLERANCE * cluster.width
    return (cluster.signs == signs) & has_balance & has_width  # `and` would branch unpredictably


@device_function
def _assign_to_cluster(beat: int, lobe: SecondLobe, clusters: Sequence[_LobeCluster]) -> int:
    """Add a beat to the largest cluster that it fits, and return that cluster's index.

    A beat that fits no cluster replaces the smallest. One with a clearly dominant lobe joins none.
    """
    if not _MIN_LOBE_RATIO < abs(lobe.ratio) < 1 / _MIN_LOBE_RATIO or lobe.lag == 0:
        return _NO_CLUSTER
    second_is_earlier, width = lobe.lag < 0, abs(float(lobe.lag))
    balance = math.log(abs(float(lobe.ratio))) * (1 if second_is_earlier else -1)
    second_is_up, marked_is_up = lobe.ratio > 0, lobe.marked_sign > 0
    signs = 2 * second_is_up + marked_is_up if second_is_earlier else 2 * marked_is_up + second_is_up
    best, smallest = _NO_CLUSTER, 0
    for k in range(_CLUSTER_COUNT):
        if clusters[k].count < clusters[smallest].count:
            smallest = k
        if clusters[k].count == 0:
            break
        if _fits(clusters[k], signs, width, balance) and (best < 0 or clusters[k].count > clusters[best].count):
            best = k
    if best < 0:
        cluster = clusters[smallest]
        cluster.count, cluster.first_beat, cluster.signs = 1.0, beat, signs
        cluster.width, cluster.balance = width, balance
        return smallest
    cluster = clusters[best]
    cluster.count += 1
    cluster.width += (width - cluster.width) / cluster.count
    cluster.balance += (balance - cluster.balance) / cluster.count
    return best


@kernel
def _cluster_beats(number: int, lobes: Sequence[SecondLobe], beats: SelectedBeats, out: _Clustering) -> None:
    """Cluster one segment's beats by the shape of their two lobes."""
    segment = segment_at(beats.offsets, number, _SEGMENT_BEATS)
    clusters = out.clusters[number * _CLUSTER_COUNT : (number + 1) * _CLUSTER_COUNT]
    for k in range(_CLUSTER_COUNT):
        clusters[k].count = 0.0
    for beat in range(segment.start, segment.stop):
        cluster_index = _assign_to_cluster(beat, lobes[beats.candidate[beat]], clusters)
        out.cluster_of_beat[beat] = cluster_index


@device_function
def _is_earlier_lobe_larger(cluster: _LobeCluster, nearby: Sequence[_LobeCluster]) -> bool:
    """Return whether the earlier lobe is the larger on average, in those clusters of some segments that fit one."""
    total = 0.0
    for start in range(0, len(nearby), _CLUSTER_COUNT):
        for k in range(start, start + _CLUSTER_COUNT):
            other = nearby[k]
            if other.count == 0:
                break
            total += _fits(cluster, other.signs, other.width, other.balance) * other.count * other.balance
    return total > 0


@kernel
def _move_beats(
    number: int, timeline: Timeline, lobes: Sequence[SecondLobe], clustering: _Clustering, beats: SelectedBeats
) -> None:
    """Move one segment's beats to their clusters' lobes, but never halfway to a neighbour or out of the signal.

    A beat stays put if it joined no cluster, or one that was later replaced.
    """
    clusters = clustering.clusters[number * _CLUSTER_COUNT : (number + 1) * _CLUSTER_COUNT]
    if clusters[0].count == 0:
        return
    segment = segment_at(beats.offsets, number, _SEGMENT_BEATS)
    first = max(number - _REACH_SEGMENTS, first_segment(beats.offsets, segment.list_index, _SEGMENT_BEATS))
    stop = min(number + _REACH_SEGMENTS + 1, first_segment(beats.offsets, segment.list_index + 1, _SEGMENT_BEATS))
    nearby = clustering.clusters[first * _CLUSTER_COUNT : stop * _CLUSTER_COUNT]
    uses_earlier = 0  # a bit for each cluster
    for k in range(_CLUSTER_COUNT):
        if clusters[k].count > 0 and _is_earlier_lobe_larger(clusters[k], nearby):
            uses_earlier |= 1 << k
    length = timeline.lengths[segment.list_index % timeline.lengths.size]
    for beat in range(segment.start, segment.stop):
        joined = int(clustering.cluster_of_beat[beat])
        if joined == _NO_CLUSTER or beat < clusters[joined].first_beat:
            continue
        sample, lag = beats.sample[beat], np.int64(lobes[beats.candidate[beat]].lag)
        if (lag < 0) == ((uses_earlier >> joined) & 1 == 1) and 0 <= sample + lag < length:
            neighbour = beat - 1 if lag < 0 else beat + 1
            is_inside = segment.list_start <= neighbour < segment.list_stop
            if not is_inside or 2 * abs(lag) < abs(timeline.sample[beats.candidate[neighbour]] - sample):
                beats.sample[beat] = sample + lag


def move_to_consistent_lobes(candidates: Candidates, beats: SelectedBeats) -> SelectedBeats:
    """Move the beats in place to a consistent lobe for each shape, if the scan gave `lobes`, and return them."""
    if "lobes" in candidates.columns:
        backend, lobes = candidates.backend, candidates.columns["lobes"]
        segments = segment_count(beats.sample.size, beats.offsets.size - 1, _SEGMENT_BEATS)
        clusters = backend.empty((segments * _CLUSTER_COUNT, width_of(_LobeCluster)), np.float64)
        clustering = _Clustering(clusters, backend.empty(beats.sample.size, np.int8))
        _cluster_beats.on(backend, segments)(lobes, beats, clustering)
        _move_beats.on(backend, segments)(candidates.timeline, lobes, clustering, beats)
    return beats
