"""The detectors whose decisions are those of `peak_rules`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from gpuqrs.backends.base import Array, Points, table_of
from gpuqrs.engine import small_beats
from gpuqrs.engine.detector import Detector, Found, Grounds, parameter
from gpuqrs.engine.level import relative_heights
from gpuqrs.engine.lists import Candidates
from gpuqrs.engine.peak_rules import Heights, Rules, select
from gpuqrs.engine.signals import LOWEST_RATE
from gpuqrs.engine.stages import WORKING_RATE, Trace
from gpuqrs.errors import check_range

# Parameters that switch the rules off, for the `-paper` detectors
THRESHOLD_ALONE: dict[str, Any] = {"neighbour": 0, "search_back": 1, "extra": 0, "isolation": 0, "boost": 1, "floor": 0}
THRESHOLD_ALONE["steady"] = False
KEEP_EVERY_PEAK: dict[str, Any] = {**THRESHOLD_ALONE, "threshold": 0, "refractory": 0}


@dataclass(frozen=True)
class Thresholded(Detector):
    """A detector whose scan gives `height`, proportional to amplitude, and `sides` for each candidate."""

    revision = 4
    blunt: ClassVar[float]  # between the `sides` of a QRS complex and those of a noise peak, on this envelope

    rate: float = parameter(WORKING_RATE, "working rate, Hz; 0 is the signal's own", (0, 2000))
    threshold: float = parameter(
        0.3, "least height, as a share of the running beat height", (0, 2), decides=True, tune=(0.1, 0.6)
    )
    refractory: float = parameter(0.24, "least time between beats, s", (0, 1), decides=True, tune=(0.15, 0.26))
    neighbour: float = parameter(
        0.6, "a peak this much lower than a close beat is its P or T wave", (0, 1), decides=True, tune=(0, 0.9)
    )
    search_back: float = parameter(
        0.7, "share of the threshold that applies in a long gap; 1 is off", (0, 1), decides=True, tune=(0.2, 1)
    )
    extra: float = parameter(
        0.5, "a peak this much lower than the beats around it must fit the rhythm", (0, 1), decides=True, tune=(0, 1)
    )
    isolation: float = parameter(
        1.0, "how much a peak is marked down for energy on its two sides", (0, 10), decides=True, tune=(0, 2)
    )
    boost: float = parameter(
        2.0, "how far small beats among large ones can lower the threshold; 1 is off", (1, 10), decides=True
    )
    floor: float = parameter(0.3, "least beat height in noise, as a share of the usual", (0, 1), decides=True)
    steady: bool = parameter(True, "keep the mark on one lobe of each shape of beat")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("rate, unless it is 0,", self.rate or LOWEST_RATE, LOWEST_RATE)

    def marked(self, wave: Trace, r_peaks: Points, columns: dict[str, Array]) -> Found:
        """A scan's result, for R peaks that were found on `wave`."""
        return Found(r_peaks, columns | wave.lobes(r_peaks) if self.steady else columns)

    def rules(self, level: int) -> Rules:
        return Rules(
            threshold=self.threshold,
            refractory=self.refractory,
            neighbour=self.neighbour,
            search_back=self.search_back,
            extra=self.extra,
            isolation=self.isolation,
            level=level,
        )

    def heights(self, candidates: Candidates, variants: Sequence[Self]) -> tuple[Heights, Sequence[int]]:
        """Over the running beat height, and each variant's row of them."""
        relative, levels = relative_heights(candidates, [variant.floor for variant in variants], self.blunt)
        columns = candidates.columns
        return Heights(columns["time"], relative, columns["sides"], np.float32(self.blunt / 2)), levels

    def judge(self, candidates: Candidates, variants: Sequence[Self]) -> tuple[Heights, Array]:
        """The heights, and a table of each variant's rules."""
        floors, boosts = [variant.floor for variant in variants], [variant.boost for variant in variants]
        heights, levels = small_beats.favoured(candidates, *self.heights(candidates, variants), floors, boosts)
        rules = [variant.rules(level) for variant, level in zip(variants, levels, strict=True)]
        return heights, table_of(candidates.backend, rules)

    def choose(self, candidates: Candidates, variants: Sequence[Self]) -> Array:
        keep, _ = select(candidates, *self.judge(candidates, variants))
        return keep

    def grounds(self, candidates: Candidates) -> Grounds:
        _, (heights,) = select(candidates, *self.judge(candidates, [self]))
        return Grounds("each peak over the running beat height", heights, self.threshold)
