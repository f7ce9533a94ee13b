"""NumPy files, and the search for a signal and its rate among named arrays."""

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.record import Options, Record, as_columns, from_columns, need_rate

_RATES = ("fs", "sampling_rate", "sample_rate", "samplingrate", "sfreq", "srate")
_SIGNALS = ("ecg", "signal", "signals", "val", "data")


def from_variables(path: Path, variables: Mapping[str, Any], options: Options) -> Record:
    arrays = {name: np.asarray(value) for name, value in variables.items()}
    arrays = {name: value for name, value in arrays.items() if value.dtype.kind in "iuf"}
    rates = [float(value.item()) for name, value in arrays.items() if name.lower() in _RATES and value.size == 1]
    long = [name for name, value in arrays.items() if value.size > 1]
    chosen = [name for name in long if name.lower() in _SIGNALS] or long
    if len(chosen) != 1:
        found = ", ".join(long) or "no numeric array"
        raise InputError(f"{path}: cannot tell which variable is the ECG among {found}; call it 'ecg'")
    fs = need_rate(path, rates[0] if rates else options.fs)
    return from_columns(path, as_columns(path, arrays[chosen[0]]), fs)


def read(path: Path, options: Options) -> Iterator[Record]:
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        variables = {"ecg": content} if isinstance(content, np.ndarray) else dict(content)
    except (EOFError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not a whole NumPy file of numbers: {error}") from error
    yield from_variables(path, variables, options)
