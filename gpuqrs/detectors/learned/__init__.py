"""Detect beats with small neural networks that score each peak by its shape and then by its context.

This is `learned`, the default detector. A *candidate* is a peak that may be a beat, and its *logit* is the log-odds
that it is one. Four stages run in turn, each in its own subpackage, and only the first reads the samples:

1. `morphology` finds the peaks of the QRS band, gives each a logit from the waveform around it, and keeps the plausible
   ones as candidates.
2. `context` scores the uncertain candidates again, in up to three passes, from their neighbours, the rhythm and the
   clearest beats of the same signal.
3. `postprocess` corrects the logits by fixed rules where the context networks are known to go wrong.
4. `decoding` picks the most likely sequence of beats by dynamic programming. It alone reads `bias`, `rhythm` and
   `refractory`, so variants that differ in those share the stages before it.

Beside them, `classification` labels the chosen beats N, S or V and lists episodes: atrial fibrillation, pauses and
unreadable stretches. It never changes which beats are found. `fusion` can merge a record's leads before decoding.
`evidence` defines the data that the stages share, and `model` reads the networks' weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.detectors.learned import fusion
from gpuqrs.detectors.learned.classification import beat_classes, episodes
from gpuqrs.detectors.learned.context import passes
from gpuqrs.detectors.learned.decoding import best_path, rr_tracking
from gpuqrs.detectors.learned.decoding.best_path import Prior
from gpuqrs.detectors.learned.evidence import evidence_of
from gpuqrs.detectors.learned.model import Model, load_model
from gpuqrs.detectors.learned.morphology import shape
from gpuqrs.engine.candidates import Beats, Candidates
from gpuqrs.engine.detector import DecisionScores, Detector, ScanResult, parameter
from gpuqrs.engine.stages import RowBatch


@dataclass(frozen=True)
class Learned(Detector):
    """Score peaks by shape, then by the record's own beats and rhythm; give confidences, labels and episodes."""

    revision = 9
    gives_labels = True

    weights: str = parameter("", "a weights file from `python -m training`; empty for the shipped one")
    bias: float = parameter(0.75, "added to each beat's log-odds", (-10, 10), decision_only=True, tune=(-2, 2))
    rhythm: float = parameter(2.5, "weight of the rhythm prior in noise", (0, 20), decision_only=True, tune=(0, 8))
    refractory: float = parameter(0.2, "least time between beats, s", (0.15, 1), decision_only=True, tune=(0.15, 0.26))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights:
            load_model(self.weights)

    @property
    def model(self) -> Model:
        """Return the networks in the `weights` file, or the shipped ones."""
        return load_model(self.weights)

    @property
    def prior(self) -> Prior:
        """Return the parameters that the decoding stage reads."""
        return Prior(self.bias, self.rhythm, self.refractory)

    def identity(self) -> str:
        """Return text that changes whenever the beats may, which includes a digest of the weights."""
        return f"{super().identity()} {self.model.digest}"

    def scan(self, rows: RowBatch, details: bool) -> ScanResult:
        """Find the candidates in a batch of samples, and score each by its waveform."""
        return shape.scan(rows, self.model)

    def prepare(self, candidates: Candidates) -> Candidates:
        """Run the context and postprocess stages, and add the columns that decoding needs."""
        return rr_tracking.with_rhythm_columns(
            passes.rescore_in_context(shape.with_initial_logits(candidates), self.model)
        )

    def fuse(self, candidates: Candidates, leads: np.ndarray) -> Candidates:
        """Merge each record's leads into one signal, where record k is signals leads[k]:leads[k + 1]."""
        return rr_tracking.with_rhythm_columns(fusion.fuse_leads(candidates, leads))

    def choose(self, candidates: Candidates, variants: Sequence[Self]) -> Array:
        """Return flags of shape (variants, candidates) that mark each variant's beats."""
        return best_path.best_paths(candidates, [variant.prior for variant in variants])

    def decide(self, candidates: Candidates, variants: Sequence[Self], details: bool, labels: bool = True) -> Beats:
        """Return each variant's beats and, with `details`, their confidences and, if wanted, `labels` and episodes."""
        kept = self.select_beats(candidates, variants)
        if not details:
            return Beats(kept.offsets, kept.sample)
        evidence = evidence_of(candidates)
        columns = {"confidence": beat_classes.confidences(candidates.backend, evidence, kept)}
        if not labels:
            return Beats(kept.offsets, kept.sample, columns)
        columns["label"], in_fibrillation = beat_classes.classify(candidates.backend, evidence, kept, self.model)
        return Beats(kept.offsets, kept.sample, columns, episodes.list_episodes(candidates, kept, in_fibrillation))

    def decision_scores(self, candidates: Candidates) -> DecisionScores:
        """Return each candidate's confidence and the threshold, for plotting.

        The candidates must be on the host.
        """
        confidence = 1 / (1 + np.exp(-np.clip(candidates.columns["logit"], -30, 30)))
        return DecisionScores(
            "each peak's confidence, which the rhythm can overrule", confidence, 1 / (1 + np.exp(self.bias))
        )
