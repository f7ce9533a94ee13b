"""Which record is which, when files have been moved, copied, edited or listed under another name."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs._util.paths import is_gone

Name = tuple[str, str]  # database and record


class Known(NamedTuple):
    """One record: its file, a digest of its samples, and one of its samples and labels.

    `content` is None in what format 1 wrote, and `source` where even that cannot be traced.
    """

    database: str
    record: str
    source: str | None
    content: int | None
    checksum: int | None

    @classmethod
    def of_rows(cls, rows: list[dict[str, Any]]) -> "Known":
        """From one record's index rows."""
        content, checksum = (sum(row[name] for row in rows) % 2**64 for name in ("content", "checksum"))
        return cls(rows[0]["database"], rows[0]["record"], rows[0]["source"], content, checksum)

    @property
    def name(self) -> Name:
        return self.database, self.record

    @property
    def is_away(self) -> bool:
        return self.source is not None and is_gone(self.source)

    def has_samples_of(self, other: "Known") -> bool:
        return self.checksum == other.checksum or (self.content is not None and self.content == other.content)

    def yields_to(self, other: "Known") -> bool:
        """Whether a namesake is this record itself: read again, copied whole, or moved."""
        if self.source in (None, other.source) or self.checksum == other.checksum:
            return True
        return self.has_samples_of(other) and self.is_away

    def refusal(self, other: "Known") -> str:
        remedy = " or pass --prune if that file is gone for good" if self.is_away else ""
        return (
            f"{other.source}: the name {self.database}/{self.record} belongs to another record, from {self.source};"
            f" give this source its own database name as NAME=PATH{remedy}"
        )


def known_records(index: pa.Table) -> list[Known]:
    """The records of a store's index, whose first rows are those with `source_files`."""
    firsts = np.flatnonzero(index["source_files"].is_valid().to_numpy())
    if not firsts.size:
        return []

    def total(column: str) -> pa.Array:
        sums = np.add.reduceat(index[column].fill_null(0).to_numpy(), firsts)
        return pa.array(sums, mask=index[column].is_null().to_numpy()[firsts])

    names = (index[column].take(firsts) for column in ("database", "record", "source"))
    columns = [column.to_pylist() for column in (*names, total("content"), total("checksum"))]
    return list(map(Known._make, zip(*columns, strict=True)))


def grouped_by(records: Iterable[Known], key: Callable[[Known], Hashable]) -> dict[Hashable, list[Known]]:
    groups: dict[Hashable, list[Known]] = defaultdict(list)
    for known in records:
        groups[known.database, key(known)].append(known)
    return groups


def twins(records: list[Known]) -> list[list[Known]]:
    """Groups of records in one database that have the same samples."""
    groups = grouped_by(records, lambda known: known.checksum if known.content is None else known.content)
    return [group for group in groups.values() if len(group) > 1]


def moved_away(records: list[Known]) -> set[Name]:
    """The records whose file is gone while their samples are held from another file that is there."""
    same_checksum = [group for group in grouped_by(records, lambda known: known.checksum).values() if len(group) > 1]
    moved = set()
    for group in (*twins(records), *same_checksum):
        away = {known.name for known in group if known.is_away}
        if len(away) < len(group):
            moved |= away
    return moved


class Changes(NamedTuple):
    """`refused` maps an offered name to the held record that has it. `unseen` were not offered under any name."""

    renamed: dict[Name, Name]
    refused: dict[Name, Known]
    unseen: list[Known]


def reconcile(held: list[Known], offered: list[Known]) -> Changes:
    """Pair the records that results hold with those that the sources now offer, surest evidence first."""
    waiting = {known.name: known for known in held}
    free = {known.name: known for known in offered}
    read = {known.source for known in offered}
    partner: dict[Name, Name] = {}

    def pair(key: Callable[[Known], Hashable], is_same: Callable[[Known, Known], bool]) -> None:
        candidates = grouped_by(free.values(), key) if waiting else {}
        for old in list(waiting.values()):
            group = candidates.get((old.database, key(old)), [])
            matching = [new for new in group if new.name in free and is_same(old, new)]
            if matching:
                # Of identical copies, the one that kept its file, or else its file's name
                new = max(matching, key=lambda new: (new.source == old.source, _stem(new) == _stem(old)))
                partner[old.name] = new.name
                del waiting[old.name], free[new.name]

    def has_moved(old: Known, new: Known) -> bool:
        return old.has_samples_of(new) and (old.source in read or old.is_away)

    pair(lambda known: (known.record, known.source), Known.has_samples_of)
    pair(lambda known: known.source, Known.has_samples_of)
    pair(lambda known: known.record, lambda old, new: old.has_samples_of(new) and old.yields_to(new))
    pair(lambda known: known.checksum, has_moved)
    pair(lambda known: known.content, has_moved)
    pair(lambda known: known.record, Known.yields_to)  # edited in place
    pair(lambda known: known.source, lambda old, new: _stem(old) == _stem(new))  # and listed under another name

    # A record that stays where it is keeps its name, which in turn blocks whatever was to take that.
    staying, by_name = dict(waiting), {known.name: known for known in held}
    while blocked := [old for old, new in partner.items() if new in staying]:
        for old in blocked:
            staying[old] = by_name[old]
            del partner[old]
    refused = {known.name: staying[known.name] for known in offered if known.name in staying}
    renamed = {old: new for old, new in partner.items() if old != new}
    return Changes(renamed, refused, list(waiting.values()))


def _stem(known: Known) -> str:
    return known.record.rpartition("/")[2].partition(".")[0]
