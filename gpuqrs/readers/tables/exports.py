"""Read signals from text files: the exports of OpenSignals, BIOPAC, LabChart and OpenBCI, BIDS, or any other table."""

import itertools
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import MAX_JSON_CHARACTERS
from gpuqrs.readers.gaps import Gap, insert_gaps
from gpuqrs.readers.lead_names import STANDARD_LEADS
from gpuqrs.readers.record import Options, Record, record_from_columns, record_from_vectors, require_rate
from gpuqrs.readers.tables.columns import SECONDS_BY_UNIT, rate_from_notes, record_from_table
from gpuqrs.readers.tables.text import Table, iter_lines, read_table
from gpuqrs.readers.tables.timestamps import gaps_from_counter
from gpuqrs.readers.text import decode_text, parse_json

_HEAD_LINES = 300  # the lines that are searched for a header
_INTERVAL = re.compile(r"(\d*[.,]?\d+(?:e[-+]?\d+)?)\s*(\w+)", re.IGNORECASE)
_SECONDS_PER_DAY = 86_400
ExportReader = Callable[[Path, list[str]], Record]


def _rate_from_interval(path: Path, text: str) -> float:
    """Convert a sampling interval such as "2.778 msec" to a rate in Hz, a whole one if its digits allow that."""
    match = _INTERVAL.search(text)
    interval = Decimal(match[1].replace(",", ".")) if match else Decimal(0)
    if not (match and interval and match[2].lower() in SECONDS_BY_UNIT):
        raise InputError(f"{path}: {text[:40]!r} is no sampling interval")
    unit_s, digits = SECONDS_BY_UNIT[match[2].lower()], len(interval.as_tuple().digits)
    rate = 1 / (float(interval) * unit_s)
    return float(round(rate)) if abs(round(rate) / rate - 1) < 10.0 ** -max(digits - 1, 2) else round(rate, 6)


def _channel_columns(path: Path, table: Table, channel_count: int) -> list[np.ndarray]:
    """Return the channels of a table: its last `channel_count` numeric columns, which follow any columns of time."""
    numeric = [values for values, column in zip(table.values, table.columns, strict=True) if column.kind == "number"]
    if len(numeric) < channel_count:
        raise InputError(
            f"{path}: its header names {channel_count} channels, but it has {len(numeric)} columns of numbers"
        )
    return numeric[-channel_count:]


def _read_opensignals(path: Path, head: list[str]) -> Record:
    """Read an OpenSignals text file, whose second line is JSON that describes the devices and their columns."""
    try:
        devices = list(parse_json(path, head[1].lstrip("# ")).values())
        titles = [(device, title) for device in devices for title in device["column"]]
        sensors = [dict(zip(device["label"], device["sensor"], strict=True)).get(title) for device, title in titles]
        fs = float(devices[0]["sampling rate"])
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path}: its OpenSignals header cannot be read: {error!r}") from None
    values = _channel_columns(path, read_table(path, skip=3), len(titles))
    sensor_columns = [k for k, sensor in enumerate(sensors) if sensor is not None]
    names = [titles[k][1] if re.match("RAW|CUSTOM", str(sensors[k])) else str(sensors[k]) for k in sensor_columns]
    return insert_gaps(
        record_from_vectors(path, [values[k] for k in sensor_columns], fs, names), gaps_from_counter(values[0])
    )


