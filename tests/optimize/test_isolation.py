"""Test that a user's optimiser or problem that misbehaves fails only its own runs."""

import numpy as np
import pytest
from distributed import Client, LocalCluster

import gpuqrs
from gpuqrs.optimize.external import Budget, run_optimizer
from helpers import query_rows, run_command, run_quietly

SMALL = {"dimensions": 3, "population": 10, "evaluations": 100, "runs": 3}
CODE = """
import os, signal, sys, time
import numpy as np
import gpuqrs

SECOND_SEED = int(np.random.SeedSequence([0, 1]).generate_state(1)[0])
FAULTS = {
    "none": lambda: None,
    "crash": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "exit": lambda: os._exit(0),
    "quit": lambda: sys.exit(3),
    "hang": lambda: time.sleep(1000),
    "slow": lambda: time.sleep(0.3),
}

class Guess:
    def __init__(self, bounds, seed, fault="none", shape=lambda x: x):
        self.bounds, self.rng, self.shape = bounds, np.random.default_rng(seed), shape
        self.fault = FAULTS[fault if seed == SECOND_SEED else "none"]

    def ask(self):
        self.fault()
        return self.shape(self.rng.uniform(*self.bounds.T, (10, len(self.bounds))))

    def tell(self, x, costs):
        pass

def bowl(x):
    return float((x**2).sum())

def crashing(x):
    FAULTS["crash"]()

def from_file(x):
    return float(open("cost.txt").read())

def kernel(dimension):
    return gpuqrs.problem("sphere", dimension)
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(CODE)
    return tmp_path / "mine.py"


def costs(out):
    return dict(
        query_rows(out, "SELECT (optimizer, problem)::TEXT, list(cost ORDER BY run) FROM study_runs GROUP BY ALL")
    )


def test_only_the_run_that_crashes_exits_or_hangs_is_lost(mine, tmp_path):
    options = ("--problem", "sphere", "--optimizer", f"g={mine}:Guess,de", "--set", "fault=crash,exit,quit,hang,slow")
    budget = ("--runs", 3, "--population", 10, "--evaluations", 100, "--timeout", 2, "--workers", 0)
    shown = run_command("study", *options, *budget, "--out", tmp_path / "out", expect=1).stderr
    causes = {"crash": "the search crashed", "exit": "the search crashed with status 0", "quit": "SystemExit: 3"}
    for fault, cause in (causes | {"hang": "the search gave no answer within 2 s"}).items():
        assert f"sphere/10 with g[fault={fault}]: run 1: {cause}" in shown
    assert "14 run, 0 found done, 4 failed" in shown
    runs = dict(query_rows(tmp_path / "out", "SELECT optimizer, list(run ORDER BY run) FROM study_runs GROUP BY ALL"))
    assert runs["g[fault=crash]"] == runs["g[fault=hang]"] == [0, 2]
    assert runs["g[fault=slow]"] == runs["de"] == [0, 1, 2]  # a run may last longer than the timeout


def test_a_problem_that_crashes_fails_alone_and_the_others_give_what_they_do_in_this_process(mine, tmp_path):
    problems = {name: f"{mine}:{name}" for name in ("crashing", "bowl", "kernel")}
    options = {"problems": problems, "bounds": (-1, 1), "optimizers": "de", **SMALL}
    results = run_quietly(gpuqrs.study, tmp_path / "out", **options)
    assert (results.done, results.failed) == (6, 3)
    assert [(row["record"], "crashed" in row["reason"]) for row in results.failures] == [("crashing/3", True)]
    bowl, sphere = gpuqrs.Problem(lambda x: (x**2).sum(), [(-1, 1)] * 3), gpuqrs.problem("sphere", 3)
    for name, problem in {"bowl": bowl, "kernel": sphere}.items():
        expected = gpuqrs.minimize(problem, problem.bounds, optimizer="de", runs=3, population=10, evaluations=100)
        assert costs(tmp_path / "out")[f"(de, {name})"] == expected.cost.tolist()


def test_an_optimiser_gives_what_it_does_in_this_process_and_can_search_a_detector(mine, short, tmp_path):
    options = {"sources": short, "ranges": {"threshold": (0.01, 2)}, "optimizers": f"g={mine}:Guess"}
    results = run_quietly(gpuqrs.study, tmp_path / "out", problems=["sphere", "detector:riesz"], **SMALL, **options)
    assert (results.done, results.failures) == (6, [])
    exec(CODE, code := {})
    seeds = [int(np.random.SeedSequence([0, run]).generate_state(1)[0]) for run in range(3)]
    _, curves = run_optimizer(code["Guess"], gpuqrs.problem("sphere", 3), seeds, Budget(10, 100), {})
    assert costs(tmp_path / "out")["(g, sphere)"] == curves[:, -1].tolist()


@pytest.mark.parametrize(
    ("line", "cause"), [("os._exit(7)", "mine.py:Guess crashed with status 7"), ("1 / 0", "^cannot load /")]
)
def test_code_that_fails_as_it_loads_is_refused(mine, tmp_path, line, cause):
    mine.write_text(CODE + line)
    with pytest.raises(gpuqrs.InputError, match=cause):
        run_quietly(gpuqrs.study, tmp_path / "out", problems="sphere", optimizers=f"{mine}:Guess")


def test_a_worker_runs_the_code_in_the_clients_folder(mine, tmp_path, monkeypatch):
    for folder, cost in (("worker", "1"), ("client", "2")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "cost.txt").write_text(cost)
    monkeypatch.chdir(tmp_path / "worker")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        monkeypatch.chdir(tmp_path / "client")
        options = {"problems": f"p={mine}:from_file", "bounds": (0, 1), "optimizers": "de", **SMALL}
        gpuqrs.study(tmp_path / "out", client=client, device="cpu", progress=False, **options)
    assert costs(tmp_path / "out") == {"(de, p)": [2, 2, 2]}
