"""Turn a table into a record: decide which columns are time, what the rate is, and which rows are samples."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.gaps import Gap, insert_gaps
from gpuqrs.readers.lead_names import is_named_ecg
from gpuqrs.readers.record import Record, record_from_vectors, require_rate
from gpuqrs.readers.tables.cells import Column, clean_cell
from gpuqrs.readers.tables.layout import HERTZ_PATTERN
from gpuqrs.readers.tables.text import Table
from gpuqrs.readers.tables.timestamps import Timing, estimate_timing, gaps_from_counter

SECONDS_BY_UNIT = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
TIME_COLUMN_NAME = re.compile(r"time|elapsed|zeit|temps|tiempo|^t$", re.IGNORECASE)
INDEX_COLUMN_NAME = re.compile(
    r"^(sample|index|idx|row|n|no|nr|unnamed: 0)s?[ _]?(#|no\.?|number|index)?$", re.IGNORECASE
)
_RATE_NOTE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\bfs\b|sampled at|abtast\w+|messrate|échantillonnage|muestreo"
    r"|[采取採][样樣][频頻速]?率|サンプ\w+)"
    rf"(?:\W|hz)*(\d+(?:[.,]\d+)?)\s*(k?)|(\d+(?:[.,]\d+)?)\s*(?:{HERTZ_PATTERN.removeprefix('hz|')})",
    re.IGNORECASE,
)
_UNIT_NOTE = re.compile(r'^\W*units?\W+(\w+)|^[^,;\t]+[,;\t]"?([µum]V)"?$', re.IGNORECASE)
_MIN_EMPTY_LINES_FOR_GAP = 5  # fewer consecutive empty lines are taken as spacing
_RATE_TOLERANCE = 0.01  # the relative difference within which two rates agree


def seconds_per_unit(column: Column) -> float | None:
    """Return the seconds in one unit of a column, or None if its kind, unit and name show no unit of time."""
    if column.kind == "clock":
        return 1.0
    return SECONDS_BY_UNIT.get(column.unit.lower()) or SECONDS_BY_UNIT.get(column.name.lower())


def is_ramp(values: np.ndarray) -> bool:
    """Return whether the first 5,000 values never fall and often rise, as time does and no ECG does."""
    steps = np.diff(values[:5000][np.isfinite(values[:5000])].astype(float))
    return steps.size >= 8 and bool((steps >= 0).all()) and int(np.count_nonzero(steps)) > steps.size / 4


def rate_from_notes(notes: Sequence[str]) -> float | None:
    """Return the sampling rate in Hz that the notes above a table state, or None if they state none."""
    match = next(filter(None, (_RATE_NOTE.search(clean_cell(note)) for note in notes)), None)
    return float((match[1] or match[3]).replace(",", ".")) * (1000 if match[2] else 1) if match else None


def _classify_columns(table: Table) -> tuple[list[int], list[int], list[int]]:
    """Return the indices of a table's time columns, best first, of its sample counters, and of its signals."""
    times: list[int] = []
    counters: list[int] = []
    signals: list[int] = []
    is_only_column = len(table.columns) == 1
    for k, column in enumerate(table.columns):
        is_rising = not is_only_column and column.kind != "text" and is_ramp(table.values[k])
        if is_rising and INDEX_COLUMN_NAME.search(column.name) and not column.unit:
            counters.append(k)
        elif column.kind != "text":
            is_time = (
                is_rising or seconds_per_unit(column) or (not is_only_column and TIME_COLUMN_NAME.search(column.name))
            )
            (times if is_time else signals).append(k)
    # A device's own counter is steadier than the clock of the phone that received it.
    times.sort(key=lambda k: (not seconds_per_unit(table.columns[k]), table.columns[k].kind == "clock"))
    return times, counters, signals


def _keep_rows(table: Table, kept: np.ndarray) -> None:
    """Keep only the rows of a table where `kept` is true, and add the others to its count of skipped rows."""
    table.values = [values[kept] for values in table.values]
    table.skipped_rows += int((~kept).sum())


def _other_rows_are_extra(time: np.ndarray, is_sample: np.ndarray) -> bool:
    """Return whether the rows outside `is_sample` are extra rows, which take the place of no sample.

    They are if the time between two samples is about the same with such rows between them as without.
    """
    rows = np.flatnonzero(is_sample)
    steps, spans_other_rows = np.diff(time[rows]), np.diff(rows) > 1
    if spans_other_rows.all() or not spans_other_rows.any():
        return False
    return bool(
        np.nanmean(steps[spans_other_rows]) < 1.5 * np.nanmean(steps[~spans_other_rows])
        and np.median(steps[~spans_other_rows]) > 0
    )


