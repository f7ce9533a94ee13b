"""Design the filters of the Ramanujan filter bank of Mukhopadhyay and Krishnan (2022)."""

import numpy as np


def ramanujan_sum(period: int) -> np.ndarray:
    """Return one period of the Ramanujan sum c_q(n), where q is `period` (eq. 1)."""
    coprime = np.flatnonzero(np.gcd(np.arange(period), period) == 1)
    return np.rint(np.cos(2 * np.pi * np.outer(np.arange(period), coprime) / period).sum(axis=1))


def ramanujan_filter(period: int, repeats: int = 2) -> np.ndarray:
    """Return the taps of one filter: `repeats` periods of the Ramanujan sum, at unit norm (eqs. 7 and 8)."""
    taps = np.tile(ramanujan_sum(period), repeats)
    return taps / np.linalg.norm(taps)
