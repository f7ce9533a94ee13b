"""Model a GPU's time for a job from what the job's launches take on one CPU core. Nothing here is a GPU timing."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

MIN_LAUNCH_S = 5e-6
WIDE_SPEEDUP = 100  # of a GPU over one core, on a launch that fills it
THREAD_SLOWDOWN = 100  # of one GPU thread against one core
SYNCHRONISATION_S = 15e-6
TRANSFER_BYTES_PER_S = 25e9


class Call(NamedTuple):
    """Describe one call of a kernel or a primitive, with its times on one core.

    CUDA makes `launches` launches of it. `threads` and `longest_thread_s` are zero for a primitive, whose threads each
    take a sample or a point. A call `on_host` is one that the CUDA path leaves to the CPU.
    """

    name: str
    cpu_s: float
    longest_thread_s: float = 0.0
    threads: int = 0
    launches: int = 1
    on_host: bool = False

    @property
    def gpu_s(self) -> float:
        """Return the modelled time of this call in a job that runs on a GPU."""
        if self.on_host:
            return self.cpu_s
        return max(self.launches * MIN_LAUNCH_S, self.cpu_s / WIDE_SPEEDUP, self.longest_thread_s * THREAD_SLOWDOWN)


@dataclass
class Profile:
    """Hold a job's calls in order, how often the host waits for the device, and the bytes copied either way."""

    calls: list[Call] = field(default_factory=list)
    synchronisations: int = 0
    moved_bytes: int = 0

    @property
    def cpu_s(self) -> float:
        """Return the time of all the calls on one core."""
        return sum(call.cpu_s for call in self.calls)

    @property
    def synchronisation_s(self) -> float:
        """Return the modelled time of the synchronisations."""
        return self.synchronisations * SYNCHRONISATION_S

    @property
    def transfer_s(self) -> float:
        """Return the modelled time of the copies."""
        return self.moved_bytes / TRANSFER_BYTES_PER_S

    @property
    def gpu_s(self) -> float:
        """Return the job's modelled time on a GPU. Launches add up, whichever worker makes them."""
        return sum(call.gpu_s for call in self.calls) + self.synchronisation_s + self.transfer_s

    def by_kernel(self) -> dict[str, "Profile"]:
        """Group the calls by name, starting with the kernel that has the largest modelled time."""
        groups = defaultdict[str, Profile](Profile)
        for call in self.calls:
            groups[call.name].calls.append(call)
        return dict(sorted(groups.items(), key=lambda group: -group[1].gpu_s))


def combine_runs(with_threads: Profile, timed_runs: list[Profile]) -> Profile:
    """Merge runs of one job: take each call's longest thread from `with_threads`, and its least time from the others.

    Timing a launch's threads slows it down, which is why the two come from different runs. No thread is taken to last
    longer than its whole launch.
    """
    launched = [(call.name, call.threads) for call in with_threads.calls]
    if any([(call.name, call.threads) for call in run.calls] != launched for run in timed_runs):
        raise ValueError("the runs of one job made different launches, so their times cannot be combined")
    calls = []
    for index, call in enumerate(with_threads.calls):
        cpu_s = min(run.calls[index].cpu_s for run in timed_runs)
        calls.append(call._replace(cpu_s=cpu_s, longest_thread_s=min(call.longest_thread_s, cpu_s)))
    return Profile(calls, with_threads.synchronisations, with_threads.moved_bytes)
