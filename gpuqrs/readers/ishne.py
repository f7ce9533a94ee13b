"""ISHNE Holter files (Badilini 1998). Of the patient, only the sex is read."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.lead_names import STANDARD_LEADS
from gpuqrs.readers.record import Channel, Options, Record, stretches
from gpuqrs.readers.subject import Subject

_MAGIC = b"ISHNE1.0"
_FIELDS = {
    "samples": ("<i4", 14),
    "offset": ("<i4", 22),
    "sex": ("<i2", 128),
    "leads": ("<i2", 156),
    "codes": (("<i2", 12), 158),
    "nanovolts": (("<i2", 12), 206),
    "fs": ("<i2", 272),
}
_HEADER, _HEADER_BYTES = np.dtype(_FIELDS), 522  # type: ignore[call-overload]
_NAMES = dict(enumerate(["ECG", "ECG", "ECG X", "ECG Y", "ECG Z", *STANDARD_LEADS, "ES", "AS", "AI"]))


def is_ishne(head: bytes) -> bool:
    return head.startswith(_MAGIC)


def read(path: Path, options: Options) -> Iterator[Record]:
    with path.open("rb") as file:
        head = file.read(_HEADER_BYTES)
    if not is_ishne(head) or len(head) < _HEADER_BYTES:
        raise InputError(f"{path}: is not an ISHNE Holter file, and has no .hea file beside it")
    header, size = np.frombuffer(head, _HEADER, 1)[0], path.stat().st_size
    count, offset, stated = int(header["leads"]), int(header["offset"]), int(header["samples"])
    if not 1 <= count <= header["codes"].size or not _HEADER_BYTES <= offset < size - 2 * count:
        raise InputError(f"{path}: its ISHNE header is damaged, or no samples follow it")
    frames = (size - offset) // (2 * count)
    if frames < stated != frames * count:  # some recorders count the samples of all leads together
        raise InputError(f"{path}: is truncated: it holds {frames:,} of {stated:,} samples a lead")
    data = np.memmap(path, "<i2", "r", offset, (min(stated, frames) if stated > 0 else frames, count))
    channels = [
        Channel(_NAMES.get(int(code), "ECG"), float(header["fs"]), len(data), "int16")
        for code in header["codes"][:count]
    ]
    for k, step in enumerate(header["nanovolts"][:count].tolist()):
        channels[k] = dataclasses.replace(channels[k], unit="mV", gain=1e6 / step) if step > 0 else channels[k]
    subject = Subject(sex={1: "M", 2: "F"}.get(int(header["sex"])))
    yield Record(
        path, channels, lambda: (list(np.ascontiguousarray(own.T)) for own in stretches(data)), subject=subject
    )
