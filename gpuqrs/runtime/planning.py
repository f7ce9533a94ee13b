"""Work on signals, cut into tasks by samples."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import numbered, record_keys
from gpuqrs.errors import DeviceError, DeviceMemoryError

SMALLEST_TASK, LARGEST_TASK = 1 << 22, 1 << 25  # samples read
_MOST_KEPT = 1 << 28  # samples times units, which bounds a task's rows of beats
_MOST_WORK = 1 << 31  # the same without those, which bounds how much an interruption loses
_SIGNAL_COST = 1000  # what handling a signal costs, as samples


def each_or_alone(
    work: Callable[[np.ndarray], None],
    items: np.ndarray,
    failed: Callable[[int, Exception], None],
    make_room: Callable[[], None],
) -> None:
    """Work on all items at once. If that raises, halve them until the ones at fault stand alone.

    A device's failure is no item's fault, and ends the work unless fewer items at a time can cure it.
    """
    try:
        return work(items)
    except Exception as error:
        is_full = isinstance(error, DeviceMemoryError)
        if isinstance(error, DeviceError) and not (is_full and items.size > 1):
            raise
        if items.size == 1:
            return failed(int(items[0]), error)
    if is_full:  # outside the handler, whose traceback would keep the arrays alive
        make_room()
    for half in np.array_split(items, 2):
        each_or_alone(work, half, failed, make_room)
    return None


def batches(
    signals: pa.Table, need: np.ndarray, workers: int, tasks_each: int = 4, keeps_beats: bool = True
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each task's rows of `signals`, and its items. A record is never split.

    Several tasks for each worker let them finish together.
    """
    head = signals["head"].to_numpy()
    item = np.cumsum(head) - 1
    rows = np.flatnonzero((need.sum(axis=1) > 0)[item])
    if not rows.size:
        return
    samples = signals["length"].to_numpy()[rows] + _SIGNAL_COST
    units = need.sum(axis=1)[item[rows]]
    cost = np.cumsum(samples * np.maximum(1, units * LARGEST_TASK / (_MOST_KEPT if keeps_beats else _MOST_WORK)))
    tasks = 1 if workers == 1 else tasks_each * workers
    size = np.clip(cost[-1] / tasks, SMALLEST_TASK / min(units.max(), 8), LARGEST_TASK)
    starts = np.flatnonzero(np.diff(numbered(record_keys(signals))[rows], prepend=-1))
    task = np.append(0, cost)[starts] // size
    for part in np.split(rows, starts[np.flatnonzero(np.diff(task)) + 1]):
        yield part, item[part][head[part]]
