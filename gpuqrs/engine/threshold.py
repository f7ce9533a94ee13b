"""Define the base class of the detectors that choose their beats by the rules in `peak_rules`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from gpuqrs.backends.base import Array, Points, put_structs
from gpuqrs.engine import small_beats
from gpuqrs.engine.candidates import Candidates
from gpuqrs.engine.detector import DecisionScores, Detector, ScanResult, parameter
from gpuqrs.engine.level import relative_heights
from gpuqrs.engine.peak_rules import SEGMENT_CANDIDATES, PeakHeights, SelectionRules, select_peaks
from gpuqrs.engine.seams import enforce_refractory
from gpuqrs.engine.signals import MIN_DETECTOR_RATE_HZ
from gpuqrs.engine.stages import WORKING_RATE_HZ, Trace
from gpuqrs.errors import check_range

# Parameters that switch the rules off, for the `-paper` detectors
THRESHOLD_ALONE: dict[str, Any] = {
    "neighbour": 0,
    "search_back": 1,
    "extra": 0,
    "isolation": 0,
    "boost": 1,
    "floor": 0,
    "steady": False,
}
KEEP_EVERY_PEAK: dict[str, Any] = {**THRESHOLD_ALONE, "threshold": 0, "refractory": 0}


@dataclass(frozen=True)
class ThresholdDetector(Detector):
    """Choose beats by comparing each candidate's height with the running beat height, then applying the peak rules.

    A subclass's scan must give the columns `height`, proportional to amplitude, and `sides`, as
    `Trace.measure_peaks` does. It also sets `noise_sides`, the value of `sides` that separates a QRS complex (below)
    from a noise peak (above) on its envelope.
    """

    revision = 5
    noise_sides: ClassVar[float]

    rate: float = parameter(WORKING_RATE_HZ, "working rate, Hz; 0 is the signal's own", (0, 2000))
    threshold: float = parameter(
        0.3, "least height, as a share of the running beat height", (0, 2), decision_only=True, tune=(0.1, 0.6)
    )
    refractory: float = parameter(0.24, "least time between beats, s", (0, 1), decision_only=True, tune=(0.15, 0.26))
    neighbour: float = parameter(
        0.6,
        "a peak under this share of a close beat's height is its P or T wave",
        (0, 1),
        decision_only=True,
        tune=(0, 0.9),
    )
    search_back: float = parameter(
        0.7, "share of the threshold that applies in a long gap; 1 is off", (0, 1), decision_only=True, tune=(0.2, 1)
    )
    extra: float = parameter(
        0.5,
        "a peak under this share of the beats around it must fit the rhythm",
        (0, 1),
        decision_only=True,
        tune=(0, 1),
    )
    isolation: float = parameter(
        1.0, "how much a peak is penalised for energy on its two sides", (0, 10), decision_only=True, tune=(0, 2)
    )
    boost: float = parameter(
        2.0, "how far small beats among large ones can lower the threshold; 1 is off", (1, 10), decision_only=True
    )
    floor: float = parameter(0.3, "least beat height in noise, as a share of the usual", (0, 1), decision_only=True)
    steady: bool = parameter(True, "place beats of the same shape on the same lobe of the QRS complex")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("rate, unless it is 0,", self.rate or MIN_DETECTOR_RATE_HZ, MIN_DETECTOR_RATE_HZ)

    def scan_result(self, ecg: Trace, r_peaks: Points, columns: dict[str, Array]) -> ScanResult:
        """Package the R peaks that were placed on `ecg` with their columns, adding `lobes` if `steady` is set."""
        return ScanResult(r_peaks, columns | ecg.lobe_column(r_peaks) if self.steady else columns)

    def selection_rules(self, height_row: int) -> SelectionRules:
        """Return this variant's parameters for the selection kernel, with the row of relative heights that it uses."""
        return SelectionRules(
            threshold=self.threshold,
            refractory=self.refractory,
            neighbour=self.neighbour,
            search_back=self.search_back,
            extra=self.extra,
            isolation=self.isolation,
            height_row=height_row,
        )

    def peak_heights(self, candidates: Candidates, variants: Sequence[Self]) -> tuple[PeakHeights, Sequence[int]]:
        """Return the candidates' heights relative to the running beat height, and each variant's row of them."""
        relative, height_rows = relative_heights(candidates, [variant.floor for variant in variants], self.noise_sides)
        columns = candidates.columns
        return PeakHeights(columns["time"], relative, columns["sides"], np.float32(self.noise_sides / 2)), height_rows

    def selection_inputs(self, candidates: Candidates, variants: Sequence[Self]) -> tuple[PeakHeights, Array]:
        """Return what `select_peaks` takes: the heights, boosted near small beats, and a table of variants' rules."""
        floors, boosts = [variant.floor for variant in variants], [variant.boost for variant in variants]
        heights, height_rows = self.peak_heights(candidates, variants)
        heights, height_rows = small_beats.boost_heights(candidates, heights, height_rows, floors, boosts)
        rules = [variant.selection_rules(row) for variant, row in zip(variants, height_rows, strict=True)]
        return heights, put_structs(candidates.backend, rules)

    def choose(self, candidates: Candidates, variants: Sequence[Self]) -> Array:
        """Return a boolean table of (variants, candidates) that is true where the peak rules accept a beat."""
        is_beat, _ = select_peaks(candidates, *self.selection_inputs(candidates, variants))
        return enforce_refractory(candidates, is_beat, [variant.refractory for variant in variants], SEGMENT_CANDIDATES)

    def decision_scores(self, candidates: Candidates) -> DecisionScores:
        """Return each candidate's penalised relative height and the threshold, for plotting."""
        _, heights = select_peaks(candidates, *self.selection_inputs(candidates, [self]))
        return DecisionScores("each peak over the running beat height", heights, self.threshold)
