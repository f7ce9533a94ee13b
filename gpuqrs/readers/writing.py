"""Write signals as WFDB, CSV or NumPy files that the readers can read back."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from gpuqrs._util.files import PathOrUrl, escape_formula, split_folder_and_name
from gpuqrs._util.signals import PIECE_SAMPLES, Signal, slice_into_pieces
from gpuqrs.errors import InputError
from gpuqrs.readers.record import MISSING_VALUE

SUFFIXES = (".csv", ".npy", ".hea")


def _iter_frames(leads: Sequence[Signal]) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the leads in blocks, each as the index of its first sample and an array of shape (samples, leads)."""
    for piece in slice_into_pieces(len(leads[0]), PIECE_SAMPLES // len(leads)):
        yield piece.start, np.column_stack([lead[piece] for lead in leads])


def _full_scale_gain(lead: Signal) -> float:
    """Return the gain, to three digits, that scales a lead's largest finite magnitude to nearly the limit of int16."""
    peak = max(
        (np.nan_to_num(np.abs(lead[piece]), posinf=0).max() for piece in slice_into_pieces(len(lead))), default=0
    )
    return float(f"{32000 / peak:.3g}") if peak else 1.0


def write_wfdb(
    header: PathOrUrl, leads: Sequence[Signal], fs: float, names: Sequence[str], units: Sequence[str]
) -> None:
    """Write leads as a WFDB record in format 16, with each lead's gain chosen to fill the range.

    `header` is where the .hea file goes. It is written last, after the .dat file beside it.
    """
    folder, header_name = split_folder_and_name(header)
    stem = Path(header_name).stem
    if not re.fullmatch(r"[A-Za-z0-9_-]+\.hea", header_name):
        raise InputError(f"{header}: other tools open a WFDB name only of letters, digits, _ and -, that ends in .hea")
    gains = [_full_scale_gain(lead) for lead in leads]
    initial_values, checksums = np.zeros((2, len(leads)), np.int16)
    with folder.atomic_file(f"{stem}.dat") as partial, partial.open("wb") as file:
        for start, frames in _iter_frames(leads):
            scaled = np.rint(frames * gains)
            digital = np.where(np.isfinite(scaled), scaled, MISSING_VALUE["int16"]).astype("<i2")
            file.write(digital.tobytes())
            initial_values = initial_values if start else digital[0]
            checksums += digital.sum(axis=0, dtype=np.int16)
    lines = [f"{stem} {len(leads)} {fs:.12g} {len(leads[0])}"]
    for initial_value, checksum, gain, name, unit in zip(initial_values, checksums, gains, names, units, strict=True):
        gain_field = f"{np.format_float_positional(gain, trim='-')}/{unit.replace('µ', 'u').replace(' ', '') or 'adu'}"
        lines.append(f"{stem}.dat 16 {gain_field} 16 0 {initial_value} {checksum} 0 {name}")
    folder.write(header_name, "\n".join([*lines, ""]).encode())


def write_csv(file: IO[str], leads: Sequence[Signal], fs: float, names: Sequence[str], units: Sequence[str]) -> None:
    """Write leads as CSV, with a first column of time in seconds and with the units in the header row."""
    titles = [escape_formula(f"{name} [{unit}]" if unit else name) for name, unit in zip(names, units, strict=True)]
    csv.writer(file, lineterminator="\n").writerow(["time [s]", *titles])
    for start, frames in _iter_frames(leads):
        time = (start + np.arange(len(frames))) / fs
        np.savetxt(file, np.column_stack([time, frames]), fmt=["%.6f"] + ["%.7g"] * len(leads), delimiter=",")


def write_npy(file: IO[bytes], leads: Sequence[Signal]) -> None:
    """Write leads as an .npy file of float64 with the shape (samples, leads), a block at a time."""
    shape = (len(leads[0]), len(leads))
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    for _, frames in _iter_frames(leads):
        file.write(frames.astype("<f8").tobytes())
