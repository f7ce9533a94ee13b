"""Define the decorators `kernel`, `device_function` and `with_cuda_expression`, which mark code to compile."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar, cast

from gpuqrs.kernels.cpu.functions import DeviceFunction
from gpuqrs.kernels.types import KernelType, parameters_of

P = ParamSpec("P")
F = TypeVar("F", bound=Callable[..., Any])

SCRATCH: Any = None  # the default of a scratch parameter, which the backend supplies

# A loop whose iterations do not depend on each other. On the CPU it is `range`. On CUDA a block's threads share its
# iterations, and each of them runs the rest of the kernel, which therefore must not write to arrays.
block_range = range


def device_function(function: F) -> F:
    """Mark a function as one that kernels can call.

    Numbers are converted to its annotated types, unless it takes a `SampleArray`; then they must match exactly.
    """
    return cast(F, DeviceFunction(function))


def with_cuda_expression(expression: str) -> Callable[[F], F]:
    """Mark a device function whose body serves only the CPU; CUDA evaluates this C++ expression of its parameters.

    If the function writes to an array, that parameter must be called `out`.
    """

    def decorate(function: F) -> F:
        """Wrap the function with its expression."""
        return cast(F, DeviceFunction(function, expression))

    return decorate


class Runner(Protocol):
    """Describe what a kernel needs of a backend."""

    def run(self, kernel: "Kernel[...]", threads: int, *arguments: Any) -> None:
        """Run `kernel` once for each thread."""


class Kernel(Generic[P]):
    """Wrap a function that is run once for each thread, with the thread's index as its first argument."""

    def __init__(self, function: Callable[Concatenate[int, P], None]) -> None:
        self.function = function
        KERNELS.append(self)

    @functools.cached_property
    def parameters(self) -> dict[str, KernelType]:
        """Return the types of the parameters that follow the thread's index."""
        return dict(list(parameters_of(self.function).items())[1:])

    def on(self, backend: Runner, threads: int) -> Callable[P, None]:
        """Return a function that takes the kernel's arguments and launches `threads` threads on `backend`."""
        return functools.partial(backend.run, self, threads)


KERNELS: list[Kernel[...]] = []  # those of the modules that have been imported
kernel = Kernel
