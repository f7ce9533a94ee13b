"""Check the seams between the segments of Pan-Tompkins's thresholds and of the Ramanujan detectors' labels."""

import numpy as np
import pytest

from gpuqrs.detectors import pan_tompkins
from gpuqrs.detectors.ramanujan import RAMANUJAN_PAPER, _relative_energies, paper_labels, patterns
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.engine.candidates import Candidates, SelectedBeats, Timeline

FS = 100.0


def make_candidates(backend, times, **columns):
    """Return candidates with a list of times in seconds for each signal, and float32 columns."""
    time, offsets = np.concatenate(times), np.cumsum([0, *map(len, times)])
    sample, lengths = np.rint(FS * time).astype(np.int64), np.full(len(times), 1 << 30)
    timeline = Timeline(*map(backend.put, (offsets, lengths, sample)), FS)
    arrays = {name: backend.put(np.asarray(values, np.float32)) for name, values in columns.items()}
    return Candidates(backend, lengths, timeline, arrays | {"time": backend.put(time)})


def select_all(candidates):
    timeline, indices = candidates.timeline, candidates.backend.put(np.arange(candidates.count))
    return SelectedBeats(offsets=timeline.offsets, sample=timeline.sample, candidate=indices)


@pytest.mark.parametrize("event", ["search-back", "taller peak"])
def test_pan_tompkins_revises_decisions_across_a_seam(backend, monkeypatch, event):
    seam, times, heights, expected = pan_tompkins.thresholds._SEGMENT_PEAKS, [np.empty(0)], [], []
    for position in range(seam - 3, seam + 2):
        index = np.arange(seam + position + 1)
        time, is_beat = 0.4 * index, index % 2 == position % 2
        height = np.where(is_beat, 1.0, 0.1)
        if event == "search-back":
            height[position] = 0.42  # between the threshold and half of it
        else:
            time[position - 1], height[position - 1] = time[position] - 0.15, 0.9
        times.append(time)
        heights.extend(height)
        expected.extend(is_beat)
    ones = np.ones(len(heights))
    candidates = make_candidates(backend, times, height=heights, filtered=ones, steepness=ones)
    relative = backend.put(np.array([heights], np.float32))
    monkeypatch.setattr(pan_tompkins, "relative_heights", lambda *_: (relative, [0, 0]))
    detector = DETECTORS["pan-tompkins"]
    assert backend.download([detector.choose(candidates, [detector, detector])])[0].tolist() == [expected, expected]


def test_the_papers_energies_and_labels_do_not_depend_on_segments(backend):
    rng = np.random.default_rng(0)
    counts = [0, 1, 31, 32, 33, 63, 64, 65, 0, 1500]
    height, valley = rng.uniform(0.1, 9, sum(counts)).astype(np.float32), rng.random(sum(counts), np.float32)
    times = [np.arange(count, dtype=float) for count in counts]
    candidates = make_candidates(backend, times, height=height, valley=valley, sides=0 * height)
    energies = [part**2 / (part**2).max(initial=0) for part in np.split(height, np.cumsum(counts)[:-1])]
    np.testing.assert_array_equal(backend.download([_relative_energies(candidates)])[0][0], np.concatenate(energies))

    peaks = 2 * np.concatenate(energies)
    is_later = np.concatenate(times) > 0
    is_peak_raised, is_valley_raised = (is_later & (np.diff(x, prepend=0) >= 0.2) for x in (peaks, peaks * valley))
    expected = np.where(is_valley_raised, np.where(is_peak_raised, ord("V"), ord("S")), ord("N"))
    heights, rules = RAMANUJAN_PAPER.selection_inputs(candidates, [RAMANUJAN_PAPER])
    label = paper_labels.classify(candidates, select_all(candidates), heights, rules, [0.2], False)
    np.testing.assert_array_equal(backend.download([label])[0], expected)


def test_ectopic_beats_are_labelled_on_both_sides_of_a_seam(backend):
    rng, seam = np.random.default_rng(1), patterns._SEGMENT_BEATS
    normal, ectopic = rng.normal(size=(2, patterns.PATTERN_SIZE))
    # Some lists have an ectopic beat where a segment's estimates start.
    is_ectopic = [np.arange(count) % 8 == count % 8 for count in (0, 1, seam - 1, seam, seam + 1, 3 * seam)]
    for flags in is_ectopic:
        flags[:8] = flags[-2:] = False
    times = [0.8 * np.arange(flags.size) - 0.3 * flags for flags in is_ectopic]
    flags = np.concatenate(is_ectopic)
    pattern = np.where(flags[:, None], ectopic, normal) + rng.normal(0, 0.03, (flags.size, patterns.PATTERN_SIZE))
    candidates = make_candidates(backend, times, pattern=pattern, size=np.ones(flags.size))
    (label,) = backend.download([patterns.classify(candidates, select_all(candidates))])
    np.testing.assert_array_equal(label, np.where(flags, ord("V"), ord("N")))
