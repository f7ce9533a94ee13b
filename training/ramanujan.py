"""Fit the two linear classifiers that label the beats of the `ramanujan` detector as V or S.

Usage: python -m training.ramanujan DATA
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.special import expit

from gpuqrs.backends import get_backend
from gpuqrs.detectors import fitting
from gpuqrs.detectors.ramanujan import RAMANUJAN, patterns
from gpuqrs.engine import scanning
from gpuqrs.engine.signals import HostSignals
from gpuqrs.scoring.annotations import CLASS_OF_CODE, Annotations, N, S, V
from gpuqrs.scoring.matching import match
from training.sources import CLASS_LABELLED, Source, load_sources

SHIPPED = Path(fitting.__file__).parent / "data" / "ramanujan-labels.json"
_RIDGE = 1.0  # the strength of the L2 penalty
_NEWTON_STEPS = 12


def labelled_features(source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Detect beats on a record's first lead, and return the features and reference class of each true detection."""
    signals, chain = HostSignals([source.leads[0]], source.fs), scanning.Chain(RAMANUJAN)
    ((_, candidates),) = scanning.scan(signals, [chain], get_backend("cpu"), details=True)
    kept = RAMANUJAN.select_beats(candidates, [RAMANUJAN])
    pairs = match(source.annotations, Annotations.from_beats(kept.sample, source.fs), source.leads.shape[1])
    is_true = pairs.test_partners >= 0
    return patterns.compute_features(candidates, kept)[is_true], CLASS_OF_CODE[
        pairs.reference.code[pairs.test_partners[is_true]]
    ]


def fit_classifier(features: np.ndarray, is_member: np.ndarray, beat_weights: np.ndarray) -> dict[str, float]:
    """Fit a ridge logistic regression, and return each feature's weight and the threshold with the best F1.

    `is_member` says whether each beat is in the class, and `beat_weights` how much it counts. The threshold applies to
    the weighted sum of the features, without an intercept.
    """
    x, weights = np.column_stack([features, np.ones(len(features))]), np.zeros(features.shape[1] + 1)
    for _ in range(_NEWTON_STEPS):
        probability = expit(x @ weights)
        hessian = (x.T * (beat_weights * probability * (1 - probability))) @ x + _RIDGE * np.eye(weights.size)
        weights += np.linalg.solve(hessian, x.T @ (beat_weights * (is_member - probability)) - _RIDGE * weights)
    scores = features @ weights[:-1]
    order = np.argsort(-scores)
    f1 = (
        2
        * np.cumsum((beat_weights * is_member)[order])
        / (np.cumsum(beat_weights[order]) + beat_weights[is_member].sum())
    )
    values = [*weights[:-1], scores[order[f1.argmax()]]]
    return dict(zip([*patterns.LabelFeatures.__annotations__, "threshold"], np.round(values, 3).tolist(), strict=True))


def main(data: Path) -> None:
    """Fit both classifiers on the databases that label beat classes, and replace the shipped weights."""
    sources = [source for source in load_sources(data) if source.database in CLASS_LABELLED]
    features, classes = zip(*map(labelled_features, sources), strict=True)
    database = np.repeat([source.database for source in sources], list(map(len, classes)))
    _, database_index, sizes = np.unique(database, return_inverse=True, return_counts=True)
    features, classes = np.vstack(features), np.concatenate(classes)
    beat_weights = (sizes.mean() / sizes)[database_index]  # so that each database has the same total weight
    fitted = {}
    for name, beat_class, other_classes in zip(patterns.CLASSES, (V, S), ((N, S), (N,)), strict=True):
        used = np.isin(classes, (beat_class, *other_classes))
        fitted[name] = fit_classifier(features[used], classes[used] == beat_class, beat_weights[used])
    SHIPPED.write_text(json.dumps(fitted, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
