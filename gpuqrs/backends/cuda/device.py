"""What the CUDA backend keeps between tasks: compiled kernels, constants, FFT plans and the copy stream."""

import functools
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import cupy
import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.backends.cuda.sources import BLOCK, kernel_source

# Shares of the device's memory. CuPy refuses a plan that is larger than its whole cache, hence the generous one.
_CONSTANTS_SHARE, _PLANS_SHARE = 1 / 16, 1 / 4
_MOST_PLANS = 32


def _argument(value: Any) -> Any:
    if isinstance(value, int | np.integer):
        return np.int64(value)
    return np.float64(value) if isinstance(value, float | np.floating) else value


class Device:
    def __init__(self) -> None:
        self.name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())["name"].decode()
        total = cupy.cuda.runtime.memGetInfo()[1]
        self._cache_bytes, self._plan_bytes = int(total * _CONSTANTS_SHARE), int(total * _PLANS_SHARE)
        self._constants: OrderedDict[Hashable, Array] = OrderedDict()
        self._copies = cupy.cuda.Stream(non_blocking=True)
        self._in_flight: deque[tuple[Any, np.ndarray]] = deque()
        self._lock = threading.Lock()
        self._module = functools.cache(lambda name: cupy.RawModule(code=kernel_source(name)))
        self._kernel = functools.cache(lambda module, name: self._module(module).get_function(name))

    def launch(self, module: str, name: str, threads: int, *arguments: Any) -> None:
        if threads:
            self._kernel(module, name)((-(-threads // BLOCK),), (BLOCK,), tuple(map(_argument, arguments)))

    def cached(self, key: Hashable, make: Callable[[], np.ndarray]) -> Array:
        """A device copy of `make()`, kept until the cache is full and it is the least recently used."""
        with self._lock:
            if key not in self._constants:
                self._constants[key] = cupy.asarray(make())
                while len(self._constants) > 1 and sum(a.nbytes for a in self._constants.values()) > self._cache_bytes:
                    self._constants.popitem(last=False)
            self._constants.move_to_end(key)
            return self._constants[key]

    def constant(self, values: np.ndarray) -> Array:
        return self.cached((values.dtype.str, values.shape, values.tobytes()), lambda: np.ascontiguousarray(values))

    def bound_plan_cache(self) -> None:
        """CuPy keeps one cache for each thread, and by default puts no limit on its memory."""
        plans = cupy.fft.config.get_plan_cache()
        plans.set_size(_MOST_PLANS)
        plans.set_memsize(self._plan_bytes)

    def free_bytes(self) -> int:
        return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()

    def release(self) -> None:
        self._copies.synchronize()
        with self._lock:
            self._constants.clear()
        cupy.fft.config.get_plan_cache().clear()
        cupy.get_default_memory_pool().free_all_blocks()

    def upload(self, host: np.ndarray) -> Callable[[], Array]:
        """Copy from pinned memory on a stream of its own, while the batch before is still being computed."""
        with self._copies:
            data = cupy.empty(host.shape, host.dtype)
        data.set(host, stream=self._copies)
        copied = self._copies.record()
        with self._lock:  # the pinned buffer must not be handed out again before the copy has read it
            while self._in_flight and self._in_flight[0][0].done:
                self._in_flight.popleft()
            self._in_flight.append((copied, host))

        def arrival() -> Array:
            cupy.cuda.get_current_stream().wait_event(copied)
            return data

        return arrival

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        parts = [cupy.ascontiguousarray(array).ravel().view(np.uint8) for array in arrays if array.size]
        content = cupy.concatenate(parts).get() if parts else np.empty(0, np.uint8)
        pieces = np.split(content, np.cumsum([array.nbytes for array in arrays])[:-1])
        return [p.copy().view(a.dtype).reshape(a.shape) for p, a in zip(pieces, arrays, strict=True)]
