"""What a task is given, and what it tells the client."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import numbered, record_keys
from gpuqrs.results.failures import Failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.resume.units import Unit
from gpuqrs.runtime.pool import SPLIT_INTO
from gpuqrs.scoring.protocols import Protocol

W = TypeVar("W")


@dataclass(frozen=True)
class Task(Generic[W]):
    """`need[i, u]` says whether item i still lacks unit u. `earlier` are parts that hold the same records."""

    results: ResultFolder
    name: str
    device: str
    signals: pa.Table
    units: Sequence[Unit[W]]
    need: np.ndarray
    earlier: list[str]
    protocol: Protocol
    keeps_beats: bool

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
