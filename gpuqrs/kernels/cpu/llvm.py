"""Help to write Numba intrinsics, which emit LLVM instructions that Numba would not choose by itself."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba import extending

# With NUMBA_DISABLE_JIT=1, kernels and primitives run as plain Python, with bounds checks.
IS_DEBUGGING = bool(numba.config.DISABLE_JIT)
CONTRACT = ("contract",)  # the fast-math flag that lets a product and a sum be one instruction
INT32, INT64, FLOAT32 = ir.IntType(32), ir.IntType(64), ir.FloatType()


def intrinsic(python: Callable[..., Any], prefer_literal: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator like Numba's `intrinsic`, with a fallback for the debug mode.

    In that mode the decorated function is replaced by `python`, which must do the same in plain Python.
    """

    def decorate(definition: Callable[..., Any]) -> Any:
        """Make the intrinsic from the function that types it and emits its code."""
        if IS_DEBUGGING:
            return python
        return extending.intrinsic(prefer_literal=prefer_literal)(definition)

    return decorate


def splat(builder: Any, value: Any, lanes: int) -> Any:
    """Emit a vector that holds `value` in every lane."""
    first_lane = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, INT32(0))
    return builder.shuffle_vector(first_lane, first_lane, ir.VectorType(INT32, lanes)(None))


def call(builder: Any, name: str, result_type: Any, arguments: Sequence[Any], fastmath: Sequence[str] = ()) -> Any:
    """Emit a call of the built-in LLVM function `name`, declaring it first if the module has not."""
    function_type = ir.FunctionType(result_type, [argument.type for argument in arguments])
    function = builder.module.globals.get(name) or ir.Function(builder.module, function_type, name)
    return builder.call(function, arguments, fastmath=fastmath)
