"""EDF, BDF and their + forms. The patient fields of the header are never read."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util.signals import PIECE, pieces
from gpuqrs.errors import InputError
from gpuqrs.readers.pauses import Gap, with_gaps
from gpuqrs.readers.record import MISSING, Channel, Options, Record
from gpuqrs.scoring.annotations import CLASS_OF_CODE, SYMBOLS, Annotations, Q

_BDF_MARK = 0xFF  # the first byte
_FEWEST_BEATS = 5  # fewer one-letter annotations than this are not a beat list


class _Layout(NamedTuple):
    """From the header's own bytes. `clock` is where each data record says when it starts, if it does."""

    header: int
    record: int
    announced: int
    clock: slice | None


def _layout(path: Path) -> _Layout:
    with path.open("rb") as file:
        head = file.read(256)
        count, width = int(head[252:256]), 3 if head[0] == _BDF_MARK else 2
        fields = file.read(256 * count)
    labels = [fields[16 * k : 16 * (k + 1)].strip() for k in range(count)]
    ends = np.cumsum([0, *(width * int(fields[216 * count + 8 * k :][:8]) for k in range(count))]).tolist()
    clock = next(
        (slice(ends[k], ends[k + 1]) for k, label in enumerate(labels) if label.endswith(b"DF Annotations")), None
    )
    return _Layout(256 * (count + 1), ends[-1], int(head[236:244]), clock)


def _whole_records(path: Path, layout: _Layout) -> tuple[int, list[str]]:
    """How many there are, and a note if the file does not end with the last."""
    size = path.stat().st_size - layout.header
    held = size // layout.record
    if held < layout.announced - (size % layout.record > 0):
        raise InputError(f"{path}: is truncated: it holds {held:,} of {layout.announced:,} data records")
    count = held if layout.announced < 0 else min(held, layout.announced)  # -1 is from a recorder that never knew
    rest = size - count * layout.record
    what = (
        "a partial last data record"
        if count < layout.announced or layout.announced < 0
        else "after its last data record"
    )
    return count, [f"{rest:,} bytes, {what}, are left out"] * bool(rest)


def _open(path: Path, layout: _Layout, first: int, stop: int) -> Any:
    """Some of the data records as a file of their own, so that a long one need not fit in memory."""
    import edfio

    with path.open("rb") as file:
        header = bytearray(file.read(layout.header))
        file.seek(layout.header + first * layout.record)
        data = file.read((stop - first) * layout.record)
    header[236:244] = f"{stop - first:<8}".encode()
    return (edfio.read_bdf if header[0] == _BDF_MARK else edfio.read_edf)(
        bytes(header) + data, header_encoding="latin-1"
    )


def _parts(path: Path, layout: _Layout, count: int) -> Iterator[Any]:
    return (_open(path, layout, part.start, part.stop) for part in pieces(count, max(2 * PIECE // layout.record, 1)))


def _channel(signal: Any, count: int, lowest: int) -> Channel:
    """EDF has no missing value, so a channel that reaches the lowest int16 needs a wider type."""
    gain = (signal.digital_max - signal.digital_min) / (signal.physical_max - signal.physical_min)
    return Channel(
        signal.label,
        signal.sampling_frequency,
        count * signal.samples_per_data_record,
        "int32" if lowest <= MISSING["int16"] else "int16",
        signal.physical_dimension,
        gain,
        signal.digital_min - gain * signal.physical_min,
    )


def _notes_of(path: Path, layout: _Layout, count: int) -> Iterator[bytes]:
    """Each data record's annotations."""
    with path.open("rb") as file:
        for k in range(count if layout.clock else 0):
            assert layout.clock
            file.seek(layout.header + k * layout.record + layout.clock.start)
            yield file.read(layout.clock.stop - layout.clock.start)


def _gaps(path: Path, starts: np.ndarray, fs: float, per_record: int) -> list[Gap]:
    late = np.diff(np.rint((starts - starts[:1]) * fs) - per_record * np.arange(starts.size)).astype(int)
    if late.min(initial=0) < -1:
        raise InputError(f"{path}: its data records overlap in time, or go back")
    return [Gap((k + 1) * per_record, int(late[k])) for k in np.flatnonzero(late > 1).tolist()]


def _beats(marks: list[tuple[float, str]], fs: float) -> Annotations | None:
    marks = sorted((onset, text) for onset, text in marks if len(text) == 1 and text in SYMBOLS)
    code = np.array([SYMBOLS.index(text) for _, text in marks], np.uint8)
    if np.count_nonzero(CLASS_OF_CODE[code] <= Q) < _FEWEST_BEATS:
        return None
    return Annotations(np.array([round(onset * fs) for onset, _ in marks], np.int64), code, fs)


def _record(path: Path) -> Record:
    layout = _layout(path)
    count, notes = _whole_records(path, layout)
    signals = _open(path, layout, 0, min(count, 1)).signals
    if not signals:
        raise InputError(f"{path}: holds only annotations and no signal; name the EDF file that it belongs to")
    starts = np.array([float(own.partition(b"\x14")[0]) for own in _notes_of(path, layout, count)])
    is_wide = signals[0].digital.itemsize > 2
    lowest, marks, done = [MISSING["int16"] * is_wide] * len(signals), [], 0
    for part in _parts(path, layout, count):
        lowest = [min(least, signal.digital.min()) for least, signal in zip(lowest, part.signals, strict=True)]
        origin = starts[done] - starts[0] if starts.size else 0  # a part counts its onsets from its own start
        marks += [(origin + own.onset, own.text) for own in part.annotations]
        done += part.num_data_records
    channels = [_channel(signal, count, least) for signal, least in zip(signals, lowest, strict=True)]
    fastest = max(signals, key=lambda signal: signal.sampling_frequency)

    def read_pieces() -> Iterator[list[np.ndarray]]:
        for part in _parts(path, layout, count):
            yield [signal.digital.astype(channel.dtype) for signal, channel in zip(part.signals, channels, strict=True)]

    beats = _beats(marks, fastest.sampling_frequency)
    record = Record(path, channels, read_pieces, beats, "edf" if beats else None, notes=notes)
    return with_gaps(record, _gaps(path, starts, fastest.sampling_frequency, fastest.samples_per_data_record))


def read(path: Path, options: Options) -> Iterator[Record]:
    try:
        record = _record(path)
    except (FileNotFoundError, InputError, PermissionError):
        raise
    except Exception as error:  # edfio raises many kinds on a damaged header
        raise InputError(f"{path}: not a whole EDF or BDF file: {error}") from error
    yield record
