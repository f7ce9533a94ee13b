"""From a table's columns to a record: which are time, what the rate is, and which rows are samples."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.lead_names import is_named_ecg
from gpuqrs.readers.pauses import Gap, with_gaps
from gpuqrs.readers.record import Record, from_vectors, need_rate
from gpuqrs.readers.tables.cells import Column, clean
from gpuqrs.readers.tables.clock import Clock, clock_of, gaps_of_counter
from gpuqrs.readers.tables.layout import HERTZ
from gpuqrs.readers.tables.text import Table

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
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\bfs\b|sampled at|abtast\w+|messrate|échantillonnage|muestreo"
    r"|[采取採][样樣][频頻速]?率|サンプ\w+)"
    rf"(?:\W|hz)*(\d+(?:[.,]\d+)?)\s*(k?)|(\d+(?:[.,]\d+)?)\s*(?:{HERTZ.removeprefix('hz|')})",
    re.IGNORECASE,
)
_UNIT_NOTE = re.compile(r'^\W*units?\W+(\w+)|^[^,;\t]+[,;\t]"?([µum]V)"?$', re.IGNORECASE)
_FEWEST_MISSING = 5  # empty lines in a row; fewer are taken as spacing
_SAME_RATE = 0.01


def seconds_per_unit(column: Column) -> float | None:
    if column.kind == "clock":
        return 1.0
    return SECONDS.get(column.unit.lower()) or SECONDS.get(column.name.lower())


def is_ramp(values: np.ndarray) -> bool:
    """Rises all the way at a nearly even pace, as no ECG does."""
    steps = np.diff(values[:5000][np.isfinite(values[:5000])].astype(float))
    return steps.size >= 8 and bool((steps >= 0).all()) and int(np.count_nonzero(steps)) > steps.size / 4


def noted_rate(notes: Sequence[str]) -> float | None:
    found = next(filter(None, (_RATE_NOTE.search(clean(note)) for note in notes)), None)
    return float((found[1] or found[3]).replace(",", ".")) * (1000 if found[2] else 1) if found else None


def _roles(table: Table) -> tuple[list[int], list[int], list[int]]:
    """The columns of time, best first; those that number the samples; and those of signals."""
    times: list[int] = []
    counters: list[int] = []
    signals: list[int] = []
    is_alone = len(table.columns) == 1
    for k, column in enumerate(table.columns):
        ramp = not is_alone and column.kind != "text" and is_ramp(table.values[k])
        if ramp and INDEX_NAME.search(column.name) and not column.unit:
            counters.append(k)
        elif column.kind != "text":
            is_time = ramp or seconds_per_unit(column) or (not is_alone and TIME_NAME.search(column.name))
            (times if is_time else signals).append(k)
    # A device's own counter is steadier than the clock of the phone that received it.
    times.sort(key=lambda k: (not seconds_per_unit(table.columns[k]), table.columns[k].kind == "clock"))
    return times, counters, signals


def _take_rows(table: Table, kept: np.ndarray) -> None:
    table.values, table.others = [values[kept] for values in table.values], table.others + int((~kept).sum())


def _are_off_the_grid(time: np.ndarray, usual: np.ndarray) -> bool:
    """Whether the usual rows keep their pace across the others, which then take no sample's place."""
    rows = np.flatnonzero(usual)
    steps, across = np.diff(time[rows]), np.diff(rows) > 1
    if across.all() or not across.any():
        return False
    return bool(np.nanmean(steps[across]) < 1.5 * np.nanmean(steps[~across]) and np.median(steps[~across]) > 0)


