"""Compare the level, the boost and the peak rules, which work on segments, with plain versions over whole signals."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from gpuqrs.backends.base import put_structs
from gpuqrs.detectors.riesz import Riesz
from gpuqrs.engine.candidates import Candidates, Timeline
from gpuqrs.engine.level import relative_heights
from gpuqrs.engine.peak_rules import PeakHeights, SelectionRules, select_peaks
from gpuqrs.engine.small_beats import boost_heights

FS = 100
SEGMENT, HALO = 256, 16
SIZES = [0, 1, 2, 255, 0, 256, 257, 511, 512, 513, 900]
RULES = SelectionRules(
    threshold=0.3, refractory=0.24, neighbour=0.6, search_back=0.5, extra=0.5, isolation=1, height_row=0
)


def candidates_of(backend, signals):
    """Join signals, each of which is its candidates' samples, heights and sides."""
    sample, height, sides = map(np.concatenate, zip(*signals, strict=True))
    offsets = np.cumsum([0, *(signal[0].size for signal in signals)])
    lengths = np.array([signal[0].max(initial=0) + 1 + 70 * (k % 5) for k, signal in enumerate(signals)])
    columns = {"time": sample / FS, "height": height.astype(np.float32), "sides": sides.astype(np.float32)}
    timeline = Timeline(backend.put(offsets), backend.put(lengths), backend.put(sample), FS)
    return Candidates(backend, lengths, timeline, {name: backend.put(values) for name, values in columns.items()})


def heights_of(candidates):
    columns = candidates.columns
    return PeakHeights(columns["time"], columns["height"].reshape(1, candidates.count), columns["sides"], np.float32(1))


def select(backend, signals, rules=RULES):
    candidates = candidates_of(backend, signals)
    is_beat, _ = select_peaks(candidates, heights_of(candidates), put_structs(backend, [rules]))
    return backend.download([is_beat])[0][0]


