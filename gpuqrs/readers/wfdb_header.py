"""Parse WFDB header files.

The `wfdb` package is not used for this, because it rejects the dates of CinC 2017 and reads µV as V.
"""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from gpuqrs.errors import InputError
from gpuqrs.readers.record import check_rate, check_size, safe_join
from gpuqrs.readers.text import decode_text

_MAX_HEADER_BYTES = 1 << 24
_USUAL_HEADER_BYTES = 1 << 14
_MAX_SAMPLES_PER_FRAME = 1 << 16  # also the limit on frames of skew
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORMAT_FIELD = re.compile(r"(\d+)(?:x(\d+))?(?::(\d+))?(?:\+(\d+))?")
_GAIN_FIELD = re.compile(rf"({_NUMBER})(?:\((-?\d+)\))?(?:/(\S*))?")
_RATE_FIELD = re.compile(rf"({_NUMBER})(?:/\S+)?")


class SignalLine(NamedTuple):
    """Hold the fields of one signal's line in a header.

    `file` is None for a signal with no stored samples. `skew` is in frames. `offset` is where the samples start in the
    file: in bytes, or for FLAC in samples. `gain` is in ADC units for each physical `unit`, and `baseline` is the ADC
    value of physical zero. A `checksum` of 0 is not verified.
    """

    file: Path | None
    format: int
    samples_per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    unit: str
    initial_value: int
    checksum: int
    name: str


@dataclass(frozen=True)
class Header:
    """Hold the content of a WFDB header.

    `fs` is the frame rate in Hz, and `frames` the length, or None if it is not stated. A multi-segment record has no
    `signals`. Its `segments` are each segment's header file, or None for a gap, with its length in frames.
    """

    path: Path
    fs: float
    frames: int | None
    signals: list[SignalLine]
    segments: list[tuple[Path | None, int]]
    comments: Sequence[str] = ()


def _parse_field(pattern: re.Pattern[str], text: str, field_name: str) -> tuple[str, ...]:
    """Return the groups of a pattern that must match the whole of a header field, or raise `ValueError`."""
    match = pattern.fullmatch(text)
    if not match:
        raise ValueError(f"{text!r} is not a {field_name}")
    return match.groups()


@functools.lru_cache(maxsize=256)  # most lines repeat these fields
def _parse_format(text: str) -> tuple[int, int, int, int]:
    """Parse a signal's format field into its format, samples a frame, skew and offset."""
    format_code, samples_per_frame, skew, offset = _parse_field(_FORMAT_FIELD, text, "signal format")
    if not 1 <= int(samples_per_frame or 1) <= _MAX_SAMPLES_PER_FRAME or int(skew or 0) > _MAX_SAMPLES_PER_FRAME:
        raise ValueError(f"{text!r} exceeds the limit of {_MAX_SAMPLES_PER_FRAME} samples a frame or frames of skew")
    return int(format_code), int(samples_per_frame or 1), int(skew or 0), int(offset or 0)


def _parse_signal_line(path: Path, line: str, files: dict[str, Path]) -> SignalLine:
    """Parse one signal's line of the header at `path`, filling in the format's defaults.

    `files` caches the paths of the signal files that earlier lines have named, and is updated.
    """
    words = line.split(None, 8)
    file_name, format_text, gain_text, _, adc_zero, initial_value, checksum, block_size, label = words + [""] * (
        9 - len(words)
    )
    format_code, samples_per_frame, skew, offset = _parse_format(format_text)
    gain, baseline, unit = _parse_field(_GAIN_FIELD, gain_text or "0", "gain")
    int(block_size or 0)  # raises if the signal's name is here, which means that fields are missing
    if not math.isfinite(float(gain)):
        raise ValueError(f"the gain {gain} is not finite")
    has_file = file_name != "~" and format_code != 0
    if has_file and file_name not in files:
        files[file_name] = safe_join(path.parent, file_name, path)
    return SignalLine(
        files[file_name] if has_file else None,
        format_code,
        samples_per_frame,
        skew,
        offset,
        float(gain) or 200.0,
        int(baseline or adc_zero or 0),
        unit or "mV",
        int(initial_value or adc_zero or 0),
        int(checksum or 0),
        label.strip(),
    )


def _parse_segment_line(path: Path, line: str) -> tuple[Path | None, int]:
    """Parse one segment's line into its header file, or None for a gap, and its length in frames."""
    name, frames = line.split()[:2]
    check_size(path, 1, int(frames))
    return None if name == "~" else safe_join(path.parent, f"{name}.hea", path), int(frames)


def _parse_header(path: Path, lines: list[str]) -> Header:
    """Parse the lines of a header that are not comments, or raise `ValueError` with what is wrong."""
    words = lines[0].split() if lines else []
    if len(words) < 2:
        raise ValueError("there is no record line")
    signal_count, segment_count = int(words[1]), int(words[0].partition("/")[2] or 0)
    fs = (
        float(_parse_field(_RATE_FIELD, words[2], "sampling rate")[0]) if len(words) > 2 else 250.0
    )  # 250 Hz is WFDB's default
    frames = int(words[3]) if len(words) > 3 else 0
    check_size(path, signal_count, frames)
    check_rate(path, fs)
    if len(lines) - 1 < (segment_count or signal_count):
        raise ValueError(f"it announces {segment_count or signal_count} signals or segments but lists {len(lines) - 1}")
    if segment_count:
        return Header(
            path, fs, frames or None, [], [_parse_segment_line(path, line) for line in lines[1 : segment_count + 1]]
        )
    files: dict[str, Path] = {}
    signals = [
        _parse_signal_line(path, line, files) for line in lines[1 : signal_count + 1]
    ]  # further lines are ignored
    # A checksum covers the stated length, so without a length it cannot be verified.
    return Header(
        path, fs, frames or None, signals if frames else [signal._replace(checksum=0) for signal in signals], []
    )


def read_header(path: Path) -> Header:
    """Read a WFDB header file, or raise `InputError` if it is too large or not valid."""
    with path.open("rb") as file:
        content = file.read(_USUAL_HEADER_BYTES)  # asking for the limit at once would allocate all of it
        if len(content) == _USUAL_HEADER_BYTES:
            content += file.read(_MAX_HEADER_BYTES)
    if len(content) > _MAX_HEADER_BYTES:
        raise InputError(f"{path}: a header may be at most {_MAX_HEADER_BYTES >> 20} MiB")
    lines = [
        line for line in map(str.strip, decode_text(content).replace("\r", "\n").split("\n")) if line.strip("\x1a")
    ]
    try:
        header = _parse_header(path, [line for line in lines if not line.startswith("#")])
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: not a valid WFDB header: {error}") from None
    return replace(header, comments=[line.lstrip("# \t") for line in lines if line.startswith("#")])


def segment_headers(path: Path) -> list[Path]:
    """Return the header files of a multi-segment record's segments, or an empty list for any other header.

    A header that cannot be read also gives an empty list. Its error is reported when the record is read.
    """
    try:
        if not path.is_file():  # opening a pipe would wait for ever
            return []
        with path.open("rb") as file:
            record_line = next((line for line in file if line.strip() and not line.startswith(b"#")), b"-")
        return (
            [segment for segment, _ in read_header(path).segments if segment] if b"/" in record_line.split()[0] else []
        )
    except (InputError, OSError):
        return []
