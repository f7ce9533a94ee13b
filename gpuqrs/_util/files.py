"""Read files, and write them atomically and durably, locally or on any fsspec file system."""

import contextlib
import errno
import itertools
import json
import os
import posixpath
import re
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuqrs._util.paths import path_to_text
from gpuqrs._util.text import describe_error, format_name_list
from gpuqrs.errors import GpuqrsError, InputError

if TYPE_CHECKING:  # Arrow and fsspec are slow to import, and a command on one record seldom needs them
    import pyarrow as pa

PARTIAL_FILE_PATTERN = re.compile(r"\.[0-9a-f]{32}\.partial")  # a file that `_atomic_local_file` has not finished
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
_URL_SCHEME = re.compile(r"(?:\w+::)*(\w[\w+.-]+)://")
# Object stores have no folders to make, and fsspec would take the request as one for a new bucket.
_OBJECT_STORE_SCHEMES = {"s3", "s3a", "gs", "gcs", "az", "abfs", "abfss", "oss", "oci", "tos"}
PathOrUrl = str | os.PathLike[str]
Damage = dict[str, str]  # what is wrong with each damaged file or record, by its name


def describe_damage(damage: Damage) -> str:
    """Format the first few damaged files for a message, each with its fault."""
    return format_name_list(f"{name} {fault}" for name, fault in damage.items())


def escape_formula(value: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula, and leave other values alone."""
    return f"'{value}" if isinstance(value, str) and _FORMULA_START.match(value) else value


class StorageError(GpuqrsError, OSError):
    """Signal that a file could not be reached, which says nothing about its content."""


class WriteError(StorageError):
    """Signal that a file could not be written, as when the disk is full."""


def is_url(location: PathOrUrl) -> bool:
    """Return whether a location is a URL and not a local path.

    Raises `InputError` for an object store's URL with a single slash, which is what `Path` makes of one.
    """
    text = os.fspath(location)
    scheme, slash, rest = text.partition(":/")
    if slash and scheme in _OBJECT_STORE_SCHEMES and not rest.startswith("/"):
        raise InputError(f"{text}: a URL needs two slashes, as in {scheme}://{rest}; a Path object drops one")
    return bool(_URL_SCHEME.match(text))


def describe_storage_error(error: Exception) -> str:
    """Return why a file system refused a request, in words that a user can act on."""
    if isinstance(error, PermissionError):
        return f"access was denied ({error.strerror or error})"
    if re.search(r"\b(Forbidden|AccessDenied)\b", str(error)):  # an object store's 403, in some requests
        return f"access was denied ({error})"
    return (error.strerror or str(error)) if isinstance(error, OSError) else describe_error(error)


def _sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk, if its file system can do that."""
    is_folder = path.is_dir()
    if is_folder and os.name == "nt":  # Windows cannot open a folder
        return
    try:
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES):
            raise


