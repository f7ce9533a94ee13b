"""Wrap arrays for the debug mode, in which kernels run as plain Python and every index is checked.

Setting NUMBA_DISABLE_JIT=1 turns that mode on.
"""

import operator
from typing import Any

import numpy as np


def _from_numpy(item: Any) -> Any:
    """Convert an array's item to an object that behaves as the item does in compiled code.

    Rows, slices and structs are wrapped. Booleans, and integers other than uint64, become Python's, since compiled code
    widens small integers where NumPy would overflow.
    """
    if isinstance(item, np.ndarray):
        return CheckedArray(item)
    if isinstance(item, np.void):
        return CheckedStruct(item)
    return item.item() if item.dtype.kind in "bi" or item.dtype == np.uint8 else item


def _to_numpy(value: Any, dtype: np.dtype) -> Any:
    """Convert a number for storing, wrapping an integer that is out of range as compiled code does."""
    return np.asarray(value).astype(dtype)


class CheckedArray:
    """Index a NumPy array as a kernel may, raising IndexError where compiled code would leave the array."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self.size, self.itemsize = array.size, array.itemsize

    def _check(self, index: Any) -> Any:
        """Return an index unchanged, or raise IndexError if it is negative or beyond the array."""
        if isinstance(index, slice):
            start, stop = index.start or 0, len(self) if index.stop is None else min(index.stop, len(self))
            if not 0 <= start <= stop:
                raise IndexError(f"the slice {index.start}:{index.stop} does not fit an array of length {len(self)}")
            return index
        indices = tuple(map(operator.index, index if isinstance(index, tuple) else (index,)))
        if not all(0 <= i < length for i, length in zip(indices, self.array.shape, strict=False)):
            raise IndexError(f"the index {index} is outside an array of shape {self.array.shape}")
        return indices

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        return _from_numpy(self.array[self._check(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.array[self._check(index)] = _to_numpy(value, self.array.dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.array

    def __repr__(self) -> str:
        return repr(self.array)


class CheckedStruct:
    """Give the fields of one item of a structured array as attributes, which write through to the array."""

    def __init__(self, item: np.void) -> None:
        vars(self)["_item"] = item

    def __getattr__(self, name: str) -> Any:
        return _from_numpy(self._item[name])

    def __setattr__(self, name: str, value: Any) -> None:
        self._item[name] = _to_numpy(value, self._item.dtype[name])

    def __repr__(self) -> str:
        return repr(self._item)
