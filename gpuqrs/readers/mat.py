"""Read MATLAB files: the layouts of CPSC 2018, CPSC 2019 and DREAMER, or any file that holds one ECG."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.arrays import from_variables
from gpuqrs.readers.catalogue import CATALOGUE
from gpuqrs.readers.hdf5 import read_hdf5_variables
from gpuqrs.readers.lead_names import STANDARD_LEADS
from gpuqrs.readers.mat_structure import check_mat_structure
from gpuqrs.readers.record import Options, Record, as_columns, record_from_columns
from gpuqrs.readers.subject import Subject, parse_sex
from gpuqrs.scoring.annotations import Annotations

_CPSC_RATE_HZ = 500.0  # fixed by both challenges, and stated in neither's files
_NSTDB_NOISE_SHAPE = (650_000, 2)  # nstdb's three noise records, as converted to MAT


def _load_variables(path: Path) -> dict[str, Any]:
    """Return the variables of a MAT file of any version by name."""
    from scipy.io import loadmat

    try:
        check_mat_structure(path)
        content = loadmat(path, simplify_cells=True)
    except NotImplementedError:  # version 7.3, which is HDF5
        return read_hdf5_variables(path, "MATLAB 7.3")
    except (FileNotFoundError, InputError, PermissionError):
        raise
    except Exception as error:  # SciPy raises many kinds of exception on a damaged file
        raise InputError(f"{path}: not a whole MAT file: {error}") from error
    return {name: value for name, value in content.items() if not name.startswith("__")}


def _cell_items(cell: Any) -> list[Any]:
    """Return the items of a cell array as a list, also for a cell array of one item, which SciPy unwraps."""
    return list(cell) if isinstance(cell, list) or getattr(cell, "dtype", None) == object else [cell]  # noqa: E721


def _read_dreamer(path: Path, content: dict[str, Any]) -> Iterator[Record]:
    """Yield a record for the baseline and the stimulus phase of each film clip of each subject in DREAMER."""
    for subject, data in enumerate(_cell_items(content["Data"]), 1):
        for phase in ("baseline", "stimuli"):
            for clip, values in enumerate(_cell_items(data["ECG"][phase]), 1):
                record = record_from_columns(path, as_columns(path, values), float(content["ECG_SamplingRate"]))
                record.is_all_ecg, record.part = True, f"subject{subject:02}/{phase}{clip:02}"
                yield record


def _read_cpsc2019(path: Path, number: str, values: np.ndarray) -> Record:
    """Build a CPSC 2019 record, with the reference beats in ../ref/R_NUMBER.mat if that file exists."""
    record = record_from_columns(path, as_columns(path, values), _CPSC_RATE_HZ)
    label_file = path.parent.parent / "ref" / f"R_{number}.mat"
    record.files.append(label_file)
    if label_file.is_file():
        peaks = _load_variables(label_file).get("R_peak")
        if peaks is None:
            raise InputError(f"{label_file}: has no variable R_peak")
        record.annotations = Annotations.from_beats(np.sort(np.ravel(peaks).astype(np.int64)), _CPSC_RATE_HZ)
        record.annotator = "ref"
    return record


def read(path: Path, options: Options) -> Iterator[Record]:
    """Yield the records in a MAT file, by the layout of a known database or else by searching its variables."""
    top_level = _load_variables(path)
    struct_fields = next((value for value in top_level.values() if isinstance(value, dict)), {})
    cpsc2019_name = re.fullmatch(r"data_(\d{5})", path.stem)
    if {"Data", "ECG_SamplingRate"} <= struct_fields.keys():
        yield from _read_dreamer(path, struct_fields)
    elif "ECG" in top_level and {"sex", "age", "data"} <= struct_fields.keys():  # CPSC 2018
        values = as_columns(path, struct_fields["data"])
        names = STANDARD_LEADS if values.shape[1] == 12 else []
        record = record_from_columns(path, values, _CPSC_RATE_HZ, names, ["mV"] * values.shape[1])
        age = (
            float(struct_fields["age"])
            if np.size(struct_fields["age"]) == 1 and not isinstance(struct_fields["age"], str)
            else np.nan
        )
        record.subject = Subject(age if age >= 0 else None, parse_sex(str(struct_fields["sex"])))
        yield record
    elif cpsc2019_name and np.size(top_level.get("ecg", ())) == 5000:
        yield _read_cpsc2019(path, cpsc2019_name[1], top_level["ecg"])
    elif [name for name in ("BW", "EM", "MA") if getattr(top_level.get(name), "shape", None) == _NSTDB_NOISE_SHAPE]:
        yield dataclasses.replace(from_variables(path, top_level, Options(fs=CATALOGUE["nstdb"].fs)), is_all_ecg=True)
    else:
        variables = {
            name: value for name, value in {**top_level, **struct_fields}.items() if not isinstance(value, list)
        }
        yield from_variables(path, variables, options)
