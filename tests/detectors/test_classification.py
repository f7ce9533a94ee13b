"""Test the kernels behind the labels and episodes of `learned` against sequential references, across their seams."""

import itertools

import numpy as np
import pytest

from gpuqrs.detectors.learned.classification import beat_measures, rr_intervals
from gpuqrs.detectors.learned.classification.beat_classes import iter_features
from gpuqrs.detectors.learned.classification.beat_features import BeatFeatures
from gpuqrs.detectors.learned.classification.episodes import list_episodes
from gpuqrs.detectors.learned.classification.fibrillation import mark_fibrillation
from gpuqrs.detectors.learned.evidence import COMPONENT_COUNT, FIRST_COMPONENT, POLARITY, SUMMARY_WIDTH, evidence_of
from gpuqrs.engine.candidates import FIBRILLATION, PAUSE, UNREADABLE, Candidates, SelectedBeats, Timeline, collect_beats

FS = 100
BEAT_COUNTS = (0, 1, 2, 5, 10, 11, 12, 127, 0, 128, 129, 133, 256, 700)
USUAL_SHAPE, ECTOPIC_SHAPE = FIRST_COMPONENT, FIRST_COMPONENT + 1


def make_signal(samples, rng, ectopic=None, **columns):
    """Return the columns of one signal's candidates, which have one of two shapes."""
    count = len(samples)
    ectopic = rng.random(count) < 0.2 if ectopic is None else ectopic
    summary = rng.integers(-3, 4, (count, SUMMARY_WIDTH)).astype(np.int8)
    summary[np.arange(count), np.where(ectopic, ECTOPIC_SHAPE, USUAL_SHAPE)] = 100
    summary[:, POLARITY] = 1
    norm = np.linalg.norm(summary[:, FIRST_COMPONENT : FIRST_COMPONENT + COMPONENT_COUNT], axis=1)
    return {
        "sample": samples,
        "time": samples / FS,
        "height": np.zeros(count, np.float32),
        "by_shape": rng.integers(-40, 1, (count, 5)).astype(np.int8),
        "summary": summary,
        "inverse_norm": (1 / norm).astype(np.float32),
        "logit": np.full(count, 5, np.float32),
    } | columns


def join(backend, signals, lengths):
    """Return the candidates of several signals, on a backend."""
    columns = {name: backend.put(np.concatenate([signal[name] for signal in signals])) for name in signals[0]}
    offsets, lengths = np.cumsum([0, *(signal["sample"].size for signal in signals)]), np.array(lengths)
    timeline = Timeline(backend.put(offsets), backend.put(lengths), columns.pop("sample"), FS)
    return Candidates(backend, lengths, timeline, columns)


def as_beats(backend, signals):
    """Return the evidence of several signals, and all their candidates as beats."""
    candidates = join(backend, signals, [10**7] * len(signals))
    return evidence_of(candidates), collect_beats(candidates, backend.put(np.ones((1, candidates.count), bool)))


def features_of(backend, signals):
    """Return the label network's input for each candidate of several signals."""
    return np.concatenate(backend.download([rows for _, rows in iter_features(backend, *as_beats(backend, signals))]))


def feature_names(struct=BeatFeatures, prefix=""):
    """Yield the dotted name of each input of the label network, in order."""
    for name, kind in struct.__annotations__.items():
        if getattr(kind, "__module__", "") == struct.__module__:
            yield from feature_names(kind, f"{prefix}{name}.")
        else:
            yield prefix + name


@pytest.fixture
def signals():
    """Return signals with `BEAT_COUNTS` beats, in which many intervals are equal and some need clipping."""
    rng = np.random.default_rng(0)
    steps = [15, 400, *range(70, 100)]
    return [make_signal(np.cumsum(rng.choice(steps, count)), rng) for count in BEAT_COUNTS]


