"""Hold the candidates and beats of many signals on a backend, as lists that are concatenated into flat arrays.

A *candidate* is a peak that may be a beat. A *variant* is a detector with one choice of parameters. Variants that
share a scan share its candidates, and each gives one list of beats for each signal.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.kernels import Float64Array, Int64Array, kernel
from gpuqrs.kernels.library import searchsorted_int

LIST_COLUMN, KIND_COLUMN, START_COLUMN, STOP_COLUMN = range(4)  # the columns of `Beats.stretches`
STRETCH_KINDS = ("unreadable", "pause", "fibrillation")  # what a stretch of signal can be flagged as
UNREADABLE, PAUSE, FIBRILLATION = range(len(STRETCH_KINDS))


class Timeline(NamedTuple):
    """Hold the position of every candidate in several signals.

    Signal k has `lengths[k]` samples. Its candidates are at the sample indices sample[offsets[k] : offsets[k + 1]],
    in ascending order. For an animal, `fs` is the human-equivalent rate.
    """

    offsets: Int64Array
    lengths: Int64Array
    sample: Int64Array
    fs: float


@dataclass(frozen=True)
class Candidates:
    """Hold the candidates that one scan found in several signals, with what was measured at each.

    `lengths`, the signals' numbers of samples, is on the host, and every other array is on the backend. Each of the
    `columns` has one row for each candidate. `cache` holds the arrays that one round of decisions leaves for the
    next. `scan_time_s` is how long it took to find the candidates.
    """

    backend: Backend
    lengths: np.ndarray
    timeline: Timeline
    columns: dict[str, Array]
    cache: dict[str, tuple[Any, Array]] = field(default_factory=dict)
    scan_time_s: float = 0.0

    @property
    def count(self) -> int:
        """Return the number of candidates in all the signals together."""
        return self.timeline.sample.size

    @property
    def signal_count(self) -> int:
        """Return the number of signals."""
        return self.lengths.size

    def cached(self, name: str, key: Any, compute: Callable[[], Array]) -> Array:
        """Return the array cached under `name`, calling `compute` unless the last call had an equal `key`.

        Tuning decides on the same candidates in every generation, and mostly with the same key.
        """
        if name not in self.cache or self.cache[name][0] != key:
            self.cache[name] = key, compute()
        return self.cache[name][1]

    def with_columns(self, **columns: Array) -> "Candidates":
        """Return the same candidates with the given columns added or replaced."""
        return Candidates(
            self.backend, self.lengths, self.timeline, self.columns | columns, self.cache, self.scan_time_s
        )


@kernel
def _compute_times(i: int, timeline: Timeline, time: Float64Array) -> None:
    """Convert candidate i's sample index to seconds."""
    time[i] = timeline.sample[i] / timeline.fs


def with_times(candidates: Candidates) -> Candidates:
    """Return the candidates with the column `time` added, in seconds from the start of each signal."""
    time = candidates.backend.empty(candidates.count, np.float64)
    _compute_times.on(candidates.backend, time.size)(candidates.timeline, time)
    return candidates.with_columns(time=time)


@dataclass(frozen=True)
class Beats:
    """Hold lists of detected beats: list k has the sample indices sample[offsets[k] : offsets[k + 1]].

    There is a list for each variant and signal, with all the signals of the first variant first. A detector may give
    the `columns` `label` (ASCII codes of N, S and V), `confidence`, and `q` and `s` (sample indices). `stretches` has
    a row of (list, kind, start, stop) for each flagged stretch. The arrays are on the backend until `to_host`.
    """

    offsets: Array
    sample: Array
    columns: dict[str, Array] = field(default_factory=dict)
    stretches: Array = None

    @classmethod
    def from_lists(cls, samples: list[np.ndarray], **columns: list[np.ndarray]) -> Self:
        """Build beats on the host from one array of sample indices, and one of each column, for each list."""
        offsets = np.cumsum([0, *map(len, samples)])
        joined = {name: np.concatenate(parts) for name, parts in columns.items() if parts}
        return cls(offsets, np.concatenate([np.empty(0, np.int64), *samples]), joined, np.empty((0, 4), np.int64))

    def to_host(self, backend: Backend) -> "Beats":
        """Download the beats to the host in one transfer."""
        optional = [] if self.stretches is None else [self.stretches]
        offsets, sample, *rest = backend.download([self.offsets, self.sample, *self.columns.values(), *optional])
        stretches = rest.pop() if optional else np.empty((0, 4), np.int64)
        return Beats(offsets, sample, dict(zip(self.columns, rest, strict=True)), stretches)

    def to_backend(self, backend: Backend) -> "Beats":
        """Upload beats from the host for scoring, without their stretches."""
        columns = {name: backend.put(values) for name, values in self.columns.items()}
        return Beats(backend.put(self.offsets), backend.put(self.sample), columns)

    def stretches_of_kind(self, kind: int) -> np.ndarray:
        """Return a row of (start, stop) for each stretch of one kind in any list; the beats must be on the host."""
        return self.stretches[self.stretches[:, KIND_COLUMN] == kind][:, [START_COLUMN, STOP_COLUMN]]

    def split(self) -> list[np.ndarray]:
        """Return each list's sample indices as a separate array."""
        ends = self.offsets.tolist()
        return [self.sample[start:stop] for start, stop in zip(ends, ends[1:], strict=False)]  # noqa: RUF007


class SelectedBeats(NamedTuple):
    """Hold the beats that several variants selected: each beat's index among the candidates, and its sample index.

    `offsets` divides them into a list for each variant and signal, as in `Beats`.
    """

    offsets: Int64Array
    candidate: Int64Array
    sample: Int64Array


@kernel
def _collect_beats(thread: int, timeline: Timeline, flat_indices: Int64Array, beats: SelectedBeats) -> None:
    """Fill in the selected beat and the list offset that have this thread's number, where they exist.

    `flat_indices` are the beats' positions in the flattened table of (variants, candidates).
    """
    candidate_count, signal_count = timeline.sample.size, timeline.lengths.size
    if thread < flat_indices.size:
        candidate = (
            flat_indices[thread] if flat_indices[thread] < candidate_count else flat_indices[thread] % candidate_count
        )
        beats.candidate[thread] = candidate
        beats.sample[thread] = timeline.sample[candidate]
    if thread < beats.offsets.size:
        variant = thread // max(signal_count, 1)
        list_start = variant * candidate_count + timeline.offsets[thread - variant * signal_count]
        beats.offsets[thread] = searchsorted_int(flat_indices, list_start)


def collect_beats(candidates: Candidates, is_beat: Array) -> SelectedBeats:
    """Compact a boolean table of (variants, candidates) into a list of beats for each variant and signal."""
    backend = candidates.backend
    flat_indices, list_count = backend.flatnonzero(is_beat), is_beat.shape[0] * candidates.signal_count
    beats = SelectedBeats(
        *(backend.empty(size, np.int64) for size in (list_count + 1, flat_indices.size, flat_indices.size))
    )
    _collect_beats.on(backend, max(flat_indices.size, list_count + 1))(candidates.timeline, flat_indices, beats)
    return beats
