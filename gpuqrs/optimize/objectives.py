"""Define what can be minimised: any batched Python function, or an objective that runs as a kernel."""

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
    """Return whether an objective runs as a kernel on the backend, and not as a Python function."""
    return isinstance(objective, Compiled)


def prepare_evaluation(backend: Backend, objective: Compiled, positions: Array, costs: Array) -> Launch:
    """Return a prepared kernel launch that writes the cost of each row of `positions` into `costs`."""
    if isinstance(objective, CosineFit):
        return backend.cosine_cost(objective, positions, costs)
    return objective.prepare_evaluation(backend, positions, costs)


def check_bounds(bounds: ArrayLike) -> np.ndarray:
    """Return the bounds as a (dimension, 2) array, or raise `InputError` unless each is finite with low < high."""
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
