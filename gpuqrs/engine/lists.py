"""Candidates and beats of many signals, as lists that lie end to end on a backend."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.kernels import Float64Array, Int64Array, kernel
from gpuqrs.kernels.library import searchsorted_int

LIST, KIND, START, STOP = range(4)  # the columns of `Beats.stretches`
KINDS = ("unreadable", "pause", "fibrillation")
UNREADABLE, PAUSE, FIBRILLATION = range(len(KINDS))


class Timeline(NamedTuple):
    """Signal k has `lengths[k]` samples, and owns the candidates offsets[k]:offsets[k + 1], sorted by sample."""

    offsets: Int64Array
    lengths: Int64Array
    sample: Int64Array
    fs: float


@dataclass(frozen=True)
class Candidates:
    """Everything but `lengths` is on the backend. Each column has one row for each candidate.

    `memo` is for what one round of decisions can leave to the next. `seconds` is what finding them took.
    """

    backend: Backend
    lengths: np.ndarray
    timeline: Timeline
    columns: dict[str, Array]
    memo: dict[str, tuple[Any, Array]] = field(default_factory=dict)
    seconds: float = 0.0

    @property
    def count(self) -> int:
        return self.timeline.sample.size

    @property
    def signals(self) -> int:
        return self.lengths.size

    def remembered(self, name: str, inputs: Any, make: Callable[[], Array]) -> Array:
        """What `make` gave for this name last time, if its `inputs` were the same."""
        if name not in self.memo or self.memo[name][0] != inputs:
            self.memo[name] = inputs, make()
        return self.memo[name][1]

    def with_columns(self, **columns: Array) -> "Candidates":
        return Candidates(self.backend, self.lengths, self.timeline, self.columns | columns, self.memo, self.seconds)


@kernel
def _time(i: int, timeline: Timeline, time: Float64Array) -> None:
    time[i] = timeline.sample[i] / timeline.fs


def with_times(candidates: Candidates) -> Candidates:
    """With the column `time`, in seconds."""
    time = candidates.backend.empty(candidates.count, np.float64)
    _time.on(candidates.backend, time.size)(candidates.timeline, time)
    return candidates.with_columns(time=time)


@dataclass(frozen=True)
class Beats:
    """List k has the beats offsets[k]:offsets[k + 1]. Of several variants, each one's signals come in turn.

    Columns that a detector may give: `label` (ASCII codes of N, S, V), `confidence`, `q` and `s` (samples).
    `stretches` holds rows of (list, kind, start, stop). The arrays are on the backend until `on_host`.
    """

    offsets: Array
    sample: Array
    columns: dict[str, Array] = field(default_factory=dict)
    stretches: Array = None

    @classmethod
    def of(cls, samples: list[np.ndarray], **columns: list[np.ndarray]) -> Self:
        offsets = np.cumsum([0, *map(len, samples)])
        joined = {name: np.concatenate(parts) for name, parts in columns.items() if parts}
        return cls(offsets, np.concatenate([np.empty(0, np.int64), *samples]), joined, np.empty((0, 4), np.int64))

    def on_host(self, backend: Backend) -> "Beats":
        listed = [] if self.stretches is None else [self.stretches]
        offsets, sample, *rest = backend.download([self.offsets, self.sample, *self.columns.values(), *listed])
        stretches = rest.pop() if listed else np.empty((0, 4), np.int64)
        return Beats(offsets, sample, dict(zip(self.columns, rest, strict=True)), stretches)

    def on(self, backend: Backend) -> "Beats":
        """From the host, for scoring."""
        columns = {name: backend.put(values) for name, values in self.columns.items()}
        return Beats(backend.put(self.offsets), backend.put(self.sample), columns)

    def stretches_of(self, kind: int) -> np.ndarray:
        """Rows of (start, stop), on the host."""
        return self.stretches[self.stretches[:, KIND] == kind][:, [START, STOP]]

    def split(self) -> list[np.ndarray]:
        ends = self.offsets.tolist()
        return [self.sample[start:stop] for start, stop in zip(ends, ends[1:], strict=False)]  # noqa: RUF007


class Kept(NamedTuple):
    """The beats that several variants chose: each one's candidate, and its sample. Offsets are as in `Beats`."""

    offsets: Int64Array
    candidate: Int64Array
    sample: Int64Array


@kernel
def _collect(number: int, timeline: Timeline, chosen: Int64Array, kept: Kept) -> None:
    """`chosen` counts through every variant's candidates in turn."""
    candidates, signals = timeline.sample.size, timeline.lengths.size
    if number < chosen.size:
        candidate = chosen[number] if chosen[number] < candidates else chosen[number] % candidates
        kept.candidate[number] = candidate
        kept.sample[number] = timeline.sample[candidate]
    if number < kept.offsets.size:
        variant = number // max(signals, 1)
        first = variant * candidates + timeline.offsets[number - variant * signals]
        kept.offsets[number] = searchsorted_int(chosen, first)


def collect(candidates: Candidates, keep: Array) -> Kept:
    """From flags of (variants, candidates)."""
    backend = candidates.backend
    chosen, lists = backend.flatnonzero(keep), keep.shape[0] * candidates.signals
    kept = Kept(*(backend.empty(size, np.int64) for size in (lists + 1, chosen.size, chosen.size)))
    _collect.on(backend, max(chosen.size, lists + 1))(candidates.timeline, chosen, kept)
    return kept
