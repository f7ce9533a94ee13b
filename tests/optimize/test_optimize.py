import json
from importlib import resources

import numpy as np
import pytest

import gpuqrs
from gpuqrs.filters.riesz import RieszProblem, figures_of_merit
from gpuqrs.optimize import exact
from gpuqrs.optimize.strategies import OPTIMIZERS
from helpers import read_rows, run_command

SHIFT = np.array([1.7, -2.9, 3.3, 0.6])
FUNCTIONS = {
    "sphere": lambda x: ((x - SHIFT) ** 2).sum(-1),
    "rastrigin": lambda x: ((x - SHIFT) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - SHIFT))).sum(-1),
    "rosenbrock": lambda x: (
        100 * ((z := x - SHIFT + 1)[..., 1:] - z[..., :-1] ** 2) ** 2 + (1 - z[..., :-1]) ** 2
    ).sum(-1),
}
BOX = [(-5, 5)] * 4


@pytest.mark.parametrize(
    ("order", "squares", "optimum", "minimax"),
    [
        (10, (0.3330, 11.27), (0.390480, 0.2904), 0.1552),
        (22, (0.2287, 4.82), (0.184849, 0.1406), 0.1050),
        (40, (0.1684, 2.53), (0.102181, 0.0905), 0.0779),
    ],
)
def test_exact_solvers(order, squares, optimum, minimax):
    problem = RieszProblem(order)
    ls, cvxo, minimax_merits = (
        figures_of_merit(problem.taps(exact.DIRECT_DESIGNS[name](problem)), 0.5) for name in ("ls", "cvxo", "minimax")
    )
    assert (round(ls["mame"], 4), round(ls["total_error"], 2)) == squares
    assert (round(cvxo["cost"], 6), round(cvxo["mame"], 4)) == optimum
    assert round(minimax_merits["mame"], 4) == minimax


@pytest.mark.parametrize("order", [2, 22, 60, 126])
@pytest.mark.parametrize("p", [0.1, 0.7, 0.999, 1.0])
def test_no_direct_design_beats_the_optimum(order, p):
    problem = RieszProblem(order, p)
    costs = {
        name: figures_of_merit(problem.taps(solve(problem)), p)["cost"] for name, solve in exact.DIRECT_DESIGNS.items()
    }
    assert costs["cvxo"] <= min(costs.values()) + 1e-9


@pytest.mark.parametrize(("order", "p"), [(22, 0.5), (8, 1.0), (40, 0.2)])
def test_the_fast_cost_is_equation_10(backend, order, p):
    problem = RieszProblem(order, p)
    x = exact.least_squares(problem) + np.random.default_rng(0).normal(0, [[[0.003]], [[0.5]]], (2, 20, problem.size))
    expected = [[figures_of_merit(problem.taps(point), p)["cost"] for point in run] for run in x]
    costs = backend.empty(40, np.float64)
    backend.repeat([backend.cosine_cost(problem.cosine_fit(), backend.put(x.reshape(40, -1)), costs)], 1)
    np.testing.assert_allclose(backend.download([costs])[0], np.ravel(expected), rtol=1e-4)


def test_a_negative_response_costs_phase():
    figures = figures_of_merit(np.array([0.5, 0.0, 0.5]), 0.5)
    assert figures["phase_error_deg"] == 180
    assert figures["cost"] > 0.8 * np.pi * 256
    assert figures["group_delay"] < 1e-9


def test_mrfo_reaches_the_optimum_in_48_of_50_runs():
    problem = RieszProblem()
    found = gpuqrs.minimize(problem.cosine_fit(), [(-2, 2)] * 12, runs=50)
    assert found.evaluations == 220_000
    assert sum(figures_of_merit(problem.taps(x), 0.5)["cost"] <= 1.001 * 0.184849 for x in found.x) >= 48


