"""Test optimiser studies, and tuning with several runs and folds."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import gpuqrs
from gpuqrs.jobs.tuning import patients
from helpers import query_rows, read_rows, run_command, run_quietly

SMALL = {"dimensions": 3, "population": 10, "evaluations": 300, "runs": 3}
RESULTS = ("optimizer", "problem", "dimension", "run", "cost", "evaluations")


def study(out, **options):
    return run_quietly(gpuqrs.study, out, **{"problems": "sphere", "optimizers": "de", **SMALL, **options})


class Guesses:
    """Guess at random, asking for a number of positions that does not divide the budget."""

    def __init__(self, bounds, seed, count=7):
        self.bounds, self.rng, self.count = bounds, np.random.default_rng(seed), count

    def ask(self):
        return self.rng.uniform(*self.bounds.T, (self.count, len(self.bounds)))

    def tell(self, x, costs):
        assert x.shape[:-1] == costs.shape


class BatchedGuesses(Guesses):
    batched = True

    def __init__(self, bounds, seed):
        self.optimizers = [Guesses(bounds, run_seed) for run_seed in seed]

    def ask(self):
        return [optimizer.ask() for optimizer in self.optimizers]


class Broken(Guesses):
    def ask(self):
        return 1 / 0


def test_it_resumes_and_does_not_depend_on_the_order_of_asking(tmp_path):
    whole = {"problems": ["sphere", "riesz"], "optimizers": ["de", "pso"], "dimensions": [2, 4]}
    study(tmp_path / "a", **whole)
    study(tmp_path / "b", runs=2, dimensions=4)
    summary = study(tmp_path / "b", **whole)
    assert (summary.done, summary.reused) == (16, 2)
    assert read_rows(tmp_path / "a", "study_runs", *RESULTS) == read_rows(tmp_path / "b", "study_runs", *RESULTS)
    with pytest.raises(gpuqrs.InputError, match="must not be mixed"):
        study(tmp_path / "a", **whole, evaluations=500)


def test_every_kind_of_optimiser_gets_the_same_budget(tmp_path):
    (log := tmp_path / "calls").touch()

    def bowl(x):
        with open(log, "a") as file:  # noqa: PTH123
            file.write(".")
        return float(((x - 0.5) ** 2).sum())

    optimizers = ["pso", "cma-es", "mealpy:GWO", Guesses, BatchedGuesses]
    study(tmp_path / "out", problems=bowl, bounds=(-1, 1), optimizers=optimizers)
    assert log.stat().st_size == len(optimizers) * 3 * 300
    costs = dict(query_rows(tmp_path / "out", "SELECT optimizer, list(cost ORDER BY run) FROM study_runs GROUP BY ALL"))
    assert costs["Guesses"] == costs["BatchedGuesses"]
    assert max(costs["cma-es"]) < 1e-3 < min(costs["Guesses"])


def test_a_broken_optimiser_fails_alone_with_its_traceback(tmp_path):
    study(tmp_path, problems="bbob:1", optimizers=["de", Broken])
    assert query_rows(tmp_path, "SELECT optimizer, count(*) FROM study_runs WHERE cost >= 0 GROUP BY ALL") == [
        ("de", 3)
    ]
    assert "1 / 0" in query_rows(tmp_path, "SELECT traceback FROM failures")[0][0]


def test_imported_runs_count_with_what_they_reached_within_the_budget(tmp_path):
    lines = [f"theirs,sphere,3,{run},{spent},{1000 / spent}" for run in range(3) for spent in (100, 250, 1000)]
    (file := tmp_path / "theirs.csv").write_text(
        "\n".join(["optimizer,problem,dimension,run,evaluations,cost", *lines])
    )
    study(tmp_path / "out", imports=str(file))
    assert query_rows(tmp_path / "out", "SELECT DISTINCT cost FROM study_runs WHERE optimizer = 'theirs'") == [(4.0,)]


def test_the_command_ranks_finds_mrfos_bias_and_reports(tmp_path):
    options = ("--problem", "sphere,rastrigin,ackley", "--runs", 12, "--evaluations", 5000, "--origin-bias")
    shown = run_command("study", *options, "--out", tmp_path, "--workers", 0).stdout
    assert all(words in shown for words in ("mean ± SD", "Friedman", "Post-hoc", "+ / = / −"))
    assert query_rows(tmp_path, "SELECT DISTINCT optimizer FROM study_bias WHERE biased") == [("mrfo",)]
    assert query_rows(tmp_path, "SELECT sum(mean_rank), max(problems) FROM study_ranks") == [(pytest.approx(6), 3)]
    assert query_rows(tmp_path, "SELECT bool_and(low <= median AND median <= high) FROM study_convergence") == [(True,)]
    assert 0 < query_rows(tmp_path, "SELECT max(solved) FROM study_runtimes")[0][0] < 1
    assert Path(gpuqrs.open_results(tmp_path).report()).read_text().count("<img") == 3


def test_costs_that_differ_by_rounding_are_ties(tmp_path):
    run_quietly(gpuqrs.design, tmp_path, optimizers=["abc", "fpa"], runs=8)
    assert query_rows(tmp_path, "SELECT min(p_value) > 0.05 FROM design_tests") == [(True,)]


def test_a_detectors_error_is_a_problem(short, tmp_path):
    options = {"sources": short, "ranges": {"threshold": (0.01, 2)}, "evaluations": 20, "runs": 2}
    study(tmp_path / "out", problems="detector:riesz", **options)
    assert query_rows(tmp_path / "out", "SELECT dimension, max(cost) < 5 FROM study_runs GROUP BY ALL") == [(1, True)]


def test_a_patients_records_stay_in_one_fold():
    names = [
        ("mitdb", "201"),
        ("mitdb", "202"),
        ("ptb", "patient1/a"),
        ("ptb", "patient1/b"),
        ("ptb", "patient2/a"),
        ("own", "c"),
    ]
    for seed in range(5):
        folds = patients.assign_folds(patients.identify_patients(names, None), 4, 0.3, seed)
        assert (folds[0], folds[2]) == (folds[1], folds[3])
        assert set(folds) == {0, 1, 2, 3}


def test_tuning_cross_validates_and_reports_the_spread(short, tmp_path):
    options = {"set": {"threshold": 2}, "bounds": {"threshold": (0.05, 2)}, "population": 8, "evaluations": 48}
    run_quietly(gpuqrs.tune, short, tmp_path, detector="riesz", folds=3, runs=2, **options)
    tuned = json.loads((tmp_path / "tuned.json").read_text())
    assert len(tuned["held_out"]["records"]) == 3
    assert tuned["held_out"]["after"]["fn"] < tuned["held_out"]["before"]["fn"]
    assert tuned["spread"]["runs"] == 2
    assert query_rows(tmp_path, "SELECT count(*), count(DISTINCT fold) FROM tuning_runs") == [(8, 3)]


def test_the_manuals_optimiser_runs_from_its_file(tmp_path):
    page = (Path(__file__).parents[2] / "docs/optimizers.md").read_text()
    (tmp_path / "mine.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    (line,) = re.findall(r"gpuqrs (study .*mine\.py.*)", page)
    run_command(*line.split(), "--runs", 3, "--evaluations", 2000, "--workers", 0, cwd=tmp_path)
    assert query_rows(tmp_path / "lab", "SELECT count(*) FROM study_runs WHERE optimizer = 'walk' AND cost < 100") == [
        (6,)
    ]
