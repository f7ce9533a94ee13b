"""Time whole commands as a user waits for them, each beside a reference that is timed in the same run.

Usage: python -m benchmarks.commands [--against CHECKOUT]. With a checkout of an older version of gpuqrs, this instead
prints how long each command takes in both, and leaves the docs as they are.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import gpuqrs
from benchmarks import ingest, optimizers
from benchmarks.common import DATA, ROOT, best_times, print_table, publish
from gpuqrs.jobs.workloads import Corpus, generate_store

_DESIGN_RUNS = 50
_REPORTED_RECORDS = 20_000
_BIASES = ",".join(f"{bias:.2f}" for bias in np.linspace(-2, 2, 20))
_SLEEPECG_SCRIPT = "import numpy, sleepecg; print(sleepecg.detect_heartbeats(numpy.loadtxt('strip.csv'), 360))"
_WFDB_SCRIPT = f"""
import sleepecg, wfdb, wfdb.processing
record = {str(DATA / "mitdb/100")!r}
beats = sleepecg.detect_heartbeats(wfdb.rdrecord(record, channels=[0]).p_signal[:, 0], 360)
wfdb.processing.compare_annotations(wfdb.rdann(record, "atr").sample, beats, 54).print_summary()
"""
# The arguments of each command, which runs in a folder that `prepare` has filled
_COMMANDS = {
    "detect": ["detect", "strip.csv", "--fs", "360"],
    "one record": ["evaluate", str(DATA / "mitdb/100"), "--out", "out"],
    "one variant": ["evaluate", "mitdb", "--out", "out"],
    "one variant without labels": ["evaluate", "mitdb", "--no-labels", "--out", "out"],
    "sweep": ["evaluate", "mitdb", "--set", f"bias={_BIASES}", "--out", "out"],
    "sweep without labels": ["evaluate", "mitdb", "--set", f"bias={_BIASES}", "--no-labels", "--out", "out"],
    "folder": ["evaluate", "db", "--out", "out"],
    "store": ["evaluate", "db-store", "--out", "out"],
    "many records": ["evaluate", "many", "--detector", "learned,riesz", "--out", "out"],
    "report": ["report", "many-results"],
    "design": ["design", "--optimizer", "mrfo", "--runs", str(_DESIGN_RUNS), "--out", "out"],
}
# What each row of the table times, the job that it is set against, and their descriptions
_ROWS = [
    ("detect", "sleepecg", "`detect` on 10 s of ECG", "a script with sleepecg"),
    ("one record", "wfdb", "`evaluate` on one mitdb record", "a script with wfdb and sleepecg"),
    ("sweep", "one variant", "20 values of `bias` on mitdb", "one value"),
    ("sweep without labels", "one variant without labels", "the same with `--no-labels`", "one value, likewise"),
    ("folder", "store", f"first leads of {ingest.RECORD_COUNT:,} 12-lead records, from a folder", "from a store"),
    ("report", "many records", f"`report` on {_REPORTED_RECORDS:,} records and two detectors", "evaluating them"),
]


def python_job(folder: Path, checkout: Path, *arguments: str) -> Callable[[], None]:
    """Return a function that runs Python in `folder` with the gpuqrs of a checkout, after removing the last results."""
    environment = {**os.environ, "PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""}

    def run() -> None:
        """Run the process, and exit with its message if it fails."""
        shutil.rmtree(folder / "out", ignore_errors=True)
        done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{' '.join(arguments)} failed: {done.stderr}")

    return run


def prepare(folder: Path, oldest: Path) -> None:
    """Write the commands' inputs into an empty folder, with results from the `oldest` checkout that will read them."""
    np.savetxt(folder / "strip.csv", gpuqrs.read_signal(DATA / "mitdb/100")[0][:3600], "%.3f")
    ingest.write_records(folder / "db")
    gpuqrs.ingest(folder / "db", folder / "db-store", progress=False)
    gpuqrs.ingest(DATA / "mitdb", folder / "mitdb", progress=False)
    generate_store(Corpus(_REPORTED_RECORDS, 10), str(folder / "many"))
    python_job(folder, oldest, "-m", "gpuqrs", *_COMMANDS["many records"])()
    (folder / "out").rename(folder / "many-results")


def publish_ratios(folder: Path) -> None:
    """Publish each command's time beside its reference's."""
    jobs = {name: python_job(folder, ROOT, "-m", "gpuqrs", *arguments) for name, arguments in _COMMANDS.items()}
    jobs["sleepecg"] = python_job(folder, ROOT, "-c", _SLEEPECG_SCRIPT)
    jobs["wfdb"] = python_job(folder, ROOT, "-c", _WFDB_SCRIPT)
    seconds = best_times({**jobs, "mealpy": optimizers.run_mealpy}, rounds=2)
    seconds["mealpy"] *= _DESIGN_RUNS * optimizers.EVALUATIONS / optimizers.MEALPY_EVALUATIONS
    rows = [
        [title, f"{seconds[name]:.2f}", peer_title, f"{seconds[peer]:.2f}", f"{seconds[name] / seconds[peer]:.2f}"]
        for name, peer, title, peer_title in _ROWS
    ]
    design_s, mealpy_s = seconds["design"], seconds["mealpy"]
    design_row = [f"`design`, {_DESIGN_RUNS} MRFO runs", f"{design_s:.2f}", "as many evaluations at mealpy's rate"]
    rows.append([*design_row, f"{mealpy_s:,.0f}", f"1/{mealpy_s / design_s:.0f}"])
    publish("performance.md", "whole commands", ["command", "seconds", "beside", "seconds", "ratio"], rows)


def print_comparison(folder: Path, other: Path) -> None:
    """Print the time of each command in this checkout and in another, leaving out those that need `--no-labels`."""
    rows = []
    for name, arguments in _COMMANDS.items():
        if "--no-labels" not in arguments:
            jobs = {
                str(checkout): python_job(folder, checkout, "-m", "gpuqrs", *arguments) for checkout in (ROOT, other)
            }
            this_s, other_s = best_times(jobs, rounds=2).values()
            rows.append([name, f"{this_s:.2f}", f"{other_s:.2f}", f"{this_s / other_s:.2f}"])
    print_table(["command", "this, s", f"{other.name}, s", "ratio"], rows)


def main() -> None:
    """Prepare the inputs, and time the commands."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.commands", description=__doc__)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="compare with an older version of gpuqrs")
    other = parser.parse_args().against
    with tempfile.TemporaryDirectory() as scratch:
        prepare(Path(scratch), other.resolve() if other else ROOT)
        if other:
            print_comparison(Path(scratch), other.resolve())
        else:
            publish_ratios(Path(scratch))


if __name__ == "__main__":
    main()