def _read_biopac(path: Path, head: list[str]) -> Record:
    """Read a text export of BIOPAC AcqKnowledge.

    Its header has a line each for the file's name, the sampling interval and the number of channels, then two for each
    channel's name and unit. A line of column titles and one of sample counts may follow.
    """
    channel_count = int(head[2].split()[0])
    names, units, header_lines = (
        head[3 : 3 + 2 * channel_count : 2],
        head[4 : 4 + 2 * channel_count : 2],
        3 + 2 * channel_count,
    )
    if re.search(r"\bCH\d", "".join(head[header_lines : header_lines + 1])):
        sizes_line = "".join(head[header_lines + 1 : header_lines + 2])
        has_sizes_line = re.fullmatch(r"[\s,;]*(?:\d+(?: samples)?[\s,;]*)+", sizes_line) and (
            sizes_line[0] in "\t,;" or "samples" in sizes_line or int(re.findall(r"\d+", sizes_line)[0]) > _HEAD_LINES
        )
        header_lines += 1 + bool(has_sizes_line)
    values = _channel_columns(path, read_table(path, header_lines), channel_count)
    return record_from_vectors(path, values, _rate_from_interval(path, head[1]), names, units)


def _parse_settings(lines: list[str]) -> dict[str, list[str]]:
    """Parse LabChart's lines of NAME=VALUES into the tab-separated values for each name."""
    pairs = (line.partition("=") for line in lines)
    return {key: [cell.strip() for cell in rest.removeprefix("\t").rstrip("\t").split("\t")] for key, _, rest in pairs}


def _block_start_s(settings: dict[str, list[str]], first_time_s: float) -> float:
    """Return the start of a LabChart block in seconds, from an origin that all the blocks of its file share.

    `first_time_s` is the time column's value in the block's first row.
    """
    excel_days = settings.get("ExcelDateTime", [""])[0].replace(",", ".")
    if not excel_days:
        return first_time_s
    return float(excel_days) * _SECONDS_PER_DAY + (
        first_time_s if settings.get("TimeFormat") == ["StartOfBlock"] else 0
    )


def _read_labchart(path: Path, head: list[str]) -> Record:
    """Read a LabChart text export as one record, with missing samples for the pauses between its blocks."""
    header = list(itertools.takewhile(lambda line: re.match(r"\w+=", line), head))
    first_block, table = _parse_settings(header), read_table(path, len(header))
    fs, names = _rate_from_interval(path, " ".join(first_block["Interval"])), first_block.get("ChannelTitle", [])
    values = _channel_columns(path, table, len(names) or len(table.values) - 1)
    range_units = [cell.rpartition(" ")[2] for cell in first_block.get("Range", [])]
    converted_units = itertools.chain(first_block.get("UnitName", []), itertools.repeat("*"))
    units = [
        unit if unit != "*" else range_unit for range_unit, unit in zip(range_units, converted_units, strict=False)
    ]
    record = record_from_vectors(path, values, fs, names, units if len(units) == len(values) else ())
    time = table.values[0] if len(table.values) > len(values) else np.zeros(values[0].size)
    gaps, origin_s, missing_so_far = [], _block_start_s(first_block, time[0]), 0
    for row, lines in itertools.groupby(table.settings, lambda setting: setting[0]):
        block = _parse_settings([line for _, line in lines])
        if any(
            block.get(key, first_block.get(key)) != first_block.get(key)
            for key in ("Interval", "ChannelTitle", "UnitName")
        ):
            raise InputError(f"{path}: its blocks differ in rate, channels or units; export them one by one")
        gap_samples = (
            round((_block_start_s(block, time[min(row, time.size - 1)]) - origin_s) * fs) - row - missing_so_far
        )
        if gap_samples < -fs:
            record.notes.append(
                f"the block from sample {row + missing_so_far:,} has no start time, so it follows without a gap"
            )
        gaps.append(Gap(row, max(gap_samples, 0)))
        missing_so_far += gaps[-1].length
    return insert_gaps(record, gaps)


