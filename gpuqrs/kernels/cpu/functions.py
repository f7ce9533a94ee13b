"""Compile device functions for the CPU, converting their arguments and results as C++ does."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba import from_dtype, types
from numba.extending import typeof_impl

from gpuqrs.kernels.cpu.jit import INLINED_OPTIONS
from gpuqrs.kernels.cpu.llvm import IS_DEBUGGING
from gpuqrs.kernels.cpu.spans import Span
from gpuqrs.kernels.types import (
    ArrayOf,
    KernelType,
    converter_for,
    dtype_of,
    fields_of,
    is_bundle,
    is_number,
    parameters_of,
    takes_samples,
)


def _numba_type(kind: KernelType) -> Any:
    """Return the Numba type of a kernel type, which must not be or contain a `SampleArray`."""
    if kind is None:
        return types.none
    if isinstance(kind, ArrayOf):
        return Span(from_dtype(dtype_of(kind.item)), kind.ndim)
    if is_bundle(kind):
        return types.BaseTuple.from_types([_numba_type(field) for field in fields_of(kind).values()], kind)
    return from_dtype(dtype_of(kind))


def _converted(value: Any, kind: KernelType) -> Any:
    """Convert a number to its annotated type in the debug mode, and leave anything else as it is."""
    return converter_for(kind)(value) if is_number(kind) else value


class DeviceFunction:
    """Wrap a function that kernels can call. Python can call it too, and then runs it uncompiled.

    If there is a `cuda_expression`, CUDA evaluates that in place of the function's body.
    """

    def __init__(self, function: Callable[..., Any], cuda_expression: str | None = None) -> None:
        functools.update_wrapper(self, function)
        self.function, self.cuda_expression = function, cuda_expression

    @functools.cached_property
    def parameters(self) -> dict[str, KernelType]:
        """Return the types of the function's parameters."""
        return parameters_of(self.function)

    @property
    def result_type(self) -> KernelType:
        """Return the type of the function's result."""
        return fields_of(self.function)["return"]

    @property
    def is_generic(self) -> bool:
        """Return whether the function takes a `SampleArray`, and so is compiled for the types of each call."""
        return takes_samples(self.parameters)

    @functools.cached_property
    def compiled(self) -> Any:
        """Return Numba's compiled form of the function.

        Unless the function is generic, it has one fixed signature, to which Numba converts each call's arguments.
        """
        if self.is_generic:
            return numba.njit(**INLINED_OPTIONS)(self.function)
        signature = _numba_type(self.result_type)(*map(_numba_type, self.parameters.values()))
        return numba.njit(signature, **INLINED_OPTIONS)(self.function)

    def __call__(self, *arguments: Any) -> Any:
        """Run the function as plain Python, with the conversions of compiled code in the debug mode."""
        if not IS_DEBUGGING:
            return self.function(*arguments)
        return _converted(self.function(*map(_converted, arguments, self.parameters.values())), self.result_type)


@typeof_impl.register(DeviceFunction)
def _typeof_device_function(function: DeviceFunction, _context: Any) -> Any:
    """Type a device function as its compiled form, so that it is compiled only when a caller is."""
    return numba.typeof(function.compiled)
