"""Make the runs of a search in a child process, because its optimiser or its problem is a user's code."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util import clock
from gpuqrs.jobs.studies.isolation import Isolation, Parent
from gpuqrs.jobs.studies.optimizers import OptimizerVariant
from gpuqrs.optimize.external import Budget
from gpuqrs.optimize.objectives import is_compiled
from gpuqrs.optimize.problems import Problem
from gpuqrs.optimize.search import check_finite
from gpuqrs.plugins.loading import wrap_user_errors
from gpuqrs.plugins.outputs import DetectorError

_MAX_FAILURES_AT_START = 3  # if this many runs fail before any succeeds, the others are not tried


class FinishedRuns(NamedTuple):
    """Hold the best positions and the curves of runs that were made together, and the seconds that they took."""

    runs: list[int]
    x: np.ndarray
    curve: np.ndarray
    seconds: float


def _with_heartbeat(problem: Problem, parent: Parent) -> Problem:
    """Return a problem with the same costs, whose every call tells the parent that the search has not hung."""
    function: Any = problem if is_compiled(problem.function) else problem.function

    def evaluate(x: np.ndarray) -> Any:
        """Send a heartbeat, and call the problem's function."""
        parent.heartbeat()
        return function(x)

    watched = copy.copy(problem)
    vars(watched).update(function=evaluate, batched=problem.batched or function is problem)
    return watched


class IsolatedSearch(NamedTuple):
    """Describe how a child process makes runs of one optimiser on one problem.

    `timeout` is the seconds allowed from one call of the problem to the next. Without `make_problem`, the problem
    is evaluated by the child's parent, which holds its records and its GPU.
    """

    optimizer: OptimizerVariant
    make_problem: Callable[[str], Problem] | None
    budget: Budget
    seed: int
    timeout: float

    def _search_in_child(self, runs: list[int], together: bool, bounds: Any, parent: Parent) -> None:
        """Make the runs, and send each to the parent as it ends. Without `make_problem`, ask the parent for costs."""
        problem = self.make_problem("cpu") if self.make_problem else Problem(parent.ask, bounds, batched=True)
        if is_compiled(problem.function):
            problem(np.asarray(problem.bounds).mean(axis=1))  # compiling does not count against the timeout
        is_batched = self.optimizer.prepare()
        groups = [runs] if together and is_batched else [[run] for run in runs]
        parent.ask(groups)
        parent.set_timeout(self.timeout)
        for group in groups:
            start = clock.work_seconds()
            x, curve = self.optimizer.search(_with_heartbeat(problem, parent), group, self.budget, self.seed, "cpu")
            check_finite(curve)
            parent.ask(FinishedRuns(group, x, curve, clock.work_seconds() - start))

    def run(
        self, isolation: Isolation, runs: list[int], worker_problem: Problem | None
    ) -> tuple[list[FinishedRuns], DetectorError | None]:
        """Make the runs, and return those that finished and the first error, if any.

        Runs that fail together are made again one by one, so that only those at fault are lost.
        """
        finished: list[FinishedRuns] = []
        groups: list[list[int]] = []  # the runs that the child has yet to finish, once it has loaded the code
        errors: list[DetectorError] = []

        def answer(content: Any) -> np.ndarray | None:
            """Note the child's plan or its finished runs, or return the costs of its positions."""
            if isinstance(content, FinishedRuns):
                finished.append(content)
                groups.pop(0)
            elif isinstance(content, list):
                groups.extend(content)
            elif worker_problem:
                with wrap_user_errors(""):
                    return worker_problem(content)
            return None

        together, bounds = True, worker_problem.bounds if worker_problem else None
        while runs and (finished or len(errors) < _MAX_FAILURES_AT_START):
            try:
                isolation.run(functools.partial(self._search_in_child, runs, together, bounds), "the search", answer)
            except DetectorError as error:
                if groups and len(groups[0]) > 1:
                    together = False
                else:
                    errors.append(DetectorError(f"run {groups.pop(0)[0]}: {error}", error.details) if groups else error)
            runs = [run for group in groups for run in group]
            groups.clear()
        return finished, errors[0] if errors else None
