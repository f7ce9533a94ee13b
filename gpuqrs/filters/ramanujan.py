"""The Ramanujan filter bank of Mukhopadhyay and Krishnan (2022)."""

import numpy as np


def ramanujan_sum(q: int) -> np.ndarray:
    """One period of c_q(n), eq. 1."""
    coprime = np.flatnonzero(np.gcd(np.arange(q), q) == 1)
    return np.rint(np.cos(2 * np.pi * np.outer(np.arange(q), coprime) / q).sum(axis=1))


def ramanujan_filter(q: int, repeats: int = 2) -> np.ndarray:
    """`repeats` periods of c_q(n) at unit norm, eqs. 7 and 8."""
    taps = np.tile(ramanujan_sum(q), repeats)
    return taps / np.linalg.norm(taps)