@contextlib.contextmanager
def _atomic_local_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write, and rename it to `path` if the block succeeds.

    The temporary name starts with a dot, so Parquet readers skip it. The file is deleted if the block fails. It is on
    the disk before it gets its name, and so is the name before this returns, so writes survive a power cut in order.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        new_folders = list(itertools.takewhile(lambda folder: not folder.exists(), path.parents))
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        _sync(partial)
        partial.replace(path)
        for entry in (path, *new_folders):
            _sync(entry.parent)
    except StorageError:
        raise
    except OSError as error:
        raise WriteError(f"cannot write {path}: {describe_storage_error(error)}") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def encode_table(table: "pa.Table", **options: Any) -> memoryview:
    """Return an Arrow table as the content of a Parquet file.

    `options` go to `pyarrow.parquet.write_table`. The compression is zstd unless they name another.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **{"compression": "zstd", **options})
    return memoryview(sink.getvalue())


class Folder:
    """Read, write and list the files in a local folder or under a URL.

    Anything that is not plainly a URL is a local name, `a::b` included. The methods take a `name` relative to the
    folder. `url` is the folder's URL or absolute path, `root` is its path on the fsspec file system `fs`, and `local`
    says whether it is on this machine.
    """

    def __init__(self, url: PathOrUrl) -> None:
        import fsspec

        text = os.fspath(url).removeprefix("file://")
        if not text:
            raise InputError("the name of a folder cannot be empty")
        self.local = not is_url(text)
        scheme = _URL_SCHEME.match(text)
        self._has_buckets = bool(scheme and scheme[1] in _OBJECT_STORE_SCHEMES)
        if self.local:
            self.fs, self.root = fsspec.filesystem("file"), Path(text).expanduser().absolute().as_posix()
            self.url = self.root
            return
        self.url = text.rstrip("/")
        try:
            # Other processes write here too, so a cached listing would be wrong.
            self.fs, self.root = fsspec.core.url_to_fs(
                text, **{"use_listings_cache": False} if self._has_buckets else {}
            )
        except Exception as error:  # each file system raises its own types of error
            raise InputError(f"{text}: {error}") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.url,)

    def check_name(self) -> None:
        """Raise `InputError` unless the folder's path is valid UTF-8.

        Parquet and DuckDB hold the paths of stores and result folders as text.
        """
        if path_to_text(self.url) != self.url:
            raise InputError(f"{path_to_text(self.url)}: the path of a store or result folder must be valid UTF-8")

    @contextlib.contextmanager
    def _translating_read_errors(self, name: str) -> Iterator[None]:
        """Turn any error in reading `name` into a `FileNotFoundError` or a `StorageError` that names the file."""
        try:
            yield
        except (FileNotFoundError, NotADirectoryError) as error:
            raise FileNotFoundError(2, "No such file or directory", f"{self.url}/{name}") from error
        except Exception as error:  # missing credentials and dead endpoints are no OSError
            raise StorageError(f"cannot read {self.url}/{name}: {describe_storage_error(error)}") from error

    @contextlib.contextmanager
    def translating_write_errors(self, name: str) -> Iterator[None]:
        """Turn any error in writing `name` into a `WriteError` that names the file."""
        try:
            yield
        except StorageError:
            raise
        except Exception as error:
            raise WriteError(f"cannot write {self.url}/{name}: {describe_storage_error(error)}") from error

    def path(self, name: str) -> str:
        """Return the full path of `name` on the folder's file system."""
        return posixpath.join(self.root, name) if name else self.root

    def kind(self, name: str = "") -> str | None:
        """Return "file" or "directory" for `name`, or None if nothing has that name."""
        with contextlib.suppress(FileNotFoundError), self._translating_read_errors(name):
            return self.fs.info(self.path(name))["type"]
        return None

    def exists(self, name: str = "") -> bool:
        """Return whether a file or subfolder exists, or the folder itself if no name is given."""
        return self.kind(name) is not None

    def list_names(self, folder: str = "") -> list[str]:
        """Return the sorted names of the entries in a subfolder, or an empty list if it does not exist."""
        self.fs.invalidate_cache()
        with contextlib.suppress(FileNotFoundError), self._translating_read_errors(folder):
            paths = {path.rstrip("/") for path in self.fs.ls(self.path(folder), detail=False)}
            return sorted(posixpath.basename(path) for path in paths - {self.path(folder).rstrip("/")})
        return []

    def list_sizes(self, folder: str) -> dict[str, int]:
        """Return the size in bytes of each file in a subfolder, by name, or nothing if it does not exist."""
        self.fs.invalidate_cache()
        sizes = {}
        with contextlib.suppress(FileNotFoundError), self._translating_read_errors(folder):
            if not self.local:
                entries = self.fs.ls(self.path(folder), detail=True)
                return {posixpath.basename(file["name"]): file["size"] for file in entries if file["type"] == "file"}
            for entry in list(os.scandir(self.path(folder))):
                with contextlib.suppress(FileNotFoundError):  # it was renamed or deleted since the listing
                    if entry.is_file():
                        sizes[entry.name] = entry.stat().st_size
        return sizes

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes:
        """Return a file's bytes from `start` to `end`, where a negative `start` counts from the file's end."""
        with self._translating_read_errors(name):
            if not self.local:
                return self.fs.cat_file(self.path(name), start=start, end=end)
            # fsspec, and even pathlib, take longer to handle a path than it takes to read a chunk.
            with open(self.path(name), "rb") as file:  # noqa: PTH123
                offset = start or 0
                file.seek(offset if offset >= 0 else max(file.seek(0, os.SEEK_END) + offset, 0))
                return file.read(-1 if end is None else max(end - file.tell(), 0))

    def read_into(self, name: str, start: int, out: memoryview) -> None:
        """Fill the buffer `out` with the bytes of a local file from offset `start`.

        Any part of `out` that lies beyond the end of the file is left unchanged.
        """
        with self._translating_read_errors(name), open(self.path(name), "rb") as file:  # noqa: PTH123
            file.seek(start)
            file.readinto(out)

    def remove(self, name: str) -> None:
        """Delete one file, if it exists.

        This avoids fsspec's `rm`, which would take brackets in the path for a glob pattern.
        """
        with self.translating_write_errors(name), contextlib.suppress(FileNotFoundError):
            self.fs.rm_file(self.path(name))

    def remove_tree(self, name: str) -> None:
        """Delete a subfolder and everything in it, if it exists."""
        with self.translating_write_errors(name), contextlib.suppress(FileNotFoundError):
            if self._has_buckets:
                for path in self.fs.find(self.path(name)):
                    self.fs.rm_file(path)
            else:
                self.fs.rm(self.path(name), recursive=True)

    def move(self, name: str, new_name: str) -> None:
        """Give a file another name in this folder, if it exists."""
        if self.kind(name) != "file":
            return
        if self.local:
            with self.translating_write_errors(new_name):
                self._make_parent(new_name)
                Path(self.path(name)).replace(self.path(new_name))
        else:
            self.write(new_name, self.read(name))
            self.remove(name)

    def sync_tree(self, name: str) -> None:
        """Wait until all that another library wrote in a local subfolder is on the disk."""
        if self.local:
            with self.translating_write_errors(name):
                for path in (*Path(self.path(name)).rglob("*"), Path(self.path(name))):
                    _sync(path)

    def _make_parent(self, name: str) -> None:
        """Create the folders that lead to `name`, except on an object store, which has none."""
        if not self._has_buckets:
            self.fs.makedirs(posixpath.dirname(self.path(name)), exist_ok=True)

    def write(self, name: str, content: bytes | memoryview) -> None:
        """Create or replace a file atomically, so that no reader sees part of it.

        At a URL that is not an object store's, the write is only as atomic as that file system makes it.
        """
        if self.local:
            with _atomic_local_file(Path(self.path(name))) as partial:
                partial.write_bytes(content)
            return
        with self.translating_write_errors(name):
            self._make_parent(name)
            self.fs.pipe_file(self.path(name), bytes(content))  # on an object store, a put is atomic

    @contextlib.contextmanager
    def atomic_file(self, name: str) -> Iterator[Path]:
        """Yield a local path to write, which becomes the file `name` in this folder if the block succeeds."""
        if self.local:
            with _atomic_local_file(Path(self.path(name))) as partial:
                yield partial
            return
        with tempfile.TemporaryDirectory(prefix="gpuqrs-") as scratch:
            yield Path(scratch, "whole")
            with self.translating_write_errors(name):
                self._make_parent(name)
                self.fs.put_file(os.fspath(Path(scratch, "whole")), self.path(name))

    def write_json(self, name: str, content: Any) -> None:
        """Write `content` atomically as a JSON file."""
        self.write(name, json.dumps(content, indent=1).encode())

    def read_json(self, name: str) -> Any:
        """Return the parsed content of a JSON file, or raise `InputError` if it is not valid JSON."""
        try:
            return json.loads(self.read(name))
        except ValueError as error:
            raise InputError(f"{self.url}/{name} is not valid JSON: {error}") from error

    def write_table(self, name: str, table: "pa.Table", **options: Any) -> None:
        """Write an Arrow table atomically as a Parquet file, with the `options` of `encode_table`."""
        self.write(name, encode_table(table, **options))

    def read_table(self, name: str, schema: "pa.Schema", columns: Sequence[str] | None = None) -> "pa.Table":
        """Read the named columns of a Parquet file, or by default all the columns of `schema`.

        Columns of `schema` that an older file lacks come back as nulls.
        """
        import pyarrow as pa
        import pyarrow.parquet as pq

        content, wanted_columns = pa.BufferReader(self.read(name)), schema.names if columns is None else list(columns)
        try:
            table = pq.ParquetFile(content, page_checksum_verification=True).read(wanted_columns, use_threads=False)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{self.url}/{name} is damaged ({error}); see `gpuqrs check --help`") from error
        for column in set(wanted_columns) - set(table.column_names):
            table = table.append_column(schema.field(column), pa.nulls(table.num_rows, schema.field(column).type))
        return table.select(wanted_columns)


def split_folder_and_name(location: PathOrUrl) -> tuple[Folder, str]:
    """Split the local path or URL of a file into its `Folder` and its name."""
    text = os.fspath(location)
    if not is_url(text):
        return Folder(Path(text).parent), Path(text).name
    parent, _, name = text.rpartition("/")
    if not name or parent.endswith(":/"):
        raise InputError(f"{text}: names no file")
    return Folder(parent if parent != "file://" else "/"), name


def lowercase_suffix(location: PathOrUrl) -> str:
    """Return a file name's last suffix in lower case, with its dot."""
    return Path(location).suffix.lower()


@contextlib.contextmanager
def atomic_output(location: PathOrUrl) -> Iterator[Path]:
    """Yield a local path to write, which becomes the file or URL `location` if the block succeeds."""
    folder, name = split_folder_and_name(location)
    with folder.atomic_file(name) as partial:
        yield partial
