"""Reading and writing files safely: whole or not at all, locally or on any fsspec file system."""

import contextlib
import json
import os
import posixpath
import re
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq

from gpuqrs._util.paths import as_text
from gpuqrs._util.text import describe_error
from gpuqrs.errors import GpuqrsError, InputError

PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial")  # a file that `replacing` has not finished
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_URL = re.compile(r"(?:\w+::)*(\w[\w+.-]+)://")
# These have no folders to make, and fsspec would take the request as one for a new bucket.
_OBJECT_STORES = {"s3", "s3a", "gs", "gcs", "az", "abfs", "abfss", "oss", "oci", "tos"}
Place = str | os.PathLike[str]


def inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


class StorageError(GpuqrsError, OSError):
    """A file could not be reached, which says nothing about its content."""


class WriteError(StorageError):
    """A file could not be written, as when the disk is full."""


def is_url(place: Place) -> bool:
    text = os.fspath(place)
    scheme, slash, rest = text.partition(":/")
    if slash and scheme in _OBJECT_STORES and not rest.startswith("/"):
        raise InputError(f"{text}: a URL needs two slashes, as in {scheme}://{rest}; a Path object drops one")
    return bool(_URL.match(text))


def cause_of(error: Exception) -> str:
    """Why a file system refused, in words that a user can act on."""
    if isinstance(error, PermissionError):
        return f"access was denied ({error.strerror or error})"
    if re.search(r"\b(Forbidden|AccessDenied)\b", str(error)):  # an object store's 403, in some requests
        return f"access was denied ({error})"
    return (error.strerror or str(error)) if isinstance(error, OSError) else describe_error(error)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write that becomes `path` once it is whole. Readers pass over its name, which has a dot first."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except StorageError:
        raise
    except OSError as error:
        raise WriteError(f"cannot write {path}: {cause_of(error)}") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


