"""Decide how much memory DuckDB may use, from the user's setting or from what this process is allowed."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import psutil

from gpuqrs.errors import InputError

MEMORY_VARIABLE = "GPUQRS_QUERY_MEMORY"
_SIZE = re.compile(r"\s*(\d+(?:\.\d+)?)\s*([MGT])(i?)B?\s*", re.IGNORECASE)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits in bytes of this process's Linux control groups and of all their ancestors."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:  # not Linux
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        names = ("memory.limit_in_bytes",) if controllers else ("memory.max", "memory.high")  # version 1, or 2
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):
            for name in names:
                with contextlib.suppress(OSError, ValueError):  # without a limit, the file is absent or says "max"
                    yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


def _slurm_limit() -> int:
    """Return the bytes that Slurm has allocated to this job on this node, or 0 if it has set no limit."""

    def number(name: str) -> int:
        """Return the whole number in an environment variable, or 0 if it holds none."""
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    return (number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")) << 20


def query_memory_bytes(root: Path = Path("/")) -> int:
    """Return how many bytes DuckDB may use before it spills to disk. `root` holds the folders proc and sys.

    Unless `GPUQRS_QUERY_MEMORY` sets it, this is half of the least that the machine, the control group and Slurm allow.
    The other half is for Python, and for what DuckDB does not count.
    """
    setting = os.environ.get(MEMORY_VARIABLE)
    if not setting:
        return min(filter(None, (psutil.virtual_memory().total, *_cgroup_limits(root), _slurm_limit()))) // 2
    match = _SIZE.fullmatch(setting)
    if not match or not float(match[1]):
        raise InputError(f"{MEMORY_VARIABLE} must be a size such as 500MB or 8GB, not {setting!r}")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** (2 + "MGT".index(match[2].upper())))
