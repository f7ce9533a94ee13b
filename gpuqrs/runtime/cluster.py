"""Starting or joining a Dask cluster."""

import contextlib
import importlib.util
import logging
import shutil
from pathlib import Path
from typing import Any

from gpuqrs.config.cluster import Cluster, Slurm, Tls
from gpuqrs.errors import GpuqrsError, InputError
from gpuqrs.runtime import processes
from gpuqrs.runtime.progress import Reporter

LOOPBACK = "127.0.0.1"
_CONNECT_TIMEOUT = 10
_WORKER_WAIT = 600
_CONFIG = {
    "distributed.scheduler.allowed-failures": 1,  # after that the pool splits the task, which finds the cause sooner
    "distributed.worker.profile.enabled": False,  # sampling every 10 ms takes the GIL from the tasks
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.system-monitor.interval": "5s",
}


def _security(tls: Tls | None) -> Any:
    if tls is None:
        return None
    from distributed import Security

    for path in (tls.ca, tls.cert, tls.key):
        if not Path(path).is_file():
            raise InputError(f"{path}: no such TLS file")
    roles = {
        f"tls_{role}_{part}": str(Path(getattr(tls, part)).resolve())
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    return Security(tls_ca_file=str(Path(tls.ca).resolve()), require_encryption=True, **roles)


def _local(workers: int, security: Any) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        processes=True,
        host=LOOPBACK,
        threads_per_worker=1,
        silence_logs=logging.CRITICAL,
        security=security,
        protocol="tls" if security else "tcp",
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_port=0,
        scheduler_kwargs={"dashboard": False},
    )


def slurm_options(slurm: Slurm) -> dict[str, Any]:
    """Arguments for dask-jobqueue's `SLURMCluster`."""
    gres = [f"--gres=gpu:{f'{slurm.gpu_type}:' if slurm.gpu_type else ''}1"] if slurm.gpu or slurm.gpu_type else []
    private = not slurm.host and not slurm.interface
    host = {} if slurm.interface and not slurm.host else {"host": slurm.host or LOOPBACK}
    return {
        "queue": slurm.queue,
        "account": slurm.account,
        "cores": slurm.processes,
        "processes": slurm.processes,
        "memory": slurm.memory or f"{max(2 * slurm.processes, 4)}GB",
        "walltime": slurm.walltime,
        "interface": slurm.interface,
        "log_directory": slurm.log_directory,
        "job_name": "gpuqrs",
        "job_extra_directives": [*gres, *slurm.directives],
        "job_script_prologue": slurm.prologue,
        "silence_logs": "critical",
        "worker_extra_args": ["--no-dashboard", f"--dashboard-address {LOOPBACK}:0", *[f"--host {LOOPBACK}"] * private],
        "scheduler_options": {**host, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
    }


def _slurm(spec: Cluster, security: Any) -> Any:
    assert spec.slurm
    if not importlib.util.find_spec("dask_jobqueue"):
        raise InputError("a Slurm cluster needs dask-jobqueue, which comes with the extra gpuqrs[cluster]")
    if not shutil.which("sbatch"):
        raise InputError("a Slurm cluster needs the sbatch command, which is not on the PATH")
    from dask_jobqueue import SLURMCluster

    try:
        return SLURMCluster(n_workers=spec.slurm_workers, security=security, **slurm_options(spec.slurm))
    except (RuntimeError, ValueError) as error:
        raise GpuqrsError(f"cannot start Slurm jobs: {error}") from error


def connect(spec: Cluster, feeds: list[str], stack: contextlib.ExitStack) -> Any:
    """A client. Local worker k sees only the GPU feeds[k]. Closing `stack` stops whatever was started here."""
    forking = not (spec.scheduler or spec.slurm)
    if forking:
        processes.start_fork_server()
    stack.enter_context(processes.leaving_the_caller_alone())
    import dask
    from distributed import Client

    method = {"distributed.worker.multiprocessing-method": processes.START_METHOD} if forking else {}
    stack.enter_context(dask.config.set({**_CONFIG, **method}))
    security, target = _security(spec.tls), spec.scheduler
    if target is None:
        with processes.deaf_to_ctrl_c():
            started = _slurm(spec, security) if spec.slurm else _local(len(feeds), security)
            target = stack.enter_context(started)
    elif target.startswith("tls://") and not (security or dask.config.get("distributed.comm.tls.ca-file", None)):
        raise InputError(f"cannot join the scheduler at {target} without certificates; give them with --tls")
    try:
        client = stack.enter_context(Client(target, security=security, timeout=_CONNECT_TIMEOUT, set_as_default=False))
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"cannot join the scheduler at {spec.scheduler}: {error}") from error
    if any(feeds):
        from gpuqrs.runtime.gpu_assignment_plugin import ShowGpu

        client.register_plugin(ShowGpu(feeds))
    return client


def wait_for_a_worker(client: Any, spec: Cluster, reporter: Reporter) -> None:
    if not client.nthreads():
        reporter.say("waiting for a worker")
        wait = spec.slurm.wait if spec.slurm else _WORKER_WAIT
        try:
            client.wait_for_workers(1, timeout=wait)
        except TimeoutError:
            raise GpuqrsError(f"no worker joined within {wait:g} s") from None
