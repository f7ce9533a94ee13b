"""Read signals and labels from a store, checking every chunk against its digest."""

import contextlib
import struct
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from numcodecs import Blosc
from numpy.typing import DTypeLike

from gpuqrs._util.files import Folder, StorageError
from gpuqrs.errors import InputError
from gpuqrs.readers.record import MISSING_VALUE, convert_to_millivolts
from gpuqrs.scoring.annotations import Annotations

_CACHED_CHUNKS = 8
_BLOSC_HEADER_BYTES = 16  # at compression level 0, the raw samples follow the header


def to_physical(values: np.ndarray, baseline: float, gain: float) -> np.ndarray:
    """Convert samples from `StoreReader.read` to the signal's physical unit, with NaN for missing samples."""
    physical = values.astype(np.float64)
    if values.dtype == np.int16 and values.min(initial=0) == MISSING_VALUE["int16"]:
        physical[values == MISSING_VALUE["int16"]] = np.nan
    physical -= baseline
    physical /= gain
    return physical


def to_millivolts(values: np.ndarray, row: Mapping[str, Any]) -> np.ndarray:
    """Convert stored samples to millivolts, with the baseline, gain and unit in the signal's index `row`.

    If the unit is not one of voltage, the samples are returned in that unit.
    """
    return convert_to_millivolts(to_physical(values, row["baseline"], row["gain"]), row["unit"])


def sample_dtype(array_name: str) -> np.dtype:
    """Return the type in which a stored array's samples are read: int16 with its missing value, or floats with NaN.

    An array's name ends in its stored type. Samples stored as int32 are read as float64.
    """
    return np.dtype(array_name.rpartition("_")[2].replace("int32", "float64"))


def _decompress_chunk(content: bytes, chunk_index: int, values: np.ndarray) -> None:
    """Decompress a Blosc chunk into `values`, or raise `ValueError` if its header gives the wrong sizes."""
    if struct.unpack_from("<3I", content, 4)[::2] != (values.nbytes, len(content)):  # the sizes in Blosc's header
        raise ValueError(f"chunk {chunk_index} has the wrong size")
    Blosc().decode(content, values)


class _Array:
    """Read the chunks of one of a pack's sharded Zarr arrays.

    Zarr's own indexing takes six times as long as decoding a chunk, so this follows the shard layout itself: the
    chunks end to end, then each one's offset and size, then a CRC.
    """

    def __init__(self, folder: Folder, path: str) -> None:
        self.folder, self.path, metadata = folder, path, folder.read_json(f"{path}/zarr.json")
        self.length, self.dtype = metadata["shape"][0], np.dtype(metadata["data_type"])
        sharding = metadata["codecs"][0]["configuration"]
        self.chunk_size = sharding["chunk_shape"][0]
        self.is_uncompressed = folder.local and sharding["codecs"][-1]["configuration"]["clevel"] == 0
        self.chunks_per_shard = metadata["chunk_grid"]["configuration"]["chunk_shape"][0] // self.chunk_size
        self.digests = metadata["attributes"]["chunk_xxh3"]
        self._shard_indexes: dict[int, bytes] = {}

    def chunk(self, chunk_index: int, values: np.ndarray | None = None) -> np.ndarray:
        """Read one chunk, into `values` if they are given, and return its samples after checking their digest.

        The array's last chunk is cut to the array's length.
        """
        shard, slot = divmod(chunk_index, self.chunks_per_shard)
        file, read = f"{self.path}/c/{shard}", self.folder.read
        if shard not in self._shard_indexes:
            # The shard ends with 16 bytes for each chunk's offset and size, and a CRC of 4 bytes.
            self._shard_indexes[shard] = read(file, start=-16 * self.chunks_per_shard - 4)
        offset, size = struct.unpack_from("<2Q", self._shard_indexes[shard], 16 * slot)
        values = np.empty(self.chunk_size, self.dtype) if values is None else values
        if self.is_uncompressed:
            self.folder.read_into(file, offset + _BLOSC_HEADER_BYTES, values.data)
        else:
            _decompress_chunk(
                read(file, start=offset, end=offset + min(size, values.nbytes + 1024)), chunk_index, values
            )
        values = values[: self.length - chunk_index * self.chunk_size]
        if xxhash.xxh3_64_hexdigest(values.data) != self.digests[chunk_index]:
            raise ValueError(f"chunk {chunk_index} fails its checksum")
        return values


