"""Keep the CUDA state that outlives a task: compiled kernels, and each thread's stream, constants and FFT plans.

Threads share no device array. CuPy reuses freed memory at once on the stream that allocated it, which is safe only
if no other stream was using it.
"""

import contextlib
import functools
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import cupy
import numpy as np

from gpuqrs._util import clock
from gpuqrs._util.caching import LockedCache
from gpuqrs.backends.base import Array
from gpuqrs.backends.cuda.kernels import BLOCK
from gpuqrs.backends.cuda.sources import AnyKernel, entry_name, module_name, module_source
from gpuqrs.kernels.cuda.declarations import flatten, sample_type
from gpuqrs.kernels.cuda.statements import uses_block_range
from gpuqrs.kernels.language import Kernel
from gpuqrs.kernels.types import is_scratch, takes_samples

# The fractions of the device's memory that a thread's two caches may take
_CONSTANTS_FRACTION = 1 / 64
_PLANS_FRACTION = 1 / 8  # CuPy refuses an FFT plan that is larger than its whole cache
_MAX_PLANS = 32
_MAX_BLOCKS_WITH_SCRATCH = 256  # each thread loops over several items, so that scratch space stays small
_REPEATS_PER_GRAPH = 32
# The memory is divided into equal shares, one for each thread that may compute at the same time.
_MIN_SHARE_BYTES = 2 << 30
_MAX_SHARES = 4


def as_bytes(array: Array) -> Array:
    """Return a flat view of the bytes of a device array that is not empty."""
    return array.reshape(-1).view(np.uint8)


class _ThreadState(threading.local):
    """Hold one host thread's stream, unfinished uploads and constants, and limit its cache of FFT plans.

    Every thread that uses the device gets a new one, so that one thread's upload overlaps another's kernels.
    `halvings` is how often its batches are halved for lack of memory.
    """

    def __init__(self, plan_bytes: int) -> None:
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self.pending_uploads: deque[tuple[Any, np.ndarray]] = deque()
        self.constants: OrderedDict[Hashable, Array] = OrderedDict()
        self.has_share, self.halvings, self.ran_out_of_memory = False, 0, False
        plans = cupy.fft.config.get_plan_cache()  # by default it has no limit on memory
        plans.set_size(_MAX_PLANS)
        plans.set_memsize(plan_bytes)


