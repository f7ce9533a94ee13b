"""The differentiators of Jain et al., and the fractional ones that stand in for Pan and Tompkins's."""

import numpy as np
from numpy.polynomial import Polynomial

from gpuqrs.errors import InputError, check_choice, check_range

# s = gain (1 - z⁻¹) / (1 + pole z⁻¹), with T = 1
TRANSFORMS = {"bilinear": (2.0, 1.0), "al-alaoui": (8 / 7, 1 / 7)}


def fourier_differentiator(half: int, alpha: float, windowed: bool = True) -> np.ndarray:
    """2 half + 1 taps that differentiate up to απ: eq. 17, under a Hamming window.

    Eq. 17 as printed has a gain of 1 / α in its band; these have unit gain.
    """
    check_range("alpha", alpha, 0.01, 1)
    n = np.arange(1, half + 1)
    side = alpha * np.cos(n * alpha * np.pi) / n - np.sin(n * alpha * np.pi) / (np.pi * n**2)
    taps = np.concatenate([-side[::-1], [0.0], side])
    return taps * np.hamming(taps.size) if windowed else taps


def lowpass_coefficients(terms: int) -> np.ndarray:
    """C_n of Σ C_n sin(nω): unit slope at 0 (eq. 25), and as flat at π as the terms allow (eq. 28)."""
    # That response is sin(ω) cos(ω/2)^(2 terms - 2), which avoids eq. 28's ill-conditioned system.
    taps = np.array([0.5, 0.0, -0.5])
    for _ in range(terms - 1):
        taps = np.convolve(taps, [0.25, 0.5, 0.25])
    return 2 * taps[:terms][::-1]


def lowpass_differentiator(terms: int) -> np.ndarray:
    """The taps whose response is j Σ C_n sin(nω), eq. 6."""
    side = lowpass_coefficients(terms) / 2
    return np.concatenate([side[::-1], [0.0], -side])


def differentiator_error(coefficients: np.ndarray, alpha: float) -> float:
    """The squared error of Σ C_n sin(nω) against ω over ±απ, eq. 21."""
    nodes, weights = np.polynomial.legendre.leggauss(32 + 4 * len(coefficients))
    w = alpha * np.pi * nodes
    error = w - np.sin(np.outer(w, np.arange(1, len(coefficients) + 1))) @ coefficients
    return float(alpha * np.pi * weights @ error**2)


def sampling_rate(cutoff: float, alpha: float) -> float:
    """The rate that puts `cutoff` hertz at απ, eq. 30."""
    return 2 * cutoff / alpha


def continued_fraction(alpha: float, order: int) -> tuple[Polynomial, Polynomial]:
    """Numerator and denominator in s of the continued fraction for s^α, cut after 2 `order` terms."""
    x = Polynomial([-1.0, 1.0])
    top, bottom = Polynomial([0.0]), Polynomial([1.0])
    for term in range(2 * order, 0, -1):  # (1 + x)^α = 1 + αx / (1 + (1 - α)x / (2 + (1 + α)x / (3 + ...
        k = term // 2
        factor, base = (k + alpha, term) if term % 2 else (k - alpha, 2)
        top, bottom = factor * x * bottom, base * bottom + top
    return bottom + top, bottom


def fractional_differentiator(alpha: float, order: int, transform: str) -> tuple[np.ndarray, np.ndarray]:
    """Stable (b, a), in powers of z⁻¹, that approximate s^α."""
    gain, pole = TRANSFORMS[check_choice("transform", transform, TRANSFORMS)]
    above, below = gain * Polynomial([1.0, -1.0]), Polynomial([1.0, pole])

    def substitute(polynomial: Polynomial) -> np.ndarray:
        terms = [c * above**k * below ** (order - k) for k, c in enumerate(polynomial.coef)]
        return sum(terms, Polynomial([0.0])).coef

    b, a = map(substitute, continued_fraction(alpha, order))
    if abs(a[0]) < 1e-12 or np.abs(np.roots(a)).max(initial=0) > 1 - 1e-6:
        raise InputError(f"the {transform} differentiator of order {order} is not stable at alpha = {alpha}")
    return b / a[0], a / a[0]
