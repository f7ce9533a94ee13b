"""Test the decoding and fusion of `learned` at the seams between segments, on candidates with given logits."""

import numpy as np
import pytest

from gpuqrs.detectors.learned import evidence, fusion
from gpuqrs.detectors.learned.decoding import best_path, rr_tracking
from gpuqrs.detectors.learned.decoding.best_path import Prior
from gpuqrs.engine.candidates import Candidates, Timeline

FS = 1000


def candidates_of(backend, times, logits):
    """Build the candidates of several signals from an array of times and one of logits for each."""
    time, logit = np.concatenate(times), np.concatenate(logits).astype(np.float32)
    lengths = np.full(len(times), 10**7)
    offsets, sample = np.cumsum([0, *map(len, times)]), np.rint(FS * time).astype(np.int64)
    unused = {name: np.zeros(time.size, np.float32) for name in ("height", "inverse_norm", "lobes")}
    unused |= {"by_shape": np.zeros((time.size, 5), np.int8)}
    unused |= {"summary": np.zeros((time.size, evidence.SUMMARY_WIDTH), np.int8)}
    columns = {name: backend.put(values) for name, values in {"time": time, "logit": logit, **unused}.items()}
    return Candidates(backend, lengths, Timeline(*map(backend.put, (offsets, lengths, sample)), FS), columns)


def decode(backend, times, logits, prior):
    candidates = rr_tracking.with_rhythm_columns(candidates_of(backend, times, logits))
    (is_beat,) = backend.download([best_path.best_paths(candidates, [prior])])[0]
    return np.split(is_beat, np.cumsum([*map(len, times)])[:-1])


def best_total(time, logit, refractory):
    """Return the greatest sum of logits over all choices with no two beats within the refractory time."""
    best = np.zeros(time.size + 1)
    for i in range(time.size):
        best[i + 1] = max(best[i], logit[i] + best[np.searchsorted(time, time[i] - refractory)])
    return best[-1]


def test_without_a_rhythm_prior_the_segments_give_the_best_path_of_the_whole_signal(backend):
    rng = np.random.default_rng(0)
    times = [rng.uniform(0.1, 0.4, count).cumsum() for count in (0, 1, 63, 64, 65, 129, 1000)]
    logits = [rng.normal(1, 3, time.size) for time in times]
    for time, logit, is_beat in zip(times, logits, decode(backend, times, logits, Prior(0, 0, 0.25)), strict=True):
        assert logit[is_beat].sum() == pytest.approx(best_total(time, logit, 0.25))


@pytest.mark.parametrize("interval_s", [0.3, 0.4, 0.8])
def test_beats_keep_the_refractory_time_where_no_candidate_is_an_anchor(backend, interval_s):
    time = interval_s * np.arange(2000)
    (is_beat,) = decode(backend, [time], [np.random.default_rng(1).normal(6, 0.05, time.size)], Prior(0, 2.5, 1))
    assert np.diff(time[is_beat]).min() > 1
    assert is_beat.sum() > 0.95 * time.size / np.ceil(1 / interval_s)


def test_the_rhythm_decides_a_run_without_a_clear_beat_that_spans_many_segments(backend):
    time = 0.4 * np.arange(1201)
    is_on_time = np.arange(time.size) % 2 == 0
    logit = np.where(is_on_time, 3.0, -0.1)
    logit[[0, -1]] = 6
    (is_beat,) = decode(backend, [time], [logit], Prior(0.75, 2.5, 0.2))
    np.testing.assert_array_equal(is_beat, is_on_time)


def test_the_rhythm_columns_follow_their_definitions_across_segments(backend):
    rng = np.random.default_rng(2)
    time, logit = rng.normal(0.8, 0.02, 700).cumsum(), rng.uniform(0.5, 6, 700)
    rhythm = rr_tracking.with_rhythm_columns(candidates_of(backend, [time[:1], time], [logit[:1], logit])).columns
    uncertainty, typical, regularity = backend.download([rhythm[n] for n in ("uncertainty", "interval", "regularity")])
    assert (typical[0], regularity[0]) == (1, 0)
    is_near = np.abs(time[:, None] - time) < 2.5
    np.testing.assert_allclose(uncertainty[1:], is_near @ np.maximum(1 - logit / 4, 0) ** 2, atol=1e-5)
    np.testing.assert_allclose(typical[1:], 0.8, atol=0.025)
    weight = np.minimum(np.minimum(logit[1:], logit[:-1]) / 4, 1)
    on_time = weight / (1 + ((np.diff(time) / typical[1:-1] - 1) / 0.07) ** 2)
    decay = 0.96 ** np.abs(np.arange(699)[:, None] - np.arange(699))
    np.testing.assert_allclose(regularity[1:-1], (decay @ on_time + 0.5) / (decay @ weight + 1), atol=1e-3)


def test_fusion_gives_one_candidate_for_each_seed_of_a_greedy_suppression(backend):
    rng = np.random.default_rng(3)
    times = [rng.uniform(0.15, 0.9, count).cumsum() for count in (200, 0, 200, 190, 30)]
    logits = [rng.normal(0, 4, time.size) for time in times]
    fused = fusion.fuse_leads(candidates_of(backend, times, logits), np.array([0, 4, 5]))
    offsets, fused_time = backend.download([fused.timeline.offsets, fused.columns["time"]])
    seeds = []
    for time in np.concatenate(times[:4])[np.argsort(-np.concatenate(logits[:4]))]:
        if all(abs(time - seed) >= 0.12 for seed in seeds):
            seeds.append(time)
    assert offsets.tolist() == [0, len(seeds), len(seeds) + 30]
    assert np.abs(fused_time[: len(seeds)] - np.sort(seeds)).max() < 0.12
    np.testing.assert_array_equal(fused_time[len(seeds) :], times[4])
