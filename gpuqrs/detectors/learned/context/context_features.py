"""What the context networks are told of a doubtful candidate. The order of the fields is that of their inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.detectors.learned.context.exemplars import EXEMPLARS, Comparing, Exemplars, Likeness, Match, compare
from gpuqrs.detectors.learned.context.neighbour_features import Totals, Tract, Twins, describe_tract, describe_twins
from gpuqrs.detectors.learned.evidence import (
    BREADTH,
    LONGEST_INTERVAL,
    NOISE,
    ODDS_STEP,
    SAME_BEAT,
    SHAPE_STEP,
    SHARPNESS,
    SURE,
    T_WAVE,
    Evidence,
    agreement,
    height_over,
    likeness,
    odds_by_shape,
    squash,
)
from gpuqrs.detectors.learned.morphology.rescoring import answer
from gpuqrs.engine.ordering import insert_in_order
from gpuqrs.kernels import SCRATCH, Float32, Float32Array, Int8Matrix, Int32Array, Int64Array, device_function, kernel

RIVALRY = 1.5 * SAME_BEAT  # seconds within which two candidates are rivals
_PARTNERSHIP = 0.5


class Own:
    beat_by_shape: Float32
    ventricular_by_shape: Float32
    supraventricular_by_shape: Float32
    odds: Float32
    noise: Float32
    height: Float32  # over the exemplars'


class Surroundings:
    interval: Float32  # of the likely beats nearby
    long_interval: Float32  # of the exemplars
    exemplars: Float32
    irregularity: Float32
    sureness: Float32
    noise: Float32
    room_to_the_ends: Float32
    share_trusted: Float32


class Neighbour:
    """A likely beat. All zero where there is none."""

    gap_in_intervals: Float32
    gap_in_long_intervals: Float32
    gap: Float32
    odds: Float32
    height_over_it: Float32
    likeness: Float32


class Rival:
    """The strongest candidate close by on one side. All zero where there is none."""

    exists: Float32
    gap: Float32
    odds: Float32
    height_over_it: Float32
    likeness: Float32
    ventricular: Float32


class Outline:
    """What a peak looks like. All zero where there is none."""

    beat: Float32
    spike: Float32
    sharpness: Float32
    breadth: Float32
    t_wave: Float32


class Outlines:
    own: Outline
    before: Outline
    after: Outline
    earlier_rival: Outline
    later_rival: Outline
    earlier_partner: Outline
    later_partner: Outline


class Kinship:
    """With another candidate: whether their polarities agree, and what the query finds in it. Or all zero."""

    agreement: Float32
    answer: Float32


class Kinships:
    second_before: Kinship
    before: Kinship
    after: Kinship
    second_after: Kinship
    earlier_rival: Kinship
    later_rival: Kinship


class Features:
    own: Own
    around: Surroundings
    to_exemplars: Likeness
    second_before: Neighbour
    before: Neighbour
    after: Neighbour
    second_after: Neighbour
    earlier_rival: Rival
    later_rival: Rival
    earlier_partner: Rival  # further off: an atrial spike and its QRS complex, or a complex and its T wave
    later_partner: Rival
    outlines: Outlines
    twins: Twins
    tract: Tract
    match: Match
    kinships: Kinships


class Survey(NamedTuple):
    """Each signal's likely and trusted beats, listed from where its candidates begin, and their counts.

    For a doubtful candidate: its `signal`, how many likely beats are well `before` it, and its `stretch`.
    """

    likely: Int32Array
    trusted: Int32Array
    likely_count: Int32Array
    trusted_count: Int32Array
    signal: Int32Array
    before: Int32Array
    stretch: Int32Array
    totals: Sequence[Totals]


@device_function
def _describe_own(e: Evidence, i: int, over: float, out: Own) -> None:
    by_shape = e.by_shape[i]
    out.beat_by_shape = squash(by_shape.beat * ODDS_STEP, 12) / 2
    out.ventricular_by_shape = squash(by_shape.ventricular * ODDS_STEP, 12) / 2
    out.supraventricular_by_shape = squash(by_shape.supraventricular * ODDS_STEP, 12) / 2
    out.odds = min(e.odds[i], SURE) / 3
    out.noise = e.summary[i, NOISE] * SHAPE_STEP
    out.height = 2 * squash(over, 3)


@device_function
def _describe_rhythm(
    e: Evidence,
    likely: Int32Array,
    before: int,
    after: int,
    long_interval: float,
    near: Float32Array,
    out: Surroundings,
) -> float:
    """From the four intervals on either side that the candidate takes no part in. Gives their median."""
    n, sureness, noise, change = 0, 0.0, 0.0, 0.0
    for k in range(max(before - 5, 0), min(after + 4, likely.size - 1)):
        if k < before - 1 or k >= after:
            insert_in_order(near, n, np.float32(min(e.time[likely[k + 1]] - e.time[likely[k]], LONGEST_INTERVAL)))
            sureness += min(e.odds[likely[k]], SURE)
            noise += e.summary[likely[k], NOISE]
            n += 1
    interval = near[n // 2] if n > 0 else long_interval
    for k in range(n):
        change += min(abs(near[k] / interval - 1), 0.5)
    out.interval = 2 * interval
    out.long_interval = 2 * long_interval
    out.irregularity = 8 * change / max(n, 1)
    out.sureness = sureness / max(n, 1) / 3
    out.noise = noise * SHAPE_STEP / max(n, 1)
    return interval


@device_function
def _describe_neighbour(
    e: Evidence, i: int, j: int, steps: int, interval: float, long_interval: float, out: Neighbour
) -> None:
    """Beat j is the `steps`-th from candidate i, or is -1."""
    if j < 0:
        out.gap_in_intervals = out.gap_in_long_intervals = out.gap = out.odds = out.height_over_it = out.likeness = 0
        return
    gap = abs(e.time[j] - e.time[i])
    out.gap_in_intervals = 4 * squash(gap / interval - steps, 1)
    out.gap_in_long_intervals = 4 * squash(gap / long_interval - steps, 1)
    out.gap = 4 * squash(gap, 1)
    out.odds = min(e.odds[j], SURE) / 3
    out.height_over_it = height_over(e.height, i, j)
    out.likeness = 2 * likeness(e, i, j)


@device_function
def _strongest(e: Evidence, i: int, step: int, end: int, nearest: float, furthest: float) -> int:
    """Looks from candidate i in the direction `step`, up to but not at `end`. Gives -1 if there is none."""
    j, best = i + step, -1
    while j != end and abs(e.time[j] - e.time[i]) < furthest:
        if abs(e.time[j] - e.time[i]) >= nearest and (best < 0 or e.odds[j] > e.odds[best]):
            best = j
        j += step
    return best


@device_function
def _describe_outline(e: Evidence, j: int, out: Outline) -> None:
    if j < 0:
        out.beat = out.spike = out.sharpness = out.breadth = out.t_wave = 0
        return
    out.beat = odds_by_shape(e, j) / 4
    out.spike = max(e.by_shape[j].spike * ODDS_STEP + 6, 0.0) / 3
    out.sharpness = 2 * e.summary[j, SHARPNESS] * SHAPE_STEP
    out.breadth = 2 * e.summary[j, BREADTH] * SHAPE_STEP
    out.t_wave = 3 * e.summary[j, T_WAVE] * SHAPE_STEP


@device_function
def _describe_rival(e: Evidence, i: int, best: int, out: Rival, outline: Outline) -> None:
    _describe_outline(e, best, outline)
    if best < 0:
        out.exists = out.gap = out.odds = out.height_over_it = out.likeness = out.ventricular = 0
        return
    out.exists = 1
    out.gap = 8 * abs(e.time[best] - e.time[i])
    out.odds = min(e.odds[best], 12) / 3
    out.height_over_it = height_over(e.height, i, best)
    out.likeness = likeness(e, i, best)
    out.ventricular = e.by_shape[best].ventricular * ODDS_STEP / 4


@device_function
def _describe_kinship(e: Evidence, query: Int8Matrix, i: int, j: int, out: Kinship) -> None:
    out.agreement = agreement(e, i, j) if j >= 0 else 0
    out.answer = squash(answer(e, query, i, j), 12) / 2 if j >= 0 else 0.0


@device_function
def _at(beats: Int32Array, k: int) -> int:
    return beats[k] if 0 <= k < beats.size else -1


@kernel
def describe(
    n: int,
    e: Evidence,
    query: Int8Matrix,
    survey: Survey,
    known: Exemplars,
    asked: Int64Array,
    table: Sequence[Features],
    scratch: Comparing = SCRATCH,
) -> None:
    i, out = asked[n], table[n]
    s, stretch, time = survey.signal[i], survey.stretch[i], e.time[i]
    first, usual = e.timeline.offsets[s], known.usual[stretch]
    likely = survey.likely[first : first + survey.likely_count[s]]
    before = after = int(survey.before[i])
    while after < likely.size and e.time[likely[after]] <= time + SAME_BEAT:
        after += 1
    over = min(max(e.height[i] - usual.height, -8.0), 8.0) if usual.count > 0 else 0.0

    _describe_own(e, i, over, out.own)
    interval = _describe_rhythm(e, likely, before, after, usual.interval, scratch, out.around)
    out.around.exemplars = usual.count / EXEMPLARS
    out.around.room_to_the_ends = min(time, 0.5) + min(e.timeline.lengths[s] / e.timeline.fs - time, 0.5)
    out.around.share_trusted = survey.trusted_count[s] / (likely.size + 1)
    compare(e, query, i, over, known, stretch, scratch, out.to_exemplars, out.match)

    outlines, kinships, stop = out.outlines, out.kinships, e.timeline.offsets[s + 1]
    second_last, last = _at(likely, before - 2), _at(likely, before - 1)
    following, second_following = _at(likely, after), _at(likely, after + 1)
    _describe_neighbour(e, i, second_last, 2, interval, usual.interval, out.second_before)
    _describe_neighbour(e, i, last, 1, interval, usual.interval, out.before)
    _describe_neighbour(e, i, following, 1, interval, usual.interval, out.after)
    _describe_neighbour(e, i, second_following, 2, interval, usual.interval, out.second_after)
    _describe_kinship(e, query, i, second_last, kinships.second_before)
    _describe_kinship(e, query, i, last, kinships.before)
    _describe_kinship(e, query, i, following, kinships.after)
    _describe_kinship(e, query, i, second_following, kinships.second_after)
    _describe_outline(e, i, outlines.own)
    _describe_outline(e, last, outlines.before)
    _describe_outline(e, following, outlines.after)

    earlier, later = _strongest(e, i, -1, first - 1, 0.0, RIVALRY), _strongest(e, i, 1, stop, 0.0, RIVALRY)
    _describe_rival(e, i, earlier, out.earlier_rival, outlines.earlier_rival)
    _describe_rival(e, i, later, out.later_rival, outlines.later_rival)
    _describe_kinship(e, query, i, earlier, kinships.earlier_rival)
    _describe_kinship(e, query, i, later, kinships.later_rival)
    earlier = _strongest(e, i, -1, first - 1, RIVALRY, _PARTNERSHIP)
    later = _strongest(e, i, 1, stop, RIVALRY, _PARTNERSHIP)
    _describe_rival(e, i, earlier, out.earlier_partner, outlines.earlier_partner)
    _describe_rival(e, i, later, out.later_partner, outlines.later_partner)
    describe_twins(e, i, first, stop - 1, out.twins)
    describe_tract(e, survey.totals, i, first, stop - 1, out.tract)
