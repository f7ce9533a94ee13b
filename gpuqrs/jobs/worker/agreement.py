"""Count the beats on which detectors agree in one lead, and on which each lead agrees with its record's first."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import composite_keys, factorize, is_among, record_keys
from gpuqrs.analysis.statistics import MAX_PAIRWISE_DETECTORS
from gpuqrs.backends.base import Backend
from gpuqrs.backends.memory import map_slices
from gpuqrs.jobs.worker.tasks import Task
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.parquet import read_dataset_file
from gpuqrs.results.schemas import SCHEMAS, SIGNAL_KEY
from gpuqrs.scoring.unlabelled import ListPairs, count_matches

_LIST_COLUMNS = [*SIGNAL_KEY, "detector", "first_lead", "fs", "beats"]  # what the `signals` dataset says of a beat list


def _read_earlier_lists(results: ResultFolder, part: str, records: pa.Array) -> tuple[pa.Table, np.ndarray]:
    """Read the beat lists that an earlier task wrote for these records.

    The result is a `signals` row for each list, and the samples of all the lists' detections, end to end.
    """
    lists = read_dataset_file(results.folder, f"signals/{part}", [*_LIST_COLUMNS, "beats_kept"])
    lists = lists.filter(lists["beats_kept"].fill_null(True)).select(_LIST_COLUMNS)
    is_wanted, beat_counts = is_among(record_keys(lists), records), lists["beats"].to_numpy()
    if not beat_counts.any():
        return lists.filter(is_wanted), np.empty(0, np.int64)
    beats = read_dataset_file(results.folder, f"beats/{part}", ["sample", "outcome"])
    detected = beats["sample"].filter(pc.not_equal(beats["outcome"], "fn")).to_numpy()
    return lists.filter(is_wanted), detected[np.repeat(is_wanted, beat_counts)]


def _detector_pairs(signal: np.ndarray, detector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of every two beat lists that different detectors found in the same signal.

    The arguments number each list's signal and detector. If a signal has many lists, each is paired only with the
    first by name, since the cost of a sweep would otherwise grow with the square of its size.
    """
    order, list_counts = np.lexsort((detector, signal)), np.bincount(signal)
    starts = np.cumsum(list_counts) - list_counts
    first_indices, second_indices = [], []
    for count in np.unique(list_counts).tolist():
        pairs_all = count <= MAX_PAIRWISE_DETECTORS
        first, second = np.triu_indices(count, 1) if pairs_all else (np.zeros(count - 1, int), np.arange(1, count))
        first_indices.append(np.add.outer(starts[list_counts == count], first).ravel())
        second_indices.append(np.add.outer(starts[list_counts == count], second).ravel())
    return order[np.concatenate(first_indices)], order[np.concatenate(second_indices)]


def _lead_pairs(record: np.ndarray, detector: np.ndarray, is_first_lead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices that pair a detector's beat list on a record's first lead with its list on each other lead."""
    first_lead_list = np.full((detector.max() + 1, record.max() + 1), -1)
    first_lead_list[detector[is_first_lead], record[is_first_lead]] = np.flatnonzero(is_first_lead)
    others = np.flatnonzero(~is_first_lead & (first_lead_list[detector, record] >= 0))
    return first_lead_list[detector[others], record[others]], others


def _pairs_to_compare(lists: pa.Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the two row indices of each pair of beat lists to compare, between leads and then between detectors."""
    signal, record = factorize(composite_keys(lists, SIGNAL_KEY)), factorize(record_keys(lists))
    names = lists["detector"].combine_chunks().dictionary_encode()
    detector = np.argsort(np.argsort(names.dictionary.to_pylist()))[names.indices.to_numpy()]  # ranked by name
    pairs = _lead_pairs(record, detector, lists["first_lead"].to_numpy()), _detector_pairs(signal, detector)
    first, second = (np.concatenate(side) for side in zip(*pairs, strict=True))
    return first, second


def _count_matches_in_slices(
    backend: Backend, counts: np.ndarray, samples: np.ndarray, fs: np.ndarray, pairs: ListPairs
) -> np.ndarray:
    """Return how many beats match in each pair of lists, for as many pairs at a time as fit in memory.

    List k has `counts[k]` beats at the rate `fs[k]`, and the lists lie end to end in `samples`.
    """

    def count(part: slice) -> np.ndarray:
        """Count the matches of a slice of the pairs, with only their own lists on the backend."""
        first, second, is_used = pairs.first[part], pairs.second[part], np.zeros(counts.size, bool)
        is_used[first] = is_used[second] = True
        used_samples = samples if is_used.all() else samples[np.repeat(is_used, counts)]
        offsets = np.append(0, np.cumsum(counts * is_used))
        return count_matches(backend, offsets, used_samples, fs, ListPairs(first, second, pairs.window))

    return np.concatenate([np.empty(0, np.int64), *map_slices(backend, count, pairs.first.size, pairs.first.size)])


def agreement_table(backend: Backend, task: Task[Any], new_lists: pa.Table, samples: list[np.ndarray]) -> pa.Table:
    """Return an `agreement` row for each pair of beat lists of which this task found at least one.

    `new_lists` has a `signals` row for each of the task's lists. Joined end to end, `samples` holds their beats.
    """
    if not task.earlier_parts and len(record_keys(new_lists).unique()) == new_lists.num_rows:
        return SCHEMAS["agreement"].empty_table()
    earlier = [_read_earlier_lists(task.results, part, record_keys(new_lists)) for part in task.earlier_parts]
    lists = pa.concat_tables([new_lists.select(_LIST_COLUMNS), *(table for table, _ in earlier)]).combine_chunks()
    all_samples, counts = np.concatenate([*samples, *(beats for _, beats in earlier)]), lists["beats"].to_numpy()
    first, second = _pairs_to_compare(lists)
    has_new_list = np.minimum(first, second) < new_lists.num_rows
    first, second = first[has_new_list], second[has_new_list]
    pairs = ListPairs(first, second, task.protocol.window)
    matched = _count_matches_in_slices(backend, counts, all_samples, lists["fs"].to_numpy(), pairs)
    first_rows, second_rows = lists.take(first), lists.take(second)
    columns = [*(first_rows[name] for name in (*SIGNAL_KEY, "detector")), second_rows["lead"], second_rows["detector"]]
    return pa.table([*columns, matched, counts[first], counts[second]], SCHEMAS["agreement"].names)