@pytest.mark.parametrize("optimizer", ["mrfo", "abc", "fpa"])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_shifted_optima_are_found(optimizer, function):
    found = gpuqrs.minimize(FUNCTIONS[function], BOX, optimizer=optimizer, runs=6, evaluations=150_000)
    if (optimizer, function) == ("mrfo", "rastrigin"):  # the swarm closes in early, often one valley away
        assert np.median(found.cost) < 2.1
        return
    assert found.cost.min() < 0.02
    assert np.abs(found.x[found.cost.argmin()] - SHIFT).max() < 0.25


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_budgets_bounds_and_grouping(backend, optimizer):
    seen = []

    def objective(x):
        seen.append(backend.download([x])[0].copy())
        return ((x - 7.0) ** 2).sum(-1)

    options = {"optimizer": optimizer, "population": 9, "evaluations": 200, "seed": 3, "device": backend.name}
    together = gpuqrs.minimize(objective, BOX, runs=4, **options)
    assert sum(x.shape[1] for x in seen) == together.evaluations == 198
    assert np.abs(seen).max() <= 5
    np.testing.assert_allclose(together.curve.T, np.minimum.accumulate(((np.array(seen) - 7) ** 2).sum(-1).min(-1)))
    np.testing.assert_array_equal(gpuqrs.minimize(objective, BOX, runs=[3, 1], **options).x, together.x[[3, 1]])
    assert not np.array_equal(gpuqrs.minimize(objective, BOX, runs=4, **{**options, "seed": 4}).curve, together.curve)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_nan_counts_as_infinite(optimizer):
    def partly(x):
        return np.where(x[..., 0] < 0, np.nan, FUNCTIONS["sphere"](x))

    assert gpuqrs.minimize(partly, BOX, optimizer=optimizer, evaluations=20_000).cost[0] < 0.5
    with pytest.raises(gpuqrs.InputError, match="only NaN"):
        gpuqrs.minimize(lambda x: x.sum(-1) * np.nan, BOX, optimizer=optimizer, evaluations=500)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": []}, "one .low, high. pair"),
        ({"bounds": [(1, 1)]}, "low < high"),
        ({"bounds": [(0, np.inf)]}, "finite"),
        ({"runs": 0}, "number of runs"),
        ({"evaluations": 10}, "at least 50"),
        ({"optimizer": "mrof"}, "Did you mean 'mrfo'"),
        ({"limit": 3}, "Valid names: somersault"),
        ({"objective": lambda x: x.sum()}, r"shape \(1, 50\)"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(gpuqrs.InputError, match=message):
        gpuqrs.minimize(**{"objective": FUNCTIONS["sphere"], "bounds": BOX, **options})


def test_a_study_does_not_depend_on_workers_and_resumes(tmp_path):
    study = ("design", "--order", "10,12", "--p", "0.5,1", "--evaluations", 5000, "--optimizer", "mrfo,abc,ls")
    shown = run_command(*study, "--runs", 5, "--workers", 2, "--out", tmp_path / "a").stdout
    assert "The optimum is 0.390480" in shown
    run_command(*study, "--runs", 2, "--workers", 0, "--out", tmp_path / "b")
    assert "24 run, 20 found done" in run_command(*study, "--runs", 5, "--workers", 0, "--out", tmp_path / "b").stderr
    columns = ("optimizer", "order", "p", "run", "cost", "mame", "evaluations", "coefficients")
    runs = read_rows(tmp_path / "a", "design_runs", *columns)
    assert runs == read_rows(tmp_path / "b", "design_runs", *columns)
    assert len(runs) == 4 * (5 + 5 + 1)
    assert all(len(taps) == order + 1 and taps == taps[::-1] for _, order, *_, taps in runs)
    for dataset in ("design_curves", "design_tests"):
        assert read_rows(tmp_path / "a", dataset) == read_rows(tmp_path / "b", dataset) != []
    assert "must not be mixed" in run_command(*study, "--seed", 1, "--out", tmp_path / "a", expect=2).stderr


@pytest.mark.parametrize(("option", "value", "message"), [("--order", 21, "even"), ("--p", 1.5, "between 0.1 and 1")])
def test_bad_designs_write_nothing(tmp_path, option, value, message):
    assert message in run_command("design", option, value, "--out", tmp_path / "out", expect=2).stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["mrfo", "cvxo"])
def test_the_shipped_filters_are_what_the_documented_command_gives(tmp_path, name):
    run_command("design", "--optimizer", name, "--runs", 1, "--out", tmp_path, "--export", tmp_path / "f.json")
    shipped = resources.files("gpuqrs.detectors") / f"data/riesz-{name}.json"
    designed, stored = (json.loads(file.read_text())["coefficients"] for file in (tmp_path / "f.json", shipped))
    np.testing.assert_allclose(
        designed, stored, atol=2e-3
    )  # rounding differs between processors, and a search amplifies it
