"""Decode the sample formats of WFDB signal files, a piece at a time."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion
from gpuqrs.readers.wfdb_header import SignalLine

# The next samples of a file's signals, as matrices with a row for each signal, in order
_Blocks = list[np.ndarray]


def _sign_extend(values: np.ndarray, bits: int) -> np.ndarray:
    """Interpret unsigned values of `bits` bits as two's complement."""
    return (values ^ (1 << bits - 1)) - (1 << bits - 1)


def _unpack_212(data: np.ndarray) -> np.ndarray:
    """Decode format 212, which packs two 12-bit samples into three bytes."""
    first_low, high_nibbles, second_low = data.reshape(-1, 3).T.astype(np.int16, order="C")
    return _sign_extend(
        np.stack([first_low | (high_nibbles & 15) << 8, second_low | (high_nibbles >> 4) << 8], axis=1).ravel(), 12
    )


def _unpack_24(data: np.ndarray) -> np.ndarray:
    """Decode format 24, which has little-endian 24-bit samples."""
    low, middle, high = data.reshape(-1, 3).T.astype(np.int32)
    return _sign_extend(low | middle << 8 | high << 16, 24)


def _unpack_310(data: np.ndarray) -> np.ndarray:
    """Decode format 310, which packs three 10-bit samples into two 16-bit words, the third split between them."""
    first_word, second_word = data.view("<u2").reshape(-1, 2).T
    fields = [first_word >> 1 & 1023, second_word >> 1 & 1023, first_word >> 11 | (second_word >> 11) << 5]
    return _sign_extend(np.stack(fields, axis=1).astype(np.int16).ravel(), 10)


def _unpack_311(data: np.ndarray) -> np.ndarray:
    """Decode format 311, which packs three 10-bit samples into one 32-bit word."""
    return _sign_extend((data.view("<u4")[:, None] >> np.array([0, 10, 20]) & 1023).astype(np.int16).ravel(), 10)


class SampleFormat(NamedTuple):
    """Describe a WFDB sample format, which packs each group of `group_samples` samples into `group_bytes` bytes.

    The lowest value of `bits` bits marks a missing sample. `unpack` decodes the bytes of whole groups.
    """

    bits: int
    group_bytes: int = 0
    group_samples: int = 1
    unpack: Callable[[np.ndarray], np.ndarray] | None = None  # None for FLAC

    @property
    def dtype(self) -> str:
        """Return the name of the integer type that holds the decoded samples."""
        return "int16" if self.bits <= 16 else "int32"


FORMATS = {
    0: SampleFormat(16),
    8: SampleFormat(32, 1, 1, lambda data: data.view(np.int8).astype(np.int32)),
    16: SampleFormat(16, 2, 1, lambda data: data.view("<i2")),
    24: SampleFormat(24, 3, 1, _unpack_24),
    32: SampleFormat(32, 4, 1, lambda data: data.view("<i4")),
    61: SampleFormat(16, 2, 1, lambda data: data.view(">i2").astype(np.int16)),
    80: SampleFormat(8, 1, 1, lambda data: data.astype(np.int16) - 128),
    160: SampleFormat(16, 2, 1, lambda data: (data.view("<u2") ^ 0x8000).view(np.int16)),
    212: SampleFormat(12, 3, 2, _unpack_212),
    310: SampleFormat(10, 4, 3, _unpack_310),
    311: SampleFormat(10, 4, 3, _unpack_311),
    508: SampleFormat(8),
    516: SampleFormat(16),
    524: SampleFormat(24),
}


