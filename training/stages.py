"""Fitting the detector's networks one after another, each on the output of those before it."""

from typing import NamedTuple

import numpy as np

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Layers, Patch
from gpuqrs.detectors.learned import Learned, context, labels, rhythm, shape
from gpuqrs.detectors.learned.evidence import ODDS_STEP, SHAPE_STEP, ByShape, evidence_of
from gpuqrs.detectors.learned.model import Model
from gpuqrs.engine import scanning
from gpuqrs.engine.lists import Candidates, Timeline, collect
from gpuqrs.scoring.annotations import N, Q, S, V
from training.example import Example, within
from training.network import Gradient, fit, outputs_of, packed, sigmoid, unpacked

_CPU = get_backend("cpu")
_ON_BEAT, _NEAR_BEAT, _ON_SPIKE = 0.085, 0.14, 0.04  # seconds
_MOST_PEAKS = 130  # of one example
_MISJUDGED = 1.2  # log-odds, on average
_SUPRAVENTRICULAR_ODDS = 1.0  # added after fitting; it gave the best F1 of S on held-out patients
_CLASS_WEIGHTS = np.array([1.0, 1.3, 1.7])
_FIBRILLATION_WEIGHT = 2
_CLEAN_WEIGHT = 3  # real recordings are far cleaner than the examples, and the odds should reflect that


