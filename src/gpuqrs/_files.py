"""Writing files safely: whole or not at all, locally or on any fsspec file system."""

import contextlib
import json
import posixpath
import re
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq

from gpuqrs.errors import GpuqrsError, InputError

PARTIAL = ".partial"
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


class WriteError(GpuqrsError, OSError):
    """A file could not be written, as when the disk is full."""


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write that becomes `path` once it is whole. Readers pass over its name, which has a dot first."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


class Folder:
    def __init__(self, url: str | Path) -> None:
        try:
            self.fs, self.root = fsspec.core.url_to_fs(str(url))
        except (ImportError, ValueError) as error:
            raise InputError(f"{url}: {error}") from error
        self.local = "file" in self.fs.protocol
        self.url = self.root if self.local else str(url).rstrip("/")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.url,)

    def path(self, name: str) -> str:
        return posixpath.join(self.root, name) if name else self.root

    def exists(self, name: str = "") -> bool:
        return self.fs.exists(self.path(name))

    def names(self, folder: str = "", suffix: str = "") -> list[str]:
        self.fs.invalidate_cache()
        try:
            paths = self.fs.ls(self.path(folder), detail=False)
        except FileNotFoundError:
            return []
        return sorted(posixpath.basename(path.rstrip("/")) for path in paths if path.endswith(suffix))

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.fs.rm(self.path(name), recursive=True)

    def write(self, name: str, content: bytes | memoryview) -> None:
        if self.local:
            with replacing(Path(self.path(name))) as partial:
                partial.write_bytes(content)
            return
        try:
            self.fs.makedirs(posixpath.dirname(self.path(name)), exist_ok=True)
            self.fs.pipe_file(self.path(name), bytes(content))  # on an object store, a put is atomic
        except OSError as error:
            raise WriteError(f"cannot write {self.url}/{name}: {error.strerror or error}") from error

    def write_json(self, name: str, content: Any) -> None:
        self.write(name, json.dumps(content, indent=1).encode())

    def read_json(self, name: str) -> Any:
        try:
            return json.loads(self.fs.cat_file(self.path(name)))
        except ValueError as error:
            raise InputError(f"{self.url}/{name} is not valid JSON: {error}") from error

    def write_table(self, name: str, table: pa.Table, **options: Any) -> None:
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, **{"compression": "zstd", **options})
        self.write(name, memoryview(sink.getvalue()))

    def read_table(self, name: str, columns: Sequence[str] | None = None) -> pa.Table:
        content = pa.BufferReader(self.fs.cat_file(self.path(name)))
        try:
            return pq.ParquetFile(content).read(columns, use_threads=False)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{self.url}/{name} is damaged: {error}") from error
