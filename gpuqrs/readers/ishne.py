"""Read ISHNE Holter files (Badilini 1998). Of the patient's data, only the sex is read."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.lead_names import STANDARD_LEADS
from gpuqrs.readers.record import Channel, Options, Record, iter_row_blocks
from gpuqrs.readers.subject import Subject

_MAGIC = b"ISHNE1.0"
# The data type and the byte offset of each field that is used.
_HEADER_FIELDS = {
    "samples": ("<i4", 14),
    "offset": ("<i4", 22),
    "sex": ("<i2", 128),
    "leads": ("<i2", 156),
    "codes": (("<i2", 12), 158),
    "nanovolts": (("<i2", 12), 206),
    "fs": ("<i2", 272),
}
_HEADER_DTYPE = np.dtype(_HEADER_FIELDS)  # type: ignore[call-overload]
_HEADER_BYTES = 522
_LEAD_NAME_OF_CODE = dict(enumerate(["ECG", "ECG", "ECG X", "ECG Y", "ECG Z", *STANDARD_LEADS, "ES", "AS", "AI"]))


def is_ishne(head: bytes) -> bool:
    """Return whether a file's first bytes are the ISHNE signature."""
    return head.startswith(_MAGIC)


def read(path: Path, options: Options) -> Iterator[Record]:
    """Yield the record in an ISHNE file, whose samples are memory-mapped."""
    with path.open("rb") as file:
        head = file.read(_HEADER_BYTES)
    if not is_ishne(head) or len(head) < _HEADER_BYTES:
        raise InputError(f"{path}: is not an ISHNE Holter file, and has no .hea file beside it")
    header, file_bytes = np.frombuffer(head, _HEADER_DTYPE, 1)[0], path.stat().st_size
    lead_count, offset, stated_samples = int(header["leads"]), int(header["offset"]), int(header["samples"])
    if not 1 <= lead_count <= header["codes"].size or not _HEADER_BYTES <= offset < file_bytes - 2 * lead_count:
        raise InputError(f"{path}: its ISHNE header is damaged, or no samples follow it")
    frames = (file_bytes - offset) // (2 * lead_count)
    if frames < stated_samples != frames * lead_count:  # some recorders count the samples of all leads together
        raise InputError(f"{path}: is truncated: it holds {frames:,} of {stated_samples:,} samples a lead")
    data = np.memmap(
        path, "<i2", "r", offset, (min(stated_samples, frames) if stated_samples > 0 else frames, lead_count)
    )
    channels = [
        Channel(_LEAD_NAME_OF_CODE.get(int(code), "ECG"), float(header["fs"]), len(data), "int16")
        for code in header["codes"][:lead_count]
    ]
    for k, resolution_nv in enumerate(header["nanovolts"][:lead_count].tolist()):
        if resolution_nv > 0:
            channels[k] = dataclasses.replace(channels[k], unit="mV", gain=1e6 / resolution_nv)
    subject = Subject(sex={1: "M", 2: "F"}.get(int(header["sex"])))
    yield Record(
        path,
        channels,
        lambda: (list(np.ascontiguousarray(block.T)) for block in iter_row_blocks(data)),
        subject=subject,
    )
