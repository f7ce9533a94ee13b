"""Fitting a small dense network with Adam, in plain NumPy."""

import itertools
from collections.abc import Callable

import numpy as np

from gpuqrs._signals import pieces
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Layers

Gradient = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the loss, from outputs and their row numbers
_BATCH = 512
_RATE = 4e-3
_DECAY = 0.06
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


def outputs_of(layers: Layers, inputs: np.ndarray) -> np.ndarray:
    parts = (unpacked(inputs[piece]) for piece in pieces(len(inputs), 1 << 14))
    return np.concatenate([get_backend("cpu").network(part, layers) for part in parts])


def _unscaled(values: list[np.ndarray], mean: np.ndarray, spread: np.ndarray) -> Layers:
    first = values[0] / spread[:, None]
    own = [first, values[1] - mean @ first, *(value.copy() for value in values[2:])]
    return list(zip(own[::2], own[1::2], strict=True))


def _hard_rows(errors: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows drawn more often the more wrong they are, and the weights that keep the gradient unbiased."""
    chances = errors / errors.mean() + _EVEN_SHARE
    chances /= chances.mean()
    ends = np.cumsum(chances, dtype=np.float64)
    rows = rng.permutation(np.searchsorted(ends, (np.arange(count) + rng.random()) * (ends[-1] / count)))
    return rows, 1 / chances[rows]


def fit(
    inputs: np.ndarray, hidden: tuple[int, ...], gradient: Gradient, steps: int, rng: np.random.Generator
) -> Layers:
    """From packed inputs, layers that take plain ones: their standardisation is folded into the first."""
    sample = unpacked(inputs[:: len(inputs) // 100_000 + 1])
    mean, spread = sample.mean(axis=0), np.sqrt(sample.var(axis=0) + 0.01)
    shapes = [shape for a, b in itertools.pairwise((inputs.shape[1], *hidden, 16)) for shape in ((a, b), (b,))]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    flat, slope, first, second = np.zeros((4, ends[-1]), np.float32)
    values, slopes = (
        [p.reshape(s) for p, s in zip(np.split(v, ends[:-1]), shapes, strict=True)] for v in (flat, slope)
    )
    for weights in values[::2]:
        weights[:] = rng.standard_normal(weights.shape) / np.sqrt(len(weights))
    scale, shift = (np.tile(row, (_BATCH, 1)) for row in (1 / (_STEPS * spread), mean / spread))
    ones, every = np.ones(_BATCH, np.float32), np.arange(len(inputs))
    per_round, errors = steps // _ROUNDS + 1, np.ones(len(inputs), np.float32)
    for step in range(1, steps + 1):
        turn = (step - 1) % per_round
        if turn == 0 and step > 1:
            outputs = outputs_of(_unscaled(values, mean, spread), inputs)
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
        for k in range(0, len(values), 2):
            out = layers[-1] @ values[k]
            out += values[k + 1]
            layers.append(out if k == len(values) - 2 else np.maximum(out, 0, out=out))
        back = gradient(layers.pop(), rows) * (corrections[turn, :, None] / _BATCH).astype(np.float32)
        for k in range(len(values) - 2, -1, -2):
            below = layers.pop()
            slopes[k][:], slopes[k + 1][:] = below.T @ back, ones @ back
            if k:
                back = back @ values[k].T
                back *= below > 0
        rate = _RATE * min(step / 500, 1) * (1 - step / steps)
        # The small constants keep dead units' moments away from denormal numbers, which are slow.
        first += 0.1 * (slope - first) + 1e-20
        second += 0.005 * (slope * slope - second) + 1e-20
        flat -= rate * (first / (np.sqrt(second) + 1e-7) + _DECAY * flat)
    return _unscaled(values, mean, spread)
