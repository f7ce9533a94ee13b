"""The sampling rate that time stamps show, and the samples that are lost between them.

Stamps may be rounded, jitter, or come one to a packet. Samples are taken to be evenly spaced, so what is left of a
stamp after taking off its row's time is level, but for a step up wherever samples were lost.
"""

from typing import NamedTuple

import numpy as np

from gpuqrs.readers.pauses import Gap

_PLAUSIBLE = (45.0, 4100.0)  # Hz; so narrow that only one of s, ms, µs and ns can fit a time column
_LAG, _LOOK_AHEAD, _FEW = 64, 8, 50  # stamps; packets; stamps
_LONGEST_STEP_BACK = 2.0  # seconds
_DRIFT = 0.05  # seconds by which the stamps may stray from even spacing, beyond their jitter


class Clock(NamedTuple):
    """`strays` is the seconds by which the stamps leave that rate and those gaps, if that is worth a warning."""

    fs: float
    gaps: list[Gap]
    strays: float = 0.0


def _unit(per_unit: float, stated: float | None, counts_in_ones: bool) -> float:
    units = [unit for unit in (1, 1e-3, 1e-6, 1e-9) if _PLAUSIBLE[0] <= per_unit / unit <= _PLAUSIBLE[1]]
    if not stated and (not units or counts_in_ones):
        raise ValueError("the time column names no unit, and may only count samples")
    return stated or units[0]


def _rounded(rate: float, error: float) -> float:
    """To a whole number, if that is within the relative `error`."""
    return float(round(rate) if abs(rate - round(rate)) <= rate * (error + 1e-9) else round(rate, 6))


def _steady(time: np.ndarray, steps: np.ndarray, stated: float | None) -> Clock | None:
    """The usual case, in few passes: each row has its own stamp, and the steps differ only by rounding."""
    least, most, span = steps.min(), steps.max(), time[-1] - time[1]
    if not 0 < most <= 1.6 * least:
        return None
    per_unit = (steps.size - 1) / span
    return Clock(_rounded(per_unit / _unit(per_unit, stated, least == most == 1), (most - least) / span), [])


def _anchors(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose stamps say something new, and those stamps."""
    rows = np.flatnonzero(np.isfinite(time))
    steps = np.diff(time[rows])
    is_new = steps != 0
    if is_new.sum() > _LOOK_AHEAD:
        is_long = steps > 10 * np.median(np.abs(steps[is_new]))
        if is_long.sum() > max(_LOOK_AHEAD, is_new.sum() / 1000) and steps[is_long].sum() > 0.8 * steps.sum():
            is_new = is_long  # rows that arrive in bursts are stamped as they are written
    news = rows[1:][is_new]
    is_whole = news.size > 1 and news[0] - rows[0] >= np.median(np.diff(news))  # or the first packet was cut
    rows = np.append(rows[:1], news) if is_whole else news
    if rows.size < 2:
        raise ValueError("the time column does not rise")
    return rows, time[rows] - time[rows[0]]


def _losses(rows: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, float]:
    """The anchors that follow lost samples, and the jitter."""
    sizes = np.diff(rows)
    lag = max(min(_LAG // int(np.median(sizes)), rows.size // 4), 1)
    period = np.median((time[lag:] - time[:-lag]) / (rows[lag:] - rows[:-lag]))
    excess = np.diff(time) - sizes * period
    if not period > 0:
        raise ValueError("the time column does not rise steadily")
    jitter = max(-excess.min(), 0)  # a loss only ever adds time
    packet = sizes.min() if sizes.min() == sizes.max() else 1
    least = max(0.6 * packet * period, (3 if rows.size < _FEW else 2) * jitter)
    if jitter < 0.6 * period:
        return np.flatnonzero(excess > least) + 1, jitter
    # A packet that is only late is followed by others that are on time, so it lifts no floor.
    from scipy.ndimage import minimum_filter1d

    ahead = _LOOK_AHEAD * max(int(np.median(np.diff(np.flatnonzero(np.abs(excess) > jitter / 20), prepend=0))), 1)
    floor = minimum_filter1d(time - rows * period, 2 * ahead + 1, mode="nearest", origin=-ahead)
    return np.flatnonzero(np.diff(floor) > least) + 1, jitter


def clock_of(time: np.ndarray, stated: float | None) -> Clock:
    """`stated` is the seconds in a unit, if known. ValueError says why the stamps show no rate."""
    steps = np.diff(time)
    if steps.size > 2 and (steady := _steady(time, steps, stated)):
        return steady
    rows, stamps = _anchors(time)
    starts, jitter = _losses(rows, stamps)
    run = np.searchsorted(starts, np.arange(rows.size), "right")
    counts = np.bincount(run)
    middle_row, middle_time = np.bincount(run, rows) / counts, np.bincount(run, stamps) / counts
    across, up = rows - middle_row[run], stamps - middle_time[run]
    period = (across @ up) / max(across @ across, 1e-300)
    if not period > 0 or starts.size > rows.size / 3:
        raise ValueError("the time column does not rise steadily")
    unit = _unit(1 / period, stated, np.mean(np.diff(stamps) == 1) > 0.9 and rows.size > 0.9 * time.size)
    if -np.diff(stamps).min() * unit > _LONGEST_STEP_BACK:
        raise ValueError(f"the time column goes back at data row {rows[np.diff(stamps).argmin() + 1] + 1}")
    astray = np.abs(up - across * period)
    fs = _rounded(1 / (period * unit), 2 * astray.max() / (period * np.ptp(across)))
    lost = np.diff(np.rint(middle_time * unit * fs - middle_row - (middle_time[0] * unit * fs - middle_row[0])))
    gaps = [Gap(row, int(count)) for row, count in zip(rows[starts].tolist(), lost.tolist(), strict=True) if count > 0]
    strays = float(np.quantile(astray, 0.9)) * unit
    return Clock(fs, gaps, strays if strays > _DRIFT + min(jitter * unit, 2 * _DRIFT) else 0.0)


def gaps_of_counter(counter: np.ndarray) -> list[Gap]:
    """From a number that goes up by one with each sample, and may wrap at a power of two."""
    steps = np.diff(np.nan_to_num(counter)).astype(np.int64)
    if not steps.size or np.mean(steps == 1) < 0.8:
        return []
    if steps.min() < 0:
        steps %= 1 << int(np.nanmax(counter)).bit_length()
    return [Gap(row + 1, int(steps[row]) - 1) for row in np.flatnonzero(steps > 1).tolist()]
