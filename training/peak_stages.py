"""Fitting the networks that see a peak's waveform."""

import numpy as np

from gpuqrs.backends.base import Network, Patch
from gpuqrs.detectors.learned.evidence import FIRST_SHAPE, SHAPE_STEP
from gpuqrs.detectors.learned.morphology import rescoring, shape
from gpuqrs.scoring.annotations import S, V
from training.dataset import Reel, on_axis
from training.example import within
from training.network import fit, of_first_output, outputs_of, sigmoid, unpacked

_ON_SPIKE = 0.04  # seconds
_TYPICAL_PEAKS = 130  # an example with more has each count for less
_MODELS = 8  # of an example's own beats, on which each query is tried
_MODEL_ODDS = 2.0  # from which a beat can be one
_SCRUTINISED_UP_TO = 5.0  # log-odds: somewhat beyond those that the detector asks about
SHAPE_LAYERS, SCRUTINY_LAYERS = (96, 48), (144, 96)


def _shape_targets(reel: Reel) -> tuple[np.ndarray, np.ndarray]:
    """What each output of the shape network should be at each peak, and how much that counts."""
    row, time = reel.peaks.row, on_axis(reel.peaks.row, reel.peaks.time)
    beat, is_beat, used = reel.targets(time, np.log(np.abs(reel.peaks.value)))
    kind, is_natural = reel.classes[beat], is_beat & reel.natural[row]
    is_spike = within(time, reel.spikes[:, None] + (-_ON_SPIKE, _ON_SPIKE)) & ~is_beat
    targets, weights = np.zeros((2, row.size, shape.FIBRILLATION + 1), np.float32)
    for output, target, weight in (
        (shape.BEAT, is_beat, 1.0),
        (shape.VENTRICULAR, kind == V, 0.5 * (is_beat & (kind <= V))),
        (shape.SUPRAVENTRICULAR, kind == S, 0.3 * (is_natural & (kind <= V))),
        (shape.LAG, is_beat * (reel.beats[beat] - time) / shape.LAG_UNIT, 0.15 * is_beat),
        (shape.SPIKE, is_spike, 0.5 * (is_spike | is_beat | ~reel.has_unknown_spikes[row])),
        (shape.FIBRILLATION, within(time, reel.fibrillation), 0.15 * is_natural),
    ):
        targets[:, output], weights[:, output] = target, weight * used
    return targets, weights


def _thinned(reel: Reel, rng: np.random.Generator) -> np.ndarray:
    """Many examples teach more than long ones."""
    return rng.random(reel.peaks.row.size) * np.bincount(reel.peaks.row)[reel.peaks.row] < _TYPICAL_PEAKS


def _columns(patch: Patch) -> slice:
    return slice(patch.column, patch.column + patch.size)


def _summary(beats: np.ndarray) -> Network:
    """The mean height around a peak, then the main components of the QRS complex and of the waves around it."""
    matrix = np.zeros((shape.INPUTS, 16))
    matrix[_columns(shape.NEAR), 0] = 3 / shape.NEAR.size
    fast, slow = np.hanning(34)[1:-1] ** 0.5, np.pad(np.hanning(22)[1:-1] ** 0.5, (7, 5))
    for patch, taper, place, gain in ((shape.FAST, fast, slice(1, 9), 1.4), (shape.SLOW, slow, slice(9, 15), 0.6)):
        tapered = beats[:, _columns(patch)] * taper
        axes = np.linalg.eigh(tapered.T @ tapered)[1][:, ::-1][:, : place.stop - place.start]
        matrix[_columns(patch), place] = gain * taper[:, None] * axes
    return Network.of([(matrix / SHAPE_STEP, np.zeros(16))])


