"""Track the types of a function's variables along its control flow, as Numba does.

In Numba each assignment gives a variable a new type, and where branches or loops join, the types are promoted. A C++
variable has one type. So each is *stored* in a type that holds all its values, and is converted when it is read.
"""

import ast
from typing import NamedTuple

import numpy as np

from gpuqrs.kernels.cuda.arithmetic import FLOATS, Value, cast, common_type
from gpuqrs.kernels.cuda.declarations import UnsupportedCode, identifier
from gpuqrs.kernels.types import KernelType


class Binding(NamedTuple):
    """Hold a variable's type at one point, and the assignment that gave it a constant value there, if any did."""

    kind: KernelType
    constant_from: ast.AST | None = None


# The variables that certainly have a value at a point of a function, or None if nothing reaches that point
Bindings = dict[str, Binding] | None


def join(first: Bindings, second: Bindings) -> Bindings:
    """Return the bindings at the point where two paths through a function meet.

    A variable keeps a value only if it has one on both paths, and its two types are promoted to a common one.
    """
    if first is None or second is None:
        return second if first is None else first
    return {
        name: binding if binding == second[name] else Binding(common_type(binding.kind, second[name].kind))
        for name, binding in first.items()
        if name in second
    }


def types_differ(first: Bindings, second: Bindings) -> bool:
    """Return whether some variable has different types on two paths."""
    return bool(first and second and any(first[name].kind != second[name].kind for name in first.keys() & second))


class Variables:
    """Hold one function's variables: how each is `stored`, and its `current` type at the point being translated.

    A function is translated in several passes, until no type changes. `types_are_final` is true in the last.
    """

    def __init__(self, parameters: dict[str, KernelType]) -> None:
        self.parameters, self.stored = parameters, dict(parameters)
        self.current: Bindings = None
        self.types_are_final = False

    def restart(self) -> None:
        """Go back to the function's first line, where only the parameters have values."""
        self.current = {name: Binding(kind) for name, kind in self.parameters.items()}

    def read(self, name: str) -> Value:
        """Translate the use of a variable."""
        if not self.current or name not in self.current:
            raise UnsupportedCode(f"`{name}` may have no value here")
        kind, constant_from = self.current[name]
        if self.types_are_final and kind is np.int64 and self.stored[name] in FLOATS:
            raise UnsupportedCode(f"`{name}` is an integer here and a float elsewhere; use two variables")
        return Value(cast(Value(identifier(name), self.stored[name]), kind), kind, constant_from is not None)

    def assign(self, target: ast.Name, value: Value) -> str:
        """Translate an assignment to a variable."""
        name = target.id
        if value.kind is None:
            raise UnsupportedCode("this function returns no value to assign")
        self.stored[name] = common_type(self.stored.get(name, value.kind), value.kind)
        if self.stored[name] != self.parameters.get(name, self.stored[name]):
            raise UnsupportedCode(f"the parameter `{name}` is given a value of a wider type; use another variable")
        self.current = {**(self.current or {}), name: Binding(value.kind, target if value.is_constant else None)}
        return f"{identifier(name)} = {cast(value, self.stored[name])};"
