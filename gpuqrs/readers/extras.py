"""The libraries of the extra `formats`, which only some files need."""

import contextlib
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpuqrs.errors import InputError


@contextlib.contextmanager
def reading_with(library: str, path: Path, what: str) -> Iterator[Any]:
    """The library. Whatever it raises on a damaged file becomes an error that names the file."""
    try:
        module = importlib.import_module(library)
    except ImportError:
        raise InputError(
            f"{path}: reading {what} needs {library}, which comes with the extra gpuqrs[formats]"
        ) from None
    try:
        yield module
    except (FileNotFoundError, InputError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"{path}: cannot be read as {what}: {type(error).__name__}: {error}") from error
