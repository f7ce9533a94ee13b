"""Minimise any batched objective with a built-in population optimiser."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Array, Backend
from gpuqrs.errors import InputError, check_range
from gpuqrs.optimize import swarm
from gpuqrs.optimize.objectives import Objective, check_bounds, is_compiled
from gpuqrs.optimize.problems import Problem
from gpuqrs.optimize.strategies import get_strategy
from gpuqrs.optimize.swarm import Search


class NoFiniteCostError(InputError):
    """Signal that a run has spent its budget without meeting a finite cost."""


def check_finite(curve: np.ndarray) -> None:
    """Raise `NoFiniteCostError` if any run's convergence curve ends at infinity."""
    if np.isposinf(curve[:, -1]).any():
        raise NoFiniteCostError("the objective returned only NaN or infinite costs throughout a run")


@dataclass(frozen=True)
class Minimum:
    """Hold the result of `minimize`, with one row per run.

    Attributes
    ----------
    x : (runs, dimension) array
        The best position that each run visited.
    cost : (runs,) array
        The cost of that position.
    curve : (runs, steps) array
        The best cost so far after each pass over the population.
    evaluations : int
        The evaluations that each run spent.
    """

    x: np.ndarray
    cost: np.ndarray
    curve: np.ndarray
    evaluations: int


def _with_shape_check(objective: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Wrap an objective so that it raises `InputError` unless it returns costs of shape (runs, population)."""

    def checked(x: Array) -> Array:
        """Call the objective, and check the shape of its costs."""
        cost = objective(x)
        if getattr(cost, "shape", None) != x.shape[:2]:
            got = getattr(cost, "shape", type(cost).__name__)
            raise InputError(f"the objective must return an array of shape {x.shape[:2]}, got {got}")
        return cost

    return checked


def _adapt_to_backend(objective: Objective, dimension: int, backend: Backend) -> Objective:
    """Return the objective as a compiled one, or as a function of the backend's arrays.

    A `Problem` that holds a Python function is evaluated on the host, so its positions and costs are copied each step.
    """
    if not isinstance(objective, Problem):
        return _with_shape_check(objective) if callable(objective) else objective
    if dimension != objective.dimension:
        raise InputError(f"{objective.name} has {objective.dimension} dimensions, but the bounds have {dimension}")
    if is_compiled(objective.function):
        return objective.function
    return lambda x: backend.put(objective(backend.download([x])[0]))


def minimize(
    objective: Objective,
    bounds: ArrayLike,
    *,
    optimizer: str = "mrfo",
    runs: int | Iterable[int] = 1,
    population: int = 50,
    evaluations: int = 220_000,
    seed: int = 0,
    device: str = "cpu",
    **settings: float,
) -> Minimum:
    """Minimise a batched objective within bounds, in several independent runs at once.

    Parameters
    ----------
    objective : callable or Problem
        Maps float64 positions of shape (runs, population, dimension) to costs of shape (runs, population).
        It gets NumPy arrays on the CPU and CuPy arrays on CUDA, and must not change them. A NaN cost counts
        as infinite; a run that never meets a finite cost is an error.
    bounds : (dimension, 2) array_like
        The low and high end of each dimension. Moves are clipped to them.
    optimizer : {"mrfo", "mrfo-paper", "abc", "fpa", "de", "pso"}, default "mrfo"
        Manta-ray foraging that keeps only improving moves, the same keeping every move, artificial bee colony,
        flower pollination, differential evolution, or particle swarm.
    runs : int or iterable of int, default 1
        The number of runs, or the numbers of the runs to make. For a given seed, run k has the same result
        whichever other runs are made with it.
    population : int, default 50
        The number of individuals in each run: at least 2, or 4 for ``"de"``.
    evaluations : int, default 220000
        The budget of each run, which is rounded down to a multiple of `population`.
    seed : int, default 0
        The non-negative seed from which all runs derive their random numbers.
    device : {"cpu", "cuda", "auto"}, default "cpu"
        Where the search runs. ``"auto"`` uses CUDA if it is available.
    **settings : float
        Settings of the chosen optimiser, which `gpuqrs list optimizers` shows.

    Returns
    -------
    Minimum
        Each run's best position `x`, of shape (runs, dimension), and its `cost`, of shape (runs,); the `curve` of
        the best cost after each pass over the population, of shape (runs, steps); and the number of `evaluations`
        that each run spent.

    Raises
    ------
    InputError
        If an argument is invalid, the objective returns the wrong shape, or a run finds no finite cost.

    Examples
    --------
    >>> import gpuqrs
    >>> found = gpuqrs.minimize(lambda x: ((x - 1.5) ** 2).sum(-1), [(-5, 5)] * 3, runs=4, evaluations=20_000)
    >>> found.x.round(3)[0]
    array([1.5, 1.5, 1.5])
    """
    strategy, box = get_strategy(optimizer, **settings), check_bounds(bounds)
    run_numbers = list(runs if isinstance(runs, Iterable) else range(runs))
    check_range("the number of runs", len(run_numbers), 1)
    check_range("run numbers", min(run_numbers), 0)
    strategy.check_population(population)
    check_range("evaluations", evaluations, population)
    check_range("seed", seed, 0)
    keys = np.concatenate([np.random.SeedSequence([seed, k]).generate_state(1, np.uint64) for k in run_numbers])
    steps = int(evaluations // population)
    search = Search(strategy, box[:, 0].copy(), box[:, 1].copy(), keys, int(population), steps)
    backend = get_backend(device)
    x, curve = swarm.run_search(backend, search, _adapt_to_backend(objective, len(box), backend))
    check_finite(curve)
    return Minimum(x, curve[:, -1].copy(), curve, steps * population)
