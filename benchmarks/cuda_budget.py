"""What each detector asks of a GPU, counted on the test double. Nothing here is a timing."""

import sys

import numpy as np

from benchmarks.common import ROOT, mitdb, publish
from gpuqrs.backends import get_backend
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.engine import scanning


def main() -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    import cuda_double

    signals, rows = [np.rint(200 * signal).astype(np.int16) for signal in mitdb()[::4]], []
    samples = sum(map(len, signals))
    with cuda_double.installed() as gpu:
        for name in (name for name in DETECTORS if not name.endswith("-paper")):
            for some in (signals[:1], signals):  # the first pass uploads the constants
                gpu.reset()
                scanning.run(scanning.Signals(some, 360), [scanning.Chain(DETECTORS[name])], get_backend("cuda"), True)
            count, batches = gpu.counts, gpu.counts["uploads"]
            rows.append(
                [
                    name,
                    f"{count['uploaded'] / samples:.2f}",
                    f"{count['downloaded'] / count['uploaded']:.1%}",
                    f"{count['fft_points'] / samples:.1f}",
                    f"{1e6 * count['launches'] / samples:.0f}",
                    count["syncs"] // batches,
                    f"{gpu.peak / samples:.0f}",
                ]
            )
    headings = ["detector", "bytes up a sample", "down, of those", "FFT points a sample", "launches a million samples"]
    publish("performance.md", "cuda", [*headings, "syncs a batch", "peak bytes a sample"], rows)


if __name__ == "__main__":
    main()
