"""Define the `Problem` class, and create the built-in optimisation problems from their names."""

import functools
import importlib.util
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuqrs.backends import get_backend
from gpuqrs.errors import InputError, check_choice, check_range
from gpuqrs.filters import riesz
from gpuqrs.optimize.functions import BOX_HALF_WIDTHS, StandardFunction
from gpuqrs.optimize.objectives import Compiled, check_bounds, is_compiled, prepare_evaluation

RIESZ = "riesz"
BBOB = "bbob"
CENTRED = "centred"
DEFAULT_DIMENSION = 10
MAX_DIMENSION = 1000
RIESZ_PRECISION = 2e-6  # as a fraction of the optimal cost, since the search ranks costs in float32
# For each ending of a standard function's name: whether the function is shifted, and whether it is rotated.
_TRANSFORMS = {"": (True, True), "shifted": (True, False), CENTRED: (False, True), "plain": (False, False)}
_BBOB_FUNCTION_COUNT = 24


@dataclass(frozen=True, eq=False)
class Problem:
    """Represent a function to minimise within bounds, for `study` or `minimize`.

    Calling the problem returns the costs of positions.

    Parameters
    ----------
    function : callable
        Maps one position to its cost. With `batched`, it maps an array of shape (positions, dimension) to an array
        with one cost for each position.
    bounds : (dimension, 2) array_like
        The low and high end of each dimension.
    name : str, optional
        The problem's name in results. By default it is the function's name.
    optimum : float, optional
        The least possible cost, from which a study measures errors and targets. By default a study uses the least
        cost that any run finds.
    precision : float, default 1e-8
        Costs that differ by less than this count as ties in statistical tests.
    batched : bool, default False
        Whether `function` takes many positions in one call.

    Raises
    ------
    InputError
        If a pair of bounds is not finite with low < high, or `precision` is negative.

    Examples
    --------
    >>> import gpuqrs
    >>> bowl = gpuqrs.Problem(lambda x: abs(x - 1).sum(), [(-2, 2)] * 3, "bowl", optimum=0)
    >>> bowl([[1, 1, 1], [0, 0, 0]])
    array([0., 3.])
    """

    function: Callable[[np.ndarray], Any] | Compiled = field(repr=False)
    bounds: ArrayLike = field(repr=False)
    name: str = ""
    optimum: float | None = None
    precision: float = 1e-8
    batched: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "bounds", check_bounds(self.bounds))
        object.__setattr__(self, "name", self.name or getattr(self.function, "__name__", "problem").strip("<>"))
        check_range("precision", self.precision, 0)

    @property
    def dimension(self) -> int:
        """Return the number of coordinates in a position.

        Returns
        -------
        int
            The number of pairs in `bounds`.

        Examples
        --------
        >>> import gpuqrs
        >>> gpuqrs.Problem(sum, [(0, 1)] * 4).dimension
        4
        """
        return np.shape(self.bounds)[0]

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """Evaluate the function at one or more positions, on the CPU.

        Parameters
        ----------
        x : (..., dimension) array_like
            The positions. They are not clipped to the bounds.

        Returns
        -------
        numpy.ndarray
            The cost of each position, with the shape of `x` less its last axis.

        Raises
        ------
        InputError
            If the positions have the wrong dimension, or the function does not return one cost for each.

        Examples
        --------
        >>> import gpuqrs
        >>> gpuqrs.problem("sphere:plain", 2)([[3, 4], [0, 0]])
        array([25.,  0.])
        """
        points = np.array(x, np.float64, order="C")
        if points.shape[-1:] != (self.dimension,):
            raise InputError(f"{self.name} takes positions of {self.dimension} numbers, got shape {points.shape}")
        rows = points.reshape(-1, self.dimension)
        if is_compiled(self.function):
            costs = np.empty(len(rows))
            prepare_evaluation(get_backend("cpu"), self.function, rows, costs)()
        else:
            assert callable(self.function)
            costs = np.asarray(self.function(rows) if self.batched else list(map(self.function, rows)), np.float64)
        if costs.size != len(rows):
            raise InputError(f"{self.name} must give one cost for each position; for {len(rows)} it gave {costs.shape}")
        return costs.reshape(points.shape[:-1])


def require_package(name: str, feature: str) -> None:
    """Raise `InputError` if the optional package `name`, which `feature` needs, is not installed."""
    if not importlib.util.find_spec(name):
        raise InputError(f"{feature} needs {name}, which comes with the extra gpuqrs[optimizers]")


@functools.lru_cache(maxsize=32)
def _bbob_function(number: int, instance: int, dimension: int) -> Any:
    """Return one instance of a BBOB function from the `ioh` package."""
    import ioh

    return ioh.get_problem(number, instance, dimension, ioh.ProblemClass.BBOB)


