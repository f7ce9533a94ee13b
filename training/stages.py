"""Fitting the detector's networks one after another, each on the output of those before it."""

from collections.abc import Iterable

import numpy as np

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Layers, Patch
from gpuqrs.detectors.learned import Learned, context, labels, rhythm, shape
from gpuqrs.detectors.learned.evidence import SHAPE_STEP, evidence_of
from gpuqrs.detectors.learned.model import Model
from gpuqrs.engine import scanning
from gpuqrs.engine.lists import Candidates, Timeline, collect
from gpuqrs.scoring.annotations import N, S, V
from training.examples import Example
from training.network import fit, sigmoid

_CPU = get_backend("cpu")
_ON_BEAT, _NEAR_BEAT = 0.085, 0.14  # seconds
_CLASS_WEIGHTS = np.array([1.0, 1.4, 1.7])
_CLEAN_WEIGHT = 4  # real recordings are far cleaner than the examples, and the odds should reflect that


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
    used = np.ones(time.size, bool)
    for start, stop in example.skipped:
        used &= (time < start) | (time > stop)
    return np.clip(nearest - 1, 0, max(example.beats.size - 1, 0)), is_beat, used


def fit_shape(examples: Iterable[Example], steps: int, rng: np.random.Generator) -> dict[str, Layers]:
    inputs, targets, weights = [], [], []
    for example in examples:
        if not example.beats.size:
            continue
        peaks, x = shape.describe(scanning.one_row(example.signal, example.fs, _CPU))
        beat, is_beat, used = _targets(example, peaks.time, np.log(np.abs(peaks.value)))
        kind, lag = example.classes[beat], (example.beats[beat] - peaks.time) / shape.LAG_UNIT
        classed = is_beat & (kind <= V)
        weight = [used, 0.5 * classed, 0.3 * (classed & example.natural), 0.2 * is_beat]
        inputs.append(x.astype(np.float16))
        targets.append(np.stack([is_beat, kind == V, kind == S, lag], axis=1, dtype=np.float32))
        weights.append(np.stack(weight, axis=1, dtype=np.float32))
    x, target, weight = map(np.concatenate, (inputs, targets, weights))
    del inputs

    def gradient(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        wanted, result = target.take(rows, axis=0), np.zeros_like(out)
        result[:, : shape.LAG] = sigmoid(out[:, : shape.LAG]) - wanted[:, : shape.LAG]
        result[:, shape.LAG] = np.clip(10 * (out[:, shape.LAG] - wanted[:, shape.LAG]), -1, 1)  # absolute error
        result[:, : shape.LAG + 1] *= weight.take(rows, axis=0)
        return result

    beats = x[np.flatnonzero(target[:, shape.BEAT])[::7]].astype(np.float64)
    return {"shape": fit(x, (80, 32), gradient, steps, rng), "summary": _summary(beats)}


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


def candidates_of(example: Example, model: Model) -> Candidates:
    found = shape.scan(scanning.one_row(example.signal, example.fs, _CPU), model)
    sample = np.rint(found.points.time * example.fs).astype(np.int64)
    order = np.argsort(sample, kind="stable")
    columns = {name: column[order] for name, column in found.columns.items()}
    lengths = np.array([example.signal.size])
    timeline = Timeline(np.array([0, sample.size]), lengths, sample[order], example.fs)
    return shape.with_first_odds(Candidates(_CPU, lengths, timeline, columns))


def fit_context(
    scanned: list[tuple[Example, Candidates]], model: Model, name: str, steps: int, rng: np.random.Generator
) -> Layers:
    inputs, targets = [], []
    for example, candidates in scanned:
        weighed = context.weigh(candidates, model, context.PASSES[: context.PASSES.index(name)])
        _, is_beat, used = _targets(example, weighed.columns["time"], weighed.columns["odds"])
        for asked, x in context.features(weighed, np.empty(weighed.count, np.float32)):
            copies = 1 if example.noisy else _CLEAN_WEIGHT
            inputs += [x[used[asked]].astype(np.float16)] * copies
            targets += [is_beat[asked][used[asked]]] * copies
    target = np.concatenate(targets)

    def gradient(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        result = np.zeros_like(out)
        result[:, 0] = sigmoid(out[:, 0]) - target[rows]
        return result

    return fit(np.concatenate(inputs), (64, 32), gradient, steps, rng)


def fit_labels(scanned: list[tuple[Example, Candidates]], model: Model, steps: int, rng: np.random.Generator) -> Layers:
    inputs, targets, detector = [], [], Learned()
    for example, candidates in scanned:
        if not example.natural or not example.beats.size:
            continue
        weighed = rhythm.with_course(context.weigh(candidates, model))
        evidence, kept = evidence_of(weighed), collect(weighed, rhythm.best_paths(weighed, [detector.prior]))
        keep = kept.candidate
        beat, is_beat, used = _targets(example, evidence.time[keep], evidence.odds[keep])
        kind = np.where(is_beat, example.classes[beat], N)  # a false beat does least harm as a normal one
        for first, x in labels.features(_CPU, evidence, kept):
            inputs.append(x[(used & (kind <= V))[first : first + len(x)]].astype(np.float16))
        targets.append(kind[used & (kind <= V)])
    target = np.concatenate(targets)

    def gradient(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        result, kind = np.zeros_like(out), target[rows]
        odds = np.exp(out[:, :3] - out[:, :3].max(axis=1, keepdims=True))
        result[:, :3] = (odds / odds.sum(axis=1, keepdims=True) - np.eye(3)[kind]) * _CLASS_WEIGHTS[kind, None]
        return result

    return fit(np.concatenate(inputs), (96, 48), gradient, steps, rng)
