"""Run third-party optimisers on a counted budget of evaluations: ask-and-tell classes, CMA-ES and mealpy's.

An *ask-and-tell* class proposes positions in its method `ask`, and is given them back with their costs in `tell`.
"""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.errors import InputError, check_choice
from gpuqrs.optimize.problems import Problem, require_package

CMA_NAME = "cma-es"
MEALPY_PREFIX = "mealpy:"
# An ask-and-tell class is passed each of these that its constructor accepts.
_SUPPLIED_KEYWORDS = ("bounds", "seed", "population", "evaluations")
_MAX_EPOCHS = 100_000  # mealpy's limit


class Budget(NamedTuple):
    """Hold the population size of a run and the number of evaluations that it may spend."""

    population: int
    evaluations: int


class _BudgetSpent(Exception):
    """Signal that the budget is used up, to stop an optimiser that calls the objective itself."""


class BudgetedObjective:
    """Evaluate a problem for several runs until their budget is spent, and track the best result of each.

    `spent` counts the evaluations of one run. `best_x` and `best_cost` have a row for each run, and so has `curve`,
    which holds the best cost after every `population` evaluations.
    """

    def __init__(self, problem: Problem, runs: int, budget: Budget) -> None:
        self.problem = problem
        self.budget = budget
        self.spent = 0
        self.lower, self.upper = np.transpose(problem.bounds)
        self.best_x = np.full((runs, problem.dimension), np.nan)
        self.best_cost = np.full(runs, np.inf)
        self.curve = np.empty((runs, budget.evaluations // budget.population))

    @property
    def remaining(self) -> int:
        """Return how many more evaluations each run may spend."""
        return self.budget.evaluations - self.spent

    def __call__(self, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate positions of shape (runs, positions, dimension), and return those evaluated and their costs.

        Positions are clipped to the bounds, and those beyond the budget are dropped. A NaN cost counts as infinite.
        """
        x = np.clip(asked[:, : self.remaining], self.lower, self.upper)
        costs, runs = self.problem(x), np.arange(len(x))
        costs[np.isnan(costs)] = np.inf
        population, best = self.budget.population, costs.argmin(axis=1)
        running_best = np.minimum(np.minimum.accumulate(costs, axis=1), self.best_cost[:, None])
        curve_points = running_best[:, population - 1 - self.spent % population :: population]
        self.curve[:, self.spent // population :][:, : curve_points.shape[1]] = curve_points
        improved = costs[runs, best] < self.best_cost
        self.best_x[improved], self.best_cost = x[runs, best][improved], running_best[:, -1]
        self.spent += x.shape[1]
        return x, costs


def ask_and_tell_settings(optimizer_class: Any) -> dict[str, Any]:
    """Return the settings that a user may change in an ask-and-tell class, with their defaults.

    Raise `InputError` if it is not a class with the methods `ask` and `tell`.
    """
    has_methods = all(callable(getattr(optimizer_class, name, None)) for name in ("ask", "tell"))
    if not has_methods or not inspect.isclass(optimizer_class):
        raise InputError(
            f"{getattr(optimizer_class, '__name__', optimizer_class)} must be a class with the methods ask and tell"
        )
    parameters = inspect.signature(optimizer_class).parameters.values()
    return {
        parameter.name: parameter.default
        for parameter in parameters
        if parameter.name not in _SUPPLIED_KEYWORDS and parameter.default is not parameter.empty
    }


def _run_ask_and_tell(
    optimizer_class: Any, budgeted: BudgetedObjective, seeds: list[int], settings: Mapping[str, Any]
) -> None:
    """Create an ask-and-tell optimiser, and alternate `ask` and `tell` until the budget is spent.

    A class with `batched = True` gets all the seeds and advances all the runs at once. Any other gets a single seed.
    """
    is_batched, parameters = getattr(optimizer_class, "batched", False), inspect.signature(optimizer_class).parameters
    supplied = {
        "bounds": np.array(budgeted.problem.bounds),
        "seed": seeds if is_batched else seeds[0],
        **budgeted.budget._asdict(),
    }
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    optimizer = optimizer_class(
        **{name: value for name, value in supplied.items() if takes_any_keyword or name in parameters}, **settings
    )
    while budgeted.remaining:
        asked = np.asarray(optimizer.ask(), np.float64)
        x = asked if is_batched else np.atleast_2d(asked)[None]
        if x.ndim != 3 or x.shape[::2] != budgeted.best_x.shape or not x.size or np.isnan(x).any():
            runs_axis = f"{len(seeds)} runs, " if is_batched else ""
            expected = f"({runs_axis}positions, {budgeted.problem.dimension})"
            raise InputError(f"ask must give numbers, none of them NaN, in the shape {expected}; got {asked.shape}")
        x, costs = budgeted(x)
        if budgeted.remaining:
            optimizer.tell(*((x, costs) if is_batched else (x[0], costs[0])))


class CmaEs:
    """Run CMA-ES from pycma, restarting with a population `growth` times as large whenever it stalls.

    The search takes place in the unit cube, which is scaled to the bounds. `sigma` is the initial step size in that
    cube.
    """

    def __init__(self, bounds: np.ndarray, seed: int, sigma: float = 0.3, growth: float = 2.0) -> None:
        self.lower, self.width, self.rng = bounds[:, 0], bounds[:, 1] - bounds[:, 0], np.random.default_rng(seed)
        self.sigma, self.growth = sigma, growth
        self._start({})

    def _start(self, options: dict[str, Any]) -> None:
        """Start a new search from a random point, with these extra pycma options."""
        import cma

        options |= {"bounds": [0, 1], "verbose": -9, "seed": np.nan, "tolx": 1e-14, "signals_filename": ""}
        options["randn"] = lambda *shape: self.rng.standard_normal(shape)
        self.strategy = cma.CMAEvolutionStrategy(self.rng.random(self.lower.size), self.sigma, options)

    def ask(self) -> np.ndarray:
        """Return the next generation's positions, after restarting the search if it has stalled."""
        if self.strategy.stop():
            self._start({"popsize": round(self.growth * self.strategy.popsize)})
        self.asked = self.strategy.ask()
        return self.lower + self.width * np.array(self.asked)

    def tell(self, _: np.ndarray, costs: np.ndarray) -> None:
        """Update the search with the costs of the positions that `ask` last returned."""
        self.strategy.tell(self.asked, np.minimum(costs, 1e300).tolist())


@functools.cache
def mealpy_class(name: str) -> Any:
    """Return the mealpy optimiser class with this name.

    The name is a class's, with or without its module's. A module's name alone, such as GWO, means its `Original` class.
    """
    require_package("mealpy", f"{MEALPY_PREFIX}{name}")
    import mealpy

    classes, name = mealpy.get_all_optimizers(verbose=False), name.rpartition(".")[2]
    return classes.get(f"Original{name}") or classes[check_choice("mealpy optimizer", name, sorted(classes))]


def mealpy_settings(name: str) -> dict[str, Any]:
    """Return the scalar settings of a mealpy optimiser with their defaults, except those that the budget fixes."""
    parameters = inspect.signature(mealpy_class(name)).parameters.values()
    adjustable = (parameter for parameter in parameters if parameter.name not in ("epoch", "pop_size"))
    return {
        parameter.name: parameter.default
        for parameter in adjustable
        if isinstance(parameter.default, bool | int | float | str)
    }


def _run_mealpy(name: str, budgeted: BudgetedObjective, seed: int, settings: Mapping[str, Any]) -> None:
    """Run a mealpy optimiser until the budget is spent, restarting it with a new seed if it ends early."""
    from mealpy import FloatVar

    def objective(x: np.ndarray) -> float:
        """Return the cost of one position, or raise `_BudgetSpent` if no evaluations remain."""
        if not budgeted.remaining:
            raise _BudgetSpent
        return float(budgeted(np.reshape(x, (1, 1, -1)))[1][0, 0])

    population, evaluations = budgeted.budget
    bounds, epochs = FloatVar(lb=budgeted.lower, ub=budgeted.upper), min(evaluations // population, _MAX_EPOCHS)
    with contextlib.suppress(_BudgetSpent), np.errstate(all="ignore"):
        for restart in itertools.count():
            optimizer = mealpy_class(name)(epoch=epochs, pop_size=population, **settings)
            task = {"obj_func": objective, "bounds": bounds, "minmax": "min", "log_to": None}
            optimizer.solve(task, seed=(seed + restart) % 2**32)


def run_optimizer(
    optimizer: Any, problem: Problem, seeds: Sequence[int], budget: Budget, settings: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Run a third-party optimiser once for each seed, and return each run's best position and convergence curve.

    `optimizer` is an ask-and-tell class, or the name of one of mealpy's optimisers. A curve holds the best cost after
    every `budget.population` evaluations.
    """
    objectives = []
    seed_groups = [list(seeds)] if getattr(optimizer, "batched", False) else [[seed] for seed in seeds]
    for group in seed_groups:
        objectives.append(BudgetedObjective(problem, len(group), budget))
        if isinstance(optimizer, str):
            _run_mealpy(optimizer, objectives[-1], group[0], settings)
        else:
            _run_ask_and_tell(optimizer, objectives[-1], group, settings)
    return np.concatenate([budgeted.best_x for budgeted in objectives]), np.concatenate(
        [budgeted.curve for budgeted in objectives]
    )
