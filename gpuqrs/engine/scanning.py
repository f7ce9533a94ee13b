"""Runs detectors over many signals: rows go to the backend in batches, and candidates come back."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._signals import Signal
from gpuqrs.backends.base import Array, Backend
from gpuqrs.engine import rows as layout
from gpuqrs.engine.detector import HIGHEST_RATE, LOWEST_RATE, Beats, Candidates, Detector, Found
from gpuqrs.engine.rows import Grid
from gpuqrs.engine.stages import FLAT, Rows, Trace
from gpuqrs.errors import DeviceError, check_range
from gpuqrs.filters.denoisers import Denoiser

_HALO_UNIT = 5.0  # seconds; halos are multiples of it, so that most detectors can share a batch


class Chain(NamedTuple):
    """A detector, and the denoiser in front of it."""

    detector: Detector
    denoiser: Denoiser | None = None

    def scan_key(self) -> tuple[Any, ...]:
        return self.detector.scan_key(), self.denoiser

    def layout_key(self) -> tuple[float, bool]:
        return math.ceil(self.detector.reach / _HALO_UNIT) * _HALO_UNIT, self.detector.needs_level


@dataclass(frozen=True)
class Signals:
    """Signals at one rate. `zeros` are the stored values that mean 0 V."""

    items: Sequence[Signal]
    fs: float
    zeros: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_range("the sampling rate", self.fs, LOWEST_RATE, HIGHEST_RATE)


class _Batch(NamedTuple):
    rows: np.ndarray
    width: int
    dtype: type


@dataclass
class _Harvest:
    """One scan's candidates, batch after batch."""

    spans: np.ndarray
    count: int = 0
    parts: list[dict[str, np.ndarray]] = field(default_factory=list)

    def add(self, batch: _Batch, host: np.ndarray, columns: dict[str, np.ndarray], fs: float) -> None:
        if not batch.rows.size:
            columns = {name: column[:0] for name, column in columns.items()}
        place = columns.pop("place")
        # Places are in order from row to row, which is all that this search needs.
        firsts = np.arange(batch.rows.size + 1, dtype=np.int32) * batch.width
        ends = np.searchsorted(place, firsts)
        local = place - np.repeat(firsts[:-1], ends[1:] - ends[:-1])
        ends += self.count
        self.spans[batch.rows, 0], self.spans[batch.rows, 1] = ends[:-1], ends[1:]
        self.count += place.size
        self.parts.append({"local": local, "usable": layout.recorded(host, place, round(FLAT * fs)), **columns})

    def candidates(self, grid: Grid, lengths: np.ndarray, fs: float) -> Candidates:
        columns = {name: np.concatenate([part[name] for part in self.parts]) for name in self.parts[0]}
        offsets, sample, index = layout.join(
            grid, self.spans, columns.pop("local"), columns.pop("usable"), fs, lengths.size
        )
        return Candidates(fs, lengths, offsets, sample, {k: v.take(index, axis=0) for k, v in columns.items()})


