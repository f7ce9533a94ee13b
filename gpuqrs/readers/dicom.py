"""Read DICOM waveforms. Of the patient's data, only age and sex are read."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.decompression import Inflater
from gpuqrs.readers.extras import reading_with
from gpuqrs.readers.record import Options, Record, record_from_vectors
from gpuqrs.readers.subject import Subject, parse_sex

_FILE_META_GROUP = 2  # the elements at the start, which are never compressed
_YEARS_PER_AGE_UNIT = {"Y": 1.0, "M": 1 / 12, "W": 7 / 365.25, "D": 1 / 365.25}


def is_dicom(head: bytes) -> bool:
    """Return whether a file's first bytes hold the DICOM signature."""
    return head[128:132] == b"DICM"


def _lead_name(channel: Any) -> str:
    """Return a channel's short lead name.

    It is cut from a description such as "Lead I (Einthoven)" or "aVR, augmented voltage, right".
    """
    meaning = next((str(code.get("CodeMeaning", "")) for code in channel.get("ChannelSourceSequence", ())), "")
    return re.sub(r"(?i)^lead\s+|\s*[(,].*", "", meaning) or str(channel.get("ChannelLabel", ""))


def _to_physical(channel: Any, stored: np.ndarray) -> np.ndarray:
    """Convert a channel's stored values to its physical unit."""
    gain = float(channel.get("ChannelSensitivity") or 1) * float(channel.get("ChannelSensitivityCorrectionFactor") or 1)
    return stored * gain + float(channel.get("ChannelBaseline") or 0)


def _check_deflated_size(path: Path, pydicom: Any) -> None:
    """Raise `InputError` if a DICOM file is deflated, and expands beyond the limit."""
    with path.open("rb") as file:
        pydicom.filereader.read_preamble(file, force=False)
        file_meta = pydicom.filereader.read_dataset(
            file, is_implicit_VR=False, is_little_endian=True, stop_when=lambda tag, *_: tag.group != _FILE_META_GROUP
        )
        if file_meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
            Inflater(path).check(file, file.tell(), path.stat().st_size, has_header=False)


def read(path: Path, options: Options) -> Iterator[Record]:
    """Yield the record in a DICOM file: its longest multiplex group, which is the rhythm and not a median beat."""
    with reading_with("pydicom", path, "DICOM") as pydicom, warnings.catch_warnings(action="ignore"):
        _check_deflated_size(path, pydicom)
        dataset = pydicom.dcmread(path)
        groups = dataset.get("WaveformSequence")
        if not groups:
            raise InputError(f"{path}: is a DICOM file with no waveform")
        longest = max(range(len(groups)), key=lambda k: groups[k].NumberOfWaveformSamples / groups[k].SamplingFrequency)
        if groups[longest].WaveformSampleInterpretation in ("MB", "AB"):
            raise InputError(f"{path}: its samples are companded, which is for audio")
        channels = groups[longest].ChannelDefinitionSequence
        stored = pydicom.waveforms.multiplex_array(dataset, longest)
        units = [
            next((str(code.CodeValue) for code in channel.get("ChannelSensitivityUnitsSequence", ())), "")
            for channel in channels
        ]
        values = [
            _to_physical(channel, column.astype(np.float64)) for channel, column in zip(channels, stored.T, strict=True)
        ]
        record = record_from_vectors(
            path, values, float(groups[longest].SamplingFrequency), list(map(_lead_name, channels)), units
        )
        age = re.fullmatch(r"(\d+)([YMWD])", str(dataset.get("PatientAge", "")))
        record.subject = Subject(
            int(age[1]) * _YEARS_PER_AGE_UNIT[age[2]] if age else None, parse_sex(str(dataset.get("PatientSex", "")))
        )
    yield record
