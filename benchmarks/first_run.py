"""Time the first `gpuqrs detect` on a machine, which compiles, and the second, on one core and on all."""

import functools
import os
import subprocess
import sys
import tempfile
import time

from benchmarks.common import DATA, publish


def time_first_two_runs(detector: str, cores: set[int]) -> list[float]:
    """Return the wall times in seconds of two runs on these cores, starting from an empty cache."""
    command = [sys.executable, "-m", "gpuqrs", "detect", str(DATA / "mitdb/100.hea"), "--detector", detector]
    use_cores, times_s = functools.partial(os.sched_setaffinity, 0, cores), []
    with tempfile.TemporaryDirectory() as cache:
        env = {**os.environ, "NUMBA_CACHE_DIR": cache}
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run(command, env=env, stdout=subprocess.DEVNULL, preexec_fn=use_cores, check=True)
            times_s.append(time.perf_counter() - start)
    return times_s


def main() -> None:
    """Measure both headline detectors, and write the table into the docs."""
    all_cores = os.sched_getaffinity(0)
    rows = [
        [f"`{detector}`", len(cores), *(f"{seconds:.1f}" for seconds in time_first_two_runs(detector, cores))]
        for detector in ("learned", "riesz")
        for cores in ({min(all_cores)}, all_cores)
    ]
    publish("performance.md", "first run", ["detector", "cores", "first run, s", "second run, s"], rows)


if __name__ == "__main__":
    main()
