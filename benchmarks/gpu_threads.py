"""Time each thread of a kernel's launch on the CPU, to find the longest. This needs Linux."""

import functools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpuqrs.backends.cuda.kernels import BLOCK
from gpuqrs.kernels.cpu_launch import Loop
from gpuqrs.kernels.cuda.statements import uses_block_range
from gpuqrs.kernels.language import Kernel

_REPLAYS = 2
_INTERRUPTIBLE_NS = 100_000  # a longer thread may lose its core to another process in every replay
_TEMPLATE = """
def {name}(clock_id, elapsed_ns, threads, {flat_parameters}):
    start_ns = read_clock_ns(clock_id)
    for thread in range(threads):
        body(thread, {rebuilt_arguments})
        stop_ns = read_clock_ns(clock_id)
        elapsed_ns[thread] = min(elapsed_ns[thread], stop_ns - start_ns)
        start_ns = stop_ns
"""


@intrinsic
def _read_clock_ns(_typing_context: Any, _clock_id: Any) -> Any:
    """Read a POSIX clock from compiled code, in nanoseconds."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit a call of `clock_gettime`, and the sum of its seconds and nanoseconds."""
        int32, int64 = ir.IntType(32), ir.IntType(64)
        timespec = cgutils.alloca_once(builder, ir.ArrayType(int64, 2))
        function_type = ir.FunctionType(int32, [int32, timespec.type])
        function = cgutils.get_or_insert_function(builder.module, function_type, "clock_gettime")
        builder.call(function, [arguments[0], timespec])
        seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(timespec), 2)
        return builder.add(builder.mul(seconds, int64(10**9)), nanoseconds)

    return types.int64(types.int32), generate


@functools.cache
def _timed_loop_of(kernel: Kernel[...]) -> Loop:
    """Return a loop over a kernel's threads that also keeps each thread's least time so far.

    Its `entry` takes a clock's id and an array of nanoseconds, and then the plain loop's flat arguments.
    """
    return Loop(kernel, _TEMPLATE, read_clock_ns=_read_clock_ns)


def run_timing_threads(kernel: Kernel[...], threads: int, arguments: Sequence[Any]) -> float:
    """Run a kernel with the effect of one launch, and return the seconds that its longest CUDA thread takes on a core.

    The launch is replayed from the same inputs, and each thread's least time counts. That leaves out page faults, cold
    code and interruptions, which the model would multiply. The thread's CPU clock is slow to read, so it is used only
    where a thread is long. A kernel with `block_range` is taken to share all its work evenly within a CUDA block.
    """
    loop = _timed_loop_of(kernel)
    flat_arguments = loop.flatten(threads, *arguments)
    buffers = [value.reshape(-1).view(np.uint8) for value in flat_arguments if isinstance(value, np.ndarray)]
    originals = [(buffer, buffer.copy()) for buffer in buffers]
    elapsed_ns = np.full(threads, np.iinfo(np.int64).max)
    loop.entry(time.CLOCK_MONOTONIC, elapsed_ns, *flat_arguments)
    overwritten = [(buffer, original) for buffer, original in originals if not np.array_equal(buffer, original)]

    def replay(clock_id: int) -> None:
        """Undo the launch's writes, and run it again by this clock."""
        for buffer, original in overwritten:
            buffer[:] = original
        loop.entry(clock_id, elapsed_ns, *flat_arguments)

    for _ in range(_REPLAYS):
        replay(time.CLOCK_MONOTONIC)
    if elapsed_ns.max() > _INTERRUPTIBLE_NS:
        replay(time.CLOCK_THREAD_CPUTIME_ID)
    return 1e-9 * int(elapsed_ns.max()) / (BLOCK if uses_block_range(kernel.function) else 1)
