"""Run a job on the CPU with the tasks, batches and launches that it would have on a GPU node, and record them."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.gpu_cost import Call, Profile
from benchmarks.gpu_threads import run_timing_threads
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Array, Points, StoredRows
from gpuqrs.backends.cpu import CpuBackend
from gpuqrs.backends.cuda import Gpu, routes
from gpuqrs.backends.cuda.kernels import RowCopies, TracePatches
from gpuqrs.jobs.worker.selfcheck import verified_backend
from gpuqrs.kernels.cpu_launch import loop_of
from gpuqrs.kernels.language import Kernel

NODE_GPU = Gpu("0", memory_bytes=40 << 30)
JOB_OPTIONS = {"device": "cuda", "workers": 0, "progress": False}  # for a job inside `modelled_node`
_CPU = CpuBackend()  # does the computing for every stand-in

# These follow `CudaBackend`, which cannot be imported without CuPy.
_BATCH_SAMPLES = 1 << 25
_BATCH_DECISIONS = 1 << 25
_FFT_CHUNK_SAMPLES = 1 << 21
_FFT_LAUNCHES = 6  # for a chunk: cut into frames, transform, multiply, transform back, scale and join
_WAITING_PRIMITIVES = ("flatnonzero", "peaks", "crossings")  # the host waits for the number of results


def _fft_launches(x: np.ndarray) -> int:
    """Return about how many launches filter a trace by FFT."""
    return _FFT_LAUNCHES * -(-x.size // _FFT_CHUNK_SAMPLES)


def _launches_for_points(x: np.ndarray, rate_hz: float, points: Points, *_: Any, **__: Any) -> int:
    """Return the launches of a primitive with a thread for each point: one, unless there are no points."""
    return int(points.row.size > 0)


# For each primitive that is not always one launch on CUDA, the number of launches given its arguments
_LAUNCH_COUNTS: dict[str, Callable[..., int]] = {
    "slope": lambda stored_rows, widths, flatline_samples, resampler=None: 2 if resampler else 1,
    "convolve": lambda x, taps: 1 if routes.is_filter_direct("auto", taps) else _fft_launches(x),
    "bank_energy": lambda x, bank, widths: 1 if routes.is_bank_direct("auto", bank, widths) else _fft_launches(x),
    "block_peak": lambda x, block_samples, reach_blocks: 2 if reach_blocks else 1,
    "guided": lambda *_: 2,
    "peaks": lambda *_: 3,
    "crossings": lambda *_: 3,
    "extremum": _launches_for_points,
    "second_lobe": _launches_for_points,
    "gather": _launches_for_points,
    "patches": lambda sources, points, out: -(-len(sources) // len(TracePatches._fields)) if points.row.size else 0,
    "network": lambda inputs, network, rows=None: int(len(inputs if rows is None else rows) > 0),
    "scatter_network": lambda inputs, network, targets, out: int(targets.size > 0),
    "take": lambda arrays, rows: -(-len(arrays) // len(RowCopies._fields)) if rows.size else 0,
    "concatenate": lambda arrays: int(len(arrays) > 1),
}
_WITHOUT_LAUNCHES = (
    *("reserve", "batch_samples", "batch_decisions", "concurrent_threads", "shrink", "evaluate", "first_row"),
    *("staging", "upload", "put", "download", "empty"),
)


class RecordingHost:
    """Stand in for the CPU backend, and add each kernel and primitive that it runs to a profile, with its CPU time."""

    is_host = True

    def __init__(self, profile: Profile) -> None:
        self._profile = profile

    def __getattr__(self, name: str) -> Any:
        member = getattr(_CPU, name)
        is_primitive = callable(member) and name not in _WITHOUT_LAUNCHES
        return functools.partial(self._run_primitive, name) if is_primitive else member

    def _record(self, call: Call) -> None:
        """Add a call to the profile, marking it if it runs on the host."""
        self._profile.calls.append(call._replace(name=f"{call.name} (host)", on_host=True) if self.is_host else call)

    def _run_primitive(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        """Run and record one of the backend's primitives, and return its result."""
        primitive, start_s = getattr(_CPU, name), time.thread_time()
        result = primitive(*arguments, **keywords)
        cpu_s = time.thread_time() - start_s
        launches = _LAUNCH_COUNTS[name](*arguments, **keywords) if name in _LAUNCH_COUNTS else 1
        self._record(Call(f"Backend.{name}", cpu_s, launches=launches))
        if name in _WAITING_PRIMITIVES and not self.is_host:
            self._profile.synchronisations += 1
        return result

    def _time_kernel(self, kernel: Kernel[...], threads: int, arguments: Sequence[Any]) -> tuple[float, float]:
        """Run a kernel, and return the seconds of the launch and of its longest thread, or zero for one not timed."""
        loop = loop_of(kernel)
        flat_arguments, start_s = loop.flatten(threads, *arguments), time.thread_time()
        loop.entry(*flat_arguments)
        return time.thread_time() - start_s, 0.0

    def run(self, kernel: Kernel[...], threads: int, *arguments: Any) -> None:
        """Run and record a kernel, unless it has no threads."""
        if threads:
            name = f"{kernel.function.__module__.rpartition('.')[2]}.{kernel.function.__name__}"
            self._record(Call(name, *self._time_kernel(kernel, threads, arguments), int(threads)))

    def prepare(self, kernel: Kernel[...], threads: int, *arguments: Any) -> Callable[[], None]:
        """Return a function that runs and records a kernel."""
        return functools.partial(self.run, kernel, threads, *arguments)

    def repeat(self, launches: Sequence[Callable[[], None]], times: int) -> None:
        """Run prepared launches, which record themselves."""
        _CPU.repeat(launches, times)


