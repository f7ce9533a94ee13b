"""WFDB headers. The `wfdb` package is not used here: it rejects CinC 2017's dates and reads µV as V."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from gpuqrs.errors import InputError
from gpuqrs.readers.record import check_rate, check_size, inside
from gpuqrs.readers.text import decode

_LARGEST_HEADER = 1 << 24
_MOST_PER_FRAME = 1 << 16
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORMAT = re.compile(r"(\d+)(?:x(\d+))?(?::(\d+))?(?:\+(\d+))?")
_GAIN = re.compile(rf"({_NUMBER})(?:\((-?\d+)\))?(?:/(\S*))?")
_RATE = re.compile(rf"({_NUMBER})(?:/\S+)?")


class SignalLine(NamedTuple):
    file: Path | None
    format: int
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    unit: str
    first: int
    checksum: int
    name: str


@dataclass(frozen=True)
class Header:
    """`segments` holds (header or None for a gap, frames) in a multi-segment record, which has no `signals`."""

    path: Path
    fs: float
    frames: int | None
    signals: list[SignalLine]
    segments: list[tuple[Path | None, int]]
    comments: Sequence[str] = ()


def _match(pattern: re.Pattern[str], text: str, what: str) -> tuple[str, ...]:
    found = pattern.fullmatch(text)
    if not found:
        raise ValueError(f"{text!r} is not a {what}")
    return found.groups()


def _signal(path: Path, line: str, files: dict[str, Path]) -> SignalLine:
    """`files` are those that earlier lines have named."""
    words = line.split(None, 8)
    name, layout, gain_text, _, zero, first, checksum, block, label = words + [""] * (9 - len(words))
    kind, per_frame, skew, offset = _match(_FORMAT, layout, "signal format")
    gain, baseline, unit = _match(_GAIN, gain_text or "0", "gain")
    int(block or 0)  # a name in this place means that fields are missing
    if not 1 <= int(per_frame or 1) <= _MOST_PER_FRAME or int(skew or 0) > _MOST_PER_FRAME:
        raise ValueError(f"{layout!r} exceeds the limit of {_MOST_PER_FRAME} samples a frame or frames of skew")
    if not math.isfinite(float(gain)):
        raise ValueError(f"the gain {gain} is not finite")
    has_file = name != "~" and int(kind) != 0
    if has_file and name not in files:
        files[name] = inside(path.parent, name, path)
    return SignalLine(
        files[name] if has_file else None,
        int(kind),
        int(per_frame or 1),
        int(skew or 0),
        int(offset or 0),
        float(gain) or 200.0,
        int(baseline or zero or 0),
        unit or "mV",
        int(first or zero or 0),
        int(checksum or 0),
        label.strip(),
    )


def _segment(path: Path, line: str) -> tuple[Path | None, int]:
    name, frames = line.split()[:2]
    check_size(path, 1, int(frames))
    return None if name == "~" else inside(path.parent, f"{name}.hea", path), int(frames)


def _parse(path: Path, lines: list[str]) -> Header:
    words = lines[0].split() if lines else []
    if len(words) < 2:
        raise ValueError("there is no record line")
    count, segments = int(words[1]), int(words[0].partition("/")[2] or 0)
    fs = float(_match(_RATE, words[2], "sampling rate")[0]) if len(words) > 2 else 250.0  # the format's default
    frames = int(words[3]) if len(words) > 3 else 0
    check_size(path, count, frames)
    check_rate(path, fs)
    if len(lines) - 1 < (segments or count):
        raise ValueError(f"it announces {segments or count} signals or segments but lists {len(lines) - 1}")
    if segments:
        return Header(path, fs, frames or None, [], [_segment(path, line) for line in lines[1 : segments + 1]])
    files: dict[str, Path] = {}
    signals = [_signal(path, line, files) for line in lines[1 : count + 1]]  # any further lines mean nothing
    # Without a length there is nothing for a checksum to be of.
    return Header(path, fs, frames or None, signals if frames else [own._replace(checksum=0) for own in signals], [])


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        content = file.read(_LARGEST_HEADER + 1)
    if len(content) > _LARGEST_HEADER:
        raise InputError(f"{path}: a header may be at most {_LARGEST_HEADER >> 20} MiB")
    lines = [line for line in map(str.strip, re.split(r"[\r\n]+", decode(content))) if line.strip("\x1a")]
    try:
        header = _parse(path, [line for line in lines if not line.startswith("#")])
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: not a valid WFDB header: {error}") from None
    return replace(header, comments=[line.lstrip("# \t") for line in lines if line.startswith("#")])


def segments_of(path: Path) -> list[Path]:
    """The headers that this one is made of. One that cannot be read has none, and is reported when read."""
    try:
        if not path.is_file():  # opening a pipe would wait for ever
            return []
        with path.open("rb") as file:
            first = next((line for line in file if line.strip() and not line.startswith(b"#")), b"-")
        return [part for part, _ in read_header(path).segments if part] if b"/" in first.split()[0] else []
    except (InputError, OSError):
        return []
