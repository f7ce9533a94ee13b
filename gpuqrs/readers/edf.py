"""Read EDF, EDF+, BDF and BDF+ files. The patient fields of the header are never read.

A file is a header followed by data records, each of which holds the same duration of every signal.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util.signals import PIECE_SAMPLES, slice_into_pieces
from gpuqrs.errors import InputError
from gpuqrs.readers.gaps import Gap, insert_gaps
from gpuqrs.readers.record import MISSING_VALUE, Channel, Options, Record
from gpuqrs.scoring.annotations import CLASS_OF_CODE, SYMBOLS, Annotations, Q

_BDF_FIRST_BYTE = 0xFF
_MIN_BEATS = 5  # fewer one-letter annotations than this are not a beat list


class _Layout(NamedTuple):
    """Hold the sizes that an EDF header states.

    `stated_records` is the number of data records, or -1 if it is not known. `annotation_bytes` is where each data
    record keeps its start time and its annotations, or None if there is no annotation signal.
    """

    header_bytes: int
    record_bytes: int
    stated_records: int
    annotation_bytes: slice | None


def _read_layout(path: Path) -> _Layout:
    """Parse the sizes of the header and of the data records from the raw bytes of a file's header."""
    with path.open("rb") as file:
        head = file.read(256)
        signal_count, sample_bytes = int(head[252:256]), 3 if head[0] == _BDF_FIRST_BYTE else 2
        signal_headers = file.read(256 * signal_count)
    labels = [signal_headers[16 * k : 16 * (k + 1)].strip() for k in range(signal_count)]
    # Each field is stored for all signals in turn, and 216 bytes a signal precede the samples per data record.
    sample_counts = [int(signal_headers[216 * signal_count + 8 * k :][:8]) for k in range(signal_count)]
    offsets = np.cumsum([0, *(sample_bytes * count for count in sample_counts)]).tolist()
    annotation_bytes = next(
        (slice(offsets[k], offsets[k + 1]) for k, label in enumerate(labels) if label.endswith(b"DF Annotations")), None
    )
    return _Layout(256 * (signal_count + 1), offsets[-1], int(head[236:244]), annotation_bytes)


def _count_data_records(path: Path, layout: _Layout) -> tuple[int, list[str]]:
    """Return the number of whole data records to read, and a list with a note if any bytes follow them.

    A partial last data record is left out. If more than that is missing, raise `InputError`.
    """
    data_bytes = path.stat().st_size - layout.header_bytes
    present = data_bytes // layout.record_bytes
    if present < layout.stated_records - (data_bytes % layout.record_bytes > 0):
        raise InputError(f"{path}: is truncated: it holds {present:,} of {layout.stated_records:,} data records")
    # A recorder that never knew the number of data records states -1.
    record_count = present if layout.stated_records < 0 else min(present, layout.stated_records)
    extra_bytes = data_bytes - record_count * layout.record_bytes
    if not extra_bytes:
        return record_count, []
    is_partial = record_count < layout.stated_records or layout.stated_records < 0
    description = "a partial last data record" if is_partial else "after its last data record"
    return record_count, [f"{extra_bytes:,} bytes, {description}, are left out"]


def _open_data_records(path: Path, layout: _Layout, first: int, stop: int) -> Any:
    """Open the data records from `first` up to `stop` with edfio, so that a long file need not fit in memory."""
    import edfio

    with path.open("rb") as file:
        header = bytearray(file.read(layout.header_bytes))
        file.seek(layout.header_bytes + first * layout.record_bytes)
        data = file.read((stop - first) * layout.record_bytes)
    header[236:244] = f"{stop - first:<8}".encode()
    parse = edfio.read_bdf if header[0] == _BDF_FIRST_BYTE else edfio.read_edf
    return parse(bytes(header) + data, header_encoding="latin-1")


