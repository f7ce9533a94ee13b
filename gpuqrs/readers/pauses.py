"""Keeping true time across pauses and lost packets, which become missing samples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuqrs._util.signals import pieces
from gpuqrs.errors import InputError
from gpuqrs.readers.record import MISSING, Record

LONGEST_GAP = 86_400  # seconds
MOST_MISSING = 1 << 28  # samples that all the gaps may add to a channel


class Gap(NamedTuple):
    """So many samples are missing before this one, both at the fastest channel's rate."""

    before: int
    length: int


def _filled(values: np.ndarray, gaps: Sequence[Gap]) -> Iterator[np.ndarray]:
    done = 0
    for before, count in gaps:
        yield values[done:before]
        yield from (np.full(part.stop - part.start, MISSING[values.dtype.name], values.dtype) for part in pieces(count))
        done = before
    yield values[done:]


def with_gaps(record: Record, gaps: Sequence[Gap]) -> Record:
    fastest = max(record.channels, key=lambda channel: channel.fs)
    gaps = [gap for gap in gaps if gap.length > 0 and gap.before < fastest.length]
    if not gaps:
        return record
    total, longest = sum(gap.length for gap in gaps), max(gaps, key=lambda gap: gap.length)
    if longest.length > LONGEST_GAP * fastest.fs or total > MOST_MISSING:
        raise InputError(
            f"{record.path}: its time jumps by {longest.length / fastest.fs:,.0f} s after sample {longest.before:,};"
            f" a gap may last a day, and all together {MOST_MISSING:,} samples. Split the file there"
        )
    ends = np.cumsum([0, *(gap.length for gap in gaps)])
    scaled = [
        [
            Gap(round(gap.before * channel.fs / fastest.fs), int(count))
            for gap, count in zip(gaps, np.diff(np.rint(ends * channel.fs / fastest.fs)), strict=True)
        ]
        for channel in record.channels
    ]

    def filled_pieces() -> Iterator[list[np.ndarray]]:
        """One channel at a time gets its share of a piece."""
        done, nothing = [0] * len(scaled), [np.empty(0, channel.dtype) for channel in record.channels]
        for piece in record.pieces():
            for k, values in enumerate(piece):
                own = [
                    Gap(before - done[k], count) for before, count in scaled[k] if 0 <= before - done[k] < values.size
                ]
                yield from ([*nothing[:k], part, *nothing[k + 1 :]] for part in _filled(values, own))
                done[k] += values.size

    channels = [
        replace(c, length=c.length + sum(gap.length for gap in own))
        for c, own in zip(record.channels, scaled, strict=True)
    ]
    where = f"the first at {gaps[0].before / fastest.fs:.1f} s"
    note = (
        f"{total / fastest.fs:.3g} s in {len(gaps):,} gap{'s' * (len(gaps) > 1)}, {where}, are kept as missing samples"
    )
    return replace(record, channels=channels, pieces=filled_pieces, notes=[*record.notes, note])
