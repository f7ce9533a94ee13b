"""Folds of records that stay loaded on the workers, and score whole populations."""

import itertools
import math
from collections import Counter

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import SEPARATOR, record_keys
from gpuqrs._util.signals import pieces
from gpuqrs.config.search_space import Point, Space
from gpuqrs.jobs.worker.fitness import FOLD, Fitness
from gpuqrs.runtime import planning
from gpuqrs.runtime.pool import Pool
from gpuqrs.scoring.protocols import Protocol


def _parts(folds: list[pa.Table], workers: int) -> list[pa.Table]:
    """Each has its share of every fold, in the column `fold`. Neighbours in a store then mostly stay together."""
    shares = []
    for fold, signals in enumerate(folds):
        batches = planning.batches(signals, np.ones((signals.num_rows, 1), bool), workers, tasks_each=1)
        shares.append([signals.take(rows).append_column(FOLD, pa.repeat(fold, rows.size)) for rows, _ in batches])
    count = max(map(len, shares))
    parts: list[list[pa.Table]] = [[] for _ in range(count)]
    for own in shares:
        for place, share in enumerate(own):
            parts[place * count // len(own)].append(share)
    return [pa.concat_tables(part) for part in parts]


class Folds:
    """`seconds` adds up the workers' time."""

    def __init__(self, folds: list[pa.Table], space: Space, protocol: Protocol, pool: Pool, device: str) -> None:
        self.pool, self.seconds = pool, Counter[str]()
        self.records = [[key.replace(SEPARATOR, "/") for key in record_keys(own).unique().to_pylist()] for own in folds]
        self._parts = [pool.submit(Fitness, part, space, protocol, device) for part in _parts(folds, pool.leaders)]

    def score(self, points: list[Point | None], wanted: np.ndarray, exactly: bool = True) -> np.ndarray:
        """(tp, fp, fn) of each point on each fold, where `wanted[point, fold]`. A point that is no detector has NaN.

        Unless `exactly`, those of points that share the starting scan are estimates; see `scoring.shortcut`.
        """
        workers_a_part = math.ceil(self.pool.leaders / len(self._parts))
        shares = pieces(len(points), math.ceil(len(points) / workers_a_part))
        tasks = list(itertools.product(shares, self._parts))
        handles = [self.pool.submit(Fitness.score, part, points[own], wanted[own], exactly) for own, part in tasks]
        counts = np.zeros((*wanted.shape, 3))
        for (own, _), (totals, seconds) in zip(tasks, self.pool.gather(handles), strict=True):
            counts[own] += totals
            self.seconds.update(seconds)
        return counts
