"""The first `gpuqrs detect` on a machine, which compiles, and the second; beside the release 613cfad."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import DATA, ROOT, publish

RELEASE = "613cfad"


def first_and_second(package: Path) -> list[float]:
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        env = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(package)}
        for _ in range(2):
            start = time.perf_counter()
            command = [sys.executable, "-m", "gpuqrs", "detect", DATA / "mitdb/100.hea"]
            subprocess.run(command, cwd=cache, env=env, stdout=subprocess.DEVNULL, check=True)
            seconds.append(time.perf_counter() - start)
    return seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        packages = {"version 0.1": Path(folder, "src"), "this version": ROOT}
        best = {name: first_and_second(package) for name, package in packages.items()}
    rows = [
        [name, f"{first:.1f}", f"{first / best['version 0.1'][0]:.2f}", f"{second:.1f}"]
        for name, (first, second) in best.items()
    ]
    publish("performance.md", "first run", ["", "first run, s", "share", "second run, s"], rows)


if __name__ == "__main__":
    main()
