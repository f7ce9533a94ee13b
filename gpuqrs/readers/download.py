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
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import platformdirs

from gpuqrs.errors import InputError
from gpuqrs.readers.catalogue import CATALOGUE
from gpuqrs.readers.record import inside

PHYSIONET = "https://physionet.org/files"
_SUMS = "SHA256SUMS.txt"
_COMPLETE = ".complete"
_ATTEMPTS = 5
_CONNECTIONS = 6
_TIMEOUT = 30
_BACKOFF = 0.25
_WANTED = (".hea", ".dat", ".mat", ".xyz")
_SUPERSEDED = ("x_mitdb/", "old/")  # excerpts and earlier editions, which would be counted twice
_NOISE_ONLY = {"nstdb": ("bw", "em", "ma")}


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


def _checksums(name: str, mirror: str, folder: Path) -> tuple[str, dict[str, str]]:
    """The database's URL, and each file's digest. A mirror may leave out the version folders."""
    project, version, *below = str(CATALOGUE[name].physionet).split("/")
    base, prefix = f"{mirror}/{project}/{version}", "".join(f"{part}/" for part in below)
    try:
        _fetch(f"{base}/{_SUMS}", folder / _SUMS, None)
    except InputError as error:
        if getattr(error.__cause__, "code", None) != 404 or mirror == PHYSIONET:
            raise
        base, prefix = f"{mirror}/{name}", ""
        _fetch(f"{base}/{_SUMS}", folder / _SUMS, None)
    listed = re.findall(r"^([0-9a-f]{64})\s+\*?(.+?)\s*$", (folder / _SUMS).read_text(errors="replace"), re.M)
    return f"{base}/{prefix}", {file[len(prefix) :]: digest for digest, file in listed if file.startswith(prefix)}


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
    noise = _NOISE_ONLY.get(name, ())
    database, folder = CATALOGUE[name], cache_folder() / (f"{name}-with-noise" if with_noise and noise else name)
    suffixes = {*_WANTED, *(f".{extension}" for extension in (annotator, database.annotator) if extension)}
    marker = folder / _COMPLETE
    had = set(marker.read_text().splitlines()) if marker.exists() else set()
    if suffixes <= had and all((folder / file).exists() for file in had if not file.startswith(".")):
        return folder, {}
    base, digests = _checksums(name, (mirror or os.environ.get("GPUQRS_MIRROR") or PHYSIONET).rstrip("/"), folder)
    files = [
        file
        for file in digests
        if Path(file).suffix in suffixes
        and not file.startswith(_SUPERSEDED)
        and (with_noise or Path(file).stem not in noise)
    ]
    if not files:
        raise InputError(f"{base}{_SUMS} lists no records")

    def fetch(file: str) -> str:
        try:
            _fetch(base + urllib.parse.quote(file), inside(folder, file, folder / _SUMS), digests[file])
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
