"""Run tasks in this process, or on a Dask cluster that starts only when there is enough work for one."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from gpuqrs import limits
from gpuqrs.backends import get_backend
from gpuqrs.config.cluster import Cluster
from gpuqrs.errors import InputError
from gpuqrs.runtime import cluster, connection, gpu_assignment, task_warnings
from gpuqrs.runtime.dispatch import MAX_ATTEMPTS, Stranded, Submitted, TasksInFlight, WorkerLost
from gpuqrs.runtime.progress import Reporter
from gpuqrs.runtime.roster import Need, Roster

THIS_PROCESS = "this process"  # in place of a worker's address
SPLIT_PART_COUNT = 8  # a task that has killed its workers is split into this many parts
SplitTask = Callable[[Any], Sequence[Any]]  # returns the parts of a task, or none if it cannot be split


class Pool:
    """Run a job's tasks in this process or on a Dask cluster, which is started or joined when first needed.

    Use it as a context manager, which stops whatever it started. A `client` is the caller's own Dask client, and is
    left open. `description` names the devices that compute, for the user. Workers may join and leave at any time.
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
            gpu_assignment.GpuAssignment([], []) if self._is_remote else gpu_assignment.plan_local_workers(spec)
        )
        self.description, self._announced_description = self._assignment.description, ""
        self._roster: Roster | None = None
        self._need = Need.DEVICE  # which workers may take the tasks at hand

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    @property
    def has_gpus(self) -> bool:
        """Return whether tasks will run on a GPU. With the device `auto`, a remote cluster is joined to find out."""
        if self._is_remote and self.spec.device == "auto":
            self.client()
        return (
            any(self._assignment.gpu_by_worker)
            or self.spec.device == "cuda"
            or (self._roster is not None and self._roster.gpu_count > 0)
        )

    @property
    def is_on_gpus(self) -> bool:
        """Return whether only workers with a GPU take the tasks that `prepare` was last called for."""
        return self._need is Need.GPU_IF_ANY and self.has_gpus

    def gpu_workers_for(self, cpu_task_count: int) -> int:
        """Return how many workers with a GPU would share work that makes this many tasks for CPU cores.

        That is none if the work is so little that by default it runs in this process, on the CPU.
        """
        if self.spec.slurm:  # its jobs may not all have started
            return self.spec.slurm_workers if self.has_gpus else 0
        if not self._runs_in_process(cpu_task_count):
            return self._started_roster().gpu_count if self.has_gpus else 0
        return int(self.has_gpus and (self.spec.device == "cuda" or self.spec.workers == 0))

    @property
    def size(self) -> int:
        """Return roughly how many tasks can run at once.

        A cluster that was joined counts as two at least, so that its work is divided and later workers get a share.
        """
        if self.spec.scheduler or self._callers_client is not None:
            roster = self._started_roster()
            roster.refresh()
            return max(roster.thread_count, 2)
        if self.spec.slurm:
            return (self.spec.workers or 1) * self.spec.slurm.core_count
        return self._assignment.core_count

    def client(self) -> Any:
        """Return the Dask client. The first call starts or joins the cluster, and waits for a worker."""
        self._started_roster()
        return self._client

    def _started_roster(self) -> Roster:
        """Return the roster of workers. The first call starts or joins the cluster, and checks its first workers."""
        if self._roster is None:
            if self._client is None:
                self._client = self._callers_client or cluster.connect(
                    self.spec, self._assignment, self._stack, self.reporter
                )
                if self._callers_client is not None:
                    self._stack.enter_context(connection.reporting_loss(self._client, close=False))
                task_warnings.receive_warnings(self._client)
            needs_checks = self._is_remote or any(self._assignment.gpu_by_worker)
            roster = Roster(self._client, self.spec, self.reporter, needs_checks, is_local=not self._is_remote)
            roster.admit_first_workers()
            self._roster = roster
            self._usable_workers()
        return self._roster

    def _usable_workers(self) -> dict[str, int]:
        """Return the threads of each worker that may take the tasks at hand, and bring `description` up to date."""
        roster = self._started_roster()
        workers = roster.usable_workers(self._need)
        if roster.needs_checks:
            self.description = roster.describe_devices(workers) or self.description
        return workers

    def _runs_in_process(self, task_count: int) -> bool:
        """Return whether this many tasks would run in the calling process, without a cluster."""
        if self._is_remote or self._client is not None:
            return False
        return self.spec.workers == 0 or (self.spec.workers is None and task_count <= 1)

    def prepare(self, task_count: int, prefer_gpus: bool = False, holds_gil: bool = False) -> str:
        """Prepare to run `task_count` tasks, and return the device that they should ask for.

        This starts the cluster if the tasks need one, and tells the user which device computes. With `prefer_gpus`,
        only the workers with a GPU take the tasks, if there are any. By default a single task runs in this process on
        the CPU, which finishes before a GPU would be ready.

        Tasks that run mostly Python set `holds_gil`. On this machine they then get a process each, and not the threads
        of a GPU's worker, unless the device is `cuda`.
        """
        if not task_count:
            return self.spec.device
        wants_gpu = any(self._assignment.gpu_by_worker) and (prefer_gpus or self.spec.device == "cuda")
        device = self.spec.device if self._is_remote or any(self._assignment.gpu_by_worker) else "cpu"
        self._need = Need.GPU_IF_ANY if prefer_gpus else Need.DEVICE
        if holds_gil and not self._is_remote and self.spec.device == "auto":
            self._need = Need.ANY_WORKER
        if not self._runs_in_process(task_count + wants_gpu):
            self._usable_workers()
        elif any(self._assignment.gpu_by_worker):
            device = device if self.spec.workers == 0 else "cpu"
            self.description = get_backend(device).description
        if self._announced_description != self.description:
            self.reporter.say(f"device: {self.description}")
            self._announced_description = self.description
        return device

    def run_on_each_worker(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Call `function(*args)` on each worker that `prepare` chose, or here if there is no cluster.

        Return the results, with the error in place of that of a worker that raised one or has left.
        """
        if self._roster is None:
            return [function(*args)]
        workers = list(self._usable_workers())
        return list(self.client().run(function, *args, workers=workers, on_error="return").values())

    def lockstep_workers(self) -> list[str]:
        """Return the addresses of the workers that now share work that advances in lockstep.

        They are those that `prepare` asked for. A worker is listed for each of its threads, but only once if the work
        is on its GPU, where one wide launch costs less than several. Without a cluster, the one worker is this process.
        """
        if self._runs_in_process(self.size):
            return [THIS_PROCESS]
        workers = self._usable_workers()
        if self.is_on_gpus and self._started_roster().gpu_count:
            return list(workers)
        return [address for address, threads in workers.items() for _ in range(threads)]

    def submit(self, worker: str, function: Callable[..., Any], *args: Any) -> Any:
        """Start `function(*args)` on one of the `lockstep_workers`, and return a handle on its result for `gather`.

        The result stays on that worker, and later tasks there may take the handle as an argument. Without a cluster,
        the handle is the result itself.
        """
        if worker == THIS_PROCESS:
            return function(*args)
        arguments = [argument.future if isinstance(argument, Submitted) else argument for argument in args]
        return Submitted(self.client().submit(function, *arguments, pure=False, workers=[worker]), [worker])

    def gather(self, handles: list[Any]) -> list[Any]:
        """Wait for the results of handles from `submit`, and return them in the same order.

        Raise `WorkerLost` if one of their workers has left, and with it the results that it held.
        """
        if self._roster is None:
            return handles
        results = {}
        with contextlib.closing(TasksInFlight(self._client, self._roster)) as in_flight:
            for index, handle in enumerate(handles):
                in_flight.add(index, handle)
            while in_flight:
                for index, result in in_flight.collect():
                    if isinstance(result, WorkerLost | Stranded):
                        self._roster.refresh(at_once=True)
                        raise WorkerLost
                    results[index] = result
        return [results[index] for index in range(len(handles))]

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
            self._need = Need.ANY_WORKER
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
            for task, result in self._map_on_cluster(function, pending):
                if not isinstance(result, WorkerLost):
                    yield task, result
                elif parts := split(task):
                    pending.extend(parts)
                else:
                    unsplittable.append(task)
        # Dask blames every task that a dead worker held, so each of these gets a last try on its own.
        for task, result in self._map_on_cluster(function, unsplittable, one_at_a_time=True):
            if isinstance(result, WorkerLost):
                split(task)  # lets the caller undo what the task wrote
            yield task, result

    def _map_on_cluster(
        self, function: Callable[[Any], Any], pending: deque[Any], one_at_a_time: bool = False
    ) -> Iterator[tuple[Any, Any]]:
        """Run the `pending` tasks on whichever workers are usable at the time, and yield (task, result) pairs.

        The caller may add to `pending` meanwhile. A task that killed its workers has a `WorkerLost` as its result.
        """
        client, roster = self.client(), self._started_roster()
        stranded = deque[tuple[Any, int]]()  # tasks whose workers have left, each with the attempts that it has had
        # Few tasks are in flight at once, so the scheduler holds little and a stop is prompt. A task that is tied to
        # the workers checked so far cannot move to a later one, so there are still fewer of those.
        tasks_per_thread = 2 if roster.needs_checks else 3
        with contextlib.closing(TasksInFlight(client, roster)) as in_flight:
            while pending or stranded or in_flight:
                workers = self._usable_workers()
                allowed = list(workers) if roster.needs_checks else None
                task_counts = [tasks_per_thread * threads for threads in workers.values()]
                if self.is_on_gpus:  # however many threads a worker has, since these tasks are large
                    task_counts = [min(count, limits.MAX_TASKS_PER_GPU) for count in task_counts]
                max_in_flight = 1 if one_at_a_time else sum(task_counts)
                while (pending or stranded) and len(in_flight) < max_in_flight:
                    task, attempts = stranded.popleft() if stranded else (pending.popleft(), 0)
                    future = client.submit(function, task, pure=False, workers=allowed)
                    in_flight.add((task, attempts + 1), Submitted(future, allowed))
                for (task, attempts), result in in_flight.collect():
                    if not isinstance(result, Stranded):
                        yield task, result
                    elif attempts < MAX_ATTEMPTS:
                        stranded.append((task, attempts))
                    else:
                        yield task, WorkerLost()