def _read_openbci(path: Path, head: list[str]) -> Record:
    """Read a text file of the OpenBCI GUI.

    Its timestamps are times of arrival, so the timing comes from the header's rate and the sample index.
    """
    header = list(itertools.takewhile(lambda line: line.startswith("%"), head))
    table, fs = read_table(path, len(header)), require_rate(path, rate_from_notes(header))
    titles = [column.name for column in table.columns]
    exg_columns = [k for k, title in enumerate(titles) if title.startswith("EXG")]
    exg_columns = exg_columns or [k for k, column in enumerate(table.columns) if k and column.kind == "number"]
    record = record_from_vectors(
        path, [table.values[k] for k in exg_columns], fs, [titles[k] for k in exg_columns], ["µV"] * len(exg_columns)
    )
    return insert_gaps(record, gaps_from_counter(table.values[0]))


def _find_export_reader(head: list[str]) -> ExportReader | None:
    """Return the reader for the known export format whose header a file's first lines match, or None."""
    first, second, third = [*head, "", "", ""][:3]
    if re.search(r"sec/sample\s*$", second) and re.fullmatch(r"\d+ channels?\s*", third):
        return _read_biopac
    readers_by_prefix = {
        "# OpenSignals Text File": _read_opensignals,
        "Interval=": _read_labchart,
        "%OpenBCI": _read_openbci,
    }
    return next((reader for prefix, reader in readers_by_prefix.items() if first.startswith(prefix)), None)


def _read_head(path: Path) -> list[str]:
    """Return the first lines of a text file."""
    return [text for _, text in itertools.islice(iter_lines(path), _HEAD_LINES)]


def is_export(path: Path) -> bool:
    """Return whether a file is a text export of OpenSignals, BIOPAC, LabChart or OpenBCI."""
    try:
        return path.is_file() and _find_export_reader(_read_head(path)) is not None
    except (InputError, OSError):
        return False


def _read_bids(path: Path, sidecar: Path) -> Record | None:
    """Read a BIDS table, whose rate and column names are in a JSON sidecar, or return None without such a sidecar."""
    text = decode_text(sidecar.read_bytes()) if sidecar.is_file() else "{}"
    if len(text) > MAX_JSON_CHARACTERS and '"SamplingFrequency"' not in text:  # other data under the same name
        return None
    try:
        metadata = parse_json(sidecar, text)
        if not isinstance(metadata, dict) or not {"SamplingFrequency", "Columns"} <= metadata.keys():
            return None
        fs, names = float(metadata["SamplingFrequency"]), list(map(str, metadata["Columns"]))
        units = [str(metadata.get(name, {}).get("Units", "")) for name in names]
    except InputError:
        raise
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{sidecar}: is not a valid sidecar: {error}") from None
    table = read_table(path)
    if len(table.columns) != len(names):
        raise InputError(f"{sidecar}: names {len(names)} columns, but {path.name} has {len(table.columns)}")
    record = record_from_vectors(path, table.values, fs, names, units)
    record.files.append(sidecar)
    return record


def read(path: Path, options: Options) -> Iterator[Record]:
    """Yield the record in a text file: a known export, a BIDS table, or any other table.

    A table of at most 16 rows and over 200 columns has a lead in each row. A file MUSE_* of 5,000 rows and 12 columns
    is taken to be from the Chapman database: in µV, and at 500 Hz unless it states a rate.
    """
    head = _read_head(path)
    reader = _find_export_reader(head)
    if record := reader(path, head) if reader else _read_bids(path, path.with_suffix(".json")):
        yield record
        return
    table = read_table(path)
    row_count, column_count = table.values[0].size, len(table.values)
    if column_count > 200 and row_count <= 16:  # each line is a lead
        yield record_from_columns(
            path, np.array(table.values), require_rate(path, rate_from_notes(table.notes) or options.fs)
        )
    elif path.name.upper().startswith("MUSE_") and (row_count, column_count) == (
        5000,
        12,
    ):  # the Chapman database's layout
        names = [column.name for column in table.columns]
        fs = rate_from_notes(table.notes) or 500.0
        yield record_from_vectors(path, table.values, fs, names if any(names) else STANDARD_LEADS, ["µV"] * 12)
    else:
        yield record_from_table(path, table, options.fs)
