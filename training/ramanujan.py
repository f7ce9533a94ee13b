"""Fit the two weighted sums that label the beats of `ramanujan`. Usage: python -m training.ramanujan DATA."""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.special import expit

from gpuqrs.backends import get_backend
from gpuqrs.detectors import fitting
from gpuqrs.detectors.ramanujan import RAMANUJAN, patterns
from gpuqrs.engine import scanning
from gpuqrs.engine.signals import OnHost
from gpuqrs.scoring.annotations import CLASS_OF_CODE, Annotations, N, S, V
from gpuqrs.scoring.matching import match
from training.sources import CLASSED, Source, load_sources

SHIPPED = Path(fitting.__file__).parent / "data" / "ramanujan-labels.json"
_RIDGE, _NEWTON_STEPS = 1.0, 12


def examples_of(source: Source) -> tuple[np.ndarray, np.ndarray]:
    """The cues and the class of each beat that is found on the first lead."""
    signals, chain = OnHost([source.leads[0]], source.fs), scanning.Chain(RAMANUJAN)
    ((_, candidates),) = scanning.scan(signals, [chain], get_backend("cpu"), details=True)
    kept = RAMANUJAN.keep(candidates, [RAMANUJAN])
    pairs = match(source.annotations, Annotations.of_beats(kept.sample, source.fs), source.leads.shape[1])
    is_true = pairs.of_test >= 0
    return patterns.cues_of(candidates, kept)[is_true], CLASS_OF_CODE[pairs.reference.code[pairs.of_test[is_true]]]


def fit(cues: np.ndarray, is_member: np.ndarray, counts: np.ndarray) -> dict[str, float]:
    """Logistic regression, and then the threshold with the best F1. `counts` is how much each beat counts."""
    x, weights = np.column_stack([cues, np.ones(len(cues))]), np.zeros(cues.shape[1] + 1)
    for _ in range(_NEWTON_STEPS):
        chance = expit(x @ weights)
        curvature = (x.T * (counts * chance * (1 - chance))) @ x + _RIDGE * np.eye(weights.size)
        weights += np.linalg.solve(curvature, x.T @ (counts * (is_member - chance)) - _RIDGE * weights)
    sums = cues @ weights[:-1]
    order = np.argsort(-sums)
    f1 = 2 * np.cumsum((counts * is_member)[order]) / (np.cumsum(counts[order]) + counts[is_member].sum())
    values = [*weights[:-1], sums[order[f1.argmax()]]]
    return dict(zip([*patterns.Cues.__annotations__, "threshold"], np.round(values, 3).tolist(), strict=True))


def main(data: Path) -> None:
    sources = [source for source in load_sources(data) if source.database in CLASSED]
    cues, classes = zip(*map(examples_of, sources), strict=True)
    database = np.repeat([source.database for source in sources], list(map(len, classes)))
    _, place, sizes = np.unique(database, return_inverse=True, return_counts=True)
    cues, classes, counts = np.vstack(cues), np.concatenate(classes), (sizes.mean() / sizes)[place]
    fitted = {}
    for name, kind, others in zip(patterns.CLASSES, (V, S), ((N, S), (N,)), strict=True):
        used = np.isin(classes, (kind, *others))
        fitted[name] = fit(cues[used], classes[used] == kind, counts[used])
    SHIPPED.write_text(json.dumps(fitted, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
