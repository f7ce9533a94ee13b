"""Fetching PhysioNet databases into a cache: in parallel, resumably, and checked against their SHA-256 list."""

import hashlib
import http.client
import os
import re
import shutil
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import platformdirs

from gpuqrs.errors import InputError
from gpuqrs.readers.catalogue import CATALOGUE, NOISE_ONLY, is_left_out
from gpuqrs.readers.record import inside
from gpuqrs.readers.wfdb_header import read_header

PHYSIONET = "https://physionet.org/files"
_SUMS = "SHA256SUMS.txt"
_COMPLETE = ".complete"
_ATTEMPTS = 5
_CONNECTIONS = 6
_TIMEOUT = 30
_BACKOFF = 0.25
_WANTED = (".hea", ".dat", ".mat", ".xyz")
_RECORDS, _UNCHECKED = "RECORDS", ".unchecked"


def cache_folder() -> Path:
    return Path(os.environ.get("GPUQRS_CACHE") or platformdirs.user_cache_dir("gpuqrs"))


def _append(url: str, partial: Path) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT)
    except urllib.error.HTTPError as error:
        if error.code == 416:  # nothing is left to fetch; the checksum decides
            return
        raise
    with response, partial.open("ab" if response.status == 206 else "wb") as file:
        shutil.copyfileobj(response, file)
        if getattr(response, "length", 0):
            raise ConnectionError("the connection was cut")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _fetch(url: str, path: Path, digest: str | None) -> None:
    if digest and path.exists() and _digest(path) == digest:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, failures, furthest = path.with_name(f".{path.name}.partial"), 0, 0
    while True:
        try:
            _append(url, partial)
            if digest and _digest(partial) != digest:
                partial.unlink()
                raise ValueError("its SHA-256 checksum does not match")
            partial.replace(path)
            return
        except (OSError, ValueError, http.client.HTTPException) as error:
            size = partial.stat().st_size if partial.exists() else 0
            failures += size <= furthest  # an attempt that got further than any before is no failure
            furthest = max(size, furthest)
            if failures >= _ATTEMPTS or getattr(error, "code", None) in (401, 403, 404):
                raise InputError(f"cannot download {url}: {error}") from error
            time.sleep(_BACKOFF * (2**failures - 1))


def _is_absent(error: InputError) -> bool:
    return getattr(error.__cause__, "code", None) == 404


def _fetch_if_there(url: str, path: Path) -> bool:
    try:
        _fetch(url, path, None)
    except InputError as error:
        if not _is_absent(error):
            raise
        return False
    return True


def _records(base: str, folder: Path, below: str = "") -> Iterator[str]:
    """Those that a RECORDS file which has been fetched lists, and those in the folders that it lists."""
    listing = folder / below / _RECORDS
    for name in listing.read_text(errors="replace").split():
        inside(folder, below + name, listing)
        if name.endswith("/") and name.strip("./"):
            _fetch(base + urllib.parse.quote(below + name + _RECORDS), folder / below / name / _RECORDS, None)
            yield from _records(base, folder, below + name)
        else:
            yield below + name


def _contents(name: str, mirror: str, folder: Path) -> tuple[str, dict[str, str | None]]:
    """The database's URL, and each file's digest; or with no list of those, each header that RECORDS names.

    A mirror may leave out the version folders.
    """
    project, version, *below = str(CATALOGUE[name].physionet).split("/")
    places = [(f"{mirror}/{project}/{version}", "".join(f"{part}/" for part in below))]
    places += [(f"{mirror}/{name}", "")] * (mirror != PHYSIONET)
    for base, prefix in places:
        if _fetch_if_there(f"{base}/{_SUMS}", folder / _SUMS):
            listed = re.findall(r"^([0-9a-f]{64})\s+\*?(.+?)\s*$", (folder / _SUMS).read_text(errors="replace"), re.M)
            (folder / _UNCHECKED).unlink(missing_ok=True)
            return f"{base}/{prefix}", {
                file[len(prefix) :]: digest for digest, file in listed if file.startswith(prefix)
            }
    for base, prefix in places:
        if _fetch_if_there(f"{base}/{prefix}{_RECORDS}", folder / _RECORDS):
            (folder / _UNCHECKED).touch()
            return f"{base}/{prefix}", dict.fromkeys(f"{record}.hea" for record in _records(f"{base}/{prefix}", folder))
    raise InputError(f"cannot download {places[0][0]}/{_SUMS}, nor {_RECORDS} instead: HTTP Error 404")


def is_unchecked(folder: Path) -> bool:
    return (folder / _UNCHECKED).exists()


def _fetch_record(base: str, folder: Path, file: str, labels: set[str]) -> None:
    """Without checksums: a header, the files that it names, and its labels if it has any."""

    def url(path: Path) -> str:
        return base + urllib.parse.quote(path.relative_to(folder).as_posix())

    path = inside(folder, file, folder / _RECORDS)
    if not path.exists():
        _fetch(url(path), path, None)
    header = read_header(path)
    for own in {signal.file for signal in header.signals if signal.file and not signal.file.exists()}:
        _fetch(url(own), own, None)
    for own in (own for suffix in labels if not (own := path.with_suffix(suffix)).exists()):
        _fetch_if_there(url(own), own)


def download(
    name: str,
    mirror: str | None = None,
    annotator: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    with_noise: bool = False,
) -> tuple[Path, dict[str, str]]:
    """The cached folder of a catalogue database, and why each record that is not in it failed.

    `with_noise` also takes recordings of noise alone, into a folder of its own, since they are no ECG.
    """
    noise = NOISE_ONLY.get(name, ())
    database, folder = CATALOGUE[name], cache_folder() / (f"{name}-with-noise" if with_noise and noise else name)
    suffixes = {*_WANTED, *(f".{extension}" for extension in (annotator, database.annotator) if extension)}
    marker = folder / _COMPLETE
    had = set(marker.read_text().splitlines()) if marker.exists() else set()
    if suffixes <= had and all((folder / file).exists() for file in had if not file.startswith(".")):
        return folder, {}
    base, digests = _contents(name, (mirror or os.environ.get("GPUQRS_MIRROR") or PHYSIONET).rstrip("/"), folder)
    files = [
        file
        for file in digests
        if Path(file).suffix in suffixes
        and (not is_left_out(name, file) or (with_noise and file.partition(".")[0] in noise))
    ]
    if not files:
        raise InputError(f"{base}{_SUMS} lists no records")

    def fetch(file: str) -> str:
        try:
            if digests[file]:
                _fetch(base + urllib.parse.quote(file), inside(folder, file, folder / _SUMS), digests[file])
            else:
                _fetch_record(base, folder, file, suffixes - set(_WANTED))
        except InputError as error:
            return str(error)
        return ""

    failed = {}
    pool = ThreadPoolExecutor(_CONNECTIONS)
    try:
        for done, (file, problem) in enumerate(zip(files, pool.map(fetch, files), strict=True), 1):
            if problem:
                failed[file.rpartition(".")[0]] = problem
            progress(done, len(files))
    finally:
        pool.shutdown(cancel_futures=True)
    if not failed:
        marker.write_text("\n".join([*suffixes, *files]))
    return folder, failed
