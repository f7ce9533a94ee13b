"""DICOM waveforms. Of the patient, only age and sex are read."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.extras import reading_with
from gpuqrs.readers.record import Options, Record, from_vectors
from gpuqrs.readers.subject import Subject, sex_of

_YEARS = {"Y": 1.0, "M": 1 / 12, "W": 7 / 365.25, "D": 1 / 365.25}


def is_dicom(head: bytes) -> bool:
    return head[128:132] == b"DICM"


def _name(channel: Any) -> str:
    """Such as "Lead I (Einthoven)", or "aVR, augmented voltage, right"."""
    meaning = next((str(code.get("CodeMeaning", "")) for code in channel.get("ChannelSourceSequence", ())), "")
    return re.sub(r"(?i)^lead\s+|\s*[(,].*", "", meaning) or str(channel.get("ChannelLabel", ""))


def _physical(channel: Any, stored: np.ndarray) -> np.ndarray:
    gain = float(channel.get("ChannelSensitivity") or 1) * float(channel.get("ChannelSensitivityCorrectionFactor") or 1)
    return stored * gain + float(channel.get("ChannelBaseline") or 0)


def read(path: Path, options: Options) -> Iterator[Record]:
    """The longest group, which is the rhythm and not a median beat."""
    with reading_with("pydicom", path, "DICOM") as pydicom, warnings.catch_warnings(action="ignore"):
        content = pydicom.dcmread(path)
        groups = content.get("WaveformSequence")
        if not groups:
            raise InputError(f"{path}: is a DICOM file with no waveform")
        longest = max(range(len(groups)), key=lambda k: groups[k].NumberOfWaveformSamples / groups[k].SamplingFrequency)
        if groups[longest].WaveformSampleInterpretation in ("MB", "AB"):
            raise InputError(f"{path}: its samples are companded, which is for audio")
        channels, stored = (
            groups[longest].ChannelDefinitionSequence,
            pydicom.waveforms.multiplex_array(content, longest),
        )
        units = [
            next((str(code.CodeValue) for code in own.get("ChannelSensitivityUnitsSequence", ())), "")
            for own in channels
        ]
        values = [_physical(own, column.astype(np.float64)) for own, column in zip(channels, stored.T, strict=True)]
        record = from_vectors(path, values, float(groups[longest].SamplingFrequency), list(map(_name, channels)), units)
        age = re.fullmatch(r"(\d+)([YMWD])", str(content.get("PatientAge", "")))
        record.subject = Subject(
            int(age[1]) * _YEARS[age[2]] if age else None, sex_of(str(content.get("PatientSex", "")))
        )
    yield record
