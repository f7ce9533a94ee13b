"""The default detector: a small network scores each peak's shape, and a second one its context.

`shape` scans the samples. `context`, `rhythm`, `labels`, `episodes` and `fusion` see only its candidates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.detectors.learned import fusion
from gpuqrs.detectors.learned.classification import beat_classes, episodes
from gpuqrs.detectors.learned.context import passes
from gpuqrs.detectors.learned.decoding import best_path
from gpuqrs.detectors.learned.decoding.best_path import Prior
from gpuqrs.detectors.learned.evidence import evidence_of
from gpuqrs.detectors.learned.model import Model, load_model
from gpuqrs.detectors.learned.morphology import shape
from gpuqrs.engine.detector import Detector, Found, Grounds, parameter
from gpuqrs.engine.lists import Beats, Candidates
from gpuqrs.engine.stages import Rows


@dataclass(frozen=True)
class Learned(Detector):
    """Peaks scored by shape, then by the record's own beats and rhythm; gives confidences, labels and episodes."""

    revision = 8

    weights: str = parameter("", "a weights file from `python -m training`; empty for the shipped one")
    bias: float = parameter(0.75, "added to each beat's log-odds", (-10, 10), decides=True, tune=(-2, 2))
    rhythm: float = parameter(2.5, "weight of the rhythm prior in noise", (0, 20), decides=True, tune=(0, 8))
    refractory: float = parameter(0.2, "least time between beats, s", (0.15, 1), decides=True, tune=(0.15, 0.26))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights:
            load_model(self.weights)

    @property
    def model(self) -> Model:
        return load_model(self.weights)

    @property
    def prior(self) -> Prior:
        return Prior(self.bias, self.rhythm, self.refractory)

    def identity(self) -> str:
        return f"{super().identity()} {self.model.digest}"

    def scan(self, rows: Rows, details: bool) -> Found:
        return shape.scan(rows, self.model)

    def prepare(self, candidates: Candidates) -> Candidates:
        return best_path.with_course(passes.weigh(shape.with_first_odds(candidates), self.model))

    def fuse(self, candidates: Candidates, leads: np.ndarray) -> Candidates:
        return best_path.with_course(fusion.merge(candidates, leads))

    def choose(self, candidates: Candidates, variants: Sequence[Self]) -> Array:
        return best_path.best_paths(candidates, [variant.prior for variant in variants])

    def decide(self, candidates: Candidates, variants: Sequence[Self], details: bool) -> Beats:
        kept = self.keep(candidates, variants)
        if not details:
            return Beats(kept.offsets, kept.sample)
        columns, fibrillates = beat_classes.classify(candidates.backend, evidence_of(candidates), kept, self.model)
        return Beats(kept.offsets, kept.sample, columns, episodes.stretches(candidates, kept, fibrillates))

    def grounds(self, candidates: Candidates) -> Grounds:
        confidence = 1 / (1 + np.exp(-np.clip(candidates.columns["odds"], -30, 30)))
        return Grounds("each peak's confidence, which the rhythm can overrule", confidence, 1 / (1 + np.exp(self.bias)))
