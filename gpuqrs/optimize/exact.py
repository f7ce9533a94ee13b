"""Solve the Riesz filter design problem exactly, to give the optimum that optimisers are measured against.

Each solver returns the coefficients of the filter's cosine series. Equation numbers are those of Nayak et al. (2020).
"""

import functools
from collections.abc import Callable

import numpy as np

from gpuqrs.errors import GpuqrsError
from gpuqrs.filters import riesz
from gpuqrs.filters.riesz import RieszProblem

_NO_DESCENT_STATUS = 8  # SLSQP's exit status when its line search finds no direction of descent


def least_squares(problem: RieszProblem) -> np.ndarray:
    """Design the filter with the least sum of squared errors."""
    fit = problem.cosine_fit()
    return np.linalg.lstsq(fit.basis.T, fit.target)[0]


def _linear_constraints(problem: RieszProblem) -> tuple[np.ndarray, np.ndarray]:
    """Return A and b of the linear constraints A z ≤ b that the minimax and convex designs share.

    The unknown z is the cosine series of the taps, followed by a bound t. The constraints keep every error within ±t,
    and the frequency response G non-negative.
    """
    fit = problem.cosine_fit()
    basis, ones = fit.basis.T / problem.gain, np.ones((fit.target.size, 1))
    matrix = np.block([[basis, -ones], [-basis, -ones], [-basis, 0 * ones]])
    return matrix, np.concatenate([fit.target, -fit.target, 0 * fit.target])


def minimax(problem: RieszProblem) -> np.ndarray:
    """Design the filter whose largest error is least, by linear programming."""
    from scipy.optimize import linprog

    matrix, limits = _linear_constraints(problem)
    result = linprog(np.eye(problem.size + 1)[-1], A_ub=matrix, b_ub=limits, bounds=(None, None))
    if not result.success:
        raise GpuqrsError(f"the minimax solver failed on {problem}: {result.message}")
    return result.x[:-1] / problem.gain


@functools.lru_cache(maxsize=256)
def convex_optimum(problem: RieszProblem) -> np.ndarray:
    """Design the optimal filter with a non-negative response, by quadratic programming.

    The cost is eq. 10, which is quadratic wherever the frequency response G is non-negative.
    """
    from scipy.optimize import minimize

    fit = problem.cosine_fit()
    basis, (matrix, limits) = fit.basis / problem.gain, _linear_constraints(problem)

    def cost_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the cost and its gradient at `z`, which is the cosine series followed by the error bound."""
        error = z[:-1] @ basis - fit.target
        gradient = np.append(2 * (1 - fit.weight) * basis @ error, fit.weight)
        return fit.weight * z[-1] + (1 - fit.weight) * error @ error, gradient

    result = minimize(
        cost_and_gradient,
        np.append(least_squares(problem) * problem.gain, 1.0),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda z: limits - matrix @ z, "jac": lambda _: -matrix},
        options={"ftol": 1e-11, "maxiter": 500},
    )
    # At an optimum that is already exact to rounding, the line search may report that it finds no descent.
    is_stalled = result.status == _NO_DESCENT_STATUS and (matrix @ result.x <= limits + 1e-8).all()
    if not (result.success or is_stalled):
        raise GpuqrsError(f"the convex solver failed on {problem}: {result.message}")
    return result.x[:-1] / problem.gain


# The design methods that need no search. `gpuqrs list optimizers` prints the first line of each one's docstring.
DIRECT_DESIGNS: dict[str, Callable[[RieszProblem], np.ndarray]] = {
    "cvxo": convex_optimum,
    "ls": least_squares,
    "minimax": minimax,
    "fd": riesz.fractional_differencing,
    "tustin": riesz.tustin,
    "dct": riesz.dct,
}
