"""Time functions and commands, read real signals, and write tables into the docs."""

import contextlib
import os
import re
import select
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import gpuqrs

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("GPUQRS_TEST_DATA", ROOT.parent / "shared/data")).resolve()
_MEMORY_POLL_S = 0.4


def best_times(jobs: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Run each job `rounds` + 1 times, and return its shortest time in seconds.

    The extra round allows for warming up. The jobs take turns, so that a busy moment does not favour one of them.
    """
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def read_mitdb() -> list[np.ndarray]:
    """Return the first lead of each record of mitdb, as float64 millivolts at 360 Hz."""
    return [gpuqrs.read_signal(path)[0] for path in sorted((DATA / "mitdb").glob("*.hea"))]


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Print a Markdown table, and return its text."""
    lines = [headings, ["---"] * len(headings), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(table)
    return table


def publish(page: str, name: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, and write it between `<!-- NAME -->` and `<!-- end -->` in a page of the docs."""
    table = print_table(headings, rows)
    path = ROOT / "docs" / page
    pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    text, count = re.subn(
        pattern, lambda match: match[1] + table + match[2], path.read_text(), count=1, flags=re.DOTALL
    )
    if not count:
        raise SystemExit(f"{path} has no marker for {name}")
    path.write_text(text)


def measure_command(*args: object) -> dict[str, Any]:
    """Run `gpuqrs` with these arguments, and return its wall time and peak memory. This needs Linux.

    `wall_s` is the whole command's time. `client_gb` is the peak resident size of its own process, and `worker_gb` the
    largest of any process that it starts.
    """
    start = time.perf_counter()
    peak_gb_by_pid = {}
    command = [sys.executable, "-m", "gpuqrs", *map(str, args)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        pidfd = os.pidfd_open(child.pid)
        while child.returncode is None:
            with contextlib.suppress(psutil.Error, OSError, IndexError):  # a process may end at any moment
                for process in (psutil.Process(child.pid), *psutil.Process(child.pid).children(recursive=True)):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peak_gb_by_pid[process.pid] = int(status.split("VmHWM:")[1].split()[0]) / 1e6
            select.select([pidfd], [], [], _MEMORY_POLL_S)  # wakes the moment that the command ends
            child.poll()
        os.close(pidfd)
    assert child.returncode == 0, command
    return {
        "wall_s": time.perf_counter() - start,
        "client_gb": peak_gb_by_pid.pop(child.pid),
        "worker_gb": max(peak_gb_by_pid.values(), default=0),
    }
