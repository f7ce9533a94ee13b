"""Start a local or Slurm Dask cluster, or join a running scheduler."""

import asyncio
import concurrent.futures
import contextlib
import importlib.util
import logging
import shutil
import time
from collections.abc import Coroutine
from pathlib import Path
from typing import Any, TypeVar

from gpuqrs.config.cluster import Cluster, Slurm, Tls
from gpuqrs.errors import GpuqrsError, InputError
from gpuqrs.runtime import processes, slurm_nodes
from gpuqrs.runtime.connection import SchedulerLost, is_connected, reporting_loss
from gpuqrs.runtime.gpu_assignment import GpuAssignment
from gpuqrs.runtime.progress import Reporter

_Result = TypeVar("_Result")
LOOPBACK = "127.0.0.1"
_CONNECT_TIMEOUT_S = 10
_WORKER_WAIT_S = 600
_ANSWER_WAIT_S = 600  # for a scheduler that is connected, but silent
_ANSWER_POLL_S = 0.25
_DASK_CONFIG = {
    "distributed.scheduler.allowed-failures": 1,  # after that the pool splits the task, which finds the cause sooner
    "distributed.worker.profile.enabled": False,  # sampling every 10 ms takes the GIL from the tasks
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",  # so does checking on the event loop every 20 ms
}


