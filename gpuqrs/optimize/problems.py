"""Problems to minimise: the built-in ones by name, and the user's own."""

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
from gpuqrs.optimize.functions import REACH, StandardFunction
from gpuqrs.optimize.objectives import Compiled, check_bounds, is_compiled, launch_of

RIESZ, BBOB, CENTRED = "riesz", "bbob", "centred"
USUAL_DIMENSION, LARGEST_DIMENSION = 10, 1000
RIESZ_PRECISION = 2e-6  # of the optimal cost: the search ranks costs in float32
_PLACINGS = {"": (True, True), "shifted": (True, False), CENTRED: (False, True), "plain": (False, False)}
_BBOB_FUNCTIONS = 24


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise within bounds, for `study` or `minimize`. Calling it gives the costs of positions.

    Parameters
    ----------
    function : callable
        From one position to its cost; or with `batched`, from an array of (positions, dimension) to one of costs.
    bounds : (dimension, 2) array_like
    name : str
        What results call it. By default the function's name.
    optimum : float, optional
        The least cost, from which targets are counted. By default the least that any run finds.
    precision : float
        Costs that differ by less than this are ties.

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
        return np.shape(self.bounds)[0]

    def __call__(self, x: ArrayLike) -> np.ndarray:
        points = np.array(x, np.float64, order="C")
        if points.shape[-1:] != (self.dimension,):
            raise InputError(f"{self.name} takes positions of {self.dimension} numbers, got shape {points.shape}")
        rows = points.reshape(-1, self.dimension)
        if is_compiled(self.function):
            costs = np.empty(len(rows))
            launch_of(get_backend("cpu"), self.function, rows, costs)()
        else:
            assert callable(self.function)
            costs = np.asarray(self.function(rows) if self.batched else list(map(self.function, rows)), np.float64)
        if costs.size != len(rows):
            raise InputError(f"{self.name} must give one cost for each position; for {len(rows)} it gave {costs.shape}")
        return costs.reshape(points.shape[:-1])


def need_package(name: str, what: str) -> None:
    if not importlib.util.find_spec(name):
        raise InputError(f"{what} needs {name}, which comes with the extra gpuqrs[optimizers]")


@functools.lru_cache(maxsize=32)
def _bbob(number: int, instance: int, dimension: int) -> Any:
    import ioh

    return ioh.get_problem(number, instance, dimension, ioh.ProblemClass.BBOB)


def _bbob_error(number: int, instance: int, x: np.ndarray) -> np.ndarray:
    function = _bbob(number, instance, x.shape[1])
    return np.array(function(x.tolist())) - function.optimum.y


def _of_bbob(name: str, dimension: int) -> Problem:
    found = re.fullmatch(r"bbob:(\d+)(?::(\d+))?", name)
    if not found:
        raise InputError(f"{name}: name a BBOB function as bbob:NUMBER or bbob:NUMBER:INSTANCE")
    need_package("ioh", "the BBOB suite")
    number, instance = (
        int(check_range("a BBOB function's number", int(found[1]), 1, _BBOB_FUNCTIONS)),
        int(found[2] or 1),
    )
    error = functools.partial(_bbob_error, number, int(check_range("a BBOB instance", instance, 1, 1 << 30)))
    return Problem(error, [(-5, 5)] * dimension, name, optimum=0.0, batched=True)


def of_filter(design: riesz.RieszProblem, name: str = RIESZ) -> Problem:
    from gpuqrs.optimize.exact import convex_optimum

    optimum = riesz.merits(design.taps(convex_optimum(design)), design.p)["cost"]
    return Problem(design.fit(), [(-riesz.BOUND, riesz.BOUND)] * design.size, name, optimum, RIESZ_PRECISION * optimum)


def _of_riesz(name: str) -> Problem:
    found = re.fullmatch(r"riesz(?::(\d+)(?::(\d*\.?\d+))?)?", name)
    if not found:
        raise InputError(f"{name}: name the filter design as riesz, riesz:ORDER or riesz:ORDER:P")
    usual = riesz.RieszProblem()
    return of_filter(riesz.RieszProblem(int(found[1] or usual.order), float(found[2] or usual.p)), name)


def is_built_in(name: str) -> bool:
    return name.partition(":")[0] in (*REACH, RIESZ, BBOB)


def members(name: str) -> list[str]:
    """The problems of a suite, or else the name itself."""
    suites = {BBOB: [f"{BBOB}:{number + 1}" for number in range(_BBOB_FUNCTIONS)], "standard": list(REACH)}
    return suites.get(name, [name])


def problem(name: str, dimension: int = USUAL_DIMENSION) -> Problem:
    """A built-in problem; `gpuqrs list problems` shows them.

    A standard function is shifted and rotated, unless its name ends in `:shifted`, `:centred` or `:plain`. The
    filter design `riesz`, or `riesz:ORDER:P`, has its own dimension. BBOB's are `bbob:NUMBER`.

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
    family, _, placing = name.partition(":")
    check_choice("problem", family, [*REACH, RIESZ, BBOB])
    if family == RIESZ:
        return _of_riesz(name)
    dimension = int(check_range("the dimension", dimension, 2, LARGEST_DIMENSION))
    if family == BBOB:
        return _of_bbob(name, dimension)
    if placing:
        check_choice("placing", placing, filter(None, _PLACINGS))
    function = StandardFunction.of(family, dimension, *_PLACINGS[placing])
    return Problem(function, [(-REACH[family], REACH[family])] * dimension, name, optimum=0.0)
