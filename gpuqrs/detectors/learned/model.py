"""The weights file: plain arrays in NumPy's npz format."""

import functools
import hashlib
import io
import zipfile
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np

from gpuqrs.backends.base import Layers, Network
from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion

INPUTS = {"sieve": 120, "shape": 120, "summary": 120, "scrutiny": 120, "context": 135, "review": 135, "label": 94}
_NEWEST = "scrutiny"  # files before version 0.4 lack this network
_NEVER = -16.0  # log-odds
_FIRST_NEW_OUTPUT = {"shape": 4, "label": 3}  # version 0.2 lacks these and the rest


@dataclass(frozen=True)
class Model:
    """Each network is stored as NAME.K.weights and NAME.K.bias for its layers K."""

    networks: dict[str, Network]
    digest: str = ""

    def save(self, path: Path) -> None:
        arrays = {
            f"{name}.{k}.{part}": array
            for name, network in self.networks.items()
            for k, layer in enumerate(network.layers)
            for part, array in zip(("weights", "bias"), layer, strict=True)
        }
        np.savez_compressed(path, allow_pickle=False, **arrays)


def _layers(arrays: dict[str, np.ndarray], name: str) -> Layers:
    count = sum(key.startswith(f"{name}.") for key in arrays) // 2
    layers = [(arrays[f"{name}.{k}.weights"], arrays[f"{name}.{k}.bias"]) for k in range(max(count, 1))]
    depths = [INPUTS[name], *(bias.size for _, bias in layers)]
    if any(w.shape != (depth, b.size) or b.size % 16 for (w, b), depth in zip(layers, depths, strict=False)):
        raise ValueError(f"the layers of {name} do not fit together")
    return layers


def _bring_up_to_date(arrays: dict[str, np.ndarray]) -> None:
    """An older file's networks ignore the newer inputs.

    One of version 0.2 also gets a sieve that passes everything, and sees no spike or fibrillation.
    """
    has_sieve = "sieve.0.bias" in arrays
    if not has_sieve:
        arrays["sieve.0.weights"], arrays["sieve.0.bias"] = np.zeros((0, 16), np.float32), np.zeros(16, np.float32)
    for name in INPUTS.keys() - {_NEWEST}:
        first = arrays[f"{name}.0.weights"]
        arrays[f"{name}.0.weights"] = np.pad(first, ((0, INPUTS[name] - len(first)), (0, 0)))
    for name, output in () if has_sieve else _FIRST_NEW_OUTPUT.items():
        last = len(_layers(arrays, name)) - 1
        arrays[f"{name}.{last}.weights"][:, output:], arrays[f"{name}.{last}.bias"][output:] = 0, _NEVER


@functools.lru_cache(maxsize=8)
def load_model(path: str = "") -> Model:
    file = Path(path) if path else resources.files("gpuqrs.detectors") / "data" / "learned.npz"
    try:
        content = file.read_bytes()
        archive = np.load(io.BytesIO(content))
        check_expansion(str(file), len(content), sum(member.file_size for member in archive.zip.infolist()))
        arrays = {key: np.ascontiguousarray(array, np.float32) for key, array in archive.items()}
        names = list(INPUTS)
        if f"{_NEWEST}.0.bias" not in arrays:
            _bring_up_to_date(arrays)
            names.remove(_NEWEST)
        networks = {name: Network.of(_layers(arrays, name)) for name in names}
        return Model(networks, hashlib.sha256(content).hexdigest())
    except (AttributeError, EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{file}: not a weights file: {error}") from error
