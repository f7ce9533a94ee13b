"""The weights file: plain arrays in NumPy's npz format."""

import functools
import hashlib
import io
import zipfile
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np

from gpuqrs.backends.base import Layers
from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion

NETWORKS = ("shape", "summary", "context", "review", "label")


@dataclass(frozen=True)
class Model:
    """Each network is stored as NAME.K.weights and NAME.K.bias for its layers K."""

    networks: dict[str, Layers]
    digest: str = ""

    def save(self, path: Path) -> None:
        arrays = {
            f"{name}.{k}.{part}": array
            for name, layers in self.networks.items()
            for k, layer in enumerate(layers)
            for part, array in zip(("weights", "bias"), layer, strict=True)
        }
        np.savez_compressed(path, allow_pickle=False, **arrays)


def _layers(arrays: dict[str, np.ndarray], name: str) -> Layers:
    count = sum(key.startswith(f"{name}.") for key in arrays) // 2
    layers = [(arrays[f"{name}.{k}.weights"], arrays[f"{name}.{k}.bias"]) for k in range(max(count, 1))]
    if any(w.ndim != 2 or b.shape != w.shape[1:] or b.size % 16 for w, b in layers):
        raise ValueError(f"the layers of {name} do not fit together")
    return layers


@functools.lru_cache(maxsize=8)
def load_model(path: str = "") -> Model:
    file = Path(path) if path else resources.files("gpuqrs.detectors") / "data" / "learned.npz"
    try:
        content = file.read_bytes()
        archive = np.load(io.BytesIO(content))
        check_expansion(str(file), len(content), sum(member.file_size for member in archive.zip.infolist()))
        arrays = {key: np.ascontiguousarray(array, np.float32) for key, array in archive.items()}
        return Model({name: _layers(arrays, name) for name in NETWORKS}, hashlib.sha256(content).hexdigest())
    except (AttributeError, EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{file}: not a weights file: {error}") from error
