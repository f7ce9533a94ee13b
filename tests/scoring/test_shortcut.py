"""Compare the quick estimate of errors that guides `tune` with the true counts."""

import numpy as np
import pytest

from gpuqrs.scoring.annotations import SYMBOLS, Annotations
from gpuqrs.scoring.error_estimate import CandidateSamples, ErrorEstimator
from gpuqrs.scoring.matching import GroundTruth
from gpuqrs.scoring.metrics import count_columns
from gpuqrs.scoring.protocols import PROTOCOLS

FS, LENGTH = 100.0, 60_000


@pytest.mark.parametrize("protocol", ["whole", "ec57"])
def test_it_is_exact_while_beats_are_more_than_two_windows_apart(backend, protocol):
    rng, beats = np.random.default_rng(0), np.arange(40, LENGTH, 80)
    symbols = np.full(beats.size, "N")
    symbols[500:520] = [*"[", *"!" * 18, *"]"]
    reference = Annotations(beats, np.array([SYMBOLS.index(symbol) for symbol in symbols], np.uint8), FS)
    truth = GroundTruth(backend, [reference, reference], np.full(2, LENGTH), FS, PROTOCOLS[protocol])
    near = beats + rng.integers(-17, 18, beats.size)
    candidate_samples = np.sort([*near, *(beats[::7] + 3), *(beats[::3] + 37)])
    sample, offsets = np.tile(candidate_samples, 2), np.arange(3) * candidate_samples.size

    def true_counts(keep):
        chosen = np.flatnonzero(keep)
        pairing = truth.pair(backend.put(chosen.searchsorted(offsets)), backend.put(sample[chosen]))
        counts = count_columns(backend.download([pairing.tallies])[0].sum(axis=0, keepdims=True), FS)
        return np.concatenate([counts["tp"], counts["fp"], counts["fn"]])

    keeps = rng.random((6, sample.size)) < np.linspace(0.2, 1, 6)[:, None]
    candidates = CandidateSamples(backend.put(offsets), backend.put(sample))
    shortcut = ErrorEstimator(truth, candidates, backend.put(keeps[:1]), true_counts(keeps[0]))
    np.testing.assert_array_equal(shortcut.counts(backend.put(keeps)), [true_counts(keep) for keep in keeps])


@pytest.mark.parametrize("size", [0, 1, 2, 4095, 4096, 4097, 8193])
def test_a_beat_is_found_once_wherever_its_three_candidates_lie(backend, size):
    beats = 40 + 80 * np.arange(3000)
    reference = Annotations(beats, np.full(beats.size, SYMBOLS.index("N"), np.uint8), FS)
    truth = GroundTruth(backend, [reference], beats[-1:] + 40, FS, PROTOCOLS["whole"])
    sample = (beats[:, None] + np.arange(3)).ravel()[:size]
    candidates = CandidateSamples(backend.put(np.array([0, size])), backend.put(sample))
    shortcut = ErrorEstimator(truth, candidates, backend.put(np.zeros((1, size), bool)), np.array([0, 0, beats.size]))
    found = -(-size // 3)
    assert shortcut.counts(backend.put(np.ones((1, size), bool))).tolist() == [[found, size - found, 3000 - found]]
