"""Runs detectors over many signals. Rows are scanned in batches, and their candidates stay on the backend."""

import dataclasses
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util import clock
from gpuqrs._util.signals import pieces
from gpuqrs.backends.base import TILE, Array, Backend, Cut
from gpuqrs.engine import joining
from gpuqrs.engine.detector import Detector
from gpuqrs.engine.joining import Located
from gpuqrs.engine.lists import Beats, Candidates
from gpuqrs.engine.rows import Grid, cut_into_rows, row_width
from gpuqrs.engine.signals import OnHost, Pieces, Signals, human_rate
from gpuqrs.engine.stages import FLAT, Rows, Trace
from gpuqrs.errors import DeviceError
from gpuqrs.filters.denoisers import Denoiser

_HALO_UNIT = 5.0  # seconds; halos are multiples of it, so that most detectors can share a batch
_MOST_SCANNED = 1 << 28  # samples times scans whose candidates are held at once
_MOST_DECISIONS = 1 << 22  # variants times candidates that are decided at once


class Chain(NamedTuple):
    """A detector, and the denoiser in front of it."""

    detector: Detector
    denoiser: Denoiser | None = None

    def scan_key(self) -> tuple[Any, ...]:
        return self.detector.scan_key(), self.denoiser

    def layout_key(self) -> tuple[float, str]:
        return math.ceil(self.detector.reach / _HALO_UNIT) * _HALO_UNIT, self.detector.species


class Decided(NamedTuple):
    """The beats of some of the chains that were asked for: all the signals of each in turn.

    `seconds` is what one of them takes: the whole of its scan, shared or not, and its part of the decisions.
    """

    chains: list[int]
    beats: Beats
    seconds: float = 0.0


class _Scanned(NamedTuple):
    """Grid row r was the `order[r]`-th to be scanned, at the rate `fs` that detectors are told."""

    backend: Backend
    grid: Grid
    order: np.ndarray
    signals: Signals
    fs: float


@dataclass
class _Harvest:
    """One scan's points, batch after batch."""

    located: list[Located] = field(default_factory=list)
    columns: list[dict[str, Array]] = field(default_factory=list)
    seconds: float = 0.0

    def candidates(self, detector: Detector, rows: _Scanned) -> Candidates:
        (backend, grid, scanned, signals, fs), start = rows, clock.now()
        located = Located(*map(backend.concatenate, zip(*self.located, strict=True)))
        self.located.clear()
        timeline, point = joining.join(backend, grid, scanned, located, signals.lengths, fs)
        columns = {}
        for name in list(self.columns[0]):  # each batch's share goes as soon as it has been copied
            columns[name] = backend.take(backend.concatenate([part.pop(name) for part in self.columns]), point)
        candidates = detector.prepare(Candidates(backend, signals.lengths, timeline, columns))
        return dataclasses.replace(candidates, seconds=self.seconds + clock.now() - start)


