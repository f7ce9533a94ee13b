"""The default detector: a small network scores each peak's shape, and a second one its context.

`shape` runs on the device. `context`, `rhythm`, `labels` and `fusion` see only the candidates that pass it.
"""

from dataclasses import dataclass

import numpy as np

from gpuqrs.detectors.learned import context, fusion, labels, rhythm, shape
from gpuqrs.detectors.learned.model import Model, load_model
from gpuqrs.engine.detector import Beats, Candidates, Detector, Found, parameter
from gpuqrs.engine.stages import Rows


@dataclass(frozen=True)
class Learned(Detector):
    """Peaks scored by shape, then by the record's own beats and rhythm; gives confidences and N/S/V labels."""

    weights: str = parameter("", "a weights file from `python -m training`; empty for the shipped one")
    bias: float = parameter(1.0, "added to each beat's log-odds", (-10, 10), decides=True, tune=(-2, 2))
    rhythm: float = parameter(4.0, "weight of the rhythm prior in noise", (0, 20), decides=True, tune=(0, 8))
    refractory: float = parameter(0.2, "least time between beats, s", (0.15, 1), decides=True, tune=(0.15, 0.26))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights:
            load_model(self.weights)

    @property
    def model(self) -> Model:
        return load_model(self.weights)

    def identity(self) -> str:
        return f"{super().identity()} {self.model.digest}"

    def scan(self, rows: Rows, details: bool) -> Found:
        return shape.scan(rows, self.model)

    def decide(self, candidates: Candidates, details: bool) -> Beats:
        return self._choose(context.weigh(candidates, self.model), details)

    def fuse(self, candidates: Candidates, leads: np.ndarray) -> Beats:
        """One list of beats per record, where record k is signals leads[k]:leads[k + 1]."""
        return self._choose(fusion.merge(context.weigh(candidates, self.model), leads), True)

    def path(self, evidence: context.Evidence) -> np.ndarray:
        return rhythm.best_path(evidence, (self.bias, self.rhythm, self.refractory))

    def _choose(self, evidence: context.Evidence, details: bool) -> Beats:
        keep = self.path(evidence)
        offsets, sample = np.searchsorted(keep, evidence.offsets), evidence.sample[keep]
        if not details:
            return Beats(offsets, sample)
        confidence = 1 / (1 + np.exp(-np.clip(evidence.odds[keep], -30, 30)))
        columns = {"confidence": confidence, "label": labels.classify(evidence, keep, self.model)}
        return Beats(offsets, sample, columns, rhythm.unreadable(evidence, keep))
