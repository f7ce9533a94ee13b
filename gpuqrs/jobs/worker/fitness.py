"""Count the errors that a whole population of a detector's parameter sets makes on labelled records."""

import functools
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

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
from gpuqrs.results.failures import Failure, signal_failure
from gpuqrs.scoring.error_estimate import CandidateSamples, ErrorEstimator
from gpuqrs.scoring.matching import GroundTruth
from gpuqrs.scoring.metrics import count_columns
from gpuqrs.scoring.protocols import Protocol

TUNE_STEP = "tune"
FOLD_COLUMN = "fold"  # an optional column of the table of signals; without it they are all in fold 0
# The indices of some points, and a row of (tp, fp, fn) for each of them on some of a fold's records.
PartialCounts = tuple[list[int], np.ndarray]


class Scores(NamedTuple):
    """Hold the result of scoring some points.

    `counts` has the (tp, fp, fn) of each point on each fold, and `seconds` the time that each kind of work took.
    `failures` has a row for each point at which the detector failed. `dependencies` has a digest of each file that an
    external detector has used.
    """

    counts: np.ndarray
    seconds: dict[str, float]
    failures: list[Failure]
    dependencies: dict[str, str]


class _PointFailed(Exception):
    """Signal that a detector failed with `error` on the signal that `row` names."""

    def __init__(self, row: dict[str, Any], error: Exception) -> None:
        self.row, self.error = row, error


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
    """Hold records of one rate on the backend, with the candidates that the starting detector's scan found in them.

    `first_row` names the first signal, which stands for the group in a failure.
    """

    def __init__(
        self, start_detector: Detector, signals: Signals, truth: GroundTruth, first_row: dict[str, Any]
    ) -> None:
        self.first_row = first_row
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
        self._dependencies: dict[str, str] = {}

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
                _ScannedGroup(
                    start_detector, batch.signals(items)[0], batch.truth(items, self.protocol), batch.row(items[0])
                )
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
            try:
                for chunk, counts in group.score_decisions([detectors[k] for k in reusing], exact):
                    yield reusing[chunk], counts
                for indices, counts in group.score_scans([detectors[k] for k in rescanning]):
                    yield [rescanning[k] for k in indices], counts
            except (ValueError, ArithmeticError) as error:  # such as a cut-off that is too high for the group's rate
                raise _PointFailed(group.first_row, error) from error

    def _label(self, method: Method) -> str:
        """Return the label of the detector at one point, which names the values that differ from the starting ones."""
        return make_label(self.space.name, self.space.initial_method, method)

    def _score_external(self, k: int, method: Method, fold: int) -> Iterator[PartialCounts]:
        """Yield the counts of the external detector of point `k` on each group of a fold."""
        batch, variant = self._batch, Variant(self._label(method), method)
        for items in self._item_groups(fold):
            for outcome in run_external(variant, batch.external_input(items), batch.backend):
                if isinstance(outcome, FailedSignal):
                    if not isinstance(outcome.error, InputError):  # the storage is at fault, and not the point
                        raise outcome.error
                    raise _PointFailed(batch.row(items[outcome.signal_index]), outcome.error)
                self._dependencies |= json.loads(outcome.dependencies or "{}")
                truth = batch.truth(items[outcome.signal_indices], self.protocol)
                yield [k], _count_outcomes(outcome.beats.to_backend(batch.backend), truth)

    def _add_counts(self, totals: np.ndarray, methods: dict[int, Method], fold: int, exact: bool) -> dict[int, Failure]:
        """Add the counts of detectors on a fold to their points' `totals`, and return the failures by point.

        Built-in detectors are scored together. If that fails, they are halved until those at fault stand alone.
        """
        is_built_in, failures = isinstance(self.space.initial_method, Detector), {}
        pending = [list(methods)] if is_built_in else [[k] for k in reversed(methods)]
        while pending:
            first, *others = indices = pending.pop()
            try:
                if is_built_in:
                    partial_counts = list(self._score_built_in({k: methods[k] for k in indices}, fold, exact))
                else:
                    partial_counts = list(self._score_external(first, methods[first], fold))
            except _PointFailed as failed:
                if others:
                    pending += [indices[len(indices) // 2 :], indices[: len(indices) // 2]]
                else:
                    failures[first] = signal_failure(failed.row, TUNE_STEP, failed.error, self._label(methods[first]))
                continue
            for point_indices, counts in partial_counts:
                totals[point_indices, fold] += counts
        return failures

    def score(self, points: Sequence[Point | None], wanted: np.ndarray, exact: bool = True) -> Scores:
        """Count (tp, fp, fn) for each point and fold.

        The counts have the shape (points, folds, 3). They are 0 where `wanted[point, fold]` is false, and NaN for a
        point that is not a valid detector or at which the detector fails. The point None stands for the starting
        values. Unless `exact` is set, the counts of points that share the starting detector's scan are estimates.
        """
        verified_backend(self.device)  # a GPU's first check must not count towards the times
        failures: dict[int, Failure] = {}
        with clock.measuring() as seconds:
            methods = {k: method for k, point in enumerate(points) if (method := self.space.method_at(point))}
            totals = np.full((*wanted.shape, 3), np.nan)
            totals[list(methods)] = 0
            for fold, is_wanted in enumerate(wanted.T.tolist()):
                if to_score := {k: method for k, method in methods.items() if is_wanted[k] and k not in failures}:
                    failures |= self._add_counts(totals, to_score, fold, exact)
            totals[list(failures)] = np.nan
        return Scores(totals, seconds, list(failures.values()), dict(self._dependencies))
