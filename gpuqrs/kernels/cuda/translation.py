"""Translate kernels, with the device functions and structs that they use, into one CUDA C++ source.

CuPy's translator has no named tuples or structs, and numba-cuda's output cannot run on the tests' CUDA double.
"""

from collections.abc import Callable
from typing import Any

from gpuqrs.kernels.cpu.functions import DeviceFunction
from gpuqrs.kernels.cuda.declarations import Declarations, UnsupportedCode
from gpuqrs.kernels.cuda.expressions import Translated
from gpuqrs.kernels.cuda.statements import FunctionTranslator, located, uses_block_range
from gpuqrs.kernels.language import Kernel
from gpuqrs.kernels.types import SAMPLE_TYPES, takes_samples


def name_of(function: Callable[..., Any]) -> str:
    """Return a function's C++ name: the last part of its module's name, and its name."""
    return f"{function.__module__.rpartition('.')[2]}_{function.__name__.lstrip('_')}"


class Module:
    """Collect the C++ source of some kernels. `sample_type` is the number type that `SampleArray` stands for.

    Code outside the kernel language raises a SyntaxError with its file and line.
    """

    def __init__(self, sample_type: Any = None) -> None:
        self.declarations = Declarations(sample_type)
        self.entries: list[str] = []
        self._functions: dict[Any, Translated] = {}
        self._in_progress: set[Any] = set()

    def _translate(self, function: Any, cuda_expression: str | None = None) -> Translated:
        """Translate a function, unless that has been done."""
        if function in self._in_progress:
            raise UnsupportedCode(f"`{function.__name__}` is called recursively")
        if function not in self._functions:
            self._in_progress.add(function)
            with located(function, function.__code__.co_firstlineno):
                translator = FunctionTranslator(function, self.declarations, self.add_function)
                translated = translator.translate(name_of(function), cuda_expression)
                if any(other.name == translated.name for other in self._functions.values()):
                    raise UnsupportedCode(f"another function is also called {translated.name} in C++")
            self._in_progress.remove(function)
            self._functions[function] = translated
        return self._functions[function]

    def add_function(self, device_function: Any) -> Translated:
        """Add a device function, with all that it calls."""
        assert isinstance(device_function, DeviceFunction)
        function = device_function.function
        with located(function, function.__code__.co_firstlineno):
            if uses_block_range(function):
                raise UnsupportedCode("only a kernel can loop over `block_range`")
        return self._translate(function, device_function.cuda_expression)

    def add_kernel(self, kernel: Kernel[...]) -> None:
        """Add a kernel and its entry point, which is called run_ followed by `name_of` the kernel."""
        name = self._translate(kernel.function).name
        loop = "EACH_BLOCK" if uses_block_range(kernel.function) else "EACH_THREAD"
        statement = f"{loop}(number, threads) {name}(number, {{}});"
        with located(kernel.function, kernel.function.__code__.co_firstlineno):
            self.entries.append(self.declarations.entry(f"run_{name}", kernel.parameters, statement))

    def source(self, hand_written: str = "") -> str:
        """Return the whole source, with any hand-written C++ between the functions and the entry points."""
        functions = [function.source for function in self._functions.values()]
        return "\n\n".join([*self.declarations.structs.values(), *functions, hand_written, *self.entries])


def check_kernel(kernel: Kernel[...]) -> None:
    """Raise a SyntaxError if a kernel is outside the kernel language, so that the CPU refuses what CUDA would."""
    for sample_type in SAMPLE_TYPES if takes_samples(kernel.parameters) else (None,):
        Module(sample_type).add_kernel(kernel)
