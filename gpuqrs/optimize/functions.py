"""The standard test functions, as one kernel over a whole population. Each has its least value, 0, at z = 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.kernels import Float64Array, Float64Matrix, device_function, kernel
from gpuqrs.kernels.library import cos_of_turns, sin_of_turns

# Each function's usual box is ± this.
REACH = {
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
_SPHERE, _ELLIPSOID, _CIGAR, _DISCUS, _POWERS, _CAT, _ROSENBROCK, _RASTRIGIN, _ACKLEY, _GRIEWANK, _LEVY = range(11)
_CONDITION = 1e6
_TURN = 2 * math.pi


@device_function
def _quadratic(z: Float64Array, first: float, second: float, growth: float) -> float:
    """The weights are `first`, `second`, and from there on each is `growth` times the last."""
    total, weight = first * z[0] ** 2, second
    for d in range(1, z.size):
        total += weight * z[d] ** 2
        weight *= growth
    return total


@device_function
def _power(base: float, exponent: float) -> float:
    return math.exp(exponent * math.log(base)) if base > 0 else 0.0


@device_function
def _different_powers(z: Float64Array) -> float:
    total = 0.0
    for d in range(z.size):
        total += _power(abs(z[d]), 2 + 4 * d / (z.size - 1))
    return math.sqrt(total)


@device_function
def _happy_cat(z: Float64Array) -> float:
    squares = total = 0.0
    for d in range(z.size):
        squares += (z[d] - 1) ** 2
        total += z[d] - 1
    return _power(abs(squares - z.size), 0.25) + (0.5 * squares + total) / z.size + 0.5


@device_function
def _rosenbrock(z: Float64Array) -> float:
    total = 0.0
    for d in range(z.size - 1):
        total += 100 * ((z[d] + 1) ** 2 - z[d + 1] - 1) ** 2 + z[d] ** 2
    return total


@device_function
def _ripples(z: Float64Array) -> float:
    total = 0.0
    for d in range(z.size):
        total += 1 - cos_of_turns(z[d])
    return total


@device_function
def _ackley(z: Float64Array) -> float:
    spread = math.sqrt(_quadratic(z, 1.0, 1.0, 1.0) / z.size)
    return 20 * (1 - math.exp(-0.2 * spread)) + math.e * (1 - math.exp(-_ripples(z) / z.size))


@device_function
def _griewank(z: Float64Array) -> float:
    product = 1.0
    for d in range(z.size):
        product *= cos_of_turns(z[d] / (_TURN * math.sqrt(d + 1)))
    return _quadratic(z, 1.0, 1.0, 1.0) / 4000 + (1 - product)


@device_function
def _levy(z: Float64Array) -> float:
    """With w = 1 + z / 4."""
    last = z[z.size - 1] / 4
    total = sin_of_turns(z[0] / 8) ** 2 + last**2 * (1 + sin_of_turns(last) ** 2)
    for d in range(z.size - 1):
        total += (z[d] / 4) ** 2 * (1 + 10 * sin_of_turns(z[d] / 8 + 1 / _TURN) ** 2)
    return total


@device_function
def _schaffer(z: Float64Array) -> float:
    """His F6, over each coordinate and the next."""
    total = 0.0
    for d in range(z.size):
        squares = z[d] ** 2 + z[d + 1 if d + 1 < z.size else 0] ** 2
        total += 0.5 + (sin_of_turns(math.sqrt(squares) / _TURN) ** 2 - 0.5) / (1 + 0.001 * squares) ** 2
    return total


@device_function
def _value(kind: int, z: Float64Array) -> float:
    if kind == _SPHERE:
        return _quadratic(z, 1.0, 1.0, 1.0)
    if kind == _ELLIPSOID:
        growth = _power(_CONDITION, 1 / (z.size - 1))
        return _quadratic(z, 1.0, growth, growth)
    if kind == _CIGAR:
        return _quadratic(z, 1.0, _CONDITION, 1.0)
    if kind == _DISCUS:
        return _quadratic(z, _CONDITION, 1.0, 1.0)
    if kind == _POWERS:
        return _different_powers(z)
    if kind == _CAT:
        return _happy_cat(z)
    if kind == _ROSENBROCK:
        return _rosenbrock(z)
    if kind == _RASTRIGIN:
        return _quadratic(z, 1.0, 1.0, 1.0) + 10 * _ripples(z)
    if kind == _ACKLEY:
        return _ackley(z)
    if kind == _GRIEWANK:
        return _griewank(z)
    return _levy(z) if kind == _LEVY else _schaffer(z)


class _Placing(NamedTuple):
    """z = (x - shift) @ rotation, for which each row has a row of scratch in `z`."""

    shift: Float64Array
    rotation: Float64Matrix
    z: Float64Matrix


@kernel
def _evaluate(row: int, kind: int, placing: _Placing, positions: Float64Matrix, costs: Float64Array) -> None:
    x, z = positions[row], placing.z[row]
    for d in range(z.size):
        z[d] = 0.0
    for k in range(x.size):
        offset, axis = x[k] - placing.shift[k], placing.rotation[k]
        for d in range(z.size):
            z[d] += offset * axis[d]
    costs[row] = _value(kind, z)


@dataclass(frozen=True, eq=False)
class StandardFunction:
    name: str
    shift: np.ndarray
    rotation: np.ndarray

    @classmethod
    def of(cls, name: str, dimension: int, shifted: bool, rotated: bool) -> "StandardFunction":
        """The optimum lies in the inner 80% of the box. NumPy's legacy generator draws the same for ever."""
        rng = np.random.RandomState([*name.encode(), dimension])
        shift = 0.8 * REACH[name] * rng.uniform(-1, 1, dimension)
        axes, triangle = np.linalg.qr(rng.standard_normal((dimension, dimension)))
        rotation = np.ascontiguousarray(axes * np.sign(np.diag(triangle))) if rotated else np.eye(dimension)
        return cls(name, shift * shifted, rotation)

    def launch(self, backend: Backend, positions: Array, costs: Array) -> Callable[[], None]:
        placing = _Placing(
            backend.put(self.shift), backend.put(self.rotation), backend.empty(positions.shape, np.float64)
        )
        return backend.prepare(_evaluate, costs.size, list(REACH).index(self.name), placing, positions, costs)
