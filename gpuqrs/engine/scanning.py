"""Run detectors over many signals: scan their rows in batches, then decide on the candidates, all on the backend."""

import dataclasses
import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuqrs._util import clock
from gpuqrs.backends.base import TILE, Array, Backend, StoredRows
from gpuqrs.backends.memory import map_slices
from gpuqrs.engine import joining
from gpuqrs.engine.candidates import Beats, Candidates
from gpuqrs.engine.detector import Detector
from gpuqrs.engine.joining import PointLocations
from gpuqrs.engine.rows import RowGrid, cut_into_rows, row_width
from gpuqrs.engine.signals import HostSignals, Segments, Signals, human_equivalent_rate
from gpuqrs.engine.stages import FLATLINE_S, RowBatch, Trace
from gpuqrs.errors import DeviceMemoryError
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.kernels import precompile

T = TypeVar("T")
_HALO_STEP_S = 5.0  # halos are multiples of this, so that most detectors can share a batch
_MAX_SCANNED_SAMPLES = 1 << 28  # limits samples × scans, for the scans whose candidates are in memory at once
# The memory that a variant needs for each candidate, to choose and score its beats, and to label them as well
_BYTES_PER_DECISION = 64
_BYTES_PER_DETAILED_DECISION = 640


class Chain(NamedTuple):
    """Pair a detector with the denoiser, if any, that runs in front of it."""

    detector: Detector
    denoiser: Denoiser | None = None

    def scan_key(self) -> tuple[Any, ...]:
        """Return a key that is equal for chains that can share one scan."""
        return self.detector.scan_key(), self.denoiser

    def grid_key(self) -> tuple[float, str]:
        """Return the halo in seconds and the species, which are equal for chains that can share a grid of rows."""
        return math.ceil(self.detector.reach_s / _HALO_STEP_S) * _HALO_STEP_S, self.detector.species


class ChainResults(NamedTuple):
    """Hold the beats of some of the requested chains, with a list for each of those chains and each signal.

    `chain_indices` says which chains they are. `elapsed_s` is the time that one of them takes: the whole of its scan,
    shared or not, and its part of the decisions.
    """

    chain_indices: list[int]
    beats: Beats
    elapsed_s: float = 0.0


class _ScanLayout(NamedTuple):
    """Describe the rows that were scanned.

    `scan_order[r]` is grid row r's position in the order of scanning. `fs` is the rate that the detectors were given.
    """

    backend: Backend
    grid: RowGrid
    scan_order: np.ndarray
    signals: Signals
    fs: float


@dataclass
class _ScanAccumulator:
    """Collect one scan's points and columns, with an entry for each batch, and add up the time that they took."""

    locations: list[PointLocations] = field(default_factory=list)
    columns: list[dict[str, Array]] = field(default_factory=list)
    elapsed_s: float = 0.0

    def to_candidates(self, detector: Detector, layout: _ScanLayout) -> Candidates:
        """Join the batches into each signal's candidates, prepared for decisions, and release the batches' arrays."""
        backend, grid, scan_order, signals, fs = layout
        start = clock.work_seconds()
        locations = PointLocations(*map(backend.concatenate, zip(*self.locations, strict=True)))
        self.locations.clear()
        timeline, point_indices = joining.join_rows(backend, grid, scan_order, locations, signals.lengths, fs)
        names = list(self.columns[0])
        # Popping frees each batch's part as soon as it has been copied.
        taken = backend.take(
            [backend.concatenate([part.pop(name) for part in self.columns]) for name in names], point_indices
        )
        columns = dict(zip(names, taken, strict=True))
        candidates = detector.prepare(Candidates(backend, signals.lengths, timeline, columns))
        return dataclasses.replace(candidates, scan_time_s=self.elapsed_s + clock.work_seconds() - start)


