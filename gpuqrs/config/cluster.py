"""Declare the options that say where a job runs."""

from typing import Any, Literal, Self

from pydantic import model_validator

from gpuqrs import limits
from gpuqrs.config import parsing
from gpuqrs.config.options import OneOrMany, Panel, Spec, option


class Tls(Spec):
    """Name the files that encrypt a cluster's connections."""

    ca: str = option(..., "The certificate authority's file.")
    cert: str = option(..., "The certificate's file.")
    key: str = option(..., "The private key's file.")


class Slurm(Spec):
    """Describe the Slurm jobs that run the workers. A job has at most one GPU, and runs a task on each core."""

    queue: str | None = option(None, "The partition to submit to.")
    account: str | None = option(None, "The account to charge.")
    cores: int | None = option(
        None, "The cores of each job.", default_text=f"1, or {limits.MAX_TASKS_PER_GPU} with a GPU", ge=1, le=1024
    )
    memory: str | None = option(None, "The memory of each job.", default_text="2 GB a core, and at least 4 GB")
    walltime: str = option("01:00:00", "The time limit of each job.")
    gpu: bool = option(False, "Give each job a GPU.")
    gpu_type: str | None = option(None, "Give each job a GPU of this type.")
    host: str | None = option(
        None, "The address that the scheduler listens on.", default_text="loopback, unless `interface` is set"
    )
    interface: str | None = option(None, "The network interface that the scheduler and the workers use.")
    directives: OneOrMany[str] = option([], "Further #SBATCH directives.")
    prologue: OneOrMany[str] = option([], "Shell lines that each job runs before its workers start.")
    log_directory: str | None = option(None, "The folder for the jobs' logs.")
    wait: float = option(3600, "How many seconds to wait for a job to start, whenever none is running.", gt=0)

    @property
    def has_gpu(self) -> bool:
        """Return whether each Slurm job asks for a GPU."""
        return bool(self.gpu or self.gpu_type)

    @property
    def core_count(self) -> int:
        """Return the number of cores of each Slurm job."""
        return self.cores or (limits.MAX_TASKS_PER_GPU if self.has_gpu else 1)

    @property
    def processes(self) -> int:
        """Return the number of worker processes in each Slurm job. With a GPU, one has a thread for each core."""
        return 1 if self.has_gpu else self.core_count


class Cluster(Spec):
    """Choose the device, and the workers: local processes, a running scheduler's, or Slurm jobs."""

    device: Literal["auto", "cpu", "cuda"] = option(
        "auto", "Where to compute: cpu, cuda, or auto, which times both and takes the faster.", panel=Panel.CLUSTER
    )
    workers: int | None = option(
        None,
        "How many worker processes to start, besides those that feed GPUs; 0 runs everything in this process.",
        keyword_help="With `slurm`, how many Slurm jobs.",
        default_text="one for each core",
        panel=Panel.CLUSTER,
        ge=0,
    )
    scheduler: str | None = option(
        None, "Use the workers of the running Dask scheduler at this address.", metavar="ADDRESS", panel=Panel.CLUSTER
    )
    slurm: Slurm | None = option(None, "Start the workers as Slurm jobs.", flag=None)
    tls: Tls | None = option(
        None,
        "Encrypt the cluster's connections with these certificate authority, certificate and key files.",
        metavar="CA,CERT,KEY",
        panel=Panel.CLUSTER,
        parse=parsing.parse_tls_files,
    )

    @property
    def slurm_workers(self) -> int:
        """Return the number of worker processes in all Slurm jobs together, or 0 without Slurm."""
        return (self.workers or 1) * self.slurm.processes if self.slurm else 0

    @model_validator(mode="after")
    def _check_workers(self) -> Self:
        """Refuse options that ask for two kinds of cluster, or for too many workers."""
        if self.scheduler and (self.slurm or self.workers is not None):
            raise ValueError("a running scheduler has its own workers; drop `workers` and `slurm`")
        if self.slurm and not self.workers:
            raise ValueError("`workers` must say how many Slurm jobs to start")
        max_workers = limits.MAX_SLURM_WORKERS if self.slurm else limits.max_local_workers()
        limits.check_count("workers", self.workers or 0, max_workers)
        return self


class PythonOnly(Spec):
    """Declare the keywords that every job takes in Python, but that are neither flags nor keys of a step."""

    cluster: dict[str, Any] = option(
        {}, "The keywords that say where the job runs, as one table, as in a pipeline file.", flag=None
    )
    client: Any = option(None, "A `dask.distributed.Client` to run on instead. It is left open.", flag=None)
    progress: bool = option(True, "Draw progress bars and print messages.", flag=None)
