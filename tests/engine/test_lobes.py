"""Test that beats keep to one lobe across the seams between segments."""

import numpy as np
import pytest

from gpuqrs.engine.candidates import Candidates, Timeline, collect_beats
from gpuqrs.engine.lobes import move_to_consistent_lobes

RR, WIDTH = 300, 12


def r_peaks(count):
    return RR // 2 + RR * np.arange(count)


def hopping(balance):
    """Return marks on the larger of R and S, and their second lobes, given the logarithm of each R over its S."""
    on_r = np.where(np.asarray(balance) > 0, 1, -1)
    lobes = np.column_stack([WIDTH * on_r, -on_r * np.exp(-np.abs(balance)), on_r])
    return r_peaks(on_r.size) + WIDTH * (on_r < 0), lobes


def move(backend, *signals):
    """Return each signal's marks after moving."""
    samples, lobes = zip(*signals, strict=True)
    offsets, lengths = np.cumsum([0, *map(len, samples)]), np.array([RR * len(sample) for sample in samples])
    timeline = Timeline(*map(backend.put, (offsets, lengths, np.concatenate(samples))), 360.0)
    candidates = Candidates(backend, lengths, timeline, {"lobes": backend.put(np.concatenate(lobes, dtype=np.float32))})
    beats = move_to_consistent_lobes(
        candidates, collect_beats(candidates, backend.put(np.ones((1, offsets[-1]), bool)))
    )
    return np.split(backend.download([beats.sample])[0], offsets[1:-1])


def test_each_signal_keeps_to_its_own_larger_lobe(backend):
    counts = [0, 1, 63, 64, 0, 65, 128, 1500, 2]
    signs = [(-1) ** k for k in range(len(counts))]
    signals = [hopping(sign * np.resize([0.3, -0.1], count)) for sign, count in zip(signs, counts, strict=True)]
    for marks, sign, count in zip(move(backend, *signals), signs, counts, strict=True):
        np.testing.assert_array_equal(marks, r_peaks(count) + WIDTH * (sign < 0))


def test_marks_follow_a_lasting_change_once_and_ignore_a_brief_one(backend):
    balance = np.repeat([0.2, -0.2, 0.2, -0.2], [640, 128, 1280, 1280])
    (marks,) = move(backend, hopping(balance))
    np.testing.assert_array_equal(marks - r_peaks(balance.size), np.repeat([0, WIDTH], [2048, 1280]))


def test_random_lobes_keep_their_order_whatever_the_batch(backend):
    rng, signals = np.random.default_rng(0), []
    for count in (70, 700, 129):
        lobes = np.column_stack([rng.integers(-20, 21, count), rng.uniform(-2, 2, count), rng.choice([-1, 1], count)])
        signals.append((np.cumsum(rng.integers(1, 40, count)), lobes))
    for marks, signal in zip(move(backend, *signals), signals, strict=True):
        assert (np.diff(marks, prepend=-1) > 0).all()
        assert (marks != signal[0]).any()
        np.testing.assert_array_equal(marks, move(backend, signal)[0])


@pytest.mark.parametrize(("sample", "lag"), [(5, -WIDTH), (RR - 5, WIDTH)])
def test_a_mark_stays_inside_its_signal(backend, sample, lag):
    assert move(backend, (np.array([sample]), np.array([[lag, -1.5, 1]])))[0] == [sample]
