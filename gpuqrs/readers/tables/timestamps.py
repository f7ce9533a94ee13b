"""Estimate the sampling rate from a column of timestamps, and find where samples were lost.

Timestamps may be rounded, may jitter, or may be shared by all the rows of a packet. Samples are assumed to be evenly
spaced. A timestamp minus its row's nominal time is then constant, except for a step up wherever samples were lost.

A *packet* is a run of rows that were stamped together, and may be a single row. Its first row is its *anchor*. The
*jitter* is the most by which the time between two anchors falls short of what their rows imply.
"""

from typing import NamedTuple

import numpy as np

from gpuqrs.readers.gaps import Gap

_PLAUSIBLE_RATES_HZ = (45.0, 4100.0)  # so narrow that only one of s, ms, µs and ns can fit a time column
_PERIOD_LAG_ROWS = 64  # the sampling period is measured between timestamps about this far apart
_LOOK_AHEAD_PACKETS = 8  # a delay that lasts for this many packets is a loss
_FEW_ANCHORS = 50  # fewer anchors than this show the jitter poorly, so a loss needs a wider margin
_MAX_STEP_BACK_S = 2.0
_MAX_DRIFT_S = 0.05  # how far timestamps may deviate from even spacing, beyond their jitter, with no warning


class Timing(NamedTuple):
    """Hold the sampling rate in Hz and the gaps that a column of timestamps shows.

    `drift_s` is how far the timestamps deviate from that rate and those gaps, or 0 if that deserves no warning.
    """

    fs: float
    gaps: list[Gap]
    drift_s: float = 0.0


def _infer_time_unit(samples_per_unit: float, stated_unit_s: float | None, counts_in_ones: bool) -> float:
    """Return the seconds in one unit of a time column: as stated, or else whichever gives a plausible sampling rate.

    With no stated unit, raise `ValueError` if none is plausible, or if the column counts in ones as a sample index
    does.
    """
    plausible_units = [
        unit
        for unit in (1, 1e-3, 1e-6, 1e-9)
        if _PLAUSIBLE_RATES_HZ[0] <= samples_per_unit / unit <= _PLAUSIBLE_RATES_HZ[1]
    ]
    if not stated_unit_s and (not plausible_units or counts_in_ones):
        raise ValueError("the time column names no unit, and may only count samples")
    return stated_unit_s or plausible_units[0]


def _round_rate(rate_hz: float, relative_error: float) -> float:
    """Round a rate to a whole number if that is within its relative error, and otherwise to six decimals."""
    return float(
        round(rate_hz) if abs(rate_hz - round(rate_hz)) <= rate_hz * (relative_error + 1e-9) else round(rate_hz, 6)
    )


def _regular_timing(time: np.ndarray, steps: np.ndarray, stated_unit_s: float | None) -> Timing | None:
    """Return the timing if each row has its own timestamp and the steps differ only by rounding, or else None.

    This is the usual case, and takes few passes over the data.
    """
    min_step, max_step, span = steps.min(), steps.max(), time[-1] - time[1]
    if not 0 < max_step <= 1.6 * min_step:
        return None
    samples_per_unit = (steps.size - 1) / span
    unit_s = _infer_time_unit(samples_per_unit, stated_unit_s, min_step == max_step == 1)
    return Timing(_round_rate(samples_per_unit / unit_s, (max_step - min_step) / span), [])


