"""On a worker: where a task's time goes, for `worker_seconds`."""

import contextlib
import time
from collections.abc import Iterator

from gpuqrs.backends import clock


@contextlib.contextmanager
def task_time() -> Iterator[dict[str, float]]:
    """On leaving, what this yields has `host`, `backend` and `compile`, which add up to the time within."""
    seconds: dict[str, float] = {}
    with clock.measuring() as accounts:
        yield seconds
    seconds.update(accounts)


@contextlib.contextmanager
def phase(seconds: dict[str, float], name: str) -> Iterator[None]:
    """The same time divided another way: by what it was spent for."""
    start = time.perf_counter()
    yield
    seconds[name] = seconds.get(name, 0) + time.perf_counter() - start