def _sort_rows(table: Table, time: int | None, signals: list[int]) -> list[int]:
    """Leave out rows of other kinds. Channels that take turns row by row become columns; gives the signals'."""
    for k, column in enumerate(table.columns):
        words = table.values[k]
        if len(column.words) < 2 or np.isnan(words).any():
            continue
        counts = np.bincount(words.astype(int), minlength=len(column.words))
        leads = [number for word, number in column.words.items() if is_named_ecg(word)]
        own = leads or np.flatnonzero(counts >= counts.max() - 1).tolist()
        takes_turns = (
            len(signals) == 1 and len(own) > 1 and np.ptp(counts[own]) <= 1 and np.mean(np.diff(words) != 0) > 0.02
        )
        if takes_turns:
            rows, (signal,), names = (
                [np.flatnonzero(words == n)[: counts[own].min()] for n in own],
                signals,
                list(column.words),
            )
            table.values = [values[rows[0]] for values in table.values] + [table.values[signal][some] for some in rows]
            table.columns += [Column(names[n], table.columns[signal].unit, "number") for n in own]
            return list(range(len(table.columns) - len(own), len(table.columns)))
        if len(leads) == 1 and re.search("(?i)e[ck]g", list(column.words)[leads[0]]):
            _take_rows(table, words == leads[0])
        elif time is not None and _are_off_the_grid(table.values[time], words == counts.argmax()):
            _take_rows(table, words == counts.argmax())
    if time is not None and len(signals) > 1:
        main = next((k for k in signals if is_named_ecg(table.columns[k].name)), signals[0])
        if _are_off_the_grid(table.values[time], filled := ~np.isnan(table.values[main])):
            _take_rows(table, filled)
    return signals


def _clock(path: Path, table: Table, times: list[int], given: float | None) -> tuple[Clock | None, float, str]:
    """What the stamps show, the rate to use, and a warning. A rate that the file states must agree with its stamps."""
    stated, problems = noted_rate(table.notes), []
    for k in times:
        try:
            clock = clock_of(table.values[k], seconds_per_unit(table.columns[k]))
        except ValueError as error:
            problems.append(str(error))
            continue
        if stated and abs(stated / clock.fs - 1) > _SAME_RATE:
            conflict = f"the header says {stated:g} Hz but the time column {clock.fs:g} Hz"
            return clock, need_rate(path, given, conflict), ""
        rate = given if given and abs(given / (stated or clock.fs) - 1) <= _SAME_RATE else stated or clock.fs
        warning = f"its time stamps stray from even spacing by {clock.strays:.2f} s, so samples may be lost unseen"
        return clock, rate, warning * bool(clock.strays)
    warning = next((f"{problem}, so it is not used" for problem in problems if "count" not in problem), "")
    return None, stated or need_rate(path, given, *problems[:1]), warning


def _empty_lines(table: Table) -> tuple[list[Gap], str]:
    """With no clock to go by, a run of them is missing samples. Lone ones between all rows are plainly spacing."""
    runs, rows = Counter(table.blanks), table.values[0].size
    few = sum(count for row, count in runs.items() if 0 < row < rows and count < _FEWEST_MISSING)
    warning = f"{few:,} empty lines among its samples were passed over; write NaN for a missing sample"
    return [Gap(row, count) for row, count in sorted(runs.items()) if count >= _FEWEST_MISSING], warning * (
        0 < few < rows / 2
    )


def record_of(path: Path, table: Table, given: float | None) -> Record:
    """`given` is the user's rate, for a table that shows none."""
    times, counters, signals = _roles(table)
    if not signals:
        words = ", ".join(repr(column.name) for column in table.columns if column.kind == "text")
        cause = f"; most cells of {words} are not plain numbers" * bool(words)
        raise InputError(f"{path}: has no column of samples{cause}")
    signals = _sort_rows(table, times[0] if times else None, signals)
    clock, fs, warning = _clock(path, table, times, given)
    gaps, spacing = (clock.gaps, "") if clock else _empty_lines(table)
    if not clock and counters and not table.others:
        gaps, spacing = gaps_of_counter(table.values[counters[0]]), ""
    noted = (found[1] or found[2] for note in table.notes if (found := _UNIT_NOTE.search(clean(note))))
    unit, columns = next(noted, ""), [table.columns[k] for k in signals]
    record = from_vectors(
        path, [table.values[k] for k in signals], fs, [c.name for c in columns], [c.unit or unit for c in columns]
    )
    others = f"{table.others:,} rows of other kinds are not taken as samples" * bool(table.others)
    record.notes += filter(None, (warning, spacing, others))
    return with_gaps(record, gaps)
