"""On a worker: how far detectors agree on a lead, and each lead with its record's first."""

import itertools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._keys import among, keys, numbered, record_keys
from gpuqrs.results.folder import Results
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.scoring.unlabelled import count_matches
from gpuqrs.workflows.planning import SIGNAL

_COLUMNS = [*SIGNAL, "detector", "first_lead", "fs", "beats"]


def _earlier(results: Results, part: str, records: pa.Array) -> tuple[pa.Table, np.ndarray]:
    """The lists of beats that an earlier run left for these records."""
    lists = results.folder.read_table(f"signals/{part}", _COLUMNS)
    wanted, counts = among(record_keys(lists), records), lists["beats"].to_numpy()
    if not counts.any():
        return lists.filter(wanted), np.empty(0, np.int64)
    beats = results.folder.read_table(f"beats/{part}", ["sample", "outcome"])
    detected = beats["sample"].filter(pc.not_equal(beats["outcome"], "fn")).to_numpy()
    return lists.filter(wanted), detected[np.repeat(wanted, counts)]


def _pairs(lists: pa.Table) -> tuple[np.ndarray, np.ndarray]:
    signal, record = numbered(keys(lists, SIGNAL)), numbered(record_keys(lists))
    names = lists["detector"].combine_chunks().dictionary_encode()
    detector = np.argsort(np.argsort(names.dictionary.to_pylist()))[names.indices.to_numpy()]
    by_signal = np.full((len(names.dictionary), signal.max() + 1), -1)
    by_signal[detector, signal] = np.arange(lists.num_rows)
    is_first, first_of = lists["first_lead"].to_numpy(), np.full((len(by_signal), record.max() + 1), -1)
    first_of[detector[is_first], record[is_first]] = np.flatnonzero(is_first)
    others = np.flatnonzero(~is_first)
    pairs = [(first_of[detector[others], record[others]], others), *itertools.combinations(by_signal, 2)]
    first, second = (np.concatenate(side) for side in zip(*pairs, strict=True))
    return first[(first >= 0) & (second >= 0)], second[(first >= 0) & (second >= 0)]


def agreement(results: Results, earlier: list[str], new: pa.Table, samples: list[np.ndarray]) -> pa.Table:
    """Rows for every pair that has a new list in it. `new` has a `signals` row for each list in `samples`."""
    old = [_earlier(results, part, record_keys(new)) for part in earlier]
    lists = pa.concat_tables([new.select(_COLUMNS), *(table for table, _ in old)]).combine_chunks()
    sample, counts = np.concatenate([*samples, *(beats for _, beats in old)]), lists["beats"].to_numpy()
    first, second = _pairs(lists)
    fresh = np.minimum(first, second) < new.num_rows
    first, second = first[fresh], second[fresh]
    matched = count_matches(np.append(0, np.cumsum(counts)), sample, lists["fs"].to_numpy().copy(), first, second)
    own, other = lists.take(first), lists.take(second)
    columns = [*(own[name] for name in (*SIGNAL, "detector")), other["lead"], other["detector"]]
    return pa.table([*columns, matched, counts[first], counts[second]], SCHEMAS["agreement"].names)
