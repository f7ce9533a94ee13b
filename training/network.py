"""Fitting a small dense network with Adam, in plain NumPy."""

import itertools
from collections.abc import Callable

import numpy as np

from gpuqrs.backends.base import Layers

Gradient = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the loss, from outputs and their row numbers
_BATCH = 512
_RATE = 4e-3
_DECAY = 0.02


def sigmoid(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.clip(x, -30, 30)))


def fit(
    inputs: np.ndarray, hidden: tuple[int, ...], gradient: Gradient, steps: int, rng: np.random.Generator
) -> Layers:
    """Layers that take the inputs as they are: their standardisation is folded into the first."""
    sample = inputs[:: len(inputs) // 200_000 + 1].astype(np.float32)
    mean, spread = sample.mean(axis=0), np.sqrt(sample.var(axis=0) + 0.01)
    shapes = [shape for a, b in itertools.pairwise((inputs.shape[1], *hidden, 16)) for shape in ((a, b), (b,))]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    flat, slope, first, second = np.zeros((4, ends[-1]), np.float32)
    values, slopes = (
        [p.reshape(s) for p, s in zip(np.split(v, ends[:-1]), shapes, strict=True)] for v in (flat, slope)
    )
    for weights in values[::2]:
        weights[:] = rng.standard_normal(weights.shape) / np.sqrt(len(weights))
    for step in range(1, steps + 1):
        rows = rng.integers(len(inputs), size=_BATCH)
        layers = [(inputs.take(rows, axis=0) - mean) / spread]
        for k in range(0, len(values), 2):
            out = layers[-1] @ values[k] + values[k + 1]
            layers.append(out if k == len(values) - 2 else np.maximum(out, 0, out=out))
        back = gradient(layers.pop(), rows).astype(np.float32) / np.float32(_BATCH)
        for k in range(len(values) - 2, -1, -2):
            below = layers.pop()
            slopes[k][:], slopes[k + 1][:] = below.T @ back, back.sum(axis=0)
            if k:
                back = (back @ values[k].T) * (below > 0)
        rate = _RATE * min(step / 500, 1) * (1 - step / steps)
        # The small constants keep dead units' moments away from denormal numbers, which are slow.
        first += 0.1 * (slope - first) + 1e-20
        second += 0.005 * (slope * slope - second) + 1e-20
        flat -= rate * (first / (np.sqrt(second) + 1e-7) + _DECAY * flat)
    values[0] /= spread[:, None]
    values[1] -= mean @ values[0]
    return [(w.copy(), b.copy()) for w, b in zip(values[::2], values[1::2], strict=True)]
