"""Evaluate the standard test functions of optimisation with one kernel over a whole population.

Each function takes z, the position after shifting and rotating, and has its minimum of 0 at z = 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.kernels import Float64Array, Float64Matrix, device_function, kernel
from gpuqrs.kernels.library import cos_of_turns, sin_of_turns

# Each function's usual search box runs from minus this to plus this in every dimension.
BOX_HALF_WIDTHS = {
    "sphere": 100.0,
    "ellipsoid": 100.0,
    "bent-cigar": 100.0,
    "discus": 100.0,
    "different-powers": 100.0,
    "happy-cat": 5.0,
    "rosenbrock": 30.0,
    "rastrigin": 5.12,
    "ackley": 32.768,
    "griewank": 600.0,
    "levy": 10.0,
    "schaffer": 100.0,
}
# Kernels identify a function by its position in the dictionary above.
_SPHERE, _ELLIPSOID, _CIGAR, _DISCUS, _POWERS, _CAT, _ROSENBROCK, _RASTRIGIN, _ACKLEY, _GRIEWANK, _LEVY = range(11)
_CONDITION_NUMBER = 1e6  # of the ill-conditioned quadratics: their largest weight over their smallest
_TWO_PI = 2 * math.pi


@device_function
def _weighted_squares(z: Float64Array, first_weight: float, second_weight: float, growth: float) -> float:
    """Return a weighted sum of the squares of `z`.

    The first two weights are given, and each later one is `growth` times the one before.
    """
    total, weight = first_weight * z[0] ** 2, second_weight
    for d in range(1, z.size):
        total += weight * z[d] ** 2
        weight *= growth
    return total


@device_function
def _power(base: float, exponent: float) -> float:
    """Raise `base` to a power, or return 0 if `base` is not positive."""
    return math.exp(exponent * math.log(base)) if base > 0 else 0.0


@device_function
def _different_powers(z: Float64Array) -> float:
    """Evaluate the different-powers function, whose exponents rise from 2 to 6 along the coordinates."""
    total = 0.0
    for d in range(z.size):
        total += _power(abs(z[d]), 2 + 4 * d / (z.size - 1))
    return math.sqrt(total)


@device_function
def _happy_cat(z: Float64Array) -> float:
    """Evaluate the HappyCat function at z - 1, which puts its minimum at z = 0."""
    squares = total = 0.0
    for d in range(z.size):
        squares += (z[d] - 1) ** 2
        total += z[d] - 1
    return _power(abs(squares - z.size), 0.25) + (0.5 * squares + total) / z.size + 0.5


@device_function
def _rosenbrock(z: Float64Array) -> float:
    """Evaluate Rosenbrock's function at z + 1, which puts its minimum at z = 0."""
    total = 0.0
    for d in range(z.size - 1):
        total += 100 * ((z[d] + 1) ** 2 - z[d + 1] - 1) ** 2 + z[d] ** 2
    return total


@device_function
def _cosine_sum(z: Float64Array) -> float:
    """Return the sum of 1 - cos(2πz) over the coordinates, the periodic term of Rastrigin's and Ackley's functions."""
    total = 0.0
    for d in range(z.size):
        total += 1 - cos_of_turns(z[d])
    return total


@device_function
def _ackley(z: Float64Array) -> float:
    """Evaluate Ackley's function."""
    rms = math.sqrt(_weighted_squares(z, 1.0, 1.0, 1.0) / z.size)
    return 20 * (1 - math.exp(-0.2 * rms)) + math.e * (1 - math.exp(-_cosine_sum(z) / z.size))


@device_function
def _griewank(z: Float64Array) -> float:
    """Evaluate Griewank's function."""
    product = 1.0
    for d in range(z.size):
        product *= cos_of_turns(z[d] / (_TWO_PI * math.sqrt(d + 1)))
    return _weighted_squares(z, 1.0, 1.0, 1.0) / 4000 + (1 - product)


@device_function
def _levy(z: Float64Array) -> float:
    """Evaluate Levy's function, whose usual variable w is 1 + z / 4."""
    last = z[z.size - 1] / 4
    total = sin_of_turns(z[0] / 8) ** 2 + last**2 * (1 + sin_of_turns(last) ** 2)
    for d in range(z.size - 1):
        total += (z[d] / 4) ** 2 * (1 + 10 * sin_of_turns(z[d] / 8 + 1 / _TWO_PI) ** 2)
    return total


