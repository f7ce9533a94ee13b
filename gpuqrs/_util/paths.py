"""Local paths as they come: with names that are not UTF-8, and nested to any depth."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

IN_MEMORY = "memory:"  # begins the source of a recording that never was a file
_ESCAPED_BYTE = re.compile(r"\\x([89a-f][0-9a-f])")


def as_text(name: str | os.PathLike[str]) -> str:
    r"""A name that Parquet and terminals can hold: each byte that is not UTF-8 becomes `\xNN`."""
    text = os.fspath(name)
    return text if text.isascii() else text.encode(errors="surrogateescape").decode(errors="backslashreplace")


def from_text(text: str) -> str:
    """The path that `as_text` made this from."""
    if "\\x" not in text or os.path.lexists(text):
        return text
    return _ESCAPED_BYTE.sub(lambda byte: chr(0xDC00 + int(byte[1], 16)), text)


def is_gone(text: str) -> bool:
    return not text.startswith(IN_MEMORY) and not os.path.lexists(from_text(text))


class Visit(NamedTuple):
    """One folder of a walk. `prefix` is its path from the root, and ends in a slash unless it is empty."""

    path: Path
    prefix: str
    folders: list[str]
    files: list[str]
    problem: str = ""


def _visit(path: Path, prefix: str) -> Visit:
    folders: list[str] = []
    files: list[str] = []
    with os.scandir(path) as entries:
        for entry in entries:
            try:
                is_folder = entry.is_dir()
            except OSError:  # a loop of links, which whoever opens it will hear of
                is_folder = False
            (folders if is_folder else files).append(entry.name)
    return Visit(path, prefix, sorted(folders), sorted(files))


def walk(root: Path) -> Iterator[Visit]:
    """Each folder once, following links. Remove names from a visit's `folders` to stay out of them.

    Unlike `os.walk` before Python 3.12, this does not recurse.
    """
    waiting, seen = [(root, "")], set()
    while waiting:
        path, prefix = waiting.pop()
        try:
            status = path.stat()
            identity = (status.st_dev, status.st_ino) if status.st_ino else path
            if identity in seen:
                continue
            seen.add(identity)
            visit = _visit(path.resolve() if prefix and path.is_symlink() else path, prefix)
        except OSError as error:
            visit = Visit(path, prefix, [], [], f"{path}: {error.strerror}")
        yield visit
        waiting += [(visit.path / name, f"{prefix}{name}/") for name in reversed(visit.folders)]
