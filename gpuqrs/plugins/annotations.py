"""Treat a folder of annotation files as the output of a detector, so that it can be scored."""

import contextlib
import fnmatch
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from gpuqrs._util.paths import text_to_path, walk_folders
from gpuqrs.errors import InputError


@dataclass(frozen=True)
class AnnotationFolder:
    """Represent a folder of detected beats, stored as RECORD.EXT or DATABASE/RECORD.EXT.

    With an empty `extension`, each record must have just one file. `version` is a digest of the files. The names of the
    fields are written into results.
    """

    path: Path
    extension: str
    version: str

    def identity(self) -> str:
        """Return the text that stands for the folder's content in a detector's fingerprint."""
        return f"{self.extension} {self.version}"

    def annotation_file(self, database: str, record: str) -> Path:
        """Return the path of a record's annotation file, looking first in the subfolder of its database.

        Raise `InputError` if the record has no file, or several.
        """
        for stem in (Path(text_to_path(f"{self.path}/{name}")) for name in (f"{database}/{record}", record)):
            if self.extension:
                files = [stem.with_name(f"{stem.name}.{self.extension}")]
            else:
                files = [file for file in stem.parent.glob("*.*") if file.stem == stem.name]
            files = [file for file in files if file.is_file()]
            if len(files) > 1:
                raise InputError(f"{stem}: has several files; name the one to score as {self.path}/*.EXT")
            if files:
                return files[0]
        raise InputError(f"{self.path}: has no annotation file for record {record}")


def folder_digest(folder: Path, extension: str) -> str:
    """Return a digest of the names and contents of the annotation files in and below a folder.

    An empty `extension` matches every extension.
    """
    files = {
        Path(visit.prefix, name): visit.path / name
        for visit in walk_folders(folder)
        for name in fnmatch.filter(visit.files, f"*.{extension or '*'}")
    }
    digest = hashlib.sha256()
    for name, file in sorted(files.items()):
        with contextlib.suppress(OSError):  # an unreadable file fails only its record, when that is scored
            digest.update(os.fsencode(name.as_posix()) + file.read_bytes() if file.is_file() else b"")
    return digest.hexdigest()[:16]
