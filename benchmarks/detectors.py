"""Time each detector against sleepecg's C detector, and each stage of it against a memory copy."""

import cProfile
import functools
import pstats
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import sleepecg

import gpuqrs
from benchmarks.common import best_times, print_table, publish, read_mitdb
from gpuqrs.backends.cpu import dense, points, resampling, stored, traces
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.kernels.cpu.jit import Entry
from gpuqrs.kernels.language import KERNELS

TIMED_DETECTORS = [name for name in DETECTORS if not name.endswith("-paper")]
# The compiled functions of each stage, by the names that a profile gives them
STAGES = {
    "differences and gaps": ["slope", "clear_jumps"],
    "resampling and smoothing": ["decimate", "decimate_by_phases", "interpolate"],
    "filters": ["convolve"],
    "bank, Shannon energy or guided filter": ["bank_energy", "shannon", "guided"],
    "peaks and crossings": ["block_peak", "peaks", "crossings"],
    "refinement and patches": ["extremum", "second_lobe", "gather", "patches"],
    "networks": ["apply_network"],
    "decisions": [kernel.function.__name__ for kernel in KERNELS],
}
OTHER_STAGE = "Python and the rest"


def check_stage_names() -> None:
    """Exit if `STAGES` has a name that no compiled function has, or its stage would silently lose that time."""
    members = [member for module in (dense, points, resampling, stored, traces) for member in vars(module).values()]
    primitives = {member.function.__name__ for member in members if isinstance(member, Entry)}
    if unknown := {name for names in STAGES.values() for name in names} - primitives - set(STAGES["decisions"]):
        raise SystemExit(f"STAGES has names that no CPU primitive has: {', '.join(sorted(unknown))}")


def call_each(function: Callable[..., object], signals: Iterable[np.ndarray], **keywords: str) -> list[object]:
    """Call a detector on one signal after another."""
    return [function(signal, 360, **keywords) for signal in signals]


def publish_throughput(signals: list[np.ndarray]) -> None:
    """Publish each detector's time for a sample, on whole 30-minute records and on ten-second pieces of them."""
    pieces = np.concatenate([signal[:648_000].reshape(-1, 3600) for signal in signals])
    some_pieces = pieces[::10]  # enough to time single calls
    columns: dict[str, tuple[Any, Callable[..., object]]] = {
        "30 minutes, with labels": (signals, functools.partial(call_each, gpuqrs.annotate, signals)),
        "30 minutes, beats only": (signals, functools.partial(call_each, gpuqrs.detect, signals)),
        "10 s, as a batch": (pieces, functools.partial(gpuqrs.detect_many, pieces, 360)),
        "10 s, one by one": (some_pieces, functools.partial(call_each, gpuqrs.detect, some_pieces)),
    }
    rows = {name: [name] for name in ("sleepecg", *TIMED_DETECTORS)}
    for inputs, run in columns.values():
        jobs = {name: functools.partial(run, detector=name) for name in TIMED_DETECTORS}
        peer = functools.partial(call_each, sleepecg.detect_heartbeats, inputs, backend="c")
        seconds, sample_count = best_times({"sleepecg": peer, **jobs}), sum(map(len, inputs))
        for name, row in rows.items():
            row += [f"{1e9 * seconds[name] / sample_count:.1f}", f"{seconds['sleepecg'] / seconds[name]:.1f}"]
    headings = [heading for title in columns for heading in (f"{title}, ns", "× sleepecg")]
    publish("performance.md", "detectors", ["detector", *headings], rows.values())


def profile_stages(signals: list[np.ndarray], detector: str) -> Counter[str]:
    """Run a detector, which must already be compiled, under the profiler, and return the seconds of each stage."""
    stage_of = {function: stage for stage, functions in STAGES.items() for function in functions}
    profile, seconds = cProfile.Profile(), Counter[str]()
    profile.runcall(gpuqrs.detect_many, signals, 360, detector)
    for (_, _, function), (_, _, self_seconds, *_) in pstats.Stats(profile).stats.items():
        seconds[stage_of.get(function, OTHER_STAGE)] += self_seconds
    return seconds


def print_stages(signals: list[np.ndarray]) -> None:
    """Print the time for a sample of each stage of each detector, and that of copying the input."""
    sample_count = sum(map(len, signals))
    columns = [profile_stages(signals, name) for name in TIMED_DETECTORS]
    target = np.empty_like(signals[0])

    def copy_signals() -> None:
        """Copy each signal into the same array."""
        for signal in signals:
            np.copyto(target, signal)

    copy_s = best_times({"copy": copy_signals})["copy"]
    rows = [
        [stage, *(f"{1e9 * seconds[stage] / sample_count:.2f}" if seconds[stage] else "" for seconds in columns)]
        for stage in (*STAGES, OTHER_STAGE)
    ]
    rows.append(["*a memory copy of the input*", *[f"{1e9 * copy_s / sample_count:.2f}"] * len(TIMED_DETECTORS)])
    print_table(["ns a sample", *TIMED_DETECTORS], rows)


if __name__ == "__main__":
    check_stage_names()
    records = read_mitdb()
    publish_throughput(records)
    print_stages(records)
