"""Handle local paths whose names are not UTF-8, and walk folders that are nested to any depth."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

IN_MEMORY_PREFIX = "memory:"  # begins the source of a recording that never was a file
_ESCAPED_BYTE = re.compile(r"\\x([89a-f][0-9a-f])")


def path_to_text(name: str | os.PathLike[str]) -> str:
    r"""Return a path as text that Parquet and terminals accept, with each byte that is not UTF-8 as `\xNN`."""
    text = os.fspath(name)
    return text if text.isascii() else text.encode(errors="surrogateescape").decode(errors="backslashreplace")


def text_to_path(text: str) -> str:
    """Return the original path for text made by `path_to_text`, by undoing its escapes.

    Text that names an existing file is returned as it is, since the backslashes may be part of the name.
    """
    if "\\x" not in text or os.path.lexists(text):
        return text
    return _ESCAPED_BYTE.sub(lambda byte: chr(0xDC00 + int(byte[1], 16)), text)


def is_source_missing(source: str) -> bool:
    """Return whether a record's source file no longer exists. A recording from memory is never missing."""
    return not source.startswith(IN_MEMORY_PREFIX) and not os.path.lexists(text_to_path(source))


class FolderListing(NamedTuple):
    """Hold the names of the subfolders and files in one folder of a walk.

    `prefix` is the folder's path from the walk's root, and ends in a slash unless it is empty. `problem` says why the
    folder could not be listed, and is empty if it could.
    """

    path: Path
    prefix: str
    folders: list[str]
    files: list[str]
    problem: str = ""


def _list_folder(path: Path, prefix: str) -> FolderListing:
    """List one folder's subfolders and files, each sorted by name."""
    folders: list[str] = []
    files: list[str] = []
    with os.scandir(path) as entries:
        for entry in entries:
            try:
                is_folder = entry.is_dir()
            except OSError:  # a loop of links, which is reported when the file is opened
                is_folder = False
            (folders if is_folder else files).append(entry.name)
    return FolderListing(path, prefix, sorted(folders), sorted(files))


def walk_folders(root: Path) -> Iterator[FolderListing]:
    """Yield `root` and each folder below it once, depth first, following symbolic links.

    Remove names from a yielded entry's `folders` to skip those subfolders. Unlike `os.walk` before Python 3.12, this
    does not recurse, so depth cannot overflow the stack.
    """
    pending, seen = [(root, "")], set()
    while pending:
        path, prefix = pending.pop()
        try:
            status = path.stat()
            identity = (status.st_dev, status.st_ino) if status.st_ino else path
            if identity in seen:
                continue
            seen.add(identity)
            listing = _list_folder(path.resolve() if prefix and path.is_symlink() else path, prefix)
        except OSError as error:
            listing = FolderListing(path, prefix, [], [], f"{path}: {error.strerror}")
        yield listing
        pending += [(listing.path / name, f"{prefix}{name}/") for name in reversed(listing.folders)]
