"""Beat lists in files: WFDB annotations and CSV."""

import itertools
import math
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.tables.columns import TIME_NAME, seconds_per_unit
from gpuqrs.readers.tables.text import read_table
from gpuqrs.scoring.annotations import QUALITY, RHYTHM, SYMBOLS, Annotations, Episode
from gpuqrs.scoring.matching import merged

ANNOTATORS = ("atr", "ecg", "qrs", "beats.csv", "syn")  # looked for in this order, unless one is named
NO_ANNOTATOR = "none"
SCORED = "scored.csv"  # the stretches that are labelled, if not all

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_NOISE, _NOTE, _RHYTHM, _LAST_CODE, _SKIP, _SUBTYPE, _AUX = 14, 22, 28, 49, 59, 61, 63
_MARKED_CHANNELS = 4  # for which a noise mark has bits: first noisy, then unreadable
_LONGEST_STEP = 1023
_RESOLUTION = re.compile(rb"## time resolution: (\d+\.?\d*)")
_SAMPLE_NAME = re.compile(r"sampl|peak|^beats?$|^index$|^qrs$", re.IGNORECASE)
_LABEL_NAME = re.compile(r"label|symbol|type|class|annot", re.IGNORECASE)


def _runs(kind: str, changes: Iterable[tuple[float, str]], channel: int | None = None) -> Iterator[Episode]:
    """From the times at which a state begins. An empty state is no episode."""
    starts = [next(same) for _, same in itertools.groupby(sorted(changes, key=lambda own: own[0]), lambda own: own[1])]
    for (start, name), (stop, _) in itertools.pairwise([*starts, (math.inf, "")]):
        if name and stop > start:
            yield Episode(kind, name, start, stop, channel)


def _episodes(rhythms: list[tuple[int, str]], noises: list[list[int]], fs: float) -> list[Episode]:
    def state(bits: int, channel: int) -> str:
        return "unreadable" if bits >> (_MARKED_CHANNELS + channel) & 1 else "noisy" * (bits >> channel & 1)

    episodes = list(_runs(RHYTHM, ((at / fs, name) for at, name in rhythms)))
    for channel in range(_MARKED_CHANNELS if noises else 0):
        episodes += _runs(QUALITY, ((at / fs, state(bits, channel)) for at, bits in noises), channel)
    return episodes


