"""Timing, real signals, and writing tables into the docs."""

import os
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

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