def plain_relative_heights(sample, height, sides, floor):
    if not sample.size:
        return height
    block = (sample * (2 / FS)).astype(int)
    envelope = np.zeros(block[-1] + 1, np.float32)
    np.maximum.at(envelope, block, height)
    span = min(5, envelope.size)
    dilated = np.pad(sliding_window_view(envelope, span).max(axis=1), span - 1, "edge")
    closed = sliding_window_view(dilated, span).min(axis=1)
    index, closed = np.cumsum(closed > 0)[block] - 1, closed[closed > 0]
    span = min(19, closed.size)
    medians = np.sort(sliding_window_view(closed, span))[:, span // 2]
    level = medians[np.clip(np.arange(closed.size) - span // 2, 0, medians.size - 1)]
    votes = np.bincount(index, (height > 0.5 * level[index]) * np.where(sides < 1, 1, -1), closed.size)
    is_ecg = np.array([votes[max(k - 19, 0) : k + 19].sum() > 0 for k in range(closed.size)])
    if is_ecg.any():
        sampled = np.sort(level[is_ecg][:: is_ecg.sum() // 63 + 1])
        level = np.where(is_ecg, level, np.maximum(level, floor * sampled[sampled.size // 2]))
    return height / level[index]


def test_the_level_is_that_of_the_whole_signal_across_gaps_and_noise(backend):
    rng, signals = np.random.default_rng(0), []
    for size in [*SIZES, 5, 20, 31, 32, 33, 127, 128, 129]:
        steps = np.where(rng.random(size) < 0.02, rng.integers(200, 20_000, size), rng.integers(10, 90, size))
        is_noise = np.arange(size) // 70 % 3 == 1
        height = (rng.uniform(0.1, 1, size) * np.where(is_noise, 0.05, 1)).astype(np.float32)
        signals.append((np.cumsum(steps), height, rng.random(size) + np.where(is_noise, 0.7, 0.3)))
    table, _ = relative_heights(candidates_of(backend, signals), [0, 0.5], 1)
    expected = [np.concatenate([plain_relative_heights(*signal, floor) for signal in signals]) for floor in (0, 0.5)]
    np.testing.assert_allclose(backend.download([table])[0], expected, rtol=1e-6)
    assert (expected[0] != expected[1]).any()


def test_each_segment_is_decided_as_if_its_window_were_the_whole_signal(backend):
    """Keep the last segments short, so that each one's window is a single segment when it stands alone."""
    rng = np.random.default_rng(1)
    sizes = [*range(SEGMENT + 1, SEGMENT + 40), 2 * SEGMENT + 1, 3 * SEGMENT + 200]
    signals = [(np.cumsum(rng.integers(5, 40, size)), rng.random(size) ** 4, 2 * rng.random(size)) for size in sizes]
    windows = [[part[signal[0].size // SEGMENT * SEGMENT - HALO :] for part in signal] for signal in signals]
    in_signals = np.split(select(backend, signals), np.cumsum(sizes)[:-1])
    alone = np.split(select(backend, windows), np.cumsum([window[0].size for window in windows])[:-1])
    for whole, part in zip(in_signals, alone, strict=True):
        np.testing.assert_array_equal(whole[HALO - part.size :], part[HALO:])


@pytest.mark.parametrize(
    ("steps", "heights", "is_beat"),
    [
        ([50, 30], [1, 0.5], [1, 0]),
        ([55, 25], [0.5, 1], [0, 1]),
        ([40, 40, 80, 80, 80], [0.4, 1, 1, 1, 1], [0, 1, 1, 1, 1]),
        ([80, 80, 80, 80, 80, 80, 80], [1, 1, 1, 1, 1, 0.2, 1], [1, 1, 1, 1, 1, 1, 1]),
    ],
    ids=["T wave", "P wave", "extra beat", "missed beat"],
)
def test_each_rule_works_across_seams(backend, steps, heights, is_beat):
    """Start a repeating rhythm at each of its phases, and leave out the signals' ends."""
    signals, expected = [], []
    for phase in range(len(steps)):
        for size in SIZES:
            step, height, flags = (np.resize(np.roll(part, phase), size) for part in (steps, heights, is_beat))
            signals.append((np.cumsum(step), height, np.zeros(size)))
            expected.append(np.where((np.arange(size) < 8) | (np.arange(size) >= size - 8), -1, flags))
    expected = np.concatenate(expected)
    np.testing.assert_array_equal(select(backend, signals)[expected >= 0], expected[expected >= 0])


def test_the_boost_is_even_across_seams(backend):
    signals = [(80 * np.arange(size), np.resize([1, 0.625], size), np.zeros(size)) for size in SIZES if size != 1]
    signals.append((80 * np.arange(300), np.full(300, 0.125), np.zeros(300)))
    candidates = candidates_of(backend, signals)
    boosted, _ = boost_heights(candidates, heights_of(candidates), [0, 0], [0, 0], [1.25, 2])
    with_beats = np.concatenate([height for _, height, _ in signals[:-1]])
    expected = [np.append(with_beats / divisor, signals[-1][1]) for divisor in (0.8, 0.625)]
    np.testing.assert_allclose(backend.download([boosted.relative])[0], expected, rtol=1e-6)


def test_a_long_run_of_equal_close_peaks_keeps_the_refractory_time(backend):
    sample = 11 * np.arange(2000)
    candidates = candidates_of(backend, [(sample, np.ones(sample.size), np.zeros(sample.size))])
    variants = [Riesz(refractory=seconds) for seconds in (0.24, 0.5)]
    for variant, is_beat in zip(variants, backend.download([Riesz().choose(candidates, variants)])[0], strict=True):
        assert np.diff(sample[is_beat]).min() > variant.refractory * FS
        assert is_beat.sum() > 0.95 * sample.size / np.ceil(variant.refractory / 0.11)