def _targets(example: Example, time: np.ndarray, merit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each candidate's nearest beat, whether it is the best for that beat, and whether it is to be learnt."""
    beats = np.concatenate([[-9.0], example.beats, [1e9]])
    after = np.searchsorted(beats, time)
    nearest = after - (time - beats[after - 1] < beats[after] - time)
    distance = np.abs(time - beats[nearest])
    rank = np.where(distance < _ON_BEAT, merit, -100 - distance)
    order = np.lexsort((-rank, nearest))
    is_beat = np.zeros(time.size, bool)
    is_beat[order[np.diff(nearest[order], prepend=-1) > 0]] = True
    is_beat &= distance < _NEAR_BEAT
    used = ~within(time, example.skipped)
    return np.clip(nearest - 1, 0, max(example.beats.size - 1, 0)), is_beat, used


class Peaks(NamedTuple):
    """One example's peaks: the shape network's inputs, and what each output should be and how much it counts."""

    inputs: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def _peaks_of(example: Example) -> Peaks:
    peaks, inputs = shape.describe(scanning.one_row(example.signal, example.fs, _CPU))
    beat, is_beat, used = _targets(example, peaks.time, np.log(np.abs(peaks.value)))
    kind, time = np.append(example.classes, Q)[beat], np.append(example.beats, 0)[beat]
    is_spike = within(peaks.time, example.spikes[:, None] + (-_ON_SPIKE, _ON_SPIKE)) & ~is_beat
    classed = is_beat & (kind <= V)
    targets, weights = np.zeros((2, beat.size, shape.FIBRILLATION + 1), np.float32)
    for output, target, weight in (
        (shape.BEAT, is_beat, 1.0),
        (shape.VENTRICULAR, kind == V, 0.5 * classed),
        (shape.SUPRAVENTRICULAR, kind == S, 0.3 * (classed & example.natural)),
        (shape.LAG, (time - peaks.time) / shape.LAG_UNIT, 0.15 * is_beat),
        (shape.SPIKE, is_spike, 0.5 * (is_spike | is_beat | (not example.has_unknown_spikes))),
        (shape.FIBRILLATION, within(peaks.time, example.fibrillation), 0.15 * (classed & example.natural)),
    ):
        targets[:, output], weights[:, output] = target, weight
    used &= np.arange(used.size) < _MOST_PEAKS
    return Peaks(packed(inputs[used]), targets[used], weights[used])


def _of_first_output(target: np.ndarray, weight: np.ndarray) -> Gradient:
    def gradient(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        result = np.zeros_like(out)
        result[:, 0] = (sigmoid(out[:, 0]) - target[rows]) * weight[rows]
        return result

    return gradient


def fit_shape(examples: list[Example], steps: int, rng: np.random.Generator) -> dict[str, Layers]:
    """The sieve, and then the large network on what that lets through and a few of the rest."""
    x, target, weight = map(np.concatenate, zip(*map(_peaks_of, examples), strict=True))
    is_beat = target[:, shape.BEAT] > 0
    summary = _summary(unpacked(x[np.flatnonzero(is_beat)[::7]]).astype(np.float64))
    sieve = fit(x, (16,), _of_first_output(is_beat, np.ones(len(x), np.float32)), steps // 4, rng)
    passes = is_beat | (outputs_of(sieve, x)[:, shape.BEAT] > shape.SIEVE_ODDS) | (rng.random(len(x)) < 0.1)
    x, target, weight = x[passes], target[passes], weight[passes]

    def gradient(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        wanted, result, used = target.take(rows, axis=0), np.zeros_like(out), target.shape[1]
        result[:, :used] = sigmoid(out[:, :used]) - wanted
        result[:, shape.LAG] = np.clip(6 * (out[:, shape.LAG] - wanted[:, shape.LAG]), -1, 1)  # absolute error
        result[:, :used] *= weight.take(rows, axis=0)
        return result

    return {"sieve": sieve, "shape": fit(x, (112, 48), gradient, steps, rng), "summary": summary}


def _columns(patch: Patch) -> slice:
    return slice(patch.column, patch.column + patch.size)


def _summary(beats: np.ndarray) -> Layers:
    """The mean height around a peak, then the main components of the QRS complex and of the waves around it."""
    matrix = np.zeros((shape.INPUTS, 16))
    matrix[_columns(shape.NEAR), 0] = 3 / shape.NEAR.size
    fast, slow = np.hanning(34)[1:-1] ** 0.5, np.pad(np.hanning(22)[1:-1] ** 0.5, (7, 5))
    for patch, taper, place, gain in ((shape.FAST, fast, slice(1, 9), 1.4), (shape.SLOW, slow, slice(9, 15), 0.6)):
        tapered = beats[:, _columns(patch)] * taper
        axes = np.linalg.eigh(tapered.T @ tapered)[1][:, ::-1][:, : place.stop - place.start]
        matrix[_columns(patch), place] = gain * taper[:, None] * axes
    return [((matrix / SHAPE_STEP).astype(np.float32), np.zeros(16, np.float32))]


def _misjudge(by_shape: np.ndarray, is_beat: np.ndarray, rng: np.random.Generator) -> None:
    """The shape network knows these patients, and is less right about all of a stranger's beats alike."""
    shift = np.where(is_beat, rng.laplace(-0.5, _MISJUDGED), rng.laplace(0, _MISJUDGED / 2)) / ODDS_STEP
    beat, spike = (list(ByShape.__annotations__).index(name) for name in ("beat", "spike"))
    by_shape[:, beat] = np.clip(by_shape[:, beat] + shift, -127, 127)
    by_shape[:, spike] = np.clip(by_shape[:, spike] - shift, -127, 127)


def candidates_of(example: Example, model: Model, rng: np.random.Generator) -> Candidates:
    found = shape.scan(scanning.one_row(example.signal, example.fs, _CPU), model)
    sample = np.rint(found.points.time * example.fs).astype(np.int64)
    order = np.argsort(sample, kind="stable")
    columns = {name: column[order] for name, column in found.columns.items()}
    is_beat = _targets(example, found.points.time[order], columns["by_shape"][:, shape.BEAT].astype(float))[1]
    _misjudge(columns["by_shape"], is_beat, rng)
    lengths = np.array([example.signal.size])
    timeline = Timeline(np.array([0, sample.size]), lengths, sample[order], example.fs)
    return shape.with_first_odds(Candidates(_CPU, lengths, timeline, columns))


def fit_context(
    scanned: list[tuple[Example, Candidates]], model: Model, name: str, steps: int, rng: np.random.Generator
) -> Layers:
    inputs, targets, weights = [], [], []
    for example, candidates in scanned:
        weighed = context.weigh(candidates, model, context.PASSES[: context.PASSES.index(name)])
        _, is_beat, used = _targets(example, weighed.columns["time"], weighed.columns["odds"])
        for asked, x in context.features(weighed, np.empty(weighed.count, np.float32)):
            inputs.append(packed(x[used[asked]]))
            targets.append(is_beat[asked][used[asked]])
            weights.append(np.full(targets[-1].size, 1 if example.noisy else _CLEAN_WEIGHT, np.float32))
    gradient = _of_first_output(np.concatenate(targets), np.concatenate(weights))
    return fit(np.concatenate(inputs), (96, 48), gradient, steps, rng)


def fit_labels(scanned: list[tuple[Example, Candidates]], model: Model, steps: int, rng: np.random.Generator) -> Layers:
    inputs, targets, episodes, detector = [], [], [], Learned()
    for example, candidates in scanned:
        if not example.natural or not example.beats.size:
            continue
        weighed = rhythm.with_course(context.weigh(candidates, model))
        evidence, kept = evidence_of(weighed), collect(weighed, rhythm.best_paths(weighed, [detector.prior]))
        keep = kept.candidate
        beat, is_beat, used = _targets(example, evidence.time[keep], evidence.odds[keep])
        kind = np.where(is_beat, example.classes[beat], N)  # a false beat does least harm as a normal one
        for first, x in labels.features(_CPU, evidence, kept):
            inputs.append(packed(x[(used & (kind <= V))[first : first + len(x)]]))
        targets.append(kind[used & (kind <= V)])
        episodes.append(within(evidence.time[keep], example.fibrillation)[used & (kind <= V)])
    target, fibrillates = np.concatenate(targets), np.concatenate(episodes)

    def gradient(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        result, kind = np.zeros_like(out), target[rows]
        odds = np.exp(out[:, :3] - out[:, :3].max(axis=1, keepdims=True))
        result[:, :3] = (odds / odds.sum(axis=1, keepdims=True) - np.eye(3)[kind]) * _CLASS_WEIGHTS[kind, None]
        result[:, labels.FIBRILLATION] = 0.5 * (sigmoid(out[:, labels.FIBRILLATION]) - fibrillates[rows])
        result[fibrillates[rows], labels.FIBRILLATION] *= _FIBRILLATION_WEIGHT
        return result

    layers = fit(np.concatenate(inputs), (96, 48), gradient, steps, rng)
    _, offsets = layers[-1]
    offsets[S] += _SUPRAVENTRICULAR_ODDS
    return layers
