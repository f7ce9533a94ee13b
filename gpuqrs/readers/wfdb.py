"""Read WFDB records, including those with several signal files, several samples per frame, skew or segments.

A frame is one period of the record's base rate, and holds one or more samples of each signal. A piece is a list with
the next stored samples of every channel, as `Record.pieces` yields.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuqrs._util.signals import PIECE_SAMPLES
from gpuqrs.errors import InputError
from gpuqrs.readers.lead_names import MILLIVOLTS_BY_UNIT
from gpuqrs.readers.record import MISSING_VALUE, Channel, Options, Record, check_size
from gpuqrs.readers.subject import parse_subject
from gpuqrs.readers.wfdb_formats import FORMATS, count_file_frames, read_signal_file
from gpuqrs.readers.wfdb_header import Header, SignalLine, read_header

Pieces = Iterator[list[np.ndarray]]
SignalsByFile = list[tuple[Path | None, list[SignalLine]]]


def _group_by_file(header: Header) -> SignalsByFile:
    """Group a header's signals by their file, and check that each file has one known format and consecutive lines."""
    groups = [(file, list(lines)) for file, lines in itertools.groupby(header.signals, lambda signal: signal.file)]
    for file, signals in groups:
        formats = {signal.format for signal in signals}
        if formats - FORMATS.keys() or (file and len(formats) > 1):
            raise InputError(f"{header.path}: unknown or mixed signal formats {sorted(formats)}")
        if file and sum(other == file for other, _ in groups) > 1:
            raise InputError(f"{header.path}: the signals of {file.name} are not listed together")
    return groups


def _count_frames(header: Header, by_file: SignalsByFile) -> int:
    """Return a record's length in frames, and check that every signal file exists and is that long.

    If the header states no length, it is that of the longest file.
    """
    frames_by_file = {}
    for file, signals in by_file:
        if file and not file.is_file():
            raise InputError(f"{header.path}: its signal file {file.name} is missing")
        if file:
            frames_by_file[file] = count_file_frames(file, signals)
    frames = header.frames or max(frames_by_file.values(), default=0)
    for file, count in frames_by_file.items():
        if count < frames:
            raise InputError(f"{file}: is truncated: it holds {count:,} of {frames:,} frames")
    return frames


def _describe_channels(header: Header, frames: int) -> list[Channel]:
    """Return a `Channel` for each signal line of a header."""
    return [
        Channel(
            signal.name,
            header.fs * signal.samples_per_frame,
            frames * signal.samples_per_frame,
            FORMATS[signal.format].dtype,
            signal.unit,
            signal.gain,
            signal.baseline,
        )
        for signal in header.signals
    ]


def _missing_samples(channel: Channel, count: int) -> np.ndarray:
    """Return `count` missing samples in a channel's stored data type."""
    return np.full(count, MISSING_VALUE[channel.dtype], channel.dtype)


