"""Writing signals, in forms that the readers take back."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from gpuqrs._files import inert
from gpuqrs.errors import InputError
from gpuqrs.readers.record import MISSING

SUFFIXES = (".csv", ".npy", ".hea")


def write_wfdb(header: Path, leads: np.ndarray, fs: float, names: Sequence[str], units: Sequence[str]) -> None:
    """Format 16, with each lead's gain chosen to fill the range. The header is written last."""
    data = header.with_suffix(".dat")
    if len(data.name.split()) > 1:
        raise InputError(f"{header}: a WFDB record's name cannot hold spaces")
    peaks = np.nan_to_num(np.abs(leads), posinf=0).max(axis=1, initial=0)
    gains = [float(f"{32000 / peak:.3g}") if peak else 1.0 for peak in peaks]
    scaled = np.rint(leads * np.array(gains)[:, None])
    digital = np.where(np.isfinite(scaled), scaled, MISSING["int16"]).astype("<i2")
    data.write_bytes(digital.T.tobytes())
    lines = [f"{header.stem} {len(leads)} {fs:.12g} {leads.shape[1]}"]
    for values, gain, name, unit in zip(digital, gains, names, units, strict=True):
        scale = f"{np.format_float_positional(gain, trim='-')}/{unit.replace('µ', 'u').replace(' ', '') or 'adu'}"
        lines.append(f"{data.name} 16 {scale} 16 0 {values[:1].sum()} {values.sum(dtype=np.int16)} 0 {name}")
    header.write_text("\n".join(lines) + "\n", encoding="utf-8")


def write_csv(file: IO[str], leads: np.ndarray, fs: float, names: Sequence[str], units: Sequence[str]) -> None:
    titles = [inert(f"{name} [{unit}]" if unit else name) for name, unit in zip(names, units, strict=True)]
    csv.writer(file, lineterminator="\n").writerow(["time [s]", *titles])
    time = np.arange(leads.shape[1]) / fs
    np.savetxt(file, np.column_stack([time, *leads]), fmt=["%.6f"] + ["%.7g"] * len(leads), delimiter=",")
