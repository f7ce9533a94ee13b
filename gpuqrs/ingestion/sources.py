"""Resolve a SOURCE argument to a file, a folder, a store or a catalogue name, and list its records."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from gpuqrs._util.files import is_url
from gpuqrs._util.paths import path_to_text
from gpuqrs._util.text import format_counted_noun
from gpuqrs.config.specs import Reading
from gpuqrs.errors import InputError
from gpuqrs.ingestion.reading import locate_record_file
from gpuqrs.readers.catalogue import CATALOGUE, database_of_folder
from gpuqrs.readers.discovery import RecordEntry, discover
from gpuqrs.readers.formats import record_stem
from gpuqrs.runtime.progress import Reporter
from gpuqrs.store import is_store

_NAME_EQUALS_PATH = re.compile(r"([\w.\- ]+)=(.+)")


@dataclass(frozen=True)
class Source:
    """Describe where one source's records come from.

    `kind` is "store", "folder", "file" or "download". `location` is an absolute path, a URL or a catalogue name.
    `database` is empty for a store, whose records have their databases already.
    """

    kind: str
    location: str
    database: str


@dataclass
class Listing:
    """Hold the files of one source. `is_single_file` says that the user named one file, and not a folder."""

    database: str
    is_single_file: bool
    entries: list[RecordEntry] = field(default_factory=list)


def _database_name(folder: Path) -> str:
    """Return the database name for a folder: that of the catalogued database which it holds, or else its own."""
    return path_to_text(
        folder.name if folder.name.lower() in CATALOGUE else database_of_folder(folder.parts) or folder.name
    )


def resolve_source(argument: str) -> Source:
    """Work out what one SOURCE argument stands for, without reading or downloading any record.

    `NAME=PATH` names the database, which otherwise takes the folder's name.
    """
    name_match = None if Path(argument).exists() else _NAME_EQUALS_PATH.fullmatch(argument)
    name, location = name_match.groups() if name_match else ("", argument)
    path = Path(location).expanduser().absolute()
    if is_url(location) or path.is_dir():
        location = location if is_url(location) else str(path.resolve())
        if is_store(location):
            if name:
                raise InputError(f"{argument}: a store's databases have their names already")
            return Source("store", location, "")
        if is_url(location):
            raise InputError(f"{location}: is not a gpuqrs store. Only stores are read from URLs")
        return Source("folder", location, name or _database_name(path.resolve() if path.name in ("", "..") else path))
    if not name and location in CATALOGUE and not path.exists():
        if not CATALOGUE[location].physionet:
            publisher = CATALOGUE[location].available_from
            raise InputError(f"{location} is not served openly. Get it from {publisher}, and pass {location}=FOLDER")
        return Source("download", location, location)
    if not path.exists() and not path.with_name(f"{path.name}.hea").exists():
        raise InputError(f"{location}: no such file, folder or store, and not one of {', '.join(CATALOGUE)}")
    file = locate_record_file(path)
    return Source("file", str(file.parent.resolve() / file.name), name or _database_name(file.parent.resolve()))


def resolve_sources(spec: Reading) -> list[Source]:
    """Resolve each source that is given as text, dropping duplicates. Recordings in memory are left out."""
    if not spec.sources:
        raise InputError("no source was given")
    return list(dict.fromkeys(resolve_source(source) for source in spec.sources if isinstance(source, str)))


def list_records(source: Source, spec: Reading, reporter: Reporter) -> Listing:
    """List the files of a source that is not a store, after downloading it if need be."""
    if source.kind == "file":
        return Listing(
            source.database,
            True,
            [RecordEntry(Path(source.location), path_to_text(record_stem(Path(source.location).name)))],
        )
    folder = Path(source.location)
    failed_downloads: dict[str, str] = {}
    if source.kind == "download":
        from gpuqrs.readers.download import download, is_unchecked

        with reporter.bar(f"download {source.location}") as show_progress:
            folder, failed_downloads = download(source.location, spec.mirror, spec.annotator, show_progress)
        if is_unchecked(folder):
            reporter.say(f"warning: {source.location} has no list of checksums, so its download is unchecked")
    skip_counts = Counter[str]()
    entries = [
        entry
        for entry in discover(folder, spec.annotator, source.database, skip_counts)
        if entry.name not in failed_downloads
    ]
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in skip_counts.most_common())
    skip_summary = f"passed over {format_counted_noun(skip_counts.total(), 'file')}: {reasons}"
    entries += [RecordEntry(folder / name, name, problem) for name, problem in failed_downloads.items()]
    if not entries:
        raise InputError(f"{folder}: holds no records" + (f"; {skip_summary}" if skip_counts else ""))
    if skip_counts:
        reporter.say(f"{path_to_text(folder)}: {skip_summary}")
    return Listing(source.database, False, entries)
