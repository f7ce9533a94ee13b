"""Searches as tasks: some runs of one optimiser on one problem, whose rows a worker commits."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs._util import clock
from gpuqrs._util.text import describe_error
from gpuqrs.errors import InputError
from gpuqrs.jobs.studies.optimizers import Method
from gpuqrs.jobs.worker.selfcheck import trusted_backend
from gpuqrs.optimize.external import Budget
from gpuqrs.optimize.problems import Problem
from gpuqrs.plugins.answers import DetectorError
from gpuqrs.plugins.loading import keeping_traceback
from gpuqrs.results.folder import ResultFolder
from gpuqrs.runtime.pool import Pool, WorkerLost

_CURVE_POINTS = 120
_SMALLEST_TASK, _LARGEST_TASK = 2_000_000, 60_000_000  # evaluations, of ours on a compiled problem
_SLOWER = 100  # by about how much an evaluation is, if Python takes part in it
_MOST_NUMBERS = 2_400_000  # in a task's positions


class Found(NamedTuple):
    """A row for each run. `curve` has the best cost after every `population` evaluations."""

    runs: list[int]
    x: np.ndarray
    curve: np.ndarray
    population: int
    seconds: float  # for each run
    device: str

    def curve_columns(self) -> dict[str, np.ndarray]:
        """At points that are evenly spread on a logarithmic axis."""
        steps = np.unique(np.geomspace(1, self.curve.shape[1], _CURVE_POINTS).round().astype(int))
        return {
            "run": np.repeat(self.runs, steps.size),
            "evaluations": np.tile(steps * self.population, len(self.runs)),
            "cost": self.curve[:, steps - 1].ravel(),
        }


class Search(NamedTuple):
    """`problem` makes it on the worker, for a device. `tables` turns what was found into the datasets' rows."""

    method: Method
    title: str
    problem: Callable[[str], Problem]
    dimension: int
    is_compiled: bool
    budget: Budget
    runs: list[int]
    tables: Callable[[Found], dict[str, pa.Table]]

    @property
    def is_on_backend(self) -> bool:
        return self.is_compiled and self.method.is_ours

    @property
    def work(self) -> int:
        """Of one run."""
        return self.budget.evaluations * (1 if self.is_on_backend else _SLOWER)


class _Task(NamedTuple):
    results: ResultFolder
    ledger: str
    name: str
    device: str
    seed: int
    search: Search


class Failed(NamedTuple):
    search: Search
    reason: str
    traceback: str = ""


def _run(task: _Task) -> str | Failed:
    """Gives the device."""
    search, backend = task.search, trusted_backend(task.device if task.search.is_on_backend else "cpu")
    try:
        with keeping_traceback(""):
            problem, start = search.problem(task.device), clock.now()
            x, curve = search.method.search(problem, search.runs, search.budget, task.seed, backend.name)
            if np.isposinf(curve[:, -1]).any():
                raise InputError("the objective returned only NaN or infinite costs throughout a run")
    except DetectorError as error:
        return Failed(search, describe_error(error), error.details)
    found = Found(search.runs, x, curve, search.budget.population, (clock.now() - start) / len(x), backend.name)
    task.results.commit(task.ledger, task.name, search.tables(found))
    return backend.description


def _shares(search: Search, target: float) -> list[Search]:
    together = min(target // search.work, _MOST_NUMBERS // (search.budget.population * search.dimension))
    parts = np.array_split(search.runs, -(-len(search.runs) // max(int(together), 1)))
    return [search._replace(runs=part.tolist()) for part in parts]


def run_searches(
    searches: Sequence[Search], seed: int, results: ResultFolder, ledger: str, pool: Pool, entry: dict[str, Any]
) -> list[Failed]:
    """A GPU wants all of a problem's runs at once; cores want enough tasks to finish together."""
    total = sum(search.work * len(search.runs) for search in searches)
    on_gpus = total > _SMALLEST_TASK and all(search.is_on_backend for search in searches) and pool.has_gpus
    target = np.clip(total / (6 * pool.size), _SMALLEST_TASK, _LARGEST_TASK) if total and not on_gpus else _LARGEST_TASK
    shares = [share for search in searches for share in _shares(search, target)]
    device = pool.begin(len(shares) if total > _SMALLEST_TASK else min(len(shares), 1), on_leaders=on_gpus)
    tasks = [_Task(results, ledger, f"{results.run_id}-{k:05}", device, seed, own) for k, own in enumerate(shares)]
    devices, failed = set(), []
    for task, outcome in pool.map(_run, tasks, entry["step"], small=total <= _SMALLEST_TASK):
        if isinstance(outcome, str):
            devices.add(outcome)
        else:
            failed.append(Failed(task.search, str(outcome)) if isinstance(outcome, WorkerLost) else outcome)
    entry.update(devices=sorted(devices), tasks=len(tasks))
    return failed
