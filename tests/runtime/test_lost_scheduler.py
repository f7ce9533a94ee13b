"""Check that a scheduler which stops in the middle of a job gives one plain error."""

import contextlib
import signal
import subprocess
import sys
import time

import pytest
from distributed import Client, LocalCluster

import gpuqrs
from gpuqrs.config.cluster import Cluster
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter
from helpers import GPUQRS

LOOPBACK_ONLY = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
DETECTOR = "import pathlib, time\ndef f(signal, fs):\n    pathlib.Path({!r}).touch()\n    time.sleep(60)\n"


@contextlib.contextmanager
def process(*args):
    with subprocess.Popen(list(map(str, args)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as child:
        try:
            yield child
        finally:
            child.kill()


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_a_command_says_so_in_one_line(short, tmp_path, stop):
    started, dask = tmp_path / "started", [sys.executable, "-m", "dask"]
    (tmp_path / "slow.py").write_text(DETECTOR.format(str(started)))
    with process(*dask, "scheduler", *LOOPBACK_ONLY, "--port", 0) as scheduler:
        address = next(line for line in scheduler.stderr if "Scheduler at" in line).split()[-1]
        args = ("--detector", f"{tmp_path}/slow.py:f", "--scheduler", address, "--out", tmp_path / "out")
        with (
            process(*dask, "worker", address, *LOOPBACK_ONLY, "--nthreads", 1, "--no-nanny"),
            process(*GPUQRS, "evaluate", short, *args, "--device", "cpu") as command,
        ):
            while not started.exists() and command.poll() is None:
                time.sleep(0.05)
            scheduler.send_signal(stop)
            stderr = command.communicate(timeout=120)[1]
    assert command.returncode == 2, stderr
    assert stderr.splitlines()[-1].startswith(f"error: lost the connection to the scheduler at {address};")
    assert not any(word in stderr for word in ("Traceback", "distributed", "Error", "Warning")), stderr


def test_python_raises_one_error_with_the_callers_client():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster, set_as_default=False) as client:
        pool = Pool(Cluster(device="cpu"), Reporter(), client)

        def lose_the_scheduler():
            with pool:
                pool.client()
                cluster.close()
                list(pool.map(abs, [1, 2], "test"))

        with pytest.raises(gpuqrs.GpuqrsError, match=r"^lost the connection to the scheduler at tcp://127"):
            lose_the_scheduler()
