"""Write one pack of records to a store."""

import contextlib
import tempfile
import time
import uuid
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import pyarrow as pa
import xxhash

from gpuqrs._util.files import Folder, WriteError
from gpuqrs.errors import InputError
from gpuqrs.readers.record import MISSING_VALUE, Record
from gpuqrs.store import INDEX_SCHEMA, OMITTED_PREFIX, dimension_name, group_metadata

_CHUNK_SAMPLES = 1 << 20
_CHUNKS_PER_SHARD = 8
_SPOOL_MEMORY_BYTES = 1 << 26


class _Spool:
    """Buffer one of a pack's arrays while it is built, with its start in memory and the rest in a temporary file.

    A record's channels arrive interleaved, a piece of each at a time, so each reserves its space first.
    """

    def __init__(self, dtype: str) -> None:
        self.dtype, self.length = np.dtype(dtype), 0
        # The system allocates these pages only as they are written.
        self.memory = np.empty(_SPOOL_MEMORY_BYTES // self.dtype.itemsize, self.dtype)
        self.file: IO[bytes] | None = None

    def reserve(self, count: int) -> int:
        """Extend the array by `count` values, and return the offset of the first."""
        self.length += count
        return self.length - count

    def put(self, offset: int, values: np.ndarray) -> None:
        """Write `values` at `offset`, spilling to the temporary file whatever does not fit in memory."""
        in_memory = self.memory[offset : offset + values.size]
        in_memory[:] = values[: in_memory.size]
        if in_memory.size < values.size:
            self.file = self.file or tempfile.TemporaryFile()  # noqa: SIM115
            self.file.seek((offset + in_memory.size - self.memory.size) * self.dtype.itemsize)
            self.file.write(values[in_memory.size :].data)

    def get(self, start: int, stop: int) -> np.ndarray:
        """Return the values from `start` to `stop`."""
        in_memory = self.memory[start:stop]
        if stop <= self.memory.size:
            return in_memory
        assert self.file
        self.file.seek((start + in_memory.size - self.memory.size) * self.dtype.itemsize)
        from_file = np.frombuffer(self.file.read((stop - start - in_memory.size) * self.dtype.itemsize), self.dtype)
        return np.concatenate([in_memory, from_file]) if in_memory.size else from_file

    def close(self) -> None:
        """Close the temporary file, if there is one, which deletes it."""
        if self.file:
            self.file.close()

    def save(self, url: str | Path) -> None:
        """Write the values as a sharded Zarr array, with each chunk's digest in its attributes.

        An array at a URL is compressed, and one at a local `Path` is not. Compression halves the size, which pays
        over a network, but reading from a disk is quicker than decompressing.
        """
        import zarr
        from zarr.codecs import BloscCodec

        chunk_size = min(_CHUNK_SAMPLES, self.length)
        shard_size = chunk_size * min(_CHUNKS_PER_SHARD, -(-self.length // chunk_size))
        array = zarr.create_array(
            url,
            shape=(self.length,),
            dtype=self.dtype,
            chunks=(chunk_size,),
            dimension_names=[dimension_name(str(url))],
            shards=(shard_size,),
            compressors=BloscCodec(cname="lz4", clevel=0 if isinstance(url, Path) else 5, shuffle="shuffle"),
            fill_value=MISSING_VALUE.get(self.dtype.name, 0),
            config={"write_empty_chunks": True},
        )
        digests = []
        for start in range(0, self.length, shard_size):
            values = self.get(start, min(start + shard_size, self.length))
            array[start : start + values.size] = values
            digests += [
                xxhash.xxh3_64_hexdigest(values[k : k + chunk_size].data) for k in range(0, values.size, chunk_size)
            ]
        array.attrs["chunk_xxh3"] = digests  # Zarr itself reads a lost chunk as the fill value


def _record_level_columns(record: Record, lead_note: str) -> dict[str, Any]:
    """Return the index columns for a record's first row: its subject, its episodes and its notes."""
    names = [channel.name for channel in record.channels]
    episodes = [
        {**episode._asdict(), "lead": None if episode.channel is None else names[episode.channel]}
        for episode in record.episodes
        if (episode.channel or 0) < len(names)
    ]
    return {**record.subject._asdict(), "episodes": episodes, "notes": [*record.notes, *filter(None, [lead_note])]}


class PackWriter:
    """Collect records into a new pack, and make them all visible at `commit`.

    Use it as a context manager, which deletes its temporary files. `rows` are the index rows of what was added.
    """

    def __init__(self, folder: Folder) -> None:
        self.folder, self.name = folder, f"{time.time_ns():020}-{uuid.uuid4().hex[:8]}"
        self.spools: dict[str, _Spool] = {}
        self.rows: list[dict[str, Any]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for spool in self.spools.values():
            spool.close()

    def _get_spool(self, name: str, dtype: str) -> _Spool:
        """Return the buffer of the array called `name`, creating it on first use."""
        if name not in self.spools:
            self.spools[name] = _Spool(dtype)
        return self.spools[name]

    def checkpoint(self) -> tuple[int, dict[str, int]]:
        """Return the number of index rows and the length of each array, for `roll_back`."""
        return len(self.rows), {name: spool.length for name, spool in self.spools.items()}

    def roll_back(self, checkpoint: tuple[int, dict[str, int]]) -> None:
        """Discard everything that was added since `checkpoint` was taken."""
        row_count, lengths = checkpoint
        del self.rows[row_count:]
        for name, spool in self.spools.items():
            spool.length = lengths.get(name, 0)

    def _put(self, spool: _Spool, offset: int, values: np.ndarray) -> None:
        """Write values to a buffer, and raise `WriteError` if the temporary folder cannot take them."""
        try:
            spool.put(offset, values)
        except OSError as error:
            raise WriteError(f"cannot write to {tempfile.gettempdir()}: {error.strerror}") from error

    def _add_annotations(self, record: Record) -> tuple[dict[str, Any], str]:
        """Add a record's annotations to the pack, and return their index columns and their digest as text."""
        annotations = record.annotations
        if annotations is None:
            return {"annotation_offset": 0, "annotation_count": 0}, ""
        digest = xxhash.xxh3_64()
        for name, values in (("annotation_sample", annotations.sample), ("annotation_code", annotations.code)):
            spool = self._get_spool(name, values.dtype.name)
            offset = spool.reserve(values.size)
            self._put(spool, offset, values)
            digest.update(values.data)
        columns: dict[str, Any] = {
            "annotation_offset": offset,
            "annotation_count": annotations.sample.size,
            "annotation_fs": annotations.fs,
        }
        if annotations.scored is not None:
            columns["scored"] = annotations.scored.ravel().tolist()
            digest.update(repr(columns["scored"]).encode())
        return columns, f"{digest.hexdigest()} {annotations.fs}"

    def add(
        self,
        record: Record,
        ecg_channels: Sequence[int],
        lead_note: str,
        omitted: Collection[int] = (),
        /,
        **columns: Any,
    ) -> list[dict[str, Any]]:
        """Read a record into the pack, and return its index rows, one for each channel.

        `ecg_channels` are the indices of its ECG channels, first lead first, and `lead_note` says how they were
        chosen, or is empty. The channels with the indices `omitted` get their rows and digests, but their samples are
        not stored. `columns` are the index columns that name the record and its source, and must include `labels`.

        The rows are the writer's own, and not copies. The caller must set `source_files` in the first, since that marks
        where a record starts in the index.
        """
        channels, ecg_ranks = record.channels, {k: rank for rank, k in enumerate(ecg_channels)}
        array_names, starts, spools = [], [0] * len(channels), {}
        for k, channel in enumerate(channels):
            if k in omitted:
                array_names.append(OMITTED_PREFIX + channel.dtype)
                continue
            # First leads lie apart from the rest, so that the default run reads nothing that it does not use.
            array_names.append(f"{'first' if ecg_ranks.get(k) == 0 else 'other'}_{channel.dtype}")
            spools[k] = self._get_spool(array_names[k], channel.dtype)
            starts[k] = spools[k].reserve(channel.length)
        filled, digests = [0] * len(channels), [xxhash.xxh3_64() for _ in channels]
        for piece in record.pieces():
            for k, values in enumerate(piece):
                if k in spools:
                    self._put(spools[k], starts[k] + filled[k], values)
                digests[k].update(values.data)
                filled[k] += values.size
        if filled != [channel.length for channel in channels]:
            raise InputError(f"{record.path}: does not hold the number of samples that it announces")
        annotation_columns, labels_digest = self._add_annotations(record)
        record_columns = {"pack": self.name, "annotator": record.annotator, **annotation_columns, **columns}
        for k, channel in enumerate(channels):
            content_digest = digests[k].copy()
            calibration = f"{channel.gain} {channel.baseline} {channel.unit}"
            content_digest.update(calibration.encode())
            digests[k].update(f"{channel.fs} {calibration} {labels_digest} {record_columns['labels']}".encode())
            self.rows.append(
                {
                    **record_columns,
                    "lead": channel.name,
                    "ecg": ecg_ranks.get(k, -1),
                    "fs": channel.fs,
                    "length": channel.length,
                    "unit": channel.unit,
                    "gain": channel.gain,
                    "baseline": float(channel.baseline),
                    "array": array_names[k],
                    "offset": starts[k],
                    "checksum": digests[k].intdigest(),
                    "content": content_digest.intdigest(),
                }
            )
        self.rows[-len(channels)].update(_record_level_columns(record, lead_note))
        return self.rows[-len(channels) :]

    def commit(self) -> None:
        """Write the pack's arrays, and then the index file that makes them visible.

        Nothing is written if no record was added. If a write fails, the pack is deleted.
        """
        if not self.rows:
            return
        pack = f"packs/{self.name}"
        try:
            self.folder.write_json(f"{pack}/zarr.json", group_metadata())
            for name, spool in self.spools.items():
                url = f"{self.folder.url}/{pack}/{name}"
                if spool.length:
                    with self.folder.translating_write_errors(f"{pack}/{name}"):
                        spool.save(Path(url) if self.folder.local else url)  # Zarr takes text with :: for a URL
            self.folder.sync_tree(pack)
            index = pa.RecordBatch.from_struct_array(pa.array(self.rows, pa.struct(INDEX_SCHEMA)))
            self.folder.write_table(
                f"index/{self.name}.parquet", pa.Table.from_batches([index]), write_page_checksum=True
            )
        except WriteError:
            with contextlib.suppress(WriteError):
                self.folder.remove_tree(pack)
            raise
