"""Model a GPU's time on five workloads, from their launches on one CPU core. No GPU is used or timed.

Without options, this prints a table of kernels for each workload and detector, and writes the summary into
docs/performance.md, which explains the model. With any option, the docs stay as they are.
"""

import argparse
import ctypes
import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import gpuqrs
from benchmarks.common import DATA, print_table, publish
from benchmarks.gpu_cost import Profile, combine_runs
from benchmarks.gpu_node import JOB_OPTIONS, modelled_node
from benchmarks.gpu_workloads import build_store
from gpuqrs.jobs.workloads import WORKLOAD_DETECTORS, WORKLOADS, Corpus, Workload

_TIMED_RUNS = 2
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # glibc's options for `mallopt`
_SUMMARY_HEADINGS = ["workload", "detector", "launches", "one core, ms", "GPU model, ms", "model ÷ one core"]


def _keep_freed_memory() -> None:
    """Make the allocator reuse freed arrays, as a worker's does, so that launches are not charged for page faults."""
    for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
        ctypes.CDLL(None).mallopt(option, 1 << 30)


def profile_job(workload: Workload, detector: str, store: Path) -> tuple[Profile, float]:
    """Return a workload's profile as planned for a GPU, and the seconds that its kernels take as planned for one core.

    The two plans differ in their batches and segments, and the GPU's would make the CPU look slower than it is.
    """

    def run(device: str, times_threads: bool = False) -> Profile:
        """Run the job into a new result folder."""
        options = workload.options([detector]) | JOB_OPTIONS | {"device": device}
        with tempfile.TemporaryDirectory() as out, modelled_node(times_threads) as profile:
            if failures := getattr(gpuqrs, workload.job)(store, out, **options).failures:
                raise SystemExit(f"the job failed on some signals, so it cannot be modelled: {failures[0]}")
        return profile

    on_gpu = combine_runs(run("cuda", times_threads=True), [run("cuda") for _ in range(_TIMED_RUNS)])
    on_cpu = [run("cpu") for _ in range(_TIMED_RUNS)]
    return on_gpu, combine_runs(on_cpu[0], on_cpu).cpu_s


def profile_workloads(names: Sequence[str], detectors: Sequence[str]) -> Iterator[tuple[str, str, Profile, float]]:
    """Yield the workload's name, the detector and the results of `profile_job`, building each store once."""
    stores: dict[Corpus, Path] = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            workload = WORKLOADS[name]
            if workload.corpus not in stores:
                stores[workload.corpus] = Path(folder, f"{name}-store")
                build_store(workload.corpus, stores[workload.corpus])
            for detector in detectors:
                yield name, detector, *profile_job(workload, detector, stores[workload.corpus])


def _launch_count(profile: Profile) -> str:
    """Format the number of launches on the device."""
    return f"{sum(call.launches for call in profile.calls if not call.on_host):,}"


def print_kernels(profile: Profile) -> None:
    """Print a row for each kernel and primitive, and rows for the waits and copies, which add up to the model."""
    rows = []
    for name, kernel in profile.by_kernel().items():
        most_threads = max(call.threads for call in kernel.calls)
        longest_s = max(call.longest_thread_s for call in kernel.calls)
        threads = [f"{most_threads:,}", f"{1e6 * longest_s:,.1f}"] if longest_s else ["", ""]
        rows.append([name, _launch_count(kernel), *threads, f"{1e3 * kernel.cpu_s:,.2f}", f"{1e3 * kernel.gpu_s:,.2f}"])
    rows += [
        [f"{profile.synchronisations:,} synchronisations", "", "", "", "", f"{1e3 * profile.synchronisation_s:,.2f}"],
        [f"{profile.moved_bytes / 1e6:,.1f} MB moved", "", "", "", "", f"{1e3 * profile.transfer_s:,.2f}"],
        ["total", _launch_count(profile), "", "", f"{1e3 * profile.cpu_s:,.2f}", f"{1e3 * profile.gpu_s:,.2f}"],
    ]
    print_table(["kernel", "launches", "most threads", "longest thread, µs", "one core, ms", "GPU model, ms"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    """Model the chosen workloads, and print them as JSON or as tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_model", description=__doc__)
    parser.add_argument("--json", action="store_true", help="print only a list of {workload, detector, cpu_ms, gpu_ms}")
    parser.add_argument("--workload", nargs="+", choices=WORKLOADS, help="model only these workloads")
    parser.add_argument("--detector", nargs="+", choices=WORKLOAD_DETECTORS, help="model only these detectors")
    options = parser.parse_args(arguments)
    if options.workload != ["short"] and not any(DATA.glob("mitdb/*.hea")):
        parser.error(f"{DATA} has no mitdb; run `make data`, or set GPUQRS_TEST_DATA")
    _keep_freed_memory()
    profiles = profile_workloads(options.workload or list(WORKLOADS), options.detector or WORKLOAD_DETECTORS)
    if options.json:
        results = [
            {"workload": name, "detector": detector, "cpu_ms": 1e3 * cpu_s, "gpu_ms": 1e3 * profile.gpu_s}
            for name, detector, profile, cpu_s in profiles
        ]
        print(json.dumps(results, indent=2))
        return
    rows = []
    for name, detector, profile, cpu_s in profiles:
        print(f"{name}, {detector}\n")
        print_kernels(profile)
        times = [f"{1e3 * cpu_s:,.0f}", f"{1e3 * profile.gpu_s:,.1f}", f"{profile.gpu_s / cpu_s:.3f}"]
        rows.append([f"`{name}`", f"`{detector}`", _launch_count(profile), *times])
    if options.workload or options.detector:
        print_table(_SUMMARY_HEADINGS, rows)
    else:
        publish("performance.md", "gpu model", _SUMMARY_HEADINGS, rows)


if __name__ == "__main__":
    main()