def _select_sample_rows(table: Table, time_column: int | None, signals: list[int]) -> list[int]:
    """Drop the rows of a table that are not ECG samples, and return the indices of its signal columns.

    A text column may name the kind or the channel of each row. Channels that are interleaved row by row become new
    columns. The table is changed in place.
    """
    for k, column in enumerate(table.columns):
        codes = table.values[k]
        if len(column.word_codes) < 2 or np.isnan(codes).any():
            continue
        counts = np.bincount(codes.astype(int), minlength=len(column.word_codes))
        lead_codes = [code for word, code in column.word_codes.items() if is_named_ecg(word)]
        channel_codes = lead_codes or np.flatnonzero(counts >= counts.max() - 1).tolist()
        is_interleaved = (
            len(signals) == 1
            and len(channel_codes) > 1
            and np.ptp(counts[channel_codes]) <= 1
            and np.mean(np.diff(codes) != 0) > 0.02
        )
        if is_interleaved:
            rows_by_channel = [np.flatnonzero(codes == code)[: counts[channel_codes].min()] for code in channel_codes]
            (signal,) = signals
            names = list(column.word_codes)
            channel_values = [table.values[signal][rows] for rows in rows_by_channel]
            table.values = [values[rows_by_channel[0]] for values in table.values] + channel_values
            table.columns += [Column(names[code], table.columns[signal].unit, "number") for code in channel_codes]
            return list(range(len(table.columns) - len(channel_codes), len(table.columns)))
        if len(lead_codes) == 1 and re.search("(?i)e[ck]g", list(column.word_codes)[lead_codes[0]]):
            _keep_rows(table, codes == lead_codes[0])
        elif time_column is not None and _other_rows_are_extra(table.values[time_column], codes == counts.argmax()):
            _keep_rows(table, codes == counts.argmax())
    if time_column is not None and len(signals) > 1:
        main_signal = next((k for k in signals if is_named_ecg(table.columns[k].name)), signals[0])
        if _other_rows_are_extra(table.values[time_column], filled := ~np.isnan(table.values[main_signal])):
            _keep_rows(table, filled)
    return signals


def _choose_rate(
    path: Path, table: Table, time_columns: list[int], user_fs: float | None
) -> tuple[Timing | None, float, str]:
    """Return the timing from the first usable time column or None, the sampling rate to use, and any warning.

    If the rate in the table's notes disagrees with its timestamps, or it has neither, `user_fs` is used, and
    `InputError` is raised if that is None. Otherwise the file's rate is used, unless `user_fs` is within 1% of it.
    """
    stated_fs, problems = rate_from_notes(table.notes), []
    for k in time_columns:
        try:
            timing = estimate_timing(table.values[k], seconds_per_unit(table.columns[k]))
        except ValueError as error:
            problems.append(str(error))
            continue
        if stated_fs and abs(stated_fs / timing.fs - 1) > _RATE_TOLERANCE:
            conflict = f"the header says {stated_fs:g} Hz but the time column {timing.fs:g} Hz"
            return timing, require_rate(path, user_fs, conflict), ""
        file_fs = stated_fs or timing.fs
        rate = user_fs if user_fs and abs(user_fs / file_fs - 1) <= _RATE_TOLERANCE else file_fs
        warning = f"its time stamps stray from even spacing by {timing.drift_s:.2f} s, so samples may be lost unseen"
        return timing, rate, warning if timing.drift_s else ""
    # A column that may only count samples deserves no warning.
    warning = next((f"{problem}, so it is not used" for problem in problems if "count" not in problem), "")
    return None, stated_fs or require_rate(path, user_fs, *problems[:1]), warning


def _gaps_from_empty_lines(table: Table) -> tuple[list[Gap], str]:
    """Return the gaps that long runs of empty lines mark in a table with no timestamps, and any warning.

    Shorter runs are ignored with a warning, unless there are so many that they are plainly spacing.
    """
    run_lengths, row_count = Counter(table.empty_lines), table.values[0].size
    ignored_lines = sum(
        count for row, count in run_lengths.items() if 0 < row < row_count and count < _MIN_EMPTY_LINES_FOR_GAP
    )
    warning = f"{ignored_lines:,} empty lines among its samples were passed over; write NaN for a missing sample"
    gaps = [Gap(row, count) for row, count in sorted(run_lengths.items()) if count >= _MIN_EMPTY_LINES_FOR_GAP]
    return gaps, warning if 0 < ignored_lines < row_count / 2 else ""


def record_from_table(path: Path, table: Table, user_fs: float | None) -> Record:
    """Build a record from a table's signal columns, with missing samples wherever its timing shows a gap.

    `user_fs` is the sampling rate that the user gave, for a table that shows none or two that disagree. Rows that are
    not samples are removed from `table` itself.
    """
    times, counters, signals = _classify_columns(table)
    if not signals:
        text_columns = ", ".join(repr(column.name) for column in table.columns if column.kind == "text")
        cause = f"; most cells of {text_columns} are not plain numbers" if text_columns else ""
        raise InputError(f"{path}: has no column of samples{cause}")
    signals = _select_sample_rows(table, times[0] if times else None, signals)
    timing, fs, timing_warning = _choose_rate(path, table, times, user_fs)
    gaps, spacing_warning = (timing.gaps, "") if timing else _gaps_from_empty_lines(table)
    if not timing and counters and not table.skipped_rows:
        gaps, spacing_warning = gaps_from_counter(table.values[counters[0]]), ""
    stated_units = (match[1] or match[2] for note in table.notes if (match := _UNIT_NOTE.search(clean_cell(note))))
    unit, columns = next(stated_units, ""), [table.columns[k] for k in signals]
    record = record_from_vectors(
        path,
        [table.values[k] for k in signals],
        fs,
        [column.name for column in columns],
        [column.unit or unit for column in columns],
    )
    skipped_note = f"{table.skipped_rows:,} rows of other kinds are not taken as samples" if table.skipped_rows else ""
    record.notes += filter(None, (timing_warning, spacing_warning, skipped_note))
    return insert_gaps(record, gaps)
