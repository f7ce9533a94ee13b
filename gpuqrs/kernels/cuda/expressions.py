"""Translate the expressions of one function into C++."""

import ast
import builtins
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.kernels.cpu.functions import DeviceFunction
from gpuqrs.kernels.cuda import arithmetic
from gpuqrs.kernels.cuda.arithmetic import Value, as_index, cast, check_numbers, common_type, constant, type_label
from gpuqrs.kernels.cuda.declarations import Declarations, UnsupportedCode, member
from gpuqrs.kernels.cuda.variables import Variables
from gpuqrs.kernels.types import ArrayOf, KernelType, fields_of, is_bundle, is_number, is_scratch, is_struct


class Access(enum.IntEnum):
    """Rank what an expression does to arrays: nothing, read them, or write to them."""

    NONE = 0
    READ = 1
    WRITE = 2


class Translated(NamedTuple):
    """Hold a translated function's C++ name and source, and whether it writes to arrays."""

    name: str
    source: str
    writes: bool


def without_scratch(kind: KernelType) -> KernelType:
    """Return a parameter's type as the function's body sees it, where scratch space is an ordinary array."""
    return ArrayOf(kind.item) if is_scratch(kind) else kind


def _literal_value(node: ast.expr) -> Any:
    """Return the value of arithmetic on literal numbers, which Python works out before Numba sees it, or else None."""
    allowed = ast.Constant | ast.BinOp | ast.UnaryOp | ast.operator | ast.unaryop
    if not all(isinstance(part, allowed) for part in ast.walk(node)):
        return None
    try:
        return eval(compile(ast.Expression(node), "<kernel>", "eval"))
    except (ArithmeticError, TypeError, ValueError) as error:
        raise UnsupportedCode(f"`{ast.unparse(node)}` cannot be computed: {error}") from None


