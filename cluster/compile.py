"""Compile every CPU kernel now, into Numba's cache, so that an image's containers start at once."""

import tempfile

import numpy as np

import gpuqrs
from gpuqrs.detectors.registry import DETECTORS

FS, HERE = 250, {"device": "cpu", "workers": 0, "progress": False}


def main() -> None:
    time, beats = np.arange(310 * FS) / FS, np.arange(FS // 2, 310 * FS, FS)
    pulses = 200 * np.exp(-(((time % 1 - 0.5) / 0.015) ** 2)) + 3 * np.sin(70 * time)
    for dtype in (np.int16, np.float32, np.float64):
        record = np.column_stack([pulses, -pulses]).astype(dtype), FS, beats
        for detector in DETECTORS:
            gpuqrs.annotate(pulses.astype(dtype), FS, detector)
        with tempfile.TemporaryDirectory() as out:
            gpuqrs.evaluate(record, out, leads=["all", "fused"], **HERE)
            gpuqrs.stress(record, out, noise="motion", snr=6, schedule="nst", **HERE)
    gpuqrs.detect(pulses, 360)  # a whole multiple of the working rate
    with tempfile.TemporaryDirectory() as out:
        gpuqrs.design(out, runs=2, evaluations=200, **HERE)


if __name__ == "__main__":
    main()
