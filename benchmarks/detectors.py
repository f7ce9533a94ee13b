"""Each detector beside sleepecg's C detector, and each stage beside a memory copy."""

import cProfile
import functools
import pstats
from collections import Counter

import numpy as np
import sleepecg

import gpuqrs
from benchmarks.common import fastest, mitdb, publish
from gpuqrs.detectors.registry import DETECTORS

TUNED = [name for name in DETECTORS if not name.endswith("-paper")]
STAGES = {
    "differences and gaps": ["slope", "clear_jumps"],
    "resampling and smoothing": ["decimate", "decimate_by_phases", "interpolate"],
    "filters": ["convolve"],
    "bank, Shannon energy or guided filter": ["bank_energy", "shannon", "guided"],
    "peaks and crossings": ["block_peak", "peaks", "crossings"],
    "refinement and patches": ["extremum", "second_lobe", "gather", "patches"],
    "networks": ["dense"],
    "decisions": [
        "_locate_point",
        "_encode_candidate",
        "_sort_signal",
        "_measure_second_lobe",
        "_compute_lags",
        "_divide_by_level",
        "_boost_signal",
        "_select_beats",
        "_apply_thresholds",
        "_flag_uncertain",
        "_choose_exemplars",
        "compute_context_features",
        "postprocess_logits",
        "_measure_rhythm",
        "_find_path",
        "_collect_beats",
        "_move_beats",
    ],
}


def throughput(signals: list[np.ndarray]) -> None:
    short = np.concatenate([signal[:648_000].reshape(-1, 3600) for signal in signals])

    def loop(detect: functools.partial, some: list[np.ndarray] | np.ndarray) -> list[np.ndarray]:
        return [detect(signal, 360) for signal in some]

    peer = functools.partial(sleepecg.detect_heartbeats, backend="c")
    whole = {name: functools.partial(loop, functools.partial(gpuqrs.detect, detector=name), signals) for name in TUNED}
    many = {name: functools.partial(gpuqrs.detect_many, short, 360, name) for name in TUNED}
    times = [
        (fastest({"sleepecg": functools.partial(loop, peer, some), **jobs}), sum(map(len, some)))
        for some, jobs in ((signals, whole), (short, many))
    ]
    rows = [
        [name, *(text for t, n in times for text in (f"{1e9 * t[name] / n:.1f}", f"{t['sleepecg'] / t[name]:.1f}"))]
        for name in ("sleepecg", *TUNED)
    ]
    headings = ["detector", "30 minutes, ns", "× sleepecg", "10 seconds, ns", "× sleepecg"]
    publish("performance.md", "detectors", headings, rows)


def stages(signals: list[np.ndarray]) -> None:
    samples, columns = sum(map(len, signals)), []
    for name in TUNED:
        profile, spent = cProfile.Profile(), Counter[str]()
        profile.runcall(gpuqrs.detect_many, signals, 360, name)
        for (_, _, function), (_, _, seconds, *_) in pstats.Stats(profile).stats.items():
            spent[next((stage for stage, own in STAGES.items() if function in own), "Python and the rest")] += seconds
        columns.append(spent)
    target = np.empty_like(signals[0])
    copy = fastest({"copy": lambda: [np.copyto(target, signal) for signal in signals]})["copy"]
    rows = [
        [stage, *(f"{1e9 * spent[stage] / samples:.2f}" if spent[stage] else "" for spent in columns)]
        for stage in (*STAGES, "Python and the rest")
    ]
    rows.append(["*a memory copy of the input*", *[f"{1e9 * copy / samples:.2f}"] * len(TUNED)])
    publish("performance.md", "stages", ["ns a sample", *TUNED], rows)


if __name__ == "__main__":
    records = mitdb()
    throughput(records)
    stages(records)
