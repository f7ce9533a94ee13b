"""Import the optional libraries of the extra `gpuqrs[formats]`, which only some file formats need."""

import contextlib
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpuqrs.errors import InputError


@contextlib.contextmanager
def reading_with(library: str, path: Path, format_name: str) -> Iterator[Any]:
    """Import and yield an optional library, for reading the file `path` inside the `with` block.

    If the library is not installed, or raises on a damaged file, the error is an `InputError` that names the file.
    """
    try:
        module = importlib.import_module(library)
    except ImportError:
        raise InputError(
            f"{path}: reading {format_name} needs {library}, which comes with the extra gpuqrs[formats]"
        ) from None
    try:
        yield module
    except (FileNotFoundError, InputError, PermissionError):
        raise
    except RecursionError:
        raise InputError(f"{path}: is nested more deeply than the limit of {library}") from None
    except Exception as error:
        raise InputError(f"{path}: cannot be read as {format_name}: {type(error).__name__}: {error}") from error
