"""Define what a task on signals receives from the client, and what it reports back."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import factorize, record_keys
from gpuqrs.results.failures import Failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.resume.units import WorkUnit
from gpuqrs.runtime.pool import SPLIT_PART_COUNT
from gpuqrs.scoring.protocols import Protocol

WorkT = TypeVar("WorkT")


@dataclass(frozen=True)
class Task(Generic[WorkT]):
    """Describe one task: some whole records, and the units of work to do on them.

    `name` is the name of the Parquet files that the task writes, and `signals` has a row for each lead. `needed[i, u]`
    says whether item i still lacks unit u. `earlier_parts` names the files in which earlier runs left rows for the
    same records. Unless `keeps_beats` is set, the task writes scores but no single beats.
    """

    results: ResultFolder
    name: str
    device: str
    signals: pa.Table
    units: Sequence[WorkUnit[WorkT]]
    needed: np.ndarray
    earlier_parts: list[str]
    protocol: Protocol
    keeps_beats: bool

    def split(self) -> list["Task[WorkT]"]:
        """Divide the records among smaller tasks, or return no tasks if there is only one record."""
        record, is_first_row = factorize(record_keys(self.signals)), self.signals["head"].to_numpy()
        record_count = int(record.max()) + 1
        if record_count == 1:
            return []
        subtask = record * min(SPLIT_PART_COUNT, record_count) // record_count
        return [
            dataclasses.replace(
                self,
                name=f"{self.name}-{k}",
                signals=self.signals.filter(subtask == k),
                needed=self.needed[subtask[is_first_row] == k],
            )
            for k in np.unique(subtask).tolist()
        ]


class TaskOutcome(NamedTuple):
    """Hold what a task reports to the client, once its rows are in Parquet.

    `rows_written` counts its rows in the completion dataset, the one whose file it writes last to mark itself as
    complete. `device` describes what it ran on, and `seconds` is the time that each kind of work took.
    """

    rows_written: int
    failures: list[Failure]
    device: str
    seconds: dict[str, float]
