"""Recordings that are arrays in the caller's memory, and not files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import xxhash

from gpuqrs._util.keys import SEPARATOR, among, record_keys
from gpuqrs._util.paths import IN_MEMORY
from gpuqrs.config.recording import Recording
from gpuqrs.errors import InputError, check_range
from gpuqrs.ingestion.leads import EcgRecord
from gpuqrs.readers.catalogue import ABSENT, UNKNOWN
from gpuqrs.readers.record import Record, as_columns, from_columns
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.store import Store
from gpuqrs.store.identity import Known, known_records
from gpuqrs.store.writer import PackWriter

_ANNOTATOR = "memory"
_PACK_SAMPLES = 1 << 25


def _record(recording: Recording, called: Path) -> EcgRecord:
    """`called` stands in for the file's name in messages."""
    signal = recording.signal
    if isinstance(signal, np.ma.MaskedArray):
        signal = np.ma.filled(signal.astype(np.float64), np.nan)
    try:
        columns = as_columns(called, np.asarray(signal))
    except ValueError as error:
        raise InputError(f"{called}: its signal must be a vector or matrix of numbers: {error}") from None
    names = list(recording.leads) or [name for name in getattr(signal, "columns", ()) if isinstance(name, str)]
    if names and len(names) != columns.shape[1]:
        raise InputError(f"{called}: has {columns.shape[1]} leads but {len(names)} names")
    record = from_columns(called, columns, check_range(f"{called}: the sampling rate", recording.fs, 1), names)
    record.is_all_ecg = True
    if recording.beats is not None:
        record.annotations = Annotations.checked(recording.beats, recording.fs, f"{called}: beats", recording.labels)
        record.annotator = _ANNOTATOR
        if record.annotations.sample.max(initial=0) > len(columns) + recording.fs:
            raise InputError(f"{called}: some beats lie after the end of its {len(columns):,} samples")
    return EcgRecord.from_record(record)


def _name(recording: Recording, record: Record) -> str:
    if recording.name:
        return recording.name
    digest = xxhash.xxh3_64(repr(float(recording.fs)).encode())
    for piece in record.pieces():
        for values in piece:
            digest.update(values.data)
    return f"signal-{digest.hexdigest()[:12]}"


def pack_recordings(recordings: Sequence[Recording], url: str) -> tuple[pa.Table, int]:
    """Bring them into the store. Gives their index rows, and how many were new or had changed."""
    records = [_record(own, Path(own.name or f"recording {k}")) for k, own in enumerate(recordings)]
    store, added = Store(url, create=True), 0
    held, taken = {known.name: known for known in known_records(store.index())}, dict[tuple[str, str], Known]()
    waiting = list(zip(recordings, records, strict=True))[::-1]
    while waiting:
        with PackWriter(store.folder) as writer:
            while waiting and sum(writer.mark()[1].values()) < _PACK_SAMPLES:
                recording, record = waiting.pop()
                name, mark = _name(recording, record), writer.mark()
                origin = {"source": IN_MEMORY + name, "labels": UNKNOWN if record.annotator else ABSENT}
                rows = writer.add(record, record.ecg, record.choice, database=recording.database, record=name, **origin)
                rows[0]["source_files"] = []
                new = Known.of_rows(rows)
                old = taken.get(new.name) or held.get(new.name)
                if taken.setdefault(new.name, new) != new:
                    raise InputError(f"two recordings are both {'/'.join(new.name)}; give each its own name")
                if old and not old.yields_to(new):
                    raise InputError(old.refusal(new))
                if old == new:
                    writer.undo(mark)
                added += old != new
            if writer.rows:
                store.upgrade()
            writer.commit()
    if added:
        store.tidy()
    index = store.index()
    return index.filter(among(record_keys(index), pa.array(map(SEPARATOR.join, taken), pa.string()))), added
