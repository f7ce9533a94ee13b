"""Read and extend a result folder's manifest, gpuqrs.json, which lists its format, settings, datasets and runs."""

import contextlib
import datetime
import importlib.metadata
import platform
import uuid
from collections.abc import Mapping
from typing import Any

from gpuqrs import __version__
from gpuqrs._util.files import Folder
from gpuqrs.errors import InputError
from gpuqrs.results.inventory import copy_of
from gpuqrs.results.ownership import MANIFEST_FILE
from gpuqrs.results.schemas import FORMAT_VERSION
from gpuqrs.scoring.protocols import PROTOCOLS
from gpuqrs.species import HUMAN

Manifest = dict[str, Any]
_RECORDED_PACKAGES = ("numpy", "scipy", "numba", "zarr", "dask", "pyarrow", "cupy-cuda12x", "cupy-cuda13x")
_RUN_ID_LENGTH = 12
# Format 1 did not list its datasets, so they follow from its runs.
_PER_SIGNAL_DATASETS_IN_FORMAT_1 = ("beats", "scores", "confusion", "agreement", "unreadable", "strips")
_DATASETS_BY_STEP_IN_FORMAT_1 = {
    "evaluate": ("failures", "signals", *_PER_SIGNAL_DATASETS_IN_FORMAT_1, "intervals", "comparisons"),
    "stress": ("failures", "stress"),
    "denoise": ("failures", "denoising"),
    "design": ("design_runs", "design_curves", "design_references", "design_tests"),
    "tune": ("failures", "tuning"),
}


def package_versions() -> dict[str, str]:
    """Return the versions of gpuqrs, Python and the installed packages that results depend on."""
    versions = {"gpuqrs": __version__, "python": platform.python_version()}
    for name in _RECORDED_PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def empty_manifest() -> Manifest:
    """Return the manifest of a folder in which nothing has run."""
    return {"format_version": FORMAT_VERSION, "settings": {}, "datasets": [], "runs": []}


def read_manifest(folder: Folder) -> Manifest:
    """Read a folder's manifest, and fill in the entries that an older format lacks.

    Raises `InputError` if the manifest is missing, is not from gpuqrs or has a later format.
    """
    try:
        manifest = folder.read_json(MANIFEST_FILE)
    except FileNotFoundError:
        raise InputError(f"{folder.url}: is not a result folder: it has no {MANIFEST_FILE}") from None
    version = manifest.get("format_version") if isinstance(manifest, dict) else None
    if version is None:
        raise InputError(f"{folder.url}/{MANIFEST_FILE}: is not from gpuqrs; move it or use another folder")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{folder.url}: has result format {version}; upgrade gpuqrs to read it")
    if version == 1:
        written = (name for run in manifest["runs"] for name in _DATASETS_BY_STEP_IN_FORMAT_1.get(run["step"], ()))
        manifest["datasets"] = sorted(set(written))
        manifest["runs"][-1]["id"] = manifest["token"][:_RUN_ID_LENGTH]
    if version < 3 and (protocol := manifest["settings"].get("protocol")):
        manifest["settings"].update(species=HUMAN, window=PROTOCOLS[protocol].window)
    return manifest


def write_manifest(folder: Folder, manifest: Manifest) -> None:
    """Write a folder's manifest, and then the copy from which a repair can restore it."""
    for name in (MANIFEST_FILE, copy_of(MANIFEST_FILE)):
        folder.write_json(name, manifest)


def add_run(manifest: Manifest, step: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Append a new run to the manifest in memory, and return the run's entry.

    The manifest also gets a new fencing token, which stops the tasks of every earlier run from committing.
    """
    manifest["token"] = uuid.uuid4().hex
    entry = {
        "step": step,
        "id": manifest["token"][:_RUN_ID_LENGTH],
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "finished": False,
        **parameters,
        "packages": package_versions(),
    }
    manifest["runs"].append(entry)
    return entry
