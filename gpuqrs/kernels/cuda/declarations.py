"""The C++ side of a kernel's parameters: their types, the entry that takes them, and the values for a launch.

A launch passes only pointers and numbers. The entry makes spans and structs of them again, and calls the kernel.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuqrs.kernels import ArrayOf
from gpuqrs.kernels.types import fields_of, is_bundle, is_number, is_record, number_in, width_of

NUMBERS = {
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
_KEYWORDS = {"auto", "case", "default", "double", "long", "new", "short", "signed", "switch", "template", "this"}


def identifier(name: str) -> str:
    """A Python name that cannot clash with a C++ keyword or function."""
    return f"{name}_"


class Declarations:
    """Names C++ types, and collects the structs that those need. `sample` stands for a signal's number type."""

    def __init__(self, sample: Any = None) -> None:
        self.sample = sample
        self.structs: dict[type, str] = {}

    def item_of(self, array: ArrayOf) -> Any:
        return array.item or self.sample

    def struct(self, kind: type) -> str:
        if kind not in self.structs:
            if any(kind.__name__ == other.__name__ for other in self.structs):
                raise TypeError(f"two classes that one module's kernels use are both called {kind.__name__}")
            held = self.struct if is_record(kind) else self.type_name
            members = [f"{NUMBERS.get(field) or held(field)} {name};" for name, field in self._members(kind)]
            self.structs[kind] = f"struct {kind.__name__} {{ {' '.join(members)} }};"
        return kind.__name__

    @staticmethod
    def _members(kind: type) -> Iterator[tuple[str, Any]]:
        return ((member(name), field) for name, field in fields_of(kind).items())

    def type_name(self, kind: Any) -> str:
        """A record is always handled through a pointer."""
        if kind is None:
            return "void"
        if isinstance(kind, ArrayOf):
            item = self.item_of(kind)
            return f"{'Span' if kind.ndim == 1 else 'Table'}<{NUMBERS.get(item) or self.struct(item)}>"
        return NUMBERS.get(kind) or self.struct(kind) + "*" * is_record(kind)

    def _flattened(self, name: str, kind: Any, flat: list[str]) -> str:
        """Add a parameter's pointers and numbers to `flat`, and give the expression that joins them."""
        if is_number(kind):
            flat.append(f"{NUMBERS[kind]} {name}")
            return name
        if is_bundle(kind):
            parts = [self._flattened(f"{name}_{field}", own, flat) for field, own in fields_of(kind).items()]
            return f"{self.struct(kind)}{{{', '.join(parts)}}}"
        item = self.item_of(kind)
        flat.append(f"{NUMBERS[number_in(item)]}* {name}")
        if kind.private:
            return f"{self.type_name(kind)}{{{name} + thread_number() * {kind.private}, {kind.private}}}"
        sizes = [f"{name}_{axis}" for axis in range(kind.ndim)]
        flat += [f"i64 {size}" for size in sizes]
        return f"{self.type_name(kind)}{{({NUMBERS.get(item) or self.struct(item)}*){name}, {', '.join(sizes)}}}"

    def entry(self, name: str, parameters: dict[str, Any], statement: str) -> str:
        """`statement` has {} where the kernel's arguments go. `threads` is how many were asked for."""
        flat = ["i64 threads"]
        arguments = ", ".join(self._flattened(f"p_{own}", kind, flat) for own, kind in parameters.items())
        return f"KERNEL {name}({', '.join(flat)}) {{\n    {statement.replace('{}', arguments)}\n}}"


def member(name: str) -> str:
    return identifier(name) if name in _KEYWORDS else name


def flatten(kind: Any, value: Any, flat: list[Any]) -> None:
    """Add what an entry takes for one argument."""
    if isinstance(kind, ArrayOf):
        if is_record(kind.item):
            flat += [value, np.int64(value.size // width_of(kind.item))]
        else:
            flat += [value, *map(np.int64, value.shape)]
    elif is_bundle(kind):
        for field, own in zip(fields_of(kind).values(), value, strict=True):
            flatten(field, own, flat)
    else:
        flat.append(kind(value))


def sample_type(kind: Any, value: Any) -> Any:
    """The number type of the signal in an argument, if it holds one."""
    if isinstance(kind, ArrayOf):
        return value.dtype.type if kind.item is None else None
    inner = map(sample_type, fields_of(kind).values(), value) if is_bundle(kind) else ()
    return next(filter(None, inner), None)
