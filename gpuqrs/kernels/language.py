"""Kernels that are written once, in a small part of Python, and run on either backend.

Numba compiles them for the CPU, and `cuda/translation.py` turns them into CUDA C++. So they keep to this:

- Every parameter is annotated with a type from here, a number type, a bundle or a record.
- They allocate nothing, and use no negative index. Locals are numbers, slices, rows, bundles and records.
- Statements are assignments, `if`, `while`, `for` over `range` or `block_range`, and calls of helpers.
- Functions are `min`, `max`, `abs`, `int`, `float`, `len`, NumPy's scalar types, and a few from `math`.

A *record* is a class or NamedTuple of numbers of one type, or of other records. A *bundle* is any other
NamedTuple. `Sequence[SomeRecord]` is a table of them, which outside a kernel is a plain 2-D array.
"""

import functools
import typing
from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from gpuqrs.kernels.cpu import jit
from gpuqrs.kernels.cpu.spans import Span
from gpuqrs.kernels.types import ArrayOf, dtype_of, fields_of, has_samples, is_bundle, parameters_of

P = ParamSpec("P")
F = TypeVar("F", bound=Callable[..., Any])


SCRATCH: Any = None  # the default of a scratch parameter, which the backend supplies

# In a kernel, a loop whose turns do not depend on each other. On CUDA a block's threads share it, and each of
# them runs the rest of the kernel, which therefore must not write.
block_range = range


def _numba_type(kind: Any) -> Any:
    from numba import from_dtype, types

    if kind is None:
        return types.none
    if isinstance(kind, ArrayOf):
        return Span(from_dtype(dtype_of(kind.item)), kind.ndim)
    if is_bundle(kind):
        return types.BaseTuple.from_types([_numba_type(field) for field in fields_of(kind).values()], kind)
    return from_dtype(dtype_of(kind))


def device_function(function: F) -> F:
    """A function that kernels can call. Arguments are converted to its annotations, as they are in C++."""

    def signature() -> Any:
        kinds = parameters_of(function).values()
        if any(map(has_samples, kinds)):
            return None
        return _numba_type(fields_of(function)["return"])(*map(_numba_type, kinds))

    if "block_range" in function.__code__.co_names:
        raise TypeError(f"{function.__name__}: only a kernel can loop over `block_range`")
    vars(function)["is_helper"] = True
    return jit.inner(function, signature)


def with_cuda_expression(expression: str) -> Callable[[F], F]:
    """A helper whose body serves the CPU alone. CUDA computes this expression of its parameters."""

    def mark(function: F) -> F:
        vars(function)["cuda_expression"] = expression
        return device_function(function)

    return mark


class Runner(typing.Protocol):
    """Describe what a kernel needs of a backend."""

    def run(self, kernel: "Kernel[...]", threads: int, *arguments: Any) -> None:
        """Run `kernel` once for each thread."""


class Kernel(Generic[P]):
    """A function whose first parameter is the number of a thread. `kernel.on(backend, threads)(...)` runs it."""

    def __init__(self, function: Callable[Concatenate[int, P], None]) -> None:
        self.function = function
        KERNELS.append(self)

    @functools.cached_property
    def parameters(self) -> dict[str, Any]:
        """All but the first."""
        return dict(list(parameters_of(self.function).items())[1:])

    def on(self, backend: Runner, threads: int) -> Callable[P, None]:
        return functools.partial(backend.run, self, threads)


KERNELS: list[Kernel[...]] = []  # of the modules that have been imported
kernel = Kernel


# These take the first `BUNCH` values of each array, none of which may be NaN.


# CUDA's plain sin and cos keep a table for huge arguments in local memory.
