"""Measure where the time of a 200-variant sweep goes, on its first run and when nothing is new."""

import cProfile
import pstats
import tempfile
import time

import gpuqrs
from benchmarks.common import DATA, print_table
from gpuqrs.analysis.statistics import refresh_detector_statistics
from gpuqrs.jobs.worker.agreement import agreement_table

GRID = {"threshold": [k / 50 for k in range(5, 25)], "neighbour": [k / 10 for k in range(10)]}
# The functions whose shares of the time are published. They are imported, so that a stale name is an error.
PROFILED_FUNCTIONS = (refresh_detector_statistics, agreement_table)


def profile_sweep(out: str) -> list[str]:
    """Run the sweep into `out` under the profiler, and return its seconds and each function's share, as table cells."""
    options = {"records": "10?", "detectors": "riesz", "set": GRID, "device": "cpu", "workers": 0, "progress": False}
    start = time.perf_counter()
    with cProfile.Profile() as profile:
        gpuqrs.evaluate(DATA / "mitdb", out, **options)
    total_s = time.perf_counter() - start
    profiles = pstats.Stats(profile).get_stats_profile().func_profiles
    names = [function.__name__ for function in PROFILED_FUNCTIONS]
    shares = [profiles[name].cumtime / total_s if name in profiles else 0 for name in names]
    return [f"{total_s:.1f}", *(f"{share:.0%}" for share in shares)]


def main() -> None:
    """Warm up with one sweep, and publish the profiles of two more into the same folder."""
    with tempfile.TemporaryDirectory() as folder:
        profile_sweep(f"{folder}/warm")
        rows = [[name, *profile_sweep(f"{folder}/out")] for name in ("first run", "nothing new")]
    print_table(["", "seconds, under a profiler", "paired statistics", "agreement"], rows)


if __name__ == "__main__":
    main()
