"""Declare the C++ side of a kernel's parameters: their types, the entry point, and the values for a launch.

A launch passes only pointers and numbers. The entry point makes spans and structs of them again, and calls the kernel.
"""

from typing import Any

import numpy as np

from gpuqrs.kernels.types import (
    ArrayOf,
    KernelType,
    fields_of,
    is_bundle,
    is_number,
    is_scratch,
    is_struct,
    scalar_type_of,
    width_of,
)

CPP_NUMBERS = {
    np.bool_: "bool",
    np.int8: "signed char",
    np.uint8: "unsigned char",
    np.int16: "short",
    np.int32: "int",
    np.int64: "i64",
    np.uint64: "u64",
    np.float32: "float",
    np.float64: "double",
}
_CPP_KEYWORDS = frozenset(
    "auto bool case catch char const default delete do double enum explicit export extern false float friend goto"  # noqa: SIM905
    " inline int long mutable namespace new operator private protected public register short signed sizeof static"
    " struct switch template this throw true typedef typename union unsigned using virtual void volatile xor".split()
)


class UnsupportedCode(Exception):
    """Signal that some code is outside the kernel language. The translator adds the file and line."""


def identifier(name: str) -> str:
    """Return the C++ name of a Python variable, which cannot clash with a keyword or function."""
    return f"{name}_"


def member(name: str) -> str:
    """Return the C++ name of a field, which is its Python name where possible, since cu/*.cu use it."""
    return identifier(name) if name in _CPP_KEYWORDS else name


class Declarations:
    """Name C++ types, and collect the struct definitions that they need.

    `sample_type` is the number type that `SampleArray` stands for.
    """

    def __init__(self, sample_type: Any = None) -> None:
        self.sample_type = sample_type
        self.structs: dict[type, str] = {}

    def item_of(self, array: ArrayOf) -> KernelType:
        """Return the type of an array's items."""
        return array.item or self.sample_type

    def struct(self, kind: type) -> str:
        """Return the C++ name of a struct or bundle, and define it if that has not been done."""
        if kind not in self.structs:
            field_type = self._value_type if is_struct(kind) else self.type_name
            members = [f"{field_type(field)} {member(name)};" for name, field in fields_of(kind).items()]
            if any(kind.__name__ == other.__name__ for other in self.structs):
                raise UnsupportedCode(f"two classes that one module's kernels use are both called {kind.__name__}")
            self.structs[kind] = f"struct {kind.__name__} {{ {' '.join(members)} }};"
        return kind.__name__

    def _value_type(self, kind: KernelType) -> str:
        """Return the C++ type of a number, struct or bundle that is held by value."""
        if kind not in CPP_NUMBERS and not is_struct(kind) and not is_bundle(kind):
            raise UnsupportedCode(f"{kind} is not a type of the kernel language")
        return CPP_NUMBERS.get(kind) or self.struct(kind)

    def type_name(self, kind: KernelType) -> str:
        """Return the C++ type of a variable. A struct is always handled through a pointer into its array."""
        if kind is None:
            return "void"
        if isinstance(kind, ArrayOf):
            return f"{'Span' if kind.ndim == 1 else 'Table'}<{self._value_type(self.item_of(kind))}>"
        return f"{self._value_type(kind)}*" if is_struct(kind) else self._value_type(kind)

    def _flatten(self, name: str, kind: KernelType, flat: list[str]) -> str:
        """Add a parameter's pointers and numbers to `flat`, and return the expression that rebuilds it."""
        if is_number(kind):
            flat.append(f"{CPP_NUMBERS[kind]} {name}")
            return name
        if is_bundle(kind):
            parts = [self._flatten(f"{name}_{field}", part, flat) for field, part in fields_of(kind).items()]
            return f"{self.struct(kind)}{{{', '.join(parts)}}}"
        if not isinstance(kind, ArrayOf):
            raise UnsupportedCode("a kernel takes structs only as an array, annotated as Sequence[TheStruct]")
        item = self.item_of(kind)
        flat.append(f"{CPP_NUMBERS[scalar_type_of(item)]}* {name}")
        if is_scratch(kind):
            return f"{self.type_name(kind)}{{{name} + thread_number() * {kind.scratch}, {kind.scratch}}}"
        sizes = [f"{name}_{axis}" for axis in range(kind.ndim)]
        flat += [f"i64 {size}" for size in sizes]
        return f"{self.type_name(kind)}{{({self._value_type(item)}*){name}, {', '.join(sizes)}}}"

    def entry(self, name: str, parameters: dict[str, KernelType], statement: str) -> str:
        """Return the source of a `__global__` function that runs `statement`, with the arguments in place of {}.

        Its first parameter, `threads`, is the number of threads that were asked for.
        """
        flat = ["i64 threads"]
        arguments = ", ".join(self._flatten(f"p_{parameter}", kind, flat) for parameter, kind in parameters.items())
        return f"KERNEL {name}({', '.join(flat)}) {{\n    {statement.replace('{}', arguments)}\n}}"


def flatten(kind: KernelType, value: Any, flat: list[Any]) -> None:
    """Append to `flat` the pointers and numbers that an entry point takes for one argument.

    The argument must not be scratch space, for which an entry point takes a pointer and no size.
    """
    if isinstance(kind, ArrayOf):
        sizes = [value.size // width_of(kind.item)] if is_struct(kind.item) else value.shape
        flat += [value, *map(np.int64, sizes)]
    elif is_bundle(kind):
        for field_type, field in zip(fields_of(kind).values(), value, strict=True):
            flatten(field_type, field, flat)
    else:
        flat.append(kind(value))


def sample_type(kind: KernelType, value: Any) -> Any:
    """Return the number type of the samples in an argument, or None if it holds none."""
    if isinstance(kind, ArrayOf):
        return value.dtype.type if kind.item is None else None
    of_fields = map(sample_type, fields_of(kind).values(), value) if is_bundle(kind) else ()
    return next(filter(None, of_fields), None)