def _find_anchors(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the anchors, which are the rows that start a packet, and their timestamps relative to the first anchor.

    A row starts a packet if its timestamp differs from the one before. Where rows arrive in bursts, only a long step
    starts one. The first row is left out if its packet was cut short.
    """
    rows = np.flatnonzero(np.isfinite(time))
    steps = np.diff(time[rows])
    is_new = steps != 0
    if is_new.sum() > _LOOK_AHEAD_PACKETS:
        is_long = steps > 10 * np.median(np.abs(steps[is_new]))
        if is_long.sum() > max(_LOOK_AHEAD_PACKETS, is_new.sum() / 1000) and steps[is_long].sum() > 0.8 * steps.sum():
            is_new = is_long  # the short steps within a burst only show when each row was written
    new_rows = rows[1:][is_new]
    is_first_packet_whole = new_rows.size > 1 and new_rows[0] - rows[0] >= np.median(np.diff(new_rows))
    rows = np.append(rows[:1], new_rows) if is_first_packet_whole else new_rows
    if rows.size < 2:
        raise ValueError("the time column does not rise")
    return rows, time[rows] - time[rows[0]]


def _find_losses(rows: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the indices of the anchors that follow lost samples, and the jitter in the unit of `time`.

    `rows` and `time` are the anchors' rows and timestamps.
    """
    packet_sizes = np.diff(rows)
    lag = max(min(_PERIOD_LAG_ROWS // int(np.median(packet_sizes)), rows.size // 4), 1)
    period = np.median((time[lag:] - time[:-lag]) / (rows[lag:] - rows[:-lag]))
    excess = np.diff(time) - packet_sizes * period
    if not period > 0:
        raise ValueError("the time column does not rise steadily")
    jitter = max(-excess.min(), 0)  # a loss only ever adds time
    packet_size = packet_sizes.min() if packet_sizes.min() == packet_sizes.max() else 1
    min_loss = max(0.6 * packet_size * period, (3 if rows.size < _FEW_ANCHORS else 2) * jitter)
    if jitter < 0.6 * period:
        return np.flatnonzero(excess > min_loss) + 1, jitter
    # A packet that is only late is followed by others that are on time, so only a loss raises the least delay ahead.
    from scipy.ndimage import minimum_filter1d

    irregular_steps = np.flatnonzero(np.abs(excess) > jitter / 20)
    look_ahead = _LOOK_AHEAD_PACKETS * max(int(np.median(np.diff(irregular_steps, prepend=0))), 1)
    min_delay_ahead = minimum_filter1d(time - rows * period, 2 * look_ahead + 1, mode="nearest", origin=-look_ahead)
    return np.flatnonzero(np.diff(min_delay_ahead) > min_loss) + 1, jitter


def estimate_timing(time: np.ndarray, stated_unit_s: float | None) -> Timing:
    """Estimate the sampling rate and the gaps from a column of timestamps, or raise `ValueError` with why it cannot.

    `stated_unit_s` is the seconds in the column's unit, if known. Irregular timestamps are split into runs with no
    loss, and a line is fitted by least squares with one slope for all runs and an offset for each. The slope is the
    sampling period, and the steps between the offsets are the gaps.
    """
    steps = np.diff(time)
    if steps.size > 2 and (regular := _regular_timing(time, steps, stated_unit_s)):
        return regular
    rows, timestamps = _find_anchors(time)
    run_starts, jitter = _find_losses(rows, timestamps)
    run_of_anchor = np.searchsorted(run_starts, np.arange(rows.size), "right")
    run_sizes = np.bincount(run_of_anchor)
    mean_row = np.bincount(run_of_anchor, rows) / run_sizes
    mean_time = np.bincount(run_of_anchor, timestamps) / run_sizes
    centred_rows, centred_times = rows - mean_row[run_of_anchor], timestamps - mean_time[run_of_anchor]
    period = (centred_rows @ centred_times) / max(centred_rows @ centred_rows, 1e-300)
    if not period > 0 or run_starts.size > rows.size / 3:
        raise ValueError("the time column does not rise steadily")
    counts_in_ones = np.mean(np.diff(timestamps) == 1) > 0.9 and rows.size > 0.9 * time.size
    unit_s = _infer_time_unit(1 / period, stated_unit_s, counts_in_ones)
    if -np.diff(timestamps).min() * unit_s > _MAX_STEP_BACK_S:
        raise ValueError(f"the time column goes back at data row {rows[np.diff(timestamps).argmin() + 1] + 1}")
    residuals = np.abs(centred_times - centred_rows * period)
    fs = _round_rate(1 / (period * unit_s), 2 * residuals.max() / (period * np.ptp(centred_rows)))
    lost = np.diff(np.rint(mean_time * unit_s * fs - mean_row - (mean_time[0] * unit_s * fs - mean_row[0])))
    gaps = [
        Gap(row, int(count)) for row, count in zip(rows[run_starts].tolist(), lost.tolist(), strict=True) if count > 0
    ]
    drift_s = float(np.quantile(residuals, 0.9)) * unit_s
    return Timing(fs, gaps, drift_s if drift_s > _MAX_DRIFT_S + min(jitter * unit_s, 2 * _MAX_DRIFT_S) else 0.0)


def gaps_from_counter(counter: np.ndarray) -> list[Gap]:
    """Return the gaps that a sample counter shows. It goes up by one with each sample, and may wrap at a power of two.

    A column in which under 80% of the steps are 1 is no such counter, and gives no gaps.
    """
    steps = np.diff(np.nan_to_num(counter)).astype(np.int64)
    if not steps.size or np.mean(steps == 1) < 0.8:
        return []
    if steps.min() < 0:
        steps %= 1 << int(np.nanmax(counter)).bit_length()
    return [Gap(row + 1, int(steps[row]) - 1) for row in np.flatnonzero(steps > 1).tolist()]
