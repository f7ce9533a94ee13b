"""How a trace lies in device memory. Rows of any widths share one buffer, so mixed lengths make one batch."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import cupy
import numpy as np

from gpuqrs.backends.cuda.kernels import BLOCK, Trace


class Layout:
    def __init__(self, widths: np.ndarray) -> None:
        blocks = -(-widths // BLOCK)
        self.widths, self.size = widths, int(blocks.sum()) * BLOCK
        starts, rows = (np.cumsum(blocks) - blocks) * BLOCK, widths.size
        table = cupy.asarray(np.concatenate([starts, widths, np.repeat(np.arange(rows), blocks)], dtype=np.int32))
        self._parts = table[:rows], table[rows : 2 * rows], table[2 * rows :]
        self._derived: dict[Hashable, Layout] = {}

    def derived(self, key: Hashable, widths: Callable[[np.ndarray], np.ndarray]) -> "Layout":
        """The layout of the same rows at other widths, which all the traces of a batch share."""
        if key not in self._derived:
            self._derived[key] = Layout(widths(self.widths).astype(np.int64))
        return self._derived[key]

    def empty(self) -> "Rows":
        return Rows(self, Trace(cupy.empty(self.size, np.float32), *self._parts))


class Rows(NamedTuple):
    """A trace: what the host knows of it, and what kernels take."""

    layout: Layout
    trace: Trace
