"""Test jobs on a loopback cluster whose workers, with the CUDA double or without a GPU, join and leave meanwhile."""

import concurrent.futures
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import gpuqrs
from gpuqrs.config.cluster import Cluster
from gpuqrs.jobs.tuning.folds import FoldScorer
from gpuqrs.runtime import cluster as cluster_module
from gpuqrs.runtime import planning
from gpuqrs.runtime.dispatch import WorkerLost
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter
from helpers import need_program, query_rows, read_rows, run_quietly, write_record

TESTS = Path(__file__).parents[1]
LIMIT_S = 300  # only a hang reaches it
LOOPBACK_ONLY = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
# Other tests cover a GPU's comparison with the CPU, which is slow on the double.
WITH_GPU = """
import cuda_double
from gpuqrs.jobs.worker import selfcheck
cuda_double.install()
selfcheck._trials = lambda *_: ()
"""
OUTDATED = "import gpuqrs; gpuqrs.__version__ = '0.0.1'"
# A detector that leaves the file NAME.ran for its worker, and stalls while there is a file NAME.hold.
DETECTOR = """
import gpuqrs, os, pathlib, time
def f(signal, fs, spacing=100.0):
    if name := os.environ.get("TEST_WORKER"):
        pathlib.Path(f"{name}.ran").touch()
        while pathlib.Path(f"{name}.hold").exists():
            time.sleep(0.02)
    return range(50, len(signal), round(spacing))

@gpuqrs.plugin(on_device=True)
def f_on_device(signals, fs, spacing=100.0):
    return [f(range(signals.shape[1]), fs, spacing)] * signals.shape[0]
"""


def wait_for(condition):
    deadline = time.monotonic() + LIMIT_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def in_background(function, *args, **kwargs):
    """Call a function in a thread that cannot keep pytest from ending, and return a future of its result."""
    outcome = concurrent.futures.Future()

    def call():
        try:
            outcome.set_result(function(*args, **kwargs))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return outcome


class WorkerProcesses:
    """Start, watch and kill the worker processes of one scheduler."""

    def __init__(self, scheduler, folder):
        self.scheduler, self.folder, self.processes = scheduler, folder, {}

    def start(self, **preload_by_name):
        for name, preload in preload_by_name.items():
            command = [sys.executable, "-m", "dask", "worker", self.scheduler.address, "--name", name, "--no-nanny"]
            command += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard"]
            command += ["--dashboard-address", "127.0.0.1:0", *(["--preload", preload] if preload else [])]
            env = {
                **os.environ,
                "PYTHONPATH": os.pathsep.join([str(TESTS), str(TESTS.parent)]),
                "CUDA_VISIBLE_DEVICES": "0" if preload == WITH_GPU else "",
                "TEST_WORKER": str(self.folder / name),
            }
            self.processes[name] = subprocess.Popen(command, env=env, start_new_session=True)
        wait_for(lambda: preload_by_name.keys() <= self.scheduler.aliases.keys())

    def kill(self, *names):
        for name in names:
            with self.processes.pop(name) as process:
                os.killpg(process.pid, signal.SIGKILL)

    def hold(self, name):
        """Make a worker stall in its next task, and forget that it has run any."""
        (self.folder / f"{name}.hold").touch()
        (self.folder / f"{name}.ran").unlink(missing_ok=True)

    def that_ran(self):
        return {path.stem for path in self.folder.glob("*.ran")}


@pytest.fixture
def cluster():
    """Yield a cluster with no worker yet. Those that `scale` adds are threads of this process."""
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **LOOPBACK_ONLY) as empty:
        yield empty