def _load_tls_security(tls: Tls | None) -> Any:
    """Return Dask's `Security` for these TLS files, or None if there are none."""
    if tls is None:
        return None
    from distributed import Security

    for path in (tls.ca, tls.cert, tls.key):
        if not Path(path).is_file():
            raise InputError(f"{path}: no such TLS file")
    role_files = {
        f"tls_{role}_{part}": str(Path(getattr(tls, part)).resolve())
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    return Security(tls_ca_file=str(Path(tls.ca).resolve()), require_encryption=True, **role_files)


def _start_local_cluster(assignment: GpuAssignment, security: Any) -> Any:
    """Start a cluster of worker processes that listen only on the loopback interface, and see only their own GPU."""
    from distributed import Nanny, Scheduler, Security, SpecCluster
    from distributed.system import MEMORY_LIMIT

    shared = {
        "host": LOOPBACK,
        "protocol": "tls://" if security else "tcp://",
        "security": security or Security(),
        "dashboard": False,
    }
    workers = {}
    for name, (gpu, threads) in enumerate(zip(assignment.gpu_by_worker, assignment.threads_by_worker, strict=True)):
        options = {
            "nthreads": threads,
            "memory_limit": MEMORY_LIMIT * threads // assignment.core_count,
            "env": {"CUDA_VISIBLE_DEVICES": gpu} if any(assignment.gpu_by_worker) else {},
            "dashboard_address": None,
            "silence_logs": logging.CRITICAL,
        }
        workers[name] = {"cls": Nanny, "options": shared | options}
    scheduler = {"cls": Scheduler, "options": shared | {"port": 0, "dashboard_address": f"{LOOPBACK}:0"}}
    return SpecCluster(workers, scheduler, security=shared["security"], silence_logs=logging.CRITICAL)


def slurm_options(slurm: Slurm) -> dict[str, Any]:
    """Return the arguments for dask-jobqueue's `SLURMCluster`.

    The scheduler and the workers listen only on the loopback interface, unless a host or an interface is named.
    """
    gpu_resource = f"gpu:{slurm.gpu_type}:1" if slurm.gpu_type else "gpu:1"
    gpu_directives = [f"--gres={gpu_resource}"] if slurm.has_gpu else []
    is_loopback_only = not slurm.host and not slurm.interface
    scheduler_host = {} if slurm.interface and not slurm.host else {"host": slurm.host or LOOPBACK}
    worker_args = ["--no-dashboard", f"--dashboard-address {LOOPBACK}:0"]
    if is_loopback_only:
        worker_args.append(f"--host {LOOPBACK}")
    return {
        "queue": slurm.queue,
        "account": slurm.account,
        "cores": slurm.core_count,
        "processes": slurm.processes,
        "memory": slurm.memory or f"{max(2 * slurm.core_count, 4)}GB",
        "walltime": slurm.walltime,
        "interface": slurm.interface,
        "log_directory": slurm.log_directory,
        "job_name": "gpuqrs",
        "job_extra_directives": [*gpu_directives, *slurm.directives],
        "job_script_prologue": slurm.prologue,
        "silence_logs": "critical",
        "worker_extra_args": worker_args,
        "scheduler_options": {**scheduler_host, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
    }


def _start_slurm_cluster(spec: Cluster, security: Any, reporter: Reporter) -> Any:
    """Start a scheduler in this process, and submit the Slurm jobs that run its workers."""
    assert spec.slurm
    if not importlib.util.find_spec("dask_jobqueue"):
        raise InputError("a Slurm cluster needs dask-jobqueue, which comes with the extra gpuqrs[cluster]")
    if not shutil.which("sbatch"):
        raise InputError("a Slurm cluster needs the sbatch command, which is not on the PATH")
    slurm_nodes.check_nodes_can_join(spec.slurm, reporter)
    from dask_jobqueue import SLURMCluster

    try:
        return SLURMCluster(n_workers=spec.slurm_workers, security=security, **slurm_options(spec.slurm))
    except (RuntimeError, ValueError) as error:
        raise GpuqrsError(f"cannot start Slurm jobs: {error}") from error


def connect(spec: Cluster, assignment: GpuAssignment, stack: contextlib.ExitStack, reporter: Reporter) -> Any:
    """Start or join the cluster that `spec` describes, and return a Dask client for it.

    A local cluster gets the workers of `assignment`. Closing `stack` stops whatever was started here.
    """
    is_local = not (spec.scheduler or spec.slurm)
    if is_local:
        processes.start_fork_server()
    stack.enter_context(processes.protecting_caller())
    import dask
    from distributed import Client

    start_method = {"distributed.worker.multiprocessing-method": processes.START_METHOD} if is_local else {}
    stack.enter_context(dask.config.set({**_DASK_CONFIG, **start_method}))
    security, target = _load_tls_security(spec.tls), spec.scheduler
    if target is None:
        with processes.blocking_ctrl_c():
            started = (
                _start_slurm_cluster(spec, security, reporter)
                if spec.slurm
                else _start_local_cluster(assignment, security)
            )
            target = stack.enter_context(started)
    elif target.startswith("tls://") and not (security or dask.config.get("distributed.comm.tls.ca-file", None)):
        raise InputError(f"cannot join the scheduler at {target} without certificates; give them with --tls")
    try:
        client = Client(target, security=security, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"cannot join the scheduler at {spec.scheduler}: {error}") from error
    stack.enter_context(reporting_loss(client, close=True))
    return client


def count_threads(client: Any) -> dict[str, int]:
    """Ask the scheduler for the number of threads of each of its workers, by address, or raise `SchedulerLost`."""

    async def ask() -> dict[str, int]:
        """Ask in the client's event loop, so that the caller need not wait while Dask tries to reconnect."""
        return await client.nthreads()

    if is_connected(client):
        answer, deadline_s = run_in_background(client, ask()), time.monotonic() + _ANSWER_WAIT_S
        while is_connected(client) and time.monotonic() < deadline_s:
            if concurrent.futures.wait([answer], _ANSWER_POLL_S).done:
                with contextlib.suppress(OSError):
                    return answer.result()
                break
        answer.cancel()
    raise SchedulerLost


def run_in_background(client: Any, coroutine: Coroutine[Any, Any, _Result]) -> concurrent.futures.Future[_Result]:
    """Start a coroutine in the client's event loop, where the client's methods and futures can be awaited."""
    return asyncio.run_coroutine_threadsafe(coroutine, client.loop.asyncio_loop)


def worker_wait_s(spec: Cluster) -> float:
    """Return how many seconds a job waits when it has no worker to use."""
    return spec.slurm.wait if spec.slurm else _WORKER_WAIT_S


def likely_causes_of_no_worker(spec: Cluster) -> list[str]:
    """Return what in the settings may have kept workers from joining."""
    return [slurm_nodes.LOOPBACK_ADVICE] if spec.slurm and slurm_nodes.listens_on_loopback(spec.slurm) else []