def test_intervals_medians_and_percentiles_match_numpy(backend, signals):
    tables = rr_intervals.compute_rr_tables(backend, *as_beats(backend, signals))
    rr_s, median_rr_s, _, blocks = backend.download(list(tables))
    firsts = np.cumsum([0, *BEAT_COUNTS])
    for index, (signal, first, count) in enumerate(zip(signals, firsts, BEAT_COUNTS, strict=False)):
        if count == 0:
            continue
        gaps = np.diff(signal["time"])
        inputs = np.clip(np.append(gaps, gaps[-1] if count > 1 else 1), 0.2, 3).astype(np.float32)
        starts = np.clip(np.arange(count) - 5, 0, max(count - 11, 0))
        medians = [np.sort(inputs[start : start + 11])[min(count, 11) // 2] for start in starts]
        intervals = np.array([medians[0], *np.minimum(gaps, 3), medians[-1]])
        np.testing.assert_array_equal(median_rr_s[first : first + count], medians)
        np.testing.assert_array_equal(rr_s[first + index :][: count + 1], intervals)
        for start in range(0, count, 128):
            nearby = intervals[max(start - 128, 0) : min(start + 256, count)]
            ranked = np.sort(nearby[::3])
            slow, upper, lower = ranked[ranked.size * np.array([17, 12, 8]) // 20]
            np.testing.assert_allclose(
                blocks[first // 128 + index + start // 128, 2:], [nearby.mean(), slow, upper - lower]
            )


def test_means_over_nearby_beats_span_the_blocks(backend, signals):
    columns = dict(zip(feature_names(), features_of(backend, signals).T, strict=True))
    for mean, value, scale in (
        ("regularity.mean_qrs_distance", "morphology.qrs_distance", 1),
        ("regularity.mean_waves_distance", "morphology.waves_distance", 1),
        ("regularity.mean_supraventricular", "morphology.beat.supraventricular", 1),
        ("atria.mean_by_shape", "atria.by_shape", 1),
        ("atria.mean_p_size", "atria.p_size", 1),
        ("atria.mean_p_repeats", "atria.p_like_before", 1.5),
        ("atria.mean_rr_pair_novelty", "atria.rr_pair_novelty", 2),
    ):
        lists = np.split(columns[value], np.cumsum(BEAT_COUNTS))
        expected = [scale * values[max(k - 12, 0) : k + 13].mean() for values in lists for k in range(values.size)]
        np.testing.assert_allclose(columns[mean], expected, atol=1e-5, err_msg=mean)


def test_features_do_not_depend_on_the_other_signals(backend, signals):
    alone = [features_of(backend, [signal]) for signal in signals if signal["sample"].size]
    np.testing.assert_array_equal(features_of(backend, signals), np.concatenate(alone))


@pytest.mark.parametrize(("run_start", "is_compared"), [(250, True), (129, True), (128, False)])
def test_a_sinus_interval_is_compared_with_one_in_the_previous_block_at_most(backend, run_start, is_compared):
    rng, beats = np.random.default_rng(0), np.arange(640)
    signal = make_signal(
        80 * beats, rng, ectopic=(beats >= run_start) & (beats < 259) & ((beats % 2 == 0) | (beats == run_start))
    )
    (totals,) = backend.download([beat_measures.compute_beat_tables(backend, *as_beats(backend, [signal])).totals])
    assert totals[1 + 259, beat_measures.SINUS_COUNT] == 0
    assert totals[1 + 260, beat_measures.SINUS_COUNT] == is_compared
    assert totals[1 + 261, beat_measures.SINUS_STEADY] == is_compared + 1


def viterbi(logits):
    """Return the states of the best path through a whole list, with a cost of 25 for each change."""
    scores, origins = np.zeros(2), []
    for logit in np.clip(logits, -3, 3):
        options = scores - 25 * (1 - np.eye(2))
        origins.append(options.argmax(axis=1))
        scores = options.max(axis=1) + np.array([0, logit])
    states = [scores.argmax()]
    for origin in reversed(origins):
        states.append(origin[states[-1]])
    return np.array(states[-2::-1], bool) & (len(logits) >= 6)


def test_fibrillation_matches_a_search_of_the_whole_list(backend):
    rng, counts = np.random.default_rng(1), (0, 1, 5, 6, 511, 512, 513, 0, 1024, 4000)
    lists = [
        (np.repeat(rng.choice([-1.5, 1.5], count), 37)[:count] + rng.normal(0, 2, count)).astype(np.float32)
        for count in counts
    ]
    expected, unused = np.concatenate([viterbi(logits) for logits in lists]), backend.empty(0, np.int64)
    kept = SelectedBeats(backend.put(np.cumsum([0, *counts])), unused, unused)
    label = backend.put(np.full(expected.size, ord("S"), np.uint8))
    flags, label = backend.download(
        [mark_fibrillation(backend, kept, backend.put(np.concatenate(lists)), label), label]
    )
    np.testing.assert_array_equal(flags, expected)
    np.testing.assert_array_equal(label, np.where(expected, ord("N"), ord("S")))


def runs_of(mask):
    """Return the start and stop of each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def expected_episodes(signal, length, is_beat, in_fibrillation):
    """Return a list's episodes as (kind, start, stop), given that no candidate is tall enough to spoil a pause."""
    samples, is_uncertain = signal["sample"], signal["uncertainty"] > 1.5
    beats, unreadable, pauses = samples[is_beat], np.zeros(length, bool), []
    for sample in samples[is_uncertain]:
        unreadable[max(sample - FS, 0) : sample + FS] = True
    for start, stop in zip([0, *(beats + 1)], [*beats, length], strict=True):
        if stop - start > 3 * FS or stop - start == length > 2 * FS:
            inside = (samples >= start) & (samples < stop)
            times = signal["time"][inside]
            is_tested = (times > start / FS + 0.7) & (times < stop / FS - 0.3)
            is_recorded = np.diff([start / FS, *times, stop / FS]).max() <= 3
            if beats.size and stop - start <= 60 * FS and is_recorded and not is_uncertain[inside][is_tested].any():
                pauses.append([PAUSE, start, stop])
            else:
                unreadable[start:stop] = True
    edges = [0, *beats[1:], length]
    fibrillation = [[FIBRILLATION, edges[start], edges[stop]] for start, stop in runs_of(in_fibrillation)]
    return [[UNREADABLE, *run] for run in runs_of(unreadable)] + pauses + fibrillation


@pytest.mark.parametrize("steps", [(5, 30, 50, 100), (50, 100, 200, 201, 350), (201, 400)])
@pytest.mark.parametrize("uncertain_share", [0, 0.03, 0.5, 1])
def test_episodes_match_a_mask_of_the_samples(backend, steps, uncertain_share):
    rng, signals, lengths = np.random.default_rng(2), [], []
    for count in (0, 1, 255, 256, 0, 257, 512, 1500):
        samples = np.cumsum(rng.choice(steps, count)) - min(steps)
        signals.append(make_signal(samples, rng, uncertainty=2.0 * (rng.random(count) < uncertain_share)))
        signals[-1]["by_shape"][:] = 1  # a pacing spike may be of any height in a pause
        lengths.append(samples.max(initial=0) + rng.choice([1, 100, 250, 900]))
    candidates = join(backend, signals, lengths)
    is_beat = rng.random((5, candidates.count)) < np.array([[1], [0.6], [0.1], [0.002], [0]])
    in_fibrillation = rng.random(is_beat.shape) < np.array([[0.99], [0.5], [1], [0.5], [0]])
    expected, offsets = [], np.cumsum([0, *(signal["sample"].size for signal in signals)])
    for list_index, (variant, k) in enumerate(itertools.product(range(5), range(len(signals)))):
        part = variant, slice(offsets[k], offsets[k + 1])
        rows = expected_episodes(signals[k], lengths[k], is_beat[part], in_fibrillation[part][is_beat[part]])
        expected += [[list_index, *row] for row in rows]
    kept = collect_beats(candidates, backend.put(is_beat))
    (episodes,) = backend.download([list_episodes(candidates, kept, backend.put(in_fibrillation[is_beat]))])
    assert episodes.tolist() == expected
