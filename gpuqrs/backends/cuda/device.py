"""What the CUDA backend keeps between tasks: compiled kernels, constants, FFT plans and each thread's stream."""

import functools
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import cupy
import numpy as np

from gpuqrs._util import clock
from gpuqrs.backends.base import Array
from gpuqrs.backends.cuda.kernels import BLOCK
from gpuqrs.backends.cuda.sources import AnyKernel, entry_of, module_of, module_source, takes_samples
from gpuqrs.kernels.cuda.declarations import flatten, sample_type
from gpuqrs.kernels.cuda.statements import uses_block_range
from gpuqrs.kernels.language import Kernel
from gpuqrs.kernels.types import is_scratch

# Shares of the device's memory, which other workers use too. CuPy refuses a plan larger than its whole cache.
_CONSTANTS_SHARE, _PLANS_SHARE = 1 / 64, 1 / 8
_MOST_PLANS = 32
_MOST_BLOCKS_WITH_SCRATCH = 256  # their threads take several turns, so that the scratch space stays small
_TURNS_IN_A_GRAPH = 32


class _OwnToThread(threading.local):
    """Made anew in every thread that uses the device, so that their work can overlap."""

    def __init__(self, plan_bytes: int) -> None:
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self.in_flight: deque[tuple[Any, np.ndarray]] = deque()
        plans = cupy.fft.config.get_plan_cache()  # by default it has no limit on memory
        plans.set_size(_MOST_PLANS)
        plans.set_memsize(plan_bytes)


class Device:
    def __init__(self) -> None:
        self.name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())["name"].decode()
        total = cupy.cuda.runtime.memGetInfo()[1]
        self._cache_bytes = int(total * _CONSTANTS_SHARE)
        self._constants: OrderedDict[Hashable, Array] = OrderedDict()
        self._own, self._lock = _OwnToThread(int(total * _PLANS_SHARE)), threading.Lock()
        self._module = functools.cache(lambda name, sample: cupy.RawModule(code=module_source(name, sample)))
        self._function = functools.cache(self._compile)

    @property
    def stream(self) -> Any:
        return self._own.stream

    def _compile(self, kernel: AnyKernel, sample: Any) -> Any:
        with clock.spent_on("compile"):
            return self._module(module_of(kernel), sample).get_function(entry_of(kernel))

    def prepare(self, kernel: AnyKernel, threads: int, arguments: Sequence[Any]) -> Callable[[], None]:
        if not threads:
            return lambda: None
        kinds, flat = list(kernel.parameters.values()), [np.int64(threads)]
        scratch = [kind for kind in kinds if is_scratch(kind)]
        for kind, value in zip(kinds[: len(kinds) - len(scratch)], arguments, strict=True):
            flatten(kind, value, flat)
        blocks = threads if isinstance(kernel, Kernel) and uses_block_range(kernel.function) else -(-threads // BLOCK)
        blocks = min(blocks, _MOST_BLOCKS_WITH_SCRATCH) if scratch else blocks
        flat += [cupy.empty(min(threads, blocks * BLOCK) * kind.scratch, kind.item) for kind in scratch]
        sample = next(filter(None, map(sample_type, kinds, arguments))) if takes_samples(kernel) else None
        return functools.partial(self._function(kernel, sample), (blocks,), (BLOCK,), tuple(flat))

    def repeat(self, launches: Sequence[Callable[[], None]], times: int) -> None:
        """A step of a search is a few microseconds of work, so the launches are recorded once and replayed."""

        def turns(count: int) -> None:
            for launch in [*launches] * count:
                launch()

        replays, rest = divmod(times, _TURNS_IN_A_GRAPH)
        if replays:
            self.stream.begin_capture()
            try:
                turns(_TURNS_IN_A_GRAPH)
            finally:
                graph = self.stream.end_capture()
            for _ in range(replays):
                graph.launch(self.stream)
            self.stream.synchronize()  # before the graph is freed
        turns(rest)

    def cached(self, key: Hashable, make: Callable[[], np.ndarray]) -> Array:
        """A device copy of `make()`, kept until the cache is full and it is the least recently used."""
        with self._lock:
            if key not in self._constants:
                self._constants[key] = cupy.asarray(make())
                self.stream.synchronize()  # another thread may be the first to use it
                while len(self._constants) > 1 and sum(a.nbytes for a in self._constants.values()) > self._cache_bytes:
                    self._forget(1)
            self._constants.move_to_end(key)
            return self._constants[key]

    def _forget(self, count: int) -> None:
        cupy.cuda.runtime.deviceSynchronize()  # another thread's kernel may still be reading them
        for _ in range(count):
            self._constants.popitem(last=False)

    def constant(self, values: np.ndarray) -> Array:
        return self.cached((values.dtype.str, values.shape, values.tobytes()), lambda: np.ascontiguousarray(values))

    def free_bytes(self) -> int:
        return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()

    def release(self) -> None:
        with self._lock:
            self._forget(len(self._constants))
        cupy.fft.config.get_plan_cache().clear()
        cupy.get_default_memory_pool().free_all_blocks()

    def upload(self, host: np.ndarray) -> Array:
        """Copy from pinned memory, without waiting."""
        data, in_flight = cupy.empty(host.shape, host.dtype), self._own.in_flight
        data.set(host, stream=self.stream)
        while in_flight and in_flight[0][0].done:
            in_flight.popleft()
        in_flight.append((self.stream.record(), host))  # or the buffer would be handed out again before it is read
        return data

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        parts = [array.reshape(-1).view(np.uint8) for array in arrays if array.size]
        whole = cupy.concatenate(parts) if len(parts) > 1 else parts[0] if parts else None
        content = np.empty(0, np.uint8) if whole is None else whole.get()
        pieces = np.split(content, np.cumsum([array.nbytes for array in arrays])[:-1])
        return [piece.copy().view(a.dtype).reshape(a.shape) for piece, a in zip(pieces, arrays, strict=True)]
