"""Divide the work on signals into tasks by their number of samples, and isolate the signals that fail in a task."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import factorize, record_keys
from gpuqrs.errors import DeviceError, DeviceMemoryError

# The range of the number of samples that a task reads
MIN_TASK_SAMPLES = 1 << 22
MAX_TASK_SAMPLES = 1 << 25
_MAX_WORK_WITH_BEATS = 1 << 28  # samples times work units, which bounds a task's rows of beats
_MAX_WORK_WITHOUT_BEATS = 1 << 31  # the same if beats are not kept, which bounds how much an interruption loses
_GPU_WORK_FACTOR = 4  # a task on a GPU may have this many times the work
_SIGNAL_OVERHEAD_SAMPLES = 1000  # the fixed cost of handling one signal


def run_isolating_failures(
    work: Callable[[np.ndarray], None],
    items: np.ndarray,
    on_failure: Callable[[int, Exception], None],
    free_memory: Callable[[], None],
) -> None:
    """Call `work` on all the items at once, and if it raises, bisect them until those at fault are alone.

    `on_failure` is called with each such item and its error. A `DeviceError` is no item's fault and is raised, unless
    the GPU ran out of memory on several items: then `free_memory` is called and each half is tried.
    """
    try:
        return work(items)
    except Exception as error:
        is_out_of_memory = isinstance(error, DeviceMemoryError)
        if isinstance(error, DeviceError) and not (is_out_of_memory and items.size > 1):
            raise
        if items.size == 1:
            return on_failure(int(items[0]), error)
    if is_out_of_memory:  # outside the handler, whose traceback would keep the arrays alive
        free_memory()
    for half in np.array_split(items, 2):
        run_isolating_failures(work, half, on_failure, free_memory)
    return None


def plan_tasks(
    signals: pa.Table,
    need: np.ndarray,
    workers: int,
    tasks_per_worker: int = 4,
    keeps_beats: bool = True,
    on_gpus: bool = False,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each task's row indices in `signals` and its item indices, without ever splitting a record.

    `signals` is as in `Selection.signals`. `need[i, j]` says whether item i still needs work unit j, and items that
    need nothing are left out. The aim is `tasks_per_worker` tasks for each worker, because with several the workers
    finish together. Tasks whose beats are kept are limited to less work.

    Workers that are `on_gpus` instead get as few tasks as the limits allow, equally many and equally large, since a
    launch takes as long as its longest thread however few threads it has.
    """
    starts_item = signals["head"].to_numpy()
    item_of_row = np.cumsum(starts_item) - 1
    rows = np.flatnonzero((need.sum(axis=1) > 0)[item_of_row])
    if not rows.size:
        return
    samples = signals["length"].to_numpy()[rows] + _SIGNAL_OVERHEAD_SAMPLES
    unit_counts = need.sum(axis=1)[item_of_row[rows]]
    max_work = _MAX_WORK_WITH_BEATS if keeps_beats else _MAX_WORK_WITHOUT_BEATS
    max_work *= _GPU_WORK_FACTOR if on_gpus else 1
    # A signal with many work units costs more than its samples, so that a task also stays within `max_work`.
    cumulative_cost = np.cumsum(samples * np.maximum(1, unit_counts * MAX_TASK_SAMPLES / max_work))
    if on_gpus:
        target_task_count = workers * math.ceil(cumulative_cost[-1] / (workers * MAX_TASK_SAMPLES))
    else:
        target_task_count = 1 if workers == 1 else tasks_per_worker * workers
    task_cost = np.clip(
        cumulative_cost[-1] / target_task_count, MIN_TASK_SAMPLES / min(unit_counts.max(), 8), MAX_TASK_SAMPLES
    )
    record_starts = np.flatnonzero(np.diff(factorize(record_keys(signals))[rows], prepend=-1))
    task_of_record = np.append(0, cumulative_cost)[record_starts] // task_cost
    for task_rows in np.split(rows, record_starts[np.flatnonzero(np.diff(task_of_record)) + 1]):
        yield task_rows, item_of_row[task_rows][starts_item[task_rows]]