class RecordingDevice(RecordingHost):
    """Stand in for the CUDA backend: ask for its batches, compute on the CPU, and also record copies and waits.

    With `times_threads`, a kernel's longest thread is timed in place of its whole launch.
    """

    name, description = "cuda", "a modelled GPU"
    is_host, shares_memory, mixes_widths = False, False, True

    def __init__(self, profile: Profile, times_threads: bool) -> None:
        super().__init__(profile)
        self._times_threads = times_threads

    def _time_kernel(self, kernel: Kernel[...], threads: int, arguments: Sequence[Any]) -> tuple[float, float]:
        """Run a kernel, and return the seconds of the launch and of its longest thread, or zero for one not timed."""
        if self._times_threads:
            return 0.0, run_timing_threads(kernel, threads, arguments)
        return super()._time_kernel(kernel, threads, arguments)

    def batch_samples(self) -> int:
        """Return the number of samples in a batch on a GPU with ample memory."""
        return _BATCH_SAMPLES

    def batch_decisions(self, bytes_each: int) -> int:
        """Return the number of decisions that are made at once on a GPU with ample memory."""
        return _BATCH_DECISIONS

    def concurrent_threads(self, threads: int) -> int:
        """Return `threads`, since on a GPU all of them may run at once."""
        return threads

    def upload(self, staged: np.ndarray) -> Array:
        """Count a staged buffer's bytes, and return it."""
        self._profile.moved_bytes += staged.nbytes
        return staged

    def put(self, values: np.ndarray) -> Array:
        """Count a small array's bytes, and return it for kernels to read."""
        self._profile.moved_bytes += values.nbytes
        return _CPU.put(values)

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Count one transfer of arrays, with the launch that joins them if there are several, and return them."""
        filled_count = sum(array.size > 0 for array in arrays)
        self._profile.moved_bytes += sum(array.nbytes for array in arrays)
        self._profile.synchronisations += filled_count > 0
        if filled_count > 1:
            self._record(Call("Backend.download", 0.0))
        return list(arrays)

    def slope(self, stored_rows: StoredRows, widths: np.ndarray, *arguments: Any, **keywords: Any) -> Array:
        """Return the rows' differences, all padded to the widest, since the CPU cannot mix widths."""
        return self._run_primitive("slope", stored_rows, np.full_like(widths, widths.max()), *arguments, **keywords)

    def level(self, stored_rows: StoredRows, widths: np.ndarray) -> Array:
        """Return the rows' samples, all padded to the widest, since the CPU cannot mix widths."""
        return self._run_primitive("level", stored_rows, np.full_like(widths, widths.max()))


def _forget_backends() -> None:
    """Drop this process's cached backends."""
    get_backend.cache_clear()
    verified_backend.cache_clear()


@contextlib.contextmanager
def modelled_node(times_threads: bool = False) -> Iterator[Profile]:
    """Yield the profile of the jobs that run with `JOB_OPTIONS` inside the `with` block.

    gpuqrs's own planner cuts their work for `NODE_GPU`, as it does for a node with one GPU and any number of cores.
    The tasks then run one after another in this thread. A worker's first check of its GPU is left out.
    """
    profile = Profile()
    with (
        mock.patch("gpuqrs.backends.cuda.list_gpus", lambda: [NODE_GPU]),
        mock.patch("gpuqrs.backends.cuda.open_backend", lambda: RecordingDevice(profile, times_threads)),
        mock.patch("gpuqrs.backends.cpu.CpuBackend", lambda: RecordingHost(profile)),
        mock.patch("gpuqrs.jobs.worker.selfcheck._trials", lambda *_: []),
    ):
        _forget_backends()
        try:
            yield profile
        finally:
            _forget_backends()
