"""Design the differentiators of Jain et al., and the fractional ones that replace that of Pan and Tompkins.

Equation numbers are those of Jain et al., and frequencies ω are in radians per sample.
"""

import numpy as np
from numpy.polynomial import Polynomial

from gpuqrs.errors import InputError, check_choice, check_range

# Each map from s to z as (gain, pole), where s = gain (1 - z⁻¹) / (1 + pole z⁻¹), with T = 1
TRANSFORMS = {"bilinear": (2.0, 1.0), "al-alaoui": (8 / 7, 1 / 7)}


def fourier_differentiator(half_length: int, alpha: float, windowed: bool = True) -> np.ndarray:
    """Return 2 × `half_length` + 1 taps that differentiate up to απ (eq. 17), under a Hamming window if `windowed`.

    Eq. 17 as printed has a gain of 1 / α in its band; these have unit gain.
    """
    check_range("alpha", alpha, 0.01, 1)
    n = np.arange(1, half_length + 1)
    side = alpha * np.cos(n * alpha * np.pi) / n - np.sin(n * alpha * np.pi) / (np.pi * n**2)
    taps = np.concatenate([-side[::-1], [0.0], side])
    return taps * np.hamming(taps.size) if windowed else taps


def lowpass_coefficients(terms: int) -> np.ndarray:
    """Return the coefficients C_n of a low-pass differentiator whose magnitude response is Σ C_n sin(nω).

    It has unit slope at 0 (eq. 25), and is as flat at π as the number of terms allows (eq. 28).
    """
    # The response is sin(ω) cos(ω/2)^(2 terms - 2), which avoids eq. 28's ill-conditioned system.
    taps = np.array([0.5, 0.0, -0.5])
    for _ in range(terms - 1):
        taps = np.convolve(taps, [0.25, 0.5, 0.25])
    return 2 * taps[:terms][::-1]


def lowpass_differentiator(terms: int) -> np.ndarray:
    """Return the taps of the low-pass differentiator, whose response is j Σ C_n sin(nω) (eq. 6)."""
    side = lowpass_coefficients(terms) / 2
    return np.concatenate([side[::-1], [0.0], -side])


def differentiator_error(coefficients: np.ndarray, alpha: float) -> float:
    """Integrate the squared error of the response Σ C_n sin(nω) against the ideal ω over ±απ (eq. 21)."""
    nodes, weights = np.polynomial.legendre.leggauss(32 + 4 * len(coefficients))
    omega = alpha * np.pi * nodes
    error = omega - np.sin(np.outer(omega, np.arange(1, len(coefficients) + 1))) @ coefficients
    return float(alpha * np.pi * weights @ error**2)


def sampling_rate(cutoff_hz: float, alpha: float) -> float:
    """Return the sampling rate in hertz that puts `cutoff_hz` at απ (eq. 30)."""
    return 2 * cutoff_hz / alpha


def continued_fraction(alpha: float, order: int) -> tuple[Polynomial, Polynomial]:
    """Return the numerator and denominator, in s, of the continued fraction for s^α with 2 × `order` terms."""
    x = Polynomial([-1.0, 1.0])
    top, bottom = Polynomial([0.0]), Polynomial([1.0])
    for term in range(2 * order, 0, -1):  # (1 + x)^α = 1 + αx / (1 + (1 - α)x / (2 + (1 + α)x / (3 + ...
        k = term // 2
        factor, base = (k + alpha, term) if term % 2 else (k - alpha, 2)
        top, bottom = factor * x * bottom, base * bottom + top
    return bottom + top, bottom


def fractional_differentiator(alpha: float, order: int, transform: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the numerator and denominator, in powers of z⁻¹, of a recursive filter that approximates s^α.

    A filter that is not stable raises `InputError`.
    """
    gain, pole = TRANSFORMS[check_choice("transform", transform, TRANSFORMS)]
    s_numerator, s_denominator = gain * Polynomial([1.0, -1.0]), Polynomial([1.0, pole])

    def substitute(polynomial: Polynomial) -> np.ndarray:
        """Substitute the transform for s, clear its denominator, and return the coefficients in powers of z⁻¹."""
        terms = [
            coefficient * s_numerator**k * s_denominator ** (order - k) for k, coefficient in enumerate(polynomial.coef)
        ]
        return sum(terms, Polynomial([0.0])).coef

    numerator, denominator = map(substitute, continued_fraction(alpha, order))
    if abs(denominator[0]) < 1e-12 or np.abs(np.roots(denominator)).max(initial=0) > 1 - 1e-6:
        raise InputError(f"the {transform} differentiator of order {order} is not stable at alpha = {alpha}")
    return numerator / denominator[0], denominator / denominator[0]