def _batches(grid: Grid, kinds: np.ndarray, backend: Backend) -> Iterator[np.ndarray]:
    """Each batch's rows of the grid."""
    budget, kind = backend.batch_samples(), kinds[grid.signal] + (0 if backend.mixes_widths else TILE * grid.width)
    for value in sorted(set(kind.tolist())):
        rows = np.flatnonzero(kind == value)
        ends = grid.width[rows].cumsum()
        count = -(-int(ends[-1]) // max(budget, 1))  # batches of about equal size
        yield from np.split(rows, np.flatnonzero(np.diff((ends - 1) * count // ends[-1])) + 1) if count > 1 else [rows]


def _upload(signals: Signals, grid: Grid, rows: np.ndarray, backend: Backend) -> Cut:
    signal, lengths = grid.signal[rows], grid.stop[rows] - grid.start[rows]
    data, starts = signals.fetch(backend, Pieces(signal, grid.start[rows], lengths))
    return Cut(data, backend.put(starts), backend.put(lengths), backend.put(signals.zeros[signal]))


def _scan_on_one_grid(signals: Signals, chains: list[Chain], backend: Backend, details: bool) -> list[Candidates]:
    (halo, species), pace = chains[0].layout_key(), chains[0].detector.pace
    fs = human_rate(signals.fs, species)
    grid, harvests = cut_into_rows(signals.lengths, fs, halo), [_Harvest() for _ in chains]
    scanned, done = np.empty(grid.signal.size, np.int64), 0

    def scan_batch(cut: Cut, widths: np.ndarray) -> None:
        shared: dict[Any, Any] = {}
        results = []
        for chain in chains:
            rows, start = Rows(backend, cut, widths, fs, chain.denoiser, shared, pace), clock.now()
            found = chain.detector.scan(rows, details)
            located = joining.locate(backend, cut, found.points, done, fs, round(FLAT * fs))
            results.append((located, found.columns, clock.now() - start + rows.borrowed))
        for harvest, (located, columns, seconds) in zip(harvests, results, strict=True):
            harvest.located.append(located)
            harvest.columns.append(columns)
            harvest.seconds += seconds

    waiting = deque(_batches(grid, signals.kinds, backend))
    if not waiting:  # with no samples at all, one silent row still gives every column its type
        silence = one_row(np.zeros(TILE), fs, backend)
        scan_batch(silence.cut, silence.widths)
    while waiting:
        rows, problem = waiting.popleft(), ""
        try:
            scan_batch(_upload(signals, grid, rows, backend), grid.width[rows])
        except MemoryError as error:
            problem = str(error) or "no memory is left"
        if not problem:
            scanned[rows] = np.arange(done, done + rows.size)
            done += rows.size
        elif rows.size == 1:
            raise DeviceError(
                f"{backend.name} is out of memory for one row of {grid.width[rows[0]]} samples: {problem}"
            )
        else:  # outside the handler, whose traceback would keep the arrays alive
            backend.shrink()
            waiting.extendleft(reversed(np.array_split(rows, 2)))
    every = _Scanned(backend, grid, scanned, signals, fs)
    return [harvest.candidates(chain.detector, every) for chain, harvest in zip(chains, harvests, strict=True)]


def _by_key(keys: Sequence[Any]) -> list[list[int]]:
    groups: dict[Any, list[int]] = {}
    for number, key in enumerate(keys):
        groups.setdefault(key, []).append(number)
    return list(groups.values())


def scan(
    signals: Signals, chains: Sequence[Chain], backend: Backend, details: bool = False
) -> Iterator[tuple[list[int], Candidates]]:
    """The chains that have the same scan, with its candidates. Scans with the same halo share their first stages."""
    alike = _by_key([chain.scan_key() for chain in chains])
    at_once = max(_MOST_SCANNED // max(int(signals.lengths.sum()), 1), 1)
    for group in _by_key([chains[numbers[0]].layout_key() for numbers in alike]):
        for first in range(0, len(group), at_once):
            together = [alike[k] for k in group[first : first + at_once]]
            scans = _scan_on_one_grid(signals, [chains[numbers[0]] for numbers in together], backend, details)
            for numbers in together:
                yield numbers, scans.pop(0)


def shares(candidates: Candidates, variants: int) -> Iterator[slice]:
    """Of variants that share a scan, as many at once as fit in memory."""
    most = _MOST_DECISIONS * (1 if candidates.backend.shares_memory else 8)
    return pieces(variants, max(most // max(candidates.count, 1), 1))


def decide(candidates: Candidates, variants: Sequence[Detector], details: bool) -> Iterator[Decided]:
    for share in shares(candidates, len(variants)):
        some, start = variants[share], clock.now()
        beats = some[0].decide(candidates, some, details)
        seconds = candidates.seconds + (clock.now() - start) / len(some)
        yield Decided(list(range(share.start, share.stop)), beats, seconds)


def run(
    signals: Signals, chains: Sequence[Chain], backend: Backend, details: bool = False, leads: np.ndarray | None = None
) -> Iterator[Decided]:
    """With `leads`, signals leads[k]:leads[k + 1] are fused into list k."""
    for numbers, candidates in scan(signals, chains, backend, details):
        variants = [chains[number].detector for number in numbers]
        if leads is not None:
            before = clock.now() - candidates.seconds
            candidates = dataclasses.replace(variants[0].fuse(candidates, leads), seconds=clock.now() - before)
        for decided in decide(candidates, variants, details):
            yield decided._replace(chains=[numbers[k] for k in decided.chains])
        del candidates


def detect(
    signals: Signals, chain: Chain, backend: Backend, details: bool = False, leads: np.ndarray | None = None
) -> Beats:
    """One chain's beats, on the host."""
    (decided,) = run(signals, [chain], backend, details, leads)
    return decided.beats.on_host(backend)


def one_row(piece: np.ndarray, fs: float, backend: Backend) -> Rows:
    """A short stretch as a batch of its own."""
    first, length = np.zeros(1, np.int64), np.array([piece.size])
    data, starts = OnHost([piece], fs).fetch(backend, Pieces(first, first, length))
    cut = Cut(data, backend.put(starts), backend.put(length), backend.put(np.zeros(1)))
    return Rows(backend, cut, row_width(length, fs), float(fs))


def chain_row(piece: np.ndarray, fs: float, chain: Chain, backend: Backend) -> Rows:
    """`one_row`, as a chain's scan would get it."""
    rows = one_row(piece, human_rate(fs, chain.detector.species), backend)
    rows.denoiser, rows.pace = chain.denoiser, chain.detector.pace
    return rows


def stages(piece: np.ndarray, fs: float, chain: Chain, backend: Backend) -> dict[str, tuple[np.ndarray, float]]:
    """Each named stage of a detector on a short stretch, with its rate."""
    rows, shown = chain_row(piece, fs, chain, backend), dict[str, Trace]()
    rows.shown = shown
    chain.detector.scan(rows, True)
    arrays = backend.download([trace.data for trace in shown.values()])
    return {name: (array[0], rows.pace * shown[name].rate) for name, array in zip(shown, arrays, strict=True)}
