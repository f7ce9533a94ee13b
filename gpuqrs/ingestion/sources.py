"""What a SOURCE argument stands for: a file, a folder, a store or a catalogue name."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from gpuqrs._util.files import is_url
from gpuqrs._util.paths import as_text
from gpuqrs._util.text import counted
from gpuqrs.config.specs import Reading
from gpuqrs.errors import InputError
from gpuqrs.ingestion.reading import locate
from gpuqrs.readers.catalogue import CATALOGUE, name_of_folder
from gpuqrs.readers.discovery import Entry, discover
from gpuqrs.readers.formats import stem_of
from gpuqrs.runtime.progress import Reporter
from gpuqrs.store import is_store

_NAMED = re.compile(r"([\w.\- ]+)=(.+)")


@dataclass(frozen=True)
class Source:
    """`kind` is store, folder, file or download. `place` is an absolute path, a URL or a catalogue name."""

    kind: str
    place: str
    database: str


@dataclass
class Listing:
    database: str
    single: bool
    entries: list[Entry] = field(default_factory=list)


def _database_of(folder: Path) -> str:
    return as_text(folder.name if folder.name.lower() in CATALOGUE else name_of_folder(folder.parts) or folder.name)


def resolve(text: str) -> Source:
    """`NAME=PATH` names the database, which is otherwise the folder's name. Nothing is read or fetched yet."""
    named = None if Path(text).exists() else _NAMED.fullmatch(text)
    name, place = named.groups() if named else ("", text)
    path = Path(place).expanduser().absolute()
    if is_url(place) or path.is_dir():
        place = place if is_url(place) else str(path.resolve())
        if is_store(place):
            if name:
                raise InputError(f"{text}: a store's databases have their names already")
            return Source("store", place, "")
        if is_url(place):
            raise InputError(f"{place}: is not a gpuqrs store. Only stores are read from URLs")
        return Source("folder", place, name or _database_of(path.resolve() if path.name in ("", "..") else path))
    if not name and place in CATALOGUE and not path.exists():
        if not CATALOGUE[place].physionet:
            where = CATALOGUE[place].where
            raise InputError(f"{place} is not served openly. Get it from {where}, and pass {place}=FOLDER")
        return Source("download", place, place)
    if not path.exists() and not path.with_name(f"{path.name}.hea").exists():
        raise InputError(f"{place}: no such file, folder or store, and not one of {', '.join(CATALOGUE)}")
    file = locate(path)
    return Source("file", str(file.parent.resolve() / file.name), name or _database_of(file.parent.resolve()))


def resolve_all(spec: Reading) -> list[Source]:
    """All but the recordings in memory."""
    if not spec.sources:
        raise InputError("no source was given")
    return list(dict.fromkeys(resolve(source) for source in spec.sources if isinstance(source, str)))


def list_records(source: Source, spec: Reading, reporter: Reporter) -> Listing:
    """The records of a source that is not a store, after downloading it if need be."""
    if source.kind == "file":
        return Listing(source.database, True, [Entry(Path(source.place), as_text(stem_of(Path(source.place).name)))])
    folder = Path(source.place)
    failed: dict[str, str] = {}
    if source.kind == "download":
        from gpuqrs.readers.download import download, is_unchecked

        with reporter.bar(f"download {source.place}") as show:
            folder, failed = download(source.place, spec.mirror, spec.annotator, show)
        if is_unchecked(folder):
            reporter.say(f"warning: {source.place} has no list of checksums, so its download is unchecked")
    passed = Counter[str]()
    entries = [entry for entry in discover(folder, spec.annotator, source.database, passed) if entry.name not in failed]
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in passed.most_common())
    left = f"passed over {counted(passed.total(), 'file')}: {reasons}"
    entries += [Entry(folder / name, name, problem) for name, problem in failed.items()]
    if not entries:
        raise InputError(f"{folder}: holds no records" + f"; {left}" * bool(passed))
    if passed:
        reporter.say(f"{as_text(folder)}: {left}")
    return Listing(source.database, False, entries)
