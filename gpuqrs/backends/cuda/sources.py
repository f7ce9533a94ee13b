"""The source text that NVRTC compiles: a module for each .cu file, and for each Python file that has kernels."""

import functools
from importlib import resources
from typing import Any

import numpy as np

from gpuqrs.backends.base import dc_offset
from gpuqrs.backends.cuda.kernels import WRITTEN, Trace, Written
from gpuqrs.backends.gaps import bridge_slope_at
from gpuqrs.kernels.cuda.translation import Module, name_of
from gpuqrs.kernels.language import KERNELS, Kernel
from gpuqrs.kernels.types import has_samples

AnyKernel = Kernel[...] | Written[...]


def _text(name: str) -> str:
    return (resources.files(__package__) / "cu" / name).read_text()


def module_of(kernel: AnyKernel) -> str:
    return kernel.file if isinstance(kernel, Written) else kernel.function.__module__


def entry_of(kernel: AnyKernel) -> str:
    return f"run_{kernel.name if isinstance(kernel, Written) else name_of(kernel.function)}"


def takes_samples(kernel: AnyKernel) -> bool:
    return any(map(has_samples, kernel.parameters.values()))


@functools.cache
def module_source(name: str, sample: Any) -> str:
    """With a `sample` type, the module's kernels that take signals of that type; without, all the others."""
    module = Module(sample)
    everything: list[AnyKernel] = [*KERNELS, *WRITTEN]
    own = [kernel for kernel in everything if module_of(kernel) == name]
    for kernel in own:
        if isinstance(kernel, Kernel) and takes_samples(kernel) == bool(sample):
            module.add_kernel(kernel)
    if isinstance(own[0], Kernel):
        return _text("common.cuh") + module.source()
    # A file is compiled whole, so it needs every struct, with some sample type or other.
    module.declarations.sample_type = sample or np.float32
    module.declarations.struct(Trace)
    module.add_function(dc_offset)
    module.add_function(bridge_slope_at)
    for kernel in own:
        assert isinstance(kernel, Written)
        entry = module.declarations.entry(entry_of(kernel), kernel.parameters, f"{kernel.name}({{}});")
        module.entries += [entry] * (takes_samples(kernel) == bool(sample))
    return _text("common.cuh") + module.source(_text("rows.cuh") + _text(f"{name}.cu"))
