"""Download PhysioNet databases into a cache: in parallel, resumably, and checked against their SHA-256 lists."""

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
from gpuqrs.readers.catalogue import CATALOGUE, NOISE_RECORDS, is_excluded
from gpuqrs.readers.record import safe_join
from gpuqrs.readers.wfdb_header import read_header

PHYSIONET_URL = "https://physionet.org/files"
_CHECKSUMS_FILE = "SHA256SUMS.txt"
_COMPLETE_MARKER = ".complete"  # lists the suffixes and the files of a finished download
_MAX_FAILED_ATTEMPTS = 5
_CONNECTIONS = 6
_TIMEOUT_S = 30
_BACKOFF_S = 0.25  # the wait after a first failure, which about doubles with each further one
_SIGNAL_SUFFIXES = (".hea", ".dat", ".mat", ".xyz")
_RECORDS_FILE = "RECORDS"
_UNCHECKED_MARKER = ".unchecked"  # marks a download for which there were no checksums


def cache_folder() -> Path:
    """Return the folder for downloads: `GPUQRS_CACHE` if that is set, or else the user's cache folder."""
    return Path(os.environ.get("GPUQRS_CACHE") or platformdirs.user_cache_dir("gpuqrs"))


def _resume_download(url: str, partial: Path) -> None:
    """Request the rest of a partly downloaded file and append it, or start again if the server ignores the range."""
    size_so_far = partial.stat().st_size if partial.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={size_so_far}-"} if size_so_far else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_S)
    except urllib.error.HTTPError as error:
        if error.code == 416:  # nothing is left to fetch; the checksum decides
            return
        raise
    with response, partial.open("ab" if response.status == 206 else "wb") as file:
        shutil.copyfileobj(response, file)
        if getattr(response, "length", 0):
            raise ConnectionError("the connection was cut")


