"""Test the bounds on users' code: its working folder, its processes, its output, its memory and its timeouts."""

import contextlib
import os
import shlex
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import gpuqrs
from gpuqrs.plugins.external import find_external
from gpuqrs.plugins.loading import DetectorRequest
from gpuqrs.plugins.outputs import DetectorError
from helpers import evaluate, query_rows, run_command

REQUEST = DetectorRequest(np.zeros(1000), 100.0, {})
PYTHON = f"exec:{shlex.quote(sys.executable)} -S"
RELATIVE = """
import gpuqrs
AT_LOAD = int(open("beat.txt").read())

def single(signal, fs):
    return [AT_LOAD, int(open("beat.txt").read()) + 500]

@gpuqrs.plugin(batch=4)
def batched(signals, fs):
    return [single(row, fs) for row in signals]

@gpuqrs.plugin(batch=4, on_device=True)
def on_device(signals, fs):
    return batched(signals, fs)
"""
TREE = """
import multiprocessing, os, subprocess, sys, time

def note(pid):
    with open("pids", "a") as file:
        print(pid, file=file)

def sleep(_):
    note(os.getpid())
    time.sleep(40)
    open('outlived', 'w').close()

def hang(signal, fs):
    sleeper = [sys.executable, "-S", "-c", "import time; time.sleep(40)"]
    note(subprocess.Popen(sleeper, start_new_session=True).pid)
    if not (parent := os.fork()):  # leaves an orphan
        note(subprocess.Popen(sleeper).pid)
        time.sleep(2)
        os._exit(0)
    multiprocessing.get_context("fork").Pool(2).map(sleep, [0, 1])

def crash(signal, fs):
    worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=(40,))
    worker.start()
    note(worker.pid)
    os._exit(7)

if __name__ == "__main__":
    hang(None, None)
"""


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    (tmp_path / "client").mkdir()
    monkeypatch.chdir(tmp_path / "client")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Return a client of two workers whose own working folder has a misleading beat.txt."""
    folder = tmp_path_factory.mktemp("worker")
    (folder / "beat.txt").write_text("7")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        client.run(os.chdir, folder)
        yield client


def evaluate_on(client, *args, **options):
    return gpuqrs.evaluate(*args, client=client, device="cpu", **options)


def write_records(count):
    """Write `count` records of regular spikes, the first of them the longest, and return their folder."""
    Path("records").mkdir(exist_ok=True)
    for k in range(count):
        values = np.sin(np.arange(2000 - k) / 9) ** 31
        Path(f"records/r{k}.csv").write_text("fs: 100\nECG [mV]\n" + "\n".join(map(str, values)))
    return Path("records").absolute()


def survivors():
    """Return the noted processes that still run, after giving the system time to remove them."""
    alive = [int(pid) for pid in Path("pids").read_text().split()]
    for _ in range(100):
        for pid in alive.copy():
            with contextlib.suppress(psutil.NoSuchProcess):
                if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                    continue
            alive.remove(pid)
        time.sleep(0.1 if alive else 0)
    return alive


def test_code_runs_in_the_clients_folder_on_any_worker(client, short):
    Path("beat.txt").write_text("100")
    Path("lab").mkdir()
    Path("lab/relative.py").write_text(RELATIVE)
    Path("qrs").write_text("#!/bin/sh\ncat beat.txt; echo; echo 600\n")
    Path("qrs").chmod(0o755)
    detectors = {name: f"lab.relative:{name}" for name in ("single", "batched", "on_device")}
    detectors |= {"program": "exec:./qrs", "object": lambda signal, fs: [int(Path("beat.txt").read_text()), 600]}
    folders = client.run(os.getcwd)
    assert not evaluate_on(client, short, "out", detectors=detectors).failures
    sql = "SELECT detector, list_sort(list(DISTINCT sample)) FROM beats WHERE outcome != 'fn' GROUP BY 1"
    assert dict(query_rows("out", sql)) == {name: [100, 600] for name in detectors}
    assert client.run(os.getcwd) == folders


@pytest.mark.parametrize("detector", [lambda signal, fs: [1], "exec:echo 1"])
def test_a_worker_without_the_folder_fails_the_run_before_it_starts(client, short, tmp_path, detector):
    def hide(folder):
        os.path.real_isdir = os.path.isdir
        os.path.isdir = lambda path: path != folder and os.path.real_isdir(path)

    one_worker = list(client.nthreads())[:1]
    client.run(hide, str(Path.cwd()), workers=one_worker)
    try:
        with pytest.raises(gpuqrs.GpuqrsError, match="client: your code runs in this working folder, but a worker"):
            evaluate_on(client, short, tmp_path / "out", detectors={"mine": detector})
    finally:
        client.run(lambda: setattr(os.path, "isdir", os.path.real_isdir), workers=one_worker)
    assert query_rows(tmp_path / "out", "SELECT count(*) FROM signals") == [(0,)]


@pytest.mark.parametrize("has_killpg", [True, False])
@pytest.mark.parametrize("name", ["tree.py:hang", f"{PYTHON} tree.py"], ids=["function", "program"])
def test_a_timeout_ends_the_whole_process_tree(name, has_killpg, monkeypatch):
    if not has_killpg:
        monkeypatch.delattr(os, "killpg")
    Path("tree.py").write_text(TREE)
    with pytest.raises(DetectorError, match="no answer within 4 s"):
        find_external(name, timeout=4).call(REQUEST)
    assert len(Path("pids").read_text().split()) == 4
    assert not survivors()
    assert not Path("outlived").exists()


def test_a_crash_is_reported_as_one_and_leaves_no_process():
    Path("tree.py").write_text(TREE)
    with pytest.raises(DetectorError, match="crashed with status 7"):
        find_external("tree.py:crash", timeout=20).call(REQUEST)
    assert not survivors()


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("while True: print('1\\n' * 9999)", "over 16,010,000 bytes to stdout"),
        ("print('1\\n' * 9_000_000)", "over 16,010,000 bytes to stdout"),
        ("file = open(sys.argv[1], 'w')\nwhile True: file.write('1\\n' * 9999)", "over 16,010,000 bytes to .out."),
        ("open(sys.argv[1], 'w').truncate(1 << 30)", "over 16,010,000 bytes to .out."),
        ("print('1\\n' * 9999)", "more lines than the signal's 1000 samples"),
        ("sys.stderr.write('log\\n' * 9_000_000); sys.exit('the cause')", "status 1: the cause"),
    ],
)
def test_a_programs_output_is_bounded(code, reason):
    Path("loud.py").write_text(f"import sys\n{code}")
    with pytest.raises(DetectorError, match=reason):
        find_external(f"{PYTHON} loud.py {'{out}' if 'argv' in code else ''}", timeout=20).call(REQUEST)


def test_a_programs_log_is_not_held_in_memory():
    Path("loud.py").write_text(
        "import sys\nfor stream in [sys.stdout, sys.stderr] * 50: stream.write('x' * 1_000_000)\n"
        "open(sys.argv[1], 'w').write('5')"
    )
    tracemalloc.start()
    try:
        assert find_external(f"{PYTHON} loud.py {{out}}").call(REQUEST).beats[0].sample.tolist() == [5]
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("leaked_mb", "calls_served"), [(0, [1, 2, 3, 4, 5]), (200, [1, 2, 3, 4, 1])])
def test_a_child_is_replaced_only_if_its_memory_keeps_growing(leaked_mb, calls_served):
    Path("leak.py").write_text(
        f"kept = []\ndef f(signal, fs):\n    kept.append(b'x' * ({leaked_mb} << 20))\n    return [len(kept)]"
    )
    detector = find_external("leak.py:f")
    assert [detector.call(REQUEST).beats[0].sample[0] for _ in calls_served] == calls_served


@pytest.mark.parametrize("detector", ["slow.py:single", "slow.py:batched", "exec:sleep 40"])
def test_a_detector_that_only_times_out_is_stopped(detector):
    Path("slow.py").write_text(
        "import time, gpuqrs\ndef single(signal, fs): time.sleep(40)\n"
        "@gpuqrs.plugin(batch=2)\ndef batched(signals, fs, lengths): time.sleep(40)"
    )
    args = ("--detector", f"slow={detector}", "--detector", "riesz", "--timeout", 0.2, "--workers", 0)
    done = run_command("evaluate", write_records(7), *args, "--out", "out", cwd=Path.cwd(), expect=1)
    assert "slow stopped early; the other records were not tried, as every record so far had timed out" in done.stderr
    sql = "SELECT reason LIKE 'not tried%', count(*) FROM failures WHERE reason LIKE '%within 0.2 s%' GROUP BY 1"
    assert dict(query_rows("out", sql)) == {False: 3, True: 4}
    assert query_rows("out", "SELECT detector, count(*) FROM signals GROUP BY 1") == [("riesz", 7)]


def test_a_detector_with_earlier_results_is_not_stopped():
    records, options = write_records(5), {"timeout": 1.5}
    Path("slow.sh").write_text("if [ $(wc -l) -gt 1997 ]; then sleep 40; fi; echo 1")
    assert evaluate(records, "out", detectors="exec:sh slow.sh", records=["r4"], **options).done == 1
    step = evaluate(records, "out", detectors="exec:sh slow.sh", **options)
    assert (step.done, step.failed) == (1, 3)


def test_the_workers_decide_together_whether_to_stop(client):
    from gpuqrs.jobs.worker import timeouts

    def time_out(key, records):
        for record in records:
            timeouts.note_timeout(key, ("db", record), DetectorError("late"))
        return bool(timeouts.history_of(key).stop_reason)

    def stops(worker, label, records):
        return client.submit(time_out, ("job", label), records, workers=[worker], pure=False).result()

    one, other = client.nthreads()
    assert not stops(one, "hangs", "aab")
    assert stops(other, "hangs", "c")
    client.run(timeouts.note_answered, [("job", "answers")], workers=[one])
    assert not stops(other, "answers", "abcd")
