"""Count the errors that a whole population of a detector's parameter sets makes on labelled records."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util import clock
from gpuqrs.config.search_space import Point, SearchSpace
from gpuqrs.config.variants import Method, Variant, make_label
from gpuqrs.engine import scanning
from gpuqrs.engine.candidates import Beats, SelectedBeats
from gpuqrs.engine.detector import Detector
from gpuqrs.engine.signals import Signals
from gpuqrs.errors import InputError
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.external import FailedSignal, run_external
from gpuqrs.jobs.worker.selfcheck import verified_backend
from gpuqrs.kernels import Int64Array, kernel
from gpuqrs.scoring.error_estimate import CandidateSamples, ErrorEstimator
from gpuqrs.scoring.matching import GroundTruth
from gpuqrs.scoring.metrics import count_columns
from gpuqrs.scoring.protocols import Protocol

FOLD_COLUMN = "fold"  # an optional column of the table of signals; without it they are all in fold 0
# The indices of some points, and a row of (tp, fp, fn) for each of them on some of a fold's records.
PartialCounts = tuple[list[int], np.ndarray]


def _count_outcomes(beats: Beats | SelectedBeats, truth: GroundTruth) -> np.ndarray:
    """Match beats with the reference, and return a row of (tp, fp, fn) for each variant, summed over the signals."""
    (tallies,) = truth.backend.download([truth.pair(beats.offsets, beats.sample).tallies])
    counts = count_columns(tallies.reshape(-1, truth.offsets.size - 1, tallies.shape[1]).sum(axis=1), truth.fs)
    return np.column_stack([counts["tp"], counts["fp"], counts["fn"]])


@kernel
def _move_candidates_to_beats(k: int, kept: SelectedBeats, candidate_sample: Int64Array) -> None:
    """Overwrite each kept candidate's sample with its beat's final sample, with one thread for each beat."""
    candidate_sample[kept.candidate[k]] = kept.sample[k]


class _ScannedGroup:
    """Hold records of one rate on the backend, with the candidates that the starting detector's scan found in them."""

    def __init__(self, start_detector: Detector, signals: Signals, truth: GroundTruth) -> None:
        self.start_detector, self.signals, self.truth = start_detector, signals, truth
        ((_, self.candidates),) = scanning.scan(signals, [scanning.Chain(start_detector)], truth.backend)

    @functools.cached_property
    def _estimator(self) -> ErrorEstimator:
        """Build the fast estimator of error counts, calibrated on the starting detector's exact counts.

        It assumes that each beat stays on the lobe of the QRS complex where the starting detector put it.
        """
        detector, candidates, backend = self.start_detector, self.candidates, self.truth.backend
        timeline, kept = candidates.timeline, detector.select_beats(candidates, [detector])
        positions = CandidateSamples(
            timeline.offsets, backend.concatenate([timeline.sample, timeline.sample[:0]])
        )  # a copy
        _move_candidates_to_beats.on(backend, kept.sample.size)(kept, positions.sample)
        return ErrorEstimator(
            self.truth, positions, detector.choose(candidates, [detector]), _count_outcomes(kept, self.truth)
        )

    def score_decisions(self, detectors: list[Detector], exact: bool) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of the detectors with their (tp, fp, fn), which are estimates unless `exact` is set.

        The detectors must differ from the starting one only in how they choose among its candidates.
        """

        def score(chunk: slice) -> tuple[slice, np.ndarray]:
            """Return a slice of the detectors with their counts."""
            if exact:
                beats = self.start_detector.select_beats(self.candidates, detectors[chunk])
                return chunk, _count_outcomes(beats, self.truth)
            return chunk, self._estimator.counts(self.start_detector.choose(self.candidates, detectors[chunk]))

        return scanning.map_variants(self.candidates, score, len(detectors))

    def score_scans(self, detectors: list[Detector]) -> Iterator[PartialCounts]:
        """Scan the signals again for each detector, and yield indices of the detectors with their (tp, fp, fn)."""

        def score(decided: scanning.ChainResults) -> PartialCounts:
            """Return the indices of some of the detectors with their counts."""
            return decided.chain_indices, _count_outcomes(decided.beats, self.truth)

        return scanning.run(self.signals, list(map(scanning.Chain, detectors)), self.truth.backend, score)


class Fitness:
    """Score points of a detector's parameter space on labelled records that stay loaded on one worker.

    The records are loaded when they are first scored. If this object is sent to another worker, it loads them again.
    """

    def __init__(self, signals: pa.Table, space: SearchSpace, protocol: Protocol, device: str) -> None:
        self.signals, self.space, self.protocol, self.device = signals, space, protocol, device
        self._scanned_by_fold: dict[int, list[_ScannedGroup]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the constructor's arguments, and none of what has been loaded onto the backend."""
        return Fitness, (self.signals, self.space, self.protocol, self.device)

    def __sizeof__(self) -> int:
        """Report the records' size as 16-bit samples, so that Dask sends the work to them instead of moving them."""
        return 2 * int(self.signals["length"].to_numpy().sum())

    @functools.cached_property
    def _batch(self) -> Batch:
        """Read the records, and raise the first error if any of them cannot be read."""
        batch = Batch(self.signals, verified_backend(self.device))
        for error in batch.read().values():
            raise error
        return batch

    def _item_groups(self, fold: int) -> Iterator[np.ndarray]:
        """Yield a fold's items in groups that can be processed together, since they share a rate and a buffer."""
        items = self._batch.items
        folds = items[FOLD_COLUMN].to_numpy() if FOLD_COLUMN in items.column_names else np.zeros(items.num_rows)
        return self._batch.groups(folds[:, None] == fold)

    def _scanned_groups(self, fold: int) -> list[_ScannedGroup]:
        """Return a fold's groups of records, which the starting detector scans on the first call only."""
        if fold not in self._scanned_by_fold:
            batch, start_detector = self._batch, self.space.initial_method
            assert isinstance(start_detector, Detector)
            self._scanned_by_fold[fold] = [
                _ScannedGroup(start_detector, batch.signals(items)[0], batch.truth(items, self.protocol))
                for items in self._item_groups(fold)
            ]
        return self._scanned_by_fold[fold]

    def _score_built_in(self, detectors: dict[int, Any], fold: int, exact: bool) -> Iterator[PartialCounts]:
        """Yield the counts of built-in detectors, keyed by their points' indices, on each group of a fold.

        Detectors with the starting detector's scan reuse its candidates, and are decided together. The others scan the
        signals again, but still share whichever first stages they have in common. Their counts are always exact.
        """
        assert isinstance(self.space.initial_method, Detector)
        start_key = self.space.initial_method.scan_key()
        if self.space.is_decision_only:
            rescanning = []
        else:
            rescanning = [k for k, detector in detectors.items() if detector.scan_key() != start_key]
        reusing = sorted(detectors.keys() - set(rescanning))
        for group in self._scanned_groups(fold):
            for chunk, counts in group.score_decisions([detectors[k] for k in reusing], exact):
                yield reusing[chunk], counts
            for indices, counts in group.score_scans([detectors[k] for k in rescanning]):
                yield [rescanning[k] for k in indices], counts

    def _score_external(self, methods: dict[int, Method], fold: int) -> Iterator[PartialCounts]:
        """Yield the counts of external detectors, keyed by their points' indices, on a fold; raise if one fails."""
        batch = self._batch
        for k, method in methods.items():
            variant = Variant(make_label(self.space.name, self.space.initial_method, method), method)
            for items in self._item_groups(fold):
                for outcome in run_external(variant, batch.external_input(items), batch.backend):
                    if isinstance(outcome, FailedSignal):
                        record = batch.row(items[outcome.signal_index])["record"]
                        raise InputError(f"{variant.label} failed on {record}: {outcome.error}")
                    truth = batch.truth(items[outcome.signal_indices], self.protocol)
                    yield [k], _count_outcomes(outcome.beats.to_backend(batch.backend), truth)

    def score(
        self, points: Sequence[Point | None], wanted: np.ndarray, exact: bool = True
    ) -> tuple[np.ndarray, dict[str, float]]:
        """Return (tp, fp, fn) for each point and fold, and the seconds that each kind of work took.

        The counts have the shape (points, folds, 3). They are 0 where `wanted[point, fold]` is false, and NaN for a
        point that is not a valid detector. The point None stands for the starting values. Unless `exact` is set, the
        counts of points that share the starting detector's scan are estimates.
        """
        verified_backend(self.device)  # a GPU's first check must not count towards the times
        with clock.measuring() as seconds:
            methods = {k: method for k, point in enumerate(points) if (method := self.space.method_at(point))}
            totals = np.full((*wanted.shape, 3), np.nan)
            totals[list(methods)] = 0
            is_built_in = isinstance(self.space.initial_method, Detector)
            for fold, is_wanted in enumerate(wanted.T.tolist()):
                if to_score := {k: method for k, method in methods.items() if is_wanted[k]}:
                    if is_built_in:
                        partial_counts = self._score_built_in(to_score, fold, exact)
                    else:
                        partial_counts = self._score_external(to_score, fold)
                    for point_indices, counts in partial_counts:
                        totals[point_indices, fold] += counts
        return totals, seconds
