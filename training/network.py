"""Fitting a small dense network in plain NumPy."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from gpuqrs._util.signals import pieces
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Network
from training.descent import Descent

Gradient = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the loss, from outputs and their row numbers
_BATCH = 512
_RATE = 0.01
_DECAY = 0.05
_STEPS = 2048  # to a unit, in a packed input
_ROUNDS = 4  # after each, the rows' errors are measured again
_EVEN_SHARE = 0.35


def packed(inputs: np.ndarray) -> np.ndarray:
    """Inputs are held as int16, which is half the memory and converts far faster than float16."""
    return np.rint(np.clip(inputs * _STEPS, -32767, 32767)).astype(np.int16)


def unpacked(inputs: np.ndarray) -> np.ndarray:
    values = inputs.astype(np.float32)
    values *= 1 / _STEPS
    return values


def sigmoid(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.clip(x, -30, 30)))


def of_first_output(target: np.ndarray, weight: np.ndarray) -> Gradient:
    """For a network that gives one log-odds."""

    def gradient(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        result = np.zeros_like(out)
        result[:, 0] = (sigmoid(out[:, 0]) - target[rows]) * weight[rows]
        return result

    return gradient


def outputs_of(network: Network, inputs: np.ndarray) -> np.ndarray:
    parts = (unpacked(inputs[piece]) for piece in pieces(len(inputs), 1 << 14))
    return np.concatenate([get_backend("cpu").network(part, network) for part in parts])


def _first_guess(inputs: int, outputs: int, rng: np.random.Generator) -> np.ndarray:
    """A layer's weights, with its bias as a last row."""
    weights = rng.standard_normal((inputs, outputs)) / np.sqrt(inputs)
    return np.vstack([weights, np.zeros(outputs)], dtype=np.float32)


def _unscaled(matrices: list[np.ndarray], mean: np.ndarray, spread: np.ndarray) -> Network:
    (weights, bias), *rest = [(matrix[:-1].copy(), matrix[-1].copy()) for matrix in matrices]
    weights /= spread[:, None]
    return Network.of([(weights, bias - mean @ weights), *rest])


def _hard_rows(errors: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows drawn more often the more wrong they are, and the weights that keep the gradient unbiased."""
    chances = errors / errors.mean() + _EVEN_SHARE
    chances /= chances.mean()
    ends = np.cumsum(chances, dtype=np.float64)
    rows = rng.permutation(np.searchsorted(ends, (np.arange(count) + rng.random()) * (ends[-1] / count)))
    return rows, 1 / chances[rows]


def fit(
    inputs: np.ndarray, hidden: tuple[int, ...], gradient: Gradient, steps: int, rng: np.random.Generator
) -> Network:
    """From packed inputs, a network that takes plain ones: their standardisation is folded into its first layer."""
    sample = unpacked(inputs[:: len(inputs) // 100_000 + 1])
    mean, spread = sample.mean(axis=0), np.sqrt(sample.var(axis=0) + 0.01)
    matrices = [_first_guess(a, b, rng) for a, b in itertools.pairwise((inputs.shape[1], *hidden, 16))]
    descents = [Descent(matrix.shape) for matrix in matrices]
    scale, shift = (np.tile(row, (_BATCH, 1)) for row in (1 / (_STEPS * spread), mean / spread))
    ones, every = np.ones(_BATCH, np.float32), np.arange(len(inputs))
    per_round, errors = steps // _ROUNDS + 1, np.ones(len(inputs), np.float32)
    for step in range(1, steps + 1):
        turn = (step - 1) % per_round
        if turn == 0 and step > 1:
            outputs = outputs_of(_unscaled(matrices, mean, spread), inputs)
            for piece in pieces(len(inputs), 1 << 14):
                errors[piece] = np.linalg.norm(gradient(outputs[piece], every[piece]), axis=1) + 1e-9
        if turn == 0:
            drawn, corrections = (
                part.reshape(per_round, _BATCH) for part in _hard_rows(errors, per_round * _BATCH, rng)
            )
        rows = drawn[turn]
        layers = [inputs.take(rows, axis=0).astype(np.float32)]
        layers[0] *= scale
        layers[0] -= shift
        for matrix in matrices:
            out = layers[-1] @ matrix[:-1]
            out += matrix[-1]
            layers.append(out if matrix is matrices[-1] else np.maximum(out, 0, out=out))
        back = gradient(layers.pop(), rows) * (corrections[turn, :, None] / _BATCH).astype(np.float32)
        rate = _RATE * min(step / 500, 1) * (1 - step / steps)
        for matrix, descent in zip(reversed(matrices), reversed(descents), strict=True):
            below = layers.pop()
            slope = np.vstack([below.T @ back, ones @ back])
            if layers:
                back = back @ matrix[:-1].T
                back *= below > 0
            matrix -= rate * (descent.direction(slope) + _DECAY * matrix)
    return _unscaled(matrices, mean, spread)


def committee(members: list[Network]) -> Network:
    """One network that gives the mean of several. Each alone has its own few kinds of ECG on which it goes astray."""
    layers = []
    for place, same in enumerate(zip(*(member.layers for member in members), strict=True)):
        weights, biases = zip(*same, strict=True)
        if place == len(members[0].layers) - 1:
            layers.append((np.vstack(weights) / len(members), np.mean(biases, axis=0)))
        else:
            layers.append((block_diag(*weights) if place else np.hstack(weights), np.concatenate(biases)))
    return Network.of(layers)
