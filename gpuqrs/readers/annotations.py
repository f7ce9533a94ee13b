"""Read beat annotations from WFDB and CSV files, and encode them in the WFDB format."""

import itertools
import math
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import MAX_ANNOTATIONS, check_file_limit
from gpuqrs.readers.decompression import read_blocks
from gpuqrs.readers.tables.columns import TIME_COLUMN_NAME, seconds_per_unit
from gpuqrs.readers.tables.text import read_table
from gpuqrs.readers.text import TEXT_SUFFIXES
from gpuqrs.scoring.annotations import MASK_ADVICE, QUALITY, RHYTHM, SYMBOLS, Annotations, Episode, is_mask
from gpuqrs.scoring.exclusions import merge_spans

DEFAULT_ANNOTATORS = ("atr", "ecg", "qrs", "beats.csv", "syn")  # looked for in this order, unless one is named
NO_ANNOTATOR = "none"
SCORED_SUFFIX = "scored.csv"  # lists the labelled intervals of a record that is only partly labelled

# A WFDB annotation file is a series of 16-bit words, each with a 6-bit code above a 10-bit value. In an annotation's
# word, the value is the number of samples since the previous annotation.
_NOISE_CODE = 14  # a change of signal quality
_NOTE_CODE = 22  # a comment
_RHYTHM_CODE = 28  # a change of rhythm
_MAX_ANNOTATION_CODE = 49
_SKIP_CODE = 59  # the next two words hold a step in time that is too long for 10 bits
_SUBTYPE_CODE = 61  # the value is the subtype of the previous annotation
_AUX_CODE = 63  # the value is the length in bytes of the text that follows, which belongs to the previous annotation
_NOISE_CHANNELS = 4  # a noise annotation's subtype has a "noisy" bit for each, then an "unreadable" bit for each
_MAX_STEP_SAMPLES = 1023
_TIME_RESOLUTION_NOTE = re.compile(rb"## time resolution: (\d+\.?\d*)")
_SAMPLE_COLUMN_NAME = re.compile(r"sampl|peak|^beats?$|^index$|^qrs$", re.IGNORECASE)
_LABEL_COLUMN_NAME = re.compile(r"label|symbol|type|class|annot", re.IGNORECASE)


def _episodes_from_changes(
    kind: str, changes: Iterable[tuple[float, str]], channel: int | None = None
) -> Iterator[Episode]:
    """Yield an episode for each run of one state, from the time in seconds at which each state begins.

    A state with an empty name gives no episode. The last episode stops at infinity.
    """
    in_order = sorted(changes, key=lambda change: change[0])
    starts = [next(repeats) for _, repeats in itertools.groupby(in_order, lambda change: change[1])]
    for (start, name), (stop, _) in itertools.pairwise([*starts, (math.inf, "")]):
        if name and stop > start:
            yield Episode(kind, name, start, stop, channel)


def _rhythm_and_quality_episodes(
    rhythm_changes: list[tuple[int, str]], noise_changes: list[list[int]], fs: float
) -> list[Episode]:
    """Convert WFDB rhythm annotations, as (sample, name), and noise annotations, as (sample, subtype), to episodes."""

    def quality(bits: int, channel: int) -> str:
        """Return "unreadable", "noisy" or empty text for one channel, from the subtype of a noise annotation."""
        if bits >> (_NOISE_CHANNELS + channel) & 1:
            return "unreadable"
        return "noisy" if bits >> channel & 1 else ""

    episodes = list(_episodes_from_changes(RHYTHM, ((sample / fs, name) for sample, name in rhythm_changes)))
    for channel in range(_NOISE_CHANNELS if noise_changes else 0):
        episodes += _episodes_from_changes(
            QUALITY, ((sample / fs, quality(bits, channel)) for sample, bits in noise_changes), channel
        )
    return episodes


