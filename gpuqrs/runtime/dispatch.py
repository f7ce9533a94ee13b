"""Wait for tasks on a Dask cluster without ever waiting for one whose workers have all left."""

import concurrent.futures
import contextlib
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from gpuqrs.errors import GpuqrsError
from gpuqrs.runtime import cluster
from gpuqrs.runtime.connection import SchedulerLost, is_connected
from gpuqrs.runtime.roster import POLL_INTERVAL_S, Roster

MAX_ATTEMPTS = 3  # work that has lost its workers this many times is taken to be what kills them


class WorkerLost(GpuqrsError):
    """Stand in for the result of a task that killed every worker that tried it."""

    def __init__(self) -> None:
        super().__init__("it crashed several workers in turn, perhaps for lack of memory")


class Stranded:
    """Stand in for the result of a task that was cancelled because all the workers that could run it have left."""


class Submitted(NamedTuple):
    """Hold a task's Dask future, and the addresses of the workers that may run it; None allows them all."""

    future: Any
    workers: Collection[str] | None


async def _fetch_result(future: Any) -> Any:
    """Return a task's result, or a `WorkerLost` if Dask has given it up. This runs in the client's event loop."""
    from distributed import KilledWorker

    try:
        return await future
    except KilledWorker:
        return WorkerLost()
    except concurrent.futures.CancelledError as error:
        if getattr(error, "reason", "") == "scheduler-connection-lost":
            raise SchedulerLost from None
        raise GpuqrsError(f"the scheduler has cancelled a task: {error}") from error


class TasksInFlight:
    """Collect the results of submitted tasks, each under a label of the caller's choice.

    Results are fetched in the background, since a worker can also leave between finishing a task and handing it over.
    """

    def __init__(self, client: Any, roster: Roster) -> None:
        self._client, self._roster = client, roster
        self._tasks: dict[concurrent.futures.Future[Any], tuple[Any, Submitted]] = {}

    def __len__(self) -> int:
        return len(self._tasks)

    def add(self, label: Any, task: Submitted) -> None:
        """Start waiting for a task's result."""
        self._tasks[cluster.run_in_background(self._client, _fetch_result(task.future))] = label, task

    def collect(self) -> Iterator[tuple[Any, Any]]:
        """Wait briefly, and yield (label, result) for each task that has ended, if any has. Raise a task's error.

        The result may be a `WorkerLost` or a `Stranded`.
        """
        concurrent.futures.wait(self._tasks, POLL_INTERVAL_S, concurrent.futures.FIRST_COMPLETED)
        self._roster.refresh()
        for fetch, (label, task) in list(self._tasks.items()):
            if fetch.done():
                del self._tasks[fetch]
                yield label, fetch.result()
            elif task.workers is not None and not any(address in self._roster for address in task.workers):
                self._cancel([fetch])
                yield label, Stranded()

    def close(self) -> None:
        """Cancel the tasks that have not ended."""
        with contextlib.suppress(Exception):  # the scheduler may be what failed
            self._cancel(list(self._tasks))

    def _cancel(self, fetches: list[concurrent.futures.Future[Any]]) -> None:
        """Stop waiting for these results, and withdraw their tasks from the scheduler."""
        if fetches:
            for fetch in fetches:
                fetch.cancel()
            futures = [self._tasks.pop(fetch)[1].future for fetch in fetches]
            if is_connected(self._client):
                self._client.cancel(futures)
