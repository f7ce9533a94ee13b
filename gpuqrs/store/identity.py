"""Recognise a record whose file has been moved, copied, edited or listed under another name."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs._util.paths import is_source_missing

RecordName = tuple[str, str]  # database and record


class RecordIdentity(NamedTuple):
    """Identify one record by its name, its source file and digests of its data.

    `content` is a digest of its samples, and `checksum` one of its samples and labels. `content` is None in what
    format 1 wrote, and `source` and `checksum` are None where even those cannot be traced. The field names are
    columns of the `origins` dataset.
    """

    database: str
    record: str
    source: str | None
    content: int | None
    checksum: int | None

    @classmethod
    def from_index_rows(cls, rows: list[dict[str, Any]]) -> "RecordIdentity":
        """Build a record's identity from its index rows, summing its channels' digests modulo 2**64."""
        content, checksum = (sum(row[name] for row in rows) % 2**64 for name in ("content", "checksum"))
        return cls(rows[0]["database"], rows[0]["record"], rows[0]["source"], content, checksum)

    @property
    def name(self) -> RecordName:
        """Return the record's database and its name within that."""
        return self.database, self.record

    @property
    def is_file_missing(self) -> bool:
        """Return whether the record's source file is known and no longer exists."""
        return self.source is not None and is_source_missing(self.source)

    def has_same_samples(self, other: "RecordIdentity") -> bool:
        """Return whether either digest shows that the two records have the same samples."""
        return self.checksum == other.checksum or (self.content is not None and self.content == other.content)

    def can_be_replaced_by(self, other: "RecordIdentity") -> bool:
        """Return whether `other`, which has the same name, counts as this same record and so may replace it.

        It does if it comes from the same file, even an edited one, or if this record's file is unknown. From another
        file, it needs the same samples and labels, or only the same samples if this record's file is missing.
        """
        if self.source in (None, other.source) or self.checksum == other.checksum:
            return True
        return self.has_same_samples(other) and self.is_file_missing

    def conflict_message(self, other: "RecordIdentity") -> str:
        """Return the error message for a different record, `other`, that would take this record's name."""
        remedy = " or pass --prune if that file is gone for good" if self.is_file_missing else ""
        return (
            f"{other.source}: the name {self.database}/{self.record} belongs to another record, from {self.source};"
            f" give this source its own database name as NAME=PATH{remedy}"
        )


def record_identities(index: pa.Table) -> list[RecordIdentity]:
    """Return the identity of each record in a store's index. A record's first row has `source_files`."""
    first_rows = np.flatnonzero(index["source_files"].is_valid().to_numpy())
    if not first_rows.size:
        return []

    def sum_by_record(column: str) -> pa.Array:
        """Sum a column of digests over each record's rows, giving null where the record's first row is null."""
        sums = np.add.reduceat(index[column].fill_null(0).to_numpy(), first_rows)
        return pa.array(sums, mask=index[column].is_null().to_numpy()[first_rows])

    names = (index[column].take(first_rows) for column in ("database", "record", "source"))
    columns = [column.to_pylist() for column in (*names, sum_by_record("content"), sum_by_record("checksum"))]
    return list(map(RecordIdentity._make, zip(*columns, strict=True)))


def _group_within_database(
    records: Iterable[RecordIdentity], key: Callable[[RecordIdentity], Hashable]
) -> dict[Hashable, list[RecordIdentity]]:
    """Group records by the pair of their database and `key(record)`."""
    groups: dict[Hashable, list[RecordIdentity]] = defaultdict(list)
    for identity in records:
        groups[identity.database, key(identity)].append(identity)
    return groups


def _groups_with_same_samples(records: list[RecordIdentity]) -> list[list[RecordIdentity]]:
    """Return the groups of two or more records in one database that have the same samples."""
    groups = _group_within_database(
        records, lambda identity: identity.checksum if identity.content is None else identity.content
    )
    return [group for group in groups.values() if len(group) > 1]


