"""Reading signals and labels from a store, with every chunk checked against its digest."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
import zarr

from gpuqrs._files import Folder
from gpuqrs.errors import InputError
from gpuqrs.readers.record import MISSING
from gpuqrs.scoring.annotations import Annotations

_CACHED_CHUNKS = 8
_READ_AT_ONCE = 1 << 23  # samples; a longer signal is read in pieces, as it is needed


def to_physical(values: np.ndarray, baseline: float, gain: float) -> np.ndarray:
    """From what `StoreReader.read` gives to the signal's own unit, with NaN for missing samples."""
    stored = np.where(values == MISSING["int16"], np.nan, values) if values.dtype == np.int16 else values
    return (stored - np.float64(baseline)) / gain


class StoreReader:
    """Rows are those of the store's index."""

    def __init__(self, url: str) -> None:
        self.url = Folder(url).url
        self._arrays: dict[tuple[str, str], tuple[Any, int]] = {}
        self._chunks: OrderedDict[tuple[str, str, int], np.ndarray] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.url,)

    def _damaged(self, pack: str, array: str, cause: object) -> InputError:
        where = f"{self.url}/packs/{pack}/{array}"
        return InputError(f"{where} is damaged ({cause}); mend it with `gpuqrs ingest SOURCE --store STORE --force`")

    def _open(self, pack: str, name: str) -> tuple[Any, int]:
        if (pack, name) not in self._arrays:
            try:
                array = zarr.open_array(f"{self.url}/packs/{pack}/{name}", mode="r", zarr_format=3)
            except (OSError, ValueError) as error:
                raise self._damaged(pack, name, error) from error
            self._arrays[pack, name] = array, array.chunks[0]
        return self._arrays[pack, name]

    def _chunk(self, pack: str, name: str, number: int) -> np.ndarray:
        key = (pack, name, number)
        if key not in self._chunks:
            array, size = self._open(pack, name)
            try:
                values = array[number * size : (number + 1) * size]
            except MemoryError:
                raise
            except Exception as error:  # each codec has its own kinds
                raise self._damaged(pack, name, f"chunk {number}: {error}") from error
            if xxhash.xxh3_64_hexdigest(values.data) != array.attrs["chunk_xxh3"][number]:
                raise self._damaged(pack, name, f"chunk {number} fails its checksum")
            self._chunks[key] = values
            if len(self._chunks) > _CACHED_CHUNKS:
                self._chunks.popitem(last=False)
        self._chunks.move_to_end(key)
        return self._chunks[key]

    def read(self, pack: str, name: str, start: int, count: int) -> np.ndarray:
        """Samples as detectors take them: int16 with its missing value, or floats with NaN."""
        if count <= 0:
            return np.empty(0)
        size = self._open(pack, name)[1]
        number, first = divmod(start, size)
        values = self._chunk(pack, name, number)[first : first + count]
        if values.size < count:
            rest = [self._chunk(pack, name, k) for k in range(number + 1, (start + count - 1) // size + 1)]
            rest[-1] = rest[-1][: (start + count - 1) % size + 1]
            values = np.concatenate([values, *rest])
        return np.where(values == MISSING["int32"], np.nan, values) if values.dtype == np.int32 else values

    def signal(self, pack: str, name: str, offset: int, length: int) -> "np.ndarray | LongSignal":
        if length > _READ_AT_ONCE:
            return LongSignal(self, pack, name, offset, length)
        return self.read(pack, name, offset, length)

    def annotations(self, row: dict[str, Any]) -> Annotations | None:
        if row["annotator"] is None:
            return None
        place = row["annotation_offset"], row["annotation_count"]
        sample, code = (self.read(row["pack"], f"annotation_{name}", *place) for name in ("sample", "code"))
        return Annotations(sample.astype(np.int64), code.astype(np.uint8), row["annotation_fs"])


@dataclass(frozen=True)
class LongSignal:
    reader: StoreReader
    pack: str
    array: str
    offset: int
    length: int

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.array.rpartition("_")[2].replace("int32", "float64"))

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, piece: slice) -> np.ndarray:
        start, stop, _ = piece.indices(self.length)
        return self.reader.read(self.pack, self.array, self.offset + start, stop - start)
