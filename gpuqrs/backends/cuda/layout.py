"""Lay a trace out in device memory. Rows of any widths share one buffer, so mixed lengths make one batch."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import cupy
import numpy as np

from gpuqrs.backends.cuda.kernels import BLOCK, Trace


class Layout:
    """Place rows of the given widths end to end, each padded to whole CUDA blocks, in a buffer of `size` samples."""

    def __init__(self, widths: np.ndarray) -> None:
        blocks = -(-widths // BLOCK)
        self.widths, self.size = widths, int(blocks.sum()) * BLOCK
        starts, rows = (np.cumsum(blocks) - blocks) * BLOCK, widths.size
        row_of_block = np.repeat(np.arange(rows), blocks)
        table = cupy.asarray(np.concatenate([starts, widths, row_of_block], dtype=np.int32))  # in a single copy
        self._index_arrays = table[:rows], table[rows : 2 * rows], table[2 * rows :]
        self._derived: dict[Hashable, Layout] = {}

    def derived(self, key: Hashable, convert_widths: Callable[[np.ndarray], np.ndarray]) -> "Layout":
        """Return the layout of the same rows at the widths `convert_widths(self.widths)`.

        It is cached under `key`, so that all the traces of a batch share it.
        """
        if key not in self._derived:
            self._derived[key] = Layout(convert_widths(self.widths).astype(np.int64))
        return self._derived[key]

    def empty(self) -> "CudaTrace":
        """Allocate an uninitialised trace with this layout."""
        return CudaTrace(self, Trace(cupy.empty(self.size, np.float32), *self._index_arrays))


class CudaTrace(NamedTuple):
    """Hold a trace on CUDA: its `layout`, which the host reads, and its device arrays, which kernels take."""

    layout: Layout
    trace: Trace
