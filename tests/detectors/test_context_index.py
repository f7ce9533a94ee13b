"""Compare the context features that come from segments of candidates with those of a plain pass over each signal."""

import numpy as np
import pytest

from gpuqrs.detectors.learned import evidence
from gpuqrs.detectors.learned.context.context_features import ContextFeatures
from gpuqrs.detectors.learned.context.exemplars import BEATS_PER_GROUP, EXEMPLAR_COUNT
from gpuqrs.detectors.learned.context.index import TRUSTED_LOGIT
from gpuqrs.detectors.learned.context.neighbour_features import SEGMENT_CANDIDATES
from gpuqrs.detectors.learned.context.passes import ContextPasses
from gpuqrs.detectors.learned.morphology.rescoring import QUERY_WIDTH
from gpuqrs.engine.candidates import Candidates, Timeline
from gpuqrs.kernels.types import dtype_of, width_of

SIZES = [0, 1, SEGMENT_CANDIDATES - 1, 0, SEGMENT_CANDIDATES, SEGMENT_CANDIDATES + 1, 20 * BEATS_PER_GROUP, 2]


def random_signal(count):
    """Return the columns of `count` candidates, many of which compete. A long signal has a stretch without beats."""
    rng = np.random.default_rng(count)
    logit = rng.uniform(-6, 9, count).astype(np.float32)
    logit[300:600] = -3
    summary = rng.integers(-50, 50, (count, evidence.SUMMARY_WIDTH), np.int8)
    summary[:, evidence.POLARITY] = 1
    return {
        "time": np.cumsum(rng.uniform(0.08, 0.5, count)),
        "height": rng.normal(size=count).astype(np.float32),
        "by_shape": rng.integers(-60, 60, (count, width_of(evidence.ShapeLogits)), np.int8),
        "summary": summary,
        "inverse_norm": np.full(count, 0.01, np.float32),
        "logit": logit,
        "query": rng.integers(-9, 9, (count, QUERY_WIDTH), np.int8),
    }


def features_of(signals, backend):
    """Return the features of every candidate."""
    columns = {name: np.concatenate([signal[name] for signal in signals]) for name in signals[0]}
    offsets, lengths = np.cumsum([0, *(signal["time"].size for signal in signals)]), np.full(len(signals), 10**6)
    timeline = Timeline(*map(backend.put, (offsets, lengths, (1000 * columns["time"]).astype(np.int64))), 1000.0)
    candidates = Candidates(backend, lengths, timeline, {name: backend.put(column) for name, column in columns.items()})
    ((_, table),) = ContextPasses(candidates).iter_features(np.inf, backend.empty(candidates.count, np.float32))
    return backend.download([table])[0]


def likely_beats(time, logit):
    beats = []
    for i in np.flatnonzero(logit > 0):
        if not beats or time[i] - time[beats[-1]] > evidence.SAME_BEAT_S:
            beats.append(i)
        elif logit[i] > logit[beats[-1]]:
            beats[-1] = i
    return np.array(beats, int)


@pytest.mark.parametrize("count", sorted(set(SIZES) - {0}))
def test_the_features_are_those_of_a_plain_pass(backend, count):
    signal = random_signal(count)
    time, logit = signal["time"], signal["logit"]
    likely = likely_beats(time, logit)
    trusted_count = np.count_nonzero(logit[likely] > TRUSTED_LOGIT)
    clear_weight = np.clip((signal["by_shape"][:, 0] * evidence.LOGIT_STEP - 2) / 4, 0, 1)
    for i, features in enumerate(features_of([signal], backend).view(dtype_of(ContextFeatures))[:, 0]):
        lags = time[likely] - time[i]
        for side, gaps in {"before": -lags[lags < -0.2], "after": lags[lags > 0.2]}.items():
            assert features[side]["gap"] == pytest.approx(4 * gaps.min() / (1 + gaps.min()) if gaps.size else 0)
        assert features["rhythm"]["share_trusted"] == pytest.approx(trusted_count / (likely.size + 1))
        assert features["rhythm"]["exemplar_share"] == min(trusted_count / EXEMPLAR_COUNT, 1)
        nearby = np.clip(logit[max(i - 24, 0) + 1 : i + 25], -8, 8).astype(float)
        assert features["neighbourhood"]["mean_logit"] == pytest.approx(nearby.sum() / (3 * max(nearby.size, 1)))
        last = min(i + 150, count - 1)
        rate = clear_weight[i + 1 : last + 1].sum() / (time[last] - time[i] + 1)
        assert features["neighbourhood"]["later"]["per_second"] == pytest.approx(2 * np.sqrt(rate))


def test_the_features_do_not_depend_on_the_other_signals(backend):
    signals = [random_signal(count) for count in SIZES]
    alone = [features_of([signal], backend) for signal in signals if signal["time"].size]
    np.testing.assert_array_equal(features_of(signals, backend), np.concatenate(alone))
