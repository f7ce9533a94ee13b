"""What can be minimised: any batched function, or one of those that are a kernel on the backend."""

from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from gpuqrs.backends.base import Array, Backend, CosineFit
from gpuqrs.errors import InputError
from gpuqrs.optimize.functions import StandardFunction

Compiled = CosineFit | StandardFunction
Objective = Callable[[Array], Array] | Compiled
Launch = Callable[[], None]


def is_compiled(objective: Any) -> TypeGuard[Compiled]:
    return isinstance(objective, Compiled)


def launch_of(backend: Backend, objective: Compiled, positions: Array, costs: Array) -> Launch:
    """A prepared launch that writes the cost of each row of `positions`."""
    if isinstance(objective, CosineFit):
        return backend.cosine_cost(objective, positions, costs)
    return objective.launch(backend, positions, costs)


def check_bounds(bounds: ArrayLike) -> np.ndarray:
    try:
        box = np.array(bounds, np.float64)
    except (TypeError, ValueError):
        box = np.empty(0)
    if box.ndim != 2 or box.shape[1] != 2 or not box.size:
        raise InputError(f"bounds must be one (low, high) pair per dimension, got {bounds!r}")
    for dimension, (low, high) in enumerate(box):
        if not (np.isfinite(high - low) and low < high):
            raise InputError(f"bounds[{dimension}] must be finite with low < high, got ({low:g}, {high:g})")
    return box