def _frames_per_piece(samples_per_frame: list[int]) -> int:
    """Return how many frames to read at a time.

    It is a multiple of 6, so that no piece ends inside a group of two or three packed samples.
    """
    return max(PIECE_SAMPLES // sum(samples_per_frame) // 6, 1) * 6


def _missing_pieces(
    channels: list[Channel], samples_per_frame: list[int], frames: int, frames_per_piece: int
) -> Pieces:
    """Yield pieces in which every channel has only missing samples, for `frames` frames in all."""
    for start in range(0, frames, frames_per_piece):
        piece_frames = min(frames_per_piece, frames - start)
        yield [
            _missing_samples(channel, piece_frames * count)
            for channel, count in zip(channels, samples_per_frame, strict=True)
        ]


def _read_pieces(header: Header, by_file: SignalsByFile, channels: list[Channel], frames: int) -> Pieces:
    """Yield the pieces of a single-segment record, reading its signal files side by side.

    A skewed signal loses that many frames at its start, and ends with as many frames of missing samples.
    """
    frames_per_piece = _frames_per_piece([signal.samples_per_frame for signal in header.signals])
    streams, first_channel = [], 0
    for file, signals in by_file:
        file_channels = channels[first_channel : first_channel + len(signals)]
        samples_per_frame = [signal.samples_per_frame for signal in signals]
        if file:
            streams.append(read_signal_file(file, signals, frames, frames_per_piece))
        else:
            streams.append(_missing_pieces(file_channels, samples_per_frame, frames, frames_per_piece))
        first_channel += len(signals)
    skew_samples = [min(signal.skew, frames) * signal.samples_per_frame for signal in header.signals]
    left_to_skip = skew_samples
    for parts in zip(*streams, strict=True):
        piece = list(itertools.chain(*parts))
        if not any(left_to_skip):
            yield piece
            continue
        yield [values[count:] for values, count in zip(piece, left_to_skip, strict=True)]
        left_to_skip = [max(count - values.size, 0) for values, count in zip(piece, left_to_skip, strict=True)]
    if any(skew_samples):
        yield [_missing_samples(channel, count) for channel, count in zip(channels, skew_samples, strict=True)]


def _read_single_segment(header: Header) -> Record:
    """Build a record from a header that lists signals."""
    by_file = _group_by_file(header)
    frames = _count_frames(header, by_file)
    channels = _describe_channels(header, frames)
    files = [file for file, _ in by_file if file]
    return Record(header.path, channels, lambda: _read_pieces(header, by_file, channels, frames), files=files)


def _read_segment(header: Header, path: Path, frames: int) -> Record:
    """Build a record from one segment's header at `path`, and check it against the header that lists it."""
    segment_header = read_header(path)
    if segment_header.segments or segment_header.fs != header.fs or segment_header.frames not in (frames, None):
        raise InputError(f"{path}: does not match its entry in {header.path.name}")
    return _read_single_segment(dataclasses.replace(segment_header, frames=frames))


def _join_channel(header: Header, per_segment: list[Channel], frames: int) -> Channel:
    """Describe one channel over all segments, from its description in each segment that has it.

    If its calibration changes between segments, it is stored as float64 in the first one's physical unit.
    """
    first = per_segment[0]
    units = {segment.unit.lower() for segment in per_segment}
    if len({segment.fs for segment in per_segment}) > 1 or (len(units) > 1 and units - MILLIVOLTS_BY_UNIT.keys()):
        raise InputError(f"{header.path}: the rate or unit of {first.name!r} changes between segments")
    channel = dataclasses.replace(first, length=frames * round(first.fs / header.fs))
    if len({(segment.gain, segment.baseline, segment.dtype, segment.unit) for segment in per_segment}) == 1:
        return channel
    return dataclasses.replace(channel, dtype="float64", gain=1.0, baseline=0.0)


def _convert_to_joined(values: np.ndarray, source: Channel, target: Channel) -> np.ndarray:
    """Convert a segment's stored values to the form of the joined channel, `target`."""
    if target.dtype != "float64":
        return values
    factor = MILLIVOLTS_BY_UNIT.get(source.unit.lower(), 1) / MILLIVOLTS_BY_UNIT.get(target.unit.lower(), 1)
    return source.physical(values) * factor


def _read_multi_segment(header: Header) -> Record:
    """Build one record from a header that lists segments, matching their channels by name."""
    frames = sum(count for _, count in header.segments)
    check_size(header.path, 1, frames)
    if header.frames not in (frames, None):
        raise InputError(f"{header.path}: its segments hold {frames:,} frames, not {header.frames:,}")
    segments = [
        (_read_segment(header, path, count) if path and count else None, count) for path, count in header.segments
    ]
    # A first segment of no length is the layout segment, which only lists the channels in the record's order.
    layout_header = header.segments[0][0] if header.segments[0][1] == 0 else None
    order = [signal.name for signal in read_header(layout_header).signals] if layout_header else []
    channels_by_name: dict[str, list[Channel]] = {name: [] for name in order}
    for segment, _ in segments:
        for channel in segment.channels if segment else []:
            channels_by_name.setdefault(channel.name, []).append(channel)
    channels = [_join_channel(header, per_segment, frames) for per_segment in channels_by_name.values() if per_segment]
    samples_per_frame = [round(channel.fs / header.fs) for channel in channels]

    def pieces() -> Pieces:
        """Yield the pieces of each segment in turn, with missing samples for the channels that it lacks."""
        for segment, count in segments:
            index_of_name = {channel.name: k for k, channel in enumerate(segment.channels)} if segment else {}
            missing_per_frame = [
                0 if channel.name in index_of_name else n
                for channel, n in zip(channels, samples_per_frame, strict=True)
            ]
            missing_frames = count if any(missing_per_frame) else 0
            frames_per_piece = _frames_per_piece(samples_per_frame)
            yield from _missing_pieces(channels, missing_per_frame, missing_frames, frames_per_piece)
            for piece in segment.pieces() if segment else ():
                assert segment
                yield [
                    _convert_to_joined(
                        piece[index_of_name[channel.name]], segment.channels[index_of_name[channel.name]], channel
                    )
                    if channel.name in index_of_name
                    else _missing_samples(channel, 0)
                    for channel in channels
                ]

    files = [file for segment, _ in segments if segment for file in (segment.path, *segment.files)]
    return Record(header.path, channels, pieces, files=files)


def read(path: Path, options: Options) -> Iterator[Record]:
    """Yield the record that a WFDB header file describes."""
    header = read_header(path)
    record = _read_multi_segment(header) if header.segments else _read_single_segment(header)
    record.frame_rate, record.subject = header.fs, parse_subject(header.comments)
    yield record
