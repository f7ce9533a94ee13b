"""What is left to do in a result folder, cut into tasks by samples."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._keys import among, keys, numbered, places, record_keys
from gpuqrs.errors import DeviceError, describe
from gpuqrs.results.folder import Results, table_of
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.workflows.pool import Pool, WorkerLost
from gpuqrs.workflows.selection import Selection

SIGNAL = ("database", "record", "lead")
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


class Outcome(NamedTuple):
    """What a task tells the client. Its rows are in Parquet already."""

    failures: list[dict[str, Any]]
    device: str
    seconds: dict[str, float]


@dataclass
class Summary:
    """Of one step: how many (signal, unit) pairs it did and found done, and what failed."""

    done: int
    reused: int
    failures: list[dict[str, Any]]


def failure(row: dict[str, Any], step: str, error: BaseException, detector: str | None = None) -> dict[str, Any]:
    return {**{name: row[name] for name in SIGNAL}, "detector": detector, "step": step, "reason": describe(error)}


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


def _unit_keys(ledger: str, units: Sequence[Unit[Any]]) -> pa.Array:
    return keys(pa.Table.from_pylist([unit.key for unit in units], SCHEMAS[ledger]), list(units[0].key))


def find_done(
    results: Results, ledger: str, selection: Selection, units: Sequence[Unit[Any]]
) -> tuple[np.ndarray, pa.Table, pa.Table]:
    """Which (item, unit) pairs are done; the ledger rows that are out of date; and those that are not."""
    items, columns = selection.items(), [*SIGNAL, *units[0].key]
    held, done = (
        results.ledger(ledger, [*columns, "checksum", "fingerprint"]),
        np.zeros((items.num_rows, len(units)), bool),
    )
    if not held.num_rows:
        return done, held, held
    item, unit = (
        places(keys(held, SIGNAL), keys(items, SIGNAL)),
        places(keys(held, list(units[0].key)), _unit_keys(ledger, units)),
    )
    fingerprints = pa.array([u.fingerprint for u in units]).take(np.maximum(unit, 0))
    stale = (unit >= 0) & pc.not_equal(held["fingerprint"], fingerprints).to_numpy()
    changed = (item >= 0) & (held["checksum"].to_numpy() != np.append(items["checksum"].to_numpy(), np.uint64(0))[item])
    unreadable = table_of("failures", [f for f in selection.failures if f["step"] == "ingest"])
    # All of a changed record goes, since its other leads' rows may be as old.
    stale |= among(record_keys(held), pa.concat_arrays([record_keys(held.filter(changed)), record_keys(unreadable)]))
    row = numbered(keys(held, columns))
    stale |= np.bincount(row)[row] > 1
    current = ~stale & (item >= 0) & (unit >= 0)
    done[item[current], unit[current]] = True
    return done, held.filter(stale), held.filter(~stale)


def batches(selection: Selection, need: np.ndarray, workers: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each task's rows of `selection.signals`, and its items. A record is never split."""
    head = selection.signals["head"].to_numpy()
    item = np.cumsum(head) - 1
    rows = np.flatnonzero((need.sum(axis=1) > 0)[item])
    if not rows.size:
        return
    samples = selection.signals["length"].to_numpy()[rows] + _SIGNAL_COST
    units = need.sum(axis=1)[item[rows]]
    cost = np.cumsum(samples * np.maximum(1, units * LARGEST_TASK / _MOST_WORK))
    size = np.clip(cost[-1] / (4 * workers), SMALLEST_TASK / min(units.max(), 8), LARGEST_TASK)
    starts = np.flatnonzero(np.diff(numbered(record_keys(selection.signals))[rows], prepend=-1))
    task = np.append(0, cost)[starts] // size
    for part in np.split(rows, starts[np.flatnonzero(np.diff(task)) + 1]):
        yield part, item[part][head[part]]


def record_failures(
    results: Results, step: str, selection: Selection, units: Sequence[Unit[Any]], new: list[dict[str, Any]]
) -> None:
    """Old failures go where this run has tried the same again."""
    old = results.read("failures")
    tried = pa.concat_arrays([record_keys(selection.signals), record_keys(table_of("failures", new))])
    detectors = {None, *(unit.key.get("detector") for unit in units)}
    kept = [
        row
        for row, again in zip(old.to_pylist(), among(record_keys(old), tried), strict=True)
        if not (again and row["step"] in (step, "ingest") and row["detector"] in detectors)
    ]
    distinct = {tuple(row.values()): row for row in table_of("failures", kept + new).to_pylist()}
    results.replace("failures", table_of("failures", [distinct[key] for key in sorted(distinct, key=repr)]))


def execute(
    results: Results,
    ledger: str,
    step: str,
    selection: Selection,
    units: Sequence[Unit[W]],
    function: Callable[[Task[W]], Outcome],
    pool: Pool,
    entry: dict[str, Any],
    protocol: str = "whole",
) -> Summary:
    """Withdraw what is out of date, run what is missing, and note the failures."""
    done, stale, held = find_done(results, ledger, selection, units)
    if stale.num_rows:
        pool.reporter.say(f"withdrawing {stale.num_rows:,} results whose record or detector has changed")
        results.withdraw(ledger, stale, [*SIGNAL, *units[0].key])
    tasks, held_records, need = [], record_keys(held), ~done
    for number, (rows, items) in enumerate(batches(selection, need, pool.size) if need.any() else ()):
        signals = selection.signals.take(rows)
        earlier = held["part"].filter(among(held_records, record_keys(signals))).unique().to_pylist()
        name = f"{results.token[:12]}-{number:05}"
        tasks.append(Task(results, name, pool.device, signals, units, need[items], earlier, protocol))
    tasks.sort(key=lambda task: -pc.sum(task.signals["length"]).as_py())  # long ones first, short ones fill in
    failures, devices = list(selection.failures), set()
    seconds: dict[str, float] = {}
    if tasks:
        pool.announce()
    started = pool.ready_at(len(tasks))
    for task, outcome in pool.map(function, tasks, step):
        if isinstance(outcome, WorkerLost):
            failures += [failure(row, step, outcome) for row in task.signals.filter(task.signals["head"]).to_pylist()]
            continue
        failures += outcome.failures
        devices.add(outcome.device)
        seconds.update({name: seconds.get(name, 0) + value for name, value in outcome.seconds.items()})
    entry["task_phase_seconds"] = time.monotonic() - started
    record_failures(results, step, selection, units, failures)
    entry.update(devices=sorted(devices), tasks=len(tasks), worker_seconds=seconds)
    return Summary(int(need.sum()), int(done.sum()), failures)
