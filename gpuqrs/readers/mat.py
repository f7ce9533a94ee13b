"""MATLAB files: the layouts of CPSC 2018, CPSC 2019 and DREAMER, or any one signal."""

import dataclasses
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion, expanded_bytes
from gpuqrs.readers.arrays import from_variables
from gpuqrs.readers.catalogue import CATALOGUE
from gpuqrs.readers.hdf5 import variables_of
from gpuqrs.readers.lead_names import STANDARD_LEADS
from gpuqrs.readers.record import Options, Record, as_columns, from_columns
from gpuqrs.readers.subject import Subject, sex_of
from gpuqrs.scoring.annotations import Annotations

_CPSC_RATE = 500.0  # fixed by both challenges, and stated in neither's files
_NOISE_SHAPE = (650_000, 2)  # nstdb's three noise records, as converted to MAT
_HEADER, _COMPRESSED = 128, 15  # of a MAT file from version 5 on: its size, and the tag of a compressed variable
_MOST_DEFLATE = 1032  # times that zlib can shrink anything


def _check_expansion(path: Path) -> None:
    """Count what the variables really expand to, since the sizes that they state may be false."""
    size, expanded = path.stat().st_size, 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER)[-2:])
        file.seek(_HEADER - 4)
        is_hdf5 = 2 in file.read(2)
        file.seek(_HEADER)
        if not order or is_hdf5 or size * _MOST_DEFLATE <= expanded_bytes(size):
            return
        while len(tag := file.read(8)) == 8:
            kind, count = struct.unpack(f"{order}2I", tag)
            end, stream = file.tell() + count, zlib.decompressobj()
            while kind == _COMPRESSED and not stream.eof and (block := file.read(min(end - file.tell(), 1 << 14))):
                expanded += len(stream.decompress(block))
                check_expansion(path, size, expanded)
            file.seek(end)


def _load(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        _check_expansion(path)
        content = loadmat(path, simplify_cells=True)
    except NotImplementedError:  # it is HDF5
        return variables_of(path, "MATLAB 7.3")
    except (FileNotFoundError, InputError, PermissionError):
        raise
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError(f"{path}: not a whole MAT file: {error}") from error
    return {name: value for name, value in content.items() if not name.startswith("__")}


def _items(cell: Any) -> list[Any]:
    """A cell array's items. Loading unwraps a cell of one."""
    return list(cell) if isinstance(cell, list) or getattr(cell, "dtype", None) == object else [cell]  # noqa: E721


def _dreamer(path: Path, content: dict[str, Any]) -> Iterator[Record]:
    for subject, data in enumerate(_items(content["Data"]), 1):
        for phase in ("baseline", "stimuli"):
            for clip, values in enumerate(_items(data["ECG"][phase]), 1):
                record = from_columns(path, as_columns(path, values), float(content["ECG_SamplingRate"]))
                record.is_all_ecg, record.part = True, f"subject{subject:02}/{phase}{clip:02}"
                yield record


def _cpsc2019(path: Path, number: str, values: np.ndarray) -> Record:
    record = from_columns(path, as_columns(path, values), _CPSC_RATE)
    labels = path.parent.parent / "ref" / f"R_{number}.mat"
    record.files.append(labels)
    if labels.is_file():
        peaks = _load(labels).get("R_peak")
        if peaks is None:
            raise InputError(f"{labels}: has no variable R_peak")
        record.annotations = Annotations.of_beats(np.sort(np.ravel(peaks).astype(np.int64)), _CPSC_RATE)
        record.annotator = "ref"
    return record


def read(path: Path, options: Options) -> Iterator[Record]:
    content = _load(path)
    fields = next((value for value in content.values() if isinstance(value, dict)), {})
    numbered = re.fullmatch(r"data_(\d{5})", path.stem)
    if {"Data", "ECG_SamplingRate"} <= fields.keys():
        yield from _dreamer(path, fields)
    elif "ECG" in content and {"sex", "age", "data"} <= fields.keys():
        values = as_columns(path, fields["data"])
        names = STANDARD_LEADS if values.shape[1] == 12 else []
        record = from_columns(path, values, _CPSC_RATE, names, ["mV"] * values.shape[1])
        age = float(fields["age"]) if np.size(fields["age"]) == 1 and not isinstance(fields["age"], str) else np.nan
        record.subject = Subject(age if age >= 0 else None, sex_of(str(fields["sex"])))
        yield record
    elif numbered and np.size(content.get("ecg", ())) == 5000:
        yield _cpsc2019(path, numbered[1], content["ecg"])
    elif [name for name in ("BW", "EM", "MA") if getattr(content.get(name), "shape", None) == _NOISE_SHAPE]:
        yield dataclasses.replace(from_variables(path, content, Options(fs=CATALOGUE["nstdb"].fs)), is_all_ecg=True)
    else:
        plain = {name: value for name, value in {**content, **fields}.items() if not isinstance(value, list)}
        yield from_variables(path, plain, options)
