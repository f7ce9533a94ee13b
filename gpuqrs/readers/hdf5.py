"""HDF5 files, and MATLAB's from version 7.3 on: their numeric datasets are searched as a MAT file's variables are."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion
from gpuqrs.readers.arrays import from_variables
from gpuqrs.readers.extras import reading_with
from gpuqrs.readers.record import Options, Record


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def variables_of(path: Path, what: str) -> dict[str, Any]:
    """By their paths. Numeric attributes count too, since that is where a rate often is."""
    with reading_with("h5py", path, what) as h5py, h5py.File(path, "r") as file:
        nodes = {"": file}
        file.visititems(nodes.__setitem__)  # follows no link to another file
        found: dict[str, np.ndarray] = {}
        size = 0
        for name, node in nodes.items():
            if name.startswith("#") or _text(node.attrs.get("MATLAB_class", "")) in ("char", "logical"):
                continue
            scalars = {key: np.asarray(value) for key, value in node.attrs.items() if np.size(value) == 1}
            found |= {f"{name}/{key}": value for key, value in scalars.items() if not key.startswith("MATLAB")}
            if isinstance(node, h5py.Dataset) and (node.dtype.kind in "iuf" or node.dtype.names):
                if node.external or node.is_virtual:
                    raise InputError(f"{path}: {name} lies in other files, which are not read")
                size += node.nbytes
                check_expansion(path, path.stat().st_size, size)
                values = node[()]
                title = f"{name}/{_text(node.attrs['sensor'])}" if "sensor" in node.attrs else name  # OpenSignals
                found |= (
                    {f"{name}/{key}": values[key] for key in node.dtype.names} if node.dtype.names else {title: values}
                )
        return found


def read(path: Path, options: Options) -> Iterator[Record]:
    yield from_variables(path, variables_of(path, "HDF5"), options)
