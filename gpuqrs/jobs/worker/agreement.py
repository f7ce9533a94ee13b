"""On a worker: how far detectors agree on a lead, and each lead with its record's first."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import among, keys, numbered, record_keys
from gpuqrs.analysis.statistics import MOST_PAIRWISE
from gpuqrs.backends.base import Backend
from gpuqrs.jobs.worker.tasks import Task
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import read_file
from gpuqrs.results.schemas import SCHEMAS, SIGNAL
from gpuqrs.scoring.unlabelled import Pairs, count_matches

_COLUMNS = [*SIGNAL, "detector", "first_lead", "fs", "beats"]


def _earlier(results: ResultFolder, part: str, records: pa.Array) -> tuple[pa.Table, np.ndarray]:
    """The lists of beats that an earlier run left for these records."""
    lists = read_file(results.folder, f"signals/{part}", [*_COLUMNS, "beats_kept"])
    lists = lists.filter(lists["beats_kept"].fill_null(True)).select(_COLUMNS)
    wanted, counts = among(record_keys(lists), records), lists["beats"].to_numpy()
    if not counts.any():
        return lists.filter(wanted), np.empty(0, np.int64)
    beats = read_file(results.folder, f"beats/{part}", ["sample", "outcome"])
    detected = beats["sample"].filter(pc.not_equal(beats["outcome"], "fn")).to_numpy()
    return lists.filter(wanted), detected[np.repeat(wanted, counts)]


def _between_detectors(signal: np.ndarray, detector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every two lists of a signal; of many, each with the first by name, or a sweep would cost its square."""
    order, counts = np.lexsort((detector, signal)), np.bincount(signal)
    starts = np.cumsum(counts) - counts
    firsts, seconds = [], []
    for count in np.unique(counts).tolist():
        few = count <= MOST_PAIRWISE
        first, second = np.triu_indices(count, 1) if few else (np.zeros(count - 1, int), np.arange(1, count))
        firsts.append(np.add.outer(starts[counts == count], first).ravel())
        seconds.append(np.add.outer(starts[counts == count], second).ravel())
    return order[np.concatenate(firsts)], order[np.concatenate(seconds)]


def _between_leads(record: np.ndarray, detector: np.ndarray, is_first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first_of = np.full((detector.max() + 1, record.max() + 1), -1)
    first_of[detector[is_first], record[is_first]] = np.flatnonzero(is_first)
    others = np.flatnonzero(~is_first & (first_of[detector, record] >= 0))
    return first_of[detector[others], record[others]], others


def _pairs(lists: pa.Table) -> tuple[np.ndarray, np.ndarray]:
    signal, record = numbered(keys(lists, SIGNAL)), numbered(record_keys(lists))
    names = lists["detector"].combine_chunks().dictionary_encode()
    detector = np.argsort(np.argsort(names.dictionary.to_pylist()))[names.indices.to_numpy()]
    pairs = _between_leads(record, detector, lists["first_lead"].to_numpy()), _between_detectors(signal, detector)
    first, second = (np.concatenate(side) for side in zip(*pairs, strict=True))
    return first, second


def agreement(backend: Backend, task: Task[Any], new: pa.Table, samples: list[np.ndarray]) -> pa.Table:
    """Rows for every pair that has a new list in it. `new` has a `signals` row for each list in `samples`."""
    if not task.earlier and len(record_keys(new).unique()) == new.num_rows:
        return SCHEMAS["agreement"].empty_table()
    old = [_earlier(task.results, part, record_keys(new)) for part in task.earlier]
    lists = pa.concat_tables([new.select(_COLUMNS), *(table for table, _ in old)]).combine_chunks()
    sample, counts = np.concatenate([*samples, *(beats for _, beats in old)]), lists["beats"].to_numpy()
    first, second = _pairs(lists)
    fresh = np.minimum(first, second) < new.num_rows
    first, second = first[fresh], second[fresh]
    offsets, pairs = np.append(0, np.cumsum(counts)), Pairs(first, second, task.protocol.window)
    matched = count_matches(backend, offsets, sample, lists["fs"].to_numpy(), pairs)
    own, other = lists.take(first), lists.take(second)
    columns = [*(own[name] for name in (*SIGNAL, "detector")), other["lead"], other["detector"]]
    return pa.table([*columns, matched, counts[first], counts[second]], SCHEMAS["agreement"].names)
