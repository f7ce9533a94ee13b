"""Provide sixteen-lane float32 vectors, for the loops that touch every sample.

Those loops are bound by their number of instructions, which this halves where the processor has AVX-512. Elsewhere
LLVM splits each vector. The operators, comparisons, `store`, `magnitude` and `maximum` are those of `simd8`.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types

from gpuqrs.backends.base import MISSING_INT16
from gpuqrs.backends.cpu.simd8 import VectorType, checked_window, element_address, is_float32_array, vector_constructors
from gpuqrs.kernels.cpu import llvm
from gpuqrs.kernels.cpu.llvm import FLOAT32, INT32, intrinsic

LANES = 16
_vector = VectorType(LANES)
_FLOATS = ir.VectorType(FLOAT32, LANES)
load, broadcast, splat = vector_constructors(_vector)


def has_avx512() -> bool:
    """Return whether Numba compiles for a processor whose registers hold sixteen lanes."""
    features = numba.config.CPU_FEATURES
    return "+avx512f" in (binding.get_host_cpu_features().flatten() if features is None else features)


def _lane_indices(indices: range) -> Any:
    """Return the constant that tells an LLVM shuffle which lanes to take."""
    return ir.VectorType(INT32, len(indices))(list(indices))


def _shuffler(indices: range) -> Callable[..., Any]:
    """Return the code generator of an intrinsic that takes these lanes from its two vectors, laid end to end."""
    return lambda _context, builder, _signature, args: builder.shuffle_vector(*args, _lane_indices(indices))


@intrinsic(
    lambda array, index, step, phase: checked_window(array, index, step * LANES)[phase::step], prefer_literal=True
)
def load_strided(_: Any, array: Any, index: Any, step: Any, phase: Any) -> Any:
    """Return the elements index + phase + k * step of an array. `step` and `phase` must be literal numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit one load of `step` vectors, and a shuffle."""
        count = step.literal_value * LANES
        run = builder.load(element_address(context, builder, signature, args, ir.VectorType(FLOAT32, count)), align=4)
        return builder.shuffle_vector(run, run, _lane_indices(range(phase.literal_value, count, step.literal_value)))

    is_literal = isinstance(step, types.IntegerLiteral) and isinstance(phase, types.IntegerLiteral)
    return (_vector(array, types.intp, step, phase), emit) if is_literal and is_float32_array(array) else None


def _load_samples_in_python(samples: np.ndarray, index: int, offset: float) -> np.ndarray:
    """Return sixteen stored samples as float32, as `load_samples` does."""
    stored = checked_window(samples, index, LANES)
    if samples.dtype == np.int16:
        return np.where(stored == MISSING_INT16, np.nan, stored).astype(np.float32)
    return (stored - samples.dtype.type(offset)).astype(np.float32)


@intrinsic(_load_samples_in_python)
def load_samples(_: Any, samples: Any, index: Any, offset: Any) -> Any:
    """Return stored samples as float32. `offset` is first subtracted from floats, and a missing integer becomes NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit the load, and the conversion that the samples' type needs."""
        kind = ir.VectorType(context.get_data_type(samples.dtype), LANES)
        stored = builder.load(element_address(context, builder, signature, args, kind), align=2)
        if samples.dtype == types.int16:
            is_missing = builder.icmp_signed("==", stored, kind([MISSING_INT16] * LANES))
            return builder.select(is_missing, _FLOATS([float("nan")] * LANES), builder.sitofp(stored, _FLOATS))
        if samples.dtype == types.float32:
            return builder.fsub(stored, llvm.splat(builder, builder.fptrunc(args[2], FLOAT32), LANES))
        return builder.fptrunc(builder.fsub(stored, llvm.splat(builder, args[2], LANES)), _FLOATS)

    return _vector(samples, types.intp, types.float64), emit


@intrinsic(lambda previous, current: np.concatenate([previous[-1:], current[:-1]]))
def delay_by_one(_: Any, previous: Any, current: Any) -> Any:
    """Return the last lane of `previous`, followed by all but the last lane of `current`."""
    return _vector(_vector, _vector), _shuffler(range(LANES - 1, 2 * LANES - 1))


@intrinsic(lambda first, second: np.concatenate([first, second]))
def concatenate(_: Any, first: Any, second: Any) -> Any:
    """Join two eight-lane vectors into one."""
    return _vector(first, second), _shuffler(range(LANES))


@intrinsic(lambda vector: np.nan_to_num(vector, posinf=0, neginf=0))
def finite_or_zero(_: Any, vector: Any) -> Any:
    """Return a vector with zero in place of each NaN or infinity."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        """Emit the test x - x == 0, which only finite numbers pass, and the selection."""
        (values,) = args
        is_finite = builder.fcmp_ordered("==", builder.fsub(values, values), _FLOATS(None))
        return builder.select(is_finite, values, _FLOATS(None))

    return _vector(_vector), emit