def _iter_parts(path: Path, layout: _Layout, record_count: int) -> Iterator[Any]:
    """Return an iterator over consecutive groups of data records, each opened with edfio as if it were a whole file."""
    records_per_part = max(2 * PIECE_SAMPLES // layout.record_bytes, 1)
    return (
        _open_data_records(path, layout, part.start, part.stop)
        for part in slice_into_pieces(record_count, records_per_part)
    )


def _to_channel(signal: Any, record_count: int, min_value: float) -> Channel:
    """Describe an edfio signal as a `Channel`, given its lowest stored value.

    EDF has no marker for a missing sample, so a channel that reaches the lowest int16 is stored as int32.
    """
    gain = (signal.digital_max - signal.digital_min) / (signal.physical_max - signal.physical_min)
    return Channel(
        signal.label,
        signal.sampling_frequency,
        record_count * signal.samples_per_data_record,
        "int32" if min_value <= MISSING_VALUE["int16"] else "int16",
        signal.physical_dimension,
        gain,
        signal.digital_min - gain * signal.physical_min,
    )


def _iter_annotation_bytes(path: Path, layout: _Layout, record_count: int) -> Iterator[bytes]:
    """Yield the raw annotations of each data record, which begin with its start time, if the file has annotations."""
    with path.open("rb") as file:
        for k in range(record_count if layout.annotation_bytes else 0):
            assert layout.annotation_bytes
            file.seek(layout.header_bytes + k * layout.record_bytes + layout.annotation_bytes.start)
            yield file.read(layout.annotation_bytes.stop - layout.annotation_bytes.start)


def _find_gaps(path: Path, start_times_s: np.ndarray, fs: float, samples_per_record: int) -> list[Gap]:
    """Return the gaps between data records, from their start times. A difference of one sample is taken as rounding."""
    delay_samples = np.diff(
        np.rint((start_times_s - start_times_s[:1]) * fs) - samples_per_record * np.arange(start_times_s.size)
    ).astype(int)
    if delay_samples.min(initial=0) < -1:
        raise InputError(f"{path}: its data records overlap in time, or go back")
    return [
        Gap((k + 1) * samples_per_record, int(delay_samples[k])) for k in np.flatnonzero(delay_samples > 1).tolist()
    ]


def _beat_annotations(onsets_and_texts: list[tuple[float, str]], fs: float) -> Annotations | None:
    """Return the EDF+ annotations that are WFDB symbols, or None if too few of them are beats."""
    onsets_and_texts = sorted((onset, text) for onset, text in onsets_and_texts if len(text) == 1 and text in SYMBOLS)
    code = np.array([SYMBOLS.index(text) for _, text in onsets_and_texts], np.uint8)
    if np.count_nonzero(CLASS_OF_CODE[code] <= Q) < _MIN_BEATS:
        return None
    return Annotations(np.array([round(onset * fs) for onset, _ in onsets_and_texts], np.int64), code, fs)


def _read_record(path: Path) -> Record:
    """Build a record from an EDF or BDF file, which is read through once for its lowest values and its annotations."""
    layout = _read_layout(path)
    record_count, notes = _count_data_records(path, layout)
    signals = _open_data_records(path, layout, 0, min(record_count, 1)).signals
    if not signals:
        raise InputError(f"{path}: holds only annotations and no signal; name the EDF file that it belongs to")
    start_times_s = np.array(
        [float(raw.partition(b"\x14")[0]) for raw in _iter_annotation_bytes(path, layout, record_count)]
    )
    is_bdf = signals[0].digital.itemsize > 2
    min_values = [MISSING_VALUE["int16"] if is_bdf else 0] * len(signals)  # BDF's 24 bits are always stored as int32
    onsets_and_texts, records_done = [], 0
    for part in _iter_parts(path, layout, record_count):
        min_values = [
            min(min_value, signal.digital.min()) for min_value, signal in zip(min_values, part.signals, strict=True)
        ]
        # The onsets in a part count from the start of that part.
        origin_s = start_times_s[records_done] - start_times_s[0] if start_times_s.size else 0
        onsets_and_texts += [(origin_s + annotation.onset, annotation.text) for annotation in part.annotations]
        records_done += part.num_data_records
    channels = [
        _to_channel(signal, record_count, min_value) for signal, min_value in zip(signals, min_values, strict=True)
    ]
    fastest = max(signals, key=lambda signal: signal.sampling_frequency)

    def read_pieces() -> Iterator[list[np.ndarray]]:
        """Yield the stored samples of every signal, one group of data records at a time."""
        for part in _iter_parts(path, layout, record_count):
            yield [signal.digital.astype(channel.dtype) for signal, channel in zip(part.signals, channels, strict=True)]

    beats = _beat_annotations(onsets_and_texts, fastest.sampling_frequency)
    record = Record(path, channels, read_pieces, beats, "edf" if beats else None, notes=notes)
    return insert_gaps(
        record, _find_gaps(path, start_times_s, fastest.sampling_frequency, fastest.samples_per_data_record)
    )


def read(path: Path, options: Options) -> Iterator[Record]:
    """Yield the record in an EDF or BDF file.

    EDF+ annotations that form a list of beats become its reference labels, and pauses become missing samples.
    """
    try:
        record = _read_record(path)
    except (FileNotFoundError, InputError, PermissionError):
        raise
    except Exception as error:  # edfio raises many kinds of exception on a damaged header
        raise InputError(f"{path}: not a whole EDF or BDF file: {error}") from error
    yield record