def _sha256(path: Path) -> str:
    """Return the SHA-256 digest of a file in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _fetch(url: str, path: Path, digest: str | None) -> None:
    """Download one file, with retries, unless it is already there with the SHA-256 `digest`.

    The file gets its name only once it is complete and, if there is a digest, matches it. Without a digest, it is
    always downloaded again.
    """
    if digest and path.exists() and _sha256(path) == digest:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, failures, largest_size = path.with_name(f".{path.name}.partial"), 0, 0
    while True:
        try:
            _resume_download(url, partial)
            if digest and _sha256(partial) != digest:
                partial.unlink()
                raise ValueError("its SHA-256 checksum does not match")
            partial.replace(path)
            return
        except (OSError, ValueError, http.client.HTTPException) as error:
            size = partial.stat().st_size if partial.exists() else 0
            failures += size <= largest_size  # an attempt that got further than any before is no failure
            largest_size = max(size, largest_size)
            if failures >= _MAX_FAILED_ATTEMPTS or getattr(error, "code", None) in (401, 403, 404):
                raise InputError(f"cannot download {url}: {error}") from error
            time.sleep(_BACKOFF_S * (2**failures - 1))


def _is_not_found(error: InputError) -> bool:
    """Return whether a download failed with HTTP status 404."""
    return getattr(error.__cause__, "code", None) == 404


def _fetch_if_exists(url: str, path: Path) -> bool:
    """Download a file that has no checksum, and return False if the server does not have it."""
    try:
        _fetch(url, path, None)
    except InputError as error:
        if not _is_not_found(error):
            raise
        return False
    return True


def _listed_records(base_url: str, folder: Path, subfolder: str = "") -> Iterator[str]:
    """Yield the records that a downloaded RECORDS file lists, fetching the RECORDS file of each folder in it."""
    records_file = folder / subfolder / _RECORDS_FILE
    for name in records_file.read_text(errors="replace").split():
        safe_join(folder, subfolder + name, records_file)
        if name.endswith("/") and name.strip("./"):
            _fetch(
                base_url + urllib.parse.quote(subfolder + name + _RECORDS_FILE),
                folder / subfolder / name / _RECORDS_FILE,
                None,
            )
            yield from _listed_records(base_url, folder, subfolder + name)
        else:
            yield subfolder + name


def _fetch_file_list(name: str, mirror: str, folder: Path) -> tuple[str, dict[str, str | None]]:
    """Return a database's URL, and the SHA-256 digest of each of its files by relative path.

    If the server has no list of checksums, the files are the headers that RECORDS names, each with a digest of None. A
    mirror may leave out the version folders.
    """
    project, version, *subfolders = str(CATALOGUE[name].physionet).split("/")
    locations = [(f"{mirror}/{project}/{version}", "".join(f"{part}/" for part in subfolders))]
    if mirror != PHYSIONET_URL:
        locations.append((f"{mirror}/{name}", ""))
    for base_url, prefix in locations:
        if _fetch_if_exists(f"{base_url}/{_CHECKSUMS_FILE}", folder / _CHECKSUMS_FILE):
            listed = re.findall(
                r"^([0-9a-f]{64})\s+\*?(.+?)\s*$", (folder / _CHECKSUMS_FILE).read_text(errors="replace"), re.M
            )
            (folder / _UNCHECKED_MARKER).unlink(missing_ok=True)
            return f"{base_url}/{prefix}", {
                file[len(prefix) :]: digest for digest, file in listed if file.startswith(prefix)
            }
    for base_url, prefix in locations:
        if _fetch_if_exists(f"{base_url}/{prefix}{_RECORDS_FILE}", folder / _RECORDS_FILE):
            (folder / _UNCHECKED_MARKER).touch()
            return f"{base_url}/{prefix}", dict.fromkeys(
                f"{record}.hea" for record in _listed_records(f"{base_url}/{prefix}", folder)
            )
    raise InputError(
        f"cannot download {locations[0][0]}/{_CHECKSUMS_FILE}, nor {_RECORDS_FILE} instead: HTTP Error 404"
    )


def is_unchecked(folder: Path) -> bool:
    """Return whether a cached database was downloaded without checksums."""
    return (folder / _UNCHECKED_MARKER).exists()


def _fetch_record(base_url: str, folder: Path, header_name: str, label_suffixes: set[str]) -> None:
    """Download a record without checksums: its header, the signal files that this names, and any label files."""

    def url(path: Path) -> str:
        """Return the URL of a file in the cache."""
        return base_url + urllib.parse.quote(path.relative_to(folder).as_posix())

    path = safe_join(folder, header_name, folder / _RECORDS_FILE)
    if not path.exists():
        _fetch(url(path), path, None)
    header = read_header(path)
    for signal_file in {signal.file for signal in header.signals if signal.file and not signal.file.exists()}:
        _fetch(url(signal_file), signal_file, None)
    for suffix in label_suffixes:
        label_file = path.with_suffix(suffix)
        if not label_file.exists():
            _fetch_if_exists(url(label_file), label_file)


def download(
    name: str,
    mirror: str | None = None,
    annotator: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    with_noise: bool = False,
) -> tuple[Path, dict[str, str]]:
    """Download a catalogued database unless it is cached, and return its folder and the error of each failed record.

    The server is `mirror`, or else `GPUQRS_MIRROR`, or else PhysioNet. `annotator` names label files to fetch besides
    the database's usual ones. `progress` is called with the files done and their total. `with_noise` also fetches the
    recordings of noise alone, and uses a separate folder, since they are no ECG.
    """
    noise_records = NOISE_RECORDS.get(name, ())
    database, folder = (
        CATALOGUE[name],
        cache_folder() / (f"{name}-with-noise" if with_noise and noise_records else name),
    )
    suffixes = {*_SIGNAL_SUFFIXES, *(f".{extension}" for extension in (annotator, database.annotator) if extension)}
    marker = folder / _COMPLETE_MARKER
    completed = set(marker.read_text().splitlines()) if marker.exists() else set()
    if suffixes <= completed and all((folder / file).exists() for file in completed if not file.startswith(".")):
        return folder, {}
    base_url, digests = _fetch_file_list(
        name, (mirror or os.environ.get("GPUQRS_MIRROR") or PHYSIONET_URL).rstrip("/"), folder
    )
    files = [
        file
        for file in digests
        if Path(file).suffix in suffixes
        and (not is_excluded(name, file) or (with_noise and file.partition(".")[0] in noise_records))
    ]
    if not files:
        raise InputError(f"{base_url}{_CHECKSUMS_FILE} lists no records")

    def fetch(file: str) -> str:
        """Download one listed file, or its whole record if it has no checksum, and return the error text, if any."""
        try:
            if digests[file]:
                _fetch(
                    base_url + urllib.parse.quote(file),
                    safe_join(folder, file, folder / _CHECKSUMS_FILE),
                    digests[file],
                )
            else:
                _fetch_record(base_url, folder, file, suffixes - set(_SIGNAL_SUFFIXES))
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
