"""Work on signals, cut into tasks by samples."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from gpuqrs._keys import numbered, record_keys
from gpuqrs.detectors.variants import Variant
from gpuqrs.errors import DeviceError
from gpuqrs.results.folder import Results
from gpuqrs.workflows.failures import Failure
from gpuqrs.workflows.pool import SPLIT_INTO

SMALLEST_TASK, LARGEST_TASK = 1 << 22, 1 << 25  # samples read
_MOST_WORK = 1 << 28  # samples times units, which bounds a task's rows and how much an interruption loses
_SIGNAL_COST = 1000  # what handling a signal costs, as samples
W = TypeVar("W")


@dataclass(frozen=True)
class Unit(Generic[W]):
    """One thing to do to every signal. `key` holds the ledger columns that tell it from the others."""

    key: dict[str, Any]
    fingerprint: str
    work: W
    variant: Variant | None = None


@dataclass(frozen=True)
class Task(Generic[W]):
    """`need[i, u]` says whether item i still lacks unit u. `earlier` are parts that hold the same records."""

    results: Results
    name: str
    device: str
    signals: pa.Table
    units: Sequence[Unit[W]]
    need: np.ndarray
    earlier: list[str]
    protocol: str

    def split(self) -> list["Task[W]"]:
        """Smaller tasks with the same records between them, or none if this has but one."""
        record, head = numbered(record_keys(self.signals)), self.signals["head"].to_numpy()
        count = int(record.max()) + 1
        share = record * min(SPLIT_INTO, count) // count
        return [
            dataclasses.replace(
                self, name=f"{self.name}-{k}", signals=self.signals.filter(share == k), need=self.need[share[head] == k]
            )
            for k in (np.unique(share).tolist() if count > 1 else ())
        ]


class Outcome(NamedTuple):
    """What a task tells the client. Its rows are in Parquet already, `written` of them in the ledger."""

    written: int
    failures: list[Failure]
    device: str
    seconds: dict[str, float]


def each_or_alone(
    work: Callable[[np.ndarray], None], items: np.ndarray, failed: Callable[[int, Exception], None]
) -> None:
    """Work on all items at once. If that raises, halve them until the ones at fault stand alone."""
    try:
        work(items)
    except DeviceError:
        raise
    except Exception as error:
        if items.size == 1:
            failed(int(items[0]), error)
            return
        for half in np.array_split(items, 2):
            each_or_alone(work, half, failed)


def batches(signals: pa.Table, need: np.ndarray, workers: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each task's rows of `signals`, and its items. A record is never split."""
    head = signals["head"].to_numpy()
    item = np.cumsum(head) - 1
    rows = np.flatnonzero((need.sum(axis=1) > 0)[item])
    if not rows.size:
        return
    samples = signals["length"].to_numpy()[rows] + _SIGNAL_COST
    units = need.sum(axis=1)[item[rows]]
    cost = np.cumsum(samples * np.maximum(1, units * LARGEST_TASK / _MOST_WORK))
    size = np.clip(cost[-1] / (4 * workers), SMALLEST_TASK / min(units.max(), 8), LARGEST_TASK)
    starts = np.flatnonzero(np.diff(numbered(record_keys(signals))[rows], prepend=-1))
    task = np.append(0, cost)[starts] // size
    for part in np.split(rows, starts[np.flatnonzero(np.diff(task)) + 1]):
        yield part, item[part][head[part]]
