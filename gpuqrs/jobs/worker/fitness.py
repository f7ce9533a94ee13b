"""On a worker: the errors of a whole population of detectors on some labelled records."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util import clock
from gpuqrs.config.search_space import Point, Space
from gpuqrs.config.variants import Method, Variant, label_of
from gpuqrs.engine import scanning
from gpuqrs.engine.detector import Detector
from gpuqrs.engine.lists import Beats, Kept
from gpuqrs.engine.signals import Signals
from gpuqrs.errors import InputError
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.external import Failed, run_outside
from gpuqrs.jobs.worker.selfcheck import trusted_backend
from gpuqrs.kernels import Int64Array, kernel
from gpuqrs.scoring.matching import Truth
from gpuqrs.scoring.metrics import count_columns
from gpuqrs.scoring.protocols import Protocol
from gpuqrs.scoring.shortcut import Marks, Shortcut

FOLD = "fold"  # a column of the signals; without it they are all in fold 0
Trial = tuple[list[int], np.ndarray]  # some of the methods, and the tp, fp and fn of each on some of the records


def _counts(beats: Beats | Kept, truth: Truth) -> np.ndarray:
    """(tp, fp, fn) for each variant."""
    (tallies,) = truth.backend.download([truth.pair(beats.offsets, beats.sample).tallies])
    counts = count_columns(tallies.reshape(-1, truth.offsets.size - 1, tallies.shape[1]).sum(axis=1), truth.fs)
    return np.column_stack([counts["tp"], counts["fp"], counts["fn"]])


@kernel
def _move(k: int, kept: Kept, sample: Int64Array) -> None:
    sample[kept.candidate[k]] = kept.sample[k]


class _Group:
    """Records at one rate, on the backend, with the candidates of the starting detector's scan."""

    def __init__(self, start: Detector, signals: Signals, truth: Truth) -> None:
        self.start, self.signals, self.truth = start, signals, truth
        ((_, self.candidates),) = scanning.scan(signals, [scanning.Chain(start)], truth.backend)

    @functools.cached_property
    def _shortcut(self) -> Shortcut:
        """Marks stay on the lobes that the starting detector chose."""
        start, candidates, backend = self.start, self.candidates, self.truth.backend
        timeline, kept = candidates.timeline, start.keep(candidates, [start])
        marks = Marks(timeline.offsets, backend.concatenate([timeline.sample, timeline.sample[:0]]))  # a copy
        _move.on(backend, kept.sample.size)(kept, marks.sample)
        return Shortcut(self.truth, marks, start.choose(candidates, [start]), _counts(kept, self.truth))

    def decided(self, detectors: list[Detector], exactly: bool) -> Iterator[tuple[slice, np.ndarray]]:
        """For detectors that share the scan."""
        for share in scanning.shares(self.candidates, len(detectors)):
            if exactly:
                yield share, _counts(self.start.keep(self.candidates, detectors[share]), self.truth)
            else:
                yield share, self._shortcut.counts(self.start.choose(self.candidates, detectors[share]))


class Fitness:
    """The records are loaded when they are first scored. Sent to another worker, this loads them again there."""

    def __init__(self, signals: pa.Table, space: Space, protocol: Protocol, device: str) -> None:
        self.signals, self.space, self.protocol, self.device = signals, space, protocol, device
        self._groups: dict[int, list[_Group]] = {}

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

    def _alike(self, fold: int) -> Iterator[np.ndarray]:
        items = self._batch.items
        folds = items[FOLD].to_numpy() if FOLD in items.column_names else np.zeros(items.num_rows)
        return self._batch.groups(folds[:, None] == fold)

    def _groups_of(self, fold: int) -> list[_Group]:
        if fold not in self._groups:
            batch, start = self._batch, self.space.start
            assert isinstance(start, Detector)
            self._groups[fold] = [
                _Group(start, batch.signals(items)[0], batch.truth(items, self.protocol)) for items in self._alike(fold)
            ]
        return self._groups[fold]

    def _built_in(self, detectors: dict[int, Any], fold: int, exactly: bool) -> Iterator[Trial]:
        """Those that share the starting scan are decided together. The others still share their first stages."""
        assert isinstance(self.space.start, Detector)
        key = self.space.start.scan_key()
        fresh = [] if self.space.only_decides else [k for k, own in detectors.items() if own.scan_key() != key]
        shared = sorted(detectors.keys() - set(fresh))
        for group in self._groups_of(fold):
            for share, counts in group.decided([detectors[k] for k in shared], exactly):
                yield shared[share], counts
            chains = [scanning.Chain(detectors[k]) for k in fresh]
            for own, beats, _ in scanning.run(group.signals, chains, group.truth.backend):
                yield [fresh[k] for k in own], _counts(beats, group.truth)

    def _outside(self, methods: dict[int, Method], fold: int) -> Iterator[Trial]:
        batch = self._batch
        for k, method in methods.items():
            variant = Variant(label_of(self.space.name, self.space.start, method), method)
            for items in self._alike(fold):
                for outcome in run_outside(variant, batch.given(items), batch.backend):
                    if isinstance(outcome, Failed):
                        record = batch.row(items[outcome.place])["record"]
                        raise InputError(f"{variant.label} failed on {record}: {outcome.error}")
                    truth = batch.truth(items[outcome.places], self.protocol)
                    yield [k], _counts(outcome.beats.on(batch.backend), truth)

    def score(
        self, points: Sequence[Point | None], wanted: np.ndarray, exactly: bool = True
    ) -> tuple[np.ndarray, dict[str, float]]:
        """(tp, fp, fn) where `wanted[point, fold]`, or NaN if the point is no detector; and where the time went."""
        trusted_backend(self.device)
        with clock.measuring() as seconds:
            methods = {k: method for k, point in enumerate(points) if (method := self.space.method(point))}
            totals = np.full((*wanted.shape, 3), np.nan)
            totals[list(methods)] = 0
            is_built_in = isinstance(self.space.start, Detector)
            for fold, is_wanted in enumerate(wanted.T.tolist()):
                if some := {k: method for k, method in methods.items() if is_wanted[k]}:
                    trials = self._built_in(some, fold, exactly) if is_built_in else self._outside(some, fold)
                    for own, counts in trials:
                        totals[own, fold] += counts
        return totals, seconds
