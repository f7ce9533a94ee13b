"""Keep track of a cluster's workers as they join and leave, and check each one before it is given work."""

import concurrent.futures
import enum
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from gpuqrs import __version__
from gpuqrs.backends import get_backend
from gpuqrs.config.cluster import Cluster
from gpuqrs.errors import DeviceError, GpuqrsError
from gpuqrs.runtime import cluster
from gpuqrs.runtime.progress import Reporter

POLL_INTERVAL_S = 0.25  # how often the scheduler is asked for its workers
_WAIT_STEP_S = 0.05


class Need(enum.Enum):
    """Say which of the workers that have this version of gpuqrs may take a task."""

    ANY_WORKER = enum.auto()
    DEVICE = enum.auto()  # those that can use the device that was asked for
    GPU_IF_ANY = enum.auto()  # of those, only the ones with a GPU, for as long as there is one


class _Check(NamedTuple):
    """Hold the outcome of checking one worker.

    `device` is the name of its backend, and `description` describes that. If the worker cannot use the device, the name
    is empty and the description says why. `can_run` is false if it can take no task at all.
    """

    device: str
    description: str
    can_run: bool = True
    is_reachable: bool = True


def _probe_worker(device: str) -> tuple[str, str, str]:
    """Return this worker's gpuqrs version, the name of its backend for `device`, and a description of it.

    If the worker cannot use the device, the name is empty and the description says why.
    """
    try:
        backend = get_backend(device)
    except GpuqrsError as error:
        return __version__, "", str(error)
    return __version__, backend.name, backend.description


async def _check_worker(client: Any, address: str, device: str) -> _Check:
    """Ask one worker for its version of gpuqrs and its device. This runs in the client's event loop."""
    try:
        version, name, description = (await client.run(_probe_worker, device, workers=[address]))[address]
    except OSError as error:
        return _Check("", f"the scheduler cannot reach a worker: {error}", can_run=False, is_reachable=False)
    except Exception as error:  # whatever unpickling raised on the worker
        reason = f"workers cannot run gpuqrs {__version__}; is that version installed there? {error}"
        return _Check("", reason, can_run=False)
    if version != __version__:
        return _Check("", f"workers have gpuqrs {version}, but this is {__version__}", can_run=False)
    return _Check(name, description)


