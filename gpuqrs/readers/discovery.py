"""Find the records in a folder, and compute the source stamps that show when their files change."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from gpuqrs._util.paths import FolderListing, path_to_text, walk_folders
from gpuqrs.errors import InputError
from gpuqrs.readers import archives, catalogue
from gpuqrs.readers.annotations import DEFAULT_ANNOTATORS, SCORED_SUFFIX
from gpuqrs.readers.formats import READERS, detect_format, label_stems, record_stem
from gpuqrs.readers.record import Options, safe_join
from gpuqrs.readers.tables.exports import is_export
from gpuqrs.readers.text import decode_text
from gpuqrs.readers.wfdb_header import segment_headers

# Labels and tables that databases ship beside their signals.
_SIDECAR_FILE = re.compile(
    r"(reference.*|.*\.(beats|scored)|diagnostics|subject-info)\.csv|r_\d{5}\.mat"
    r"|(participants|.*_(events|channels|scans|sessions|electrodes))\.tsv",
    re.IGNORECASE,
)
_METADATA_FILE = re.compile(r"RECORDS.*|ANNOTATORS|(SHA\d+|MD5)SUMS.*|LICENSE.*")
_OUTPUT_FOLDER_MARKERS = {"zarr.json", "gpuqrs.json"}  # files that mark a store or a result folder


class RecordEntry(NamedTuple):
    """Hold a file to read, the name of its record, and in `problem` why it cannot be read, if that is already known."""

    path: Path
    name: str
    problem: str = ""


def _records_file_problems(visit: FolderListing, found_names: set[str], database: str) -> Iterator[RecordEntry]:
    """Yield an entry with a problem for each line of a folder's RECORDS file that is unsafe or names a missing record.

    `found_names` are the base names of all the records that the walk found, in whichever folder.
    """
    records_file = visit.path / "RECORDS"
    try:
        names = decode_text(records_file.read_bytes()).splitlines() if records_file.is_file() else []
    except OSError as error:
        yield RecordEntry(records_file, f"{visit.prefix}RECORDS", f"{records_file}: {error.strerror}")
        return
    for name in filter(None, map(str.strip, names)):
        try:
            path = safe_join(visit.path, name, records_file)
        except InputError as error:
            yield RecordEntry(records_file, name, str(error))
            continue
        exists = any(os.path.exists(f"{path}{suffix}") for suffix in ("", *READERS))  # noqa: PTH110
        if not (exists or path.name in found_names or catalogue.is_excluded(database, visit.prefix + name)):
            record = visit.prefix + path.relative_to(visit.path).as_posix()
            yield RecordEntry(records_file, record, f"{records_file}: lists {name}, which is missing")


def _reason_to_skip(path: Path, annotator: str | None) -> str:
    """Return why a file in a folder is not read as a record, or empty text if it is read."""
    name, file_format = path.name, detect_format(path)
    if _SIDECAR_FILE.fullmatch(name) or (annotator and name.endswith(f".{annotator}") and file_format != ".edf"):
        return "labels or tables"
    if file_format in archives.SUFFIXES and Path(path.stem).suffix.lower() not in READERS.keys() - {".txt"}:
        return "archives, which are read only when named"
    if file_format == ".txt" and not is_export(path):
        return "text, which is read only when named"
    return "" if file_format else "of no known format"


def _records_in_folder(
    visit: FolderListing, annotator: str | None, database: str, skipped: Counter[str]
) -> Iterator[RecordEntry]:
    """Yield an entry for each record directly in one folder, and count the other files in `skipped`, by reason.

    The segments of a multi-segment WFDB record are no records themselves, and neither is a MAT file beside a header of
    the same name. Where several records share a stem, all but a WFDB record keep the suffix in their names.
    """
    suffixes_by_stem, skip_reasons = defaultdict(list), {}
    for name in (name for name in visit.files if not name.startswith(".") and not _METADATA_FILE.fullmatch(name)):
        if catalogue.is_excluded(database, visit.prefix + name):
            skipped[f"excerpts, older editions or noise of {database}"] += 1
        elif reason := _reason_to_skip(visit.path / name, annotator):
            skip_reasons[name] = reason
        else:
            stem = record_stem(name)
            suffixes_by_stem[stem].append(name.removeprefix(stem))
    # The signal and label files that belong to a record do not count as skipped.
    skipped.update(
        reason
        for name, reason in skip_reasons.items()
        if not {name.partition(".")[0], record_stem(name)} & suffixes_by_stem.keys()
    )
    headers = [visit.path / f"{stem}.hea" for stem, suffixes in suffixes_by_stem.items() if ".hea" in suffixes]
    segments = {segment for header in headers for segment in segment_headers(header) if segment != header}
    for stem, suffixes in sorted(suffixes_by_stem.items()):
        record_suffixes = [suffix for suffix in suffixes if ".hea" not in suffixes or suffix != ".mat"]
        for suffix in record_suffixes:
            path = visit.path / (stem + suffix)
            if path not in segments:
                yield RecordEntry(
                    path, visit.prefix + stem + ("" if suffix == ".hea" or len(record_suffixes) == 1 else suffix)
                )


def discover(
    root: Path, annotator: str | None = None, database: str = "", skipped: Counter[str] | None = None
) -> list[RecordEntry]:
    """Return every record in and below a folder, except those in stores, result folders and hidden folders.

    `skipped`, if given, is updated with the number of other files for each reason. For a `database` in the catalogue,
    or a folder named after one, its excerpts, older editions and noise records are left out. Files with the suffix
    `annotator` are taken for labels.

    A folder that cannot be listed, or a record that a RECORDS file lists but that is missing, gives an entry with a
    `problem`.
    """
    entries: list[RecordEntry] = []
    folders_with_lists = []
    skipped = Counter[str]() if skipped is None else skipped
    for visit in walk_folders(root):
        folders = visit.prefix.split("/")
        known_database = next(
            filter(None, (catalogue.database_of_folder([name]) for name in reversed(folders))), database.lower()
        )
        if visit.problem:
            entries.append(RecordEntry(visit.path, visit.prefix.rstrip("/") or ".", visit.problem))
        elif visit.prefix and _OUTPUT_FOLDER_MARKERS & set(visit.files):
            visit.folders.clear()
        else:
            visit.folders[:] = [name for name in visit.folders if not name.startswith((".", "__MACOSX"))]
            entries += _records_in_folder(visit, annotator, known_database, skipped)
            if "RECORDS" in visit.files:
                folders_with_lists.append((visit, known_database))
    found_names = {entry.name.rpartition("/")[2] for entry in entries}
    entries += [
        entry
        for visit, known_database in folders_with_lists
        for entry in _records_file_problems(visit, found_names, known_database)
    ]
    printable_entries = (
        RecordEntry(entry.path, path_to_text(entry.name), path_to_text(entry.problem)) for entry in entries
    )
    return list({entry.name: entry for entry in printable_entries}.values())


def source_stamp_text(path: Path, options: Options) -> str:
    """Return the start of a record's source stamp: text that changes when its files or the options for reading it do.

    It holds the options, and a line for `path` and for each label file that exists for it. Stores keep a digest of the
    whole stamp, so any change to its form makes them all stale.
    """
    label_suffixes = [*([options.annotator] if options.annotator else DEFAULT_ANNOTATORS), SCORED_SUFFIX]
    label_files = [f"{stem}.{name}" for stem in label_stems(path) for name in label_suffixes]
    return extend_source_stamp(repr(options), [str(path), *label_files])


def extend_source_stamp(stamp: str, files: Iterable[str]) -> str:
    """Add to a source stamp the path, size, and modification and change times of each existing file that it lacks."""
    lines = [stamp]
    for name in dict.fromkeys(files):
        try:
            status = os.stat(name)  # noqa: PTH116
        except OSError:
            continue
        line = f"{name} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
        if f"\n{line}\n" not in f"{stamp}\n":
            lines.append(line)
    return "\n".join(lines)
