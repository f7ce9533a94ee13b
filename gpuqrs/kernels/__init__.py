"""Write a kernel once, in a subset of Python, and run it on the CPU or on CUDA.

Numba compiles kernels for the CPU, and `gpuqrs.kernels.cuda` translates them into CUDA C++. The translator defines
the subset, and refuses anything else on both backends. docs/kernels.md is the guide.
"""

from gpuqrs.kernels.language import SCRATCH, block_range, device_function, kernel, with_cuda_expression
from gpuqrs.kernels.types import (
    ArrayOf,
    BoolArray,
    BoolMatrix,
    Float32,
    Float32Array,
    Float32Matrix,
    Float64Array,
    Float64Matrix,
    Int8,
    Int8Array,
    Int8Matrix,
    Int32Array,
    Int32Matrix,
    Int64Array,
    Int64Matrix,
    SampleArray,
    UInt8Array,
    UInt64,
    UInt64Array,
)

__all__ = [
    "SCRATCH",
    "ArrayOf",
    "BoolArray",
    "BoolMatrix",
    "Float32",
    "Float32Array",
    "Float32Matrix",
    "Float64Array",
    "Float64Matrix",
    "Int8",
    "Int8Array",
    "Int8Matrix",
    "Int32Array",
    "Int32Matrix",
    "Int64Array",
    "Int64Matrix",
    "SampleArray",
    "UInt8Array",
    "UInt64",
    "UInt64Array",
    "block_range",
    "device_function",
    "kernel",
    "with_cuda_expression",
]
