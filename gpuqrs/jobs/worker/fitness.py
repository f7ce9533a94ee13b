"""On a worker: the errors of a whole population of detectors on some labelled records."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs.backends import clock
from gpuqrs.engine import scanning
from gpuqrs.engine.detector import Detector
from gpuqrs.engine.lists import Beats, Candidates
from gpuqrs.engine.signals import Signals
from gpuqrs.errors import InputError
from gpuqrs.jobs.tuning.space import Point, Space
from gpuqrs.jobs.variants import Method, Variant, label_of
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.outside import Failed, run_outside
from gpuqrs.jobs.worker.selfcheck import trusted_backend
from gpuqrs.scoring.matching import Truth
from gpuqrs.scoring.metrics import count_columns
from gpuqrs.scoring.protocols import Protocol


class _Group(NamedTuple):
    """All on the backend. `candidates` are those of the starting detector's scan."""

    signals: Signals
    truth: Truth
    candidates: Candidates


Trial = tuple[list[int], Beats, Truth]  # the beats of some of the methods, and what they are scored against


class Fitness:
    """The records are loaded when they are first scored. Sent to another worker, this loads them again there."""

    def __init__(self, signals: pa.Table, space: Space, protocol: Protocol, device: str) -> None:
        self.signals, self.space, self.protocol, self.device = signals, space, protocol, device

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitness, (self.signals, self.space, self.protocol, self.device)

    def __sizeof__(self) -> int:
        """So that Dask sends the work to the records."""
        return 2 * int(self.signals["length"].to_numpy().sum())

    @functools.cached_property
    def _batch(self) -> Batch:
        batch = Batch(self.signals, trusted_backend(self.device))
        for error in batch.read().values():
            raise error
        return batch

    def _alike(self) -> Iterator[np.ndarray]:
        return self._batch.groups(np.ones((self._batch.fs.size, 1), bool))

    @functools.cached_property
    def _groups(self) -> list[_Group]:
        batch, start, groups = self._batch, self.space.start, []
        assert isinstance(start, Detector)
        for items in self._alike():
            signals, _ = batch.signals(items)
            ((_, candidates),) = scanning.scan(signals, [scanning.Chain(start)], batch.backend)
            groups.append(_Group(signals, batch.truth(items, self.protocol), candidates))
        return groups

    def _built_in(self, detectors: dict[int, Any]) -> Iterator[Trial]:
        """Those that share the starting scan are decided together. The others still share their first stages."""
        assert isinstance(self.space.start, Detector)
        specs = self.space.start.specs()
        scanning_keys = [name for name in self.space.bounds if not specs[name].decides]
        start = [getattr(self.space.start, name) for name in scanning_keys]
        fresh = [k for k, own in detectors.items() if [getattr(own, name) for name in scanning_keys] != start]
        shared = sorted(detectors.keys() - set(fresh))
        for signals, truth, candidates in self._groups:
            for own, beats, _ in scanning.decide(candidates, [detectors[k] for k in shared], False):
                yield [shared[k] for k in own], beats, truth
            for own, beats, _ in scanning.run(signals, [scanning.Chain(detectors[k]) for k in fresh], truth.backend):
                yield [fresh[k] for k in own], beats, truth

    def _outside(self, methods: dict[int, Method]) -> Iterator[Trial]:
        batch = self._batch
        for k, method in methods.items():
            variant = Variant(label_of(self.space.name, self.space.start, method), method)
            for items in self._alike():
                for outcome in run_outside(variant, batch.given(items), batch.backend):
                    if isinstance(outcome, Failed):
                        record = batch.row(items[outcome.place])["record"]
                        raise InputError(f"{variant.label} failed on {record}: {outcome.error}")
                    yield [k], outcome.beats.on(batch.backend), batch.truth(items[outcome.places], self.protocol)

    def score(self, points: list[Point | None]) -> tuple[np.ndarray, dict[str, float]]:
        """(tp, fp, fn) for each point, or NaN if it is no detector; and where the time went."""
        backend, totals = trusted_backend(self.device), np.full((len(points), 3), np.nan)
        with clock.measuring() as seconds:
            methods = {k: method for k, point in enumerate(points) if (method := self.space.method(point))}
            totals[list(methods)] = 0
            for own, beats, truth in (self._built_in if isinstance(self.space.start, Detector) else self._outside)(
                methods
            ):
                (tallies,) = backend.download([truth.pair(beats.offsets, beats.sample).tallies])
                counts = count_columns(tallies.reshape(len(own), -1, tallies.shape[1]).sum(axis=1), truth.fs)
                totals[own] += np.column_stack([counts["tp"], counts["fp"], counts["fn"]])
        return totals, seconds
