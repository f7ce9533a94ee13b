"""Finding the records in a folder, and noticing when their files change."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from gpuqrs._util.paths import Visit, as_text, walk
from gpuqrs.errors import InputError
from gpuqrs.readers import archives, catalogue
from gpuqrs.readers.annotations import ANNOTATORS, SCORED
from gpuqrs.readers.formats import READERS, format_of, label_stems, stem_of
from gpuqrs.readers.record import Options, inside
from gpuqrs.readers.tables.exports import is_export
from gpuqrs.readers.text import decode
from gpuqrs.readers.wfdb_header import segments_of

# Labels and tables that databases ship beside their signals
_SIDECAR = re.compile(
    r"(reference.*|.*\.(beats|scored)|diagnostics|subject-info)\.csv|r_\d{5}\.mat"
    r"|(participants|.*_(events|channels|scans|sessions|electrodes))\.tsv",
    re.IGNORECASE,
)
_BOOKKEEPING = re.compile(r"RECORDS.*|ANNOTATORS|(SHA\d+|MD5)SUMS.*|LICENSE.*")
_OUR_FOLDERS = {"zarr.json", "gpuqrs.json"}


class Entry(NamedTuple):
    """A file to read, the record name that it gets, and why it cannot be read if that is known already."""

    path: Path
    name: str
    problem: str = ""


def _listed(visit: Visit, found: set[str], database: str) -> Iterator[Entry]:
    """Problems with a RECORDS file. The walk has `found` the records that exist, wherever they are listed."""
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
        exists = any(os.path.exists(f"{path}{suffix}") for suffix in ("", *READERS))  # noqa: PTH110
        if not (exists or path.name in found or catalogue.is_left_out(database, visit.prefix + name)):
            record = visit.prefix + path.relative_to(visit.path).as_posix()
            yield Entry(listing, record, f"{listing}: lists {name}, which is missing")


def _why_not(path: Path, annotator: str | None) -> str:
    """Why a file is no record of its own, if it is not."""
    name, kind = path.name, format_of(path)
    if _SIDECAR.fullmatch(name) or (annotator and name.endswith(f".{annotator}") and kind != ".edf"):
        return "labels or tables"
    if kind in archives.SUFFIXES and Path(path.stem).suffix.lower() not in READERS.keys() - {".txt"}:
        return "archives, which are read only when named"
    if kind == ".txt" and not is_export(path):
        return "text, which is read only when named"
    return "" if kind else "of no known format"


def _in_folder(visit: Visit, annotator: str | None, database: str, passed: Counter[str]) -> Iterator[Entry]:
    by_stem, others = defaultdict(list), {}
    for name in (name for name in visit.files if not name.startswith(".") and not _BOOKKEEPING.fullmatch(name)):
        if catalogue.is_left_out(database, visit.prefix + name):
            passed[f"excerpts, older editions or noise of {database}"] += 1
        elif reason := _why_not(visit.path / name, annotator):
            others[name] = reason
        else:
            stem = stem_of(name)
            by_stem[stem].append(name.removeprefix(stem))
    # A record's own signal and label files are not passed over.
    passed.update(why for name, why in others.items() if not {name.partition(".")[0], stem_of(name)} & by_stem.keys())
    headers = [visit.path / f"{stem}.hea" for stem, suffixes in by_stem.items() if ".hea" in suffixes]
    segments = {part for header in headers for part in segments_of(header) if part != header}
    for stem, suffixes in sorted(by_stem.items()):
        own = [s for s in suffixes if ".hea" not in suffixes or s != ".mat"]
        for suffix in own:
            path = visit.path / (stem + suffix)
            if path not in segments:
                yield Entry(path, visit.prefix + stem + ("" if suffix == ".hea" or len(own) == 1 else suffix))


def discover(
    root: Path, annotator: str | None = None, database: str = "", passed: Counter[str] | None = None
) -> list[Entry]:
    """Every record in and below a folder, but not in stores, result folders or hidden folders.

    `passed` counts the other files by the reason. A catalogue `database`, or a folder of one, leaves out what a
    download does.
    """
    entries, listings, passed = list[Entry](), [], Counter[str]() if passed is None else passed
    for visit in walk(root):
        folders = visit.prefix.split("/")
        known = next(filter(None, (catalogue.name_of_folder([name]) for name in reversed(folders))), database.lower())
        if visit.problem:
            entries.append(Entry(visit.path, visit.prefix.rstrip("/") or ".", visit.problem))
        elif visit.prefix and _OUR_FOLDERS & set(visit.files):
            visit.folders.clear()
        else:
            visit.folders[:] = [name for name in visit.folders if not name.startswith((".", "__MACOSX"))]
            entries += _in_folder(visit, annotator, known, passed)
            listings += [(visit, known)] * ("RECORDS" in visit.files)
    found = {entry.name.rpartition("/")[2] for entry in entries}
    entries += [entry for visit, known in listings for entry in _listed(visit, found, known)]
    named = (Entry(entry.path, as_text(entry.name), as_text(entry.problem)) for entry in entries)
    return list({entry.name: entry for entry in named}.values())


def state_of(path: Path, others: Iterable[str], options: Options) -> str:
    """Text that changes when a record's files or the options that read it do."""
    names = [*([options.annotator] if options.annotator else ANNOTATORS), SCORED]
    labels = [f"{stem}.{name}" for stem in label_stems(path) for name in names]
    states = [repr(options)]
    for name in dict.fromkeys([str(path), *labels, *others]):
        try:
            status = os.stat(name)  # noqa: PTH116
        except OSError:
            continue
        states.append(f"{name} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}")
    return "\n".join(states)
