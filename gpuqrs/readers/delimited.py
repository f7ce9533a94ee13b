"""Signals in CSV and TSV files: which columns are time, what the rate is, and the device exports."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.record import Options, Record, from_columns, need_rate
from gpuqrs.readers.table import Column, Table, read_table

STANDARD_LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
TIME_NAME = re.compile(r"time|elapsed|zeit|temps|tiempo|^t$", re.IGNORECASE)
INDEX_NAME = re.compile(r"^(sample|index|idx|row|n|no|nr|unnamed: 0)s?[ _]?(#|no\.?|number|index)?$", re.IGNORECASE)
_RATE_NOTE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\bfs\b|sampled at|abtast\w+|messrate|échantillonnage|muestreo)"
    r"(?:\W|hz)*(\d+(?:[.,]\d+)?)\s*(k?)|(\d+(?:[.,]\d+)?) hertz",
    re.IGNORECASE,
)
_UNIT_NOTE = re.compile(r"^\W*units?\W+(\w+)", re.IGNORECASE)
_PLAUSIBLE = (45.0, 4100.0)  # Hz; so narrow that only one of s, ms, µs and ns can fit a time column


def seconds_per_unit(column: Column) -> float | None:
    if column.kind == "clock":
        return 1.0
    return SECONDS.get(column.unit.lower()) or SECONDS.get(column.name.lower())


def _is_ramp(values: np.ndarray) -> bool:
    """Rises all the way at a nearly even pace, as no ECG does."""
    steps = np.diff(values[:5000][np.isfinite(values[:5000])])
    return steps.size >= 8 and bool((steps >= 0).all()) and int(np.count_nonzero(steps)) > steps.size / 4


def _rate_of(column: Column, time: np.ndarray) -> float:
    """The rate that a time column shows. ValueError says why it shows none."""
    known = np.flatnonzero(np.isfinite(time))
    if 0.99 * time.size < known.size < time.size:
        time = np.interp(np.arange(known[0], known[-1] + 1), known, time[known])
    steps = np.diff(time)
    ticks = np.flatnonzero(steps > 0)
    if ticks.size < 2 or not (steps >= 0).all():
        raise ValueError("the time column has blanks, or does not rise steadily")
    # Times are rounded, perhaps to whole seconds, so the rate comes from the first and last change.
    span, usual = time[ticks[-1] + 1] - time[ticks[0] + 1], np.median(steps[ticks])
    per_unit = (ticks[-1] - ticks[0]) / span
    if steps.max() > 2.5 * usual:
        raise ValueError(f"the time column jumps after data row {steps.argmax() + 1}, so samples may be lost")
    units = [unit for unit in (1, 1e-3, 1e-6, 1e-9) if _PLAUSIBLE[0] <= per_unit / unit <= _PLAUSIBLE[1]]
    stated = seconds_per_unit(column)
    if not stated and (not units or (steps == 1).all()):
        raise ValueError("the time column names no unit, and may only count samples")
    rate = per_unit / (stated or units[0])
    rounding = max(steps[ticks].max() - steps[ticks].min(), 1 / per_unit if ticks.size < steps.size else 0)
    return float(round(rate) if abs(rate - round(rate)) <= rate * (rounding / span + 1e-9) else round(rate, 6))


def _rate(path: Path, table: Table, times: list[int], given: float | None) -> float | None:
    notes = filter(None, map(_RATE_NOTE.search, table.notes))
    rates = [float((n[1] or n[3]).replace(",", ".")) * (1000 if n[2] else 1) for n in notes][:1]
    problem = None
    # A device's own counter is steadier than the clock of the phone that received it.
    for k in sorted(times, key=lambda k: (not seconds_per_unit(table.columns[k]), table.columns[k].kind == "clock")):
        try:
            rates.append(_rate_of(table.columns[k], np.array(table.values[:, k])))
            break
        except ValueError as error:
            problem = problem or str(error)
    if rates and max(rates) > 1.01 * min(rates):
        return need_rate(path, given, f"the header says {rates[0]:g} Hz but the time column {rates[1]:g} Hz")
    if given and rates and abs(given / rates[0] - 1) <= 0.01:
        return given
    return rates[0] if rates else need_rate(path, given, problem) if problem else None


def read(path: Path, options: Options) -> Iterator[Record]:
    table = read_table(path)
    rows, count = table.values.shape
    if count > 200 and rows <= 16:  # one line a lead
        yield from_columns(path, table.values.T, need_rate(path, _rate(path, table, [], options.fs) or options.fs))
        return
    times: list[int] = []
    signals: list[int] = []
    for k, column in enumerate(table.columns):
        ramp = count > 1 and _is_ramp(table.values[:, k])
        if column.kind == "text" or (ramp and INDEX_NAME.search(column.name) and not column.unit):
            continue
        is_time = ramp or seconds_per_unit(column) or (count > 1 and TIME_NAME.search(column.name))
        (times if is_time else signals).append(k)
    if not signals:
        raise InputError(f"{path}: has no column of samples")
    noted_unit = next((found[1] for found in map(_UNIT_NOTE.search, table.notes) if found), "")
    names = [table.columns[k].name for k in signals]
    units = [table.columns[k].unit or noted_unit for k in signals]
    fs = _rate(path, table, times, options.fs)
    if path.name.upper().startswith("MUSE_") and (rows, len(signals)) == (5000, 12):  # Chapman's layout
        fs, names, units = fs or 500.0, names if any(names) else STANDARD_LEADS, ["µV"] * 12
    values = table.values if len(signals) == count else table.values.take(signals, axis=1)
    yield from_columns(path, values, need_rate(path, fs or options.fs), names, units)