def _plan(grid: Grid, integers: np.ndarray, budget: int) -> Iterator[_Batch]:
    kind = grid.width * 2 + integers[grid.signal]
    for value in np.unique(kind).tolist():
        rows, width = np.flatnonzero(kind == value), value // 2
        count = max(budget // width, 1)
        for first in range(0, rows.size, count):
            yield _Batch(rows[first : first + count], width, np.int16 if value % 2 else np.float32)


def _download(backend: Backend, found: Found, width: int, fs: float) -> dict[str, np.ndarray]:
    local = backend.xp.clip(found.points.time * np.float32(fs) + np.float32(0.5), 0, width - 1)
    columns = {"place": found.points.row * np.int32(width) + local.astype(np.int32), **found.columns}
    return dict(zip(columns, backend.download(list(columns.values())), strict=True))


def _scan_on_one_grid(signals: Signals, chains: list[Chain], backend: Backend, details: bool) -> list[Candidates]:
    (halo, needs_level), fs = chains[0].layout_key(), float(signals.fs)
    lengths = np.array([len(item) for item in signals.items], np.int64)
    grid = layout.cut(lengths, fs, halo)
    integers = np.array([item.dtype == np.int16 and not needs_level for item in signals.items], bool)
    zeros = (signals.zeros or [0.0] * lengths.size) if needs_level else [math.nan] * lengths.size

    def stage(batch: _Batch) -> tuple[np.ndarray, Callable[[], Array]]:
        host = backend.staging((max(batch.rows.size, 1), batch.width), batch.dtype)
        pieces = zip(*(a[batch.rows].tolist() for a in (grid.signal, grid.start, grid.stop)), strict=True)
        for r, (signal, start, stop) in enumerate(pieces):
            layout.fill(host, r, signals.items[signal][start:stop], float(zeros[signal]))
        host[batch.rows.size :] = 0
        return host, backend.upload(host)

    def scan_batch(batch: _Batch, data: Array) -> list[dict[str, np.ndarray]]:
        shared: dict[Any, Array] = {}
        scans = (c.detector.scan(Rows(backend, data, fs, c.denoiser, shared), details) for c in chains)
        return [_download(backend, found, batch.width, fs) for found in scans]

    # With no samples at all, one silent row still gives every column its type.
    silence = _Batch(np.empty(0, np.int64), 512, np.float32)
    waiting = deque(list(_plan(grid, integers, backend.batch_samples())) or [silence])
    harvests, ahead = [_Harvest(np.zeros((grid.signal.size, 2), np.int64)) for _ in chains], None
    while waiting:
        batch = waiting.popleft()
        try:
            host, arrival = ahead or stage(batch)
            ahead = stage(waiting[0]) if waiting and backend.prefetches else None
            results = scan_batch(batch, arrival())
        except MemoryError as error:
            if batch.rows.size <= 1:
                raise DeviceError(f"{backend.name} is out of memory for one row of {batch.width} samples") from error
            results = None
        if results is None:  # outside the handler, whose traceback would keep the device arrays alive
            ahead = None
            backend.shrink()
            halves = np.array_split(batch.rows, 2)
            waiting.extendleft(batch._replace(rows=half) for half in reversed(halves))
            continue
        for harvest, columns in zip(harvests, results, strict=True):
            harvest.add(batch, host, columns, fs)
    return [harvest.candidates(grid, lengths, fs) for harvest in harvests]


def scan(signals: Signals, chains: Sequence[Chain], backend: Backend, details: bool = False) -> list[Candidates]:
    """Each chain's candidates. Equal scans run once, and chains with the same halo share each upload."""
    distinct = {chain.scan_key(): chain for chain in chains}
    found: dict[tuple[Any, ...], Candidates] = {}
    for key in dict.fromkeys(chain.layout_key() for chain in distinct.values()):
        group = [chain for chain in distinct.values() if chain.layout_key() == key]
        scans = _scan_on_one_grid(signals, group, backend, details)
        found.update(zip(map(Chain.scan_key, group), scans, strict=True))
    return [found[chain.scan_key()] for chain in chains]


def run(signals: Signals, chains: Sequence[Chain], backend: Backend, details: bool = False) -> list[Beats]:
    scans = scan(signals, chains, backend, details)
    return [chain.detector.decide(found, details) for chain, found in zip(chains, scans, strict=True)]


def one_row(piece: np.ndarray, fs: float, backend: Backend, zero: float = math.nan) -> Rows:
    """A short stretch as a batch of its own."""
    host = backend.staging((1, int(layout.row_width(np.array(piece.size), fs))), np.float32)
    layout.fill(host, 0, piece, zero)
    return Rows(backend, backend.upload(host)(), float(fs))


def stages(piece: np.ndarray, fs: float, chain: Chain, backend: Backend) -> dict[str, tuple[np.ndarray, float]]:
    """Each named stage of a detector on a short stretch, with its rate."""
    rows = one_row(piece, fs, backend, 0.0)
    shown: dict[str, Trace] = {}
    rows.denoiser, rows.shown = chain.denoiser, shown
    chain.detector.scan(rows, True)
    arrays = backend.download([trace.data[0] for trace in shown.values()])
    return {name: (array, shown[name].rate) for name, array in zip(shown, arrays, strict=True)}
