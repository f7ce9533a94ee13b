"""EDF and EDF+. The patient fields of the header are never read."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs._signals import PIECE
from gpuqrs.errors import InputError
from gpuqrs.readers.record import MISSING, Channel, Options, Record
from gpuqrs.scoring.annotations import CLASS_OF_CODE, SYMBOLS, Annotations, Q

_FEWEST_BEATS = 5  # fewer one-letter annotations than this are not a beat list


def _open(path: Path) -> Any:
    import edfio

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # edfio only warns of a truncated file
        warnings.filterwarnings("ignore", r".*indicates -1 data records")  # a recorder that never knew
        return edfio.read_edf(path, lazy_load_data=True, header_encoding="latin-1")


def _slices(path: Path, wanted: Sequence[int]) -> Iterator[list[np.ndarray]]:
    edf = _open(path)
    step = max(PIECE // sum(signal.samples_per_data_record for signal in edf.signals), 1)
    for first in range(0, edf.num_data_records, step):
        start, stop = (n * edf.data_record_duration for n in (first, min(first + step, edf.num_data_records)))
        signals = _open(path).signals  # a fresh memory map, so that the pages of the last can go
        yield [signals[k].get_digital_slice(start, stop) for k in wanted]


def _channel(path: Path, edf: Any, number: int) -> Channel:
    signal = edf.signals[number]
    gain = (signal.digital_max - signal.digital_min) / (signal.physical_max - signal.physical_min)
    # EDF has no missing value, so a channel that reaches the lowest int16 needs a wider type.
    reaches = signal.digital_min == MISSING["int16"] and any(
        values.min() == MISSING["int16"] for (values,) in _slices(path, [number])
    )
    return Channel(
        signal.label,
        signal.sampling_frequency,
        edf.num_data_records * signal.samples_per_data_record,
        "int32" if reaches else "int16",
        signal.physical_dimension,
        gain,
        signal.digital_min - gain * signal.physical_min,
    )


def _beat_annotations(edf: Any, fs: float) -> Annotations | None:
    marks = [(a.onset, SYMBOLS.index(a.text)) for a in edf.annotations if len(a.text) == 1 and a.text in SYMBOLS]
    code = np.array([code for _, code in marks], np.uint8)
    if np.count_nonzero(CLASS_OF_CODE[code] <= Q) < _FEWEST_BEATS:
        return None
    return Annotations(np.array([round(onset * fs) for onset, _ in marks], np.int64), code, fs)


def read(path: Path, options: Options) -> Iterator[Record]:
    try:
        edf = _open(path)
        continuous = edf.is_continuous
        channels = [_channel(path, edf, number) for number in range(len(edf.signals))]
        beats = _beat_annotations(edf, max(channel.fs for channel in channels))
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # edfio raises many kinds on a damaged header
        raise InputError(f"{path}: not a whole EDF file: {error}") from error
    if not continuous:
        raise InputError(f"{path}: is an EDF+D file with gaps in time; split it into continuous files")

    def pieces() -> Iterator[list[np.ndarray]]:
        for piece in _slices(path, range(len(channels))):
            yield [values.astype(channel.dtype) for values, channel in zip(piece, channels, strict=True)]

    yield Record(path, channels, pieces, beats, "edf" if beats else None)
