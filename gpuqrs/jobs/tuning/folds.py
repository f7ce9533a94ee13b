"""Folds of records that stay loaded on the workers, and score whole populations."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._keys import SEPARATOR, record_keys
from gpuqrs.jobs.tuning.space import Point, Space
from gpuqrs.jobs.worker.fitness import Fitness
from gpuqrs.runtime import planning
from gpuqrs.runtime.pool import Pool
from gpuqrs.scoring.protocols import Protocol


class Folds:
    """`seconds` adds up the workers' time."""

    def __init__(self, folds: list[pa.Table], space: Space, protocol: Protocol, pool: Pool, device: str) -> None:
        self.pool, self.seconds = pool, Counter[str]()
        self.records = [[key.replace(SEPARATOR, "/") for key in record_keys(own).unique().to_pylist()] for own in folds]
        self._parts: list[list[Any]] = []
        for signals in folds:
            batches = planning.batches(signals, np.ones((signals.num_rows, 1), bool), pool.leaders, tasks_each=1)
            self._parts.append(
                [pool.submit(Fitness, signals.take(rows), space, protocol, device) for rows, _ in batches]
            )

    def score(self, points: list[Point | None], wanted: np.ndarray, exactly: bool = True) -> np.ndarray:
        """(tp, fp, fn) of each point on each fold, where `wanted[point, fold]`. A point that is no detector has NaN.

        Unless `exactly`, those of points that share the starting scan are estimates; see `scoring.shortcut`.
        """
        asked, handles = [], []
        for fold, parts in enumerate(self._parts):
            own = np.flatnonzero(wanted[:, fold])
            for share in np.array_split(own, min(-(-self.pool.leaders // len(parts)), own.size)) if own.size else ():
                asked += [(fold, share)] * len(parts)
                handles += [
                    self.pool.submit(Fitness.score, part, [points[k] for k in share], exactly) for part in parts
                ]
        counts = np.zeros((len(points), len(self._parts), 3))
        for (fold, share), (totals, seconds) in zip(asked, self.pool.gather(handles), strict=True):
            counts[share, fold] += totals
            self.seconds.update(seconds)
        return counts
