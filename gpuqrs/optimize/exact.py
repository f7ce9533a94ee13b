"""Exact solutions of the Riesz design problem, by which optimisers are judged."""

import functools
from collections.abc import Callable

import numpy as np

from gpuqrs.errors import GpuqrsError
from gpuqrs.filters import riesz
from gpuqrs.filters.riesz import RieszProblem

_NO_DESCENT = 8  # SLSQP's status


def least_squares(problem: RieszProblem) -> np.ndarray:
    """The least sum of squared errors."""
    fit = problem.fit()
    return np.linalg.lstsq(fit.basis.T, fit.target)[0]


def _constraints(problem: RieszProblem) -> tuple[np.ndarray, np.ndarray]:
    """A z ≤ b for z = (taps' cosine series, t): every error is within ±t, and G ≥ 0."""
    fit = problem.fit()
    basis, ones = fit.basis.T / problem.gain, np.ones((fit.target.size, 1))
    matrix = np.block([[basis, -ones], [-basis, -ones], [-basis, 0 * ones]])
    return matrix, np.concatenate([fit.target, -fit.target, 0 * fit.target])


def minimax(problem: RieszProblem) -> np.ndarray:
    """The least largest error, as a linear programme."""
    from scipy.optimize import linprog

    matrix, limits = _constraints(problem)
    result = linprog(np.eye(problem.size + 1)[-1], A_ub=matrix, b_ub=limits, bounds=(None, None))
    if not result.success:
        raise GpuqrsError(f"the minimax solver failed on {problem}: {result.message}")
    return result.x[:-1] / problem.gain


@functools.lru_cache(maxsize=256)
def convex_optimum(problem: RieszProblem) -> np.ndarray:
    """The minimum of eq. 10 over G ≥ 0, where it is a quadratic programme."""
    from scipy.optimize import minimize

    fit = problem.fit()
    basis, (matrix, limits) = fit.basis / problem.gain, _constraints(problem)

    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        error = z[:-1] @ basis - fit.target
        gradient = np.append(2 * (1 - fit.weight) * basis @ error, fit.weight)
        return fit.weight * z[-1] + (1 - fit.weight) * error @ error, gradient

    result = minimize(
        cost,
        np.append(least_squares(problem) * problem.gain, 1.0),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda z: limits - matrix @ z, "jac": lambda _: -matrix},
        options={"ftol": 1e-11, "maxiter": 500},
    )
    # At an optimum that is already exact to rounding, the line search may report that it finds no descent.
    is_stalled = result.status == _NO_DESCENT and (matrix @ result.x <= limits + 1e-8).all()
    if not (result.success or is_stalled):
        raise GpuqrsError(f"the convex solver failed on {problem}: {result.message}")
    return result.x[:-1] / problem.gain


DIRECT: dict[str, Callable[[RieszProblem], np.ndarray]] = {
    "cvxo": convex_optimum,
    "ls": least_squares,
    "minimax": minimax,
    "fd": riesz.fractional_differencing,
    "tustin": riesz.tustin,
    "dct": riesz.dct,
}
