"""Steps down a noisy gradient: Adam, for each matrix in the eigenbasis of its own gradients (Vyas et al. 2024).

Neighbouring samples of a waveform are nearly equal, so plain Adam learns a peak's outline long before its details.
"""

import numpy as np

_MEMORY, _LONG_MEMORY = 0.95, 0.99  # of the gradient, and of its square
_GATHER_EVERY, _TURN_EVERY = 4, 200  # steps
_TINY = 1e-20  # keeps dead units' moments away from denormal numbers, which are slow


class Descent:
    """For one layer, whose bias is the last row of its matrix."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._steps = 0
        self._mean, self._square = np.zeros((2, *shape), np.float32)
        self._left, self._right = (np.eye(size, dtype=np.float32) for size in shape)
        self._of_rows, self._of_columns = (np.zeros((size, size), np.float32) for size in shape)

    def _turn(self) -> None:
        """Take up the present eigenbasis, and carry the moments over to it."""
        left, right = (
            np.linalg.eigh(own.astype(float))[1].astype(np.float32) for own in (self._of_rows, self._of_columns)
        )
        of_rows, of_columns = left.T @ self._left, self._right.T @ right
        self._mean = of_rows @ self._mean @ of_columns
        self._square = of_rows**2 @ self._square @ of_columns**2
        self._left, self._right = left, right

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        self._steps += 1
        if self._steps % _GATHER_EVERY == 1:
            self._of_rows += (1 - _LONG_MEMORY) * (gradient @ gradient.T - self._of_rows) + _TINY
            self._of_columns += (1 - _LONG_MEMORY) * (gradient.T @ gradient - self._of_columns) + _TINY
        if self._steps % _TURN_EVERY == 10:
            self._turn()
        turned = self._left.T @ gradient @ self._right
        self._mean += (1 - _MEMORY) * (turned - self._mean) + _TINY
        self._square += (1 - _LONG_MEMORY) * (turned * turned - self._square) + _TINY
        return self._left @ (self._mean / (np.sqrt(self._square) + 1e-7)) @ self._right.T
