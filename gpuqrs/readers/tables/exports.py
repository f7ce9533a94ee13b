"""Signals in text files: the exports whose headers name the channels, and any other table."""

import itertools
import json
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.lead_names import STANDARD_LEADS
from gpuqrs.readers.pauses import Gap, with_gaps
from gpuqrs.readers.record import Options, Record, from_columns, from_vectors, need_rate
from gpuqrs.readers.tables.clock import gaps_of_counter
from gpuqrs.readers.tables.columns import SECONDS, noted_rate, record_of
from gpuqrs.readers.tables.text import Table, lines_of, read_table
from gpuqrs.readers.text import decode

_HEAD = 300  # lines
_INTERVAL = re.compile(r"(\d*[.,]?\d+(?:e[-+]?\d+)?)\s*(\w+)", re.IGNORECASE)
_DAY = 86_400
Reader = Callable[[Path, list[str]], Record]


def _rate_of_interval(path: Path, text: str) -> float:
    """A whole rate, if the interval's digits allow one."""
    found = _INTERVAL.search(text)
    number = Decimal(found[1].replace(",", ".")) if found else Decimal(0)
    if not (found and number and found[2].lower() in SECONDS):
        raise InputError(f"{path}: {text[:40]!r} is no sampling interval")
    unit, digits = SECONDS[found[2].lower()], len(number.as_tuple().digits)
    rate = 1 / (float(number) * unit)
    return float(round(rate)) if abs(round(rate) / rate - 1) < 10.0 ** -max(digits - 1, 2) else round(rate, 6)


def _last_columns(path: Path, table: Table, count: int) -> list[np.ndarray]:
    """The channels, which follow whichever columns of time there are."""
    numeric = [values for values, column in zip(table.values, table.columns, strict=True) if column.kind == "number"]
    if len(numeric) < count:
        raise InputError(f"{path}: its header names {count} channels, but it has {len(numeric)} columns of numbers")
    return numeric[-count:]


def _opensignals(path: Path, head: list[str]) -> Record:
    try:
        devices = list(json.loads(head[1].lstrip("# ")).values())
        titles = [(device, title) for device in devices for title in device["column"]]
        sensors = [dict(zip(d["label"], d["sensor"], strict=True)).get(title) for d, title in titles]
        fs = float(devices[0]["sampling rate"])
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path}: its OpenSignals header cannot be read: {error!r}") from None
    values = _last_columns(path, read_table(path, skip=3), len(titles))
    own = [k for k, sensor in enumerate(sensors) if sensor is not None]
    names = [titles[k][1] if re.match("RAW|CUSTOM", str(sensors[k])) else str(sensors[k]) for k in own]
    return with_gaps(from_vectors(path, [values[k] for k in own], fs, names), gaps_of_counter(values[0]))


def _biopac(path: Path, head: list[str]) -> Record:
    """The file's name, the interval, the count; a name and a unit for each channel; then titles and sizes."""
    count = int(head[2].split()[0])
    names, units, skip = head[3 : 3 + 2 * count : 2], head[4 : 4 + 2 * count : 2], 3 + 2 * count
    if re.search(r"\bCH\d", "".join(head[skip : skip + 1])):
        sizes = "".join(head[skip + 1 : skip + 2])
        is_sizes = re.fullmatch(r"[\s,;]*(?:\d+(?: samples)?[\s,;]*)+", sizes) and (
            sizes[0] in "\t,;" or "samples" in sizes or int(re.findall(r"\d+", sizes)[0]) > _HEAD
        )
        skip += 1 + bool(is_sizes)
    values = _last_columns(path, read_table(path, skip), count)
    return from_vectors(path, values, _rate_of_interval(path, head[1]), names, units)


def _settings(lines: list[str]) -> dict[str, list[str]]:
    pairs = (line.partition("=") for line in lines)
    return {key: [cell.strip() for cell in rest.removeprefix("\t").rstrip("\t").split("\t")] for key, _, rest in pairs}


def _start_of_block(settings: dict[str, list[str]], time: float) -> float:
    """In seconds, on any one clock."""
    day = settings.get("ExcelDateTime", [""])[0].replace(",", ".")
    if not day:
        return time
    return float(day) * _DAY + (time if settings.get("TimeFormat") == ["StartOfBlock"] else 0)


