"""A candidate among all the others, sure or not: those that look like it, and the tract of signal that it lies in."""

import math
from collections.abc import Sequence

import numpy as np

from gpuqrs.detectors.learned.evidence import (
    LOG_OF_TWO,
    ODDS_STEP,
    SAME_BEAT,
    SURE,
    Evidence,
    likeness,
    odds_by_shape,
    squash,
)
from gpuqrs.kernels import Float32, device_function

_TWIN_REACH, _NEAR, _FAR = 10, 6, 150  # candidates on either side
_FURTHEST_TWIN = 4.0  # seconds


class Twins:
    """Candidates of its own shape and size. Beats, P waves and pacing spikes recur, and noise does not."""

    number: Float32
    mean_odds: Float32
    mean_spike: Float32
    nearness_before: Float32
    nearness_after: Float32
    evenness: Float32


class Stretch:
    """Of the candidates in it that are plainly beats by their shape."""

    per_second: Float32
    height_over_them: Float32


class Tract:
    near: Stretch
    earlier: Stretch
    later: Stretch
    mean_odds: Float32
    height_over_all: Float32


class Totals:
    """Over a signal's candidates up to and including one."""

    plain: float
    plain_size: float
    odds: float
    height: float


@device_function
def add_up_shapes(e: Evidence, first: int, stop: int, totals: Sequence[Totals]) -> None:
    """All but the odds, which alone change from pass to pass."""
    plain = plain_size = height = 0.0
    for i in range(first, stop):
        plainness = min(max(odds_by_shape(e, i) - 2, 0.0) / 4, 1.0)
        plain += plainness
        plain_size += plainness * math.exp(np.float32(LOG_OF_TWO) * e.height[i]) if plainness > 0 else 0.0
        height += e.height[i]
        out = totals[i]
        out.plain, out.plain_size, out.height = plain, plain_size, height


@device_function
def add_up_odds(e: Evidence, first: int, stop: int, totals: Sequence[Totals]) -> None:
    odds = 0.0
    for i in range(first, stop):
        odds += min(max(e.odds[i], -SURE), SURE)
        totals[i].odds = odds


@device_function
def _describe_stretch(e: Evidence, totals: Sequence[Totals], i: int, low: int, high: int, out: Stretch) -> None:
    """Of the candidates after `low`, up to and including `high`."""
    plain, size = totals[high].plain - totals[low].plain, totals[high].plain_size - totals[low].plain_size
    out.per_second = 2 * math.sqrt(max(plain, 0.0) / (abs(e.time[high] - e.time[low]) + 1))
    out.height_over_them = 0
    if plain > 0.01 and size > 0:
        out.height_over_them = 2 * squash(e.height[i] - math.log2(size / plain), 3) * min(plain, 1.0)


@device_function
def describe_tract(e: Evidence, totals: Sequence[Totals], i: int, first: int, last: int, out: Tract) -> None:
    low, high = max(i - _NEAR - 1, first), min(i + _NEAR, last)
    _describe_stretch(e, totals, i, low, high, out.near)
    _describe_stretch(e, totals, i, max(i - _FAR, first), max(i - 1, first), out.earlier)
    _describe_stretch(e, totals, i, i, min(i + _FAR, last), out.later)
    out.height_over_all = 0
    if high > low:
        out.height_over_all = 2 * squash(e.height[i] - (totals[high].height - totals[low].height) / (high - low), 3)
    low, high = max(i - 4 * _NEAR, first), min(i + 4 * _NEAR, last)
    out.mean_odds = (totals[high].odds - totals[low].odds) / (3 * max(high - low, 1))


@device_function
def describe_twins(e: Evidence, i: int, first: int, last: int, out: Twins) -> None:
    weights = odds = spike = 0.0
    before = after = _FURTHEST_TWIN
    for j in range(max(i - _TWIN_REACH, first), min(i + _TWIN_REACH, last) + 1):
        gap, closeness = abs(e.time[j] - e.time[i]), 1 - abs(e.height[j] - e.height[i])
        if gap < SAME_BEAT or closeness <= 0:
            continue
        weight = closeness * max(4 * likeness(e, i, j) - 3, 0.0)
        weights += weight
        odds += weight * min(max(e.odds[j], -SURE), SURE)
        spike += weight * e.by_shape[j].spike * ODDS_STEP
        if weight > 0.3 and j < i:
            before = min(before, gap)
        elif weight > 0.3:
            after = min(after, gap)
    out.number = math.sqrt(weights)
    out.mean_odds = odds / (weights + 0.3) / 3
    out.mean_spike = spike / (weights + 0.3) / 4
    out.nearness_before = 1 / before
    out.nearness_after = 1 / after
    out.evenness = 2 * max(1 - 8 * abs(before - after) / (before + after), 0.0) * (before < _FURTHEST_TWIN)