def find_moved_records(records: list[RecordIdentity]) -> set[RecordName]:
    """Return the records whose file is missing while another record with the same samples still has its file."""
    same_checksum = [
        group
        for group in _group_within_database(records, lambda identity: identity.checksum).values()
        if len(group) > 1
    ]
    moved = set()
    for group in (*_groups_with_same_samples(records), *same_checksum):
        missing = {identity.name for identity in group if identity.is_file_missing}
        if len(missing) < len(group):
            moved |= missing
    return moved


class Reconciliation(NamedTuple):
    """Hold the outcome of matching a result folder's records with those that the sources offer.

    `renamed` maps old names to new ones. `refused` maps an offered name to the different, recorded record that
    already has it. `unseen` are the recorded records that were not offered under any name.
    """

    renamed: dict[RecordName, RecordName]
    refused: dict[RecordName, RecordIdentity]
    unseen: list[RecordIdentity]


def reconcile(recorded: list[RecordIdentity], offered: list[RecordIdentity]) -> Reconciliation:
    """Pair the records that a result folder has with those that the sources offer, strongest evidence first."""
    unpaired_recorded = {identity.name: identity for identity in recorded}
    unpaired_offered = {identity.name: identity for identity in offered}
    sources_read = {identity.source for identity in offered}
    new_name_of: dict[RecordName, RecordName] = {}

    def pair_by(
        key: Callable[[RecordIdentity], Hashable], is_same_record: Callable[[RecordIdentity, RecordIdentity], bool]
    ) -> None:
        """Pair each unpaired recorded record with an offered one that has its `key` and passes `is_same_record`."""
        candidates = _group_within_database(unpaired_offered.values(), key) if unpaired_recorded else {}
        for old in list(unpaired_recorded.values()):
            group = candidates.get((old.database, key(old)), [])
            matching = [new for new in group if new.name in unpaired_offered and is_same_record(old, new)]
            if matching:
                # Among identical copies, prefer the one in the same file, and then one with the same file name.
                new = max(matching, key=lambda new: (new.source == old.source, _record_stem(new) == _record_stem(old)))
                new_name_of[old.name] = new.name
                del unpaired_recorded[old.name], unpaired_offered[new.name]

    def has_moved(old: RecordIdentity, new: RecordIdentity) -> bool:
        """Return whether `new` has the samples of `old`, whose file is missing or was read again in this run."""
        return old.has_same_samples(new) and (old.source in sources_read or old.is_file_missing)

    pair_by(lambda identity: (identity.record, identity.source), RecordIdentity.has_same_samples)
    pair_by(lambda identity: identity.source, RecordIdentity.has_same_samples)
    pair_by(
        lambda identity: identity.record, lambda old, new: old.has_same_samples(new) and old.can_be_replaced_by(new)
    )
    pair_by(lambda identity: identity.checksum, has_moved)
    pair_by(lambda identity: identity.content, has_moved)
    # Last come the records that were edited in place, under the same name or listed under another.
    pair_by(lambda identity: identity.record, RecordIdentity.can_be_replaced_by)
    pair_by(lambda identity: identity.source, lambda old, new: _record_stem(old) == _record_stem(new))

    # An unpaired record keeps its name. That blocks any record that was to take the name, which then keeps its own.
    staying, recorded_by_name = dict(unpaired_recorded), {identity.name: identity for identity in recorded}
    while blocked := [old for old, new in new_name_of.items() if new in staying]:
        for old in blocked:
            staying[old] = recorded_by_name[old]
            del new_name_of[old]
    refused = {identity.name: staying[identity.name] for identity in offered if identity.name in staying}
    renamed = {old: new for old, new in new_name_of.items() if old != new}
    return Reconciliation(renamed, refused, list(unpaired_recorded.values()))


def _record_stem(identity: RecordIdentity) -> str:
    """Return the last part of a record's name, without any folders or suffixes."""
    return identity.record.rpartition("/")[2].partition(".")[0]
