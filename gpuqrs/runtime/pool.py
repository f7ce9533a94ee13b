"""Run tasks in this process, or on a Dask cluster that starts only when there is enough work for one."""

import contextlib
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from gpuqrs import __version__
from gpuqrs.backends import get_backend
from gpuqrs.config.cluster import Cluster
from gpuqrs.errors import DeviceError, GpuqrsError, InputError
from gpuqrs.runtime import cluster, gpu_assignment
from gpuqrs.runtime.progress import Reporter

SPLIT_PART_COUNT = 8  # a task that has killed its workers is split into this many parts
SplitTask = Callable[[Any], Sequence[Any]]  # returns the parts of a task, or none if it cannot be split


class WorkerLost(GpuqrsError):
    """Stand in for the result of a task that killed every worker that tried it."""

    def __init__(self) -> None:
        super().__init__("it crashed several workers in turn, perhaps for lack of memory")


def _probe_worker(device: str) -> tuple[str, str, str]:
    """Return this worker's gpuqrs version, the name of its backend for `device`, and a description of it.

    If the worker cannot use the device, the name is empty and the description says why.
    """
    try:
        backend = get_backend(device)
    except DeviceError as error:
        return __version__, "", str(error)
    return __version__, backend.name, backend.description


class Pool:
    """Run a job's tasks in this process or on a Dask cluster, which is started or joined when first needed.

    Use it as a context manager, which stops whatever it started. A `client` is the caller's own Dask client, and is
    left open. `description` names the devices that compute, for the user.
    """

    def __init__(self, spec: Cluster, reporter: Reporter, client: Any = None) -> None:
        if client is not None and (spec.scheduler or spec.slurm or spec.workers is not None):
            raise InputError("a client has its own workers; drop `workers`, `scheduler` and `slurm`")
        if client is not None and not hasattr(client, "nthreads"):
            raise InputError(f"client must be a dask.distributed.Client, got {type(client).__name__}")
        self._callers_client = client
        self.spec, self.reporter = spec, reporter
        self._stack, self._client = contextlib.ExitStack(), None
        self._is_remote = bool(spec.scheduler or spec.slurm or client is not None)
        self._assignment = (
            gpu_assignment.GpuAssignment([], "cpu") if self._is_remote else gpu_assignment.plan_local_workers(spec)
        )
        self.description, self._announced_description = self._assignment.description, ""
        # The device is empty for a worker that cannot use the one that was asked for.
        self._device_by_worker: dict[Any, str] = {}
        self._allowed_workers: list[Any] | None = None  # None allows them all

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def has_gpus(self) -> bool:
        """Return whether tasks will run on a GPU. With the device `auto`, a remote cluster is joined to find out."""
        if self._is_remote and self.spec.device == "auto":
            self.client()
        return (
            any(self._assignment.gpu_by_worker)
            or self.spec.device == "cuda"
            or "cuda" in self._device_by_worker.values()
        )

    @property
    def lockstep_workers(self) -> int:
        """Return how many workers share work that advances in lockstep: those with a GPU, or all if none has one."""
        return list(self._device_by_worker.values()).count("cuda") or self.size

    @property
    def size(self) -> int:
        """Return roughly how many tasks can run at once."""
        if self.spec.scheduler or self._callers_client is not None:
            return max(sum(self.client().nthreads().values()), 1)
        return self.spec.slurm_workers or len(self._assignment.gpu_by_worker)

    def client(self) -> Any:
        """Return the Dask client. The first call starts or joins the cluster, and waits for a worker."""
        if self._client is None:
            self._client = self._callers_client or cluster.connect(
                self.spec, self._assignment.gpu_by_worker, self._stack
            )
            cluster.wait_for_a_worker(self._client, self.spec, self.reporter)
            if self._is_remote or any(self._assignment.gpu_by_worker):
                self._probe_workers(self._client)
        return self._client

    def _probe_workers(self, client: Any) -> None:
        """Check that the workers have this version of gpuqrs, and record the device that each will use."""
        try:
            answers = client.run(_probe_worker, self.spec.device)
        except Exception as error:  # whatever unpickling raised on the worker
            raise GpuqrsError(f"the cluster's workers cannot run gpuqrs; is it installed there? {error}") from error
        other_versions = {version for version, _, _ in answers.values()} - {__version__}
        if other_versions:
            raise GpuqrsError(f"workers have gpuqrs {', '.join(sorted(other_versions))}, but this is {__version__}")
        if not any(device for _, device, _ in answers.values()):
            raise DeviceError(f"no worker can run on {self.spec.device}: {next(iter(answers.values()))[2]}")
        workers = client.scheduler_info(n_workers=-1)["workers"]  # a name outlasts a restart, unlike an address
        self._device_by_worker = {
            workers.get(address, {}).get("name", address): device for address, (_, device, _) in answers.items()
        }
        worker_counts = Counter(description for _, device, description in answers.values() if device)
        self.description = "; ".join(
            f"{description} for {count} workers" if len(worker_counts) > 1 else description
            for description, count in sorted(worker_counts.items())
        )

    def _runs_in_process(self, task_count: int) -> bool:
        """Return whether this many tasks would run in the calling process, without a cluster."""
        if self._is_remote or self._client is not None:
            return False
        return self.spec.workers == 0 or (self.spec.workers is None and task_count <= 1)

    def prepare(self, task_count: int, prefer_gpus: bool = False) -> str:
        """Prepare to run `task_count` tasks, and return the device that they should ask for.

        This starts the cluster if the tasks need one, and tells the user which device computes. With `prefer_gpus`,
        only the workers with a GPU take the tasks, if there are any. By default a single task runs in this process on
        the CPU, which finishes before a GPU would be ready.
        """
        if not task_count:
            return self.spec.device
        wants_gpu = any(self._assignment.gpu_by_worker) and (prefer_gpus or self.spec.device == "cuda")
        device = self.spec.device if self._is_remote or any(self._assignment.gpu_by_worker) else "cpu"
        if not self._runs_in_process(task_count + wants_gpu):
            self.client()
        elif any(self._assignment.gpu_by_worker):
            device = device if self.spec.workers == 0 else "cpu"
            self.description = get_backend(device).description
        wanted_devices = ("cuda",) if prefer_gpus and "cuda" in self._device_by_worker.values() else ("cuda", "cpu")
        allowed = [
            worker for worker, worker_device in self._device_by_worker.items() if worker_device in wanted_devices
        ]
        self._allowed_workers = allowed if len(allowed) < len(self._device_by_worker) else None
        if self._announced_description != self.description:
            self.reporter.say(f"device: {self.description}")
            self._announced_description = self.description
        return device

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """Start `function(*args)`, and return a handle on its result for `gather`.

        The result stays on its worker, and later tasks may take the handle as an argument. Without a cluster, the
        handle is the result itself.
        """
        if self._runs_in_process(self.size):
            return function(*args)
        return self.client().submit(function, *args, pure=False, workers=self._allowed_workers)

    def gather(self, handles: list[Any]) -> list[Any]:
        """Wait for the results of handles from `submit`, and return them in the same order."""
        if self._client is None:
            return handles
        from distributed import KilledWorker

        try:
            return self._client.gather(handles)
        except KilledWorker as error:
            raise GpuqrsError(f"a task failed: {WorkerLost()}") from error

    def map(
        self,
        function: Callable[[Any], Any],
        tasks: Sequence[Any],
        description: str,
        split: SplitTask = lambda task: (),
        on_any_worker: bool = False,
        is_small: bool = False,
    ) -> Iterator[tuple[Any, Any]]:
        """Run `function` on each task, and yield (task, result) pairs as they finish.

        `description` labels the progress bar. A task that kills its workers is replaced by the smaller ones that
        `split` makes of it. One that cannot be split is yielded with a `WorkerLost` as its result.

        Tasks that need no particular device may run `on_any_worker`; the others run on the workers that `prepare`
        chose. `is_small` says that the tasks are together less work than starting a cluster, so they count as one.
        """
        if on_any_worker:
            self._allowed_workers = None
        if not tasks:
            return
        total = len(tasks)

        def split_and_count(task: Any) -> Sequence[Any]:
            """Split a task, and add its extra parts to the progress bar's total."""
            nonlocal total
            parts = split(task)
            total += max(len(parts) - 1, 0)
            return parts

        with self.reporter.bar(description) as show_progress:
            show_progress(0, total)
            in_process = self._runs_in_process(1 if is_small else total)
            results = (
                ((task, function(task)) for task in tasks)
                if in_process
                else self._map_with_retries(function, tasks, split_and_count)
            )
            for done, task_and_result in enumerate(results, 1):
                show_progress(done, total)
                yield task_and_result

    def _map_with_retries(
        self, function: Callable[[Any], Any], tasks: Sequence[Any], split: SplitTask
    ) -> Iterator[tuple[Any, Any]]:
        """Yield (task, result) pairs from the cluster, splitting or retrying each task that kills its workers."""
        pending, unsplittable = deque(tasks), deque[Any]()
        while pending:
            # A few tasks per worker are in flight at once, so the scheduler holds little and a stop is prompt.
            for task, result in self._map_on_cluster(function, pending, lambda: 3 * max(self.size, 2)):
                if not isinstance(result, WorkerLost):
                    yield task, result
                elif parts := split(task):
                    pending.extend(parts)
                else:
                    unsplittable.append(task)
        # Dask blames every task that a dead worker held, so each of these gets a last try on its own.
        for task, result in self._map_on_cluster(function, unsplittable, lambda: 1):
            if isinstance(result, WorkerLost):
                split(task)  # lets the caller undo what the task wrote
            yield task, result

    def _map_on_cluster(
        self, function: Callable[[Any], Any], pending: deque[Any], max_in_flight: Callable[[], int]
    ) -> Iterator[tuple[Any, Any]]:
        """Run the `pending` tasks, at most `max_in_flight()` at a time, and yield (task, result) pairs.

        The caller may add to `pending` meanwhile. A task that killed its workers has a `WorkerLost` as its result.
        """
        from distributed import KilledWorker, as_completed

        client = self.client()
        running: dict[Any, Any] = {}
        finished = as_completed(loop=client.loop)

        def submit_pending() -> None:
            """Submit pending tasks until the limit on tasks in flight is reached."""
            while pending and len(running) < max_in_flight():
                task = pending.popleft()
                future = client.submit(function, task, pure=False, workers=self._allowed_workers)
                running[future] = task
                finished.add(future)

        try:
            submit_pending()
            for future in finished:
                task = running.pop(future)
                try:
                    result = future.result()
                except KilledWorker:
                    result = WorkerLost()
                submit_pending()
                yield task, result
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be what failed
                client.cancel(list(running))
