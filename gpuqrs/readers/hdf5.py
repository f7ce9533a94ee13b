"""Read HDF5 files, which include MAT files from version 7.3 on, by searching their numeric datasets for the ECG."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import check_expansion, check_nesting
from gpuqrs.readers.arrays import from_variables
from gpuqrs.readers.extras import reading_with
from gpuqrs.readers.record import Options, Record


def _attribute_text(value: Any) -> str:
    """Return the value of an HDF5 attribute as text."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def read_hdf5_variables(path: Path, format_name: str) -> dict[str, Any]:
    """Return the numeric datasets of an HDF5 file by their paths, with one entry for each field of a compound one.

    Attributes with a single value are included, since the sampling rate is often one. `format_name` is for error
    messages.
    """
    with reading_with("h5py", path, format_name) as h5py, h5py.File(path, "r") as file:
        nodes = {"": file}

        def add_node(name: str, node: Any) -> None:
            """Keep a group or a dataset, unless it is nested too deeply."""
            check_nesting(path, name.count("/"))
            nodes[name] = node

        file.visititems(add_node)  # follows no link to another file
        variables: dict[str, np.ndarray] = {}
        total_bytes = 0
        for name, node in nodes.items():
            if name.startswith("#") or _attribute_text(node.attrs.get("MATLAB_class", "")) in ("char", "logical"):
                continue
            scalars = {key: np.asarray(value) for key, value in node.attrs.items() if np.size(value) == 1}
            variables |= {f"{name}/{key}": value for key, value in scalars.items() if not key.startswith("MATLAB")}
            if isinstance(node, h5py.Dataset) and (node.dtype.kind in "iuf" or node.dtype.names):
                if node.external or node.is_virtual:
                    raise InputError(f"{path}: {name} lies in other files, which are not read")
                total_bytes += node.nbytes
                check_expansion(path, path.stat().st_size, total_bytes)
                values = node[()]
                # OpenSignals names a dataset's sensor in an attribute.
                title = f"{name}/{_attribute_text(node.attrs['sensor'])}" if "sensor" in node.attrs else name
                if node.dtype.names:
                    variables |= {f"{name}/{key}": values[key] for key in node.dtype.names}
                else:
                    variables[title] = values
        return variables


def read(path: Path, options: Options) -> Iterator[Record]:
    """Yield the record in an HDF5 file."""
    yield from_variables(path, read_hdf5_variables(path, "HDF5"), options)
