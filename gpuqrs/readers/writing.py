"""Writing signals, in forms that the readers take back."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from gpuqrs._util.files import Place, folder_and_name, inert
from gpuqrs._util.signals import PIECE, Signal, pieces
from gpuqrs.errors import InputError
from gpuqrs.readers.record import MISSING

SUFFIXES = (".csv", ".npy", ".hea")


def _frames(leads: Sequence[Signal]) -> Iterator[tuple[int, np.ndarray]]:
    """Stretches of (samples, leads), each with its first sample's number."""
    for piece in pieces(len(leads[0]), PIECE // len(leads)):
        yield piece.start, np.column_stack([lead[piece] for lead in leads])


def _filling_gain(lead: Signal) -> float:
    peak = max((np.nan_to_num(np.abs(lead[piece]), posinf=0).max() for piece in pieces(len(lead))), default=0)
    return float(f"{32000 / peak:.3g}") if peak else 1.0


def write_wfdb(header: Place, leads: Sequence[Signal], fs: float, names: Sequence[str], units: Sequence[str]) -> None:
    """Format 16, with each lead's gain chosen to fill the range. The header is written last."""
    folder, header_name = folder_and_name(header)
    stem = Path(header_name).stem
    if not re.fullmatch(r"[A-Za-z0-9_-]+\.hea", header_name):
        raise InputError(f"{header}: other tools open a WFDB name only of letters, digits, _ and -, that ends in .hea")
    gains = [_filling_gain(lead) for lead in leads]
    firsts, sums = np.zeros((2, len(leads)), np.int16)
    with folder.filling(f"{stem}.dat") as partial, partial.open("wb") as file:
        for start, frames in _frames(leads):
            scaled = np.rint(frames * gains)
            digital = np.where(np.isfinite(scaled), scaled, MISSING["int16"]).astype("<i2")
            file.write(digital.tobytes())
            firsts = firsts if start else digital[0]
            sums += digital.sum(axis=0, dtype=np.int16)
    lines = [f"{stem} {len(leads)} {fs:.12g} {len(leads[0])}"]
    for first, checksum, gain, name, unit in zip(firsts, sums, gains, names, units, strict=True):
        scale = f"{np.format_float_positional(gain, trim='-')}/{unit.replace('µ', 'u').replace(' ', '') or 'adu'}"
        lines.append(f"{stem}.dat 16 {scale} 16 0 {first} {checksum} 0 {name}")
    folder.write(header_name, "\n".join([*lines, ""]).encode())


def write_csv(file: IO[str], leads: Sequence[Signal], fs: float, names: Sequence[str], units: Sequence[str]) -> None:
    titles = [inert(f"{name} [{unit}]" if unit else name) for name, unit in zip(names, units, strict=True)]
    csv.writer(file, lineterminator="\n").writerow(["time [s]", *titles])
    for start, frames in _frames(leads):
        time = (start + np.arange(len(frames))) / fs
        np.savetxt(file, np.column_stack([time, frames]), fmt=["%.6f"] + ["%.7g"] * len(leads), delimiter=",")


def write_npy(file: IO[bytes], leads: Sequence[Signal]) -> None:
    shape = (len(leads[0]), len(leads))
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    for _, frames in _frames(leads):
        file.write(frames.astype("<f8").tobytes())
