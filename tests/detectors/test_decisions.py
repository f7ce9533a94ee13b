"""Compare parts of the detectors' decisions with simple reference versions of them."""

import numpy as np
import pytest

import gpuqrs
from gpuqrs.config.search_space import SearchSpace
from gpuqrs.detectors.learned import Learned
from gpuqrs.detectors.learned.context import passes
from gpuqrs.detectors.learned.context.context_features import ContextFeatures
from gpuqrs.detectors.learned.evidence import COMPONENT_COUNT, FIRST_COMPONENT, POLARITY, SUMMARY_STEP
from gpuqrs.detectors.learned.morphology import rescoring, shape
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.engine import scanning
from gpuqrs.engine.signals import HostSignals
from gpuqrs.kernels.types import dtype_of
from gpuqrs.synthetic import noise
from gpuqrs.synthetic.ecg import Heart, generate

FS = 250


def noisy(seconds):
    rng = np.random.default_rng(3)
    (signal,), _ = generate(Heart(70, "ectopic"), seconds, FS, rng)
    motion = noise.motion(signal.size, FS, rng)
    return signal + 0.25 * motion / motion.std()


def test_an_uncertain_candidate_is_compared_with_each_trusted_beat(backend, monkeypatch):
    """Use 20 s of signal, which has so few trusted beats that all are exemplars."""
    monkeypatch.setattr(Learned, "prepare", lambda _, candidates: shape.with_initial_logits(candidates))
    ((_, candidates),) = scanning.scan(HostSignals([noisy(20)], FS), [scanning.Chain(Learned())], backend)
    ((uncertain, table),) = passes.ContextPasses(candidates).iter_features(
        5.0, backend.empty(candidates.count, np.float32)
    )
    names = ("time", "logit", "height", "summary", "query")
    uncertain, table, time, logits, height, summary, query = backend.download(
        [uncertain, table, *map(candidates.columns.get, names)]
    )
    likely = [i for i in np.flatnonzero(logits > 0) if logits[i] == logits[abs(time - time[i]) <= 0.2].max()]
    trusted = np.array([i for i in likely if logits[i] > 3.5])
    components, polarity = (
        summary[:, FIRST_COMPONENT : FIRST_COMPONENT + COMPONENT_COUNT] * SUMMARY_STEP,
        summary[:, POLARITY],
    )

    def match_scores(i, others):
        weights, above = query[i] * rescoring.QUERY_STEP, np.clip(height[i] - height[others], -3, 3)
        shape_term = (
            components[others, : rescoring.MATCHED_COMPONENT_COUNT] @ weights[: rescoring.MATCHED_COMPONENT_COUNT]
        )
        height_term = (
            weights[rescoring.CONSTANT_TERM]
            + weights[rescoring.HEIGHT_TERM] * above
            + weights[rescoring.HEIGHT_SQUARED_TERM] * above**2
        )
        return polarity[i] * polarity[others] * shape_term + height_term

    def as_feature(score):
        return pytest.approx(6 * score / (12 + abs(score)), abs=1e-3)

    assert query[uncertain].any(axis=1).sum() > 5
    for i, features in zip(uncertain, table.view(dtype_of(ContextFeatures))[:, 0], strict=True):
        others, earlier = trusted[trusted != i], [j for j in likely if time[j] < time[i] - 0.2]
        cosines = (
            components[others]
            @ components[i]
            / np.linalg.norm(components[others], axis=1)
            / np.linalg.norm(components[i])
        )
        assert features["exemplar_similarity"]["mean_cosine"] == pytest.approx(
            2 * cosines.sum() / (trusted.size - 1), abs=0.01
        )
        assert features["exemplar_match"]["best"] == as_feature(max(match_scores(i, others).max(), -20))
        assert features["exemplar_match"]["mean"] == as_feature(match_scores(i, others).sum() / (trusted.size - 1))
        assert features["matches"]["before"]["match_score"] == as_feature(
            match_scores(i, earlier[-1]) if earlier else 0
        )


def pulses(sizes):
    time, beats = np.arange(60 * FS) / FS, 0.7 + 0.8 * np.arange(sizes.size)
    return (sizes * np.exp(-0.5 * ((time[:, None] - beats) / 0.012) ** 2)).sum(axis=1)


def test_small_beats_among_large_ones_lower_the_threshold():
    signal = pulses(np.resize([1, 0.45, 1, 0.45, 1, 0.45, 1, 0.22], 72))
    plain, boosted = (gpuqrs.detect(signal, FS, "riesz", search_back=1, extra=0, boost=boost) for boost in (1, 2))
    assert (plain.size, boosted.size) == (63, 72)


def test_variants_decide_together_as_each_does_alone(backend):
    riesz = DETECTORS["riesz"].replace(search_back=1, extra=0)
    signals = HostSignals([noisy(30), pulses(np.random.default_rng(0).uniform(0.05, 1, 72))], FS)
    variants = [riesz.replace(boost=b, floor=f, threshold=t) for b in (1, 3) for f in (0, 1) for t in (0.3, 0.5)]
    ((_, candidates),) = scanning.scan(signals, [scanning.Chain(riesz)], backend)
    together, *alone = backend.download([riesz.choose(candidates, group) for group in (variants, *zip(variants))])
    np.testing.assert_array_equal(together, np.concatenate(alone))
    assert len(np.unique(together, axis=0)) >= 4


def test_a_searched_point_is_the_detector_that_its_written_values_give():
    space = SearchSpace.for_method("riesz", DETECTORS["riesz"], {}, {"threshold": (0, 1), "boost": (1, 9)})
    points = space.round_positions(np.array([[0.0123456, 2.71828], [0, 123456.7]]))
    assert points == [(0.01235, 2.718), (0, 123500)]
    assert space.method_at(points[0]) == DETECTORS["riesz"].replace(threshold="0.01235", boost="2.718")
