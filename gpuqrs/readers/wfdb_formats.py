"""The sample formats of WFDB signal files, read a piece at a time."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion
from gpuqrs.readers.wfdb_header import SignalLine


def _signed(values: np.ndarray, bits: int) -> np.ndarray:
    return (values ^ (1 << bits - 1)) - (1 << bits - 1)


def _unpack_212(data: np.ndarray) -> np.ndarray:
    a, b, c = data.reshape(-1, 3).T.astype(np.int16, order="C")
    return _signed(np.stack([a | (b & 15) << 8, c | (b >> 4) << 8], axis=1).ravel(), 12)


def _unpack_24(data: np.ndarray) -> np.ndarray:
    a, b, c = data.reshape(-1, 3).T.astype(np.int32)
    return _signed(a | b << 8 | c << 16, 24)


def _unpack_310(data: np.ndarray) -> np.ndarray:
    a, b = data.view("<u2").reshape(-1, 2).T
    fields = [a >> 1 & 1023, b >> 1 & 1023, a >> 11 | (b >> 11) << 5]
    return _signed(np.stack(fields, axis=1).astype(np.int16).ravel(), 10)


def _unpack_311(data: np.ndarray) -> np.ndarray:
    return _signed((data.view("<u4")[:, None] >> np.array([0, 10, 20]) & 1023).astype(np.int16).ravel(), 10)


class Format(NamedTuple):
    """`samples` samples take `size` bytes. The lowest value of `bits` bits marks a missing sample."""

    bits: int
    size: int = 0
    samples: int = 1
    unpack: Callable[[np.ndarray], np.ndarray] | None = None  # None for FLAC

    @property
    def dtype(self) -> str:
        return "int16" if self.bits <= 16 else "int32"


FORMATS = {
    0: Format(16),
    8: Format(32, 1, 1, lambda data: data.view(np.int8).astype(np.int32)),
    16: Format(16, 2, 1, lambda data: data.view("<i2")),
    24: Format(24, 3, 1, _unpack_24),
    32: Format(32, 4, 1, lambda data: data.view("<i4")),
    61: Format(16, 2, 1, lambda data: data.view(">i2").astype(np.int16)),
    80: Format(8, 1, 1, lambda data: data.astype(np.int16) - 128),
    160: Format(16, 2, 1, lambda data: (data.view("<u2") ^ 0x8000).view(np.int16)),
    212: Format(12, 3, 2, _unpack_212),
    310: Format(10, 4, 3, _unpack_310),
    311: Format(10, 4, 3, _unpack_311),
    508: Format(8),
    516: Format(16),
    524: Format(24),
}


def frames_in(path: Path, signals: list[SignalLine]) -> int:
    """How many whole frames a signal file holds."""
    layout, first = FORMATS[signals[0].format], signals[0]
    size = path.stat().st_size
    if layout.unpack:
        return max(size - first.offset, 0) * layout.samples // layout.size // sum(s.per_frame for s in signals)
    import soundfile

    try:
        info = soundfile.info(path)
    except soundfile.SoundFileError as error:
        raise InputError(f"{path}: not a FLAC file: {error}") from error
    depth = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}.get(info.subtype)
    if (info.channels, depth) != (len(signals), layout.bits) or len({s.per_frame for s in signals}) > 1:
        raise InputError(f"{path}: its {info.channels} channels of {info.subtype} do not match the header")
    check_expansion(path, size, info.frames * info.channels * layout.bits // 8)
    return (info.frames - first.offset) // first.per_frame


def _packed(path: Path, signals: list[SignalLine], frames: int, step: int) -> Iterator[list[np.ndarray]]:
    layout, ends = FORMATS[signals[0].format], np.cumsum([0, *(s.per_frame for s in signals)]).tolist()
    assert layout.unpack
    with path.open("rb") as file:
        file.seek(signals[0].offset)
        for start in range(0, frames, step):
            count = min(step, frames - start) * ends[-1]
            data = np.zeros(-(-count // layout.samples) * layout.size, np.uint8)
            if file.readinto(data.data) * layout.samples // layout.size < count:
                raise InputError(f"{path}: became shorter while it was read")
            table = layout.unpack(data)[:count].reshape(-1, ends[-1])
            yield [table[:, ends[k] : ends[k + 1]].flatten() for k in range(len(signals))]


def _flac(path: Path, signals: list[SignalLine], frames: int, step: int) -> Iterator[list[np.ndarray]]:
    import soundfile

    layout, first = FORMATS[signals[0].format], signals[0]
    try:
        with soundfile.SoundFile(path) as file:
            file.seek(first.offset)
            for start in range(0, frames, step):
                count = min(step, frames - start) * first.per_frame
                table = file.read(count, "int32", always_2d=True) >> 32 - layout.bits
                if len(table) < count:
                    raise InputError(f"{path}: is truncated")
                yield list(table.T.astype(layout.dtype, order="C"))
    except soundfile.SoundFileError as error:
        raise InputError(f"{path}: is truncated or corrupt: {error}") from error


def read_file(path: Path, signals: list[SignalLine], frames: int, step: int) -> Iterator[list[np.ndarray]]:
    """Each signal's next `step` frames (a multiple of 6), with checksums tested after the last."""
    layout = FORMATS[signals[0].format]
    sums, levels = [0] * len(signals), [signal.first for signal in signals]
    for piece in (_packed if layout.unpack else _flac)(path, signals, frames, step):
        for k, values in enumerate(piece):
            if signals[0].format == 8:  # first differences
                values[:] = levels[k] + np.cumsum(values)
                levels[k] = int(values[-1])
            sums[k] += int(values.sum(dtype=values.dtype))
            if layout.bits not in (16, 32):
                values[values == -(1 << layout.bits - 1)] = np.iinfo(values.dtype).min
        yield piece
    for signal, total in zip(signals, sums, strict=True):
        if signal.checksum and (total - signal.checksum) % 65536:  # 0 stands for "not computed"
            raise InputError(f"{path}: checksum mismatch in signal {signal.name!r}; the file is corrupt")
