"""Fit a small dense network with ReLU activations in plain NumPy."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from gpuqrs._util.signals import slice_into_pieces
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Network
from training.descent import SoapOptimizer

# Takes a batch's outputs and their row numbers in the inputs, and returns the loss's gradient at those outputs.
Gradient = Callable[[np.ndarray, np.ndarray], np.ndarray]
_BATCH_SIZE = 512
_LEARNING_RATE = 0.01
_WEIGHT_DECAY = 0.05
_QUANTISATION_SCALE = 2048  # the integer that stands for 1.0 in a quantised input
_SAMPLING_ROUNDS = 4  # each row's error is measured again between rounds, for importance sampling
_SAMPLING_FLOOR = 0.35  # added to each row's relative error, so that easy rows are drawn too


def quantise(inputs: np.ndarray) -> np.ndarray:
    """Convert inputs to fixed-point int16, which takes half the memory and converts far faster than float16."""
    return np.rint(np.clip(inputs * _QUANTISATION_SCALE, -32767, 32767)).astype(np.int16)


def dequantise(inputs: np.ndarray) -> np.ndarray:
    """Convert fixed-point int16 inputs back to float32."""
    values = inputs.astype(np.float32)
    values *= 1 / _QUANTISATION_SCALE
    return values


def sigmoid(x: np.ndarray) -> np.ndarray:
    """Convert logits to probabilities, clipping them to avoid overflow."""
    return 1 / (1 + np.exp(-np.clip(x, -30, 30)))


def logistic_gradient(target: np.ndarray, weight: np.ndarray) -> Gradient:
    """Return the gradient function of a weighted logistic loss, for a network whose first output is a logit."""

    def gradient(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the loss's gradient for a batch, which is zero for every output but the first."""
        result = np.zeros_like(outputs)
        result[:, 0] = (sigmoid(outputs[:, 0]) - target[rows]) * weight[rows]
        return result

    return gradient


def predict(network: Network, inputs: np.ndarray) -> np.ndarray:
    """Run a network on the CPU over quantised inputs, a piece at a time to limit memory."""
    parts = (dequantise(inputs[piece]) for piece in slice_into_pieces(len(inputs), 1 << 14))
    return np.concatenate([get_backend("cpu").network(part, network) for part in parts])


def _initial_weights(inputs: int, outputs: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a layer's initial weight matrix, with a zero bias as its last row."""
    weights = rng.standard_normal((inputs, outputs)) / np.sqrt(inputs)
    return np.vstack([weights, np.zeros(outputs)], dtype=np.float32)


def _fold_standardisation(matrices: list[np.ndarray], mean: np.ndarray, deviation: np.ndarray) -> Network:
    """Build a network that takes raw inputs, by folding their standardisation into the first layer."""
    (weights, bias), *rest = [(matrix[:-1].copy(), matrix[-1].copy()) for matrix in matrices]
    weights /= deviation[:, None]
    return Network.from_layers([(weights, bias - mean @ weights), *rest])


def _sample_by_error(errors: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw rows with probabilities that grow with their errors, and return them with importance weights.

    The weights keep the gradient unbiased.
    """
    relative_probabilities = errors / errors.mean() + _SAMPLING_FLOOR
    relative_probabilities /= relative_probabilities.mean()
    cumulative = np.cumsum(relative_probabilities, dtype=np.float64)
    rows = rng.permutation(np.searchsorted(cumulative, (np.arange(count) + rng.random()) * (cumulative[-1] / count)))
    return rows, 1 / relative_probabilities[rows]


def fit(
    inputs: np.ndarray, hidden_widths: tuple[int, ...], gradient: Gradient, steps: int, rng: np.random.Generator
) -> Network:
    """Fit a network with 16 outputs on quantised inputs, by following a loss's `gradient` for `steps` batches.

    The network that is returned takes plain float inputs: their standardisation is folded into its first layer.
    """
    sample = dequantise(inputs[:: len(inputs) // 100_000 + 1])
    mean = sample.mean(axis=0)
    deviation = np.sqrt(sample.var(axis=0) + 0.01)
    matrices = [
        _initial_weights(fan_in, fan_out, rng)
        for fan_in, fan_out in itertools.pairwise((inputs.shape[1], *hidden_widths, 16))
    ]
    optimizers = [SoapOptimizer(matrix.shape) for matrix in matrices]
    scale, shift = (np.tile(row, (_BATCH_SIZE, 1)) for row in (1 / (_QUANTISATION_SCALE * deviation), mean / deviation))
    ones, all_rows = np.ones(_BATCH_SIZE, np.float32), np.arange(len(inputs))
    steps_per_round, errors = steps // _SAMPLING_ROUNDS + 1, np.ones(len(inputs), np.float32)
    for step in range(1, steps + 1):
        step_in_round = (step - 1) % steps_per_round
        if step_in_round == 0 and step > 1:
            outputs = predict(_fold_standardisation(matrices, mean, deviation), inputs)
            for piece in slice_into_pieces(len(inputs), 1 << 14):
                errors[piece] = np.linalg.norm(gradient(outputs[piece], all_rows[piece]), axis=1) + 1e-9
        if step_in_round == 0:
            drawn, importance_weights = (
                part.reshape(steps_per_round, _BATCH_SIZE)
                for part in _sample_by_error(errors, steps_per_round * _BATCH_SIZE, rng)
            )
        rows = drawn[step_in_round]
        # The forward pass, on standardised inputs.
        activations = [inputs.take(rows, axis=0).astype(np.float32)]
        activations[0] *= scale
        activations[0] -= shift
        for matrix in matrices:
            out = activations[-1] @ matrix[:-1]
            out += matrix[-1]
            activations.append(out if matrix is matrices[-1] else np.maximum(out, 0, out=out))
        # The backward pass, with a learning rate that warms up and then falls linearly to zero.
        output_gradient = gradient(activations.pop(), rows) * (
            importance_weights[step_in_round, :, None] / _BATCH_SIZE
        ).astype(np.float32)
        learning_rate = _LEARNING_RATE * min(step / 500, 1) * (1 - step / steps)
        for matrix, optimizer in zip(reversed(matrices), reversed(optimizers), strict=True):
            layer_input = activations.pop()
            weight_gradient = np.vstack([layer_input.T @ output_gradient, ones @ output_gradient])
            if activations:
                output_gradient = output_gradient @ matrix[:-1].T
                output_gradient *= layer_input > 0
            matrix -= learning_rate * (optimizer.direction(weight_gradient) + _WEIGHT_DECAY * matrix)
    return _fold_standardisation(matrices, mean, deviation)


def average_networks(members: list[Network]) -> Network:
    """Combine networks of equal depth into one whose output is the mean of theirs.

    Each member alone goes wrong on a few kinds of ECG, and these differ from one member to the next.
    """
    layers = []
    for depth, member_layers in enumerate(zip(*(member.layers for member in members), strict=True)):
        weights, biases = zip(*member_layers, strict=True)
        if depth == len(members[0].layers) - 1:
            layers.append((np.vstack(weights) / len(members), np.mean(biases, axis=0)))
        else:
            layers.append((block_diag(*weights) if depth else np.hstack(weights), np.concatenate(biases)))
    return Network.from_layers(layers)
