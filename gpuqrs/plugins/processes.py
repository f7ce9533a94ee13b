"""Start a process for a user's code, limit its time, and end it together with every process that it has started."""

import contextlib
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import psutil

from gpuqrs.errors import GpuqrsError
from gpuqrs.plugins.outputs import DetectorError

POLL_INTERVAL_S = 0.05
_SCAN_INTERVAL_S = 0.5  # between searches for descendants, each of which lists all of the machine's processes


class DetectorTimeout(DetectorError):
    """Report that a user's code was ended because it ran out of time."""


def check_working_folder(folder: str) -> None:
    """Raise `GpuqrsError`, which ends the job and not just one record, if this machine lacks the client's folder."""
    if not os.path.isdir(folder):  # noqa: PTH112
        raise GpuqrsError(
            f"{folder}: your code runs in this working folder, but a worker cannot see it;"
            " start gpuqrs in a folder that the workers share"
        )


def kill_descendants(processes: Iterable[psutil.Process]) -> None:
    """Kill some processes and all of their descendants, but never the calling process.

    Each is suspended before its children are listed, so that a process pool cannot replace the workers that it loses.
    """
    found, this_process = set[psutil.Process](), psutil.Process()
    pending = {process for process in processes if process.is_running()}
    while pending:
        found |= pending
        for process in pending - {this_process}:
            with contextlib.suppress(psutil.Error):
                process.suspend()
        pending = _list_descendants(pending) - found
    for process in found - {this_process}:
        with contextlib.suppress(psutil.Error):
            process.kill()


def _list_descendants(processes: Iterable[psutil.Process]) -> set[psutil.Process]:
    """Return the descendants of those of the processes that still exist."""
    descendants = set[psutil.Process]()
    for process in processes:
        if process not in descendants:
            with contextlib.suppress(psutil.Error):
                descendants.update(process.children(recursive=True))
    return descendants


class ProcessTree(subprocess.Popen[bytes]):
    """Represent a child process whose `kill` also ends its descendants.

    A descendant whose parent has ended is found by its process group, where the system has those, or because it was
    seen while the child was `watched`. `problem` is the error for which the watch killed the tree, if it did.
    """

    def __init__(self, words: Sequence[str], **options: Any) -> None:
        super().__init__(words, start_new_session=hasattr(os, "killpg"), **options)
        self.problem: DetectorError | None = None
        self._members: list[psutil.Process] = []  # oldest first; psutil notices if an ID is reused
        with contextlib.suppress(psutil.NoSuchProcess):
            self._members.append(psutil.Process(self.pid))
        self._next_scan = time.monotonic() + _SCAN_INTERVAL_S

    def _scan(self) -> None:
        """Add the present descendants to the known members of the tree, and drop those that have ended."""
        running = [process for process in self._members if process.is_running()]
        self._members = running + list(_list_descendants(running).difference(running))
        self._next_scan = time.monotonic() + _SCAN_INTERVAL_S

    def memory_bytes(self, scan: bool = False) -> int:
        """Return the tree's resident memory. Unless `scan` is set, the newest descendants may be left out."""
        if scan or time.monotonic() >= self._next_scan:
            self._scan()
        total = 0
        for process in self._members:
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
        return total

    def kill(self) -> None:
        """Kill the child and its descendants."""
        kill_descendants(self._members)
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self.pid, signal.SIGKILL)

    @contextlib.contextmanager
    def watched(self, subject: str, timeout: float, check: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Kill the tree and set `problem` if the block takes over `timeout` seconds, or `check` raises `DetectorError`.

        `subject` names the user's code in the message, as in "the program".
        """
        finished, deadline = threading.Event(), time.monotonic() + timeout

        def watch() -> None:
            """Check the limits at short intervals until the block ends."""
            try:
                while not finished.wait(min(POLL_INTERVAL_S, deadline - time.monotonic())):
                    check()
                    if time.monotonic() >= deadline:
                        raise DetectorTimeout(f"{subject} gave no answer within {timeout:g} s")
                    if time.monotonic() >= self._next_scan:
                        self._scan()
            except DetectorError as error:
                self.problem = error
                self.kill()

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()
