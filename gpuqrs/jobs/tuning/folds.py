"""Keep folds of records loaded on the workers, and score whole populations of parameter sets on them."""

import itertools
import math
from collections import Counter

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import KEY_SEPARATOR, record_keys
from gpuqrs._util.signals import slice_into_pieces
from gpuqrs.config.search_space import Point, SearchSpace
from gpuqrs.jobs.worker.fitness import FOLD_COLUMN, Fitness
from gpuqrs.runtime import planning
from gpuqrs.runtime.pool import Pool
from gpuqrs.scoring.protocols import Protocol


def _shard_folds(folds: list[pa.Table], workers: int) -> list[pa.Table]:
    """Divide the signals into about one shard for each worker, each with its share of every fold.

    A shard's column `fold` says which fold a signal is in. Neighbours in a store mostly stay in the same shard.
    """
    chunks_by_fold = []
    for fold, signals in enumerate(folds):
        batches = planning.plan_tasks(signals, np.ones((signals.num_rows, 1), bool), workers, tasks_per_worker=1)
        chunks_by_fold.append(
            [signals.take(rows).append_column(FOLD_COLUMN, pa.repeat(fold, rows.size)) for rows, _ in batches]
        )
    shard_count = max(map(len, chunks_by_fold))
    shards: list[list[pa.Table]] = [[] for _ in range(shard_count)]
    for chunks in chunks_by_fold:
        for k, chunk in enumerate(chunks):
            shards[k * shard_count // len(chunks)].append(chunk)
    return [pa.concat_tables(shard) for shard in shards]


class FoldScorer:
    """Score points of a detector's parameter space on folds of records that are spread over the workers.

    `records` lists each fold's records as DATABASE/RECORD, and `worker_seconds` adds up the workers' time by kind.
    """

    def __init__(self, folds: list[pa.Table], space: SearchSpace, protocol: Protocol, pool: Pool, device: str) -> None:
        self.pool, self.worker_seconds = pool, Counter[str]()
        self.records = [
            [key.replace(KEY_SEPARATOR, "/") for key in record_keys(signals).unique().to_pylist()] for signals in folds
        ]
        self._shards = [
            pool.submit(Fitness, shard, space, protocol, device) for shard in _shard_folds(folds, pool.lockstep_workers)
        ]

    def score(self, points: list[Point | None], wanted: np.ndarray, exact: bool = True) -> np.ndarray:
        """Return (tp, fp, fn) for each point on each fold where `wanted[point, fold]`, in an array (points, folds, 3).

        A point that is not a valid detector has NaN. Unless `exact` is set, the counts of points that share the
        starting detector's scan are estimates; see `scoring.error_estimate`.
        """
        workers_per_shard = math.ceil(self.pool.lockstep_workers / len(self._shards))
        chunks = slice_into_pieces(len(points), math.ceil(len(points) / workers_per_shard))
        tasks = list(itertools.product(chunks, self._shards))
        futures = [
            self.pool.submit(Fitness.score, shard, points[chunk], wanted[chunk], exact) for chunk, shard in tasks
        ]
        counts = np.zeros((*wanted.shape, 3))
        for (chunk, _), (shard_counts, seconds) in zip(tasks, self.pool.gather(futures), strict=True):
            counts[chunk] += shard_counts
            self.worker_seconds.update(seconds)
        return counts
