"""Running a population optimiser on any batched objective."""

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


@dataclass(frozen=True)
class Minimum:
    """What `minimize` found, with one row per run.

    Attributes
    ----------
    x : (runs, dimension) array
        The best position that each run met.
    cost : (runs,) array
        Its cost.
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
    def checked(x: Array) -> Array:
        cost = objective(x)
        if getattr(cost, "shape", None) != x.shape[:2]:
            got = getattr(cost, "shape", type(cost).__name__)
            raise InputError(f"the objective must return an array of shape {x.shape[:2]}, got {got}")
        return cost

    return checked


def _for_backend(objective: Objective, dimension: int, backend: Backend) -> Objective:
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
    optimizer : {"mrfo", "mrfo-paper", "abc", "fpa", "de", "pso"}
    runs : int or iterable of int
        How many runs, or which. Run k with a given seed is the same whatever other runs it is with.
    population, evaluations : int
        Each run spends `evaluations`, rounded down to a multiple of `population`.
    seed : int
    device : {"cpu", "cuda", "auto"}
    **settings
        The optimiser's own settings, which `gpuqrs list optimizers` shows.

    Examples
    --------
    >>> import gpuqrs
    >>> found = gpuqrs.minimize(lambda x: ((x - 1.5) ** 2).sum(-1), [(-5, 5)] * 3, runs=4, evaluations=20_000)
    >>> found.x.round(3)[0]
    array([1.5, 1.5, 1.5])
    """
    strategy, box = get_strategy(optimizer, **settings), check_bounds(bounds)
    numbered = list(runs if isinstance(runs, Iterable) else range(runs))
    check_range("the number of runs", len(numbered), 1)
    check_range("run numbers", min(numbered), 0)
    strategy.check_population(population)
    check_range("evaluations", evaluations, population)
    check_range("seed", seed, 0)
    keys = np.concatenate([np.random.SeedSequence([seed, k]).generate_state(1, np.uint64) for k in numbered])
    steps = int(evaluations // population)
    search = Search(strategy, box[:, 0].copy(), box[:, 1].copy(), keys, int(population), steps)
    backend = get_backend(device)
    x, curve = swarm.run(backend, search, _for_backend(objective, len(box), backend))
    if np.isposinf(curve[:, -1]).any():
        raise InputError("the objective returned only NaN or infinite costs throughout a run")
    return Minimum(x, curve[:, -1].copy(), curve, steps * population)
