"""Where the time of a 200-variant sweep goes, the first time and when nothing is new."""

import cProfile
import pstats
import tempfile
import time

import gpuqrs
from benchmarks.common import DATA, publish

GRID = {"threshold": [k / 50 for k in range(5, 25)], "neighbour": [k / 10 for k in range(10)]}
PARTS = ("refresh_detector_statistics", "agreement")


def profiled(out: str) -> list[str]:
    options = {"records": "10?", "detectors": "riesz", "set": GRID, "device": "cpu", "workers": 0, "progress": False}
    start = time.perf_counter()
    with cProfile.Profile() as profile:
        gpuqrs.evaluate(DATA / "mitdb", out, **options)
    whole, functions = time.perf_counter() - start, pstats.Stats(profile).get_stats_profile().func_profiles
    return [
        f"{whole:.1f}",
        *(f"{functions[name].cumtime / whole:.0%}" if name in functions else "0%" for name in PARTS),
    ]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        profiled(f"{folder}/warm")
        rows = [[name, *profiled(f"{folder}/out")] for name in ("first run", "nothing new")]
    publish("performance.md", "sweep", ["", "seconds, under a profiler", "paired statistics", "agreement"], rows)


if __name__ == "__main__":
    main()