@device_function
def _schaffer(z: Float64Array) -> float:
    """Evaluate the expanded Schaffer function: the sum of his F6 over each coordinate and the next, cyclically."""
    total = 0.0
    for d in range(z.size):
        squares = z[d] ** 2 + z[d + 1 if d + 1 < z.size else 0] ** 2
        total += 0.5 + (sin_of_turns(math.sqrt(squares) / _TWO_PI) ** 2 - 0.5) / (1 + 0.001 * squares) ** 2
    return total


@device_function
def _function_value(function_index: int, z: Float64Array) -> float:
    """Evaluate the standard function with this index at `z`."""
    if function_index == _SPHERE:
        return _weighted_squares(z, 1.0, 1.0, 1.0)
    if function_index == _ELLIPSOID:
        growth = _power(_CONDITION_NUMBER, 1 / (z.size - 1))
        return _weighted_squares(z, 1.0, growth, growth)
    if function_index == _CIGAR:
        return _weighted_squares(z, 1.0, _CONDITION_NUMBER, 1.0)
    if function_index == _DISCUS:
        return _weighted_squares(z, _CONDITION_NUMBER, 1.0, 1.0)
    if function_index == _POWERS:
        return _different_powers(z)
    if function_index == _CAT:
        return _happy_cat(z)
    if function_index == _ROSENBROCK:
        return _rosenbrock(z)
    if function_index == _RASTRIGIN:
        return _weighted_squares(z, 1.0, 1.0, 1.0) + 10 * _cosine_sum(z)
    if function_index == _ACKLEY:
        return _ackley(z)
    if function_index == _GRIEWANK:
        return _griewank(z)
    return _levy(z) if function_index == _LEVY else _schaffer(z)


class _ShiftRotation(NamedTuple):
    """Hold the shift and rotation that map a position x to z = (x - shift) @ rotation.

    `z` is scratch space, with a row for each position.
    """

    shift: Float64Array
    rotation: Float64Matrix
    z: Float64Matrix


@kernel
def _evaluate(
    row: int, function_index: int, transform: _ShiftRotation, positions: Float64Matrix, costs: Float64Array
) -> None:
    """Shift and rotate each position, and write its cost. One thread handles one position."""
    x, z = positions[row], transform.z[row]
    for d in range(z.size):
        z[d] = 0.0
    for k in range(x.size):
        offset, axis = x[k] - transform.shift[k], transform.rotation[k]
        for d in range(z.size):
            z[d] += offset * axis[d]
    costs[row] = _function_value(function_index, z)


@dataclass(frozen=True, eq=False)
class StandardFunction:
    """Represent a standard test function with its optimum at `shift` and its axes turned by `rotation`."""

    name: str
    shift: np.ndarray
    rotation: np.ndarray

    @classmethod
    def create(cls, name: str, dimension: int, shifted: bool, rotated: bool) -> "StandardFunction":
        """Create the named function, with a shift and a rotation that depend only on its name and dimension.

        The optimum lies in the inner 80% of the box. NumPy's legacy generator is used because its stream never changes.

        Without `shifted` the optimum is at the origin, and without `rotated` the axes are not turned.
        """
        rng = np.random.RandomState([*name.encode(), dimension])
        shift = 0.8 * BOX_HALF_WIDTHS[name] * rng.uniform(-1, 1, dimension)
        axes, triangle = np.linalg.qr(rng.standard_normal((dimension, dimension)))
        rotation = np.ascontiguousarray(axes * np.sign(np.diag(triangle))) if rotated else np.eye(dimension)
        return cls(name, shift * shifted, rotation)

    def prepare_evaluation(self, backend: Backend, positions: Array, costs: Array) -> Callable[[], None]:
        """Return a prepared kernel launch that writes the cost of each row of `positions` into `costs`."""
        transform = _ShiftRotation(
            backend.put(self.shift), backend.put(self.rotation), backend.empty(positions.shape, np.float64)
        )
        return backend.prepare(
            _evaluate, costs.size, list(BOX_HALF_WIDTHS).index(self.name), transform, positions, costs
        )
