"""Translate operations on numbers into C++, giving each the type and the meaning that it has in Numba.

Whatever C++ or Numba would compute in a surprising way is *refused*, by raising `UnsupportedCode`.
tests/kernels/test_differential.py compares the two compilers on every operation that is accepted here.
"""

import ast
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.kernels.cuda.declarations import CPP_NUMBERS, UnsupportedCode
from gpuqrs.kernels.types import ArrayOf, KernelType, is_number

_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_BITWISE = {ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^"}
_SHIFTS = {ast.LShift: "<<", ast.RShift: ">>"}
_FLOORING = {ast.FloorDiv: "floor_divide", ast.Mod: "floor_remainder"}  # functions of cu/common.cuh
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
FLOATS, UNSIGNED = (np.float32, np.float64), (np.uint8, np.uint64)


class Value(NamedTuple):
    """Hold an expression's C++ code and its type. `is_constant` says whether it is known when compiling."""

    code: str
    kind: KernelType
    is_constant: bool = False


def type_label(kind: KernelType) -> str:
    """Return a type's name, for an error message."""
    if isinstance(kind, ArrayOf):
        return f"a {kind.ndim}-D array of {type_label(kind.item) if kind.item else 'samples'}"
    return getattr(kind, "__name__", str(kind))


def check_numbers(*values: Value) -> None:
    """Refuse any value that is not a number."""
    for value in values:
        if not is_number(value.kind):
            raise UnsupportedCode(f"a number is needed here, not {type_label(value.kind)}")


def cast(value: Value, kind: KernelType) -> str:
    """Return the code that converts a value to a type, refusing to change the type of anything but a number."""
    if value.kind == kind:
        return value.code
    if not (is_number(kind) and is_number(value.kind)):
        raise UnsupportedCode(f"{type_label(kind)} is needed here, not {type_label(value.kind)}")
    return f"({CPP_NUMBERS[kind]})({value.code})"


def as_index(value: Value) -> str:
    """Return the code of an index or a loop's limit as an int64, refusing a float or a uint64."""
    check_numbers(value)
    if value.kind in (*FLOATS, np.uint64):
        raise UnsupportedCode(
            f"a signed integer is needed here, not {type_label(value.kind)}; convert it with np.int64"
        )
    return cast(value, np.int64)


def constant(value: Any) -> Value:
    """Translate a Python or NumPy number."""
    if isinstance(value, bool | np.bool_):
        return Value("true" if value else "false", np.bool_, True)
    kind = np.int64 if isinstance(value, int) else np.float64 if isinstance(value, float) else type(value)
    if kind not in CPP_NUMBERS:
        raise UnsupportedCode(f"a constant must be a number, not {type(value).__name__}")
    if kind in FLOATS:
        code = repr(float(value)).replace("inf", "INFINITE").replace("nan", "NOT_A_NUMBER")
        return Value(cast(Value(f"({code})", np.float64), kind), kind, True)
    if kind is np.uint64:
        return Value(f"{value}ULL", kind, True)
    if abs(int(value)) >= 2**63:
        raise UnsupportedCode(f"the constant {value} is too large for int64")
    return Value(cast(Value(f"({int(value)}LL)", np.int64), kind), kind, True)


def common_type(first: KernelType, second: KernelType) -> KernelType:
    """Return the type of a value that may come from either of two types, by NumPy's rules of promotion."""
    if first == second:
        return first
    if not (is_number(first) and is_number(second)) or np.uint64 in (first, second):
        raise UnsupportedCode(f"{type_label(first)} cannot be mixed with {type_label(second)}")
    return np.promote_types(first, second).type


def _operand_type(left: Value, right: Value) -> KernelType:
    """Return the type in which two numbers are combined. Integers are always widened to 64 bits."""
    check_numbers(left, right)
    kind = common_type(left.kind, right.kind)
    return kind if kind in (*FLOATS, np.uint64) else np.int64


def binary(left: Value, operator: ast.operator, right: Value) -> Value:
    """Translate any binary operator but the power."""
    kind, operation = _operand_type(left, right), type(operator)
    if left.kind is np.uint8 and (right.kind is np.uint8 or operation in _SHIFTS):
        raise UnsupportedCode("this operation on uint8 would be unsigned; convert the operand with np.int64")
    if operation in _BITWISE | _SHIFTS and kind in FLOATS:
        raise UnsupportedCode("bitwise operators need integers")
    if operation in _BITWISE and left.kind is right.kind is np.bool_:
        return Value(f"(bool)({left.code} {_BITWISE[operation]} {right.code})", np.bool_)
    if operation is ast.Div and kind not in FLOATS:
        kind = np.float64
    if operation in _FLOORING and kind is not np.uint64:
        return Value(f"{_FLOORING[operation]}({cast(left, kind)}, {cast(right, kind)})", kind)
    if symbol := (_ARITHMETIC | _BITWISE | _SHIFTS).get(operation):
        return Value(f"({cast(left, kind)} {symbol} {cast(right, kind)})", kind)
    raise UnsupportedCode(f"the operator {operation.__name__} is not defined for {type_label(kind)}")


def power(base: Value, exponent: Value, literal: Any) -> Value:
    """Translate `base ** exponent`. `literal` is the exponent if it is written as a number, and otherwise None."""
    kind = _operand_type(base, exponent)
    if exponent.kind in FLOATS:
        return Value(f"{'powf' if kind is np.float32 else 'pow'}({cast(base, kind)}, {cast(exponent, kind)})", kind)
    if literal not in (2, 4):
        raise UnsupportedCode("an exponent must be a float, or be written as 2 or 4")
    kind = base.kind if base.kind in FLOATS else np.int64
    square = f"squared({cast(base, kind)})"
    return Value(square if literal == 2 else f"squared({square})", kind)


def negative(value: Value) -> Value:
    """Translate the unary minus."""
    kind = _operand_type(value, value)
    if value.kind in (*UNSIGNED, np.int8, np.int16):  # Numba negates these at their width, where they can wrap
        raise UnsupportedCode(f"{type_label(value.kind)} cannot be negated; convert it with np.int64")
    return Value(f"(-{cast(value, kind)})", kind)


def comparison(left: Value, operator: ast.cmpop, right: Value) -> str:
    """Return the code that compares two numbers."""
    if type(operator) not in _COMPARISONS:
        raise UnsupportedCode("`is` and `in` are not in the kernel language")
    kind = _operand_type(left, right)
    return f"{cast(left, kind)} {_COMPARISONS[type(operator)]} {cast(right, kind)}"


def _convert(kind: KernelType, value: Value) -> Value:
    """Translate a call of one of NumPy's scalar types."""
    return Value(cast(value, kind), kind)


def _int(value: Value) -> Value:
    """Translate `int`, which in Numba leaves an integer at its width."""
    return _convert(np.int64, value) if value.kind in (*FLOATS, np.bool_) else value


def _float(value: Value) -> Value:
    """Translate `float`, which in Numba leaves a float32 as it is."""
    if value.kind is np.bool_:
        raise UnsupportedCode("`float` does not take a bool; use np.float64")
    return value if value.kind in FLOATS else _convert(np.float64, value)


def _abs(value: Value) -> Value:
    """Translate `abs`, which keeps its argument's type."""
    if value.kind in (np.bool_, *UNSIGNED):
        raise UnsupportedCode(f"`abs` does not take {type_label(value.kind)}")
    return Value(f"magnitude({value.code})", value.kind)


def _rint(value: Value) -> Value:
    """Translate `np.rint`, which rounds a float to the nearest whole number, and halves to the even one."""
    if value.kind not in FLOATS:
        raise UnsupportedCode("`np.rint` needs a float")
    return _real_function("rint", value)


def _real_function(name: str, value: Value) -> Value:
    """Translate a function of `math`, which works in single precision on float32 and otherwise in double."""
    if value.kind is np.float32:
        return Value(f"{name}f({value.code})", np.float32)
    return Value(f"{name}({cast(value, np.float64)})", np.float64)


def _float_test(name: str, value: Value) -> Value:
    """Translate `math.isnan` or `math.isfinite`."""
    return Value(f"{name}({value.code if value.kind in FLOATS else cast(value, np.float64)})", np.bool_)


def extreme(name: str, first: Value, second: Value) -> Value:
    """Translate `min` or `max` of two numbers, by the function `name` of cu/common.cuh."""
    kind = common_type(first.kind, second.kind)
    return Value(f"{name}({cast(first, kind)}, {cast(second, kind)})", kind)


EXTREMES: dict[Any, str] = {min: "lesser", max: "greater"}
FUNCTIONS_OF_ONE_NUMBER: dict[Any, Callable[[Value], Value]] = {
    int: _int,
    float: _float,
    abs: _abs,
    np.rint: _rint,
    math.isnan: functools.partial(_float_test, "is_nan"),
    math.isfinite: functools.partial(_float_test, "is_finite"),
    **{getattr(math, name): functools.partial(_real_function, name) for name in ("sqrt", "exp", "log", "log2")},
    **{kind: functools.partial(_convert, kind) for kind in CPP_NUMBERS},
}