def _bbob_error(number: int, instance: int, x: np.ndarray) -> np.ndarray:
    """Return a BBOB function's value at each row of `x`, less its optimal value."""
    function = _bbob_function(number, instance, x.shape[1])
    return np.array(function(x.tolist())) - function.optimum.y


def _bbob_problem(name: str, dimension: int) -> Problem:
    """Create the problem named `bbob:NUMBER` or `bbob:NUMBER:INSTANCE`."""
    parsed = re.fullmatch(r"bbob:(\d+)(?::(\d+))?", name)
    if not parsed:
        raise InputError(f"{name}: name a BBOB function as bbob:NUMBER or bbob:NUMBER:INSTANCE")
    require_package("ioh", "the BBOB suite")
    number = int(check_range("a BBOB function's number", int(parsed[1]), 1, _BBOB_FUNCTION_COUNT))
    instance = int(parsed[2] or 1)
    error = functools.partial(_bbob_error, number, int(check_range("a BBOB instance", instance, 1, 1 << 30)))
    return Problem(error, [(-5, 5)] * dimension, name, optimum=0.0, batched=True)


def filter_design_problem(design: riesz.RieszProblem, name: str = RIESZ) -> Problem:
    """Create the problem of designing a Riesz filter, with the exact solver's cost as its optimum."""
    from gpuqrs.optimize.exact import convex_optimum

    optimum = riesz.figures_of_merit(design.taps(convex_optimum(design)), design.p)["cost"]
    return Problem(
        design.cosine_fit(),
        [(-riesz.COEFFICIENT_BOUND, riesz.COEFFICIENT_BOUND)] * design.size,
        name,
        optimum,
        RIESZ_PRECISION * optimum,
    )


def _riesz_problem(name: str) -> Problem:
    """Create the problem named `riesz`, `riesz:ORDER` or `riesz:ORDER:P`."""
    parsed = re.fullmatch(r"riesz(?::(\d+)(?::(\d*\.?\d+))?)?", name)
    if not parsed:
        raise InputError(f"{name}: name the filter design as riesz, riesz:ORDER or riesz:ORDER:P")
    default = riesz.RieszProblem()
    return filter_design_problem(
        riesz.RieszProblem(int(parsed[1] or default.order), float(parsed[2] or default.p)), name
    )


def is_built_in(name: str) -> bool:
    """Return whether a name, up to its first colon, is that of a built-in problem."""
    return name.partition(":")[0] in (*BOX_HALF_WIDTHS, RIESZ, BBOB)


def expand_suite(name: str) -> list[str]:
    """Return the names of the problems in the suite `bbob` or `standard`, or `[name]` for any other name."""
    suites = {
        BBOB: [f"{BBOB}:{number + 1}" for number in range(_BBOB_FUNCTION_COUNT)],
        "standard": list(BOX_HALF_WIDTHS),
    }
    return suites.get(name, [name])


def problem(name: str, dimension: int = DEFAULT_DIMENSION) -> Problem:
    """Return a built-in optimisation problem by its name.

    Parameters
    ----------
    name : str
        One of the following, which `gpuqrs list problems` also shows.

        - A standard function such as ``"sphere"`` or ``"rastrigin"``, which is shifted and rotated. The ending
          ``:shifted`` leaves out the rotation, ``:centred`` the shift, and ``:plain`` both.
        - The filter design of Nayak et al. (2020): ``"riesz"``, ``"riesz:ORDER"`` or ``"riesz:ORDER:P"``.
        - A BBOB function: ``"bbob:NUMBER"`` or ``"bbob:NUMBER:INSTANCE"``. These need ``gpuqrs[optimizers]``.
    dimension : int, default 10
        The number of coordinates, from 2 to 1000. The filter design ignores it, since its order sets its dimension.

    Returns
    -------
    Problem
        The problem, with its bounds and its known optimum.

    Raises
    ------
    InputError
        If the name is unknown, the dimension is out of range, or a package that the problem needs is missing.

    Examples
    --------
    >>> import gpuqrs
    >>> design = gpuqrs.problem("riesz")
    >>> design.dimension, round(design.optimum, 6)
    (12, 0.184849)
    >>> bowl = gpuqrs.problem("sphere", 5)
    >>> bool(gpuqrs.minimize(bowl, bowl.bounds, optimizer="de", evaluations=20_000).cost[0] < 1e-8)
    True
    """
    family, _, ending = name.partition(":")
    check_choice("problem", family, [*BOX_HALF_WIDTHS, RIESZ, BBOB])
    if family == RIESZ:
        return _riesz_problem(name)
    dimension = int(check_range("the dimension", dimension, 2, MAX_DIMENSION))
    if family == BBOB:
        return _bbob_problem(name, dimension)
    if ending:
        check_choice("placing", ending, filter(None, _TRANSFORMS))
    function = StandardFunction.create(family, dimension, *_TRANSFORMS[ending])
    return Problem(function, [(-BOX_HALF_WIDTHS[family], BOX_HALF_WIDTHS[family])] * dimension, name, optimum=0.0)