def _labchart(path: Path, head: list[str]) -> Record:
    header = list(itertools.takewhile(lambda line: re.match(r"\w+=", line), head))
    first, table = _settings(header), read_table(path, len(header))
    fs, names = _rate_of_interval(path, " ".join(first["Interval"])), first.get("ChannelTitle", [])
    values = _last_columns(path, table, len(names) or len(table.values) - 1)
    ranges = [cell.rpartition(" ")[2] for cell in first.get("Range", [])]
    converted = itertools.chain(first.get("UnitName", []), itertools.repeat("*"))
    units = [own if own != "*" else raw for raw, own in zip(ranges, converted, strict=False)]
    record = from_vectors(path, values, fs, names, units if len(units) == len(values) else ())
    time = table.values[0] if len(table.values) > len(values) else np.zeros(values[0].size)
    gaps, origin, added = [], _start_of_block(first, time[0]), 0
    for row, lines in itertools.groupby(table.settings, lambda setting: setting[0]):
        block = _settings([line for _, line in lines])
        if any(block.get(key, first.get(key)) != first.get(key) for key in ("Interval", "ChannelTitle", "UnitName")):
            raise InputError(f"{path}: its blocks differ in rate, channels or units; export them one by one")
        count = round((_start_of_block(block, time[min(row, time.size - 1)]) - origin) * fs) - row - added
        if count < -fs:
            record.notes.append(f"the block from sample {row + added:,} has no start time, so it follows without a gap")
        gaps.append(Gap(row, max(count, 0)))
        added += gaps[-1].length
    return with_gaps(record, gaps)


def _openbci(path: Path, head: list[str]) -> Record:
    """Its time stamps are those of arrival, so the header's rate and the sample index keep the time."""
    header = list(itertools.takewhile(lambda line: line.startswith("%"), head))
    table, fs = read_table(path, len(header)), need_rate(path, noted_rate(header))
    titles = [column.name for column in table.columns]
    own = [k for k, title in enumerate(titles) if title.startswith("EXG")]
    own = own or [k for k, column in enumerate(table.columns) if k and column.kind == "number"]
    record = from_vectors(path, [table.values[k] for k in own], fs, [titles[k] for k in own], ["µV"] * len(own))
    return with_gaps(record, gaps_of_counter(table.values[0]))


def _export(head: list[str]) -> Reader | None:
    first, second, third = [*head, "", "", ""][:3]
    if re.search(r"sec/sample\s*$", second) and re.fullmatch(r"\d+ channels?\s*", third):
        return _biopac
    starts = {"# OpenSignals Text File": _opensignals, "Interval=": _labchart, "%OpenBCI": _openbci}
    return next((reader for start, reader in starts.items() if first.startswith(start)), None)


def _head(path: Path) -> list[str]:
    return [text for _, text in itertools.islice(lines_of(path), _HEAD)]


def is_export(path: Path) -> bool:
    try:
        return path.is_file() and _export(_head(path)) is not None
    except (InputError, OSError):
        return False


def _bids(path: Path, sidecar: Path) -> Record | None:
    """A table with no header, beside JSON that has its rate and its columns."""
    try:
        about = json.loads(decode(sidecar.read_bytes())) if sidecar.is_file() else {}
        if not isinstance(about, dict) or not {"SamplingFrequency", "Columns"} <= about.keys():
            return None
        fs, names = float(about["SamplingFrequency"]), list(map(str, about["Columns"]))
        units = [str(about.get(name, {}).get("Units", "")) for name in names]
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{sidecar}: is not a valid sidecar: {error}") from None
    table = read_table(path)
    if len(table.columns) != len(names):
        raise InputError(f"{sidecar}: names {len(names)} columns, but {path.name} has {len(table.columns)}")
    record = from_vectors(path, table.values, fs, names, units)
    record.files.append(sidecar)
    return record


def read(path: Path, options: Options) -> Iterator[Record]:
    head = _head(path)
    reader = _export(head)
    if record := reader(path, head) if reader else _bids(path, path.with_suffix(".json")):
        yield record
        return
    table = read_table(path)
    rows, count = table.values[0].size, len(table.values)
    if count > 200 and rows <= 16:  # one line a lead
        yield from_columns(path, np.array(table.values), need_rate(path, noted_rate(table.notes) or options.fs))
    elif path.name.upper().startswith("MUSE_") and (rows, count) == (5000, 12):  # Chapman's layout
        names = [column.name for column in table.columns]
        fs = noted_rate(table.notes) or 500.0
        yield from_vectors(path, table.values, fs, names if any(names) else STANDARD_LEADS, ["µV"] * 12)
    else:
        yield record_of(path, table, options.fs)
