"""Python expressions as C++, with the types that Numba gives them."""

import ast
import builtins
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.kernels import ArrayOf
from gpuqrs.kernels.cuda.declarations import NUMBERS, Declarations, identifier, member
from gpuqrs.kernels.types import fields_of, is_bundle, is_number, is_record, parameters_of

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^"}
_OPERATORS |= {ast.LShift: "<<", ast.RShift: ">>"}
_CALLED_OPERATORS = {ast.FloorDiv: "floor_divide", ast.Mod: "floor_remainder"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_REAL_FUNCTIONS = {math.sqrt: "sqrt", math.exp: "exp", math.log: "log", math.log2: "log2", np.rint: "rint"}
_TESTS = {math.isnan: "is_nan", math.isfinite: "is_finite"}
_CASTS: dict[Any, Any] = {int: np.int64, float: np.float64, **{kind: kind for kind in NUMBERS}}
_EXTREMES = {min: "lesser", max: "greater"}


class Value(NamedTuple):
    code: str
    kind: Any


def widened(kind: Any) -> Any:
    """Small integers are computed with as 64-bit ones."""
    return np.int64 if kind in (np.int8, np.uint8, np.int16, np.int32) else kind


def joined(a: Any, b: Any) -> Any:
    """The type that holds both. As in NumPy, an integer and a float32 need a float64."""
    a, b = widened(a), widened(b)
    if a == b or b is np.bool_:
        return a
    if a is np.bool_:
        return b
    if not (is_number(a) and is_number(b)) or np.uint64 in (a, b):
        raise TypeError(f"cannot mix {a} and {b}")
    return np.float64


def cast(value: Value, kind: Any) -> str:
    return f"({NUMBERS[kind]})({value.code})" if is_number(kind) and value.kind is not kind else value.code


def constant(value: Any) -> Value:
    if isinstance(value, bool):
        return Value(str(value).lower(), np.bool_)
    if isinstance(value, np.uint64):
        return Value(f"{value}ULL", np.uint64)
    if isinstance(value, int | np.integer):
        return Value(f"({int(value)}LL)", np.int64)
    if not isinstance(value, float | np.floating):
        raise TypeError(f"{value!r} is no number")
    code = repr(float(value)).replace("inf", "INFINITE").replace("nan", "NOT_A_NUMBER")
    return Value(f"(float)({code})", np.float32) if isinstance(value, np.float32) else Value(f"({code})", np.float64)


class Expressions:
    """For one function. `call_helper` gives the C++ name of a helper, after translating it if need be."""

    def __init__(self, function: Any, declarations: Declarations, call_helper: Callable[[Any], str]) -> None:
        self.scope = {**vars(builtins), **function.__globals__}
        self.declarations, self.call_helper = declarations, call_helper
        self.variables: dict[str, Any] = {}

    def is_global(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Attribute):
            return self.is_global(node.value)
        return isinstance(node, ast.Name) and node.id not in self.variables

    def resolved(self, node: ast.expr) -> Any:
        """What a global name, or an attribute of one, stands for."""
        if isinstance(node, ast.Attribute):
            owner = self.resolved(node.value)
            return vars(owner)[node.attr] if isinstance(owner, ModuleType) else getattr(owner, node.attr)
        assert isinstance(node, ast.Name)
        return self.scope[node.id]

    def value(self, node: ast.expr) -> Value:
        if self.is_global(node):
            return constant(self.resolved(node))
        match node:
            case ast.Constant(value):
                return constant(value)
            case ast.Name(name):
                return Value(identifier(name), self.variables[name])
            case ast.Attribute(owner, name):
                return self._attribute(self.value(owner), name)
            case ast.Subscript(array, index):
                return self._subscript(self.value(array), index)
            case ast.BinOp(left, operator, right):
                return self.arithmetic(self.value(left), operator, right)
            case ast.UnaryOp(ast.Not(), operand):
                return Value(f"!({self.value(operand).code})", np.bool_)
            case ast.UnaryOp(ast.USub(), operand):
                inner = self.value(operand)
                return Value(f"(-{cast(inner, widened(inner.kind))})", widened(inner.kind))
            case ast.BoolOp(operator, operands):
                sign = " && " if isinstance(operator, ast.And) else " || "
                return Value(f"({sign.join(self.value(operand).code for operand in operands)})", np.bool_)
            case ast.Compare(first, operators, others):
                values = [self.value(operand) for operand in (first, *others)]
                tests = map(self._comparison, values, operators, values[1:])
                return Value(f"({' && '.join(tests)})", np.bool_)
            case ast.IfExp(test, chosen, otherwise):
                a, b = self.value(chosen), self.value(otherwise)
                kind = joined(a.kind, b.kind)
                return Value(f"({self.value(test).code} ? {cast(a, kind)} : {cast(b, kind)})", kind)
            case ast.Call(function, arguments, []):
                return self._call(self.resolved(function), [self.value(argument) for argument in arguments])
        raise TypeError(f"`{ast.unparse(node)}` is not in the kernel language")

    @staticmethod
    def _comparison(a: Value, operator: ast.cmpop, b: Value) -> str:
        kind = joined(a.kind, b.kind)
        return f"{cast(a, kind)} {_COMPARISONS[type(operator)]} {cast(b, kind)}"

    def _attribute(self, owner: Value, name: str) -> Value:
        if isinstance(owner.kind, ArrayOf):
            sizes = {"size": f"{owner.code}.size", "itemsize": f"(i64)sizeof(*{owner.code}.data)"}
            return Value(sizes[name], np.int64)
        kind = fields_of(owner.kind)[name]
        if is_bundle(owner.kind):
            return Value(f"{owner.code}.{member(name)}", kind)
        return Value(f"({'&' * is_record(kind)}{owner.code}->{member(name)})", kind)

    def _subscript(self, array: Value, index: ast.expr) -> Value:
        if isinstance(index, ast.Tuple):
            return self._subscript(self._subscript(array, index.elts[0]), index.elts[1])
        if isinstance(index, ast.Slice):
            start = self.value(index.lower).code if index.lower else "0"
            stop = self.value(index.upper).code if index.upper else f"{array.code}.size"
            return Value(f"{array.code}.slice({start}, {stop})", ArrayOf(array.kind.item))
        item, code = self.declarations.item_of(array.kind), f"{array.code}[{self.value(index).code}]"
        if array.kind.ndim == 2:
            return Value(code, ArrayOf(array.kind.item))
        return Value(f"(&{code})" if is_record(item) else code, item)

    def arithmetic(self, a: Value, operator: ast.operator, right: ast.expr) -> Value:
        b = self.value(right)
        if isinstance(operator, ast.Pow) and isinstance(right, ast.Constant) and right.value in (2, 4):
            kind = widened(a.kind)
            square = f"squared({cast(a, kind)})"
            return Value(square if right.value == 2 else f"squared({square})", kind)
        if isinstance(operator, ast.Pow):
            return Value(f"pow({cast(a, np.float64)}, {cast(b, np.float64)})", np.float64)
        kind = joined(a.kind, b.kind)
        if kind is np.bool_ and not isinstance(operator, ast.BitAnd | ast.BitOr):
            kind = np.int64
        if isinstance(operator, ast.Div) and kind is np.int64:
            kind = np.float64
        if type(operator) in _CALLED_OPERATORS:
            return Value(f"{_CALLED_OPERATORS[type(operator)]}({cast(a, kind)}, {cast(b, kind)})", kind)
        return Value(f"({cast(a, kind)} {_OPERATORS[type(operator)]} {cast(b, kind)})", kind)

    def _call(self, function: Any, arguments: list[Value]) -> Value:
        first = arguments[0]
        if hasattr(function, "is_helper"):
            kinds = parameters_of(function).values()
            given = ", ".join(cast(value, kind) for value, kind in zip(arguments, kinds, strict=True))
            return Value(f"{self.call_helper(function)}({given})", fields_of(function)["return"])
        if function in _CASTS:
            return Value(cast(first, _CASTS[function]), _CASTS[function])
        if function in _EXTREMES:
            for other in arguments[1:]:
                kind = joined(first.kind, other.kind)
                first = Value(f"{_EXTREMES[function]}({cast(first, kind)}, {cast(other, kind)})", kind)
            return first
        if function is abs:
            return Value(f"magnitude({cast(first, widened(first.kind))})", widened(first.kind))
        if function is len:
            return Value(f"{first.code}.{'size' if first.kind.ndim == 1 else 'rows'}", np.int64)
        if function in _TESTS:
            return Value(
                f"{_TESTS[function]}({cast(first, np.float32 if first.kind is np.float32 else np.float64)})", np.bool_
            )
        if function in _REAL_FUNCTIONS:
            kind = np.float32 if first.kind is np.float32 else np.float64
            return Value(f"{_REAL_FUNCTIONS[function]}{'f' * (kind is np.float32)}({cast(first, kind)})", kind)
        if is_bundle(function):
            given = ", ".join(map(cast, arguments, fields_of(function).values()))
            return Value(f"{self.declarations.struct(function)}{{{given}}}", function)
        raise TypeError(f"{function} is not in the kernel language")
