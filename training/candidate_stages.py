"""Fit the networks that take candidates as input, each on the output of those before it."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from gpuqrs._util.signals import slice_into_pieces
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Network, Points
from gpuqrs.detectors.learned import Learned
from gpuqrs.detectors.learned.classification import beat_classes
from gpuqrs.detectors.learned.context import passes
from gpuqrs.detectors.learned.decoding import best_path, rr_tracking
from gpuqrs.detectors.learned.evidence import LOGIT_STEP, ShapeLogits, evidence_of
from gpuqrs.detectors.learned.model import Model
from gpuqrs.detectors.learned.morphology import shape
from gpuqrs.engine.candidates import Candidates, Timeline, collect_beats
from gpuqrs.scoring.annotations import N, V
from training.dataset import Dataset, to_shared_axis
from training.example import within
from training.network import average_networks, dequantise, fit, logistic_gradient, quantise, sigmoid

_CPU = get_backend("cpu")
_TIMELINE_HZ = 1000.0  # the rate of the candidates' sample indices
_LOGIT_NOISE = 1.2  # the scale of the Laplace noise on the logits of an example's beats
_MAX_TRAINING_LOGIT = 6.5  # in magnitude; somewhat beyond the logits that the detector passes to a context network
# The loss weights of N, S, V, F and Q. Nothing is learnt from fusion and unknown beats.
_CLASS_WEIGHTS = np.array([1.0, 1.3, 1.7, 0, 0], np.float32)
_CLEAN_WEIGHT = 3  # real recordings are far cleaner than the examples, and the logits should reflect that
_ENSEMBLE_SIZE = 2  # networks that are averaged to make one context network
CONTEXT_LAYERS = LABEL_LAYERS = (96, 48)  # the widths of the hidden layers


def _perturb_logits(by_shape: np.ndarray, row: np.ndarray, is_beat: np.ndarray, rng: np.random.Generator) -> None:
    """Shift the beat and spike logits in place, by one random offset for an example's beats and one for the rest.

    The shape networks were fitted on these patients. On a new patient they are less accurate, and err on all the beats
    alike. `by_shape` has a row of `ShapeLogits` for each candidate, and `row` is each candidate's example. The offset
    is added to the beat logit, and subtracted from the spike logit.
    """
    beat_offsets = rng.laplace(-0.5, _LOGIT_NOISE, row.max() + 1)
    other_offsets = rng.laplace(0, _LOGIT_NOISE / 2, row.max() + 1)
    shift = np.where(is_beat, beat_offsets[row], other_offsets[row]) / LOGIT_STEP
    beat, spike = (list(ShapeLogits.__annotations__).index(name) for name in ("beat", "spike"))
    by_shape[:, beat] = np.clip(by_shape[:, beat] + shift, -127, 127)
    by_shape[:, spike] = np.clip(by_shape[:, spike] - shift, -127, 127)


def find_candidates(dataset: Dataset, model: Model, rng: np.random.Generator) -> Candidates:
    """Run the shape stage on every example, and return the candidates with their logits randomly perturbed.

    Each example is one signal of the result.
    """
    parts = [
        shape.score_peaks(
            _CPU, Points(*(column[piece] for column in dataset.peaks)), dequantise(dataset.inputs[piece]), model
        )
        for piece in slice_into_pieces(len(dataset.inputs), 1 << 16)
    ]
    row, time, _ = map(np.concatenate, zip(*(part.points for part in parts), strict=True))
    order = np.argsort(to_shared_axis(row, time), kind="stable")
    row, time = row[order], time[order]
    columns = {name: np.concatenate([part.columns[name] for part in parts])[order] for name in parts[0].columns}
    is_beat = dataset.targets(to_shared_axis(row, time), columns["by_shape"][:, shape.BEAT].astype(float)).is_beat
    _perturb_logits(columns["by_shape"], row, is_beat, rng)
    lengths, sample = (np.rint(seconds * _TIMELINE_HZ).astype(np.int64) for seconds in (dataset.duration_s, time))
    timeline = Timeline(np.searchsorted(row, np.arange(lengths.size + 1)), lengths, sample, _TIMELINE_HZ)
    columns["shift"] = np.zeros(row.size, np.float32)
    return shape.with_initial_logits(Candidates(_CPU, lengths, timeline, columns))


def _example_indices(candidates: Candidates) -> np.ndarray:
    """Return the index of each candidate's example."""
    return np.repeat(np.arange(candidates.signal_count), np.diff(candidates.timeline.offsets))


