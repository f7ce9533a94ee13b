"""Ingest recordings that are arrays in the caller's memory, and not files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import xxhash

from gpuqrs._util.keys import KEY_SEPARATOR, is_among, record_keys
from gpuqrs._util.paths import IN_MEMORY_PREFIX
from gpuqrs.config.recording import Recording
from gpuqrs.errors import InputError, check_range
from gpuqrs.ingestion.leads import EcgRecord
from gpuqrs.readers.catalogue import LABELS_ABSENT, LABELS_UNKNOWN
from gpuqrs.readers.record import Record, as_columns, record_from_columns
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.store.identity import RecordIdentity, record_identities
from gpuqrs.store.integrity import open_for_writing
from gpuqrs.store.writer import PackWriter

_ANNOTATOR = "memory"  # stands in for the suffix of an annotation file
_TARGET_PACK_SAMPLES = 1 << 25


def _to_record(recording: Recording, display_name: Path) -> EcgRecord:
    """Check a recording and convert it to a record. `display_name` stands in for a file's name in messages."""
    signal = recording.signal
    if isinstance(signal, np.ma.MaskedArray):
        signal = np.ma.filled(signal.astype(np.float64), np.nan)
    try:
        columns = as_columns(display_name, np.asarray(signal))
    except ValueError as error:
        raise InputError(f"{display_name}: its signal must be a vector or matrix of numbers: {error}") from None
    names = list(recording.leads) or [name for name in getattr(signal, "columns", ()) if isinstance(name, str)]
    if names and len(names) != columns.shape[1]:
        raise InputError(f"{display_name}: has {columns.shape[1]} leads but {len(names)} names")
    record = record_from_columns(
        display_name, columns, check_range(f"{display_name}: the sampling rate", recording.fs, 1), names
    )
    record.is_all_ecg = True
    if recording.beats is not None:
        record.annotations = Annotations.from_user_input(
            recording.beats, recording.fs, f"{display_name}: beats", recording.labels
        )
        record.annotator = _ANNOTATOR
        if record.annotations.sample.max(initial=0) > len(columns) + recording.fs:
            raise InputError(f"{display_name}: some beats lie after the end of its {len(columns):,} samples")
    return EcgRecord.from_record(record)


def _record_name(recording: Recording, record: Record) -> str:
    """Return a recording's own name or, if it has none, one made from a digest of its rate and samples."""
    if recording.name:
        return recording.name
    digest = xxhash.xxh3_64(repr(float(recording.fs)).encode())
    for piece in record.pieces():
        for values in piece:
            digest.update(values.data)
    return f"signal-{digest.hexdigest()[:12]}"


def ingest_recordings(recordings: Sequence[Recording], url: str) -> tuple[pa.Table, int]:
    """Write recordings to the store at `url`, and return their index rows and how many were new or changed.

    The store is created if need be. A recording replaces an earlier one from memory with the same database and name.
    Raises `InputError` if two different recordings share a name, or if a different record from a file has it.
    """
    records = [
        _to_record(recording, Path(recording.name or f"recording {k}")) for k, recording in enumerate(recordings)
    ]
    store, added = open_for_writing(url), 0
    stored = {identity.name: identity for identity in record_identities(store.index())}
    ingested: dict[tuple[str, str], RecordIdentity] = {}
    pending = list(zip(recordings, records, strict=True))[::-1]
    while pending:
        with PackWriter(store.folder) as writer:
            while pending and sum(writer.checkpoint()[1].values()) < _TARGET_PACK_SAMPLES:
                recording, record = pending.pop()
                name, checkpoint = _record_name(recording, record), writer.checkpoint()
                source_columns = {
                    "source": IN_MEMORY_PREFIX + name,
                    "labels": LABELS_UNKNOWN if record.annotator else LABELS_ABSENT,
                }
                rows = writer.add(
                    record,
                    record.ecg_channels,
                    record.lead_note,
                    database=recording.database,
                    record=name,
                    **source_columns,
                )
                rows[0]["source_files"] = []
                new = RecordIdentity.from_index_rows(rows)
                old = ingested.get(new.name) or stored.get(new.name)
                if ingested.setdefault(new.name, new) != new:
                    raise InputError(f"two recordings are both {'/'.join(new.name)}; give each its own name")
                if old and not old.can_be_replaced_by(new):
                    raise InputError(old.conflict_message(new))
                if old == new:
                    writer.roll_back(checkpoint)
                added += old != new
            if writer.rows:
                store.upgrade()
            writer.commit()
    if added:
        store.collect_garbage()
    index = store.index()
    return index.filter(is_among(record_keys(index), pa.array(map(KEY_SEPARATOR.join, ingested), pa.string()))), added
