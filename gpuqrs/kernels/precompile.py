"""Compile, on otherwise idle cores, the kernels that a first run is about to need.

Numba compiles one function at a time in a process. So a job names the classes and functions that it will run, with
`expect`. If anything then turns out not to be cached, background processes compile the kernels that those can reach,
and the job loads them from the cache when it gets there. Once all is cached, nothing is started.
"""

import atexit
import contextlib
import importlib
import inspect
import os
import subprocess
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpuqrs import limits
from gpuqrs.kernels import cpu_launch
from gpuqrs.kernels.cpu import jit, locks
from gpuqrs.kernels.language import Kernel
from gpuqrs.kernels.types import is_scratch, takes_samples

_MOST_PROCESSES = 7  # for a machine; each takes about 300 MB
_expected: dict[Any, bool] = {}  # whether background processes have been given each one's kernels
_processes: list[subprocess.Popen[bytes]] = []


def expect(*code: Any) -> None:
    """Note that these classes or functions are about to run their kernels on the CPU."""
    for item in code:
        _expected.setdefault(item, False)


def _names_in(code: types.CodeType) -> Iterator[str]:
    """Yield the global and attribute names that a code object uses, with those of its nested functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _referenced_by(value: Any) -> Iterator[Any]:
    """Yield the bases and methods of a class, or the globals of a function and their modules' attributes."""
    if isinstance(value, type):
        yield from value.__bases__
        for member in vars(value).values():
            yield getattr(member, "fget", None) or getattr(member, "func", None) or getattr(member, "__func__", member)
    elif isinstance(function := inspect.unwrap(value), types.FunctionType):
        names = list(_names_in(function.__code__))
        for name in filter(function.__globals__.__contains__, names):
            found = function.__globals__[name]
            if isinstance(found, types.ModuleType):
                yield from (vars(found)[attribute] for attribute in names if attribute in vars(found))
            else:
                yield found


def reachable_kernels(value: Any, seen: set[int]) -> Iterator[Kernel[...]]:
    """Yield the kernels that a class or function of gpuqrs can launch, directly or not, roughly in order of use.

    `seen` holds the IDs of the objects already visited, which are skipped, and is added to.
    """
    if id(value) in seen or not callable(getattr(value, "on", value)):
        return
    seen.add(id(value))
    if isinstance(value, Kernel):
        yield value
    elif str(getattr(value, "__module__", "")).startswith("gpuqrs."):
        for referenced in _referenced_by(value):
            yield from reachable_kernels(referenced, seen)


def _start_processes() -> None:
    """Start background processes that compile the kernels reachable from the code newly passed to `expect`.

    A machine runs at most `_MOST_PROCESSES` of them, and one fewer than it has cores.
    """
    new = [item for item, is_started in _expected.copy().items() if not is_started]  # other threads may add to it
    seen: set[int] = set()
    kernels = [kernel for item in new for kernel in reachable_kernels(item, seen)]
    # The type of the samples is not known here, so the job compiles the few kernels that take them.
    functions = [kernel.function for kernel in kernels if not takes_samples(kernel.parameters)]
    # The job starts with the first kernel, so the background starts with the last, and they meet only once.
    names = [f"{function.__module__}:{function.__name__}" for function in reversed(functions)]
    search_path = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]))
    for slot in range(min(limits.core_count() - 1, _MOST_PROCESSES, len(names))):
        # The child inherits the slot's lock, so all the workers on a machine together start no more than the limit.
        if lock := locks.acquire(f"background-{slot}", wait=False):
            with lock, contextlib.suppress(OSError):  # the job then compiles these kernels itself
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, *names],
                    env={**os.environ, "PYTHONPATH": search_path},
                    pass_fds=[lock.fileno()],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,  # the job meets any error again, and reports it
                )
                _processes.append(process)
                _expected.update(dict.fromkeys(new, True))


@atexit.register
def _stop_processes() -> None:
    """End the background processes, since whatever they have left is not needed."""
    for process in _processes:
        process.terminate()
        process.wait()


def compile_kernels(names: list[str]) -> None:
    """Compile each MODULE:KERNEL into the cache, skipping those that another process is compiling."""
    parent = os.getppid()
    for name in names:
        module, _, attribute = name.partition(":")
        kernel = getattr(importlib.import_module(module), attribute)
        if os.getppid() != parent:  # the job was killed
            return
        if lock := locks.acquire(cpu_launch.loop_of(kernel).entry.name, wait=False):
            lock.close()
            kinds = [kind for kind in kernel.parameters.values() if not is_scratch(kind)]
            cpu_launch.prepare(kernel, 0, *map(cpu_launch.empty_argument, kinds))


if __name__ == "__main__":
    compile_kernels(sys.argv[1:])
else:
    jit.ON_CACHE_MISS.append(_start_processes)