def count_file_frames(path: Path, signals: list[SignalLine]) -> int:
    """Return how many whole frames a signal file holds. A FLAC file is also checked against its signal lines."""
    sample_format, first = FORMATS[signals[0].format], signals[0]
    file_bytes = path.stat().st_size
    if sample_format.unpack:
        sample_count = max(file_bytes - first.offset, 0) * sample_format.group_samples // sample_format.group_bytes
        return sample_count // sum(signal.samples_per_frame for signal in signals)
    import soundfile

    try:
        info = soundfile.info(path)
    except soundfile.SoundFileError as error:
        raise InputError(f"{path}: not a FLAC file: {error}") from error
    bit_depth = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}.get(info.subtype)
    has_mixed_rates = len({signal.samples_per_frame for signal in signals}) > 1
    if (info.channels, bit_depth) != (len(signals), sample_format.bits) or has_mixed_rates:
        raise InputError(f"{path}: its {info.channels} channels of {info.subtype} do not match the header")
    check_expansion(path, file_bytes, info.frames * info.channels * sample_format.bits // 8)
    return (info.frames - first.offset) // first.samples_per_frame


def _read_packed(path: Path, signals: list[SignalLine], frames: int, frames_per_piece: int) -> Iterator[_Blocks]:
    """Yield the next frames of each signal in an uncompressed file, separating the interleaved samples."""
    sample_format = FORMATS[signals[0].format]
    frame_offsets = [0, *itertools.accumulate(signal.samples_per_frame for signal in signals)]
    assert sample_format.unpack
    with path.open("rb") as file:
        file.seek(signals[0].offset)
        for start in range(0, frames, frames_per_piece):
            sample_count = min(frames_per_piece, frames - start) * frame_offsets[-1]
            data = np.zeros(-(-sample_count // sample_format.group_samples) * sample_format.group_bytes, np.uint8)
            if file.readinto(data.data) * sample_format.group_samples // sample_format.group_bytes < sample_count:
                raise InputError(f"{path}: became shorter while it was read")
            table = sample_format.unpack(data)[:sample_count].reshape(-1, frame_offsets[-1])
            if frame_offsets[-1] == len(signals):
                yield [np.ascontiguousarray(table.T)]
            else:
                yield [table[:, first:stop].flatten()[None] for first, stop in itertools.pairwise(frame_offsets)]


def _read_flac(path: Path, signals: list[SignalLine], frames: int, frames_per_piece: int) -> Iterator[_Blocks]:
    """Yield the next frames of each signal in a FLAC file."""
    import soundfile

    sample_format, first = FORMATS[signals[0].format], signals[0]
    try:
        with soundfile.SoundFile(path) as file:
            file.seek(first.offset)
            for start in range(0, frames, frames_per_piece):
                sample_count = min(frames_per_piece, frames - start) * first.samples_per_frame
                table = file.read(sample_count, "int32", always_2d=True) >> 32 - sample_format.bits
                if len(table) < sample_count:
                    raise InputError(f"{path}: is truncated")
                yield [table.T.astype(sample_format.dtype, order="C")]
    except soundfile.SoundFileError as error:
        raise InputError(f"{path}: is truncated or corrupt: {error}") from error


def read_signal_file(
    path: Path, signals: list[SignalLine], frames: int, frames_per_piece: int
) -> Iterator[list[np.ndarray]]:
    """Yield the next frames of each signal in a file, and verify the checksums after the last piece.

    `frames_per_piece` must be a multiple of 6. Missing samples become the lowest value of the stored data type.
    """
    sample_format = FORMATS[signals[0].format]
    sums, last_values = [0] * len(signals), [signal.initial_value for signal in signals]
    for blocks in (_read_packed if sample_format.unpack else _read_flac)(path, signals, frames, frames_per_piece):
        piece = [values for block in blocks for values in block]
        if signals[0].format == 8:  # this format stores first differences
            for k, values in enumerate(piece):
                values[:] = last_values[k] + np.cumsum(values)
                last_values[k] = int(values[-1])
        piece_sums = []
        for block in blocks:
            piece_sums += block.sum(axis=1, dtype=block.dtype).tolist()
            if sample_format.bits not in (16, 32):
                block[block == -(1 << sample_format.bits - 1)] = np.iinfo(block.dtype).min
        sums = [total + piece_sum for total, piece_sum in zip(sums, piece_sums, strict=True)]
        yield piece
    for signal, total in zip(signals, sums, strict=True):
        if signal.checksum and (total - signal.checksum) % 65536:  # 0 stands for "not computed"
            raise InputError(f"{path}: checksum mismatch in signal {signal.name!r}; the file is corrupt")
