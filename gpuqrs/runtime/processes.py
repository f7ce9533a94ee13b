"""Control how local worker processes start. This module imports nothing heavy, so that it can run first."""

import contextlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from multiprocessing import resource_tracker, spawn
from typing import Any

# Forked workers share one import of the libraries, and so start and stop in a fraction of the time.
START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"
_WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # A batch's arrays are freed and allocated again thousands of times. Returning their memory to the system would
    # cause page faults each time.
    "MALLOC_TRIM_THRESHOLD_": str(1 << 28),
    "MALLOC_MMAP_THRESHOLD_": str(1 << 25),
}
# Dask sets these in the client's own environment when it starts workers.
_VARIABLES_SET_BY_DASK = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "PYTHONHASHSEED", "__DASK_PARENT_PID")


@contextlib.contextmanager
def blocking_ctrl_c() -> Iterator[None]:
    """Block SIGINT within the block, so that processes started there never see the terminal's Ctrl-C.

    The client does see it afterwards, and stops them in an orderly way.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the block
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def start_fork_server() -> None:
    """Start the process that workers are forked from, which then imports what they need in the background.

    That process never touches a GPU. This does nothing on a platform whose workers are spawned.
    """
    if START_METHOD == "forkserver":
        from multiprocessing import forkserver

        multiprocessing.set_forkserver_preload(["gpuqrs.jobs.evaluate", "gpuqrs.runtime.preload"])
        with _restoring_environment(), blocking_ctrl_c():
            os.environ.update({name: os.environ.get(name, value) for name, value in _WORKER_ENVIRONMENT.items()})
            forkserver.ensure_running()


@contextlib.contextmanager
def _restoring_environment() -> Iterator[None]:
    """Restore, on leaving the block, the environment variables that are set for workers here or by Dask."""
    saved_values = {name: os.environ.get(name) for name in (*_WORKER_ENVIRONMENT, *_VARIABLES_SET_BY_DASK)}
    try:
        yield
    finally:
        for name, value in saved_values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def protecting_caller() -> Iterator[None]:
    """Stop Dask workers started in the block from running the caller's script again, and restore its environment.

    The script then needs no `__main__` guard. Nothing that is sent to a worker refers to the script, because its
    functions are pickled by value.
    """
    get_original_data = spawn.get_preparation_data

    def get_data_without_main(name: str) -> dict[str, Any]:
        """Return multiprocessing's start-up data for a process, without the main module if it is a Dask worker."""
        is_worker = name.startswith("Dask Worker")
        return {
            key: value
            for key, value in get_original_data(name).items()
            if not (is_worker and key.startswith("init_main"))
        }

    spawn.get_preparation_data = get_data_without_main
    try:
        with _restoring_environment():
            yield
    finally:
        spawn.get_preparation_data = get_original_data
