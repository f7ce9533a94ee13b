"""Reading signals and labels from a store, with every chunk checked against its digest."""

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
from gpuqrs.readers.record import MISSING, in_millivolts
from gpuqrs.scoring.annotations import Annotations

_CACHED_CHUNKS = 8
_BLOSC_HEADER = 16  # bytes; at level 0 the samples follow it as they are


def to_physical(values: np.ndarray, baseline: float, gain: float) -> np.ndarray:
    """From what `StoreReader.read` gives to the signal's own unit, with NaN for missing samples."""
    physical = values.astype(np.float64)
    if values.dtype == np.int16 and values.min(initial=0) == MISSING["int16"]:
        physical[values == MISSING["int16"]] = np.nan
    physical -= baseline
    physical /= gain
    return physical


def to_millivolts(values: np.ndarray, row: Mapping[str, Any]) -> np.ndarray:
    """Of the signal in this row of the index."""
    return in_millivolts(to_physical(values, row["baseline"], row["gain"]), row["unit"])


def dtype_of(array: str) -> np.dtype:
    """Of an array's samples as detectors take them: int16 with its missing value, or floats with NaN."""
    return np.dtype(array.rpartition("_")[2].replace("int32", "float64"))


def _decode(content: bytes, number: int, values: np.ndarray) -> None:
    if struct.unpack_from("<3I", content, 4)[::2] != (values.nbytes, len(content)):  # Blosc's own two sizes
        raise ValueError(f"chunk {number} has the wrong size")
    Blosc().decode(content, values)


class _Array:
    """One of a pack's arrays. Zarr's own indexing takes six times as long as decoding a chunk, so this
    follows the shard layout itself: chunks end to end, then each one's offset and size, then a CRC."""

    def __init__(self, folder: Folder, path: str) -> None:
        self.folder, self.path, metadata = folder, path, folder.read_json(f"{path}/zarr.json")
        self.length, self.dtype = metadata["shape"][0], np.dtype(metadata["data_type"])
        sharding = metadata["codecs"][0]["configuration"]
        self.chunk_size = sharding["chunk_shape"][0]
        self.is_plain = folder.local and sharding["codecs"][-1]["configuration"]["clevel"] == 0
        self.per_shard = metadata["chunk_grid"]["configuration"]["chunk_shape"][0] // self.chunk_size
        self.digests = metadata["attributes"]["chunk_xxh3"]
        self._indexes: dict[int, bytes] = {}

    def chunk(self, number: int, values: np.ndarray | None = None) -> np.ndarray:
        """Decoded into `values`, if they are given."""
        shard, slot = divmod(number, self.per_shard)
        file, read = f"{self.path}/c/{shard}", self.folder.read
        if shard not in self._indexes:
            self._indexes[shard] = read(file, start=-16 * self.per_shard - 4)
        offset, size = struct.unpack_from("<2Q", self._indexes[shard], 16 * slot)
        values = np.empty(self.chunk_size, self.dtype) if values is None else values
        if self.is_plain:
            self.folder.read_into(file, offset + _BLOSC_HEADER, values.data)
        else:
            _decode(read(file, start=offset, end=offset + min(size, values.nbytes + 1024)), number, values)
        values = values[: self.length - number * self.chunk_size]
        if xxhash.xxh3_64_hexdigest(values.data) != self.digests[number]:
            raise ValueError(f"chunk {number} fails its checksum")
        return values


class StoreReader:
    """Rows are those of the store's index."""

    def __init__(self, url: str) -> None:
        self.folder = Folder(url)
        self._arrays: dict[tuple[str, str], _Array] = {}
        self._chunks: OrderedDict[tuple[str, str, int], np.ndarray] = OrderedDict()

    @contextlib.contextmanager
    def _naming_damage(self, pack: str, array: str) -> Iterator[None]:
        try:
            yield
        except StorageError:
            raise
        except (LookupError, OSError, OverflowError, RuntimeError, ValueError, struct.error) as error:
            raise InputError(
                f"{self.folder.url}/packs/{pack}/{array} is damaged ({error});"
                " mend it with `gpuqrs ingest SOURCE --store STORE --force`"
            ) from error

    def _open(self, pack: str, name: str) -> _Array:
        if (pack, name) not in self._arrays:
            with self._naming_damage(pack, name):
                self._arrays[pack, name] = _Array(self.folder, f"packs/{pack}/{name}")
        return self._arrays[pack, name]

    def _chunk(self, pack: str, name: str, number: int) -> np.ndarray:
        key = (pack, name, number)
        if key not in self._chunks:
            self._chunks[key] = self._arrays[pack, name].chunk(number)
            if len(self._chunks) > _CACHED_CHUNKS:
                self._chunks.popitem(last=False)
        self._chunks.move_to_end(key)
        return self._chunks[key]

    def read_into(self, pack: str, name: str, start: int, out: np.ndarray) -> None:
        """Whole chunks are decoded in place."""
        done = 0
        while done < out.size:
            array = self._open(pack, name)
            number, first = divmod(start + done, array.chunk_size)
            part = out[done : done + array.chunk_size - first]
            with self._naming_damage(pack, name):
                if part.size == array.chunk_size and part.dtype == array.dtype:
                    array.chunk(number, part)
                else:
                    part[:] = self._chunk(pack, name, number)[first : first + part.size]
            if array.dtype == np.int32:
                part[part == MISSING["int32"]] = np.nan
            done += part.size

    def read(self, pack: str, name: str, start: int, count: int, dtype: DTypeLike | None = None) -> np.ndarray:
        out = np.empty(max(count, 0), dtype or dtype_of(name))
        self.read_into(pack, name, start, out)
        return out

    def signal(self, row: Mapping[str, Any]) -> "LongSignal":
        return LongSignal(self, row["pack"], row["array"], row["offset"], row["length"])

    def annotations(self, row: dict[str, Any]) -> Annotations | None:
        if row["annotator"] is None:
            return None
        place = row["annotation_offset"], row["annotation_count"]
        sample = self.read(row["pack"], "annotation_sample", *place, np.int64)
        code = self.read(row["pack"], "annotation_code", *place, np.uint8)
        scored = None if row["scored"] is None else np.reshape(row["scored"], (-1, 2))
        return Annotations(sample, code, row["annotation_fs"], scored)


@dataclass(frozen=True)
class LongSignal:
    reader: StoreReader
    pack: str
    array: str
    offset: int
    length: int

    @property
    def dtype(self) -> np.dtype:
        return dtype_of(self.array)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, piece: slice) -> np.ndarray:
        start, stop, _ = piece.indices(self.length)
        return self.reader.read(self.pack, self.array, self.offset + start, stop - start)
