"""How local worker processes come into being. This imports nothing heavy, so that it can run first."""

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
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # A batch's arrays are freed and made again thousands of times; giving them back would fault them in each time.
    "MALLOC_TRIM_THRESHOLD_": str(1 << 28),
    "MALLOC_MMAP_THRESHOLD_": str(1 << 25),
}
_SET_BY_DASK = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "PYTHONHASHSEED", "__DASK_PARENT_PID")  # in the client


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

        multiprocessing.set_forkserver_preload(["gpuqrs.jobs.evaluate", "gpuqrs.runtime.preload"])
        with _environment_restored(), deaf_to_ctrl_c():
            os.environ.update({name: os.environ.get(name, value) for name, value in _ENVIRONMENT.items()})
            forkserver.ensure_running()


@contextlib.contextmanager
def _environment_restored() -> Iterator[None]:
    before = {name: os.environ.get(name) for name in (*_ENVIRONMENT, *_SET_BY_DASK)}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def leaving_the_caller_alone() -> Iterator[None]:
    """Dask workers started in here do not run the caller's script again, so it needs no `__main__` guard.

    Nothing that they are sent refers to it: functions from there travel by value.
    """
    prepare = spawn.get_preparation_data

    def without_main(name: str) -> dict[str, Any]:
        is_worker = name.startswith("Dask Worker")
        return {key: value for key, value in prepare(name).items() if not (is_worker and key.startswith("init_main"))}

    spawn.get_preparation_data = without_main
    try:
        with _environment_restored():
            yield
    finally:
        spawn.get_preparation_data = prepare