def fit_shape(reel: Reel, steps: int, rng: np.random.Generator) -> dict[str, Network]:
    """The sieve, and then the shape network on what that lets through and a few of the rest."""
    target, weight = _shape_targets(reel)
    rows = np.flatnonzero(_thinned(reel, rng) & (weight[:, shape.BEAT] > 0))
    x, is_beat = reel.inputs[rows], target[rows, shape.BEAT] > 0
    summary = _summary(unpacked(x[np.flatnonzero(is_beat)[::7]]).astype(np.float64))
    sieve = fit(x, (16,), of_first_output(is_beat, np.ones(len(x), np.float32)), steps // 4, rng)
    passes = is_beat | (outputs_of(sieve, x)[:, shape.BEAT] > shape.SIEVE_ODDS) | (rng.random(len(x)) < 0.1)
    x, target, weight = x[passes], target[rows[passes]], weight[rows[passes]]

    def gradient(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        wanted, result, used = target.take(rows, axis=0), np.zeros_like(out), target.shape[1]
        result[:, :used] = sigmoid(out[:, :used]) - wanted
        result[:, shape.LAG] = np.clip(6 * (out[:, shape.LAG] - wanted[:, shape.LAG]), -1, 1)  # absolute error
        result[:, :used] *= weight.take(rows, axis=0)
        return result

    return {"sieve": sieve, "shape": fit(x, SHAPE_LAYERS, gradient, steps, rng), "summary": summary}


class _Models:
    """Each example's clear beats, and what a query multiplies when a peak is compared with them."""

    def __init__(self, reel: Reel, is_model: np.ndarray, summary: Network) -> None:
        self._row, self._polarity = reel.peaks.row, np.sign(reel.peaks.value)
        self._height, self._peak = np.log2(np.abs(reel.peaks.value)), np.flatnonzero(is_model)
        self._first = np.searchsorted(self._row[self._peak], np.arange(reel.seconds.size + 1))
        shapes = outputs_of(summary, reel.inputs[self._peak])[:, FIRST_SHAPE : FIRST_SHAPE + rescoring.MATCHED_SHAPES]
        self._terms = np.zeros((self._peak.size, rescoring.WIDTH), np.float32)
        self._terms[:, : rescoring.MATCHED_SHAPES] = shapes * SHAPE_STEP * self._polarity[self._peak, None]
        self._terms[:, rescoring.OVER] = self._height[self._peak]

    def draw(self, peaks: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The terms, as (peaks, models, outputs), and which of the models are real and not the peak itself."""
        first, stop = self._first[self._row[peaks], None], self._first[self._row[peaks] + 1, None]
        drawn = first + (rng.random((peaks.size, _MODELS)) * (stop - first)).astype(np.int64)
        terms = self._terms.take(drawn, axis=0, mode="clip")
        over = self._height[peaks, None] - terms[..., rescoring.OVER]
        over = np.clip(over, -rescoring.FURTHEST_OVER, rescoring.FURTHEST_OVER)
        terms *= self._polarity[peaks, None, None]
        terms[..., rescoring.CONSTANT], terms[..., rescoring.OVER], terms[..., rescoring.OVER_SQUARED] = (
            1,
            over,
            over**2,
        )
        return terms, (stop > first) & (self._peak.take(drawn, mode="clip") != peaks[:, None])


def fit_scrutiny(reel: Reel, networks: dict[str, Network], steps: int, rng: np.random.Generator) -> Network:
    """The query is fitted so that the log of its mean exponential over some models completes the log-odds."""
    odds = outputs_of(networks["shape"], reel.inputs)[:, shape.BEAT]
    _, is_beat, used = reel.targets(on_axis(reel.peaks.row, reel.peaks.time), np.log(np.abs(reel.peaks.value)))
    models = _Models(reel, is_beat & used & (odds > _MODEL_ODDS), networks["summary"])
    used &= rng.random(used.size) < reel.weights_by_rhythm()[reel.peaks.row]
    peaks = np.flatnonzero(used & (odds > shape.LEAST_ODDS) & (odds < _SCRUTINISED_UP_TO))
    target, offset = is_beat[peaks], rescoring.SHAPE_SHARE * odds[peaks]

    def gradient(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        terms, is_real = models.draw(peaks[rows], rng)
        alone, answers = offset[rows] + out[:, rescoring.BEAT], (terms @ out[:, :, None])[..., 0]
        shares = np.exp(np.clip(answers, -20, 20)) * is_real
        total, count = shares.sum(axis=1) + np.float32(1e-20), is_real.sum(axis=1, dtype=np.float32)
        error = (sigmoid(alone + np.log(total / np.maximum(count, 1))) - target[rows]) * (count > 1)
        result = ((shares * (error / total)[:, None])[:, None] @ terms)[:, 0]
        result[:, rescoring.BEAT] = sigmoid(alone) - target[rows]
        return result

    return fit(reel.inputs[peaks], SCRUTINY_LAYERS, gradient, steps, rng)
