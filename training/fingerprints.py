"""Write the fingerprints by which gpuqrs recognises the fitting data.

Usage: python -m training.fingerprints DATA
"""

import sys
from pathlib import Path

import numpy as np

from gpuqrs.detectors import fitting
from training.sources import Source, load_noise, load_sources

SHIPPED = Path(fitting.__file__).parent / "data" / "fitted.npz"
_NOISE_RATE_HZ = 360.0


def write_fingerprints(sources: list[Source], noise: list[np.ndarray]) -> None:
    """Fingerprint every lead of the training records and the recorded noise, and replace the shipped file."""
    leads = [(lead, source.fs) for source in sources for lead in source.leads]
    leads += [(channel, _NOISE_RATE_HZ) for channel in noise]
    fingerprints = sorted(
        {fingerprint for values, fs in leads for fingerprint in fitting.compute_fingerprints(values, fs)}
    )
    fitting.Fingerprints(fingerprints, sorted({round(fs) for _, fs in leads})).save(SHIPPED)


if __name__ == "__main__":
    write_fingerprints(load_sources(Path(sys.argv[1])), load_noise(Path(sys.argv[1])))
