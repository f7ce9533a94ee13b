"""Fit the networks that take a peak's waveform as input: prefilter, shape, summary and rescoring."""

import numpy as np

from gpuqrs.backends.base import Network, Patch
from gpuqrs.detectors.learned.evidence import FIRST_COMPONENT, SUMMARY_STEP
from gpuqrs.detectors.learned.morphology import rescoring, shape
from gpuqrs.scoring.annotations import S, V
from training.dataset import Dataset, to_shared_axis
from training.example import within
from training.network import dequantise, fit, logistic_gradient, predict, sigmoid

_ON_SPIKE_S = 0.04  # a peak this close to a pacing spike is taken to be that spike
_TYPICAL_PEAKS = 130  # an example with more peaks is subsampled to about this many
_EXEMPLAR_COUNT = 8  # the number of clear beats from the same example on which each query is tried
_MIN_EXEMPLAR_LOGIT = 2.0  # a beat must exceed this to be such an exemplar
_MAX_RESCORED_LOGIT = 5.0  # somewhat beyond the logits that the detector rescores
# The widths of the hidden layers.
SHAPE_LAYERS = (96, 48)
RESCORING_LAYERS = (144, 96)


def _shape_targets(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the target and the loss weight of each output of the shape network, both of shape (peaks, outputs).

    The `LAG` output is the time from a peak to its reference beat, in units of `LAG_UNIT_S`. The other targets are 0 or
    1.
    """
    row, time = dataset.peaks.row, to_shared_axis(dataset.peaks.row, dataset.peaks.time)
    beat, is_beat, used = dataset.targets(time, np.log(np.abs(dataset.peaks.value)))
    beat_class, has_class = dataset.classes[beat], is_beat & dataset.has_valid_classes[row]
    is_spike = within(time, dataset.spikes[:, None] + (-_ON_SPIKE_S, _ON_SPIKE_S)) & ~is_beat
    targets, weights = np.zeros((2, row.size, shape.FIBRILLATION + 1), np.float32)
    for output, target, weight in (
        (shape.BEAT, is_beat, 1.0),
        (shape.VENTRICULAR, beat_class == V, 0.5 * (is_beat & (beat_class <= V))),
        (shape.SUPRAVENTRICULAR, beat_class == S, 0.3 * (has_class & (beat_class <= V))),
        (shape.LAG, is_beat * (dataset.beats[beat] - time) / shape.LAG_UNIT_S, 0.15 * is_beat),
        (shape.SPIKE, is_spike, 0.5 * (is_spike | is_beat | ~dataset.has_unknown_spikes[row])),
        (shape.FIBRILLATION, within(time, dataset.fibrillation), 0.15 * has_class),
    ):
        targets[:, output], weights[:, output] = target, weight * used
    return targets, weights


def _subsample_peaks(dataset: Dataset, rng: np.random.Generator) -> np.ndarray:
    """Return a random mask of the peaks that limits how many each example supplies.

    Many examples teach more than a few long ones.
    """
    return rng.random(dataset.peaks.row.size) * np.bincount(dataset.peaks.row)[dataset.peaks.row] < _TYPICAL_PEAKS


def _patch_columns(patch: Patch) -> slice:
    """Return the columns that a patch fills in the shape network's input."""
    return slice(patch.column, patch.column + patch.size)


def _fit_summary(beat_inputs: np.ndarray) -> Network:
    """Fit the linear layer that summarises a peak's waveform, from the inputs of true beats.

    Its outputs are the mean magnitude around the peak, then the principal components of the QRS complex, and then those
    of the P and T waves.
    """
    matrix = np.zeros((shape.INPUT_WIDTH, 16))
    matrix[_patch_columns(shape.NEAR_ENVELOPE_PATCH), 0] = 3 / shape.NEAR_ENVELOPE_PATCH.size
    fast_taper, slow_taper = np.hanning(34)[1:-1] ** 0.5, np.pad(np.hanning(22)[1:-1] ** 0.5, (7, 5))
    for patch, taper, output_columns, gain in (
        (shape.QRS_PATCH, fast_taper, slice(1, 9), 1.4),
        (shape.P_T_PATCH, slow_taper, slice(9, 15), 0.6),
    ):
        tapered = beat_inputs[:, _patch_columns(patch)] * taper
        components = np.linalg.eigh(tapered.T @ tapered)[1][:, ::-1][:, : output_columns.stop - output_columns.start]
        matrix[_patch_columns(patch), output_columns] = gain * taper[:, None] * components
    return Network.from_layers([(matrix / SUMMARY_STEP, np.zeros(16))])


def fit_shape(dataset: Dataset, steps: int, rng: np.random.Generator) -> dict[str, Network]:
    """Fit the prefilter, shape and summary networks, and return them by their keys in the weights file.

    The shape network is fitted on the beats, the other peaks that pass the prefilter, and a tenth of the rest.
    """
    target, weight = _shape_targets(dataset)
    rows = np.flatnonzero(_subsample_peaks(dataset, rng) & (weight[:, shape.BEAT] > 0))
    inputs, is_beat = dataset.inputs[rows], target[rows, shape.BEAT] > 0
    summary = _fit_summary(dequantise(inputs[np.flatnonzero(is_beat)[::7]]).astype(np.float64))
    prefilter = fit(inputs, (16,), logistic_gradient(is_beat, np.ones(len(inputs), np.float32)), steps // 4, rng)
    passes = (
        is_beat
        | (predict(prefilter, inputs)[:, shape.BEAT] > shape.MIN_PREFILTER_LOGIT)
        | (rng.random(len(inputs)) < 0.1)
    )
    inputs, target, weight = inputs[passes], target[rows[passes]], weight[rows[passes]]

    def gradient(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the gradient of a weighted loss: the absolute error of the lag, and a logistic loss on the rest."""
        batch_target, result, output_count = target.take(rows, axis=0), np.zeros_like(outputs), target.shape[1]
        result[:, :output_count] = sigmoid(outputs[:, :output_count]) - batch_target
        result[:, shape.LAG] = np.clip(
            6 * (outputs[:, shape.LAG] - batch_target[:, shape.LAG]), -1, 1
        )  # absolute error
        result[:, :output_count] *= weight.take(rows, axis=0)
        return result

    return {"sieve": prefilter, "shape": fit(inputs, SHAPE_LAYERS, gradient, steps, rng), "summary": summary}


class _ExemplarBeats:
    """Hold each example's clear beats, and the terms that a query multiplies when a peak is compared with them.

    A query is the set of weights that the rescoring network outputs for a peak.
    """

    def __init__(self, dataset: Dataset, is_exemplar: np.ndarray, summary: Network) -> None:
        self._row, self._polarity = dataset.peaks.row, np.sign(dataset.peaks.value)
        self._log_height, self._peak = np.log2(np.abs(dataset.peaks.value)), np.flatnonzero(is_exemplar)
        self._first = np.searchsorted(self._row[self._peak], np.arange(dataset.duration_s.size + 1))
        shapes = predict(summary, dataset.inputs[self._peak])[
            :, FIRST_COMPONENT : FIRST_COMPONENT + rescoring.MATCHED_COMPONENT_COUNT
        ]
        self._terms = np.zeros((self._peak.size, rescoring.QUERY_WIDTH), np.float32)
        self._terms[:, : rescoring.MATCHED_COMPONENT_COUNT] = shapes * SUMMARY_STEP * self._polarity[self._peak, None]
        self._terms[:, rescoring.HEIGHT_TERM] = self._log_height[self._peak]

    def draw(self, peaks: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw exemplars for each peak from its own example, and return their terms and a mask of the valid ones.

        The terms have the shape (peaks, exemplars, outputs). An exemplar is invalid if it is the peak itself, or if the
        example has no clear beat.
        """
        first, stop = self._first[self._row[peaks], None], self._first[self._row[peaks] + 1, None]
        drawn = first + (rng.random((peaks.size, _EXEMPLAR_COUNT)) * (stop - first)).astype(np.int64)
        terms = self._terms.take(drawn, axis=0, mode="clip")
        log_height_ratio = self._log_height[peaks, None] - terms[..., rescoring.HEIGHT_TERM]
        log_height_ratio = np.clip(
            log_height_ratio, -rescoring.MAX_HEIGHT_DIFFERENCE_OCTAVES, rescoring.MAX_HEIGHT_DIFFERENCE_OCTAVES
        )
        terms *= self._polarity[peaks, None, None]
        terms[..., rescoring.CONSTANT_TERM] = 1
        terms[..., rescoring.HEIGHT_TERM] = log_height_ratio
        terms[..., rescoring.HEIGHT_SQUARED_TERM] = log_height_ratio**2
        return terms, (stop > first) & (self._peak.take(drawn, mode="clip") != peaks[:, None])


def fit_rescoring(dataset: Dataset, networks: dict[str, Network], steps: int, rng: np.random.Generator) -> Network:
    """Fit the rescoring network, on the peaks about which the shape network is uncertain.

    It outputs a logit and a query. The query's response to an exemplar is a dot product, and it is fitted so that the
    log of the mean exponential of its responses to several exemplars is the best addition to the logit.
    """
    shape_logit = predict(networks["shape"], dataset.inputs)[:, shape.BEAT]
    _, is_beat, used = dataset.targets(
        to_shared_axis(dataset.peaks.row, dataset.peaks.time), np.log(np.abs(dataset.peaks.value))
    )
    exemplars = _ExemplarBeats(dataset, is_beat & used & (shape_logit > _MIN_EXEMPLAR_LOGIT), networks["summary"])
    used &= rng.random(used.size) < dataset.weights_by_rhythm()[dataset.peaks.row]
    peaks = np.flatnonzero(used & (shape_logit > shape.MIN_CANDIDATE_LOGIT) & (shape_logit < _MAX_RESCORED_LOGIT))
    target, offset = is_beat[peaks], rescoring.SHAPE_LOGIT_WEIGHT * shape_logit[peaks]

    def gradient(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the gradient of two logistic losses: the logit's alone, and the query's when added to it."""
        terms, is_valid = exemplars.draw(peaks[rows], rng)
        logit = offset[rows] + outputs[:, rescoring.BEAT]
        responses = (terms @ outputs[:, :, None])[..., 0]
        exponentials = np.exp(np.clip(responses, -20, 20)) * is_valid
        total, count = exponentials.sum(axis=1) + np.float32(1e-20), is_valid.sum(axis=1, dtype=np.float32)
        error = (sigmoid(logit + np.log(total / np.maximum(count, 1))) - target[rows]) * (count > 1)
        result = ((exponentials * (error / total)[:, None])[:, None] @ terms)[:, 0]
        result[:, rescoring.BEAT] = sigmoid(logit) - target[rows]
        return result

    return fit(dataset.inputs[peaks], RESCORING_LAYERS, gradient, steps, rng)
