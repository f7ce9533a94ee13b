"""Writing one pack."""

import contextlib
import tempfile
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import pyarrow as pa
import xxhash

from gpuqrs._util.files import Folder, WriteError
from gpuqrs.errors import InputError
from gpuqrs.readers.record import MISSING, Record
from gpuqrs.store import INDEX, dimension_of, group_metadata

_CHUNK = 1 << 20
_CHUNKS_PER_SHARD = 8
_SPOOL_IN_MEMORY = 1 << 26


class _Spool:
    """An array under construction: its start in memory, and the rest in a file. Channels arrive interleaved."""

    def __init__(self, dtype: str) -> None:
        self.dtype, self.length = np.dtype(dtype), 0
        self.memory = np.empty(_SPOOL_IN_MEMORY // self.dtype.itemsize, self.dtype)  # pages come as they are written
        self.file: IO[bytes] | None = None

    def reserve(self, count: int) -> int:
        self.length += count
        return self.length - count

    def put(self, offset: int, values: np.ndarray) -> None:
        held = self.memory[offset : offset + values.size]
        held[:] = values[: held.size]
        if held.size < values.size:
            self.file = self.file or tempfile.TemporaryFile()  # noqa: SIM115
            self.file.seek((offset + held.size - self.memory.size) * self.dtype.itemsize)
            self.file.write(values[held.size :].data)

    def get(self, start: int, stop: int) -> np.ndarray:
        held = self.memory[start:stop]
        if stop <= self.memory.size:
            return held
        assert self.file
        self.file.seek((start + held.size - self.memory.size) * self.dtype.itemsize)
        rest = np.frombuffer(self.file.read((stop - start - held.size) * self.dtype.itemsize), self.dtype)
        return np.concatenate([held, rest]) if held.size else rest

    def close(self) -> None:
        if self.file:
            self.file.close()

    def save(self, url: str | Path) -> None:
        """Compressing halves the size. That pays over a network, but a disk is quicker than undoing it."""
        import zarr
        from zarr.codecs import BloscCodec

        chunk = min(_CHUNK, self.length)
        shard = chunk * min(_CHUNKS_PER_SHARD, -(-self.length // chunk))
        array = zarr.create_array(
            url,
            shape=(self.length,),
            dtype=self.dtype,
            chunks=(chunk,),
            dimension_names=[dimension_of(str(url))],
            shards=(shard,),
            compressors=BloscCodec(cname="lz4", clevel=0 if isinstance(url, Path) else 5, shuffle="shuffle"),
            fill_value=MISSING.get(self.dtype.name, 0),
            config={"write_empty_chunks": True},
        )
        digests = []
        for start in range(0, self.length, shard):
            values = self.get(start, min(start + shard, self.length))
            array[start : start + values.size] = values
            digests += [xxhash.xxh3_64_hexdigest(values[k : k + chunk].data) for k in range(0, values.size, chunk)]
        array.attrs["chunk_xxh3"] = digests  # Zarr itself reads a lost chunk as the fill value


def _context(record: Record, lead_note: str) -> dict[str, Any]:
    names = [channel.name for channel in record.channels]
    episodes = [
        {**own._asdict(), "lead": None if own.channel is None else names[own.channel]}
        for own in record.episodes
        if (own.channel or 0) < len(names)
    ]
    return {**record.subject._asdict(), "episodes": episodes, "notes": [*record.notes, *filter(None, [lead_note])]}


class PackWriter:
    """Collects records, and makes them all visible at `commit`."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.name = folder, f"{time.time_ns():020}-{uuid.uuid4().hex[:8]}"
        self.spools: dict[str, _Spool] = {}
        self.rows: list[dict[str, Any]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for spool in self.spools.values():
            spool.close()

    def _spool(self, name: str, dtype: str) -> _Spool:
        if name not in self.spools:
            self.spools[name] = _Spool(dtype)
        return self.spools[name]

    def mark(self) -> tuple[int, dict[str, int]]:
        return len(self.rows), {name: spool.length for name, spool in self.spools.items()}

    def undo(self, mark: tuple[int, dict[str, int]]) -> None:
        """Forget what was added since `mark`."""
        del self.rows[mark[0] :]
        for name, spool in self.spools.items():
            spool.length = mark[1].get(name, 0)

    def _put(self, spool: _Spool, offset: int, values: np.ndarray) -> None:
        try:
            spool.put(offset, values)
        except OSError as error:
            raise WriteError(f"cannot write to {tempfile.gettempdir()}: {error.strerror}") from error

    def _add_annotations(self, record: Record) -> tuple[dict[str, Any], str]:
        marks = record.annotations
        if marks is None:
            return {"annotation_offset": 0, "annotation_count": 0}, ""
        digest = xxhash.xxh3_64()
        for name, values in (("annotation_sample", marks.sample), ("annotation_code", marks.code)):
            spool = self._spool(name, values.dtype.name)
            offset = spool.reserve(values.size)
            self._put(spool, offset, values)
            digest.update(values.data)
        columns: dict[str, Any] = {
            "annotation_offset": offset,
            "annotation_count": marks.sample.size,
            "annotation_fs": marks.fs,
        }
        if marks.scored is not None:
            columns["scored"] = marks.scored.ravel().tolist()
            digest.update(repr(columns["scored"]).encode())
        return columns, f"{digest.hexdigest()} {marks.fs}"

    def add(self, record: Record, ecg: Sequence[int], lead_note: str, /, **columns: Any) -> list[dict[str, Any]]:
        """Read a record into the pack. `columns` are the index's names and provenance. Returns its rows."""
        channels, ranks = record.channels, {k: n for n, k in enumerate(ecg)}
        # First leads lie apart from the rest, so that the default run reads nothing that it does not use.
        arrays = [f"{'first' if ranks.get(k) == 0 else 'other'}_{c.dtype}" for k, c in enumerate(channels)]
        spools = [self._spool(name, channel.dtype) for name, channel in zip(arrays, channels, strict=True)]
        starts = [spool.reserve(channel.length) for spool, channel in zip(spools, channels, strict=True)]
        filled, digests = [0] * len(channels), [xxhash.xxh3_64() for _ in channels]
        for piece in record.pieces():
            for k, values in enumerate(piece):
                self._put(spools[k], starts[k] + filled[k], values)
                digests[k].update(values.data)
                filled[k] += values.size
        if filled != [channel.length for channel in channels]:
            raise InputError(f"{record.path}: does not hold the number of samples that it announces")
        annotations, labels_digest = self._add_annotations(record)
        shared = {"pack": self.name, "annotator": record.annotator, **annotations, **columns}
        for k, c in enumerate(channels):
            content = digests[k].copy()
            content.update(f"{c.gain} {c.baseline} {c.unit}".encode())
            digests[k].update(f"{c.fs} {c.gain} {c.baseline} {c.unit} {labels_digest} {shared['labels']}".encode())
            own = {"lead": c.name, "ecg": ranks.get(k, -1), "fs": c.fs, "length": c.length, "unit": c.unit}
            place = {"array": arrays[k], "offset": starts[k]}
            sums = {"checksum": digests[k].intdigest(), "content": content.intdigest()}
            self.rows.append({**shared, **own, **place, **sums, "gain": c.gain, "baseline": float(c.baseline)})
        self.rows[-len(channels)].update(_context(record, lead_note))
        return self.rows[-len(channels) :]

    def commit(self) -> None:
        if not self.rows:
            return
        pack = f"packs/{self.name}"
        try:
            self.folder.write_json(f"{pack}/zarr.json", group_metadata())
            for name, spool in self.spools.items():
                url = f"{self.folder.url}/{pack}/{name}"
                if spool.length:
                    with self.folder.writing(f"{pack}/{name}"):
                        spool.save(Path(url) if self.folder.local else url)  # Zarr takes text with :: for a URL
            self.folder.write_table(f"index/{self.name}.parquet", pa.Table.from_pylist(self.rows, INDEX))
        except WriteError:
            with contextlib.suppress(WriteError):
                self.folder.remove_tree(pack)
            raise