class Folder:
    """A local folder or a URL. Whatever is not plainly a URL is a local name, `a::b` included."""

    def __init__(self, url: Place) -> None:
        text = os.fspath(url).removeprefix("file://")
        if not text:
            raise InputError("the name of a folder cannot be empty")
        self.local = not is_url(text)
        scheme = _URL.match(text)
        self._has_buckets = bool(scheme and scheme[1] in _OBJECT_STORES)
        if self.local:
            self.fs, self.root = fsspec.filesystem("file"), Path(text).expanduser().absolute().as_posix()
            self.url = self.root
            return
        self.url = text.rstrip("/")
        try:
            # Other processes write here too, so a remembered listing would be wrong.
            self.fs, self.root = fsspec.core.url_to_fs(
                text, **{"use_listings_cache": False} if self._has_buckets else {}
            )
        except Exception as error:  # each file system has its own kinds
            raise InputError(f"{text}: {error}") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.url,)

    def check_name(self) -> None:
        """Parquet and DuckDB hold the paths of stores and result folders as text."""
        if as_text(self.url) != self.url:
            raise InputError(f"{as_text(self.url)}: the path of a store or result folder must be valid UTF-8")

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, NotADirectoryError) as error:
            raise FileNotFoundError(2, "No such file or directory", f"{self.url}/{name}") from error
        except Exception as error:  # missing credentials and dead endpoints are no OSError
            raise StorageError(f"cannot read {self.url}/{name}: {cause_of(error)}") from error

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except StorageError:
            raise
        except Exception as error:
            raise WriteError(f"cannot write {self.url}/{name}: {cause_of(error)}") from error

    def path(self, name: str) -> str:
        return posixpath.join(self.root, name) if name else self.root

    def kind(self, name: str = "") -> str | None:
        """`file`, `directory`, or None if there is nothing by that name."""
        with contextlib.suppress(FileNotFoundError), self._reading(name):
            return self.fs.info(self.path(name))["type"]
        return None

    def exists(self, name: str = "") -> bool:
        return self.kind(name) is not None

    def names(self, folder: str = "") -> list[str]:
        self.fs.invalidate_cache()
        with contextlib.suppress(FileNotFoundError), self._reading(folder):
            paths = {path.rstrip("/") for path in self.fs.ls(self.path(folder), detail=False)}
            return sorted(posixpath.basename(path) for path in paths - {self.path(folder).rstrip("/")})
        return []

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes:
        """A negative `start` counts from the end."""
        with self._reading(name):
            if not self.local:
                return self.fs.cat_file(self.path(name), start=start, end=end)
            # fsspec, and even pathlib, take longer over a name than reading a chunk does.
            with open(self.path(name), "rb") as file:  # noqa: PTH123
                first = start or 0
                file.seek(first if first >= 0 else max(file.seek(0, os.SEEK_END) + first, 0))
                return file.read(-1 if end is None else max(end - file.tell(), 0))

    def read_into(self, name: str, start: int, out: memoryview) -> None:
        """Of a local file. Whatever lies beyond its end is left as it was."""
        with self._reading(name), open(self.path(name), "rb") as file:  # noqa: PTH123
            file.seek(start)
            file.readinto(out)

    def remove(self, name: str) -> None:
        """Delete one file. fsspec's `rm` would take brackets in the path for a pattern."""
        with self.writing(name), contextlib.suppress(FileNotFoundError):
            self.fs.rm_file(self.path(name))

    def remove_tree(self, name: str) -> None:
        with self.writing(name), contextlib.suppress(FileNotFoundError):
            if self._has_buckets:
                for path in self.fs.find(self.path(name)):
                    self.fs.rm_file(path)
            else:
                self.fs.rm(self.path(name), recursive=True)

    def _make_parent(self, name: str) -> None:
        if not self._has_buckets:
            self.fs.makedirs(posixpath.dirname(self.path(name)), exist_ok=True)

    def write(self, name: str, content: bytes | memoryview) -> None:
        if self.local:
            with replacing(Path(self.path(name))) as partial:
                partial.write_bytes(content)
            return
        with self.writing(name):
            self._make_parent(name)
            self.fs.pipe_file(self.path(name), bytes(content))  # on an object store, a put is atomic

    @contextlib.contextmanager
    def filling(self, name: str) -> Iterator[Path]:
        """A local file to fill, which becomes `name` in this folder once it is whole."""
        if self.local:
            with replacing(Path(self.path(name))) as partial:
                yield partial
            return
        with tempfile.TemporaryDirectory(prefix="gpuqrs-") as scratch:
            yield Path(scratch, "whole")
            with self.writing(name):
                self._make_parent(name)
                self.fs.put_file(os.fspath(Path(scratch, "whole")), self.path(name))

    def write_json(self, name: str, content: Any) -> None:
        self.write(name, json.dumps(content, indent=1).encode())

    def read_json(self, name: str) -> Any:
        try:
            return json.loads(self.read(name))
        except ValueError as error:
            raise InputError(f"{self.url}/{name} is not valid JSON: {error}") from error

    def write_table(self, name: str, table: pa.Table, **options: Any) -> None:
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, **{"compression": "zstd", **options})
        self.write(name, memoryview(sink.getvalue()))

    def read_table(self, name: str, schema: pa.Schema, columns: Sequence[str] | None = None) -> pa.Table:
        """Columns of `schema` that an older file lacks come back as nulls."""
        content, wanted = pa.BufferReader(self.read(name)), schema.names if columns is None else list(columns)
        try:
            table = pq.ParquetFile(content).read(wanted, use_threads=False)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{self.url}/{name} is damaged: {error}") from error
        for column in set(wanted) - set(table.column_names):
            table = table.append_column(schema.field(column), pa.nulls(table.num_rows, schema.field(column).type))
        return table.select(wanted)


def folder_and_name(place: Place) -> tuple[Folder, str]:
    """Where one file lies, locally or at a URL."""
    text = os.fspath(place)
    if not is_url(text):
        return Folder(Path(text).parent), Path(text).name
    parent, _, name = text.rpartition("/")
    if not name or parent.endswith(":/"):
        raise InputError(f"{text}: names no file")
    return Folder(parent if parent != "file://" else "/"), name


def suffix_of(place: Place) -> str:
    return Path(place).suffix.lower()


@contextlib.contextmanager
def output(place: Place) -> Iterator[Path]:
    """A local file to fill, which becomes the file or URL `place` once it is whole."""
    folder, name = folder_and_name(place)
    with folder.filling(name) as partial:
        yield partial
