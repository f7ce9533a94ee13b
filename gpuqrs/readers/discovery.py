"""Finding the records in a folder, and noticing when their files change."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from gpuqrs._paths import Visit, as_text, walk
from gpuqrs.errors import InputError
from gpuqrs.readers import ANNOTATORS, READERS
from gpuqrs.readers.record import Options, inside
from gpuqrs.readers.text import decode
from gpuqrs.readers.wfdb_header import segments_of

# Labels and tables that databases ship beside their signals
_SIDECAR = re.compile(r"(reference.*|.*\.beats|diagnostics|subject-info)\.csv|r_\d{5}\.mat|.*\.txt", re.IGNORECASE)
_OUR_FOLDERS = {"zarr.json", "gpuqrs.json"}


class Entry(NamedTuple):
    """A file to read, the record name that it gets, and why it cannot be read if that is known already."""

    path: Path
    name: str
    problem: str = ""


def _listed(visit: Visit) -> Iterator[Entry]:
    """Problems with a RECORDS file. The records that exist are found by the walk."""
    listing = visit.path / "RECORDS"
    try:
        names = decode(listing.read_bytes()).splitlines() if listing.is_file() else []
    except OSError as error:
        yield Entry(listing, f"{visit.prefix}RECORDS", f"{listing}: {error.strerror}")
        return
    for name in filter(None, map(str.strip, names)):
        try:
            path = inside(visit.path, name, listing)
        except InputError as error:
            yield Entry(listing, name, str(error))
            continue
        if not any(os.path.exists(f"{path}{suffix}") for suffix in ("", *READERS)):  # noqa: PTH110
            record = visit.prefix + path.relative_to(visit.path).as_posix()
            yield Entry(listing, record, f"{listing}: lists {name}, which is missing")


def _in_folder(visit: Visit, annotator: str | None) -> Iterator[Entry]:
    by_stem = defaultdict(list)
    for name in visit.files:
        stem, dot, suffix = name.rpartition(".")
        is_labels = _SIDECAR.fullmatch(name) or (annotator and name.endswith(f".{annotator}") and suffix != "edf")
        if dot + suffix.lower() in READERS and not name.startswith(".") and not is_labels:
            by_stem[stem].append(dot + suffix)
    headers = [visit.path / f"{stem}.hea" for stem, suffixes in by_stem.items() if ".hea" in suffixes]
    segments = {part for header in headers for part in segments_of(header) if part != header}
    for stem, suffixes in sorted(by_stem.items()):
        own = [s for s in suffixes if ".hea" not in suffixes or s != ".mat"]
        for suffix in own:
            path = visit.path / (stem + suffix)
            if path not in segments:
                yield Entry(path, visit.prefix + stem + ("" if suffix == ".hea" or len(own) == 1 else suffix))


def discover(root: Path, annotator: str | None = None) -> list[Entry]:
    """Every record in and below a folder, but not in stores, result folders or hidden folders."""
    entries: list[Entry] = []
    for visit in walk(root):
        if visit.problem:
            entries.append(Entry(visit.path, visit.prefix.rstrip("/") or ".", visit.problem))
        elif visit.prefix and _OUR_FOLDERS & set(visit.files):
            visit.folders.clear()
        else:
            visit.folders[:] = [name for name in visit.folders if not name.startswith((".", "__MACOSX"))]
            entries += _in_folder(visit, annotator)
            entries += _listed(visit) if "RECORDS" in visit.files else ()
    named = (Entry(entry.path, as_text(entry.name), as_text(entry.problem)) for entry in entries)
    return list({entry.name: entry for entry in named}.values())


def state_of(path: Path, others: Iterable[str], options: Options) -> tuple[str, int]:
    """Text that changes when a record's files or the options that read it do, and the files' total size."""
    stem = str(path).rpartition(".")[0]
    labels = [f"{stem}.{name}" for name in ([options.annotator] if options.annotator else ANNOTATORS)]
    states, size = [repr(options)], 0
    for name in dict.fromkeys([str(path), *labels, *others]):
        try:
            status = os.stat(name)  # noqa: PTH116
        except OSError:
            continue
        states.append(f"{name} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}")
        size += status.st_size
    return "\n".join(states), size
