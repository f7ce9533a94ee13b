"""Compile the CPU kernels into Numba's cache while an image is built, so that its containers start at once."""

import tempfile

import numpy as np

import gpuqrs
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.kernels.types import SAMPLE_TYPES

FS = 250
DURATION_S = 310  # the nst schedule adds no noise in the first five minutes
IN_PROCESS = {"device": "cpu", "workers": 0, "progress": False}


def main() -> None:
    """Run each detector and the main jobs on a train of pulses, once for each type of sample."""
    time_s = np.arange(DURATION_S * FS) / FS
    beats = np.arange(FS // 2, DURATION_S * FS, FS)
    pulses = 200 * np.exp(-(((time_s % 1 - 0.5) / 0.015) ** 2)) + 3 * np.sin(70 * time_s)
    for dtype in SAMPLE_TYPES:
        record = np.column_stack([pulses, -pulses]).astype(dtype), FS, beats
        for detector in DETECTORS:
            gpuqrs.annotate(pulses.astype(dtype), FS, detector)
        with tempfile.TemporaryDirectory() as out:
            gpuqrs.evaluate(record, out, leads=["all", "fused"], **IN_PROCESS)
            gpuqrs.stress(record, out, noise="motion", snr=6, schedule="nst", **IN_PROCESS)
    gpuqrs.detect(pulses, 360)  # a whole multiple of the working rate is resampled by another kernel
    with tempfile.TemporaryDirectory() as out:
        gpuqrs.design(out, runs=2, evaluations=200, **IN_PROCESS)


if __name__ == "__main__":
    main()
