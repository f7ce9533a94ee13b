"""Run searches as tasks, in each of which a worker makes some runs of one optimiser on one problem and commits them."""

import contextlib
import enum
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs._util import clock
from gpuqrs._util.text import describe_error
from gpuqrs.jobs.auto_device import choose_for_searches
from gpuqrs.jobs.studies.isolated_runs import FinishedRuns, IsolatedSearch
from gpuqrs.jobs.studies.isolation import Isolation
from gpuqrs.jobs.studies.optimizers import OptimizerVariant
from gpuqrs.jobs.worker.selfcheck import verified_backend
from gpuqrs.limits import DEFAULT_TIMEOUT_S, MIN_SEARCH_TASK_WORK
from gpuqrs.optimize.external import Budget
from gpuqrs.optimize.problems import Problem
from gpuqrs.optimize.search import check_finite
from gpuqrs.plugins.loading import wrap_user_errors
from gpuqrs.plugins.outputs import DetectorError
from gpuqrs.results.folder import ResultFolder
from gpuqrs.runtime.pool import Pool, WorkerLost

_python_search_lock = threading.Lock()  # another package need not be thread-safe, and may seed a global generator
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


class ProblemKind(enum.Enum):
    """Say whose code a problem is, which decides the process that evaluates it."""

    BUILT_IN = enum.auto()  # wherever the optimiser runs
    USER = enum.auto()  # a child of the worker
    DETECTOR = enum.auto()  # the worker, which holds the records, and isolates an external detector itself


class Search(NamedTuple):
    """Describe some numbered runs of one optimiser on one problem.

    On the worker, `make_problem(device)` builds the problem, and `make_tables` turns the result into each dataset's
    rows. `is_compiled` says that the problem's objective is a kernel. A user's code may take `timeout` seconds from one
    call of the problem to the next.
    """

    optimizer: OptimizerVariant
    problem_title: str
    make_problem: Callable[[str], Problem]
    dimension: int
    is_compiled: bool
    budget: Budget
    runs: list[int]
    make_tables: Callable[[SearchResult], dict[str, pa.Table]]
    problem_kind: ProblemKind = ProblemKind.BUILT_IN
    timeout: float = DEFAULT_TIMEOUT_S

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
    isolation: Isolation


class FailedSearch(NamedTuple):
    """Hold the runs of a search that failed, with the error's message and any traceback."""

    search: Search
    reason: str
    traceback: str = ""


def _make_runs(task: _SearchTask, device: str) -> tuple[list[FinishedRuns], DetectorError | None]:
    """Make a task's runs, in a child process if a user's code takes part, and return those made and any error."""
    search = task.search
    try:
        with wrap_user_errors(""):
            if search.optimizer.user_code or search.problem_kind is ProblemKind.USER:
                problem = search.make_problem(task.device) if search.problem_kind is ProblemKind.DETECTOR else None
                make_problem = None if problem else search.make_problem
                isolated = IsolatedSearch(search.optimizer, make_problem, search.budget, task.seed, search.timeout)
                return isolated.run(task.isolation, search.runs, problem)
            with contextlib.nullcontext() if search.is_on_backend else _python_search_lock:
                problem, start = search.make_problem(task.device), clock.work_seconds()
                x, curve = search.optimizer.search(problem, search.runs, search.budget, task.seed, device)
                check_finite(curve)
                return [FinishedRuns(search.runs, x, curve, clock.work_seconds() - start)], None
    except DetectorError as error:
        return [], error


def _run_task(task: _SearchTask) -> tuple[str | None, FailedSearch | None]:
    """Run one search and commit its finished runs, and return the device that made any, and the failure of the rest."""
    search, backend = task.search, verified_backend(task.device if task.search.is_on_backend else "cpu")
    finished, error = _make_runs(task, backend.name)
    runs = [run for group in finished for run in group.runs]
    if finished:
        _, x, curves, seconds = zip(*finished, strict=True)
        result = SearchResult(
            runs,
            np.concatenate(x),
            np.concatenate(curves),
            search.budget.population,
            sum(seconds) / len(runs),
            backend.name,
        )
        task.results.commit(task.completion_dataset, task.name, search.make_tables(result))
    unfinished = search._replace(runs=sorted(set(search.runs) - set(runs)))
    failure = FailedSearch(unfinished, describe_error(error), error.details) if error else None
    return backend.description if finished else None, failure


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
    isolation = Isolation.for_client(results.run_id)
    tasks = [
        _SearchTask(results, completion_dataset, f"{results.run_id}-{k:05}", device, seed, chunk, isolation)
        for k, chunk in enumerate(chunks)
    ]
    devices, failed = set(), []
    for task, outcome in pool.map(_run_task, tasks, manifest_entry["step"], is_small=is_small):
        used, failure = (None, FailedSearch(task.search, str(outcome))) if isinstance(outcome, WorkerLost) else outcome
        if used:
            devices.add(used)
        if failure:
            failed.append(failure)
    manifest_entry.update(devices=sorted(devices), tasks=len(tasks))
    return failed
