"""How local worker processes come into being. This imports nothing heavy, so that it can run first."""

import contextlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from multiprocessing import resource_tracker

# Forked workers share one import of the libraries, and so start and stop in a fraction of the time.
START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # A batch's arrays are freed and made again thousands of times; giving them back would fault them in each time.
    "MALLOC_TRIM_THRESHOLD_": str(1 << 28),
    "MALLOC_MMAP_THRESHOLD_": str(1 << 25),
}


@contextlib.contextmanager
def deaf_to_ctrl_c() -> Iterator[None]:
    """Processes started in here never see the terminal's Ctrl-C. The client does, and stops them in order."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def start_fork_server() -> None:
    """Begin importing what workers need, in the process that they are forked from. It never touches a GPU."""
    if START_METHOD == "forkserver":
        from multiprocessing import forkserver

        os.environ.update({**_ENVIRONMENT, **{name: os.environ[name] for name in _ENVIRONMENT if name in os.environ}})
        multiprocessing.set_forkserver_preload(["gpuqrs.jobs.evaluate", "gpuqrs.runtime.preload"])
        with deaf_to_ctrl_c():
            forkserver.ensure_running()
