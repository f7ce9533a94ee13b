"""Download the open databases that some tests and the benchmarks need. Usage: python tests/fetch_data.py FOLDER."""

import shutil
import sys
from pathlib import Path

import numpy as np
from scipy.io import savemat

import gpuqrs
from gpuqrs.readers.download import download

DATABASES = ("mitdb", "nstdb", "svdb", "aftdb")
NOISES = ("bw", "em", "ma")


def fetch(target, databases=DATABASES):
    for name in databases:
        print(f"downloading {name}", file=sys.stderr)
        folder, failed = download(name, with_noise=True)
        if failed:
            raise SystemExit("\n".join(failed.values()))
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
