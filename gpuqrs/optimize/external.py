"""Optimisers that are not ours: ask-and-tell classes, CMA-ES and mealpy's. The evaluations are counted here."""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.errors import InputError, check_choice
from gpuqrs.optimize.problems import Problem, need_package

CMA, MEALPY = "cma-es", "mealpy:"
GIVEN = ("bounds", "seed", "population", "evaluations")  # an ask-and-tell class gets those of these that it takes
_MOST_EPOCHS = 100_000  # mealpy's limit


class Budget(NamedTuple):
    population: int
    evaluations: int


class _Spent(Exception):
    """Ends an optimiser that calls the objective itself."""


class Meter:
    """Evaluates for some runs, up to their budget, and keeps each one's best after every `population` evaluations."""

    def __init__(self, problem: Problem, runs: int, budget: Budget) -> None:
        self.problem, self.budget, self.spent = problem, budget, 0
        self.lower, self.upper = np.transpose(problem.bounds)
        self.x, self.cost = np.full((runs, problem.dimension), np.nan), np.full(runs, np.inf)
        self.curve = np.empty((runs, budget.evaluations // budget.population))

    @property
    def left(self) -> int:
        return self.budget.evaluations - self.spent

    def __call__(self, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of (runs, positions, dimension): as many as the budget allows, held within the bounds, and their costs."""
        x = np.clip(asked[:, : self.left], self.lower, self.upper)
        costs, runs = self.problem(x), np.arange(len(x))
        costs[np.isnan(costs)] = np.inf
        population, best = self.budget.population, costs.argmin(axis=1)
        so_far = np.minimum(np.minimum.accumulate(costs, axis=1), self.cost[:, None])
        ends = so_far[:, population - 1 - self.spent % population :: population]
        self.curve[:, self.spent // population :][:, : ends.shape[1]] = ends
        improved = costs[runs, best] < self.cost
        self.x[improved], self.cost = x[runs, best][improved], so_far[:, -1]
        self.spent += x.shape[1]
        return x, costs


def settings_of(kind: Any) -> dict[str, Any]:
    """The keywords of an ask-and-tell class that are its own, with their defaults."""
    if not all(callable(getattr(kind, name, None)) for name in ("ask", "tell")) or not inspect.isclass(kind):
        raise InputError(f"{getattr(kind, '__name__', kind)} must be a class with the methods ask and tell")
    parameters = inspect.signature(kind).parameters.values()
    return {own.name: own.default for own in parameters if own.name not in GIVEN and own.default is not own.empty}


def _ask_and_tell(kind: Any, meter: Meter, seeds: list[int], settings: Mapping[str, Any]) -> None:
    is_batched, taken = getattr(kind, "batched", False), inspect.signature(kind).parameters
    given = {
        "bounds": np.array(meter.problem.bounds),
        "seed": seeds if is_batched else seeds[0],
        **meter.budget._asdict(),
    }
    takes_all = any(own.kind is own.VAR_KEYWORD for own in taken.values())
    optimizer = kind(**{name: value for name, value in given.items() if takes_all or name in taken}, **settings)
    while meter.left:
        asked = np.asarray(optimizer.ask(), np.float64)
        x = asked if is_batched else np.atleast_2d(asked)[None]
        if x.ndim != 3 or x.shape[::2] != meter.x.shape or not x.size or np.isnan(x).any():
            wanted = f"({f'{len(seeds)} runs, ' * is_batched}positions, {meter.problem.dimension})"
            raise InputError(f"ask must give numbers, none of them NaN, in the shape {wanted}; got {asked.shape}")
        x, costs = meter(x)
        if meter.left:
            optimizer.tell(*((x, costs) if is_batched else (x[0], costs[0])))


class Cma:
    """CMA-ES from pycma. When it stalls it starts again, with a population `growth` times as large."""

    def __init__(self, bounds: np.ndarray, seed: int, sigma: float = 0.3, growth: float = 2.0) -> None:
        self.lower, self.width, self.rng = bounds[:, 0], bounds[:, 1] - bounds[:, 0], np.random.default_rng(seed)
        self.sigma, self.growth = sigma, growth
        self._start({})

    def _start(self, options: dict[str, Any]) -> None:
        import cma

        options |= {"bounds": [0, 1], "verbose": -9, "seed": np.nan, "tolx": 1e-14, "signals_filename": ""}
        options["randn"] = lambda *shape: self.rng.standard_normal(shape)
        self.strategy = cma.CMAEvolutionStrategy(self.rng.random(self.lower.size), self.sigma, options)

    def ask(self) -> np.ndarray:
        if self.strategy.stop():
            self._start({"popsize": round(self.growth * self.strategy.popsize)})
        self.asked = self.strategy.ask()
        return self.lower + self.width * np.array(self.asked)

    def tell(self, _: np.ndarray, costs: np.ndarray) -> None:
        self.strategy.tell(self.asked, np.minimum(costs, 1e300).tolist())


@functools.cache
def mealpy_class(name: str) -> Any:
    """By its class's name, with or without its module's; a module's name alone stands for the original."""
    need_package("mealpy", f"{MEALPY}{name}")
    import mealpy

    classes, name = mealpy.get_all_optimizers(verbose=False), name.rpartition(".")[2]
    return classes.get(f"Original{name}") or classes[check_choice("mealpy optimizer", name, sorted(classes))]


def mealpy_settings(name: str) -> dict[str, Any]:
    parameters = inspect.signature(mealpy_class(name)).parameters.values()
    own = (one for one in parameters if one.name not in ("epoch", "pop_size"))
    return {one.name: one.default for one in own if isinstance(one.default, bool | int | float | str)}


def _with_mealpy(name: str, meter: Meter, seed: int, settings: Mapping[str, Any]) -> None:
    """One that ends before its budget is spent starts again."""
    from mealpy import FloatVar

    def objective(x: np.ndarray) -> float:
        if not meter.left:
            raise _Spent
        return float(meter(np.reshape(x, (1, 1, -1)))[1][0, 0])

    population, evaluations = meter.budget
    bounds, epochs = FloatVar(lb=meter.lower, ub=meter.upper), min(evaluations // population, _MOST_EPOCHS)
    with contextlib.suppress(_Spent), np.errstate(all="ignore"):
        for start in itertools.count():
            optimizer = mealpy_class(name)(epoch=epochs, pop_size=population, **settings)
            task = {"obj_func": objective, "bounds": bounds, "minmax": "min", "log_to": None}
            optimizer.solve(task, seed=(seed + start) % 2**32)


def run(
    optimizer: Any, problem: Problem, seeds: Sequence[int], budget: Budget, settings: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Each run's best position and its curve. `optimizer` is an ask-and-tell class, or a name of mealpy's."""
    meters = []
    for own in [list(seeds)] if getattr(optimizer, "batched", False) else [[seed] for seed in seeds]:
        meters.append(Meter(problem, len(own), budget))
        if isinstance(optimizer, str):
            _with_mealpy(optimizer, meters[-1], own[0], settings)
        else:
            _ask_and_tell(optimizer, meters[-1], own, settings)
    return np.concatenate([meter.x for meter in meters]), np.concatenate([meter.curve for meter in meters])
