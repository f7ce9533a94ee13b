"""Fitting the networks that see the candidates, one after another, each on the output of those before it."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from gpuqrs._util.signals import pieces
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Network, Points
from gpuqrs.detectors.learned import Learned
from gpuqrs.detectors.learned.classification import beat_classes
from gpuqrs.detectors.learned.context import passes
from gpuqrs.detectors.learned.decoding import best_path
from gpuqrs.detectors.learned.evidence import ODDS_STEP, ByShape, evidence_of
from gpuqrs.detectors.learned.model import Model
from gpuqrs.detectors.learned.morphology import shape
from gpuqrs.engine.lists import Candidates, Timeline, collect
from gpuqrs.scoring.annotations import N, V
from training.dataset import Reel, on_axis
from training.example import within
from training.network import committee, fit, of_first_output, packed, sigmoid, unpacked

_CPU = get_backend("cpu")
_RATE = 1000.0  # Hz, at which candidates are timed
_MISJUDGED = 1.2  # log-odds, on average
_LEARNT_UP_TO = 6.5  # log-odds, either way: somewhat beyond those that the detector asks about
_CLASS_WEIGHTS = np.array([1.0, 1.3, 1.7, 0, 0], np.float32)  # nothing is learnt from fusion and unknown beats
_CLEAN_WEIGHT = 3  # real recordings are far cleaner than the examples, and the odds should reflect that
_MEMBERS = 2  # of a context network
CONTEXT_LAYERS = LABEL_LAYERS = (96, 48)


def _misjudge(by_shape: np.ndarray, row: np.ndarray, is_beat: np.ndarray, rng: np.random.Generator) -> None:
    """The shape networks know these patients, and are less right about all of a stranger's beats alike."""
    of_beats, of_others = rng.laplace(-0.5, _MISJUDGED, row.max() + 1), rng.laplace(0, _MISJUDGED / 2, row.max() + 1)
    shift = np.where(is_beat, of_beats[row], of_others[row]) / ODDS_STEP
    beat, spike = (list(ByShape.__annotations__).index(name) for name in ("beat", "spike"))
    by_shape[:, beat] = np.clip(by_shape[:, beat] + shift, -127, 127)
    by_shape[:, spike] = np.clip(by_shape[:, spike] - shift, -127, 127)


def candidates_of(reel: Reel, model: Model, rng: np.random.Generator) -> Candidates:
    """Each example is a signal."""
    parts = [
        shape.judge(_CPU, Points(*(column[piece] for column in reel.peaks)), unpacked(reel.inputs[piece]), model)
        for piece in pieces(len(reel.inputs), 1 << 16)
    ]
    row, time, _ = map(np.concatenate, zip(*(part.points for part in parts), strict=True))
    order = np.argsort(on_axis(row, time), kind="stable")
    row, time = row[order], time[order]
    columns = {name: np.concatenate([part.columns[name] for part in parts])[order] for name in parts[0].columns}
    is_beat = reel.targets(on_axis(row, time), columns["by_shape"][:, shape.BEAT].astype(float)).is_beat
    _misjudge(columns["by_shape"], row, is_beat, rng)
    lengths, sample = (np.rint(seconds * _RATE).astype(np.int64) for seconds in (reel.seconds, time))
    timeline = Timeline(np.searchsorted(row, np.arange(lengths.size + 1)), lengths, sample, _RATE)
    columns["shift"] = np.zeros(row.size, np.float32)
    return shape.with_first_odds(Candidates(_CPU, lengths, timeline, columns))


def _rows(candidates: Candidates) -> np.ndarray:
    return np.repeat(np.arange(candidates.signals), np.diff(candidates.timeline.offsets))


def fit_context(reel: Reel, candidates: Candidates, steps: int, rng: np.random.Generator) -> Network:
    """The next pass, for candidates that have been through those before it."""
    row, inputs, learnt = _rows(candidates), [], []
    _, is_beat, used = reel.targets(on_axis(row, candidates.columns["time"]), candidates.columns["odds"])
    for asked, x in passes.Weighing(candidates).features(_LEARNT_UP_TO, np.empty(candidates.count, np.float32)):
        inputs.append(packed(x[used[asked]]))
        learnt.append(asked[used[asked]])
    asked = np.concatenate(learnt)
    weights = np.where(reel.noisy[row[asked]], 1, _CLEAN_WEIGHT).astype(np.float32)
    table, gradient = np.concatenate(inputs), of_first_output(is_beat[asked], weights)
    inputs.clear()  # gigabytes
    return committee([fit(table, CONTEXT_LAYERS, gradient, steps, rng) for _ in range(_MEMBERS)])


def reconsidered(candidates: Candidates, network: Network, settled: float) -> Candidates:
    weighing = passes.Weighing(candidates)
    weighing.reconsider(network, settled)
    return candidates.with_columns(odds=weighing.evidence.odds)


def fit_labels(reel: Reel, weighed: Candidates, steps: int, rng: np.random.Generator) -> Network:
    weighed = best_path.with_course(weighed)
    evidence, kept = evidence_of(weighed), collect(weighed, best_path.best_paths(weighed, [Learned().prior]))
    row = _rows(weighed)[kept.candidate]
    time = on_axis(row, evidence.time[kept.candidate])
    beat, is_beat, used = reel.targets(time, evidence.odds[kept.candidate])
    used &= reel.natural[row]
    inputs = [packed(x[used[first : first + len(x)]]) for first, x in beat_classes.features(_CPU, evidence, kept)]
    target = np.where(is_beat, reel.classes[beat], N)[used]  # a false beat does least harm as a normal one
    fibrillates, one_hot = within(time, reel.fibrillation)[used], np.eye(_CLASS_WEIGHTS.size, V + 1, dtype=np.float32)
    # Among many ventricular beats fibrillation is hard to tell, and far rarer than the examples make it.
    ectopy = uniform_filter1d((target == V).astype(np.float32), 41)
    weights = np.where(fibrillates, np.clip(1.3 - 2.5 * ectopy, 0.3, 1), 0.5 + 2 * ectopy.clip(0, 0.4))

    def gradient(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        result, kind = np.zeros_like(out), target[rows]
        odds = np.exp(out[:, : V + 1] - out[:, : V + 1].max(axis=1, keepdims=True))
        result[:, : V + 1] = (odds / odds.sum(axis=1, keepdims=True) - one_hot[kind]) * _CLASS_WEIGHTS[kind, None]
        result[:, beat_classes.FIBRILLATION] = (
            sigmoid(out[:, beat_classes.FIBRILLATION]) - fibrillates[rows]
        ) * weights[rows]
        return result

    return fit(np.concatenate(inputs), LABEL_LAYERS, gradient, steps, rng)
