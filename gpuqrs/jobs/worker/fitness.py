"""On a worker: the errors of a whole population of detectors on some labelled records."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs.backends import clock
from gpuqrs.engine import scanning
from gpuqrs.engine.detector import Detector
from gpuqrs.engine.lists import Candidates
from gpuqrs.engine.signals import Signals
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.selfcheck import trusted_backend
from gpuqrs.scoring.matching import Truth
from gpuqrs.scoring.metrics import count_columns
from gpuqrs.scoring.protocols import Protocol


class _Group(NamedTuple):
    """All on the backend. `candidates` are those of the starting detector's scan."""

    signals: Signals
    truth: Truth
    candidates: Candidates


class Fitness:
    """The records are loaded when they are first scored. Sent to another worker, this loads them again there."""

    def __init__(self, signals: pa.Table, start: Detector, protocol: Protocol, device: str) -> None:
        self.signals, self.start, self.protocol, self.device = signals, start, protocol, device

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitness, (self.signals, self.start, self.protocol, self.device)

    def __sizeof__(self) -> int:
        """So that Dask sends the work to the records."""
        return 2 * int(self.signals["length"].to_numpy().sum())

    @functools.cached_property
    def _groups(self) -> list[_Group]:
        batch, groups = Batch(self.signals, trusted_backend(self.device)), []
        for error in batch.read().values():
            raise error
        for items in batch.groups(np.ones((batch.fs.size, 1), bool)):
            signals, _ = batch.signals(items)
            ((_, candidates),) = scanning.scan(signals, [scanning.Chain(self.start)], batch.backend)
            groups.append(_Group(signals, batch.truth(items, self.protocol), candidates))
        return groups

    def _decided(self, group: _Group, detectors: list[Detector]) -> Iterator[scanning.Decided]:
        """Those that share the starting scan are decided together. The others still share their first stages."""
        is_shared = np.array([detector.scan_key() == self.start.scan_key() for detector in detectors])
        shared, fresh = np.flatnonzero(is_shared), np.flatnonzero(~is_shared)
        for own, beats in scanning.decide(group.candidates, [detectors[k] for k in shared], False):
            yield scanning.Decided(shared[own].tolist(), beats)
        for own, beats in scanning.run(
            group.signals, [scanning.Chain(detectors[k]) for k in fresh], group.truth.backend
        ):
            yield scanning.Decided(fresh[own].tolist(), beats)

    def score(self, detectors: list[Detector]) -> tuple[np.ndarray, dict[str, float]]:
        """(tp, fp, fn) for each detector, and where the time went."""
        backend, totals = trusted_backend(self.device), np.zeros((len(detectors), 3), np.int64)
        with clock.measuring() as seconds:
            for group in self._groups:
                for own, beats in self._decided(group, detectors):
                    (tallies,) = backend.download([group.truth.pair(beats.offsets, beats.sample).tallies])
                    counts = count_columns(tallies.reshape(len(own), -1, tallies.shape[1]).sum(axis=1), group.truth.fs)
                    totals[own] += np.column_stack([counts["tp"], counts["fp"], counts["fn"]])
        return totals, seconds