def _read_wfdb(path: Path, fs: float) -> Annotations:
    content = path.read_bytes()
    words = np.frombuffer(content[: len(content) // 2 * 2], "<u2").tolist()
    samples, codes, time, i = [], [], 0, 0
    rhythms, noises = [], []
    while i < len(words) and words[i]:
        code, value = divmod(words[i], _LONGEST_STEP + 1)
        i += 1
        if code < _SKIP:
            time += value
            if code:
                samples.append(time)
                codes.append(code)
            if code == _NOISE:
                noises.append([time, 0])
        elif code == _SUBTYPE and codes[-1:] == [_NOISE]:
            noises[-1][1] = value
        elif code == _SKIP and i + 1 < len(words):
            time += ((words[i] << 16 | words[i + 1]) ^ 2**31) - 2**31
            i += 2
        elif code == _AUX:
            note = content[2 * i : 2 * i + value]
            if time == 0 and codes[-1:] == [_NOTE]:  # about the file, not the ECG
                stated = _RESOLUTION.match(note)
                fs = float(stated[1]) if stated else fs
                del samples[-1], codes[-1]
            elif codes[-1:] == [_RHYTHM] and (named := re.match(rb"\(([!-~]{1,16})", note)):
                rhythms.append((time, named[1].decode()))
            i += (value + 1) // 2
    # Bytes after the end marker mean nothing, unless nothing before it looks like annotations.
    is_foreign = any(words[i:]) and (not codes or max(codes) > _LAST_CODE or min(samples) < 0)
    if i >= len(words) or is_foreign or not fs > 0:
        raise InputError(f"{path}: is truncated, or not a WFDB annotation file")
    order = np.argsort(samples, kind="stable")
    sample, kinds = np.array(samples, np.int64)[order], np.array(codes, np.uint8)[order]
    return Annotations(sample, kinds, fs, episodes=_episodes(rhythms, noises, fs))


def _read_csv(path: Path, fs: float) -> Annotations:
    if re.fullmatch(rb"\W*samples?[a-z_,;\s]*", path.read_bytes()[:200], re.IGNORECASE):  # no beats were found
        return Annotations.of_beats(np.empty(0, np.int64), fs)
    table = read_table(path, keep_words=True)
    numeric = [k for k, column in enumerate(table.columns) if column.kind != "text"]
    timed = [k for k in numeric if seconds_per_unit(table.columns[k]) or TIME_NAME.search(table.columns[k].name)]
    counted = [k for k in numeric if k not in timed and _SAMPLE_NAME.search(table.columns[k].name)]
    if not counted and not timed and len(numeric) > 1:
        raise InputError(f"{path}: has several columns of numbers; name one 'sample' or 'time_s'")
    k = (counted or timed or numeric)[0]
    values, unit = np.array(table.values[k]), seconds_per_unit(table.columns[k])
    if not (values >= 0).all() or not np.isfinite(values).all():
        raise InputError(f"{path}: has a blank or negative beat position")
    if not unit and (k in timed or (values % 1).any()):
        raise InputError(f"{path}: cannot tell the unit of its beats; name the column sample, time_s or time_ms")
    sample = np.floor(values * (unit * fs if unit else 1) + 0.5).astype(np.int64)
    named = [n for n in table.words if _LABEL_NAME.search(table.columns[n].name) or not table.columns[n].name]
    labels = [word or "N" for word in table.words[named[0]]] if named else ["N"] * sample.size
    for label in set(labels):
        if len(label) != 1 or label not in SYMBOLS:
            raise InputError(f"{path}: {label[:20]!r} is not a WFDB annotation symbol, such as N, S or V")
    order = np.argsort(sample, kind="stable")
    return Annotations(sample[order], np.array([SYMBOLS.index(s) for s in labels], np.uint8)[order], fs)


def read_annotations(path: Path, fs: float, frame_rate: float | None = None) -> Annotations:
    """CSV counts samples at `fs`. A WFDB file counts frames, unless it states its own rate."""
    try:
        return _read_csv(path, fs) if path.suffix.lower() in TEXT_SUFFIXES else _read_wfdb(path, frame_rate or fs)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def read_stretches(path: Path, fs: float) -> np.ndarray:
    """Rows of `start,stop` in samples, as ordered stretches in seconds that do not overlap."""
    if not re.search(rb"\d", path.read_bytes()):  # none at all
        return np.empty((0, 2))
    table = read_table(path)
    names = [column.name.lower() for column in table.columns]
    if names not in (["start", "stop"], ["", ""]) or any(column.unit for column in table.columns):
        raise InputError(f"{path}: must have the two columns start and stop, in samples")
    start, stop = table.values
    if not ((start >= 0) & (start <= stop) & (start % 1 == 0) & (stop % 1 == 0)).all():
        raise InputError(f"{path}: each row must be two whole samples from 0 on, the start first")
    return np.reshape(merged(zip(start.tolist(), stop.tolist(), strict=True)), (-1, 2)) / fs


def encode_annotations(annotations: Annotations) -> bytes:
    """A WFDB annotation file that states its rate. Unlike `wfdb.wrann`, this takes an empty list."""
    note = f"## time resolution: {annotations.fs:.12g}".encode()
    out = bytearray(struct.pack("<2H", _NOTE << 10, _AUX << 10 | len(note)) + note + b"\0" * (len(note) % 2))
    for step, code in zip(np.diff(annotations.sample, prepend=0).tolist(), annotations.code.tolist(), strict=True):
        while step > _LONGEST_STEP:
            skipped = min(step, 2**31 - 1)
            out += struct.pack("<3H", _SKIP << 10, skipped >> 16, skipped & 0xFFFF)
            step -= skipped
        out += struct.pack("<H", code << 10 | step)
    return bytes(out + b"\0\0")