def _read_wfdb(path: Path, fs: float) -> Annotations:
    """Read a WFDB annotation file, whose times count at `fs` unless it states a time resolution."""
    check_file_limit(path, "16-bit words", path.stat().st_size // 2, MAX_ANNOTATIONS)
    content = path.read_bytes()
    words = np.frombuffer(content[: len(content) // 2 * 2], "<u2").tolist()
    samples, codes, time, i = [], [], 0, 0
    rhythm_changes, noise_changes = [], []
    while i < len(words) and words[i]:
        code, value = divmod(words[i], _MAX_STEP_SAMPLES + 1)
        i += 1
        if code < _SKIP_CODE:
            time += value
            if code:
                samples.append(time)
                codes.append(code)
            if code == _NOISE_CODE:
                noise_changes.append([time, 0])
        elif code == _SUBTYPE_CODE and codes[-1:] == [_NOISE_CODE]:
            noise_changes[-1][1] = value
        elif code == _SKIP_CODE and i + 1 < len(words):
            time += ((words[i] << 16 | words[i + 1]) ^ 2**31) - 2**31
            i += 2
        elif code == _AUX_CODE:
            note = content[2 * i : 2 * i + value]
            if time == 0 and codes[-1:] == [_NOTE_CODE]:  # a note about the file, not about the ECG
                resolution = _TIME_RESOLUTION_NOTE.match(note)
                fs = float(resolution[1]) if resolution else fs
                del samples[-1], codes[-1]
            elif codes[-1:] == [_RHYTHM_CODE] and (rhythm_name := re.match(rb"\(([!-~]{1,16})", note)):
                rhythm_changes.append((time, rhythm_name[1].decode()))
            i += (value + 1) // 2
    # Bytes after the end marker are ignored, unless what comes before it does not look like annotations either.
    is_other_format = any(words[i:]) and (not codes or max(codes) > _MAX_ANNOTATION_CODE or min(samples) < 0)
    if i >= len(words) or is_other_format or not fs > 0:
        raise InputError(f"{path}: is truncated, or not a WFDB annotation file")
    order = np.argsort(samples, kind="stable")
    sorted_samples, sorted_codes = np.array(samples, np.int64)[order], np.array(codes, np.uint8)[order]
    return Annotations(
        sorted_samples, sorted_codes, fs, episodes=_rhythm_and_quality_episodes(rhythm_changes, noise_changes, fs)
    )


def _read_text_within_limit(path: Path) -> bytes:
    """Return the bytes of a text file of annotations, or raise `InputError` if it has more lines than the limit."""
    with path.open("rb") as file:
        line_count = 0
        for block in read_blocks(file, path.stat().st_size):
            line_count += max(block.count(b"\n"), block.count(b"\r"))
            check_file_limit(path, "lines", line_count, MAX_ANNOTATIONS)
    return path.read_bytes()


def _read_csv(path: Path, fs: float) -> Annotations:
    """Read beats from a text table with a column of sample indices or times, and optionally one of WFDB symbols.

    Beats with no label are N.
    """
    head = _read_text_within_limit(path)[:200]
    if re.fullmatch(rb"\W*samples?[a-z_,;\s]*", head, re.IGNORECASE):  # a header with no beats
        return Annotations.from_beats(np.empty(0, np.int64), fs)
    table = read_table(path, keep_words=True)
    numeric_columns = [k for k, column in enumerate(table.columns) if column.kind != "text"]
    time_columns = [
        k
        for k in numeric_columns
        if seconds_per_unit(table.columns[k]) or TIME_COLUMN_NAME.search(table.columns[k].name)
    ]
    sample_columns = [
        k for k in numeric_columns if k not in time_columns and _SAMPLE_COLUMN_NAME.search(table.columns[k].name)
    ]
    if not sample_columns and not time_columns and len(numeric_columns) > 1:
        raise InputError(f"{path}: has several columns of numbers; name one 'sample' or 'time_s'")
    position_column = (sample_columns or time_columns or numeric_columns)[0]
    values, unit_s = np.array(table.values[position_column]), seconds_per_unit(table.columns[position_column])
    if not (values >= 0).all() or not np.isfinite(values).all():
        raise InputError(f"{path}: has a blank or negative beat position")
    if not unit_s and (position_column in time_columns or (values % 1).any()):
        raise InputError(f"{path}: cannot tell the unit of its beats; name the column sample, time_s or time_ms")
    sample = np.floor(values * (unit_s * fs if unit_s else 1) + 0.5).astype(np.int64)
    has_row_for_each_sample = sample.size > 2 and np.median(np.diff(np.sort(sample))) <= 1
    if is_mask(sample) or (has_row_for_each_sample and any(is_mask(table.values[k]) for k in numeric_columns)):
        raise InputError(f"{path}: holds {MASK_ADVICE}")
    label_columns = [
        n for n in table.words if _LABEL_COLUMN_NAME.search(table.columns[n].name) or not table.columns[n].name
    ]
    labels = [word or "N" for word in table.words[label_columns[0]]] if label_columns else ["N"] * sample.size
    for label in set(labels):
        if len(label) != 1 or label not in SYMBOLS:
            raise InputError(f"{path}: {label[:20]!r} is not a WFDB annotation symbol, such as N, S or V")
    order = np.argsort(sample, kind="stable")
    return Annotations(sample[order], np.array([SYMBOLS.index(label) for label in labels], np.uint8)[order], fs)


def read_annotations(path: Path, fs: float, frame_rate: float | None = None) -> Annotations:
    """Read an annotation file: as a text table if its suffix is .csv, .tsv or .txt, and otherwise as WFDB.

    A table counts samples at `fs`. A WFDB file counts at the rate that it states, or else at `frame_rate` or `fs`.
    """
    try:
        return _read_csv(path, fs) if path.suffix.lower() in TEXT_SUFFIXES else _read_wfdb(path, frame_rate or fs)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def read_scored_intervals(path: Path, fs: float) -> np.ndarray:
    """Read rows of `start,stop` in samples, and return sorted, disjoint intervals in seconds, of shape (n, 2)."""
    if not re.search(rb"\d", _read_text_within_limit(path)):  # the file lists no interval
        return np.empty((0, 2))
    table = read_table(path)
    names = [column.name.lower() for column in table.columns]
    if names not in (["start", "stop"], ["", ""]) or any(column.unit for column in table.columns):
        raise InputError(f"{path}: must have the two columns start and stop, in samples")
    start, stop = table.values
    if not ((start >= 0) & (start <= stop) & (start % 1 == 0) & (stop % 1 == 0)).all():
        raise InputError(f"{path}: each row must be two whole samples from 0 on, the start first")
    return np.reshape(merge_spans(zip(start.tolist(), stop.tolist(), strict=True)), (-1, 2)) / fs


def encode_annotations(annotations: Annotations) -> bytes:
    """Return the bytes of a WFDB annotation file that states its sampling rate.

    Unlike `wfdb.wrann`, this accepts an empty list of annotations.
    """
    note = f"## time resolution: {annotations.fs:.12g}".encode()
    content = bytearray(
        struct.pack("<2H", _NOTE_CODE << 10, _AUX_CODE << 10 | len(note)) + note + b"\0" * (len(note) % 2)
    )
    for step, code in zip(np.diff(annotations.sample, prepend=0).tolist(), annotations.code.tolist(), strict=True):
        while step > _MAX_STEP_SAMPLES:
            skipped = min(step, 2**31 - 1)
            content += struct.pack("<3H", _SKIP_CODE << 10, skipped >> 16, skipped & 0xFFFF)
            step -= skipped
        content += struct.pack("<H", code << 10 | step)
    return bytes(content + b"\0\0")
