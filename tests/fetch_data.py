"""Download the open databases that some tests and the benchmarks need.

Usage: python tests/fetch_data.py FOLDER.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
from scipy.io import savemat

import gpuqrs
from gpuqrs.readers.download import download

DATABASES = ("mitdb", "nstdb", "svdb", "aftdb")
NOISES = ("bw", "em", "ma")  # nstdb's noise records: baseline wander, electrode motion and muscle artefact


def fetch(target, databases=DATABASES):
    """Download each database into a folder of `target`, and turn nstdb's noise records into MAT files in `noise`."""
    for name in databases:
        print(f"downloading {name}", file=sys.stderr)
        folder, failures = download(name, with_noise=True)
        if failures:
            raise SystemExit("\n".join(failures.values()))
        shutil.copytree(folder, target / name, dirs_exist_ok=True)
    (target / "noise").mkdir(exist_ok=True)
    for name in NOISES:
        header = target / "nstdb" / f"{name}.hea"
        channels = [gpuqrs.read_signal(header, f"noise{k}")[0] for k in (1, 2)]
        savemat(target / "noise" / f"{name.upper()}.mat", {name.upper(): np.column_stack(channels)})
        for file in list(header.parent.glob(f"{name}.*")):
            file.unlink()


if __name__ == "__main__":
    fetch(Path(sys.argv[1]))
