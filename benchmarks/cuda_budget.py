"""Count what each detector asks of a GPU, on the test double of CuPy. Nothing here is a timing."""

import sys

import numpy as np

import gpuqrs
from benchmarks.common import ROOT, print_table, read_mitdb
from gpuqrs.detectors.registry import DETECTORS


def main() -> None:
    """Print each detector's transfers, launches and memory on 300 signals of 6 to 60 seconds."""
    sys.path.insert(0, str(ROOT / "tests"))
    import cuda_double

    rng = np.random.default_rng(0)
    records = [np.rint(200 * signal).astype(np.int16) for signal in read_mitdb()]
    rows = []
    with cuda_double.installed() as meter:
        for name in (name for name in DETECTORS if not name.endswith("-paper")):
            for _ in range(2):  # only the second call counts: the first uploads the constants and makes the FFT plans
                signals = [records[k % len(records)][: rng.integers(6 * 360, 60 * 360)] for k in range(300)]
                meter.reset()
                gpuqrs.detect_many(signals, 360, name, device="cuda")
            counts, sample_count = meter.counts, sum(map(len, signals))
            rows.append(
                [
                    name,
                    f"{counts['uploaded'] / sample_count:.2f}",
                    f"{counts['downloaded'] / counts['uploaded']:.1%}",
                    f"{counts['fft_points'] / sample_count:.1f}",
                    counts["plans"],
                    f"{1e6 * counts['launches'] / sample_count:.1f}",
                    counts["syncs"],
                    f"{meter.peak / sample_count:.0f}",
                ]
            )
    headings = ["detector", "bytes up a sample", "down, of those", "FFT points a sample", "new plans"]
    print_table([*headings, "launches a million samples", "syncs", "peak bytes a sample"], rows)


if __name__ == "__main__":
    main()