class Expressions:
    """Translate one function's expressions. `translate_callee` translates a device function that they call."""

    def __init__(
        self,
        function: Any,
        variables: Variables,
        declarations: Declarations,
        translate_callee: Callable[[DeviceFunction], Translated],
    ) -> None:
        self._globals, self._code = {**vars(builtins), **function.__globals__}, function.__code__
        self._variables, self._declarations, self._translate_callee = variables, declarations, translate_callee
        self._accesses: list[Access] = []  # of the operands of the expression that is being translated

    def take_access(self) -> Access:
        """Return the highest `Access` of the expressions translated since the last call, and forget them."""
        access, self._accesses = max(self._accesses, default=Access.NONE), []
        return access

    def _is_global(self, node: ast.expr) -> bool:
        """Return whether an expression is a name from outside the function, or an attribute of one."""
        if isinstance(node, ast.Attribute):
            return self._is_global(node.value)
        return isinstance(node, ast.Name) and node.id not in self._code.co_varnames

    def global_value(self, node: ast.expr) -> Any:
        """Return the Python object that a global name, or an attribute of one, stands for."""
        match node:
            case ast.Attribute(owner, name) if hasattr(found := self.global_value(owner), name):
                return getattr(found, name)
            case ast.Name(name) if self._is_global(node) and name in self._globals.keys() - self._code.co_freevars:
                return self._globals[name]
        raise UnsupportedCode(f"`{ast.unparse(node)}` is not defined at the top level of a module")

    def value(self, node: ast.expr) -> Value:
        """Translate an expression, refusing one whose result depends on the order in which C++ evaluates it."""
        outer, self._accesses = self._accesses, []
        value, access = self._translate(node)
        is_ordered = isinstance(node, ast.BoolOp | ast.IfExp)
        is_chain = isinstance(node, ast.Compare) and len(node.ops) > 1  # C++ evaluates its inner operands twice
        if Access.WRITE in self._accesses and not is_ordered and (is_chain or sum(map(bool, self._accesses)) > 1):
            raise UnsupportedCode("a call that writes to an array needs a statement to itself here")
        self._accesses = [*outer, max(access, self.take_access())]
        return value

    def condition(self, node: ast.expr) -> Value:
        """Translate an expression of which only the truth matters, so that its operands may be of any number types."""
        if not isinstance(node, ast.BoolOp):
            value = self.value(node)
            return Value(cast(value, np.bool_), np.bool_, value.is_constant)
        outer, self._accesses = self._accesses, []
        operands = [self.condition(operand) for operand in node.values]
        self._accesses = [*outer, self.take_access()]
        code = (" && " if isinstance(node.op, ast.And) else " || ").join(operand.code for operand in operands)
        return Value(f"({code})", np.bool_, any(operand.is_constant for operand in operands))

    def may_be_pruned(self, test: Value) -> bool:
        """Return whether a condition is constant, so that Numba may drop a branch before it infers any types.

        It is always false before the last pass over the function, while the variables' types may still change.
        """
        return test.is_constant and self._variables.types_are_final

    def _translate(self, node: ast.expr) -> tuple[Value, Access]:
        """Translate an expression, and say what it does to arrays apart from what its operands do."""
        if self._is_global(node):
            return constant(self.global_value(node)), Access.NONE
        if (literal := _literal_value(node)) is not None:
            return constant(literal), Access.NONE
        match node:
            case ast.Attribute(owner, name):
                return self._attribute(self.value(owner), name)
            case ast.Subscript(array, index):
                item = self._subscript(self.value(array), index)
                return item, Access.READ if is_number(item.kind) else Access.NONE
            case ast.Call(function, arguments, []):
                return self._call(self.global_value(function), [self.value(argument) for argument in arguments])
        return self._operation(node), Access.NONE

    def _operation(self, node: ast.expr) -> Value:
        """Translate a variable or an operator."""
        match node:
            case ast.Name(name):
                return self._variables.read(name)
            case ast.BinOp(left, ast.Pow(), right):
                return arithmetic.power(self.value(left), self.value(right), getattr(right, "value", None))
            case ast.BinOp(left, operator, right):
                return arithmetic.binary(self.value(left), operator, self.value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return arithmetic.negative(self.value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                test = self.condition(operand)
                return Value(f"(!{test.code})", np.bool_, test.is_constant)
            case ast.BoolOp(operator, operands):
                return self._and_or(operator, [self.value(operand) for operand in operands])
            case ast.Compare(first, operators, others):
                values = [self.value(operand) for operand in (first, *others)]
                tests = map(arithmetic.comparison, values, operators, values[1:])
                return Value(f"({' && '.join(tests)})", np.bool_, sum(value.is_constant for value in values) > 1)
            case ast.IfExp(test_node, chosen, otherwise):
                test, first_value, second_value = self.condition(test_node), self.value(chosen), self.value(otherwise)
                kind = common_type(first_value.kind, second_value.kind)
                if self.may_be_pruned(test) and first_value.kind != second_value.kind:
                    raise UnsupportedCode("under a constant condition, both alternatives need the same type")
                return Value(f"({test.code} ? {cast(first_value, kind)} : {cast(second_value, kind)})", kind)
        raise UnsupportedCode(f"`{ast.unparse(node)}` is not in the kernel language")

    @staticmethod
    def _and_or(operator: ast.boolop, operands: list[Value]) -> Value:
        """Translate `and` or `or` where its value is used, which as in Python is that of one of the operands."""
        check_numbers(*operands)
        kind, is_and = operands[0].kind, isinstance(operator, ast.And)
        if any(operand.kind != kind for operand in operands):
            raise UnsupportedCode("outside a condition, the operands of `and` and `or` need the same type")
        if kind is np.bool_:
            return Value(f"({(' && ' if is_and else ' || ').join(operand.code for operand in operands)})", kind)
        decides = "!operand" if is_and else "operand"
        steps = [f"if (auto operand = {operand.code}; {decides}) return operand;" for operand in operands[:-1]]
        return Value(f"[&] {{ {' '.join(steps)} return {operands[-1].code}; }}()", kind)

    @staticmethod
    def _attribute(owner: Value, name: str) -> tuple[Value, Access]:
        """Translate the size of an array, or a field of a struct or bundle."""
        if isinstance(owner.kind, ArrayOf) and owner.kind.ndim == 1:
            if name == "size":
                return Value(f"{owner.code}.size", np.int64), Access.NONE
            if name == "itemsize" and owner.kind.item is None:
                return Value(f"(i64)sizeof(*{owner.code}.data)", np.int64, True), Access.NONE
        elif is_bundle(owner.kind) and name in fields_of(owner.kind):
            return Value(f"{owner.code}.{member(name)}", fields_of(owner.kind)[name]), Access.NONE
        elif is_struct(owner.kind) and name in fields_of(owner.kind):
            kind, field = fields_of(owner.kind)[name], f"{owner.code}->{member(name)}"
            return (Value(f"(&{field})", kind), Access.NONE) if is_struct(kind) else (Value(field, kind), Access.READ)
        raise UnsupportedCode(f"{type_label(owner.kind)} has no attribute `{name}` in a kernel")

    def _index(self, node: ast.expr) -> str:
        """Translate an index or the end of a slice."""
        value = self.value(node)
        if value.is_constant and value.code.startswith("(-"):
            raise UnsupportedCode("an index must not be negative")
        return as_index(value)

    def _subscript(self, array: Value, index: ast.expr) -> Value:
        """Translate an item or a slice of a vector, or a row or an item of a matrix."""
        if not isinstance(array.kind, ArrayOf):
            raise UnsupportedCode(f"only arrays can be indexed, not {type_label(array.kind)}")
        match index, array.kind.ndim:
            case ast.Tuple([row, column]), 2 if not isinstance(column, ast.Slice):
                return self._subscript(self._subscript(array, row), column)
            case ast.Slice(lower, upper, None), 1:
                stop = f", {self._index(upper)}" if upper else ""
                return Value(f"{array.code}.slice({self._index(lower) if lower else 0}{stop})", array.kind)
            case ast.Tuple() | ast.Slice(), _:
                raise UnsupportedCode(
                    "a vector takes an index or a slice without a step, and a matrix one or two indices"
                )
        item, code = self._declarations.item_of(array.kind), f"{array.code}[{self._index(index)}]"
        if array.kind.ndim == 2:
            return Value(code, ArrayOf(array.kind.item))
        return Value(f"(&{code})" if is_struct(item) else code, item)

    @staticmethod
    def _arguments(callee: Any, arguments: Sequence[Value], kinds: Sequence[KernelType], converts: bool) -> str:
        """Return the code of a call's arguments. Unless the callee `converts` them, their types must match exactly."""
        if len(arguments) != len(kinds):
            raise UnsupportedCode(f"`{callee.__name__}` takes {len(kinds)} arguments, not {len(arguments)}")
        for value, kind in zip(arguments, kinds, strict=True):
            if not converts and value.kind != kind:
                raise UnsupportedCode(f"`{callee.__name__}` needs {type_label(kind)}, not {type_label(value.kind)}")
        return ", ".join(map(cast, arguments, kinds))

    def _call(self, function: Any, arguments: list[Value]) -> tuple[Value, Access]:
        """Translate a call of a device function, of a bundle's constructor, or of a built-in function."""
        if isinstance(function, DeviceFunction):
            callee = self._translate_callee(function)
            kinds = [without_scratch(kind) for kind in function.parameters.values()]
            code = self._arguments(function, arguments, kinds, converts=not function.is_generic)
            return Value(f"{callee.name}({code})", function.result_type), Access.WRITE if callee.writes else Access.READ
        if is_bundle(function):
            code = self._arguments(function, arguments, list(fields_of(function).values()), converts=False)
            return Value(f"{self._declarations.struct(function)}{{{code}}}", function), Access.NONE
        return self._builtin(function, arguments), Access.NONE

    @staticmethod
    def _builtin(function: Any, arguments: list[Value]) -> Value:
        """Translate a call of one of the functions of Python, `math` and NumPy that kernels may use."""
        if function is len and len(arguments) == 1 and isinstance(arguments[0].kind, ArrayOf):
            return Value(f"{arguments[0].code}.{'size' if arguments[0].kind.ndim == 1 else 'rows'}", np.int64)
        if callable(function) and function in arithmetic.EXTREMES and len(arguments) > 1:
            check_numbers(*arguments)
            return functools.reduce(functools.partial(arithmetic.extreme, arithmetic.EXTREMES[function]), arguments)
        if callable(function) and function in arithmetic.FUNCTIONS_OF_ONE_NUMBER and len(arguments) == 1:
            check_numbers(*arguments)
            return arithmetic.FUNCTIONS_OF_ONE_NUMBER[function](arguments[0])
        raise UnsupportedCode(f"this call of `{getattr(function, '__name__', function)}` is not in the kernel language")
