"""WFDB records: several signal files, samples per frame, skew and segments."""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuqrs._util.signals import PIECE
from gpuqrs.errors import InputError
from gpuqrs.readers.lead_names import MILLIVOLTS
from gpuqrs.readers.record import MISSING, Channel, Options, Record, check_size
from gpuqrs.readers.subject import subject_of
from gpuqrs.readers.wfdb_formats import FORMATS, frames_in, read_file
from gpuqrs.readers.wfdb_header import Header, SignalLine, read_header

Pieces = Iterator[list[np.ndarray]]
ByFile = list[tuple[Path | None, list[SignalLine]]]


def _by_file(header: Header) -> ByFile:
    groups = [(file, list(lines)) for file, lines in itertools.groupby(header.signals, lambda s: s.file)]
    for file, signals in groups:
        formats = {signal.format for signal in signals}
        if formats - FORMATS.keys() or (file and len(formats) > 1):
            raise InputError(f"{header.path}: unknown or mixed signal formats {sorted(formats)}")
        if file and sum(other == file for other, _ in groups) > 1:
            raise InputError(f"{header.path}: the signals of {file.name} are not listed together")
    return groups


def _frames(header: Header, by_file: ByFile) -> int:
    held = {}
    for file, signals in by_file:
        if file and not file.is_file():
            raise InputError(f"{header.path}: its signal file {file.name} is missing")
        if file:
            held[file] = frames_in(file, signals)
    frames = header.frames or max(held.values(), default=0)
    for file, count in held.items():
        if count < frames:
            raise InputError(f"{file}: is truncated: it holds {count:,} of {frames:,} frames")
    return frames


def _channels(header: Header, frames: int) -> list[Channel]:
    return [
        Channel(
            s.name, header.fs * s.per_frame, frames * s.per_frame, FORMATS[s.format].dtype, s.unit, s.gain, s.baseline
        )
        for s in header.signals
    ]


def _missing(channel: Channel, count: int) -> np.ndarray:
    return np.full(count, MISSING[channel.dtype], channel.dtype)


def _step(per_frame: list[int]) -> int:
    return max(PIECE // sum(per_frame) // 6, 1) * 6


def _gap(channels: list[Channel], per_frame: list[int], frames: int, step: int) -> Pieces:
    for start in range(0, frames, step):
        yield [_missing(c, min(step, frames - start) * n) for c, n in zip(channels, per_frame, strict=True)]


def _pieces(header: Header, by_file: ByFile, channels: list[Channel], frames: int) -> Pieces:
    step, streams, first = _step([s.per_frame for s in header.signals]), [], 0
    for file, signals in by_file:
        own, per_frame = channels[first : first + len(signals)], [s.per_frame for s in signals]
        streams.append(read_file(file, signals, frames, step) if file else _gap(own, per_frame, frames, step))
        first += len(signals)
    skews = [min(signal.skew, frames) * signal.per_frame for signal in header.signals]
    skip = list(skews)
    for parts in zip(*streams, strict=True):
        piece = list(itertools.chain(*parts))
        yield [values[n:] for values, n in zip(piece, skip, strict=True)]
        skip = [max(n - values.size, 0) for values, n in zip(piece, skip, strict=True)]
    if any(skews):
        yield [_missing(channel, n) for channel, n in zip(channels, skews, strict=True)]


def _single(header: Header) -> Record:
    by_file = _by_file(header)
    frames = _frames(header, by_file)
    channels = _channels(header, frames)
    files = [file for file, _ in by_file if file]
    return Record(header.path, channels, lambda: _pieces(header, by_file, channels, frames), files=files)


def _segment(header: Header, path: Path, frames: int) -> Record:
    part = read_header(path)
    if part.segments or part.fs != header.fs or part.frames not in (frames, None):
        raise InputError(f"{path}: does not match its entry in {header.path.name}")
    return _single(dataclasses.replace(part, frames=frames))


def _joined_channel(header: Header, versions: list[Channel], frames: int) -> Channel:
    """One channel over all segments. If its calibration changes between them, it is held in physical units."""
    first = versions[0]
    units = {version.unit.lower() for version in versions}
    if len({version.fs for version in versions}) > 1 or (len(units) > 1 and units - MILLIVOLTS.keys()):
        raise InputError(f"{header.path}: the rate or unit of {first.name!r} changes between segments")
    channel = dataclasses.replace(first, length=frames * round(first.fs / header.fs))
    if len({(v.gain, v.baseline, v.dtype, v.unit) for v in versions}) == 1:
        return channel
    return dataclasses.replace(channel, dtype="float64", gain=1.0, baseline=0.0)


def _convert(values: np.ndarray, source: Channel, target: Channel) -> np.ndarray:
    if target.dtype != "float64":
        return values
    factor = MILLIVOLTS.get(source.unit.lower(), 1) / MILLIVOLTS.get(target.unit.lower(), 1)
    return source.physical(values) * factor


def _multi(header: Header) -> Record:
    frames = sum(count for _, count in header.segments)
    check_size(header.path, 1, frames)
    if header.frames not in (frames, None):
        raise InputError(f"{header.path}: its segments hold {frames:,} frames, not {header.frames:,}")
    parts = [(_segment(header, path, n) if path and n else None, n) for path, n in header.segments]
    # A first segment of no length only lists the channels, in the record's order.
    listing = header.segments[0][0] if header.segments[0][1] == 0 else None
    order = [signal.name for signal in read_header(listing).signals] if listing else []
    versions: dict[str, list[Channel]] = {name: [] for name in order}
    for part, _ in parts:
        for channel in part.channels if part else []:
            versions.setdefault(channel.name, []).append(channel)
    channels = [_joined_channel(header, found, frames) for found in versions.values() if found]
    per_frame = [round(channel.fs / header.fs) for channel in channels]

    def pieces() -> Pieces:
        for part, count in parts:
            names = {channel.name: k for k, channel in enumerate(part.channels)} if part else {}
            absent = [n * (channel.name not in names) for channel, n in zip(channels, per_frame, strict=True)]
            yield from _gap(channels, absent, count * any(absent), _step(per_frame))
            for piece in part.pieces() if part else ():
                assert part
                yield [
                    _convert(piece[names[c.name]], part.channels[names[c.name]], c)
                    if c.name in names
                    else _missing(c, 0)
                    for c in channels
                ]

    files = [file for part, _ in parts if part for file in (part.path, *part.files)]
    return Record(header.path, channels, pieces, files=files)


def read(path: Path, options: Options) -> Iterator[Record]:
    header = read_header(path)
    record = _multi(header) if header.segments else _single(header)
    record.frame_rate, record.subject = header.fs, subject_of(header.comments)
    yield record
