"""Test that a fingerprint is found wherever it lies in the start of a signal."""

import numpy as np
import pytest

from gpuqrs.detectors.fitting import Fingerprints, compute_fingerprints
from gpuqrs.engine.signals import HostSignals

FS = 100


@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.float64])
def test_a_fingerprint_is_found_at_every_seam_and_only_whole(backend, dtype):
    rng = np.random.default_rng(2)
    known = rng.integers(-9, 9, FS + 2)
    fingerprints = Fingerprints(compute_fingerprints(known, FS))

    def embed(before, values, after):
        return np.concatenate([rng.integers(-9, 9, before), values, rng.integers(-9, 9, after)]).astype(dtype)

    last_start = 30 * FS - known.size
    found = [embed(before, known, after) for before in (0, 1, 498, 499, 500, 501, last_start) for after in (0, 600)]
    missed = [embed(last_start + 1, known, 9), embed(500, known[:-1], 0), embed(0, known[:1], 0), embed(0, [], 0)]
    signals = HostSignals([*found, *missed, embed(7, -known, 7), embed(7, -known, 7)], FS)
    gains = np.append(np.ones(len(found) + len(missed) + 1), -200)
    expected = [True] * len(found) + [False] * (len(missed) + 1) + [True]
    assert fingerprints.recognise(backend, signals, gains).tolist() == expected