class Device:
    """Compile and launch kernels on the current GPU, and move arrays to and from it."""

    def __init__(self) -> None:
        self.name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())["name"].decode()
        total_bytes = cupy.cuda.runtime.memGetInfo()[1]
        self._cache_bytes = int(total_bytes * _CONSTANTS_FRACTION)
        self.thread = _ThreadState(int(total_bytes * _PLANS_FRACTION))
        self._share_count = min(max(total_bytes // _MIN_SHARE_BYTES, 1), _MAX_SHARES)
        self._free_shares = threading.Semaphore(self._share_count)
        self._module = functools.cache(lambda name, sample: cupy.RawModule(code=module_source(name, sample)))
        self._function = LockedCache(self._compile)

    @property
    def stream(self) -> Any:
        """Return the calling thread's CUDA stream."""
        return self.thread.stream

    @contextlib.contextmanager
    def reserve(self) -> Iterator[None]:
        """Hold a share of the memory for a `with` block, unless this thread has one, and make its stream current."""
        if self.thread.has_share:
            yield
            return
        with clock.spent_on("backend"):
            self._free_shares.acquire()
        try:
            self.thread.has_share = True
            with self.stream:
                yield
        finally:
            self.thread.has_share = False
            self._free_shares.release()

    def _compile(self, kernel: AnyKernel, sample: Any) -> Any:
        """Return a kernel's CUDA function, compiling its module for the sample type if that has not been done."""
        with clock.spent_on("compile"):
            return self._module(module_name(kernel), sample).get_function(entry_name(kernel))

    def prepare(self, kernel: AnyKernel, threads: int, arguments: Sequence[Any]) -> Callable[[], None]:
        """Return a function that launches `threads` threads of a kernel, with any scratch space allocated.

        A kernel that uses `block_range` gets a whole CUDA block for each of its threads.
        """
        if not threads:
            return lambda: None
        kinds, flat_arguments = list(kernel.parameters.values()), [np.int64(threads)]
        scratch_types = [kind for kind in kinds if is_scratch(kind)]
        for kind, value in zip(kinds[: len(kinds) - len(scratch_types)], arguments, strict=True):
            flatten(kind, value, flat_arguments)
        has_block_per_thread = isinstance(kernel, Kernel) and uses_block_range(kernel.function)
        blocks = threads if has_block_per_thread else -(-threads // BLOCK)
        if scratch_types:
            blocks = min(blocks, _MAX_BLOCKS_WITH_SCRATCH)
        scratch_threads = min(threads, blocks * BLOCK)
        flat_arguments += [cupy.empty(scratch_threads * kind.scratch, kind.item) for kind in scratch_types]
        sample = next(filter(None, map(sample_type, kinds, arguments))) if takes_samples(kernel.parameters) else None
        return functools.partial(self._function(kernel, sample), (blocks,), (BLOCK,), tuple(flat_arguments))

    def repeat(self, launches: Sequence[Callable[[], None]], times: int) -> None:
        """Run a sequence of launches `times` times, replaying a CUDA graph for as many of them as possible.

        A step of a search is only a few microseconds of work, so the launches are recorded once and replayed.
        """

        def run_sequence(count: int) -> None:
            """Run the whole sequence of launches `count` times."""
            for launch in [*launches] * count:
                launch()

        replays, remainder = divmod(times, _REPEATS_PER_GRAPH)
        if replays:
            self.stream.begin_capture()  # in CuPy's relaxed mode, which lets other threads allocate meanwhile
            try:
                run_sequence(_REPEATS_PER_GRAPH)
            finally:
                graph = self.stream.end_capture()
            for _ in range(replays):
                graph.launch(self.stream)
            self.stream.synchronize()  # before the graph is freed
        run_sequence(remainder)

    def cached(self, key: Hashable, make: Callable[[], np.ndarray]) -> Array:
        """Return a device copy of `make()`, which is kept until the cache is full and it is the least recently used."""
        constants = self.thread.constants
        if key not in constants:
            constants[key] = cupy.asarray(make())
            while len(constants) > 1 and sum(array.nbytes for array in constants.values()) > self._cache_bytes:
                constants.popitem(last=False)
        constants.move_to_end(key)
        return constants[key]

    def constant(self, values: np.ndarray) -> Array:
        """Return a cached device copy of a host array, looked up by its contents."""
        return self.cached((values.dtype.str, values.shape, values.tobytes()), lambda: np.ascontiguousarray(values))

    def available_bytes(self) -> int:
        """Return the free memory, including what CuPy's pool holds unused, but no more than one thread's share."""
        free_bytes, total_bytes = cupy.cuda.runtime.memGetInfo()
        return min(free_bytes + cupy.get_default_memory_pool().free_bytes(), total_bytes // self._share_count)

    def release(self) -> None:
        """Free this thread's constants and FFT plans, and the unused blocks of CuPy's memory pool."""
        self.thread.constants.clear()
        cupy.fft.config.get_plan_cache().clear()
        cupy.get_default_memory_pool().free_all_blocks()

    def upload(self, host: np.ndarray) -> Array:
        """Start copying a pinned host array to the device, and return the device array without waiting."""
        data, pending_uploads = cupy.empty(host.shape, host.dtype), self.thread.pending_uploads
        data.set(host, stream=self.stream)
        while pending_uploads and pending_uploads[0][0].done:
            pending_uploads.popleft()
        # Keep the buffer alive until the copy ends, or it would be handed out again before it is read.
        pending_uploads.append((self.stream.record(), host))
        return data

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Copy device arrays to the host in one transfer, by joining their bytes on the device."""
        parts = [as_bytes(array) for array in arrays if array.size]
        if parts:
            joined = cupy.concatenate(parts) if len(parts) > 1 else parts[0]
            content = joined.get()
            self.thread.pending_uploads.clear()  # they came earlier in the stream
        else:
            content = np.empty(0, np.uint8)
        pieces = np.split(content, np.cumsum([array.nbytes for array in arrays])[:-1])
        return [
            piece.copy().view(array.dtype).reshape(array.shape) for piece, array in zip(pieces, arrays, strict=True)
        ]
