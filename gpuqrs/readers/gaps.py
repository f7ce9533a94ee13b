"""Insert missing samples for pauses and lost packets, so that later samples keep their true times."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuqrs._util.signals import slice_into_pieces
from gpuqrs.errors import InputError
from gpuqrs.readers.record import MISSING_VALUE, Record

MAX_GAP_S = 86_400
MAX_MISSING_SAMPLES = 1 << 28  # samples that all the gaps may add to a channel


class Gap(NamedTuple):
    """Represent `length` samples that are missing just before the recorded sample with the index `before`.

    Both count at the rate of the record's fastest channel.
    """

    before: int
    length: int


def _fill_gaps(values: np.ndarray, gaps: Sequence[Gap]) -> Iterator[np.ndarray]:
    """Yield an array in consecutive parts, with runs of missing samples inserted at the gaps."""
    position = 0
    for before, count in gaps:
        yield values[position:before]
        yield from (
            np.full(part.stop - part.start, MISSING_VALUE[values.dtype.name], values.dtype)
            for part in slice_into_pieces(count)
        )
        position = before
    yield values[position:]


def insert_gaps(record: Record, gaps: Sequence[Gap]) -> Record:
    """Return a record with missing samples in every channel at the gaps, and with a note that says so.

    Empty gaps and those after the last sample are ignored. Raises `InputError` if a gap is longer than `MAX_GAP_S`, or
    if all together exceed `MAX_MISSING_SAMPLES`.
    """
    fastest = max(record.channels, key=lambda channel: channel.fs)
    gaps = [gap for gap in gaps if gap.length > 0 and gap.before < fastest.length]
    if not gaps:
        return record
    total, longest = sum(gap.length for gap in gaps), max(gaps, key=lambda gap: gap.length)
    if longest.length > MAX_GAP_S * fastest.fs or total > MAX_MISSING_SAMPLES:
        raise InputError(
            f"{record.path}: its time jumps by {longest.length / fastest.fs:,.0f} s after sample {longest.before:,};"
            f" a gap may last a day, and all together {MAX_MISSING_SAMPLES:,} samples. Split the file there"
        )
    cumulative_missing = np.cumsum([0, *(gap.length for gap in gaps)])
    gaps_by_channel = [
        [
            Gap(round(gap.before * channel.fs / fastest.fs), int(count))
            for gap, count in zip(gaps, np.diff(np.rint(cumulative_missing * channel.fs / fastest.fs)), strict=True)
        ]
        for channel in record.channels
    ]

    def filled_pieces() -> Iterator[list[np.ndarray]]:
        """Yield the record's pieces with the gaps filled, for one channel at a time while the others are empty."""
        positions, empty = [0] * len(gaps_by_channel), [np.empty(0, channel.dtype) for channel in record.channels]
        for piece in record.pieces():
            for k, values in enumerate(piece):
                channel_gaps = [
                    Gap(before - positions[k], count)
                    for before, count in gaps_by_channel[k]
                    if 0 <= before - positions[k] < values.size
                ]
                yield from ([*empty[:k], part, *empty[k + 1 :]] for part in _fill_gaps(values, channel_gaps))
                positions[k] += values.size

    channels = [
        replace(channel, length=channel.length + sum(gap.length for gap in channel_gaps))
        for channel, channel_gaps in zip(record.channels, gaps_by_channel, strict=True)
    ]
    first_gap = f"the first at {gaps[0].before / fastest.fs:.1f} s"
    noun = "gaps" if len(gaps) > 1 else "gap"
    note = f"{total / fastest.fs:.3g} s in {len(gaps):,} {noun}, {first_gap}, are kept as missing samples"
    return replace(record, channels=channels, pieces=filled_pieces, notes=[*record.notes, note])
