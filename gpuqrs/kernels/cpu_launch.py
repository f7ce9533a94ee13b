"""Running a kernel on the CPU, where its threads are the turns of one compiled loop."""

import functools
import inspect
from typing import Any

import numpy as np

from gpuqrs._util import clock
from gpuqrs.kernels import ArrayOf
from gpuqrs.kernels.cpu import jit
from gpuqrs.kernels.cpu.spans import as_records, on_stack, span
from gpuqrs.kernels.language import Kernel
from gpuqrs.kernels.types import dtype_of, fields_of, is_bundle, is_number, is_record, number_in

_PLAIN = {np.int64: int, np.float64: float, np.bool_: bool}


class Loop:
    """The compiled loop takes only arrays and numbers, and makes spans and bundles of them again.

    Both it and `flatten`, which takes a kernel's arguments apart, are written out from the kernel's annotations.
    """

    def __init__(self, kernel: Kernel[...]) -> None:
        self._scope: dict[str, Any] = {"body": jit.inner(kernel.function), "span": span}
        self._parts: list[str] = []
        joined = ", ".join(self._joined(name, kind) for name, kind in kernel.parameters.items())
        given = [name for name, kind in kernel.parameters.items() if not (isinstance(kind, ArrayOf) and kind.private)]
        name, flat = kernel.function.__name__, ", ".join(f"a{k}" for k in range(len(self._parts)))
        source = f"""def {name}(threads, {flat}):
            for thread in range(threads):
                body(thread, {joined})
        \ndef flatten(threads, {", ".join(given)}):
            return int(threads), {", ".join(self._parts)}"""
        self._scope["__name__"] = kernel.function.__module__
        exec(compile(source, inspect.getfile(kernel.function), "exec"), self._scope)
        self.compiled, self.flatten = jit.entry(self._scope[name]), self._scope["flatten"]

    def _named(self, thing: Any) -> str:
        self._scope[name := f"known{len(self._scope)}"] = thing
        return name

    def _joined(self, value: str, kind: Any) -> str:
        """Note the parts of `value`, with the same types on every call. Gives the expression that joins them."""
        if is_bundle(kind):
            fields = [self._joined(f"{value}.{field}", own) for field, own in fields_of(kind).items()]
            return f"{self._named(kind)}({', '.join(fields)})"
        if isinstance(kind, ArrayOf) and kind.private:
            return f"{self._named(on_stack(kind.item, kind.private))}()"
        if is_number(kind):
            value = f"{self._named(_PLAIN.get(kind, kind))}({value})"
        self._parts.append(value)
        own = f"a{len(self._parts) - 1}"
        if is_number(kind):
            return own
        if is_record(kind.item):
            return f"{self._named(as_records(dtype_of(kind.item), number_in(kind.item)))}({own})"
        return f"span({own})"


@functools.cache
def loop_of(kernel: Kernel[...]) -> Loop:
    with clock.spent_on("compile"):
        return Loop(kernel)
