"""Keep folds of records loaded on the workers, and score whole populations of parameter sets on them."""

import math
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import KEY_SEPARATOR, record_keys
from gpuqrs._util.signals import slice_into_pieces
from gpuqrs.config.search_space import Point, SearchSpace
from gpuqrs.errors import GpuqrsError
from gpuqrs.jobs.worker.fitness import FOLD_COLUMN, Fitness
from gpuqrs.results.failures import Failure
from gpuqrs.runtime import planning
from gpuqrs.runtime.dispatch import MAX_ATTEMPTS, WorkerLost
from gpuqrs.runtime.pool import Pool
from gpuqrs.scoring.protocols import Protocol


def _shard_folds(folds: list[pa.Table], workers: int, on_gpus: bool) -> list[pa.Table]:
    """Divide the signals into about one shard for each worker, each with its share of every fold.

    A shard's column `fold` says which fold a signal is in. Neighbours in a store mostly stay in the same shard. A GPU
    gets no more than one shard, however large, so that each launch covers all its records.
    """
    chunks_by_fold = []
    for fold, signals in enumerate(folds):
        batches = planning.plan_tasks(signals, np.ones((signals.num_rows, 1), bool), workers, tasks_per_worker=1)
        chunks_by_fold.append(
            [signals.take(rows).append_column(FOLD_COLUMN, pa.repeat(fold, rows.size)) for rows, _ in batches]
        )
    shard_count = max(map(len, chunks_by_fold))
    shard_count = min(shard_count, workers) if on_gpus else shard_count
    shards: list[list[pa.Table]] = [[] for _ in range(shard_count)]
    for chunks in chunks_by_fold:
        for k, chunk in enumerate(chunks):
            shards[k * shard_count // len(chunks)].append(chunk)
    return [pa.concat_tables(shard) for shard in shards]


class FoldScorer:
    """Score points of a detector's parameter space on folds of records that are spread over the workers.

    The records are spread anew whenever a worker has joined or left, which changes no count. `records` lists each
    fold's records as DATABASE/RECORD, `worker_seconds` adds up the workers' time by kind, and `devices` has each
    description that the pool has had meanwhile. `failures` has a row for each point at which the detector has failed,
    by its label, and `dependencies` has a digest of each file that an external detector has used.
    """

    def __init__(self, folds: list[pa.Table], space: SearchSpace, protocol: Protocol, pool: Pool, device: str) -> None:
        self.pool, self.worker_seconds = pool, Counter[str]()
        self.records = [
            [key.replace(KEY_SEPARATOR, "/") for key in record_keys(signals).unique().to_pylist()] for signals in folds
        ]
        self.devices: set[str] = set()
        self.failures: dict[str, Failure] = {}
        self.dependencies: dict[str, str] = {}
        self._folds, self._fitness_args = folds, (space, protocol, device)
        self._workers: list[str] = []
        self._copies_by_shard: list[list[tuple[str, Any]]] = []  # a copy is a worker, and the handle on its `Fitness`

    def _spread_over(self, workers: list[str]) -> None:
        """Give each worker its shards. With fewer shards than workers, several workers get a copy of the same one."""
        shards = _shard_folds(self._folds, len(workers), self.pool.is_on_gpus)
        self._workers, self._copies_by_shard = workers, [[] for _ in shards]
        for k in range(max(len(shards), len(workers))):
            worker, shard_index = workers[k % len(workers)], k % len(shards)
            fitness = self.pool.submit(worker, Fitness, shards[shard_index], *self._fitness_args)
            self._copies_by_shard[shard_index].append((worker, fitness))

    def score(self, points: list[Point | None], wanted: np.ndarray, exact: bool = True) -> np.ndarray:
        """Return (tp, fp, fn) for each point on each fold where `wanted[point, fold]`, in an array (points, folds, 3).

        A point that is invalid or fails has NaN. Unless `exact` is set, the counts of points that share the
        starting detector's scan are estimates; see `scoring.error_estimate`.
        """
        for _ in range(MAX_ATTEMPTS):
            if (workers := self.pool.lockstep_workers()) != self._workers:
                self._spread_over(workers)
            self.devices.add(self.pool.description)
            try:
                return self._score_on_shards(points, wanted, exact)
            except WorkerLost:
                self._workers = []
        raise GpuqrsError(f"a task failed: {WorkerLost()}")

    def _score_on_shards(self, points: list[Point | None], wanted: np.ndarray, exact: bool) -> np.ndarray:
        """Score the points on every shard, dividing them among its copies, and return the sum of the counts."""
        chunks, handles = [], []
        for copies in self._copies_by_shard:
            pieces = slice_into_pieces(len(points), math.ceil(len(points) / len(copies)))
            for chunk, (worker, fitness) in zip(pieces, copies, strict=False):
                chunks.append(chunk)
                handles.append(self.pool.submit(worker, Fitness.score, fitness, points[chunk], wanted[chunk], exact))
        counts = np.zeros((*wanted.shape, 3))
        for chunk, scores in zip(chunks, self.pool.gather(handles), strict=True):
            counts[chunk] += scores.counts
            self.worker_seconds.update(scores.seconds)
            self.failures.update({failure["detector"]: failure for failure in scores.failures})
            self.dependencies = scores.dependencies | self.dependencies  # the first digest shows any later edit
        return counts