def fit_context(dataset: Dataset, candidates: Candidates, steps: int, rng: np.random.Generator) -> Network:
    """Fit the network of the next context pass, on candidates that have been through the earlier passes."""
    row, inputs, indices = _example_indices(candidates), [], []
    _, is_beat, used = dataset.targets(to_shared_axis(row, candidates.columns["time"]), candidates.columns["logit"])
    for uncertain, features in passes.ContextPasses(candidates).iter_features(
        _MAX_TRAINING_LOGIT, np.empty(candidates.count, np.float32)
    ):
        inputs.append(quantise(features[used[uncertain]]))
        indices.append(uncertain[used[uncertain]])
    uncertain = np.concatenate(indices)
    weights = np.where(dataset.noisy[row[uncertain]], 1, _CLEAN_WEIGHT).astype(np.float32)
    table, gradient = np.concatenate(inputs), logistic_gradient(is_beat[uncertain], weights)
    inputs.clear()  # frees gigabytes
    return average_networks([fit(table, CONTEXT_LAYERS, gradient, steps, rng) for _ in range(_ENSEMBLE_SIZE)])


def run_context_pass(candidates: Candidates, network: Network, certain_logit: float) -> Candidates:
    """Run one context pass, and return the candidates with their new logits.

    `certain_logit` is the settled logit of `passes.PASSES`: a candidate whose logit has at least that magnitude is
    skipped, unless an adjacent candidate competes with it.
    """
    context = passes.ContextPasses(candidates)
    context.run_pass(network, certain_logit)
    return candidates.with_columns(logit=context.evidence.logit)


def fit_labels(dataset: Dataset, candidates: Candidates, steps: int, rng: np.random.Generator) -> Network:
    """Fit the network that classifies each detected beat as N, S or V, and says whether it lies in fibrillation."""
    candidates = rr_tracking.with_rhythm_columns(candidates)
    evidence, kept = (
        evidence_of(candidates),
        collect_beats(candidates, best_path.best_paths(candidates, [Learned().prior])),
    )
    row = _example_indices(candidates)[kept.candidate]
    time = to_shared_axis(row, evidence.time[kept.candidate])
    beat, is_beat, used = dataset.targets(time, evidence.logit[kept.candidate])
    used &= dataset.has_valid_classes[row]
    inputs = [
        quantise(features[used[first : first + len(features)]])
        for first, features in beat_classes.iter_features(_CPU, evidence, kept)
    ]
    target = np.where(is_beat, dataset.classes[beat], N)[used]  # a false beat does least harm as a normal one
    in_fibrillation = within(time, dataset.fibrillation)[used]
    one_hot = np.eye(_CLASS_WEIGHTS.size, V + 1, dtype=np.float32)
    # Among many ventricular beats fibrillation is hard to tell, and far rarer than the examples make it.
    ventricular_fraction = uniform_filter1d((target == V).astype(np.float32), 41)
    fibrillation_weights = np.where(
        in_fibrillation, np.clip(1.3 - 2.5 * ventricular_fraction, 0.3, 1), 0.5 + 2 * ventricular_fraction.clip(0, 0.4)
    )

    def gradient(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the gradient of the softmax loss on the classes and of the logistic loss on fibrillation."""
        result, beat_class = np.zeros_like(outputs), target[rows]
        exponentials = np.exp(outputs[:, : V + 1] - outputs[:, : V + 1].max(axis=1, keepdims=True))
        result[:, : V + 1] = (
            exponentials / exponentials.sum(axis=1, keepdims=True) - one_hot[beat_class]
        ) * _CLASS_WEIGHTS[beat_class, None]
        result[:, beat_classes.FIBRILLATION] = (
            sigmoid(outputs[:, beat_classes.FIBRILLATION]) - in_fibrillation[rows]
        ) * fibrillation_weights[rows]
        return result

    return fit(np.concatenate(inputs), LABEL_LAYERS, gradient, steps, rng)