def _plan_batches(grid: RowGrid, buffer_keys: np.ndarray, backend: Backend) -> Iterator[np.ndarray]:
    """Yield the indices of the grid rows in each batch, making the batches about equal in size.

    A batch's rows can share a buffer, and have one width unless the backend can mix widths.
    """
    max_samples = backend.batch_samples()
    row_keys = buffer_keys[grid.signal] + (0 if backend.mixes_widths else TILE * grid.width)
    for key in sorted(set(row_keys.tolist())):
        row_indices = np.flatnonzero(row_keys == key)
        ends = grid.width[row_indices].cumsum()
        batch_count = -(-int(ends[-1]) // max(max_samples, 1))
        if batch_count > 1:
            batch_of_row = (ends - 1) * batch_count // ends[-1]
            yield from np.split(row_indices, np.flatnonzero(np.diff(batch_of_row)) + 1)
        else:
            yield row_indices


def _upload_rows(signals: Signals, grid: RowGrid, row_indices: np.ndarray, backend: Backend) -> StoredRows:
    """Fetch the samples of some grid rows onto the backend."""
    signal_indices, lengths = grid.signal[row_indices], grid.stop[row_indices] - grid.start[row_indices]
    data, starts = signals.fetch(backend, Segments(signal_indices, grid.start[row_indices], lengths))
    return StoredRows(data, backend.put(starts), backend.put(lengths), backend.put(signals.zeros[signal_indices]))


def _scan_on_one_grid(signals: Signals, chains: list[Chain], backend: Backend, details: bool) -> list[Candidates]:
    """Return the candidates of each of several chains with the same `grid_key`, uploading every batch once.

    A batch that runs out of memory is split in two and tried again.
    """
    (halo_s, species), speed_factor = chains[0].grid_key(), chains[0].detector.speed_factor
    fs = human_equivalent_rate(signals.fs, species)
    grid, accumulators = cut_into_rows(signals.lengths, fs, halo_s), [_ScanAccumulator() for _ in chains]
    scan_order, rows_done = np.empty(grid.signal.size, np.int64), 0

    def scan_batch(cut: StoredRows, widths: np.ndarray) -> None:
        """Scan one batch with every chain, and record the results only once all have succeeded."""
        slope_cache: dict[Any, Any] = {}
        results = []
        for chain in chains:
            rows, start = (
                RowBatch(backend, cut, widths, fs, chain.denoiser, slope_cache, speed_factor),
                clock.work_seconds(),
            )
            result = chain.detector.scan(rows, details)
            locations = joining.locate_points(backend, cut, result.points, rows_done, fs, round(FLATLINE_S * fs))
            results.append((locations, result.columns, clock.work_seconds() - start + rows.reused_time_s))
        for accumulator, (locations, columns, elapsed_s) in zip(accumulators, results, strict=True):
            accumulator.locations.append(locations)
            accumulator.columns.append(columns)
            accumulator.elapsed_s += elapsed_s

    pending = deque(_plan_batches(grid, signals.buffer_keys, backend))
    if not pending:  # with no samples at all, one silent row still gives every column its type
        silence = single_row_batch(np.zeros(TILE), fs, backend)
        scan_batch(silence.cut, silence.widths)
    while pending:
        row_indices, memory_error = pending.popleft(), ""
        try:
            scan_batch(_upload_rows(signals, grid, row_indices, backend), grid.width[row_indices])
        except MemoryError as error:
            memory_error = str(error) or "no memory is left"
        if not memory_error:
            scan_order[row_indices] = np.arange(rows_done, rows_done + row_indices.size)
            rows_done += row_indices.size
        elif row_indices.size == 1:
            raise DeviceMemoryError(
                f"{backend.name} is out of memory for one row of {grid.width[row_indices[0]]} samples: {memory_error}"
            )
        else:  # retry outside the handler, whose traceback would keep the arrays alive
            backend.shrink()
            pending.extendleft(reversed(np.array_split(row_indices, 2)))
    layout = _ScanLayout(backend, grid, scan_order, signals, fs)
    return [
        accumulator.to_candidates(chain.detector, layout)
        for chain, accumulator in zip(chains, accumulators, strict=True)
    ]


def _group_indices(keys: Sequence[Any]) -> list[list[int]]:
    """Return the indices of equal keys as groups, in order of first appearance."""
    groups: dict[Any, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    return list(groups.values())


def _expect_kernels(detector_type: type[Detector], details: bool) -> None:
    """Name the code that a detector is about to run, so that a first run can compile its kernels on idle cores."""
    precompile.expect(
        joining.join_rows, detector_type.scan, detector_type.prepare, detector_type.choose, detector_type.select_beats
    )
    if details:
        precompile.expect(detector_type.decide)


def _map_scans(
    signals: Signals,
    chains: Sequence[Chain],
    backend: Backend,
    details: bool,
    use: Callable[[list[int], Candidates], Iterable[T]],
) -> Iterator[T]:
    """Run each distinct scan, and yield what `use` makes of the indices of the chains that share it and its candidates.

    Scans with the same halo and species run together, and share their uploads and first stages. If they or `use` run
    out of memory, they are repeated with fewer together.
    """
    scan_groups = _group_indices([chain.scan_key() for chain in chains])
    if backend.name == "cpu":
        for indices in scan_groups:
            _expect_kernels(type(chains[indices[0]].detector), details)

    def scan_together(groups: list[list[int]], part: slice) -> list[T]:
        """Run a slice of the scans that share a grid, and let go of each one's candidates as it is used."""
        with backend.reserve():
            scans = _scan_on_one_grid(signals, [chains[indices[0]] for indices in groups[part]], backend, details)
            return [result for indices in groups[part] for result in use(indices, scans.pop(0))]

    scans_at_once = _MAX_SCANNED_SAMPLES // max(int(signals.lengths.sum()), 1)
    for grid_group in _group_indices([chains[indices[0]].grid_key() for indices in scan_groups]):
        work = functools.partial(scan_together, [scan_groups[k] for k in grid_group])
        yield from itertools.chain.from_iterable(map_slices(backend, work, len(grid_group), scans_at_once))


def scan(
    signals: Signals, chains: Sequence[Chain], backend: Backend, details: bool = False
) -> Iterator[tuple[list[int], Candidates]]:
    """Run each distinct scan, and yield the indices of the chains that share it, with its candidates."""
    return _map_scans(signals, chains, backend, details, lambda indices, candidates: [(indices, candidates)])


def map_variants(
    candidates: Candidates, work: Callable[[slice], T], variant_count: int, details: bool = False
) -> Iterator[T]:
    """Yield the results of `work` on slices of the variants that share a scan, as large as fit in memory.

    `details` says whether `work` also labels the beats. A slice that still runs out of memory is halved and repeated.
    """
    backend = candidates.backend
    max_decisions = backend.batch_decisions(_BYTES_PER_DETAILED_DECISION if details else _BYTES_PER_DECISION)
    return map_slices(backend, work, variant_count, max_decisions // max(candidates.count, 1))


def run(
    signals: Signals,
    chains: Sequence[Chain],
    backend: Backend,
    collect: Callable[[ChainResults], T],
    details: bool = False,
    leads: np.ndarray | None = None,
    labels: bool = True,
) -> Iterator[T]:
    """Run every chain on every signal, and yield what `collect` makes of the beats of a group of chains at a time.

    `collect` gets the beats on the backend, and should return only host arrays. It must have no side effects, since
    a group that runs out of memory, in it or before it, is repeated in halves.

    With `details`, the beats also have whatever else the detector can tell, which includes their classes and episodes
    unless `labels` is false. With `leads`, the signals leads[k]:leads[k + 1] are the leads of one record, and are fused
    into list k.
    """

    def decide_all(chain_indices: list[int], candidates: Candidates) -> Iterator[T]:
        """Yield the collected beats of the variants that share one scan's candidates."""
        variants = [chains[index].detector for index in chain_indices]
        if leads is not None:
            start = clock.work_seconds() - candidates.scan_time_s
            candidates = dataclasses.replace(
                variants[0].fuse(candidates, leads), scan_time_s=clock.work_seconds() - start
            )

        def decide(part: slice) -> T:
            """Decide a slice of the variants together, and collect their beats."""
            group, start = variants[part], clock.work_seconds()
            beats = group[0].decide(candidates, group, details, labels)
            elapsed_s = candidates.scan_time_s + (clock.work_seconds() - start) / len(group)
            return collect(ChainResults(chain_indices[part], beats, elapsed_s))

        yield from map_variants(candidates, decide, len(variants), details and labels)

    return _map_scans(signals, chains, backend, details, decide_all)


def detect(
    signals: Signals, chain: Chain, backend: Backend, details: bool = False, leads: np.ndarray | None = None
) -> Beats:
    """Run one chain on every signal as `run` does, and return its beats on the host."""
    (beats,) = run(signals, [chain], backend, lambda results: results.beats.to_host(backend), details, leads)
    return beats


def single_row_batch(samples: np.ndarray, fs: float, backend: Backend) -> RowBatch:
    """Upload a short signal as a batch with a single row."""
    zero, length = np.zeros(1, np.int64), np.array([samples.size])
    data, starts = HostSignals([samples], fs).fetch(backend, Segments(zero, zero, length))
    cut = StoredRows(data, backend.put(starts), backend.put(length), backend.put(np.zeros(1)))
    return RowBatch(backend, cut, row_width(length, fs), float(fs))


def single_row_batch_for_chain(samples: np.ndarray, fs: float, chain: Chain, backend: Backend) -> RowBatch:
    """Upload a short signal as a batch with a single row, set up with a chain's denoiser and species."""
    rows = single_row_batch(samples, human_equivalent_rate(fs, chain.detector.species), backend)
    rows.denoiser, rows.speed_factor = chain.denoiser, chain.detector.speed_factor
    return rows


def compute_stages(
    samples: np.ndarray, fs: float, chain: Chain, backend: Backend
) -> dict[str, tuple[np.ndarray, float]]:
    """Scan a short signal, and return the samples and true rate of each stage that the detector shows, by name."""
    rows, shown = single_row_batch_for_chain(samples, fs, chain, backend), dict[str, Trace]()
    rows.shown_stages = shown
    chain.detector.scan(rows, True)
    arrays = backend.download([trace.data for trace in shown.values()])
    return {name: (array[0], rows.speed_factor * shown[name].rate) for name, array in zip(shown, arrays, strict=True)}
