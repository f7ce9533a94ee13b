"""Assemble the source that NVRTC compiles: a module for each .cu file, and for each Python file that has kernels."""

import functools
from importlib import resources
from typing import Any

import numpy as np

from gpuqrs.backends.base import dc_offset
from gpuqrs.backends.cuda.kernels import HAND_WRITTEN_KERNELS, HandWrittenKernel, Trace
from gpuqrs.backends.gaps import bridge_slope_at
from gpuqrs.kernels.cuda.translation import Module, name_of
from gpuqrs.kernels.language import KERNELS, Kernel
from gpuqrs.kernels.types import takes_samples

AnyKernel = Kernel[...] | HandWrittenKernel[...]


def _read_source(name: str) -> str:
    """Return the text of a file in cu/."""
    return (resources.files(__package__) / "cu" / name).read_text()


def module_name(kernel: AnyKernel) -> str:
    """Return the name of the CUDA module that holds a kernel: its .cu file's stem, or its Python module's name."""
    return kernel.file if isinstance(kernel, HandWrittenKernel) else kernel.function.__module__


def entry_name(kernel: AnyKernel) -> str:
    """Return the name of the `__global__` function that launches a kernel."""
    return f"run_{kernel.name if isinstance(kernel, HandWrittenKernel) else name_of(kernel.function)}"


@functools.cache
def module_source(name: str, sample_type: Any) -> str:
    """Return the C++ source of the CUDA module called `name`.

    With a `sample_type`, it has entry points for the kernels that take samples of that type; with None, for the others.
    """
    module = Module(sample_type)
    all_kernels: list[AnyKernel] = [*KERNELS, *HAND_WRITTEN_KERNELS]
    module_kernels = [kernel for kernel in all_kernels if module_name(kernel) == name]
    for kernel in module_kernels:
        if isinstance(kernel, Kernel) and takes_samples(kernel.parameters) == bool(sample_type):
            module.add_kernel(kernel)
    if isinstance(module_kernels[0], Kernel):
        return _read_source("common.cuh") + module.source()
    # A .cu file is compiled whole, so it needs all its structs, and some sample type even if no entry point uses it.
    module.declarations.sample_type = sample_type or np.float32
    module.declarations.struct(Trace)
    module.add_function(dc_offset)
    module.add_function(bridge_slope_at)
    for kernel in module_kernels:
        assert isinstance(kernel, HandWrittenKernel)
        entry = module.declarations.entry(entry_name(kernel), kernel.parameters, f"{kernel.name}({{}});")
        if takes_samples(kernel.parameters) == bool(sample_type):
            module.entries.append(entry)
    return _read_source("common.cuh") + module.source(_read_source("rows.cuh") + _read_source(f"{name}.cu"))
