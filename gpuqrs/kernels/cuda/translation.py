"""Kernels in Python as CUDA C++. `backends/language.py` says what they may contain.

CuPy's own translator has no named tuples or records, and numba-cuda's output cannot run on the test double.
"""

import ast
import inspect
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuqrs.kernels import ArrayOf
from gpuqrs.kernels.cuda.declarations import Declarations, identifier
from gpuqrs.kernels.cuda.expressions import Expressions, Value, cast, joined, widened
from gpuqrs.kernels.language import Kernel
from gpuqrs.kernels.types import fields_of, parameters_of


def name_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__.rpartition('.')[2]}_{function.__name__.lstrip('_')}"


def is_shared_by_a_block(kernel: Kernel[...]) -> bool:
    return "block_range" in kernel.function.__code__.co_names


class _Function:
    """A variable has one type throughout, which is the widest that it is given."""

    def __init__(self, function: Any, module: "Module") -> None:
        self.function, self.declarations = function, module.declarations
        self.expressions = Expressions(function, module.declarations, module.add_function)
        self.parameters = {
            name: ArrayOf(kind.item) if isinstance(kind, ArrayOf) and kind.private else kind
            for name, kind in parameters_of(function).items()
        }
        self.returns = fields_of(function)["return"]
        self.expressions.variables.update(self.parameters)

    def source(self) -> str:
        variables, name = self.expressions.variables, self.declarations.type_name
        if expression := getattr(self.function, "cuda_expression", None):
            body = [*(f"auto {own} = {identifier(own)};" for own in self.parameters), f"return {expression};"]
        else:
            (definition,) = ast.parse(textwrap.dedent(inspect.getsource(self.function))).body
            assert isinstance(definition, ast.FunctionDef)
            before = None
            while before != variables:
                before, body = dict(variables), list(self._block(definition.body))
        if any(variables[own] != kind for own, kind in self.parameters.items()):
            raise TypeError(f"{self.function.__name__} gives a parameter a value of another type")
        own = [f"{name(kind)} {identifier(v)}{{}};" for v, kind in variables.items() if v not in self.parameters]
        parameters = ", ".join(f"{name(kind)} {identifier(own)}" for own, kind in self.parameters.items())
        lines = textwrap.indent("\n".join([*own, *body]), "    ")
        return f"INLINE {name(self.returns)} {name_of(self.function)}({parameters}) {{\n{lines}\n}}"

    def _block(self, statements: Sequence[ast.stmt]) -> Iterator[str]:
        for statement in statements:
            try:
                yield from self._statement(statement)
            except (KeyError, TypeError) as error:
                raise SyntaxError(f"{name_of(self.function)}, line {statement.lineno}: {error!r}") from error

    def _nested(self, head: str, statements: Sequence[ast.stmt]) -> list[str]:
        return [f"{head} {{", *(f"    {line}" for line in self._block(statements)), "}"]

    def _statement(self, node: ast.stmt) -> list[str]:
        value = self.expressions.value
        match node:
            case ast.Expr(ast.Constant()):
                return []
            case ast.Expr(call):
                return [f"{value(call).code};"]
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(sources)):
                return self._assign_all(targets, [value(source) for source in sources], shared=False)
            case ast.Assign([target], source):
                return [self._assign(target, value(source))]
            case ast.Assign(targets, source):
                return self._assign_all(targets, [value(source)], shared=True)
            case ast.AugAssign(target, operator, source):
                return [self._assign(target, self.expressions.arithmetic(value(target), operator, source))]
            case ast.If(test, body, otherwise):
                return self._nested(f"if ({value(test).code})", body) + self._nested("else", otherwise) * bool(
                    otherwise
                )
            case ast.While(test, body, []):
                return self._nested(f"while ({value(test).code})", body)
            case ast.For(ast.Name(name), ast.Call(ast.Name("range" | "block_range" as kind), limits), body, []):
                return self._loop(name, kind == "block_range", [value(limit) for limit in limits], body)
            case ast.Return(result):
                return [f"return {cast(value(result), self.returns)};" if result else "return;"]
            case ast.Break() | ast.Continue():
                return [f"{ast.unparse(node)};"]
        raise TypeError(f"`{ast.unparse(node)}` is not in the kernel language")

    def _assign(self, target: ast.expr, value: Value) -> str:
        if isinstance(target, ast.Name):
            variables = self.expressions.variables
            variables[target.id] = joined(variables.get(target.id, value.kind), value.kind)
        place = self.expressions.value(target)
        return f"{place.code} = {cast(value, place.kind)};"

    def _assign_all(self, targets: Sequence[ast.expr], values: list[Value], shared: bool) -> list[str]:
        """As in Python, every value is worked out before the first is stored."""
        held = [Value(f"held{k}", widened(value.kind)) for k, value in enumerate(values)]
        lines = [
            f"{self.declarations.type_name(h.kind)} {h.code} = {v.code};" for h, v in zip(held, values, strict=True)
        ]
        lines += map(self._assign, targets, held * len(targets) if shared else held)
        return [f"{{ {' '.join(lines)} }}"]

    def _loop(self, name: str, is_shared: bool, limits: list[Value], body: Sequence[ast.stmt]) -> list[str]:
        start, stop, step = (["0"] * (len(limits) == 1) + [limit.code for limit in limits] + ["1"])[:3]
        if is_shared:
            start, step = f"{start} + threadIdx.x", "BLOCK"
        self.expressions.variables[name] = np.int64
        goes_on = "step > 0 ? turn < stop : turn > stop"
        head = f"for (i64 turn = {start}, stop = {stop}, step = {step}; {goes_on}; turn += step)"
        lines = self._nested(head, body)
        return [lines[0], f"    {identifier(name)} = turn;", *lines[1:]]


class Module:
    """The source of some kernels, with the helpers and structs that they use."""

    def __init__(self, sample: Any = None) -> None:
        self.declarations = Declarations(sample)
        self.functions: dict[Any, str] = {}
        self.entries: list[str] = []

    def add_function(self, function: Any) -> str:
        if function not in self.functions:
            self.functions[function] = _Function(function, self).source()
        return name_of(function)

    def add_kernel(self, kernel: Kernel[...]) -> None:
        name = self.add_function(kernel.function)
        loop = "EACH_BLOCK" if is_shared_by_a_block(kernel) else "EACH_THREAD"
        statement = f"{loop}(number, threads) {name}(number, {{}});"
        self.entries.append(self.declarations.entry(f"run_{name}", kernel.parameters, statement))

    def source(self, by_hand: str = "") -> str:
        return "\n\n".join([*self.declarations.structs.values(), *self.functions.values(), by_hand, *self.entries])
