"""Timing, real signals, and writing tables into the docs."""

import contextlib
import os
import re
import select
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import gpuqrs

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("GPUQRS_TEST_DATA", ROOT.parent / "shared/data")).resolve()


def fastest(jobs: dict[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Each job's best time in seconds. They take turns, so that a busy moment does not favour one."""
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def mitdb() -> list[np.ndarray]:
    """The first leads, as float64 millivolts."""
    return [gpuqrs.read_signal(path)[0] for path in sorted((DATA / "mitdb").glob("*.hea"))]


def publish(page: str, name: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, and put it between its two markers in a page of the docs."""
    lines = [headings, ["---"] * len(headings), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(table)
    path = ROOT / "docs" / page
    pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    text, found = re.subn(pattern, lambda m: m[1] + table + m[2], path.read_text(), count=1, flags=re.DOTALL)
    if not found:
        raise SystemExit(f"{path} has no marker for {name}")
    path.write_text(text)


def measure(*args: object) -> dict[str, Any]:
    """A whole command's wall time, and the largest memory of its own process and of any worker."""
    start, peaks = time.perf_counter(), {}
    command = [sys.executable, "-m", "gpuqrs", *map(str, args)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        ended = os.pidfd_open(child.pid)
        while child.returncode is None:
            with contextlib.suppress(psutil.Error, OSError, IndexError):
                for process in (psutil.Process(child.pid), *psutil.Process(child.pid).children(recursive=True)):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peaks[process.pid] = int(status.split("VmHWM:")[1].split()[0]) / 1e6
            select.select([ended], [], [], 0.4)  # wakes the moment that the command ends
            child.poll()
        os.close(ended)
    assert child.returncode == 0, command
    return {
        "wall": time.perf_counter() - start,
        "client": peaks.pop(child.pid),
        "worker": max(peaks.values(), default=0),
    }
