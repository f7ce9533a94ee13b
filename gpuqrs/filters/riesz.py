"""Define the design problem of the Riesz differentiator, its rival designs and its figures of merit.

Equation numbers are those of Nayak et al. (2020).
"""

import math
from dataclasses import dataclass

import numpy as np

from gpuqrs.backends.base import CosineFit
from gpuqrs.errors import InputError, check_range

FREQUENCY_GRID = np.linspace(0, np.pi, 512)  # in radians per sample
_COST_WEIGHT = 0.8  # in eq. 10, of the largest error and the phase error; the squared error gets the rest
COEFFICIENT_BOUND = 2.0  # the optimisers search for coefficients within ± this
MAX_ORDER = 126


@dataclass(frozen=True)
class RieszProblem:
    """Approximate ω^p by G(ω) = Σ h(n) cos(nω) / cos(pπ/2), with order / 2 + 1 free coefficients h."""

    order: int = 22
    p: float = 0.5

    def __post_init__(self) -> None:
        check_range("order", self.order, 2, MAX_ORDER)
        check_range("p", self.p, 0.1, 1.0)
        if self.order % 2:
            raise InputError(f"order must be even, as a zero-phase filter has a centre tap; got {self.order}")

    @property
    def size(self) -> int:
        """Return the number of free coefficients."""
        return self.order // 2 + 1

    @property
    def gain(self) -> float:
        """Return the factor 1 / cos(pπ/2); or 1 at p = 1, where it is infinite and is folded into the coefficients."""
        return 1.0 if self.p == 1 else 1 / math.cos(self.p * math.pi / 2)

    def cosine_fit(self) -> CosineFit:
        """Return the problem's cost function (eq. 10) in the form that a backend evaluates."""
        return CosineFit(
            self.gain * np.cos(np.outer(np.arange(self.size), FREQUENCY_GRID)), FREQUENCY_GRID**self.p, _COST_WEIGHT
        )

    def taps(self, coefficients: np.ndarray) -> np.ndarray:
        """Convert the free coefficients to the order + 1 symmetric, zero-phase taps whose response is G (eq. 7)."""
        side = coefficients[1:] / 2
        return self.gain * np.concatenate([side[::-1], coefficients[:1], side])


def frequency_response(taps: np.ndarray) -> np.ndarray:
    """Return the real frequency response of symmetric taps, on the grid of 512 frequencies from 0 to π."""
    return np.cos(np.outer(FREQUENCY_GRID, np.arange(taps.size) - taps.size // 2)) @ taps


def figures_of_merit(taps: np.ndarray, p: float) -> dict[str, float]:
    """Return a filter's cost (eq. 10) and the paper's measures of its error against ω^p.

    `mame` is the maximum absolute magnitude error. The delays are the largest magnitudes, in samples.
    """
    actual = frequency_response(taps)
    error = np.abs(np.abs(actual) - FREQUENCY_GRID**p)
    # The optimisers search in float32, where a response this close to zero has no sign.
    phase = np.where(actual < -1e-6, np.pi, 0.0)
    lags = np.arange(taps.size) - taps.size // 2
    delay = (np.cos(np.outer(FREQUENCY_GRID, lags)) @ (lags * taps))[np.abs(actual) > 1e-6] / actual[
        np.abs(actual) > 1e-6
    ]
    return {
        "cost": float(_COST_WEIGHT * error.max() + (1 - _COST_WEIGHT) * (error**2).sum() + _COST_WEIGHT * phase.sum()),
        "mame": float(error.max()),
        "mame_db": float(20 * np.log10(error.max())),
        "total_error": float(error.sum()),
        "phase_error_deg": float(np.degrees(phase.max())),
        "phase_delay": float((phase[1:] / FREQUENCY_GRID[1:]).max()),
        "group_delay": float(np.abs(delay).max(initial=0)),
    }


def binomial_series(power: float, terms: int) -> np.ndarray:
    """Return the first `terms` coefficients of (1 - z⁻¹)^power, which are the Grünwald-Letnikov weights."""
    k = np.arange(1, terms)
    return np.concatenate([[1.0], np.cumprod((k - 1 - power) / k)])


def fractional_differencing(problem: RieszProblem) -> np.ndarray:
    """Return the free coefficients by fractional differencing: the first terms of (1 - z⁻¹)^p."""
    return binomial_series(problem.p, problem.size)


def tustin(problem: RieszProblem) -> np.ndarray:
    """Return the free coefficients by Tustin's method: the first terms of (2 (1 - z⁻¹) / (1 + z⁻¹))^p."""
    denominator = binomial_series(-problem.p, problem.size) * (-1.0) ** np.arange(problem.size)
    return 2**problem.p * np.convolve(binomial_series(problem.p, problem.size), denominator)[: problem.size]


def dct(problem: RieszProblem) -> np.ndarray:
    """Return the free coefficients whose response passes through ω^p at the DCT-II frequencies."""
    nodes = np.pi * (np.arange(problem.size) + 0.5) / problem.size
    series = 2 / problem.size * np.cos(np.outer(np.arange(problem.size), nodes)) @ nodes**problem.p
    series[0] /= 2
    return series / problem.gain