class Roster:
    """Know which workers a cluster has now, by their addresses, and what each can run.

    Newcomers are checked in the background, so that a slow one delays no task. A restarted worker has a new address,
    and is checked again. Unless `needs_checks` is set, the workers are taken to be this machine's CPU cores.

    A cluster that `is_local` has a worker for every core besides those with a GPU, so only some of them take tasks at
    a time: the cores' for `Need.ANY_WORKER`, and otherwise the GPUs' with as many others as there are cores left.
    """

    def __init__(self, client: Any, spec: Cluster, reporter: Reporter, needs_checks: bool, is_local: bool) -> None:
        self._client, self._spec, self._reporter, self.needs_checks = client, spec, reporter, needs_checks
        self._is_local = is_local
        self._threads_by_worker: dict[str, int] = {}
        self._checks: dict[str, _Check] = {}
        self._checks_under_way: dict[str, concurrent.futures.Future[_Check]] = {}
        self._known_refusals: set[str] = set()
        self._polled_at_s = -math.inf

    def __contains__(self, address: str) -> bool:
        return address in self._threads_by_worker

    @property
    def thread_count(self) -> int:
        """Return the number of threads of all the workers, whether or not they are usable."""
        return sum(self._threads_by_worker.values())

    @property
    def gpu_count(self) -> int:
        """Return how many of the workers that have been checked compute on a GPU."""
        return sum(check.device == "cuda" for check in self._checks.values())

    def describe_devices(self, workers: Iterable[str]) -> str:
        """Name the devices that these checked workers compute on, with their numbers if there are several kinds."""
        checks = [self._checks[address] for address in workers]
        worker_counts = Counter(check.description for check in checks if check.device)
        return "; ".join(
            f"{description} for {count} workers" if len(worker_counts) > 1 else description
            for description, count in sorted(worker_counts.items())
        )

    def admit_first_workers(self) -> None:
        """Wait for a worker, check all that are there by then, and raise if they do not suit the job.

        Each that answers must have this version of gpuqrs, and at least one must be able to use the device.
        """
        self._wait_until(lambda: bool(self._threads_by_worker), "no worker joined")
        first_workers = set(self._threads_by_worker)

        def are_checked() -> bool:
            """Return whether some worker is checked, and so is each of the first that has not left."""
            return bool(self._checks) and first_workers & self._threads_by_worker.keys() <= self._checks.keys()

        self._wait_until(are_checked, "the workers did not answer")
        checks = list(self._checks.values())
        for check in checks:
            if check.is_reachable and not check.can_run:
                raise GpuqrsError(check.description)
        if not any(check.device for check in checks):
            raise DeviceError(f"no worker can run on {self._spec.device}: {checks[0].description}")
        self._known_refusals = {check.description for check in checks if check.can_run and not check.device}

    def usable_workers(self, need: Need) -> dict[str, int]:
        """Return the number of threads of each worker that meets `need`, by address. With none, wait for one."""
        self._wait_until(lambda: bool(self._select(need)), "every usable worker has left, and none joined")
        for refusal in sorted(self._refusals() - self._known_refusals):
            self._reporter.say(f"warning: leaving out a worker: {refusal}")
            self._known_refusals.add(refusal)
        return self._select(need)

    def refresh(self, at_once: bool = False) -> None:
        """Forget the workers that have left, start checking the new ones, and take in the checks that have finished.

        Unless `at_once` is set, the scheduler is not asked more often than every `POLL_INTERVAL_S`.
        """
        if at_once or time.monotonic() - self._polled_at_s >= POLL_INTERVAL_S:
            self._threads_by_worker = cluster.count_threads(self._client)
            self._polled_at_s = time.monotonic()
            self._checks = {address: check for address, check in self._checks.items() if address in self}
            for address in self._checks_under_way.keys() - self._threads_by_worker.keys():
                self._checks_under_way.pop(address).cancel()
            self._start_checks(self._threads_by_worker.keys() - self._checks.keys() - self._checks_under_way.keys())
        for address in [address for address, check in self._checks_under_way.items() if check.done()]:
            self._checks[address] = self._checks_under_way.pop(address).result()

    def _start_checks(self, newcomers: set[str]) -> None:
        """Start checking those of the new workers that have finished starting."""
        if not self.needs_checks:
            self._checks.update(dict.fromkeys(newcomers, _Check("cpu", "cpu")))
        elif newcomers:
            for address, worker in self._client.scheduler_info(n_workers=-1)["workers"].items():
                # A worker is listed before its plugins have run, and one of those may choose its GPU.
                if address in newcomers and worker["status"] != "init":
                    check = _check_worker(self._client, address, self._spec.device)
                    self._checks_under_way[address] = cluster.run_in_background(self._client, check)

    def _select(self, need: Need) -> dict[str, int]:
        """Return the number of threads of each checked worker that meets `need`, in a stable order."""

        def threads_on(*devices: str) -> dict[str, int]:
            """Return the number of threads of each worker that has one of these devices."""
            checks = sorted(self._checks.items())
            return {
                address: self._threads_by_worker[address]
                for address, check in checks
                if check.can_run and check.device in devices
            }

        if need is Need.ANY_WORKER:
            return threads_on("cpu", "") if self._is_local else threads_on("cuda", "cpu", "")
        with_gpus = threads_on("cuda")
        if need is Need.GPU_IF_ANY and with_gpus:
            return with_gpus
        busy_cores = sum(with_gpus.values()) if self._is_local else 0
        return with_gpus | dict(list(threads_on("cpu").items())[busy_cores:])

    def _refusals(self) -> set[str]:
        """Return the reasons for which some of the present workers cannot use the device."""
        return {check.description for check in self._checks.values() if not check.device}

    def _wait_until(self, condition: Callable[[], bool], failure: str) -> None:
        """Refresh until `condition` holds. If that takes too long, raise an error that starts with `failure`."""
        limit_s, is_announced = cluster.worker_wait_s(self._spec), False
        deadline_s = time.monotonic() + limit_s
        self.refresh()
        while not condition():
            if time.monotonic() > deadline_s:
                causes = sorted(self._refusals()) or cluster.likely_causes_of_no_worker(self._spec)
                raise GpuqrsError("; ".join([f"{failure} within {limit_s:g} s", *causes]))
            if not is_announced and self._threads_by_worker.keys() <= self._checks.keys():
                self._reporter.say("waiting for a worker")
                is_announced = True
            time.sleep(_WAIT_STEP_S)
            self.refresh()