@pytest.fixture
def workers(cluster, tmp_path):
    need_program("g++")
    processes = WorkerProcesses(cluster.scheduler, tmp_path)
    yield processes
    processes.kill(*processes.processes)


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Return a store of eight short records, which are planned as if they were long."""
    monkeypatch.setattr(planning, "MIN_TASK_SAMPLES", 1)
    for k in range(8):
        write_record(tmp_path / "db", f"r{k}", k)
    run_quietly(gpuqrs.ingest, tmp_path / "db", tmp_path / "store")
    return tmp_path / "store"


@pytest.fixture
def detector(tmp_path):
    (tmp_path / "spaced.py").write_text(DETECTOR)
    return f"{tmp_path}/spaced.py:f"


def test_late_workers_are_checked_and_take_over_from_one_that_leaves(workers, store, detector, tmp_path, capsys):
    workers.start(first=WITH_GPU, no_gpu="")
    workers.hold("first")
    remote = {"scheduler": workers.scheduler.address, "device": "cuda"}
    job = in_background(gpuqrs.evaluate, store, tmp_path / "out", detectors=detector, **remote)
    wait_for(lambda: job.done() or workers.that_ran())
    workers.start(outdated=OUTDATED, late=WITH_GPU)
    wait_for(lambda: job.done() or "late" in workers.that_ran())
    said = []
    wait_for(lambda: said.append(capsys.readouterr().err) or job.done() or "gpuqrs 0.0.1" in "".join(said))
    workers.kill("first")
    assert job.result(LIMIT_S).done == 8
    assert workers.that_ran() == {"first", "late"}
    assert set(read_rows(tmp_path / "out", "signals", "device")) == {("cuda",)}
    run_quietly(gpuqrs.evaluate, store, tmp_path / "local", detectors=detector)
    counts = "SELECT record, tp, fp, fn FROM scores ORDER BY ALL"
    assert query_rows(tmp_path / "out", counts) == query_rows(tmp_path / "local", counts)


def test_tuning_spreads_to_a_late_gpu_and_outlives_every_gpu(workers, store, detector, tmp_path, monkeypatch):
    options = {
        "detector": f"{detector}_on_device",
        "bounds": {"spacing": (80, 200)},
        "population": 4,
        "evaluations": 12,
    }
    run_quietly(gpuqrs.tune, store, tmp_path / "local", **options)
    score = FoldScorer.score

    def join(score_again):
        workers.start(late=WITH_GPU)
        wait_for(lambda: score_again().size and "late" in workers.that_ran())
        assert workers.that_ran() == {"first", "late"}

    def leave_within_a_step(score_again):
        workers.hold("first")
        step = in_background(score_again)
        wait_for(lambda: "first" in workers.that_ran())
        workers.kill("first")
        step.result(LIMIT_S)
        assert "no_gpu" not in workers.that_ran()

    events = [join, leave_within_a_step, lambda _: workers.kill("late")]

    def score_after_an_event(*args):
        if events:
            events.pop(0)(lambda: score(*args))
        return score(*args)

    monkeypatch.setattr(FoldScorer, "score", score_after_an_event)
    workers.start(first=WITH_GPU, no_gpu="")
    remote = {"scheduler": workers.scheduler.address, "progress": False}
    in_background(gpuqrs.tune, store, tmp_path / "out", **options, **remote).result(2 * LIMIT_S)
    assert "no_gpu" in workers.that_ran()
    tuned, expected = (json.loads((tmp_path / name / "tuned.json").read_text()) for name in ("out", "local"))
    assert tuned == expected


def test_a_first_worker_of_another_version_stops_the_job(workers):
    workers.start(outdated=OUTDATED)
    with (
        Pool(Cluster(scheduler=workers.scheduler.address, device="cpu"), Reporter()) as pool,
        pytest.raises(gpuqrs.GpuqrsError, match=r"workers have gpuqrs 0\.0\.1, but this is"),
    ):
        pool.prepare(1)


def test_a_job_that_has_lost_every_worker_stops_with_the_cause(cluster, monkeypatch):
    cluster.scale(1)
    with Client(cluster, set_as_default=False) as client, Pool(Cluster(device="cpu"), Reporter(), client) as pool:
        pool.prepare(1)
        monkeypatch.setattr(cluster_module, "_WORKER_WAIT_S", 0.1)
        cluster.scale(0)
        wait_for(lambda: not client.nthreads())
        with pytest.raises(gpuqrs.GpuqrsError, match="every usable worker has left"):
            in_background(list, pool.map(abs, [-1, -2], "test")).result(LIMIT_S)


def test_a_job_stops_when_its_scheduler_does(cluster, workers, tmp_path):
    workers.start(first="")
    started = tmp_path / "started"

    def stall(_):
        started.touch()
        time.sleep(LIMIT_S)

    with Pool(Cluster(scheduler=workers.scheduler.address, device="cpu"), Reporter()) as pool:
        job = in_background(list, pool.map(stall, [0], "test"))
        wait_for(lambda: job.done() or started.exists())
        cluster.close()
        with pytest.raises(gpuqrs.GpuqrsError, match="scheduler"):
            job.result(LIMIT_S)


def test_a_task_that_kills_each_replacement_of_its_worker_fails_alone(monkeypatch):
    monkeypatch.setattr("gpuqrs.runtime.pool.MAX_ATTEMPTS", 2)

    def negate_or_crash(number):
        return -number if number else os._exit(1)

    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK_ONLY) as restarting,
        Pool(Cluster(scheduler=restarting.scheduler_address, device="cpu"), Reporter()) as pool,
    ):
        results = in_background(dict, pool.map(negate_or_crash, [1, 2, 0], "test")).result(LIMIT_S)
    assert isinstance(results.pop(0), WorkerLost)
    assert results == {1: -1, 2: -2}
