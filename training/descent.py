"""Compute gradient steps by SOAP: Adam in the eigenbasis of each weight matrix's gradients (Vyas et al. 2024).

Neighbouring samples of a waveform are nearly equal, so plain Adam learns a peak's outline long before its details.
"""

import numpy as np

_MEAN_DECAY = 0.95  # Adam's beta 1, for the moving average of the gradient
_SQUARE_DECAY = 0.99  # Adam's beta 2, for the moving averages of its square and its covariances
_COVARIANCE_PERIOD = 4  # steps between updates of the covariances
_EIGENBASIS_PERIOD = 200  # steps between updates of the eigenbasis
_TINY = 1e-20  # keeps dead units' moments away from denormal numbers, which are slow


class SoapOptimizer:
    """Hold the optimiser's state for one layer, whose bias is the last row of its weight matrix."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._steps = 0
        self._mean, self._mean_square = np.zeros((2, *shape), np.float32)
        self._left_basis, self._right_basis = (np.eye(size, dtype=np.float32) for size in shape)
        self._row_covariance, self._column_covariance = (np.zeros((size, size), np.float32) for size in shape)

    def _update_eigenbasis(self) -> None:
        """Recompute the eigenbasis from the gradients' covariances, and rotate Adam's moments into it."""
        left, right = (
            np.linalg.eigh(covariance.astype(float))[1].astype(np.float32)
            for covariance in (self._row_covariance, self._column_covariance)
        )
        row_rotation, column_rotation = left.T @ self._left_basis, self._right_basis.T @ right
        self._mean = row_rotation @ self._mean @ column_rotation
        self._mean_square = row_rotation**2 @ self._mean_square @ column_rotation**2
        self._left_basis, self._right_basis = left, right

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """Update the state with a gradient, and return the step to subtract, before scaling by the learning rate."""
        self._steps += 1
        if self._steps % _COVARIANCE_PERIOD == 1:
            self._row_covariance += (1 - _SQUARE_DECAY) * (gradient @ gradient.T - self._row_covariance) + _TINY
            self._column_covariance += (1 - _SQUARE_DECAY) * (gradient.T @ gradient - self._column_covariance) + _TINY
        if self._steps % _EIGENBASIS_PERIOD == 10:
            self._update_eigenbasis()
        rotated = self._left_basis.T @ gradient @ self._right_basis
        self._mean += (1 - _MEAN_DECAY) * (rotated - self._mean) + _TINY
        self._mean_square += (1 - _SQUARE_DECAY) * (rotated * rotated - self._mean_square) + _TINY
        return self._left_basis @ (self._mean / (np.sqrt(self._mean_square) + 1e-7)) @ self._right_basis.T
