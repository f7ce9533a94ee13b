"""Read and write the networks' weights, which are plain arrays in NumPy's npz format."""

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

# Weights files store the prefilter and the rescoring network under these names.
PREFILTER_NETWORK = "sieve"
RESCORING_NETWORK = "scrutiny"  # files before version 0.4 lack it

_INPUT_WIDTHS = {
    PREFILTER_NETWORK: 120,  # cheaply discards most peaks
    "shape": 120,  # scores a peak by its waveform
    "summary": 120,  # projects the waveform onto its principal components
    RESCORING_NETWORK: 120,  # scores the uncertain peaks again, and gives each a query
    "context": 135,  # the first context pass
    "review": 135,  # the later context passes
    "label": 94,  # classifies a beat
}
_IMPOSSIBLE_LOGIT = -16.0
_FIRST_NEW_OUTPUT = {"shape": 4, "label": 3}  # files of version 0.2 lack these outputs and all later ones


@dataclass(frozen=True)
class Model:
    """Hold the detector's networks by name, and the SHA-256 digest of the file that they came from."""

    networks: dict[str, Network]
    digest: str = ""

    def save(self, path: Path) -> None:
        """Write the networks to an npz file, as the arrays NAME.K.weights and NAME.K.bias for each layer K."""
        arrays = {
            f"{name}.{k}.{part}": array
            for name, network in self.networks.items()
            for k, layer in enumerate(network.layers)
            for part, array in zip(("weights", "bias"), layer, strict=True)
        }
        np.savez_compressed(path, allow_pickle=False, **arrays)


def _read_layers(arrays: dict[str, np.ndarray], name: str) -> Layers:
    """Return the weights and bias of each layer of one network, or raise `ValueError` if their shapes are wrong."""
    count = sum(key.startswith(f"{name}.") for key in arrays) // 2
    layers = [(arrays[f"{name}.{k}.weights"], arrays[f"{name}.{k}.bias"]) for k in range(max(count, 1))]
    input_widths = [_INPUT_WIDTHS[name], *(bias.size for _, bias in layers)]
    for (weights, bias), input_width in zip(layers, input_widths, strict=False):
        if weights.shape != (input_width, bias.size) or bias.size % 16:
            raise ValueError(f"the layers of {name} do not fit together")
    return layers


def _upgrade_old_weights(arrays: dict[str, np.ndarray]) -> None:
    """Pad an older file's arrays in place, so that its networks ignore the inputs that they were not trained on.

    A file of version 0.2 also gets a prefilter that passes every peak, and outputs that never report a pacing spike or
    fibrillation.
    """
    has_prefilter = f"{PREFILTER_NETWORK}.0.bias" in arrays
    if not has_prefilter:
        arrays[f"{PREFILTER_NETWORK}.0.weights"] = np.zeros((0, 16), np.float32)
        arrays[f"{PREFILTER_NETWORK}.0.bias"] = np.zeros(16, np.float32)
    for name in _INPUT_WIDTHS.keys() - {RESCORING_NETWORK}:
        first_weights = arrays[f"{name}.0.weights"]
        arrays[f"{name}.0.weights"] = np.pad(first_weights, ((0, _INPUT_WIDTHS[name] - len(first_weights)), (0, 0)))
    if not has_prefilter:
        for name, output in _FIRST_NEW_OUTPUT.items():
            last = len(_read_layers(arrays, name)) - 1
            arrays[f"{name}.{last}.weights"][:, output:] = 0
            arrays[f"{name}.{last}.bias"][output:] = _IMPOSSIBLE_LOGIT


@functools.lru_cache(maxsize=8)
def load_model(path: str = "") -> Model:
    """Read a weights file, or the shipped one if `path` is empty, and cache the result.

    A file that is missing or malformed raises `InputError`.
    """
    file = Path(path) if path else resources.files("gpuqrs.detectors") / "data" / "learned.npz"
    try:
        content = file.read_bytes()
        archive = np.load(io.BytesIO(content))
        check_expansion(str(file), len(content), sum(member.file_size for member in archive.zip.infolist()))
        arrays = {key: np.ascontiguousarray(array, np.float32) for key, array in archive.items()}
        names = list(_INPUT_WIDTHS)
        if f"{RESCORING_NETWORK}.0.bias" not in arrays:
            _upgrade_old_weights(arrays)
            names.remove(RESCORING_NETWORK)
        networks = {name: Network.from_layers(_read_layers(arrays, name)) for name in names}
        return Model(networks, hashlib.sha256(content).hexdigest())
    except (AttributeError, EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{file}: not a weights file: {error}") from error
