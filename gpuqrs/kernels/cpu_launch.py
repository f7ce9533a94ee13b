"""Run a kernel on the CPU, where its threads are the iterations of one compiled loop."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuqrs._util import clock
from gpuqrs.kernels.cpu import jit
from gpuqrs.kernels.cpu.spans import as_span, stack_allocator, struct_viewer
from gpuqrs.kernels.cuda.translation import check_kernel
from gpuqrs.kernels.language import Kernel
from gpuqrs.kernels.types import (
    KernelType,
    converter_for,
    dtype_of,
    fields_of,
    is_bundle,
    is_number,
    is_scratch,
    is_struct,
    scalar_type_of,
)

_LOOP_TEMPLATE = """
def {name}(threads, {flat_parameters}):
    for thread in range(threads):
        body(thread, {rebuilt_arguments})
"""
_FLATTEN_TEMPLATE = """
def flatten(threads, {parameters}):
    return int(threads), {flat_arguments}
"""


class Loop:
    """Hold the compiled loop over a kernel's threads, and the function that prepares the loop's arguments.

    Numba is quickest to call with plain arrays and numbers. So `flatten` takes the kernel's arguments apart, and the
    loop, `entry`, makes spans and bundles of them again. Both are generated from the kernel's annotations.

    A profiler may give another `template` for the loop, with the `extra_globals` that it uses.
    """

    def __init__(self, kernel: Kernel[...], template: str = _LOOP_TEMPLATE, **extra_globals: Any) -> None:
        function, name = kernel.function, kernel.function.__name__
        self._globals: dict[str, Any] = {"body": jit.inner(function), "__name__": function.__module__, **extra_globals}
        self._flat_arguments: list[str] = []
        rebuilt = [self._flatten(parameter, kind) for parameter, kind in kernel.parameters.items()]
        source = (template + _FLATTEN_TEMPLATE).format(
            name=name,
            flat_parameters=", ".join(f"flat{k}" for k in range(len(self._flat_arguments))),
            rebuilt_arguments=", ".join(rebuilt),
            parameters=", ".join(parameter for parameter, kind in kernel.parameters.items() if not is_scratch(kind)),
            flat_arguments=", ".join(self._flat_arguments),
        )
        # Numba caches a function beside the file that it claims to come from.
        exec(compile(source, inspect.getfile(function), "exec"), self._globals)
        self.entry = jit.Entry(self._globals[name], functools.partial(check_kernel, kernel))
        self.flatten: Callable[..., tuple[Any, ...]] = self._globals["flatten"]

    def _add_global(self, value: Any) -> str:
        """Make a value available to the generated source, and return its name there."""
        name = f"global{len(self._globals)}"
        self._globals[name] = value
        return name

    def _flatten(self, expression: str, kind: KernelType) -> str:
        """Add an argument's arrays and numbers to `_flat_arguments`, and return the source that rebuilds it.

        `expression` is the source that refers to the argument. Scratch space adds nothing, since the loop allocates it.
        """
        if is_bundle(kind):
            fields = [self._flatten(f"{expression}.{name}", field) for name, field in fields_of(kind).items()]
            return f"{self._add_global(kind)}({', '.join(fields)})"
        if is_scratch(kind):
            return f"{self._add_global(stack_allocator(kind.item, kind.scratch))}()"
        flat_name = f"flat{len(self._flat_arguments)}"
        if is_number(kind):  # converted, or Numba would compile again for each type that a caller passes
            self._flat_arguments.append(f"{self._add_global(converter_for(kind))}({expression})")
            return flat_name
        self._flat_arguments.append(expression)
        view = struct_viewer(dtype_of(kind.item), scalar_type_of(kind.item)) if is_struct(kind.item) else as_span
        return f"{self._add_global(view)}({flat_name})"


@functools.cache
def loop_of(kernel: Kernel[...]) -> Loop:
    """Return a kernel's loop, generating it on first use."""
    with clock.spent_on("compile"):
        return Loop(kernel)


def prepare(kernel: Kernel[...], threads: int, *arguments: Any) -> Callable[[], None]:
    """Compile a kernel for these arguments, and return a function that launches it with the least overhead."""
    loop = loop_of(kernel)
    loop.entry(*loop.flatten(0, *arguments))
    return functools.partial(loop.entry.dispatcher, *loop.flatten(threads, *arguments))


def empty_argument(kind: KernelType) -> Any:
    """Return a value of a parameter's type that holds no data, with which a kernel can be compiled but not run."""
    if is_bundle(kind):
        return kind(*map(empty_argument, fields_of(kind).values()))
    if is_number(kind):
        return kind(0)
    if is_struct(kind.item):
        return np.empty((0, 0), scalar_type_of(kind.item))
    return np.empty((0,) * kind.ndim, kind.item)
