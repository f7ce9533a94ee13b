"""Running tasks on a cluster that starts only when there is enough work for one."""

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

SPLIT_INTO = 8  # parts, of a task that has killed its workers
Split = Callable[[Any], Sequence[Any]]


class WorkerLost(GpuqrsError):
    """Stands in for the result of a task that killed every worker that tried it."""

    def __init__(self) -> None:
        super().__init__("it crashed several workers in turn, perhaps for lack of memory")


def _probe(device: str) -> tuple[str, str, str]:
    """A worker's version, the device that it will use, and a description or why it has none."""
    try:
        backend = get_backend(device)
    except DeviceError as error:
        return __version__, "", str(error)
    return __version__, backend.name, backend.description


class Pool:
    def __init__(self, spec: Cluster, reporter: Reporter, client: Any = None) -> None:
        """`client` is the caller's own Dask client, which is left open."""
        if client is not None and (spec.scheduler or spec.slurm or spec.workers is not None):
            raise InputError("a client has its own workers; drop `workers`, `scheduler` and `slurm`")
        if client is not None and not hasattr(client, "nthreads"):
            raise InputError(f"client must be a dask.distributed.Client, got {type(client).__name__}")
        self._given = client
        self.spec, self.reporter = spec, reporter
        self._stack, self._client = contextlib.ExitStack(), None
        self._remote = bool(spec.scheduler or spec.slurm or client is not None)
        self._crew = gpu_assignment.Crew([], "cpu") if self._remote else gpu_assignment.plan(spec)
        self.description, self._announced = self._crew.description, ""
        self._devices: dict[Any, str] = {}  # by worker; empty for one that cannot use the device that was asked for
        self._allowed: list[Any] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def has_gpus(self) -> bool:
        if self._remote and self.spec.device == "auto":
            self.client()
        return any(self._crew.feeds) or self.spec.device == "cuda" or "cuda" in self._devices.values()

    @property
    def leaders(self) -> int:
        """How many workers take work that moves in step: those with a GPU, if any has one."""
        return list(self._devices.values()).count("cuda") or self.size

    @property
    def size(self) -> int:
        """About how many tasks can run at once."""
        if self.spec.scheduler or self._given is not None:
            return max(sum(self.client().nthreads().values()), 1)
        return self.spec.slurm_workers or len(self._crew.feeds)

    def client(self) -> Any:
        if self._client is None:
            self._client = self._given or cluster.connect(self.spec, self._crew.feeds, self._stack)
            cluster.wait_for_a_worker(self._client, self.spec, self.reporter)
            if self._remote or any(self._crew.feeds):
                self._survey(self._client)
        return self._client

    def _survey(self, client: Any) -> None:
        try:
            answers = client.run(_probe, self.spec.device)
        except Exception as error:  # whatever unpickling raised on the worker
            raise GpuqrsError(f"the cluster's workers cannot run gpuqrs; is it installed there? {error}") from error
        others = {version for version, _, _ in answers.values()} - {__version__}
        if others:
            raise GpuqrsError(f"workers have gpuqrs {', '.join(sorted(others))}, but this is {__version__}")
        if not any(device for _, device, _ in answers.values()):
            raise DeviceError(f"no worker can run on {self.spec.device}: {next(iter(answers.values()))[2]}")
        workers = client.scheduler_info(n_workers=-1)["workers"]  # a name outlasts a restart, unlike an address
        self._devices = {workers.get(address, {}).get("name", address): own[1] for address, own in answers.items()}
        found = Counter(description for _, device, description in answers.values() if device)
        self.description = "; ".join(
            f"{name} for {count} workers" if len(found) > 1 else name for name, count in sorted(found.items())
        )

    def _is_inline(self, tasks: int) -> bool:
        if self._remote or self._client is not None:
            return False
        return self.spec.workers == 0 or (self.spec.workers is None and tasks <= 1)

    def begin(self, tasks: int, on_leaders: bool = False) -> str:
        """Start the cluster if these tasks need one, say which device computes, and give what they are to ask for.

        A lone task runs in this process, and on the CPU, which is done before a GPU would be ready.
        """
        if not tasks:
            return self.spec.device
        wants_gpu = any(self._crew.feeds) and (on_leaders or self.spec.device == "cuda")
        device = self.spec.device if self._remote or any(self._crew.feeds) else "cpu"
        if not self._is_inline(tasks + wants_gpu):
            self.client()
        elif any(self._crew.feeds):
            device = device if self.spec.workers == 0 else "cpu"
            self.description = get_backend(device).description
        wanted = ("cuda",) if on_leaders and "cuda" in self._devices.values() else ("cuda", "cpu")
        allowed = [worker for worker, own in self._devices.items() if own in wanted]
        self._allowed = allowed if len(allowed) < len(self._devices) else None
        if self._announced != self.description:
            self.reporter.say(f"device: {self.description}")
            self._announced = self.description
        return device

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """A handle on a result that stays on its worker, and that later tasks may take as an argument."""
        if self._is_inline(self.size):
            return function(*args)
        return self.client().submit(function, *args, pure=False, workers=self._allowed)

    def gather(self, handles: list[Any]) -> list[Any]:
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
        split: Split = lambda task: (),
        anywhere: bool = False,
        small: bool = False,
    ) -> Iterator[tuple[Any, Any]]:
        """Each task with its result, as it finishes.

        A task that kills its workers gives way to the smaller ones that `split` makes of it. One that cannot
        be split comes with a `WorkerLost`. Tasks that need no device may run `anywhere`; the others follow `begin`.
        `small` ones are together less work than starting a cluster, and count as one.
        """
        if anywhere:
            self._allowed = None
        if not tasks:
            return
        total = len(tasks)

        def counting_split(task: Any) -> Sequence[Any]:
            nonlocal total
            parts = split(task)
            total += max(len(parts) - 1, 0)
            return parts

        with self.reporter.bar(description) as show:
            show(0, total)
            inline = self._is_inline(1 if small else total)
            results = (
                ((task, function(task)) for task in tasks) if inline else self._insist(function, tasks, counting_split)
            )
            for done, pair in enumerate(results, 1):
                show(done, total)
                yield pair

    def _insist(self, function: Callable[[Any], Any], tasks: Sequence[Any], split: Split) -> Iterator[tuple[Any, Any]]:
        waiting, suspects = deque(tasks), deque[Any]()
        while waiting:
            # A few tasks a worker are in flight at once, so the scheduler holds little and a stop is prompt.
            for task, result in self._spread(function, waiting, lambda: 3 * max(self.size, 2)):
                if not isinstance(result, WorkerLost):
                    yield task, result
                elif parts := split(task):
                    waiting.extend(parts)
                else:
                    suspects.append(task)
        # Dask blames every task that a dead worker held, so each suspect gets a last try with no other about.
        for task, result in self._spread(function, suspects, lambda: 1):
            if isinstance(result, WorkerLost):
                split(task)  # lets the caller undo what it left
            yield task, result

    def _spread(
        self, function: Callable[[Any], Any], waiting: deque[Any], at_once: Callable[[], int]
    ) -> Iterator[tuple[Any, Any]]:
        from distributed import KilledWorker, as_completed

        client = self.client()
        running: dict[Any, Any] = {}
        finished = as_completed(loop=client.loop)

        def top_up() -> None:
            while waiting and len(running) < at_once():
                task = waiting.popleft()
                future = client.submit(function, task, pure=False, workers=self._allowed)
                running[future] = task
                finished.add(future)

        try:
            top_up()
            for future in finished:
                task = running.pop(future)
                try:
                    result = future.result()
                except KilledWorker:
                    result = WorkerLost()
                top_up()
                yield task, result
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be what failed
                client.cancel(list(running))