class StoreReader:
    """Read samples and annotations from a store's packs, keeping the most recently used chunks in a cache.

    A `row` argument is a row of the store's index.
    """

    def __init__(self, url: str) -> None:
        self.folder = Folder(url)
        self._arrays: dict[tuple[str, str], _Array] = {}
        self._chunks: OrderedDict[tuple[str, str, int], np.ndarray] = OrderedDict()

    @contextlib.contextmanager
    def _reporting_damage(self, pack: str, array_name: str) -> Iterator[None]:
        """Turn any error in decoding an array into an `InputError` that names it and says how to mend it.

        A `StorageError` passes through, since an unreachable file need not be damaged.
        """
        try:
            yield
        except StorageError:
            raise
        except (LookupError, OSError, OverflowError, RuntimeError, ValueError, struct.error) as error:
            raise InputError(
                f"{self.folder.url}/packs/{pack}/{array_name} is damaged ({error});"
                " mend it with `gpuqrs ingest SOURCE --store STORE --force`, or see `gpuqrs check --help`"
            ) from error

    def _open_array(self, pack: str, array_name: str) -> _Array:
        """Return one of a pack's arrays, reading its metadata on first use."""
        if (pack, array_name) not in self._arrays:
            with self._reporting_damage(pack, array_name):
                self._arrays[pack, array_name] = _Array(self.folder, f"packs/{pack}/{array_name}")
        return self._arrays[pack, array_name]

    def _cached_chunk(self, pack: str, array_name: str, chunk_index: int) -> np.ndarray:
        """Return a chunk of an open array from the cache, or read it and evict the least recently used one."""
        key = (pack, array_name, chunk_index)
        if key not in self._chunks:
            self._chunks[key] = self._arrays[pack, array_name].chunk(chunk_index)
            if len(self._chunks) > _CACHED_CHUNKS:
                self._chunks.popitem(last=False)
        self._chunks.move_to_end(key)
        return self._chunks[key]

    def read_into(self, pack: str, array_name: str, start: int, out: np.ndarray) -> None:
        """Fill `out` with an array's values from index `start`.

        Whole chunks of the right type are decoded straight into `out`. Missing int32 samples become NaN.
        """
        filled = 0
        while filled < out.size:
            array = self._open_array(pack, array_name)
            chunk_index, offset_in_chunk = divmod(start + filled, array.chunk_size)
            part = out[filled : filled + array.chunk_size - offset_in_chunk]
            with self._reporting_damage(pack, array_name):
                if part.size == array.chunk_size and part.dtype == array.dtype:
                    array.chunk(chunk_index, part)
                else:
                    part[:] = self._cached_chunk(pack, array_name, chunk_index)[
                        offset_in_chunk : offset_in_chunk + part.size
                    ]
            if array.dtype == np.int32:
                part[part == MISSING_VALUE["int32"]] = np.nan
            filled += part.size

    def read(self, pack: str, array_name: str, start: int, count: int, dtype: DTypeLike | None = None) -> np.ndarray:
        """Return `count` values of an array from index `start`, by default in the type that `sample_dtype` gives."""
        out = np.empty(max(count, 0), dtype or sample_dtype(array_name))
        self.read_into(pack, array_name, start, out)
        return out

    def signal(self, row: Mapping[str, Any]) -> "StoredSignal":
        """Return the signal of an index row, whose samples are read only when it is sliced."""
        return StoredSignal(self, row["pack"], row["array"], row["offset"], row["length"])

    def annotations(self, row: dict[str, Any]) -> Annotations | None:
        """Return the reference annotations of an index row's record, or None if it has none."""
        if row["annotator"] is None:
            return None
        span = row["annotation_offset"], row["annotation_count"]
        sample = self.read(row["pack"], "annotation_sample", *span, np.int64)
        code = self.read(row["pack"], "annotation_code", *span, np.uint8)
        scored = None if row["scored"] is None else np.reshape(row["scored"], (-1, 2))
        return Annotations(sample, code, row["annotation_fs"], scored)


@dataclass(frozen=True)
class StoredSignal:
    """Represent a signal that is read from the store slice by slice: `length` samples of `array` from `offset`."""

    reader: StoreReader
    pack: str
    array: str
    offset: int
    length: int

    @property
    def dtype(self) -> np.dtype:
        """Return the type in which the samples are read."""
        return sample_dtype(self.array)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, piece: slice) -> np.ndarray:
        start, stop, _ = piece.indices(self.length)
        return self.reader.read(self.pack, self.array, self.offset + start, stop - start)
