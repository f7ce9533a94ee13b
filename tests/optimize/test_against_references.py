"""Compare the test functions, optimisers and rank statistics with those of independent libraries."""

import functools

import numpy as np
import pytest
import scikit_posthocs
from opfunu.utils import operator
from scipy import optimize, stats

import gpuqrs
from gpuqrs.optimize.functions import BOX_HALF_WIDTHS
from gpuqrs.scoring import ranks

# Some of opfunu's functions have their optimum at 1 or -1, so they are shifted to have it at 0, as ours do.
REFERENCES = {
    "sphere": operator.sphere_func,
    "ellipsoid": operator.elliptic_func,
    "bent-cigar": operator.bent_cigar_func,
    "discus": operator.discus_func,
    "different-powers": operator.different_powers_func,
    "happy-cat": functools.partial(operator.happy_cat_func, shift=-1),
    "rosenbrock": functools.partial(operator.rosenbrock_func, shift=1),
    "rastrigin": operator.rastrigin_func,
    "ackley": operator.ackley_func,
    "griewank": operator.griewank_func,
    "levy": functools.partial(operator.levy_func, shift=1),
    "schaffer": operator.expanded_schaffer_f6_func,
}
RUNS, POPULATION, STEPS = 30, 20, 40


@pytest.mark.parametrize("name", BOX_HALF_WIDTHS)
def test_functions_equal_opfunus(backend, name):
    function = gpuqrs.problem(name, 7).function
    x = np.vstack(
        [function.shift, np.random.default_rng(0).uniform(-BOX_HALF_WIDTHS[name], BOX_HALF_WIDTHS[name], (20, 7))]
    )
    costs = backend.empty(len(x), np.float64)
    backend.repeat([function.prepare_evaluation(backend, backend.put(x), costs)], 1)
    expected = [REFERENCES[name](z) for z in (x - function.shift) @ function.rotation]
    np.testing.assert_allclose(backend.download([costs])[0], expected, rtol=1e-9, atol=1e-9)
    assert expected[0] == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(function.rotation @ function.rotation.T, np.eye(7), atol=1e-12)


def scipys_de(problem, seed):
    rng = np.random.default_rng(seed)
    return optimize.differential_evolution(
        lambda x: problem(x.T),
        problem.bounds,
        strategy="rand1bin",
        maxiter=STEPS - 1,
        mutation=0.5,
        recombination=0.9,
        init=rng.uniform(*problem.bounds.T, (POPULATION, problem.dimension)),
        tol=0,
        polish=False,
        updating="deferred",
        vectorized=True,
        rng=rng,
    ).fun


def pyswarms_pso(problem, seed):
    from pyswarms.single import GlobalBestPSO  # which writes a log where it is imported

    np.random.seed(seed)  # noqa: NPY002
    options = {"w": 0.7298, "c1": 1.49618, "c2": 1.49618}
    swarm = GlobalBestPSO(POPULATION, problem.dimension, options, tuple(problem.bounds.T), bh_strategy="nearest")
    return swarm.optimize(problem, STEPS, verbose=False)[0]


@pytest.mark.parametrize("name", ["sphere", "rastrigin"])
@pytest.mark.parametrize(("optimizer", "reference"), [("de", scipys_de), ("pso", pyswarms_pso)])
def test_results_are_distributed_as_a_reference_implementations(optimizer, reference, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem, budget = gpuqrs.problem(name, 5), {"population": POPULATION, "evaluations": POPULATION * STEPS}
    theirs = [reference(problem, seed) for seed in range(RUNS)]
    ours = gpuqrs.minimize(problem, problem.bounds, optimizer=optimizer, runs=300, **budget).cost
    assert stats.ks_2samp(ours, theirs).pvalue > 0.01


def test_friedman_and_its_post_hoc_tests_equal_the_libraries():
    costs = np.random.default_rng(0).integers(0, 6, (14, 5)) + np.arange(5)  # with ties
    found, expected = ranks.friedman(costs), stats.friedmanchisquare(*costs.T)
    assert (found.statistic, found.p_value) == pytest.approx((expected.statistic, expected.pvalue))
    tests = [ranks.post_hoc(found.mean_ranks[0] - other, *costs.shape) for other in found.mean_ranks[1:]]
    nemenyi, siegel = scikit_posthocs.posthoc_nemenyi_friedman(costs), scikit_posthocs.posthoc_siegel_friedman(costs)
    np.testing.assert_allclose([test["p_nemenyi"] for test in tests], nemenyi.to_numpy()[0, 1:], rtol=1e-6)
    np.testing.assert_allclose([test["p_value"] for test in tests], siegel.to_numpy()[0, 1:], rtol=1e-6)
    assert found.critical_difference == pytest.approx(2.728 * np.sqrt(5 * 6 / (6 * 14)), rel=1e-3)  # Demšar's table 5
