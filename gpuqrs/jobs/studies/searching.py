"""Run searches as tasks, in each of which a worker makes some runs of one optimiser on one problem and commits them."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs._util import clock
from gpuqrs._util.text import describe_error
from gpuqrs.errors import InputError
from gpuqrs.jobs.auto_device import choose_for_searches
from gpuqrs.jobs.studies.optimizers import OptimizerVariant
from gpuqrs.jobs.worker.selfcheck import verified_backend
from gpuqrs.limits import MIN_SEARCH_TASK_WORK
from gpuqrs.optimize.external import Budget
from gpuqrs.optimize.problems import Problem
from gpuqrs.plugins.loading import wrap_user_errors
from gpuqrs.plugins.outputs import DetectorError
from gpuqrs.results.folder import ResultFolder
from gpuqrs.runtime.pool import Pool, WorkerLost

_python_search_lock = threading.Lock()  # a user's code need not be thread-safe, and may seed a global generator
_MAX_CURVE_POINTS = 120  # of a run's convergence curve, as it is written
# Work is measured in evaluations of a compiled problem by a built-in optimiser.
_MAX_TASK_WORK = 60_000_000
_PYTHON_EVALUATION_WORK = 100  # about how much slower an evaluation is if Python takes part in it
_MAX_TASK_COORDINATES = 2_400_000  # runs times population times dimension


class SearchResult(NamedTuple):
    """Hold the results of some runs of one optimiser on one problem, with a row of `x` and `curve` for each run.

    `x` is the best position, and `curve` is the best cost after every `population` evaluations.
    """

    runs: list[int]
    x: np.ndarray
    curve: np.ndarray
    population: int
    seconds_per_run: float
    device: str

    def curve_columns(self) -> dict[str, np.ndarray]:
        """Return the curves as table columns, thinned to points that are evenly spread on a logarithmic axis."""
        steps = np.unique(np.geomspace(1, self.curve.shape[1], _MAX_CURVE_POINTS).round().astype(int))
        return {
            "run": np.repeat(self.runs, steps.size),
            "evaluations": np.tile(steps * self.population, len(self.runs)),
            "cost": self.curve[:, steps - 1].ravel(),
        }


class Search(NamedTuple):
    """Describe some numbered runs of one optimiser on one problem.

    On the worker, `make_problem(device)` builds the problem, and `make_tables` turns the result into each dataset's
    rows. `is_compiled` says that the problem's objective is a kernel.
    """

    optimizer: OptimizerVariant
    problem_title: str
    make_problem: Callable[[str], Problem]
    dimension: int
    is_compiled: bool
    budget: Budget
    runs: list[int]
    make_tables: Callable[[SearchResult], dict[str, pa.Table]]

    @property
    def is_on_backend(self) -> bool:
        """Return whether both the optimiser and the objective are kernels, so that Python takes no part."""
        return self.is_compiled and self.optimizer.is_built_in

    @property
    def work_per_run(self) -> int:
        """Estimate the work of one run, in evaluations of a compiled problem by a built-in optimiser."""
        return self.budget.evaluations * (1 if self.is_on_backend else _PYTHON_EVALUATION_WORK)


class _SearchTask(NamedTuple):
    """Describe one task, which writes its file in `completion_dataset` last to mark itself as complete."""

    results: ResultFolder
    completion_dataset: str
    name: str
    device: str
    seed: int
    search: Search


class FailedSearch(NamedTuple):
    """Hold a search that failed, with the error's message and any traceback."""

    search: Search
    reason: str
    traceback: str = ""


def _run_task(task: _SearchTask) -> str | FailedSearch:
    """Run one search, commit its rows, and return a description of the device that ran it, or else the failure."""
    search, backend = task.search, verified_backend(task.device if task.search.is_on_backend else "cpu")
    try:
        with wrap_user_errors(""), contextlib.nullcontext() if search.is_on_backend else _python_search_lock:
            problem, start = search.make_problem(task.device), clock.work_seconds()
            x, curve = search.optimizer.search(problem, search.runs, search.budget, task.seed, backend.name)
            if np.isposinf(curve[:, -1]).any():
                raise InputError("the objective returned only NaN or infinite costs throughout a run")
    except DetectorError as error:
        return FailedSearch(search, describe_error(error), error.details)
    result = SearchResult(
        search.runs, x, curve, search.budget.population, (clock.work_seconds() - start) / len(x), backend.name
    )
    task.results.commit(task.completion_dataset, task.name, search.make_tables(result))
    return backend.description


def _split_search(search: Search, target_work: float) -> list[Search]:
    """Divide a search's runs evenly among searches that each stay within `target_work` and the limit on memory."""
    runs_per_task = min(
        target_work // search.work_per_run, _MAX_TASK_COORDINATES // (search.budget.population * search.dimension)
    )
    chunks = np.array_split(search.runs, -(-len(search.runs) // max(int(runs_per_task), 1)))
    return [search._replace(runs=chunk.tolist()) for chunk in chunks]


def run_searches(
    searches: Sequence[Search],
    seed: int,
    results: ResultFolder,
    completion_dataset: str,
    pool: Pool,
    manifest_entry: dict[str, Any],
) -> list[FailedSearch]:
    """Run the searches as tasks that commit their own rows, and return those that failed.

    On GPUs the tasks are as large as is allowed, since a GPU is fastest with all of a problem's runs at once. On CPU
    cores there are about six tasks for each worker, so that the workers finish together.
    """
    total_work = sum(search.work_per_run * len(search.runs) for search in searches)
    is_small = total_work <= MIN_SEARCH_TASK_WORK
    are_on_backend = all(search.is_on_backend for search in searches)
    choose_for_searches(pool, [len(search.runs) for search in searches], total_work, are_on_backend)
    on_gpus = not is_small and are_on_backend and pool.has_gpus
    if total_work and not on_gpus:
        is_small |= are_on_backend and pool.size == 1  # a lone worker would only add the wait for its start
        target_work = np.clip(total_work / (6 * pool.size), MIN_SEARCH_TASK_WORK, _MAX_TASK_WORK)
    else:
        target_work = _MAX_TASK_WORK
    chunks = [chunk for search in searches for chunk in _split_search(search, target_work)]
    device = pool.prepare(min(len(chunks), 1) if is_small else len(chunks), prefer_gpus=on_gpus, holds_gil=not on_gpus)
    tasks = [
        _SearchTask(results, completion_dataset, f"{results.run_id}-{k:05}", device, seed, chunk)
        for k, chunk in enumerate(chunks)
    ]
    devices, failed = set(), []
    for task, outcome in pool.map(_run_task, tasks, manifest_entry["step"], is_small=is_small):
        if isinstance(outcome, str):
            devices.add(outcome)
        else:
            failed.append(FailedSearch(task.search, str(outcome)) if isinstance(outcome, WorkerLost) else outcome)
    manifest_entry.update(devices=sorted(devices), tasks=len(tasks))
    return failed
