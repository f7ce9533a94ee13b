"""What each detector asks of a GPU, counted on the test double. Nothing here is a timing."""

import sys

import numpy as np

import gpuqrs
from benchmarks.common import ROOT, mitdb, publish
from gpuqrs.detectors.registry import DETECTORS


def main() -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    import cuda_double

    rng, records = np.random.default_rng(0), [np.rint(200 * signal).astype(np.int16) for signal in mitdb()]
    rows = []
    with cuda_double.installed() as gpu:
        for name in (name for name in DETECTORS if not name.endswith("-paper")):
            for _ in range(2):  # the first call uploads the constants, and makes the plans
                signals = [records[k % len(records)][: rng.integers(6 * 360, 60 * 360)] for k in range(300)]
                gpu.reset()
                gpuqrs.detect_many(signals, 360, name, device="cuda")
            count, samples = gpu.counts, sum(map(len, signals))
            rows.append(
                [
                    name,
                    f"{count['uploaded'] / samples:.2f}",
                    f"{count['downloaded'] / count['uploaded']:.1%}",
                    f"{count['fft_points'] / samples:.1f}",
                    count["plans"],
                    f"{1e6 * count['launches'] / samples:.1f}",
                    count["syncs"],
                    f"{gpu.peak / samples:.0f}",
                ]
            )
    headings = ["detector", "bytes up a sample", "down, of those", "FFT points a sample", "new plans"]
    publish("performance.md", "cuda", [*headings, "launches a million samples", "syncs", "peak bytes a sample"], rows)


if __name__ == "__main__":
    main()
